"""The random side of a cell: its plants, and the experiment that is run on each."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ddjax.evidence.recording import Recording
from ddjax.numerics import keys
from ddjax.numerics.arrays import AnyArray
from ddjax.numerics.stages import stage
from ddjax.options import BOUNDS
from ddjax.plants import circuit
from ddjax.plants.circuit_experiment import record_circuit
from ddjax.plants.dense import Plant
from ddjax.plants.experiment import calming_feedback, record
from ddjax.plants.hidden import HiddenNetwork, lagging_network
from ddjax.plants.microgrid import microgrid
from ddjax.studies.cells import MICROGRID_RANGES, OPTIONAL, Cell, is_estimated, log_period
from ddjax.studies.settings import Study

Indices: TypeAlias = Int[AnyArray, " networks"]
Model: TypeAlias = Plant | HiddenNetwork
Plants: TypeAlias = Callable[[PRNGKeyArray], Model]


class Microgrids(eqx.Module):
    """The paper's family of plants, with its continuous settings as leaves."""

    numbers: dict[str, Float[AnyArray, "..."]]
    units: int = eqx.field(static=True)
    extra_edges: int = eqx.field(static=True)
    discretization: str = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Plant:
        return microgrid(
            key, self.units, self.extra_edges, discretization=self.discretization, **self.numbers
        )


class Circuits(eqx.Module):
    """Converters in continuous time that are joined by RL lines."""

    ranges: dict[str, Float[AnyArray, "2"]]
    units: int = eqx.field(static=True)
    extra_edges: int = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Plant:
        return circuit.circuit(key, self.units, self.extra_edges, **self.ranges)


class Lags(eqx.Module):
    """Units whose inputs reach their sensors through hidden states."""

    unstable: Float[AnyArray, ""]
    units: int = eqx.field(static=True)
    extra_edges: int = eqx.field(static=True)
    graph: str = eqx.field(static=True)
    measured: int = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> HiddenNetwork:
        kind: Any = {"graph": self.graph, "unstable": self.unstable, "measured": self.measured}
        return lagging_network(key, self.units, self.extra_edges, **kind)


def plants_of(study: Study, cell: Cell) -> Plants:
    if study.family is not None:
        return jax.tree_util.Partial(study.family)
    graph = cell["units"], cell["extra_edges"]
    if study.plant == "lags":
        return Lags(np.asarray(cell["unstable"]), *graph, cell["graph"], cell["measured"])
    if study.plant == "circuit":
        return Circuits({name: np.asarray(cell[name]) for name in circuit.RANGES}, *graph)
    numbers = {name: np.asarray(cell[name]) for name in ("period", *MICROGRID_RANGES)}
    return Microgrids(numbers, *graph, cell["discretization"])


class Recorder(eqx.Module):
    """How each plant of a cell is recorded.

    Attributes:
        bounds, errors: the noise that is drawn, as keywords of `record`. `bounds` may be empty.
        period: the recording's time step, or None if it counts in steps.
    """

    bounds: dict[str, Float[AnyArray, ""]]
    errors: dict[str, Any]
    period: Float[AnyArray, ""] | None
    samples: int = eqx.field(static=True)
    boundary: bool = eqx.field(static=True)
    closed: bool = eqx.field(static=True)
    known_weights: bool = eqx.field(static=True)

    @staticmethod
    def of(cell: Cell) -> "Recorder":
        cell = OPTIONAL | cell

        def drawn(value: float | None, factor: float = 1.0) -> np.ndarray | None:
            return None if value is None else np.asarray(value / factor)

        gaussian = {n: drawn(cell[n], cell["overstated"]) for n in ("sensor_std", "noise_std")}
        return Recorder(
            {name: np.asarray(cell[name]) for name in BOUNDS if not is_estimated(cell)},
            gaussian | {"sensor_noise": drawn(cell["sensor_noise"])},
            drawn(log_period(cell)),
            samples=cell["samples"],
            boundary=cell["noise_draw"] == "boundary",
            closed=cell["loop"] == "closed",
            known_weights=cell["known_weights"],
        )

    def __call__(self, key: PRNGKeyArray, plant: Model) -> Recording:
        noise = self.errors | {"boundary": self.boundary}
        if isinstance(plant, circuit.Circuit):
            assert self.period is not None
            gain = None if self.closed else jnp.zeros((plant.units.count, 1, 2))
            return record_circuit(
                key, plant, self.samples, period=self.period, feedback=gain, **noise
            )
        if isinstance(plant, HiddenNetwork):
            gaussian = {name: self.errors[name] for name in ("noise_std", "sensor_std")}
            calming = plant.calming_gain if self.closed else None
            recording, weights = plant.record(key, self.samples, feedback=calming, **gaussian), None
        else:
            gain = calming_feedback(plant) if self.closed else None
            recording = record(key, plant, self.samples, feedback=gain, **self.bounds | noise)
            weights = plant.coupling.occupied_blocks[..., 0, 0] if self.known_weights else None
        return eqx.tree_at(
            lambda old: (old.dt, old.weight_bounds),
            recording,
            (self.period, weights),
            is_leaf=lambda leaf: leaf is None,
        )


def draw(
    plants: Plants, recorder: Recorder, seed: AnyArray, indices: Indices, native: bool
) -> tuple[Model, Recording]:
    """Both depend on the seed and the index alone, whether or not the keys are `native`."""
    networks, words = _draw(plants, seed, indices, native)
    return networks, _record(recorder, words, networks, native)


@functools.partial(stage, dynamic=3)
def _draw(plants: Plants, seed: Array, indices: Indices, native: bool) -> tuple[Model, Array]:
    """The networks, and the data of their experiments' keys. A user's family gets JAX's own key."""
    built_in = isinstance(plants, Microgrids | Circuits | Lags)

    def draw_one(index: Array) -> tuple[Model, Array]:
        key = jax.random.fold_in(keys.wrapped(keys.seeded(seed), native=native), index)
        for_plant, for_experiment = jax.random.key_data(jax.random.split(key))
        return plants(keys.wrapped(for_plant, native=native and built_in)), for_experiment

    return jax.vmap(draw_one)(indices)


@functools.partial(stage, dynamic=3)
def _record(recorder: Recorder, words: Array, networks: Model, native: bool) -> Recording:
    return jax.vmap(recorder.__call__)(keys.wrapped(words, native=native), networks)
