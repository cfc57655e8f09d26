"""The set of all Θ with Z = Θ R + W for some noise W within its bound.

It is {Θ̂ + Δ^½ Υ (R R')^-½ : |Υ| ≤ 1}, where Θ̂ is the least-squares fit with residual E, and
Δ = Φ − E E'. The congruence [[I, Θ̂], [0, (R R')^-½]] turns the paper's J into diag(Δ, −I).

Rounding makes the computed fit the exact fit of slightly different data. That difference is treated
as further noise, so the computed set contains the exact one. docs/method.md has the argument.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence.regression import Regression, regress
from ddjax.evidence.samples import Samples
from ddjax.noise_bound import Noise
from ddjax.numerics import linalg
from ddjax.numerics.arrays import AnyArray, safe_sqrt, select
from ddjax.numerics.precision import EPSILON

# The bound is widened by at least this share. Per sample it must also absorb a solver's accuracy.
LEAST_SHARE = {False: 1e-9, True: 1e-6}
# Beyond this share the regressors are too nearly dependent for float64.
MOST_SHARE = 0.02


class Ellipsoid(NamedTuple):
    """{centre + spread^½ Υ whitener : |Υ| ≤ 1}"""

    centre: Float[Array, "q r"]
    spread: Float[Array, "q q"]
    whitener: Float[Array, "r r"]

    def radius(self) -> Float[Array, "q r"]:
        """How far each entry of a member can be from the centre."""
        return safe_sqrt(jnp.outer(jnp.diagonal(self.spread), (self.whitener**2).sum(axis=0)))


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
    estimate: Float[Array, "q r"]
    whitener: Float[Array, "r r"]
    residual: Float[Array, "q q"]
    bound: Float[Array, "q q"]
    slack: Float[Array, " q"]
    share: Float[Array, ""]
    sample_error: Float[Array, ""]
    samples: Int[Array, ""]
    excitation: Float[Array, " r"]
    smallest: Float[Array, ""]
    in_range: Bool[Array, ""]
    excited: Bool[Array, ""]
    nonempty: Bool[Array, ""]
    shares: Float[Array, " 4"] | None = None
    window: Int[Array, ""] | None = None

    @property
    def usable(self) -> Bool[AnyArray, ""]:
        return self.excited & self.nonempty

    def widened(self, slacks: int) -> Float[Array, "q q"]:
        return self.bound + jnp.diag(slacks * self.slack)


def consistent_set(
    data: Samples, needed: Bool[Array, " r"], noise: Noise, *, per_sample: bool, native: bool
) -> ConsistentSet:
    """A regressor that is not `needed` may be zero throughout."""
    fit = regress(_unit_weighted(data, noise), native)
    (q, r), length = fit.estimate.shape, jnp.asarray(data.rows.shape[1])
    samples = fit.samples.astype(jnp.int32)
    if data.reduction is not None:
        samples, length = data.count, 4 * data.count  # they have been orthogonalised twice
    count = jnp.maximum(samples, 1)
    shape = jnp.eye(q) if noise.shape is None else noise.shape
    bound = noise.level * shape

    excitation, share, sample_error, floor = rounding(
        jax.lax.stop_gradient(fit), length, per_sample
    )
    excited = jnp.where(needed | (fit.energy[:r] > 0), excitation > 0, True).all()
    excited &= share < MOST_SHARE
    share = jnp.minimum(share, MOST_SHARE)
    slack = share * q * jnp.diagonal(bound + fit.residual / count) + floor / (per_sample or count)
    slack = jax.lax.stop_gradient(slack)

    room = count * bound - fit.residual
    nonempty = linalg.is_positive_definite(room + jnp.diag(count * slack))
    found = Ellipsoid(
        fit.estimate,
        room + jnp.diag(3 * count * slack),
        fit.whitener * jax.lax.rsqrt(1 - 2 * share),
    )
    placeholder = Ellipsoid(jnp.zeros((q, r)), jnp.eye(q), jnp.eye(r))
    return ConsistentSet(
        ellipsoid=select(excited & nonempty, found, placeholder),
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
    rows = jnp.concatenate([data.R, data.Z - noise.centre.T]) @ noise.weighting.T
    return Samples(jnp.where(data.complete.all(), rows, jnp.nan), data.regressors)


def rounding(
    fit: Regression, length: Int[Array, ""] | int, per_sample: bool
) -> tuple[Array, Array, Array, Array]:
    """Each regressor's excitation, and the relative and absolute widening that covers rounding.

    Each row of the data is off by at most γ times its norm. For any share η > 0, a perturbation δ
    of data D obeys (D + δ)(D + δ)' ≤ (1 + η) D D' + (1 + 1/η) δ δ'.
    """
    q, r = fit.estimate.shape
    gamma = 2 * EPSILON * (q + r + jnp.sqrt(1.0 * length))
    inflation = fit.energy[:r] * (fit.whitener**2).sum(axis=0)
    independent = jnp.diagonal(fit.whitener) > 0
    excitation = jnp.where(independent, jax.lax.rsqrt(inflation), 0.0)
    whitened_error = gamma * jnp.sqrt(r * inflation.sum())
    share = LEAST_SHARE[per_sample] + 2 * whitened_error
    norms = jnp.sqrt(fit.energy)
    error = gamma * (norms[r:] + (jnp.abs(fit.estimate) * norms[:r]).sum(axis=1))
    floor = 2 * q * error**2 / share + 1e-200
    return excitation, share, 2 * whitened_error**2 / share, floor


def smallest_level(
    moment: Float[Array, "q q"], shape: Float[Array, "q q"], slack: Float[Array, " q"]
) -> Float[Array, ""]:
    """The least level with moment ≤ level·shape; inf if a channel without noise does not fit."""
    noisy, W = shape_whitener(shape)
    level = linalg.largest_eigenvalue(W @ moment @ W.T)
    return jnp.where((noisy | (jnp.diagonal(moment) <= slack)).all(), level, jnp.inf)


def shape_whitener(shape: Float[Array, "q q"]) -> tuple[Bool[Array, " q"], Float[Array, "q q"]]:
    """Which channels have noise, and a W for which |W w|² is the level that a sample w needs."""
    widths = jnp.diagonal(shape)
    noisy = widths > 0
    return noisy, linalg.inverse_root(
        shape + jnp.diag(jnp.where(noisy, 1e-12 * widths, 1.0))
    ) * noisy
