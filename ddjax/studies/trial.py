"""The way of a chunk of networks through a study: draw, record, design, audit.

Each stage is compiled on its own, so cells that differ in one stage share the others. Numbers are
traced, so a sweep over them compiles nothing new. A long cell repays one program for all stages.
"""

import dataclasses
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ddjax.analysis.limits import tighten
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import groups
from ddjax.laws.law import Law
from ddjax.laws.parts import FILTER
from ddjax.numerics.arrays import AnyArray
from ddjax.numerics.stages import stage
from ddjax.options import GIVEN, SEARCHES
from ddjax.plants.audit import Promise
from ddjax.plants.dense import Plant
from ddjax.plants.hidden import HiddenNetwork
from ddjax.sdp.choice import SolverOptions, choose_solver
from ddjax.studies import hidden_truth, truth
from ddjax.studies.cells import Cell, most_stages, problem_of, sought
from ddjax.studies.drawing import Indices, Model, Plants, Recorder, draw, plants_of
from ddjax.studies.settings import Study
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.check import checked
from ddjax.synthesis.design import synthesize_and_assess
from ddjax.synthesis.outcome import PredictorCertificate
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.status import Status

Outcomes: TypeAlias = dict[str, AnyArray]
# The last are the sets that a confidence speaks of.
Designed: TypeAlias = tuple[Outcomes, Promise, list[Assessment] | PredictorCertificate | None]
# The statuses that `unit_count` has a column for. Refuted units are counted apart.
COUNTED = tuple(Status)[: Status.REFUTED]
# The outcome with each unit's `filter_pole`. The setting has that name already.
POLES = "poles"


class Trial(eqx.Module):
    """All that is needed to run any network of one cell."""

    family: Plants
    recorder: Recorder
    seed: Int[AnyArray, ""]
    problem: Problem
    sought: tuple[str, ...] = eqx.field(static=True)
    centralized: bool = eqx.field(static=True)
    solver: SolverOptions = eqx.field(static=True)
    platform: str = eqx.field(static=True)
    keep: tuple[str, ...] = eqx.field(static=True)
    check: bool = eqx.field(static=True, default=False)
    stages: int = eqx.field(static=True, default=0)

    @staticmethod
    def of(
        study: Study,
        cell: Cell,
        solver: str | SolverOptions,
        platform: str,
        keep: tuple[str, ...] = (),
    ) -> "Trial":
        """The trial's solver has the name of the one that will run, and never "auto"."""
        units, size = study.shape(cell)
        centralized = cell["method"] == "centralized"
        options = solver if isinstance(solver, SolverOptions) else SolverOptions(solver)
        with jax.default_device(platform):
            chosen = choose_solver(options, units * (3 * size.n + size.m) if centralized else 0)
        return Trial(
            plants_of(study, cell),
            Recorder.of(cell),
            np.asarray(cell["seed"], np.int64),
            problem_of(cell, size),
            sought=sought(cell),
            centralized=centralized,
            solver=dataclasses.replace(options, name=chosen.name),
            platform=platform,
            keep=keep,
            check=bool(cell.get("check")),
            stages=most_stages(cell),
        )

    def draw(self, indices: Indices) -> tuple[Model, Recording]:
        return draw(self.family, self.recorder, self.seed, indices, self.solver.name == "native")

    def run(self, indices: Indices) -> tuple[Outcomes, Any, Promise]:
        """The outcomes, and what is needed to go on with the audits that are still undecided."""
        networks, recordings = self.draw(indices)
        outcomes, promises, sets = self._design(recordings)
        if isinstance(networks, HiddenNetwork):
            outcomes |= hidden_truth.judge(networks, promises, sets)
            if "cost" in self.keep:
                outcomes["cost"] = hidden_truth.costs(networks, promises, recordings.x[:, 0])
        else:
            outcomes |= self._judge(networks, recordings, promises, sets)
        for name in self.sought:
            limit = getattr(promises, name)[:, 0]
            outcomes[SEARCHES[name][1]] = jnp.where(outcomes["certified"], limit, jnp.nan)
        if "gain" in self.keep:
            outcomes |= self._laws(promises.law)
        return outcomes, networks, promises

    def _judge(
        self, networks: Plant, recordings: Recording, promises: Promise, assessments: Any
    ) -> Outcomes:
        outcomes = {"audit": truth.audits(networks, promises)}
        if assessments is not None:
            coverage = truth.coverage(networks, assessments, tuple(groups(recordings)))
            outcomes["outside"], outcomes["set_radius"] = coverage
        if promises.cost_bound is not None:
            outcomes["cost_ratio"], outcomes["bound_ratio"] = truth.cost_ratios(networks, promises)
        if "cost" in self.keep:
            outcomes["cost"] = truth.costs(networks, promises.law, recordings.x[:, 0])
        if "radius" in self.keep:
            outcomes["radius"] = truth.radii(networks, promises.law)
        return outcomes

    def _laws(self, law: Law) -> Outcomes:
        """A law with fewer stages than the cell allows has zero gains on the others."""
        gains = {name: gain for name in GIVEN if (gain := getattr(law, name)) is not None}
        if not self.stages:
            return gains
        zeros = 0 * law.gain[..., :1] * np.ones(self.stages * FILTER.width(law.padded))
        if law.filter_gain is None or law.filter_pole is None:
            return gains | {FILTER.field: zeros, POLES: zeros[..., 0, 0]}
        filled = jnp.concatenate([law.filter_gain, zeros], axis=-1)[..., : zeros.shape[-1]]
        return gains | {FILTER.field: filled, POLES: law.filter_pole}

    def specify(self, recordings: Recording) -> Problem:
        """The problem with each network's own limits, where the cell seeks them."""
        return tighten(recordings, self.problem, self.solver, self.sought)

    def _design(self, recordings: Recording) -> Designed:
        if self.centralized:
            return _design_centrally(recordings, self.problem, self.solver)
        design = _compiled_design if self.exportable else _design
        smooth = bool(self.keep) or self.problem.cost is not None
        return design(
            recordings, self.specify(recordings), self.solver, smooth or self.check, self.check
        )

    @property
    def exportable(self) -> bool:
        """What calls back into Python cannot be stored: the check, a search, or a solver."""
        if self.problem.is_measured and (self.sought or not self.problem.estimated.is_fixed):
            return False
        with jax.default_device(self.platform):
            return choose_solver(self.solver).exportable and not self.check


@stage
def run_fused(
    trial: Trial, chunks: Int[AnyArray, "chunks networks"], wanted: Int[AnyArray, ""]
) -> tuple[Outcomes, Plant, Promise]:
    """`Trial.run` on the first `wanted` chunks in turn, in one call. The others give zeros."""

    def run(turn: Array, results: Any) -> Any:
        result = trial.run(chunks[turn])
        return jax.tree.map(lambda every, one: every.at[turn].set(one), results, result)

    shapes = jax.eval_shape(Trial.run, trial, chunks[0])
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(chunks), *leaf.shape), leaf.dtype), shapes)
    results = jax.lax.fori_loop(0, wanted, run, empty)
    return jax.tree.map(lambda leaf: leaf.reshape(chunks.size, *leaf.shape[2:]), results)


def _design(
    recordings: Recording,
    problem: Problem,
    solver: SolverOptions,
    smooth: bool,
    check: bool,
) -> Designed:
    design, assessments = synthesize_and_assess(
        recordings, problem, solver, smooth=smooth, rough=not smooth
    )
    design = checked(design, recordings, check)
    refuted = {"refuted_units": design.check.refuted_units.sum(axis=-1)} if check else {}
    sets = design.certificate.predictor if problem.is_measured else assessments
    return _verdicts(design.status, design.margin) | refuted, Promise.of(design), sets


_compiled_design = stage(_design, dynamic=2)


def _design_centrally(recordings: Recording, problem: Problem, solver: SolverOptions) -> Designed:
    """The one verdict on a network counts for each of its units."""
    from ddjax.synthesis.centralized import design_centrally  # most studies never need it

    asked = problem.specification
    design = design_centrally(recordings, asked, choose_solver(solver))
    status = jnp.repeat(design.status[:, None], recordings.units, axis=1)
    rate, max_gain = (
        None if limit is None else jnp.full(status.shape, limit)
        for limit in (asked.rate, asked.max_gain)
    )
    promises = Promise(design.gain, design.P, rate=rate, max_gain=max_gain)
    return _verdicts(status, design.margin[:, None]), promises, None


def _verdicts(status: Int[Array, "networks units"], margin: Array) -> Outcomes:
    counts = (status[..., None] == np.arange(len(COUNTED))).sum(axis=-2, dtype=jnp.int32)
    certified = (status == Status.CERTIFIED.value).all(axis=-1)
    return {"certified": certified, "unit_count": counts, "margin": margin.min(axis=-1)}
