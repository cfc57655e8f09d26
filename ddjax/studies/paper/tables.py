"""The paper's tables: how many networks are certified, and how long that takes."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from ddjax.evidence.recording import Recording
from ddjax.numerics.precision import in_float64
from ddjax.plants.audit import Promise, Verdict, audit
from ddjax.plants.closed_loop import closed_loop_matrix
from ddjax.plants.dense import block_diagonal
from ddjax.plants.network import Network
from ddjax.studies.jobs import pick
from ddjax.studies.monte_carlo import collect
from ddjax.studies.paper.published import ALGORITHMS, Conditions
from ddjax.studies.paper.setup import Setup
from ddjax.studies.summary import summarize, wilson_interval
from ddjax.studies.trial import Trial
from ddjax.synthesis.centralized import design_centrally
from ddjax.synthesis.status import Status

_TIMED_RUNS = 3


class Tally(NamedTuple):
    """How many of so many networks are certified, and how many of those the true model refutes."""

    certified: int
    networks: int
    false_certificates: int = 0

    @property
    def percent(self) -> float:
        return 100 * self.certified / self.networks

    @property
    def interval(self) -> tuple[float, float]:
        """The 95 % interval, in percent."""
        low, high = wilson_interval(self.certified, self.networks)
        return 100 * low, 100 * high

    def differs_from(self, other: "Tally") -> bool:
        """Whether the two intervals lie apart, which chance hardly explains."""
        return self.interval[0] > other.interval[1] or other.interval[0] > self.interval[1]


class Variant(NamedTuple):
    """One row of the feasibility tables."""

    method: str
    noise_model: str
    discretization: str


VARIANTS = tuple(
    Variant(method, *rest)
    for method in ALGORITHMS
    for rest in (("energy", "euler"), ("energy", "zoh"), ("per-sample", "euler"))
)

Feasibility: TypeAlias = dict[tuple[Variant, Conditions], Tally]


class Timing(NamedTuple):
    """Wall-clock seconds for each unit of a study, from drawing it to its audit."""

    seconds: float
    solver: str


class CentralCell(NamedTuple):
    """One data length of the centralized table.

    Attributes:
        seconds: the median time to design one network, compilation apart.
        noise_share: the largest share of the assumed bound that the true noise of a network took.
    """

    rate: Tally
    statuses: list[Status]
    seconds: float
    noise_share: float


def feasibility(setup: Setup, variant: Variant) -> Feasibility:
    """One row of the tables."""
    changes = [cell._asdict() for cell in setup.cells]
    summary = summarize(collect(setup.study(setup.networks, variants=changes, **variant._asdict())))
    return {
        (variant, cell): Tally(*(figures[name] for name in Tally._fields))
        for cell, figures in zip(setup.cells, summary, strict=True)
    }


def time_per_unit(setup: Setup, method: str, noise_model: str) -> Timing:
    """The best of a few runs of the basic setup, which leaves out compilation."""
    study = setup.study(setup.networks, method=method, noise_model=noise_model)
    runs = [_timed(functools.partial(collect, study)) for _ in range(_TIMED_RUNS)]
    seconds, results = min(runs, key=lambda run: run[0])
    return Timing(seconds / (setup.networks * setup.units), results.description["solvers"][0])


@in_float64
def centralized(setup: Setup, samples: int) -> CentralCell:
    """The networks of `study --method centralized`, each timed and held against its true noise."""
    study = setup.study(setup.centralized_networks, method="centralized", samples=samples)
    trial = Trial.of(study, study.cells[0], "auto", jax.default_backend())
    statuses, times, levels, refuted = [], [], [], 0
    for index in range(study.networks):
        network, recording = pick(trial.draw(np.array([index], np.uint32)), 0)
        run = functools.partial(
            design_centrally, recording, trial.problem.specification, trial.solver.name
        )
        if index == 0:
            jax.block_until_ready(run())  # to compile
        seconds, central = _timed(run)
        times.append(seconds)
        statuses.append(Status(int(central.status)))
        levels.append(global_noise_level(network, recording))
        if statuses[-1] == Status.CERTIFIED:
            refuted += int(audit(network, Promise(central.gain, central.P)) == Verdict.FALSE)
    rate = Tally(statuses.count(Status.CERTIFIED), study.networks, refuted)
    return CentralCell(rate, statuses, float(np.median(times)), max(levels) / setup.basic.noise)


def global_noise_level(network: Network, recording: Recording) -> float:
    """The least ε with D D' ≤ N ε I, for the true noise D of x⁺ = A x + B u + d."""
    x, u = (np.reshape(signal, (len(signal), -1)) for signal in (recording.x, recording.u))
    A, B = closed_loop_matrix(network), block_diagonal(network.units.B1)
    return float(np.linalg.norm(x[1:] - x[:-1] @ A.T - u @ B.T, ord=2) ** 2 / len(u))


def _timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result
