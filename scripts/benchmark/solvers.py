"""The solvers on the same programs, and the cost of a gradient."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ddjax
from ddjax.sdp import layers
from ddjax.sdp.implicit import JaxSolver, NativeSolver
from ddjax.sdp.solver import Solver
from ddjax.synthesis.program import UnitProgram
from scripts.benchmark import baselines
from scripts.benchmark.workload import (
    TOLERANCE,
    first,
    in_turns,
    recordings,
    seconds,
    table,
    unit_problems,
)

NOISE = 2.5e-3  # about one unit in seven is infeasible
SLOW = 300  # the slowest routes solve only so many of the programs

_compiled = jax.jit(lambda solver, *given: solver.minimise(*given), static_argnums=0)


def timed(solver: Solver, problems: UnitProgram, repeats: int = 5) -> baselines.Timed:
    run = functools.partial(_compiled, solver)
    took = seconds(lambda: run(problems.program, problems.start), repeats)
    return took, np.asarray(run(problems.program, problems.start)[0])


def compare() -> None:
    problems = unit_problems(recordings(40, NOISE), NOISE)
    few = first(SLOW, problems)
    exact = baselines.with_clarabel(problems.program, 1e-10)[1]
    rivals = {
        "Clarabel, bare solve": lambda: baselines.with_clarabel(problems.program, TOLERANCE),
        "`native`": lambda: timed(NativeSolver(TOLERANCE), problems, repeats=101),
        "`jax`": lambda: timed(JaxSolver(TOLERANCE), problems, repeats=9),
    }
    medians = in_turns(5, *(lambda rival=rival: rival()[0] for rival in rivals.values()))
    results = {
        **{name: (took, rivals[name]()[1]) for name, took in zip(rivals, medians, strict=True)},
        "SCS, bare solve": baselines.with_scs(few.program, TOLERANCE),
        "cvxpy with Clarabel": baselines.with_cvxpy(few.program, TOLERANCE),
        "`cvxpylayers`": timed(layers.LayersSolver(TOLERANCE), few, repeats=1),
    }
    try:
        results["Moreau, batched"] = baselines.with_moreau(few.program, TOLERANCE)
    except ImportError:
        print("Moreau is left out: install the extra `benchmark`")
    each = {name: took / len(values) for name, (took, values) in results.items()}
    errors = (np.abs(values - exact[: len(values)]).max() for _, values in results.values())
    table(
        ["solver", "µs a program", "speed against Clarabel", "largest error"],
        (
            [name, took * 1e6, each["Clarabel, bare solve"] / took, f"{error:.0e}"]
            for (name, took), error in zip(each.items(), errors, strict=True)
        ),
    )


def gradient() -> None:
    """The derivative in alpha and the noise bound, from the recording on."""
    batch = recordings(20, 1e-3)

    def objective(knobs: Any, recording: ddjax.Recording, solver: str, of_gains: bool) -> Any:
        result = ddjax.design(recording, knobs[1], alpha=knobs[0], solver=solver)
        return jnp.nansum(result.gain) if of_gains else result.margin.sum()

    def each(function: Any, recording: ddjax.Recording, solver: str, of_gains: bool) -> float:
        run = functools.partial(function, solver=solver, of_gains=of_gains)
        run, repeats = (jax.jit(run), 21) if solver == "native" else (run, 1)
        took = seconds(lambda: run(np.array([0.95, 1.2e-3]), recording), repeats)
        return took / (len(recording.x) * recording.units) * 1e6

    few = first(2, batch)
    rows = []
    for name, of_gains in (("margins", False), ("gains", True)):
        value = each(objective, batch, "native", of_gains)
        both = each(jax.value_and_grad(objective), batch, "native", of_gains)
        reference = each(jax.value_and_grad(objective), few, "cvxpylayers", of_gains)
        rows.append([name, value, both, both / value, reference, reference / both])
    header = ["function of", "value, µs a unit", "with gradient", "ratio", "cvxpylayers", "ratio"]
    table(header, rows)
