"""The set of consistent Θ when the regressors have errors too.

Stack the data as D = [R; Z], and let their errors obey T E E' T' ≤ T Φ T' for T = [−Θ, I] and the
true Θ. Then T (D D' − Φ) T' ≤ 0, which is an ellipsoid if the R-block of D D' − Φ is positive
definite. It is found from the least-squares fit, in whose coordinates D D' is diag(I, residual).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ddjax import linalg
from ddjax.arrays import product, safe_sqrt, select
from ddjax.evidence.consistent import MOST_SHARE, ConsistentSet, Ellipsoid, rounding
from ddjax.evidence.regression import regress
from ddjax.evidence.samples import Samples

# Φ is widened by this share, so that it holds the one which the proof computes in its own way.
WIDENING = 1e-6
_LEAST_SHARE = 1e-6


def errors_set(
    data: Samples,
    needed: Bool[Array, " signals"],
    sources: Float[Array, "sources r+q r+q"],
    samples: Int[Array, ""],
    length: int,
    native: bool,
) -> ConsistentSet:
    """Each source of errors has its own Φ. Their sum has Σ Φ / share, for shares that sum to 1.

    The last regressors are the signals, and the set is one of their columns of Θ. Those before them
    are fitted and then forgotten. The data were summed from `samples` of `length` transitions.
    """
    fit = regress(data, native)
    (q, r), signals = fit.estimate.shape, len(needed)
    excitation, share, _, floor = rounding(jax.lax.stop_gradient(fit), length, per_sample=True)
    used = jnp.pad(needed, (r - signals, 0)) | (fit.energy[:r] > 0)
    excited = jnp.where(used, excitation > 0, True).all() & (share < MOST_SHARE)
    share = jnp.minimum(share, MOST_SHARE)

    to_residual = jnp.concatenate([-fit.estimate, jnp.eye(q)], axis=1)
    shares = _shares(to_residual, sources)
    Phi = (1 + WIDENING) * (sources / shares[:, None, None]).sum(axis=0)
    T = jnp.concatenate([jnp.pad(fit.whitener, ((0, 0), (0, q))), to_residual])
    moved = product(product(T, Phi), T.T)
    signal, cross, bound = (
        (1 - 2 * share) * jnp.eye(r) - moved[:r, :r],
        moved[r:, :r],
        moved[r:, r:],
    )
    # Regressors that stand clear of their errors by less than this are taken to drown in them.
    excited &= linalg.is_positive_definite(signal - 1e-3 * jnp.eye(r))
    U = linalg.inverse_root(jnp.where(excited, signal, jnp.eye(r)))
    whitener, shift = product(U, fit.whitener), product(cross, U.T) * excited
    estimate = fit.estimate - product(shift, whitener)

    cancelled = (product(jnp.abs(to_residual), jnp.abs(Phi)) * jnp.abs(to_residual)).sum(axis=1)
    slack = share * q * jnp.abs(jnp.diagonal(bound + fit.residual)) + floor + 1e-12 * cancelled
    slack = jax.lax.stop_gradient(slack)
    room = bound - fit.residual + product(shift, shift.T)
    # Without excitation, the errors of the regressors could explain any residual.
    nonempty = linalg.is_positive_definite(room + jnp.diag(slack))
    nonempty |= ~excited & (moved[:r, :r] != 0).any()
    found = Ellipsoid(
        estimate[:, -signals:], room + jnp.diag(3 * slack), whitener[-signals:, -signals:]
    )
    placeholder = Ellipsoid(jnp.zeros((q, signals)), jnp.eye(q), jnp.eye(signals))
    allowed = linalg.inverse_root(room + fit.residual + jnp.diag(slack))
    count = jnp.maximum(samples, 1)
    return ConsistentSet(
        ellipsoid=select(excited & nonempty, found, placeholder),
        estimate=jnp.roll(estimate, signals, axis=1),
        whitener=found.whitener,
        residual=fit.residual,
        bound=bound / count,
        slack=slack / count,
        share=share,
        sample_error=jnp.zeros(()),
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
    sizes = jnp.abs((product(to_residual, sources) * to_residual).sum(axis=-1))
    # A row that no source reaches, but for rounding, has no say.
    scale = (product(jnp.abs(to_residual), jnp.abs(sources)) * jnp.abs(to_residual)).sum(
        axis=(0, 2)
    )
    sizes = safe_sqrt((sizes / (sizes.sum(axis=0) + 1e-9 * scale + 1e-200)).sum(axis=1))
    sizes += _LEAST_SHARE * sizes.sum() + 1e-100
    return sizes / sizes.sum() * (1 - 1e-12)
