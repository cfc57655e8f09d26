"""What true models with hidden states say about laws from their measured signals.

Such a model is hardly ever exactly a predictor. But a certificate uses one fact alone: the error
x⁺ − Θ̂ r is S^½ U W r for some ‖U‖ ≤ 1. So a unit counts as outside its set if its true response
to a signal zᵗ at its inputs breaks that bound. This is tried on the circle of the promised rate,
and at the true loop's slowest pole if that lies beyond. A promise that fails with all units inside
is a false certificate.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ddjax.numerics.stages import stage
from ddjax.plants.audit import Promise, Verdict
from ddjax.plants.closed_loop import closed_loop_cost, closed_loop_matrix
from ddjax.plants.hidden import HiddenNetwork
from ddjax.studies.truth import COST_STEPS
from ddjax.synthesis.outcome import PredictorCertificate

_CIRCLE = np.exp(1j * np.append(0.0, np.geomspace(1e-3, np.pi, 40)))


@stage
def judge(plants: HiddenNetwork, promises: Promise, sets: PredictorCertificate) -> dict[str, Array]:
    """Each network's `audit` and `radius`, and whether it is `outside`, one at a time."""

    def certified(plant: HiddenNetwork, promise: Promise, sets: PredictorCertificate) -> tuple:
        loop = closed_loop_matrix(plant.network, plant.lifted(promise.law))
        poles = jnp.linalg.eigvals(loop)
        slowest = poles[jnp.abs(poles).argmax()]
        kept = jnp.abs(slowest) < promise.radius
        points = jnp.append(promise.radius * _CIRCLE, jnp.where(kept, promise.radius, slowest))
        return kept, jnp.abs(slowest), _is_outside(plant, sets, points)

    def one(network: tuple[HiddenNetwork, Promise, PredictorCertificate]) -> tuple:
        complete = jnp.isfinite(network[1].gain).all()
        return jax.lax.cond(complete, certified, lambda *_: (True, jnp.nan, False), *network)

    kept, radius, outside = jax.lax.map(one, (plants, promises, sets))
    audit = jnp.where(kept, jnp.int8(Verdict.SOUND), jnp.int8(Verdict.FALSE))
    return {"audit": audit, "radius": radius, "outside": outside}


@stage
def costs(plants: HiddenNetwork, promises: Promise, initial: Array) -> Float[Array, " networks"]:
    """The hidden states start at zero, and do not count."""

    def cost(plant: HiddenNetwork, promise: Promise, x: Array) -> Array:
        seen, law = np.eye(plant.seen.n, plant.network.units.padded.n), plant.lifted(promise.law)
        return closed_loop_cost(plant.network, law, x @ seen, COST_STEPS, state_weight=seen.sum(0))

    return jax.vmap(cost)(plants, promises, initial)


def _is_outside(
    plant: HiddenNetwork, sets: PredictorCertificate, points: Complex[Array, " points"]
) -> Bool[Array, ""]:
    units, coupling = plant.network.units, plant.network.coupling
    A = units.A + units.B2 @ coupling.own @ units.C
    by_slot = jnp.einsum("inp,ispq->insq", units.B2, coupling.occupied_blocks)
    B = jnp.concatenate([units.B1, by_slot.reshape(*A.shape[:2], -1)], axis=-1)

    def of_unit(unit: tuple[Array, Array, PredictorCertificate]) -> Array:
        return jax.lax.map(functools.partial(_breaks_bound, *unit), points).any()

    return jax.lax.map(of_unit, (A, B, sets)).any()


def _breaks_bound(
    A: Float[Array, "states states"],
    B: Float[Array, "states inputs"],
    predictors: PredictorCertificate,
    z: Complex[Array, ""],
) -> Bool[Array, ""]:
    """The inputs are u and then the neighbours' outputs. An empty slot has no effect at all."""
    centre, a = predictors.centre, predictors.pole
    x = jnp.linalg.solve(z * np.eye(len(A)) - A, B + 0j)[: len(centre)]
    signals = jnp.vstack([x, np.eye(B.shape[1])])
    stages = range(centre.shape[1] // len(signals) - 1)
    filters = [jnp.sqrt(1 - a**2) * (1 - a * z) ** k / (z - a) ** (k + 1) for k in stages]
    r = jnp.vstack([signals, *(response * signals for response in filters)])
    error, allowed = z * x - centre @ r, predictors.whitener @ r
    room = allowed.conj().T @ allowed - error.conj().T @ jnp.linalg.solve(predictors.spread, error)
    return jnp.linalg.eigvalsh(room + jnp.diag(~B.any(axis=0)))[0] < 0
