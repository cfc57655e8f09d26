"""The programs of continuous plants and of costs, against Clarabel on the very same ones."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import ddjax
from ddjax.sdp.builder import Posed
from ddjax.sdp.choice import SolverOptions, choose_solver
from ddjax.sdp.program import Program, Start
from ddjax.studies.trial import Trial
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
}
UNITS = 400 if DEVICE == "cpu" else 4000
FOR_CLARABEL = 100

_solver = choose_solver(SolverOptions(tolerance=TOLERANCE))
_minimise = jax.jit(lambda *given: _solver.minimise(*given))


def programs() -> None:
    rows = ([name, *row] for name, settings in CASES.items() for row in _rows(settings))
    header = ["programs of", "solved for", "variables", "blocks", "iterations", "Clarabel, µs"]
    table([*header, f"`{_solver.name}`", "ratio", "largest difference"], rows)


def _rows(settings: dict[str, Any]) -> Iterator[list[Any]]:
    study = ddjax.Study(**settings)
    trial = Trial.of(study, study.cells[0], "auto", DEVICE)
    _, recordings = trial.draw(np.arange(UNITS // study.cells[0]["units"]))
    posed = posed_units(
        recordings, with_shared_scale(recordings, trial.specification, _solver)
    ).posed
    yield ["the margin", *_compare(posed.program, posed.start)]
    if posed.goal is not None:
        margins = -_minimise(posed.program, posed.start)[0]
        yield ["the goal", *_compare(*jax.vmap(Posed.towards_goal)(posed, margins))]


def _compare(program: Program, start: Start) -> list[Any]:
    solve, few = functools.partial(_minimise, program, start), first(FOR_CLARABEL, program)
    values, solution = solve()
    theirs, ours = in_turns(
        3,
        lambda: with_clarabel(few, TOLERANCE)[0] / FOR_CLARABEL * 1e6,
        lambda: seconds(solve) / len(values) * 1e6,
    )
    difference = np.abs(values[:FOR_CLARABEL] - with_clarabel(few, TOLERANCE)[1]).max()
    blocks = ", ".join(str(block.size) for block in program.layout.blocks)
    sizes = [program.layout.variables, blocks, float(solution.iterations.mean())]
    return [*sizes, theirs, ours, theirs / ours, f"{difference:.0e}"]
