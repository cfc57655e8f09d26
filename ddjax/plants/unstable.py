"""Random networks that are unstable without control, and whose coupling is not diffusive."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ddjax.errors import InputError
from ddjax.evidence.axes import Sizes
from ddjax.numerics.precision import in_float64
from ddjax.plants.discretization import exponential_step
from ddjax.plants.graphs import require_graph, ring_with_chords
from ddjax.plants.network import Coupling, Network, Units, used_channels

_GROWTH = (1.05, 1.15)
_PORT_GAIN = 0.3
_COUPLING_GAIN = 0.3
_FEEDTHROUGH_GAIN = 0.1


@in_float64
def unstable_network(
    key: PRNGKeyArray,
    units: int = 6,
    extra_edges: int = 2,
    *,
    sizes: Sequence[int] | Sequence[Sequence[int]] = (3, 2, 1),
    feedthrough: bool = False,
) -> Network:
    """Units whose A is a rotation times 1.05 to 1.15, with Gaussian B, C, D and symmetric M.

    Args:
        key: draws the graph and the matrices.
        units, extra_edges: how many units form a ring, and how many edges cross it.
        sizes: the numbers (n, m, p) of states, inputs and ports, for all units or for each.
        feedthrough: whether u and v act on y directly.

    Returns:
        A `Network` in discrete time. Its coupling needs `method="general"`.

    Raises:
        InputError: if the sizes are malformed, or the ring has no room for so many edges.

    Example:
        >>> import jax, ddjax
        >>> bool(ddjax.spectral_radius(ddjax.unstable_network(jax.random.key(0))) > 1)
        True
    """
    require_graph(units, extra_edges)
    table = np.atleast_2d(sizes)
    if table.shape not in ((1, 3), (units, 3)) or table.min() < 1:
        raise InputError(
            f"sizes must be a positive (n, m, p), or one for each unit ({units}); got {sizes}"
        )
    return _draw(key, units, extra_edges, tuple(Sizes(*row) for row in table.tolist()), feedthrough)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _draw(
    key: PRNGKeyArray, units: int, extra_edges: int, sizes: tuple[Sizes, ...], feedthrough: bool
) -> Network:
    graph_key, system_key, growth_key, coupling_key = jax.random.split(key, 4)
    states, inputs, ports = (used_channels(sizes, signal) for signal in "nmp")
    n, m, p = padded = Sizes(states.shape[1], inputs.shape[1], ports.shape[1])
    used = np.hstack([states, ports])[:, :, None] & np.hstack([states, inputs, ports])[:, None, :]
    raw = Units.from_system(used * jax.random.normal(system_key, (units, n + p, n + m + p)), padded)
    rotation = exponential_step((raw.A - raw.A.mT) / np.sqrt(n)) + np.eye(n) * states[..., None]
    growth = jax.random.uniform(growth_key, (units, 1, 1), float, *_GROWTH)
    D1, D2 = (jnp.asarray(D) * _FEEDTHROUGH_GAIN / np.sqrt(p) for D in (raw.D1, raw.D2))
    plants = Units(
        A=growth * rotation,
        B1=raw.B1 / np.sqrt(m),
        B2=raw.B2 * _PORT_GAIN / np.sqrt(n),
        C=raw.C / np.sqrt(n),
        D1=D1 if feedthrough else None,
        D2=D2 if feedthrough else None,
        sizes=sizes if len(set(sizes)) > 1 else None,
    )
    ports = np.broadcast_to(ports, (units, p))
    return Network(plants, _symmetric_coupling(graph_key, coupling_key, ports, extra_edges))


def _symmetric_coupling(
    graph_key: PRNGKeyArray, key: PRNGKeyArray, ports: np.ndarray, extra_edges: int
) -> Coupling:
    units, p = ports.shape
    topology, edges = ring_with_chords(graph_key, units, extra_edges)
    draws = jax.random.normal(key, (2 * units + extra_edges, p, p)) * _COUPLING_GAIN / p
    diagonal, blocks = draws[:units], draws[units:][edges]
    forward = topology.neighbours > jnp.arange(units)[:, None]
    blocks = jnp.where(forward[..., None, None], blocks, blocks.mT)
    theirs = topology.gather(jnp.asarray(ports, float))
    return Coupling(
        topology,
        jnp.where(np.tri(p, dtype=bool), diagonal, diagonal.mT)
        * ports[:, :, None]
        * ports[:, None, :],
        blocks * ports[:, None, :, None] * theirs[:, :, None, :],
    )
