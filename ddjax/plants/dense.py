"""A whole network or circuit as dense matrices, from one sampling instant to the next.

The state x lists the units' states, and then a circuit's line currents. The matrices act on
(x, u, w), where w is an extra input at the ports, v = (what the neighbours send) + w.
"""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ddjax.errors import InputError
from ddjax.laws.law import Law
from ddjax.laws.system import System, close, controller
from ddjax.numerics.arrays import AnyArray, as_floats
from ddjax.numerics.linalg import general_inverse
from ddjax.numerics.precision import in_float64
from ddjax.plants.circuit import Circuit
from ddjax.plants.network import Network, Units, require_single

Plant: TypeAlias = Network | Circuit

# Seven Taylor terms are exact to rounding up to a norm of 1/64.
_TERMS = 7
_DOUBLINGS = 28


class Dense(NamedTuple):
    """One period of a plant. Under jit only the parts that are used are computed.

    Attributes:
        dynamics: the next state.
        sensed, output: y at the sampling instant, and its mean over the period.
        noise: the covariance that white noise of unit size on the units' states adds.
        weight, noise_cost: the period's mean of x'Qx + u'Ru is this form plus this number.
    """

    dynamics: Float[Array, "states columns"]
    sensed: Float[Array, "ports columns"]
    output: Float[Array, "ports columns"]
    noise: Float[Array, "states states"]
    weight: Float[Array, "columns columns"]
    noise_cost: Float[Array, ""]


@in_float64
def with_load(plant: Plant, conductance: Any) -> Plant:
    """The plant with an extra shunt conductance g at each port: v loses g·y.

    g is one number, or one for each unit.
    """
    conductance, units = as_floats(conductance), plant.units
    if conductance.shape not in ((), (units.count,)):
        raise InputError(
            f"give one load, or one for each unit ({units.count}); got shape {conductance.shape}"
        )
    if isinstance(plant, Circuit):
        total = plant.load_conductance + conductance
        return eqx.tree_at(lambda old: old.load_conductance, plant, total)
    diagonal = plant.coupling.own - conductance[..., None, None] * _identities(units, "p")
    return eqx.tree_at(lambda old: old.coupling.own, plant, diagonal)


def assemble(plant: Plant, state_weight: Any = 1.0, input_weight: Any = 1.0) -> Dense:
    """The plant's own equations. For a circuit, `dynamics` is ẋ and `noise` an intensity."""
    require_single(plant)
    units = plant.units
    A, B1, B2, C = map(block_diagonal, (units.A, units.B1, units.B2, units.C))
    ports, inputs = len(C), B1.shape[1]
    D1 = jnp.zeros((ports, inputs)) if units.D1 is None else block_diagonal(units.D1)
    D2 = jnp.zeros((ports, ports)) if units.D2 is None else block_diagonal(units.D2)
    if isinstance(plant, Circuit):
        incidence = plant.incidence()
        lines = incidence.shape[1]
        y = jnp.hstack([C, jnp.zeros((ports, lines)), D1, D2])
        drop = -incidence.T @ y - plant.line_resistance[:, None] * jnp.eye(
            lines, y.shape[1], len(A)
        )
        rows = [jnp.hstack([A, B2 @ incidence, B1, B2]), drop / plant.line_inductance[:, None]]
        dynamics = jnp.vstack(rows)
    else:
        M, y, lines = plant.coupling.matrix(), jnp.hstack([C, D1, D2]), 0
        if units.D2 is not None:
            y = general_inverse(jnp.eye(ports) - D2 @ M) @ y
        dynamics = jnp.hstack([A, B1, B2]) + B2 @ (M @ y)
    Q, R, noise = (
        block_diagonal(_weights(units, *pair))
        for pair in (("n", state_weight), ("m", input_weight), ("n", 1.0))
    )
    on_lines = jnp.zeros((lines, lines))
    weight = block_diag(Q, on_lines, R, 0 * D2)
    return Dense(dynamics, y, y, block_diag(noise, on_lines), weight, jnp.zeros(()))


def sample(plant: Plant, period: Any, *weights: Any) -> Dense:
    """A network as it is, and a circuit with u and w held over the period."""
    if isinstance(plant, Network):
        return assemble(plant, *weights)
    if period is None:
        raise InputError("a circuit needs a Law with a period")
    return _integrate(assemble(plant, *weights), period)


def _integrate(rates: Dense, period: Any) -> Dense:
    """Start from a tiny interval and double it. NaN where |A|·period is above 4·10⁶.

    `dynamics` carries exp(A t) − I on the way, so stiff lines cost the slow states no digits.
    """
    n, columns = rates.dynamics.shape
    tiny = period / 2.0**_DOUBLINGS
    small = tiny * rates.dynamics

    def horner(k: int, total: Array) -> Array:
        return small + small[:, :n] @ total / (_TERMS - k)

    def double(_: int, half: Dense) -> Dense:
        def later(matrix: Array) -> Array:
            return matrix + matrix[:, :n] @ half.dynamics

        A = jnp.eye(n) + half.dynamics[:, :n]
        return half._replace(
            dynamics=half.dynamics + later(half.dynamics),
            output=(half.output + later(half.output)) / 2,
            noise=half.noise + A @ half.noise @ A.T,
            weight=(half.weight + later(later(half.weight).T)) / 2,
            noise_cost=half.noise_cost + (half.weight[:n, :n] * half.noise).sum() / 2,
        )

    change = jax.lax.fori_loop(0, _TERMS - 1, horner, small)
    start = rates._replace(dynamics=change, noise=tiny * rates.noise)
    whole = jax.lax.fori_loop(0, _DOUBLINGS, double, start)
    exact = jnp.abs(small[:, :n]).sum(axis=1).max() <= 1 / 64
    return whole._replace(dynamics=jnp.where(exact, whole.dynamics + jnp.eye(n, columns), jnp.nan))


def under_law(plant: Dense, units: Units, law: Law) -> Dense:
    """The loop with the set point 0. Its columns are x, the law's states and w."""
    whole = network_controller(units, law)
    (inputs, read), (states, columns) = whole.D.shape, plant.dynamics.shape
    measured = jnp.vstack([jnp.eye(units.count * units.padded.n, columns), plant.sensed])[:read]
    loop = close(System.from_rows(plant.dynamics, measured), whole)
    size, ports = len(loop.A), slice(inputs, columns - states)
    x, _, w = np.split(np.eye(size + len(plant.sensed)), [states, size])
    signals = jnp.vstack([x, jnp.hstack([loop.C, loop.D[:, ports]])[read:], w])
    return plant._replace(
        dynamics=jnp.hstack([loop.A, loop.B[:, ports]]),
        sensed=plant.sensed @ signals,
        output=plant.output @ signals,
        noise=jnp.pad(plant.noise, (0, size - states)),
        weight=signals.T @ plant.weight @ signals,
    )


def network_controller(units: Units, law: Law) -> System:
    """All units' laws as one system. Each of its signals lists the units' channels in turn.

    States that are padding, or that no command reads, have zero rows and columns.
    """
    A, B, C, D = controller(law).without(~law.live_states(units.sizes))
    C, D = (jnp.where(units.used("m")[..., None], block, 0.0) for block in (C, D))

    def joined(matrices: AnyArray, rows: str, columns: str) -> Array:
        strips = [_by_signal(one, law, columns, -1) for one in _by_signal(matrices, law, rows, -2)]
        return jnp.block([[block_diagonal(block) for block in strip] for strip in strips])

    s = "".join(part.block * law.blocks(part) for part in law.states)
    return System(joined(A, s, s), joined(B, s, "np"), joined(C, "m", s), joined(D, "m", "np"))


def _by_signal(matrices: AnyArray, law: Law, signals: str, axis: int) -> list[Array]:
    widths = [getattr(law.padded, signal) for signal in signals]
    return jnp.split(matrices, np.cumsum(widths[:-1], dtype=int), axis)


def block_diagonal(blocks: Float[AnyArray, "units i j"]) -> Float[Array, "units*i units*j"]:
    count, rows, columns = blocks.shape
    dense = jnp.where(jnp.eye(count, dtype=bool)[:, None, :, None], blocks[:, :, None, :], 0.0)
    return dense.reshape(count * rows, count * columns)


def _identities(units: Units, signal: str) -> Float[np.ndarray, "units k k"]:
    """An identity for each unit, with zeros in the padding."""
    used = units.used(signal)
    return np.ones((units.count, 1, 1)) * np.eye(used.shape[1]) * used[..., None]


def _weights(units: Units, signal: str, weight: Any) -> Float[Array, "units k k"]:
    """From a number, a matrix, or a matrix for each unit; with zeros in the padding."""
    weight, identities = jnp.asarray(weight, float), _identities(units, signal)
    if weight.shape not in ((), identities.shape[1:], identities.shape):
        raise InputError(
            f"a weight must be a number, or have shape {identities.shape[1:]} or "
            f"{identities.shape}; got {weight.shape}"
        )
    return weight * identities if weight.ndim == 0 else identities @ weight @ identities
