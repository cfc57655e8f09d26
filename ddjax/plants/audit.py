"""Check a design's claims against the true model, sharing nothing with the code that made them.

Three checks, from cheap to dear: a proof unit by unit, a dense Lyapunov proof, and eigenvalues.
A proof that fails says nothing; only eigenvalues or the size of a gain refute a claim.
"""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.arrays import AnyArray, as_floats
from ddjax.plants.closed_loop import block_diagonal, closed_loop_matrix, spectral_radius
from ddjax.plants.dissipation import ROUNDING, is_dissipative, is_neutral
from ddjax.plants.network import Network, require_single
from ddjax.precision import in_float64

DENSE_STATES = 4000


class Verdict(enum.IntEnum):
    """The audit of one network. The numbers are stored in studies and never change."""

    SOUND = 0
    FALSE = 1
    UNDECIDED = 2


class Claim(eqx.Module):
    """That u = K x makes the spectral radius less than `rate`, with each |K_i| ≤ `max_gain`.

    P and the supply rate (F, G, H) are hints for the proofs. Wrong or missing ones cost only time.
    """

    gain: Float[AnyArray, "*units m n"]
    P: Float[AnyArray, "*units n n"] | None = None
    supply: tuple[Float[AnyArray, "*units p p"], ...] | None = None
    rate: Any = None
    max_gain: Any = None

    @staticmethod
    def of(design: Any) -> "Claim":
        """What a `Design` claims for a network whose units are all certified."""
        proof, asked = design.certificate, design.specification
        rate, max_gain = (
            None if limit is None else as_floats(limit) + np.zeros(design.status.shape)
            for limit in (asked.rate, asked.max_gain)
        )
        return Claim(design.gain, proof.P, (proof.F, proof.G, proof.H), rate, max_gain)

    @property
    def radius(self) -> Float[Array, ""]:
        """Where units claim different rates, the network has the slowest."""
        return jnp.max(jnp.asarray(1.0 if self.rate is None else self.rate))


@in_float64
@jax.jit
def audit(network: Network, claim: Claim) -> Int[AnyArray, ""]:
    """A `Verdict`. It is UNDECIDED only above 4,000 states, where the dense checks are not run.

    Under vmap every check runs for every network, so filter a large batch with `prove_locally`.
    """

    def by_eigenvalues() -> Array:
        return _verdict(spectral_radius(network, claim.gain) < claim.radius)

    def by_dense_checks() -> Array:
        if network.units.count * network.units.padded.n > DENSE_STATES:
            return jnp.int8(Verdict.UNDECIDED)
        return jax.lax.cond(prove_densely(network, claim), _verdict, by_eigenvalues)

    verdict = jax.lax.cond(prove_locally(network, claim), _verdict, by_dense_checks)
    return jnp.where(_gains_within_limit(claim), verdict, jnp.int8(Verdict.FALSE))


def _verdict(sound: Any = True) -> Int[Array, ""]:
    return jnp.where(sound, jnp.int8(Verdict.SOUND), jnp.int8(Verdict.FALSE))


@in_float64
def prove_locally(network: Network, claim: Claim) -> Bool[AnyArray, ""]:
    """Whether the whole claim follows from conditions on single units, in linear time."""
    require_single(network)
    if claim.P is None or claim.supply is None:
        return jnp.asarray(False)
    return (
        is_dissipative(network.units, claim.gain, claim.P, claim.supply, claim.radius).all()
        & is_neutral(network, claim.supply)
        & _gains_within_limit(claim)
    )


@in_float64
def prove_densely(network: Network, claim: Claim) -> Bool[AnyArray, ""]:
    """Whether P > 0 and P − A P A'/rate² > 0 for the true closed loop A, by Cholesky."""
    if claim.P is None:
        return jnp.asarray(False)
    padding = np.eye(network.units.padded.n) * ~network.units.used("n")[..., None]
    P = block_diagonal(claim.P + padding)
    A = closed_loop_matrix(network, claim.gain) / claim.radius
    size = jnp.diagonal(P) + ((jnp.abs(A) @ jnp.abs(P)) * jnp.abs(A)).sum(axis=1)
    decrease = P - A @ P @ A.T - jnp.diag(ROUNDING * size)
    return jnp.isfinite(jnp.linalg.cholesky(P) + jnp.linalg.cholesky(decrease)).all()


def _gains_within_limit(claim: Claim) -> Bool[Array, ""]:
    gain = jnp.asarray(claim.gain)
    if claim.max_gain is None:
        return jnp.isfinite(gain).all()
    size = jnp.linalg.matrix_norm(gain, ord="fro" if min(gain.shape[-2:]) == 1 else 2)
    return (size <= claim.max_gain).all()
