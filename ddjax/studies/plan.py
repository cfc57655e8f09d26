"""How a study is cut into chunks, blocks and jobs. No outcome depends on any of it."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ddjax.errors import InputError, require_choice
from ddjax.native.machine import core_count
from ddjax.numerics.precision import in_float64
from ddjax.plants.audit import DENSE_STATES
from ddjax.sdp.choice import SolverOptions
from ddjax.studies.cells import Cell
from ddjax.studies.jobs import Job
from ddjax.studies.layout import EXTRAS, Results, versions
from ddjax.studies.settings import Family, Study
from ddjax.studies.trial import Trial

# Work is measured in samples times units.
_CHUNK_WORK = 50_000  # about what a core's cache holds
_CALL_WORK = 500_000  # enough that Python's share of a call is small
_BLOCK_WORK = 1_250_000  # enough that saving or sending a block costs little
_WORK_AT_ONCE = 5_000_000  # bounds the memory of all threads together
_FEWEST_BLOCKS = 16
_FUSED_CHUNKS = 50  # shorter cells gain more by sharing compiled stages


@dataclasses.dataclass(frozen=True)
class Plan:
    """A trial and a chunk size for each cell. A chunk runs on each of `devices` at once."""

    study: Study
    trials: list[Trial]
    chunks: list[int]
    devices: int

    @staticmethod
    def of(
        study: Study,
        solver: str | SolverOptions,
        keep: Sequence[str],
        chunk: int | None,
        platform: str,
        devices: int,
    ) -> "Plan":
        extras = _extras(study, keep)
        trials = [Trial.of(study, cell, solver, platform, extras) for cell in study.cells]
        most = -(-study.networks // devices)
        cells = zip(study.cells, trials, strict=True)
        chunks = [min(chunk or _chunk(study, *cell), most) for cell in cells]
        return Plan(study, trials, chunks, devices)

    def describe(self) -> dict[str, Any]:
        """What a store must remember, as JSON can hold it."""
        study, solver = self.study, dataclasses.asdict(self.trials[0].solver)
        options = {key: v for key, v in solver.items() if key != "name" and v is not None}
        return {
            "format": max(study.format, 2 if options else 1),
            "networks": study.networks,
            "cells": study.cells,
            "family": None if study.family is None else _fingerprint(study.family),
            "keep": self.trials[0].keep,
            "solvers": [trial.solver.name for trial in self.trials],
            "block": self._block(),
            "versions": versions(),
        } | ({"solver_options": options} if options else {})

    def jobs(self, results: Results) -> Iterator[Job]:
        """One for each block that is not done. A resumed store keeps its own size of block.

        The cells take turns, so that two threads or workers can compile for two of them at once.
        """
        block = results.description["block"]
        works = [_work(self.study, cell) for cell in self.study.cells]
        for index, cell in np.argwhere(~results.done[...].T).tolist():
            networks = range(self.study.networks)[index * block : (index + 1) * block]
            chunk = min(self.chunks[cell], -(-block // self.devices))
            trial = self.trials[cell]
            long = self.study.networks >= _FUSED_CHUNKS * self.chunks[cell]
            fused = long and trial.exportable and not trial.centralized
            at_once = min(-(-block // chunk), max(1, _CALL_WORK // (chunk * works[cell])))
            yield Job(cell, networks, trial, chunk, at_once * fused)

    def threads(self) -> int:
        """Several devices, a GPU and the solvers for large problems fill the machine alone."""
        first = self.trials[0]
        heavy = not first.exportable or any(trial.centralized for trial in self.trials)
        if heavy or self.devices > 1 or first.platform != "cpu":
            return 1
        cells = zip(self.study.cells, self.chunks, strict=True)
        largest = max(chunk * _work(self.study, cell) for cell, chunk in cells)
        return max(1, min(core_count(), _WORK_AT_ONCE // largest))

    def _block(self) -> int:
        """Whole chunks, and few enough that a small study still has a job for every core."""
        step = max(self.chunks) * self.devices
        lightest = min(_work(self.study, cell) for cell in self.study.cells)
        wanted = min(_BLOCK_WORK // lightest, self.study.networks // _FEWEST_BLOCKS)
        return step * max(1, wanted // step)


def _work(study: Study, cell: Cell) -> int:
    return study.shape(cell)[0] * cell["samples"]


def _chunk(study: Study, cell: Cell, trial: Trial) -> int:
    """Short recordings count as 50 samples, since the solver's share does not shrink with them.

    Samples count twice for a noise model that works on them one by one, which takes memory too.
    """
    if trial.centralized:
        return 1
    weight = 1 if trial.problem.noise_model.is_reducible else 2
    return max(1, _CHUNK_WORK // (weight * study.shape(cell)[0] * max(cell["samples"], 50)))


def _extras(study: Study, keep: Sequence[str]) -> tuple[str, ...]:
    keep = [keep] if isinstance(keep, str) else keep
    for name in keep:
        require_choice("keep", name, EXTRAS)
    if "cost" in keep and study.plant == "circuit":
        raise InputError(
            "keep has a cost only for plants in discrete time; with a state_weight or an "
            "input_weight, a study of circuits reports the cost over the LQR's"
        )
    states = max(units * size.n for units, size in map(study.shape, study.cells))
    if "radius" in keep and states > DENSE_STATES:
        raise InputError(
            f"a spectral radius is found for up to {DENSE_STATES:,} states, not {states:,}; "
            "the audit proves a stated rate at any size"
        )
    return tuple(name for name in EXTRAS if name in keep)


@in_float64
def _fingerprint(family: Family) -> list[float]:
    """A few sums over one network, which tell a family from another whatever its name is."""
    leaves = jax.tree.leaves(jax.jit(family)(jax.random.key(0)))
    return [float(np.nan_to_num(np.abs(leaf).sum())) for leaf in map(np.asarray, leaves)]
