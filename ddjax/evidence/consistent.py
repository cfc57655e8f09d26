"""The set of all Θ with Z = Θ R + W for some noise W within its bound.

It is {Θ̂ + Δ^½ Υ (R R')^-½ : |Υ| ≤ 1}, where Θ̂ is the least-squares fit with residual E, and
Δ = Φ − E E'. The congruence [[I, Θ̂], [0, (R R')^-½]] turns the paper's J into diag(Δ, −I).

Rounding makes the computed fit the exact fit of slightly different data. That difference is treated
as further noise, so the computed set contains the exact one. docs/method.md has the argument.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from ddjax.evidence.regression import Regression, regress
from ddjax.evidence.samples import Samples
from ddjax.noise_bound import Noise
from ddjax.numerics import linalg, xp
from ddjax.numerics.arrays import AnyArray, safe_sqrt, select
from ddjax.numerics.precision import EPSILON

# The bound is widened by at least this share. Per sample it must also absorb a solver's accuracy.
LEAST_SHARE = {False: 1e-9, True: 1e-6}
# Beyond this share the regressors are too nearly dependent for float64.
MOST_SHARE = 0.02


class Ellipsoid(NamedTuple):
    """{centre + spread^½ Υ whitener : |Υ| ≤ 1}"""

    centre: Float[AnyArray, "q r"]
    spread: Float[AnyArray, "q q"]
    whitener: Float[AnyArray, "r r"]

    def radius(self) -> Float[AnyArray, "q r"]:
        """How far each entry of a member can be from the centre."""
        return safe_sqrt(xp.outer(xp.diagonal(self.spread), (self.whitener**2).sum(axis=0)))


class ConsistentSet(NamedTuple):
    """What one regression shows.

    Attributes:
        ellipsoid: holds every consistent Θ. It is a harmless placeholder unless `usable`.
        estimate, whitener, residual: the least-squares fit and its E E', usable or not.
        bound: the stated bound on one sample's w w'.
        slack: rounding's share of that bound. The data must fit within bound + slack, a certificate
            speaks of bound + 2·slack, and the ellipsoid holds the exact set of that bound.
        share, sample_error: the relative error allowed for, and what one whitened sample can be
            off by.
        smallest: the lowest level of the bound that the data allow.
        shares, window: for several sources of errors, their shares, and the span of any windows.
    """

    ellipsoid: Ellipsoid
    estimate: Float[AnyArray, "q r"]
    whitener: Float[AnyArray, "r r"]
    residual: Float[AnyArray, "q q"]
    bound: Float[AnyArray, "q q"]
    slack: Float[AnyArray, " q"]
    share: Float[AnyArray, ""]
    sample_error: Float[AnyArray, ""]
    samples: Int[AnyArray, ""]
    excitation: Float[AnyArray, " r"]
    smallest: Float[AnyArray, ""]
    in_range: Bool[AnyArray, ""]
    excited: Bool[AnyArray, ""]
    nonempty: Bool[AnyArray, ""]
    shares: Float[AnyArray, " 4"] | None = None
    window: Int[AnyArray, ""] | None = None

    @property
    def usable(self) -> Bool[AnyArray, ""]:
        return self.excited & self.nonempty

    def widened(self, slacks: int) -> Float[AnyArray, "q q"]:
        return self.bound + xp.diag(slacks * self.slack)


def consistent_set(
    data: Samples, needed: Bool[AnyArray, " r"], noise: Noise, *, per_sample: bool, native: bool
) -> ConsistentSet:
    """A regressor that is not `needed` may be zero throughout."""
    fit = regress(_unit_weighted(data, noise), native)
    (q, r), length = fit.estimate.shape, xp.asarray(data.rows.shape[1])
    samples = fit.samples.astype(xp.int32)
    count = xp.maximum(samples, 1)
    shape = xp.eye(q) if noise.shape is None else noise.shape
    bound = noise.level * shape

    excitation, share, sample_error, floor = rounding(xp.stop_gradient(fit), length, per_sample)
    excited = xp.where(needed | (fit.energy[:r] > 0), excitation > 0, True).all()
    excited &= share < MOST_SHARE
    share = xp.minimum(share, MOST_SHARE)
    slack = share * q * xp.diagonal(bound + fit.residual / count) + floor / (per_sample or count)
    slack = xp.stop_gradient(slack)

    room = count * bound - fit.residual
    nonempty = linalg.is_positive_definite(room + xp.diag(count * slack))
    ellipsoid = Ellipsoid(
        fit.estimate,
        room + xp.diag(3 * count * slack),
        fit.whitener * xp.rsqrt(1 - 2 * share),
    )
    placeholder = Ellipsoid(xp.zeros((q, r)), xp.eye(q), xp.eye(r))
    return ConsistentSet(
        ellipsoid=select(excited & nonempty, ellipsoid, placeholder),
        estimate=fit.estimate,
        whitener=fit.whitener,
        residual=fit.residual,
        bound=bound,
        slack=slack,
        share=share,
        sample_error=sample_error,
        samples=samples,
        excitation=excitation,
        smallest=smallest_level(fit.residual / count, shape, slack),
        in_range=fit.overflows == 0,
        excited=excited,
        nonempty=nonempty,
    )


def _unit_weighted(data: Samples, noise: Noise) -> Samples:
    """The data in coordinates in which Φ12 = 0 and Φ22 = −I. One missing value spoils them all."""
    if noise.centre is None or noise.weighting is None:
        return data
    rows = xp.concatenate([data.R, data.Z - noise.centre.T]) @ noise.weighting.T
    return Samples(xp.where(data.complete.all(), rows, xp.nan), data.regressors)


def rounding(
    fit: Regression, length: Int[AnyArray, ""] | int, per_sample: bool
) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """Each regressor's excitation, and the relative and absolute widening that covers rounding.

    Each row of the data is off by at most γ times its norm. For any share η > 0, a perturbation δ
    of data D obeys (D + δ)(D + δ)' ≤ (1 + η) D D' + (1 + 1/η) δ δ'.
    """
    q, r = fit.estimate.shape
    gamma = 2 * EPSILON * (q + r + xp.sqrt(1.0 * length))
    inflation = fit.energy[:r] * (fit.whitener**2).sum(axis=0)
    independent = xp.diagonal(fit.whitener) > 0
    excitation = xp.where(independent, xp.rsqrt(inflation), 0.0)
    whitened_error = gamma * xp.sqrt(r * inflation.sum())
    share = LEAST_SHARE[per_sample] + 2 * whitened_error
    norms = xp.sqrt(fit.energy)
    error = gamma * (norms[r:] + (xp.abs(fit.estimate) * norms[:r]).sum(axis=1))
    floor = 2 * q * error**2 / share + 1e-200
    return excitation, share, 2 * whitened_error**2 / share, floor


def smallest_level(
    moment: Float[AnyArray, "q q"], shape: Float[AnyArray, "q q"], slack: Float[AnyArray, " q"]
) -> Float[AnyArray, ""]:
    """The least level with moment ≤ level·shape; inf if a channel without noise does not fit."""
    noisy, W = shape_whitener(shape)
    level = linalg.largest_eigenvalue(W @ moment @ W.T)
    return xp.where((noisy | (xp.diagonal(moment) <= slack)).all(), level, xp.inf)


def shape_whitener(
    shape: Float[AnyArray, "q q"],
) -> tuple[Bool[AnyArray, " q"], Float[AnyArray, "q q"]]:
    """Which channels have noise, and a W for which |W w|² is the level that a sample w needs."""
    widths = xp.diagonal(shape)
    noisy = widths > 0
    return noisy, linalg.inverse_root(shape + xp.diag(xp.where(noisy, 1e-12 * widths, 1.0))) * noisy
