"""The quadratic closed-loop cost of a design, on a true model or on the least-squares one."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.evidence.topology import Topology
from ddjax.numerics.arrays import AnyArray, as_floats, over_axes
from ddjax.numerics.precision import in_float64, is_traced
from ddjax.options import ESTIMATE
from ddjax.plants.closed_loop import closed_loop_cost
from ddjax.plants.network import Coupling, Network, Units
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design
from ddjax.text import spelled

_RUNS = 16


class QuadraticCost(eqx.Module):
    """Σ_t (x' Q x + u' R u) without noise, as a mean over the units and the initial states.

    Call it with a design for one cost for each network, NaN unless that is certified.

    Attributes:
        model: the networks to simulate, with the design's batch axes. By default they are the
            design's least-squares estimates, and the cost is then an estimate too.
        initial: the states to start from, indexed (run, unit, channel). By default there are 16
            fixed patterns of ±1.
        state_weight, input_weight: diagonals of Q and R, broadcast to (units, n) and (units, m).
        steps: how many transitions are summed.

    Raises:
        InputError: if a weight is negative, the model or the states do not fit the design, or its
            noise was estimated.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> result = ddjax.design(recording, 1e-4)
        >>> estimate, true = ddjax.QuadraticCost()(result), ddjax.QuadraticCost(grid)(result)
        >>> bool(abs(estimate / true - 1) < 0.05)
        True
    """

    model: Network | None = None
    initial: ArrayLike | None = None
    state_weight: Float[AnyArray, "..."] = eqx.field(converter=as_floats, default=1.0)
    input_weight: Float[AnyArray, "..."] = eqx.field(converter=as_floats, default=1.0)
    steps: int = eqx.field(static=True, default=50)

    def __check_init__(self) -> None:
        for weight in (self.state_weight, self.input_weight):
            if not is_traced(weight) and not (np.isfinite(weight) & (weight >= 0)).all():
                raise InputError(f"a cost's weights must be finite and not negative; got {weight}")

    @in_float64
    def __call__(self, design: Design) -> Float[AnyArray, "*batch"]:
        require_whole_state(design.problem)
        model = estimated_network(design) if self.model is None else self.model
        if model.units.A.shape[:-2] != design.status.shape:
            raise InputError(
                f"the model has units of shape {model.units.A.shape[:-2]}, "
                f"and the design {design.status.shape}"
            )
        shape = (design.topology.units, design.padded.n)
        initial = np.random.RandomState(0).choice([-1.0, 1.0], (_RUNS, *shape))
        if self.initial is not None:
            initial = as_floats(self.initial)
            if initial.shape[1:] != shape:
                raise InputError(f"initial must have shape (runs, *{shape}); got {initial.shape}")
        weights = {"state_weight": self.state_weight, "input_weight": self.input_weight}
        return _costs(model, design.gain, design.certified, initial, weights, self.steps)


def require_whole_state(problem: Problem) -> None:
    if problem.is_measured:
        raise InputError(
            f"QuadraticCost simulates u = K x on whole states, and {spelled('noise', ESTIMATE)} "
            f"has neither; tune its own bound with {spelled('objective', 'cost')}"
        )


@jax.jit(static_argnums=5)
def _costs(
    models: Network, gains: Array, certified: Array, initial: Array, weights: Any, steps: int
) -> Float[Array, "*batch"]:
    def cost(model: Network, gain: Array, certified: Array) -> Array:
        gain = jnp.where(certified, gain, 0.0)
        runs = jax.vmap(lambda x: closed_loop_cost(model, gain, x, steps, **weights))(initial)
        return jnp.where(certified, runs.mean(), jnp.nan)

    return over_axes(cost, certified.ndim)(models, gains, certified)


def estimated_network(design: Design) -> Network:
    """The least-squares fit of the units and of their coupling."""
    blocks = jnp.moveaxis(design.fit.coupling, -2, -3)
    neighbours = jnp.broadcast_to(design.topology.neighbours, blocks[..., 1:, 0, 0].shape)
    coupling = Coupling(Topology(neighbours), blocks[..., 0, :, :], blocks[..., 1:, :, :])
    return Network(Units.from_system(design.fit.model, design.padded, design.sizes), coupling)
