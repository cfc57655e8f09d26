"""The set of consistent Θ when the regressors have errors too.

Stack the data as D = [R; Z], and let their errors obey T E E' T' ≤ T Φ T' for T = [−Θ, I] and the
true Θ. Then T (D D' − Φ) T' ≤ 0, which is an ellipsoid if the R-block of D D' − Φ is positive
definite. It is found from the least-squares fit, in whose coordinates D D' is diag(I, residual).
"""

from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence.consistent import MOST_SHARE, ConsistentSet, Ellipsoid, rounding
from ddjax.evidence.regression import Regression
from ddjax.numerics import linalg, xp
from ddjax.numerics.arrays import product, safe_sqrt, select

# Φ is widened by this share, so that it holds the one which the proof computes in its own way.
WIDENING = 1e-6
_LEAST_SHARE = 1e-6
# Each prior variance of the self-normalised bound is one of this many powers of four.
PRIORS = 512
_NEWTON_STEPS = 8


def errors_set(
    fit: Regression,
    needed: Bool[Array, " signals"],
    sources: Float[Array, "sources r+q r+q"],
    samples: Int[Array, ""],
    length: int,
) -> ConsistentSet:
    """Each source of errors has its own Φ. Their sum has Σ Φ / share, for shares that sum to 1.

    The last regressors are the signals, and the set is one of their columns of Θ. Those before them
    are fitted and then forgotten. Its data were summed from `samples` of `length` transitions.
    """
    (q, r), signals = fit.estimate.shape, len(needed)
    excitation, share, _, floor = rounding(xp.stop_gradient(fit), length, per_sample=True)
    used = xp.pad(needed, (r - signals, 0)) | (fit.energy[:r] > 0)
    excited = xp.where(used, excitation > 0, True).all() & (share < MOST_SHARE)
    share = xp.minimum(share, MOST_SHARE)

    to_residual = xp.concatenate([-fit.estimate, xp.eye(q)], axis=1)
    shares = _shares(to_residual, sources)
    Phi = (1 + WIDENING) * (sources / shares[:, None, None]).sum(axis=0)
    T = xp.concatenate([xp.pad(fit.whitener, ((0, 0), (0, q))), to_residual])
    moved = product(product(T, Phi), T.T)
    signal, cross, bound = (
        (1 - 2 * share) * xp.eye(r) - moved[:r, :r],
        moved[r:, :r],
        moved[r:, r:],
    )
    # Regressors that stand clear of their errors by less than this are taken to drown in them.
    excited &= linalg.is_positive_definite(signal - 1e-3 * xp.eye(r))
    U = linalg.inverse_root(xp.where(excited, signal, xp.eye(r)))
    whitener, shift = product(U, fit.whitener), product(cross, U.T) * excited
    estimate = fit.estimate - product(shift, whitener)

    cancelled = (product(xp.abs(to_residual), xp.abs(Phi)) * xp.abs(to_residual)).sum(axis=1)
    slack = share * q * xp.abs(xp.diagonal(bound + fit.residual)) + floor + 1e-12 * cancelled
    slack = xp.stop_gradient(slack)
    room = bound - fit.residual + product(shift, shift.T)
    # Without excitation, the errors of the regressors could explain any residual.
    nonempty = linalg.is_positive_definite(room + xp.diag(slack))
    nonempty |= ~excited & (moved[:r, :r] != 0).any()
    ellipsoid = Ellipsoid(
        estimate[:, -signals:], room + xp.diag(3 * slack), whitener[-signals:, -signals:]
    )
    placeholder = Ellipsoid(xp.zeros((q, signals)), xp.eye(q), xp.eye(signals))
    allowed = linalg.inverse_root(room + fit.residual + xp.diag(slack))
    count = xp.maximum(samples, 1)
    return ConsistentSet(
        ellipsoid=select(excited & nonempty, ellipsoid, placeholder),
        estimate=xp.roll(estimate, signals, axis=1),
        whitener=ellipsoid.whitener,
        residual=fit.residual,
        bound=bound / count,
        slack=slack / count,
        share=share,
        sample_error=xp.zeros(()),
        samples=samples,
        excitation=excitation[-signals:],
        smallest=linalg.largest_eigenvalue(allowed @ fit.residual @ allowed.T),
        in_range=fit.overflows == 0,
        excited=excited,
        nonempty=nonempty,
        shares=shares,
    )


def _shares(
    to_residual: Float[Array, "q r+q"], sources: Float[Array, "sources r+q r+q"]
) -> Float[Array, " sources"]:
    """The best shares go with the size of each source in the residual."""
    sizes = xp.abs((product(to_residual, sources) * to_residual).sum(axis=-1))
    # A row that no source reaches, but for rounding, has no say.
    scale = (product(xp.abs(to_residual), xp.abs(sources)) * xp.abs(to_residual)).sum(axis=(0, 2))
    sizes = safe_sqrt((sizes / (sizes.sum(axis=0) + 1e-9 * scale + 1e-200)).sum(axis=1))
    sizes += _LEAST_SHARE * sizes.sum() + 1e-100
    return sizes / sizes.sum() * (1 - 1e-12)


def largest_energy(
    rows: Float[Array, ""], columns: Float[Array, ""], risk: Float[Array, ""]
) -> Float[Array, ""]:
    """An x with G G' ≤ x I, for a matrix G of independent standard normals.

    By Edelman's bound on the density of the largest eigenvalue, that exceeds 2y with a probability
    of at most √π Γ(a, y) / (Γ(rows/2) Γ(columns/2)), where a = (rows + columns − 1)/2. And
    Γ(a, y) ≤ y^a exp(−y) / (y − a + 1).
    """
    columns = xp.maximum(columns, 2.0)
    a = (rows + columns - 1) / 2
    constant = xp.log(xp.pi) / 2 - xp.gammaln(xp.stack([rows, columns]) / 2).sum() - xp.log(risk)

    def newton(y: Array, _: None) -> tuple[Array, None]:
        excess = constant + a * xp.log(y) - y - xp.log(y - a + 1)
        return y + excess / (1 - a / y + 1 / (y - a + 1)), None

    loose = (xp.sqrt(rows) + xp.sqrt(columns) + safe_sqrt(-2 * xp.log(risk))) ** 2 / 2
    return 2 * xp.scan(newton, loose, length=_NEWTON_STEPS)[0]


def projected_energy(
    whitener: Float[Array, "r r"],
    regressors: Float[Array, ""],
    rows: int,
    risk: Float[Array, ""],
) -> Float[Array, ""]:
    """An x with G Π G' ≤ x I, where Π projects on the rows of regressors R with that whitener.

    Each column of R may depend on all earlier columns of G, as it does under feedback. For a fixed
    diagonal V, the self-normalised bound of Abbasi-Yadkori, Pál and Szepesvári is

        |G R' (V + R R')^-½|² ≤ rows·log(det(V + R R') / det V) + 2 log(1 / risk).

    The risk is split over all V of powers of four, and one of them has V ≤ R R' / 8 narrowly.
    """
    pivots = xp.diagonal(whitener) ** 2
    inflation = (whitener**2).sum(axis=0) / xp.where(pivots > 0, pivots, 1.0)
    volume = xp.log(xp.where(pivots > 0, 32 * regressors * inflation, 1.0)).sum() + 1 / 8
    return 9 / 8 * (rows * volume + 2 * (regressors * xp.log(PRIORS) - xp.log(risk)))
