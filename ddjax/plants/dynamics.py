"""The network's equations, stepped through time at a cost linear in the number of units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddjax.arrays import SMALL, product
from ddjax.evidence.recording import Recording
from ddjax.linalg import general_inverse
from ddjax.plants.columns import apply, units_last
from ddjax.plants.network import Coupling, Network

PortMap = Callable[[Float[Array, "p units"]], Float[Array, "p units"]]

# Up to this many ports one dense inverse is cheaper than an iteration at every step.
_DENSE_PORTS = 256
_LOOP_TOLERANCE = 1e-11


class Drive(NamedTuple):
    """What enters the network from outside, with the unit as the last axis. None is zero."""

    inputs: Float[Array, "steps m units"] | None = None
    noise: Float[Array, "steps n+p units"] | None = None
    coupling_noise: Float[Array, "steps p units"] | None = None


def run(network: Network, initial: Float[Array, "n units"], drive: Drive, steps: int) -> Recording:
    """The signals of the paper's equations (1) and (2) over `steps` transitions."""
    units = jax.tree.map(units_last, network.units)
    n, m, _ = network.units.padded
    couple = _coupling_map(network.coupling)
    close_loop = None if units.D2 is None else _loop_solver(network, couple)

    def step(x: Array, now: Drive) -> tuple[Array, Any]:
        w1, w2 = (0.0, 0.0) if now.noise is None else (now.noise[:n], now.noise[n:])
        y = apply(units.C, x) + w2 + _through(units.D1, now.inputs)
        if close_loop is not None:
            y = close_loop(y + _through(units.D2, now.coupling_noise))
        v = couple(y) if now.coupling_noise is None else couple(y) + now.coupling_noise
        following = apply(units.A, x) + _through(units.B1, now.inputs) + apply(units.B2, v) + w1
        return following, (following, v, y)

    _, (x, v, y) = jax.lax.scan(step, initial, drive, length=steps)
    u = jnp.zeros((steps, m, initial.shape[-1])) if drive.inputs is None else drive.inputs
    x = jnp.concatenate([initial[None], x])
    return Recording(x.mT, u.mT, v.mT, y.mT, network.topology, sizes=network.units.sizes)


def _through(matrix: Array | None, signal: Array | None) -> Array | float:
    return 0.0 if matrix is None or signal is None else apply(matrix, signal)


def _coupling_map(coupling: Coupling) -> PortMap:
    """y ↦ M y."""
    own, blocks = units_last(coupling.own), units_last(coupling.occupied_blocks)
    neighbours = jnp.maximum(coupling.topology.neighbours, 0).T.astype(jnp.uint32)

    def couple(y: Array) -> Array:
        theirs = y.at[:, neighbours].get(mode="promise_in_bounds")
        if len(blocks) > SMALL:
            return apply(own, y) + jnp.einsum("siju,jsu->iu", blocks, theirs)
        return sum((apply(block, theirs[:, s]) for s, block in enumerate(blocks)), apply(own, y))

    return couple


def _loop_solver(network: Network, couple: PortMap) -> PortMap:
    """c ↦ the y with y = c + D2 M y. It is NaN or infinite where the loop has no solution."""
    D2 = jnp.asarray(network.units.D2)
    count, p, _ = D2.shape
    if count * p <= _DENSE_PORTS:
        loop = product(D2, network.coupling.matrix().reshape(count, p, -1)).reshape(count * p, -1)
        inverse = general_inverse(jnp.eye(count * p) - loop)
        return lambda c: (inverse @ c.T.ravel()).reshape(count, p).T
    feedthrough = units_last(D2)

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
