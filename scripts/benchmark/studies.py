"""A whole study for each unit, compile time apart, and its stages."""

import functools
from typing import Any

import jax
import numpy as np

import ddjax
from ddjax.evidence.units import groups
from ddjax.native.xla import batch_options
from ddjax.numerics.keys import wrapped
from ddjax.plants.audit import Promise, prove_locally
from ddjax.sdp.implicit import NativeSolver
from ddjax.studies.monte_carlo import collect
from ddjax.studies.trial import Trial
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.groups import unit_views
from ddjax.synthesis.keywords import specify
from ddjax.synthesis.program import pose_units
from ddjax.synthesis.solve import assess
from ddjax.synthesis.weakest import Networks, solve_roughly
from scripts.benchmark.baselines import with_clarabel
from scripts.benchmark.workload import DEVICE, TOLERANCE, in_turns, seconds, table, unit_problems

jax.config.update("jax_cpu_enable_async_dispatch", False)  # as `ddjax study` does

GPU_CHUNK_WORK = 5_000_000  # in samples times units


def study_seconds(networks: int, repeats: int = 3, **settings: Any) -> float:
    """For each unit."""
    study = ddjax.Study(networks, **settings)
    units, samples = (study.cells[0][name] for name in ("units", "samples"))
    chunk = None if DEVICE == "cpu" else max(1, GPU_CHUNK_WORK // (units * samples))
    took = seconds(lambda: collect(study, chunk=chunk, device=DEVICE) and None, repeats)
    return took / (networks * units)


def drawn(
    study: ddjax.Study, networks: int, cell: int = 0
) -> tuple[ddjax.Network, ddjax.Recording]:
    return Trial.of(study, study.cells[cell], "auto", DEVICE).draw(np.arange(networks))


def clarabel_seconds(study: ddjax.Study, networks: int, cell: int = 0) -> float:
    """For each unit of the cell's first networks."""
    settings = study.cells[cell]
    _, recording = drawn(study, networks, cell)
    problems = unit_problems(recording, settings["noise"], method=settings["method"])
    took, values = with_clarabel(problems.program, TOLERANCE)
    return took / len(values)


def whole_study() -> None:
    rows = []
    for method in ("diffusive", "general"):
        baseline, energy, per_sample = in_turns(
            7,
            functools.partial(clarabel_seconds, ddjax.Study(method=method), 40),
            functools.partial(study_seconds, 1000, 1, method=method),
            functools.partial(study_seconds, 500, 1, method=method, noise_model="per-sample"),
        )
        times = (baseline * 1e6, energy * 1e6, baseline / energy, per_sample * 1e6)
        rows.append([f"`{method}`", *times, per_sample / energy])
    header = ["method", "Clarabel, µs a unit", "whole study", "ratio", "per-sample study", "cost"]
    table(header, rows)


def long_recordings() -> None:
    cases = ((500, 500), (50, 5000))
    short, long = in_turns(
        3, *(functools.partial(study_seconds, n, 1, samples=k) for n, k in cases)
    )
    table(
        ["500 samples, µs a unit", "5,000 samples", "ratio"],
        [[short * 1e6, long * 1e6, long / short]],
    )


def stages() -> None:
    columns = [_stages(method) for method in ("diffusive", "general")]
    rows = ([name, *(column[name] for column in columns)] for name in columns[0])
    table(["stage, µs a unit", "`diffusive`", "`general`"], rows)


def _stages(method: str, count: int = 20) -> dict[str, float]:
    """Each stage is compiled alone. Checking is what the whole design takes beyond the others."""
    keys, solver = jax.random.split(jax.random.key(0), count), NativeSolver()
    keys, times = wrapped(jax.random.key_data(keys), native=True), {}

    def stage(name: str, function: Any, *arguments: Any) -> Any:
        run = functools.partial(jax.jit(function, compiler_options=batch_options()), *arguments)
        times[name] = seconds(run, 21) / (count * 50) * 1e6
        return run()

    networks = stage("draw and discretise", jax.vmap(ddjax.microgrid), keys)
    recording = stage("record", jax.vmap(ddjax.record), keys, networks)
    specification, (group,) = specify(recording, 1e-3, method=method), groups(recording)

    def fit_and_pose(*given: Any) -> Any:
        data, by_unit = unit_views(*given, group)
        assessment = assess(data, by_unit, group.sizes, solver)
        return pose_units(assessment, by_unit, group.sizes), assessment, by_unit

    def solve(*posed: Any) -> Any:
        members = Networks(np.repeat(np.arange(count), 50), count)
        return solve_roughly(*posed, group.sizes, solver, members)

    stage("solve", solve, *stage("fit and pose", fit_and_pose, recording, specification))

    def design(*given: Any) -> Promise:
        return Promise.of(synthesize(*given, solver, smooth=False, rough=True))

    claims = stage("check", design, recording, specification)
    times["check"] -= times["fit and pose"] + times["solve"]
    stage("audit", jax.vmap(prove_locally), networks, claims)
    return times
