"""The network's equations, stepped through time at a cost linear in the number of units.

XLA vectorises the innermost loop. Over units that loop is long, and over the two columns of a
unit's matrix it is not. So the arrays here have the unit as their last axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ddjax.evidence.recording import Recording
from ddjax.laws.law import Law
from ddjax.laws.parts import GAIN, INTEGRAL
from ddjax.laws.system import acting, remembered
from ddjax.numerics.arrays import SMALL, AnyArray, product
from ddjax.numerics.linalg import general_inverse
from ddjax.numerics.xp import settled
from ddjax.plants.network import Coupling, Network, Units

PortMap = Callable[[Float[Array, "p units"]], Float[Array, "p units"]]

# Up to this many ports one dense inverse is cheaper than an iteration at every step.
_DENSE_PORTS = 256
_LOOP_TOLERANCE = 1e-11
# Only many small steps cost more as turns of a loop than as arithmetic.
_FEWEST_STEPS, _MOST_STATES = 1000, 100


def units_last(stacked: Float[AnyArray, "units *rest"]) -> Float[Array, "*rest units"]:
    return jnp.moveaxis(stacked, 0, -1)


def units_first(columns: Float[Array, "*rest units"]) -> Float[Array, "units *rest"]:
    return jnp.moveaxis(columns, -1, 0)


def apply(
    matrix: Float[Array, "i k #units"], values: Float[Array, "k *j units"]
) -> Float[Array, "i *j units"]:
    """Each unit's matrix times its own vector or matrix."""
    matrix = jnp.expand_dims(matrix, range(2, values.ndim))
    if len(values) > SMALL:
        return (matrix * values).sum(axis=1)
    total = matrix[:, 0] * values[0]
    for k in range(1, len(values)):
        total += matrix[:, k] * values[k]
    return total


class Drive(NamedTuple):
    """What enters the network from outside, with the unit as the last axis. None is zero.

    The errors are those of the sensors. A law sees them, and `inputs` are added to its u
    within any range that it has.
    """

    inputs: Float[Array, "steps m units"] | None = None
    noise: Float[Array, "steps n+p units"] | None = None
    coupling_noise: Float[Array, "steps p units"] | None = None
    state_errors: Float[Array, "steps n units"] | None = None
    output_errors: Float[Array, "steps p units"] | None = None
    set_points: Float[Array, "steps p units"] | None = None


PlantStep = Callable[[Any, Array | None, Drive], tuple[Any, Array | None, Array]]
"""From a plant's state, its u and the drive, to its next state, v and y."""


def run(
    network: Network,
    initial: Float[Array, "n units"],
    drive: Drive,
    steps: int,
    law: Law | None = None,
) -> Recording:
    """The true signals of the paper's equations (1) and (2) over `steps` transitions."""
    units = jax.tree.map(units_last, network.units)
    n, couple = network.units.padded.n, _coupling_map(network.coupling)
    solve_loop = None if units.D2 is None else _loop_solver(network)

    def step(x: Array, u: Array | None, now: Drive) -> tuple[Array, Array, Array]:
        w1, w2 = (0.0, 0.0) if now.noise is None else (now.noise[:n], now.noise[n:])
        y = apply(units.C, x) + w2 + _through(units.D1, u)
        if solve_loop is not None:
            y = solve_loop(y + _through(units.D2, now.coupling_noise))
        y = settled(y)
        v = settled(_plus(couple(y), now.coupling_noise))
        return apply(units.A, x) + _through(units.B1, u) + apply(units.B2, v) + w1, v, y

    x, u, v, y = march(step, lambda x: x, network.units, initial, drive, steps, law)
    x = jnp.concatenate([initial[None], x])
    return Recording(x.mT, u.mT, v.mT, y.mT, network.topology, sizes=network.units.sizes)


def march(
    plant_step: PlantStep,
    x_of: Callable[[Array], Float[Array, "n units"]],
    units: Units,
    initial: Array,
    drive: Drive,
    steps: int,
    law: Law | None,
    scan: Callable[..., Any] = jax.lax.scan,
) -> tuple[Array, Array, Array, Array]:
    """The states after each step, and u, v and y. A law starts with zeros for all its states."""

    def uncontrolled(state: Array, now: Drive) -> tuple[Array, Any]:
        following, v, y = plant_step(state, now.inputs, now)
        return following, (following, v, y)

    if law is None:
        _, (states, v, y) = scan(uncontrolled, initial, drive, length=steps)
        idle = jnp.zeros((steps, units.padded.m, units.count))
        return states, idle if drive.inputs is None else drive.inputs, v, y

    gains = {part: units_last(gain) for part, gain in law.gains.items()}
    limits = None if law.input_range is None else jnp.asarray(law.input_range).T

    def clamped(u: Array) -> Array:
        return u if limits is None else jnp.clip(u, *limits)

    def controlled(carried: tuple[Array, list[Array]], now: Drive) -> tuple[Any, Any]:
        state, memory = carried[0], dict(zip(law.states, carried[1], strict=True))
        read = memory | {GAIN: _plus(x_of(state), now.state_errors)}
        first, *others = (apply(gain, read[part]) for part, gain in gains.items())
        command = sum(others, first) * units.used("m").T
        sent = clamped(command)
        u = clamped(_plus(acting(memory, sent), now.inputs))
        following, v, y = plant_step(state, u, now)
        rise = law.step * _plus(-_plus(y, now.output_errors), now.set_points)[: law.padded.p]
        if limits is not None and INTEGRAL in gains:
            # XLA may round the command in two ways, so command − sent would be no sign of a clamp.
            side = (command > limits[1]).astype(float) - (command < limits[0])
            winds_up = side[:, None] * gains[INTEGRAL] * rise > 0
            rise = jnp.where(winds_up.any(axis=0), 0.0, rise)
        memory = remembered(memory, read[GAIN], rise, sent, law.filter_pole)
        return (following, list(memory.values())), (following, u, v, y)

    empty = [jnp.zeros((width, units.count)) for width in law.states.values()]
    return scan(controlled, (initial, empty), drive, length=steps)[1]


def linear_scan(step: Callable[..., Any], initial: Any, drive: Drive, length: int) -> Any:
    """`jax.lax.scan` for a linear step, in far fewer turns and without the last state.

    Time is cut into stretches, which are stepped side by side. The step's matrices and their powers
    tell what the drive adds over each stretch, and so where the next one starts.
    """
    (start, unravel), doublings = ravel_pytree(initial), length.bit_length() // 2
    if length < _FEWEST_STEPS or len(start) > _MOST_STATES:
        return None, jax.lax.scan(step, initial, drive, length)[1]
    size, count = 2**doublings, -(-length // 2**doublings)

    def flat_step(state: Array, now: Drive) -> tuple[Array, Any]:
        following, outputs = step(unravel(state), now)
        return ravel_pytree(following)[0], outputs

    def cut(signal: Array) -> Array:
        signal = jnp.pad(signal, [(0, count * size - length)] + [(0, 0)] * (signal.ndim - 1))
        return jnp.moveaxis(signal.reshape(count, size, *signal.shape[1:]), 0, -1)

    def joined(signal: Array) -> Array:
        return jnp.moveaxis(signal, -1, 0).reshape(count * size, *signal.shape[1:-1])[:length]

    stretches = jax.tree.map(cut, drive)
    idle = jax.tree.map(lambda signal: jnp.zeros(signal.shape[1:]), drive)
    power, effects = jax.jacfwd(lambda *given: flat_step(*given)[0], (0, 1))(start, idle)
    effects = [effect[:, None] for effect in jax.tree.leaves(effects)]
    for _ in range(doublings):
        effects = [jnp.hstack([jnp.tensordot(power, effect, 1), effect]) for effect in effects]
        power = power @ power
    added = jnp.zeros((len(start), count))
    for effect, signal in zip(effects, jax.tree.leaves(stretches), strict=True):
        added += jnp.tensordot(effect, signal, signal.ndim - 1)
    # Each start gathers what the last 1, 2, 4, ... stretches have added.
    starts = jnp.hstack([start[:, None], added[:, :-1]])
    for lag in 2 ** np.arange((count - 1).bit_length()):
        starts, power = (
            starts + jnp.pad(power @ starts[:, :-lag], ((0, 0), (lag, 0))),
            power @ power,
        )
    _, outputs = jax.lax.scan(jax.vmap(flat_step, -1, -1), starts, stretches, size)
    return None, jax.tree.map(joined, outputs)


def _plus(signal: Array, extra: Array | None) -> Array:
    return signal if extra is None else signal + extra


def _through(matrix: Array | None, signal: Array | None) -> Array | float:
    return 0.0 if matrix is None or signal is None else apply(matrix, signal)


def _coupling_map(coupling: Coupling, transposable: bool = False) -> PortMap:
    """y ↦ M y. `custom_linear_solve` needs a map that is `transposable`."""
    itself, blocks = units_last(coupling.own), units_last(coupling.occupied_blocks)
    neighbours = jnp.maximum(coupling.topology.neighbours, 0).T.astype(jnp.uint32)

    def couple(y: Array) -> Array:
        # Tied to y, the indices stay in the loop, where XLA reads them as they are.
        y, slots = (y, neighbours) if transposable else settled((y, neighbours))

        def at(ends: Array) -> Array:
            return y.at[:, ends].get(mode="promise_in_bounds")

        if len(blocks) > SMALL:
            return apply(itself, y) + jnp.einsum("siju,jsu->iu", blocks, at(slots))
        return sum(map(apply, blocks, map(at, slots)), apply(itself, y))

    return couple


def _loop_solver(network: Network) -> PortMap:
    """c ↦ the y with y = c + D2 M y. It is NaN or infinite where the loop has no solution."""
    D2 = jnp.asarray(network.units.D2)
    count, p, _ = D2.shape
    if count * p <= _DENSE_PORTS:
        loop = product(D2, network.coupling.matrix().reshape(count, p, -1)).reshape(count * p, -1)
        inverse = general_inverse(jnp.eye(count * p) - loop)
        return lambda c: (inverse @ c.T.ravel()).reshape(count, p).T
    feedthrough, couple = units_last(D2), _coupling_map(network.coupling, transposable=True)

    def operator(y: Array) -> Array:
        return y - apply(feedthrough, couple(y))

    return lambda c: jax.lax.custom_linear_solve(operator, c, _iterate, _iterate)


def _iterate(operator: PortMap, target: Array) -> Array:
    """Conjugate gradients on the normal equations, which converge for any invertible operator."""
    _, transposed = jax.vjp(operator, target)

    def correct(_: int, y: Array) -> Array:
        (right,) = transposed(target - operator(y))
        step, _ = jax.scipy.sparse.linalg.cg(lambda z: transposed(operator(z))[0], right, tol=1e-9)
        return y + step

    y = jax.lax.fori_loop(0, 2, correct, jnp.zeros_like(target))
    solved = jnp.abs(target - operator(y)).max() <= _LOOP_TOLERANCE * jnp.abs(target).max()
    return jnp.where(solved, y, jnp.nan)
