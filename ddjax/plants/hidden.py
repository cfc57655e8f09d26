"""Networks whose units show only some of their states, and random ones with hidden lags."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from ddjax.errors import InputError, require_choice
from ddjax.evidence.axes import Sizes
from ddjax.evidence.recording import Recording
from ddjax.laws.law import Law, as_law, require_shapes
from ddjax.numerics.arrays import AnyArray
from ddjax.numerics.precision import in_float64, is_traced
from ddjax.plants.closed_loop import spectral_radius
from ddjax.plants.discretization import discretize
from ddjax.plants.experiment import record
from ddjax.plants.graphs import GRAPHS, one_way, require_graph, ring_with_chords
from ddjax.plants.network import Coupling, Network, Units, require_single

# Times count in samples, and rates per sample. Each pair is the range of a uniform draw.
_CORE_TIME, _LAG_TIME, _STORE_TIME = (10.0, 40.0), (1.0, 3.0), (3.0, 12.0)
_EXCHANGE, _GROWTH, _WEIGHT = (0.02, 0.08), (0.005, 0.02), (0.002, 0.01)
# A lag that is absent is this short, and each is present with the second probability.
_NO_LAG, _PRESENT = 1e-3, 0.7
# The calming gain adds this rate of decay, and more where the core grows.
_CALM = 0.04
STATES = 4


class HiddenNetwork(eqx.Module):
    """A true model, of which logs and laws see only each unit's first states and its y.

    The methods take one network. `jax.vmap` makes a batch.

    Attributes:
        network: with all its states. Each y is one of those that are measured.
        calming_gain: a mild K on the measured states, under which the network is stable.

    Example:
        >>> import jax, ddjax
        >>> plant = ddjax.lagging_network(jax.random.key(0), 3)
        >>> plant.network.units.padded.n, plant.seen.n
        (4, 1)
    """

    network: Network
    calming_gain: Float[AnyArray, "*batch units m measured"]

    @property
    def seen(self) -> Sizes:
        """The channels of x, u and y in a log."""
        return self.network.units.padded._replace(n=self.calming_gain.shape[-1])

    def record(
        self,
        key: PRNGKeyArray,
        samples: int = 2000,
        *,
        noise_std: ArrayLike = 1e-3,
        sensor_std: ArrayLike = 2e-3,
        feedback: ArrayLike | Law | None = None,
        inputs: ArrayLike | None = None,
    ) -> Recording:
        """The measured x, u and y of a run, and no v. The arguments are those of `ddjax.record`.

        The Gaussian noise acts on the hidden states too. `feedback` reads the measured signals, and
        a network that is unstable needs one, such as `calming_gain`.
        """
        law = None if feedback is None else self.lifted(feedback)
        noises: dict[str, Any] = {"noise_std": noise_std, "sensor_std": sensor_std}
        run = record(key, self.network, samples, 0.0, inputs=inputs, feedback=law, **noises)
        # Within a larger program, XLA may round x and the run's own y in different ways.
        x = jax.lax.optimization_barrier(run.x[..., : self.seen.n])
        y = (self.network.units.C[..., : self.seen.n] * x[:-1, :, None]).sum(axis=-1)
        return Recording(x, run.u, None, y, run.topology)

    def spectral_radius(self, law: ArrayLike | Law | None = None) -> Float[AnyArray, ""]:
        """Of the true loop under a law on the measured signals. None leaves the loop open."""
        return spectral_radius(self.network, None if law is None else self.lifted(law))

    @in_float64
    def lifted(self, law: ArrayLike | Law) -> Law:
        """The same law as one on all states, with gains of zero on those that are hidden."""
        require_single(self.network)
        law, units = as_law(law), self.network.units
        require_shapes(law, (units.count,), self.seen)
        gains: dict[str, Any] = {}
        for part, gain in law.gains.items():
            is_seen = part.used(self.seen, units.padded, law.blocks(part))
            gains[part.field] = gain @ np.eye(len(is_seen))[is_seen]
        return dataclasses.replace(law, **gains)


@in_float64
def lagging_network(
    key: PRNGKeyArray,
    units: int = 4,
    extra_edges: int = 0,
    *,
    graph: str = "undirected",
    unstable: float = 0.25,
    measured: int = 1,
) -> HiddenNetwork:
    """Random units like heaters, in which u reaches the sensor through states that are hidden.

    A unit has a sensor y, a store h, a core s and an actuator a. With time in samples,

        τy ẏ = s − y,    τh ḣ = s − h,    ṡ = λ s + κ (h − s) + a / τ + v,    τa ȧ = u − a,

    where v = Σ weight·(y_j − y) over the units j that act on it, and u and v are held for a sample.
    The two lags τy and τa and the exchange κ are each present in seven of ten units. A stable unit
    has λ = −1/τ. In an unstable one, λ exceeds the sum of its weights.

    Args:
        key: draws the graph and the units.
        units, extra_edges: how many units form a ring, and how many edges cross it.
        graph: "undirected"; "directed", where the ring runs one way and every edge is on a cycle;
            or "acyclic", where the ring is cut into a chain and every edge points down that chain.
        unstable: the probability that a unit is unstable without control.
        measured: how many of the states y, h, s and a, in this order, a log shows as x.

    Returns:
        The `HiddenNetwork`.

    Raises:
        InputError: for an unknown graph, too many edges, or a number that is out of its range.

    Example:
        >>> import jax, ddjax
        >>> plant = ddjax.lagging_network(jax.random.key(0), graph="directed", unstable=1.0)
        >>> bool(plant.spectral_radius(plant.calming_gain) < 1 < plant.spectral_radius())
        True
        >>> plant.record(jax.random.key(1), 500, feedback=plant.calming_gain).x.shape
        (501, 4, 1)
    """
    require_graph(units, extra_edges)
    require_kind(graph, unstable, measured)
    return _draw(key, unstable, units, extra_edges, graph, measured)


def require_kind(graph: str, unstable: float, measured: int) -> None:
    require_choice("graph", graph, GRAPHS)
    if measured not in range(1, STATES + 1):
        raise InputError(f"measured must be a number of states from 1 to {STATES}; got {measured}")
    if not is_traced(unstable) and not 0 <= unstable <= 1:
        raise InputError(f"unstable must be a probability, from 0 to 1; got {unstable}")


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _draw(
    key: PRNGKeyArray, unstable: float, units: int, extra_edges: int, graph: str, measured: int
) -> HiddenNetwork:
    graph_key, weight_key, kind_key, value_key = jax.random.split(key, 4)
    topology, edges = ring_with_chords(graph_key, units, extra_edges)
    if graph != "undirected":
        topology = one_way(topology, closed=graph == "directed")
    weights = jax.random.uniform(weight_key, (units + extra_edges,), float, *_WEIGHT)
    coupling = Coupling.diffusive(topology, weights[edges])

    luck = jax.random.uniform(kind_key, (4, units), float)
    (has_sensor_lag, has_actuator_lag, has_store), grows = luck[:3] < _PRESENT, luck[3] < unstable
    ranges = np.array([_CORE_TIME, _LAG_TIME, _LAG_TIME, _STORE_TIME, _EXCHANGE, _GROWTH])
    values = jax.random.uniform(value_key, (len(ranges), units), float, *ranges.T[..., None])
    core, sensor, actuator, store, exchange, growth = values
    sensor = jnp.where(has_sensor_lag, sensor, _NO_LAG)
    actuator = jnp.where(has_actuator_lag, actuator, _NO_LAG)
    store = jnp.where(has_store, store, _NO_LAG)
    rate = jnp.where(grows, growth - coupling.own[:, 0, 0], -1 / core)

    y, h, s, a, u, v = np.eye(STATES + 2)[..., None]
    rows = [(s - y) / sensor, (s - h) / store]
    rows += [rate * s + has_store * exchange * (h - s) + a / core + v, (u - a) / actuator]
    system = jnp.stack([*rows, y * jnp.ones(units)]).transpose(2, 0, 1)
    rates = Units.from_system(system, (STATES, 1, 1))
    sampled = discretize(Units(rates.A, rates.B1, rates.B2, rates.C), 1.0)
    calming = -core * (_CALM + jnp.maximum(rate, 0.0))
    return HiddenNetwork(Network(sampled, coupling), calming[:, None, None] * np.eye(1, measured))
