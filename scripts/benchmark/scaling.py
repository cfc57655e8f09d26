"""Time for each unit as a study grows in each direction."""

import functools

import ddjax
from ddjax.sdp.choice import choose_solver
from ddjax.sdp.implicit import JaxSolver, NativeSolver
from ddjax.studies.monte_carlo import collect
from scripts.benchmark.solvers import timed
from scripts.benchmark.studies import study_seconds
from scripts.benchmark.workload import TOLERANCE, recordings, seconds, table, unit_problems


def scaling() -> None:
    cases = [(networks, 50, 50) for networks in (10, 100, 1000, 10_000)]
    cases += [(50_000 // units, units, 50) for units in (10, 500, 5000)]
    cases += [(50_000 // samples, 50, samples) for samples in (20, 500, 5000)]
    rows = (
        [
            *case,
            study_seconds(case[0], units=case[1], extra_edges=2 * case[1] // 5, samples=case[2])
            * 1e6,
        ]
        for case in cases
    )
    table(["networks", "units", "samples", "µs a unit"], rows)


def state_sizes() -> None:
    """Random unstable units with m = n/2 inputs, under the method `general`."""

    def row(n: int, networks: int) -> list:
        m = max(n // 2, 1)
        family = functools.partial(ddjax.unstable_network, units=8, sizes=(n, m, 1))
        batch = recordings(networks, 1e-8, family, samples=max(40, 3 * n))
        problems = unit_problems(batch, 1e-8, method="general")
        layout = problems.program.layout
        size = max(block.size for block in layout.blocks)
        times = (timed(kind(TOLERANCE), problems, 1)[0] for kind in (NativeSolver, JaxSolver))
        each = [took / (8 * networks) * 1e3 for took in times]
        return [n, size, layout.variables, *each, f"`{choose_solver().name}`"]

    cases = [(2, 100), (4, 30), (8, 8), (12, 4), (20, 1)]
    header = ["n", "block", "variables", "`native`, ms", "`jax`, ms", "`auto`"]
    table(header, (row(*case) for case in cases))


def large_block() -> None:
    """The centralized baseline, one network at a time."""

    def row(units: int, samples: int) -> list:
        settings = {"units": units, "extra_edges": 2 * units // 5, "samples": samples}
        study = ddjax.Study(1, method="centralized", discretization="euler", **settings)
        times = (seconds(lambda s=s: collect(study, s) and None, 1) for s in ("native", "jax"))
        return [units, 7 * units, *times, f"`{choose_solver('auto', 7 * units).name}`"]

    header = ["units", "block", "`native`, s", "`jax`, s", "`auto`"]
    table(header, (row(units, 16 * units) for units in (10, 20, 50)))
