"""The programs of circuits, costs and measured signals, against Clarabel on the very same ones."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import ddjax
from ddjax.evidence.units import groups
from ddjax.sdp.builder import Posed
from ddjax.sdp.choice import SolverOptions, choose_solver
from ddjax.sdp.implicit import NativeSolver
from ddjax.sdp.program import Program, Start
from ddjax.studies.trial import Trial
from ddjax.synthesis.measured.network import TILE, of_groups
from ddjax.synthesis.measured.solve import SIGHTED_STEPS
from ddjax.synthesis.shared_scale import with_shared_scale
from scripts.benchmark.baselines import with_clarabel
from scripts.benchmark.workload import (
    DEVICE,
    TOLERANCE,
    first,
    in_turns,
    posed_units,
    seconds,
    table,
)

CASES: dict[str, dict[str, Any]] = {
    "a cost": {"state_weight": 1.0, "noise": 1e-4},
    "a circuit": {"plant": "circuit"},
    "a circuit with a cost": {"plant": "circuit", "state_weight": 1.0},
    "lags, memory 1": {"plant": "lags", "integral": True, "memory": 1},
    "lags, memory 2": {"plant": "lags", "integral": True, "memory": 2},
    "lags, memory 3": {"plant": "lags", "integral": True, "memory": 3},
}
UNITS = 400 if DEVICE == "cpu" else 4000
# Clarabel gets this many programs, and fewer of the large ones from measured signals.
FOR_CLARABEL, LARGE_FOR_CLARABEL = 100, 6

_solver = choose_solver(SolverOptions(tolerance=TOLERANCE))
_minimise = jax.jit(lambda *given: _solver.minimise(*given))


def programs() -> None:
    rows = ([name, *row] for name, settings in CASES.items() for row in _rows(settings))
    header = ["programs of", "solved for", "variables", "blocks", "iterations", "Clarabel, µs"]
    table([*header, f"`{_solver.name}`", "ratio", "largest difference"], rows)


def _rows(settings: dict[str, Any]) -> Iterator[list[Any]]:
    study = ddjax.Study(**settings)
    trial = Trial.of(study, study.cells[0], "auto", DEVICE)
    units = TILE if trial.problem.is_measured else UNITS
    _, recordings = trial.draw(np.arange(units // study.cells[0]["units"]))
    if trial.problem.is_measured:
        steps = _steps(recordings, trial)
        for name, index in (("the first step", 0), ("a later step", SIGHTED_STEPS)):
            yield [name, *_compare(*steps[index], LARGE_FOR_CLARABEL)]
        return
    posed = posed_units(recordings, with_shared_scale(recordings, trial.problem, _solver)).posed
    yield ["the margin", *_compare(posed.program, posed.start)]
    if posed.goal is not None:
        margins = -_minimise(posed.program, posed.start)[0]
        yield ["the goal", *_compare(*jax.vmap(Posed.towards_goal)(posed, margins))]


def _steps(recordings: ddjax.Recording, trial: Trial) -> list[tuple[Program, Start]]:
    """Each step's programs depend on the answers to the last, so they are taken from a design."""
    steps = []

    class Keeper(NativeSolver):
        def minimise(self, program: Program, start: Start) -> Any:
            steps.append((program, start))
            return super().minimise(program, start)

    of_groups(recordings, trial.problem, groups(recordings), Keeper())
    return jax.device_put(steps)


def _compare(program: Program, start: Start, count: int = FOR_CLARABEL) -> list[Any]:
    solve, few = functools.partial(_minimise, program, start), first(count, program)
    values, solution = solve()
    theirs, ours = in_turns(
        3,
        lambda: with_clarabel(few, TOLERANCE)[0] / count * 1e6,
        lambda: seconds(solve) / len(values) * 1e6,
    )
    difference = np.abs(values[:count] - with_clarabel(few, TOLERANCE)[1]).max()
    blocks = ", ".join(str(block.size) for block in program.layout.blocks)
    sizes = [program.layout.variables, blocks, float(solution.iterations.mean())]
    return [*sizes, theirs, ours, theirs / ours, f"{difference:.0e}"]
