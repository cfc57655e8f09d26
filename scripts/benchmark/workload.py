"""The problems that the benchmarks share, and how they are timed and shown."""

import os
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax

import ddjax
from ddjax.evidence.units import groups
from ddjax.sdp.choice import choose_solver
from ddjax.synthesis.groups import unit_views
from ddjax.synthesis.keywords import specify
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.program import UnitProgram, pose_units
from ddjax.synthesis.solve import assess

TOLERANCE = 1e-7
DEVICE = os.environ.get("BENCHMARK_DEVICE", "cpu")


def recordings(
    networks: int, noise: float, family: Callable[..., Any] = ddjax.microgrid, samples: int = 50
) -> ddjax.Recording:
    def one(key: jax.Array) -> ddjax.Recording:
        plant_key, noise_key = jax.random.split(key)
        return ddjax.record(noise_key, family(plant_key), samples, noise)

    return jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), networks))


def unit_problems(recording: ddjax.Recording, noise: Any, **options: Any) -> UnitProgram:
    """The programs that a design of these networks solves, one for each unit."""
    return posed_units(recording, specify(recording, noise, **options))


def posed_units(recording: ddjax.Recording, problem: Problem) -> UnitProgram:
    (group,) = groups(recording)
    views = jax.jit(unit_views, static_argnums=2)
    data, problem = views(recording, problem, group)
    found = assess(data, problem, group.sizes, choose_solver())
    return pose_units(found, problem, group.sizes)


def first(count: int, batch: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[:count], batch)


def seconds(function: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of a call, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return sorted(times[1:])[repeats // 2]


def pinned(arguments: list[str], cores: int) -> list[str]:
    """The command for a Python process on so many of the cores that the benchmark started with."""
    chosen = os.environ["BENCHMARK_CORES"].split(",")[-cores:]
    return ["taskset", "-c", ",".join(chosen), sys.executable, *arguments]


def in_turns(rounds: int, *measurements: Callable[[], float]) -> list[float]:
    """The median of each. They alternate, so that a shared machine's moods meet all alike."""
    taken = [[measure() for measure in measurements] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*taken, strict=True)]


def table(header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """Markdown, with numbers to three digits."""

    def line(cells: Iterable[Any]) -> None:
        shown = (f"{float(f'{c:.3g}'):,g}" if isinstance(c, float) else str(c) for c in cells)
        print("|", " | ".join(shown), "|", flush=True)

    print()
    line(header)
    line(["---"] * len(header))
    for row in rows:
        line(row)
