"""The way of a chunk of networks through a study: draw, record, design, audit.

Each stage is compiled on its own, so cells that differ in one stage share the others. Numbers are
traced, so a sweep over them compiles nothing new.
"""

import functools
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ddjax.analysis.limits import tighten
from ddjax.arrays import AnyArray
from ddjax.evidence.recording import Recording
from ddjax.plants.audit import Promise, prove_locally
from ddjax.plants.closed_loop import closed_loop_cost, spectral_radius
from ddjax.plants.experiment import record
from ddjax.plants.microgrid import microgrid
from ddjax.plants.network import Network
from ddjax.sdp.solvers import choose_solver
from ddjax.stages import stage
from ddjax.studies.settings import RANGES, SEARCHES, Cell, Family, Study, sought, specify
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.status import Status

Outcomes: TypeAlias = dict[str, AnyArray]
Indices: TypeAlias = Int[AnyArray, " networks"]

COST_STEPS = 50


class Microgrids(eqx.Module):
    """The paper's family of plants, with its continuous settings as leaves."""

    numbers: dict[str, Float[AnyArray, "..."]]
    units: int = eqx.field(static=True)
    extra_edges: int = eqx.field(static=True)
    discretization: str = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Network:
        return microgrid(
            key, self.units, self.extra_edges, discretization=self.discretization, **self.numbers
        )


class Trial(eqx.Module):
    """All that is needed to run any network of one cell."""

    family: Family
    seed: Int[AnyArray, ""]
    specification: Specification
    samples: int = eqx.field(static=True)
    boundary: bool = eqx.field(static=True)
    sought: tuple[str, ...] = eqx.field(static=True)
    centralized: bool = eqx.field(static=True)
    solver: str = eqx.field(static=True)
    platform: str = eqx.field(static=True)
    keep: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(
        study: Study, cell: Cell, solver: str, platform: str, keep: tuple[str, ...] = ()
    ) -> "Trial":
        units, (n, m, _) = study.shape(cell)
        centralized = cell["method"] == "centralized"
        with jax.default_device(platform):
            chosen = choose_solver(solver, units * (3 * n + m) if centralized else 0)
        plants: Family
        if study.family is None:
            numbers = {name: np.asarray(cell[name]) for name in ("period", *RANGES)}
            plants = Microgrids(numbers, cell["units"], cell["extra_edges"], cell["discretization"])
        else:
            plants = jax.tree_util.Partial(study.family)
        return Trial(
            plants,
            np.asarray(cell["seed"], np.int64),
            specify(cell),
            samples=cell["samples"],
            boundary=cell["noise_draw"] == "boundary",
            sought=sought(cell),
            centralized=centralized,
            solver=chosen.name,
            platform=platform,
            keep=keep,
        )

    def draw(self, indices: Indices) -> tuple[Network, Recording]:
        networks, keys = _draw(self.family, self.seed, indices)
        levels = (self.specification.noise.level, self.specification.coupling_noise.level)
        return networks, _record(keys, networks, levels, self.samples, self.boundary)

    def run(self, indices: Indices) -> tuple[Outcomes, Network, Promise]:
        """The outcomes, and what an audit needs for the networks that are not yet `proved`."""
        networks, recordings = self.draw(indices)
        outcomes, promises = self._design(recordings)
        outcomes["proved"] = _prove(networks, promises)
        for name in self.sought:
            limit = getattr(promises, name)[:, 0]
            outcomes[SEARCHES[name][1]] = jnp.where(outcomes["certified"], limit, jnp.nan)
        if "gain" in self.keep:
            outcomes["gain"] = promises.gain
        if "cost" in self.keep:
            outcomes["cost"] = _costs(networks, promises.gain, recordings.x[:, 0])
        if "radius" in self.keep:
            outcomes["radius"] = _radii(networks, promises.gain)
        return outcomes, networks, promises

    def specify(self, recordings: Recording) -> Specification:
        """The specification with each network's own limits, where the cell seeks them."""
        return tighten(recordings, self.specification, self.solver, self.sought)

    def _design(self, recordings: Recording) -> tuple[Outcomes, Promise]:
        if self.centralized:
            return _design_centrally(recordings, self.specification, self.solver)
        design = _compiled_design if self.exportable else _design
        return design(recordings, self.specify(recordings), self.solver, bool(self.keep))

    @property
    def exportable(self) -> bool:
        """A solver that calls back into Python is slow, and its traces cannot be stored."""
        return choose_solver(self.solver).exportable


@stage
def _draw(family: Family, seed: Array, indices: Indices) -> tuple[Network, PRNGKeyArray]:
    """The networks, and the keys of their experiments. Both depend on seed and index alone."""

    def draw_one(index: Array) -> tuple[Network, PRNGKeyArray]:
        key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)
        plant_key, experiment_key = jax.random.split(key)
        return family(plant_key), experiment_key

    return jax.vmap(draw_one)(indices)


@functools.partial(stage, dynamic=3)
def _record(
    keys: PRNGKeyArray, networks: Network, levels: Any, samples: int, boundary: bool
) -> Recording:
    def record_one(key: PRNGKeyArray, network: Network) -> Recording:
        return record(key, network, samples, levels[0], coupling_noise=levels[1], boundary=boundary)

    return jax.vmap(record_one)(keys, networks)


def _design(
    recordings: Recording, specification: Specification, solver: str, smooth: bool
) -> tuple[Outcomes, Promise]:
    design = synthesize(recordings, specification, solver, smooth=smooth, rough=not smooth)
    return _verdicts(design.status, design.margin), Promise.of(design)


_compiled_design = stage(_design, dynamic=2)


def _design_centrally(
    recordings: Recording, specification: Specification, solver: str
) -> tuple[Outcomes, Promise]:
    """The one verdict on a network counts for each of its units."""
    from ddjax.synthesis.centralized import design_centrally  # most studies never need it

    design = design_centrally(recordings, specification, solver)
    status = jnp.repeat(design.status[:, None], recordings.units, axis=1)
    rate, max_gain = (
        None if limit is None else jnp.full(status.shape, limit)
        for limit in (specification.rate, specification.max_gain)
    )
    promises = Promise(design.gain, design.P, rate=rate, max_gain=max_gain)
    return _verdicts(status, design.margin[:, None]), promises


def _verdicts(status: Int[Array, "networks units"], margin: Array) -> Outcomes:
    counts = (status[..., None] == np.arange(len(Status))).sum(axis=-2, dtype=jnp.int32)
    certified = (status == Status.CERTIFIED.value).all(axis=-1)
    return {"certified": certified, "unit_count": counts, "margin": margin.min(axis=-1)}


@stage
def _prove(networks: Network, promises: Promise) -> Bool[Array, " networks"]:
    return jax.vmap(prove_locally)(networks, promises)


@stage
def _costs(networks: Network, gains: Array, initial: Array) -> Float[Array, " networks"]:
    return jax.vmap(functools.partial(closed_loop_cost, steps=COST_STEPS))(networks, gains, initial)


@stage
def _radii(networks: Network, gains: Array) -> Float[Array, " networks"]:
    """One at a time, so that memory holds one dense matrix and a network without gains is free."""

    def radius(pair: tuple[Network, Array]) -> Array:
        complete = jnp.isfinite(pair[1]).all()
        return jax.lax.cond(complete, lambda: spectral_radius(*pair), lambda: jnp.nan)

    return jax.lax.map(radius, (networks, gains))
