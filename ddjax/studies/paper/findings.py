"""Run all of the paper's experiments."""

from collections.abc import Callable
from typing import NamedTuple

from ddjax.options import OPTIONS
from ddjax.studies.paper import tables
from ddjax.studies.paper.published import ALGORITHMS
from ddjax.studies.paper.responses import Responses, responses
from ddjax.studies.paper.setup import Setup
from ddjax.text import counted


class Findings(NamedTuple):
    """`timing` is by method and noise model, and `centralized` by data length."""

    setup: Setup
    responses: Responses
    feasibility: tables.Feasibility
    timing: dict[tuple[str, str], tables.Timing]
    centralized: dict[int, tables.CentralCell]

    def total(self) -> tables.Tally:
        """All cells of all tables together."""
        rates = [*self.feasibility.values(), *(cell.rate for cell in self.centralized.values())]
        return tables.Tally(*map(sum, zip(*rates, strict=True)))


def run_experiments(setup: Setup, announce: Callable[[str], None]) -> Findings:
    """`announce` is told what comes next."""
    announce("simulating one grid with each kind of load")
    examples = responses(setup)
    feasibility: tables.Feasibility = {}
    for variant in tables.VARIANTS:
        announce(f"designing {len(setup.cells) * setup.networks:,} networks: {', '.join(variant)}")
        feasibility |= tables.feasibility(setup, variant)
    announce("timing each method")
    timing = {
        (method, model): tables.time_per_unit(setup, method, model)
        for method in ALGORITHMS
        for model in OPTIONS["noise_model"].choices
    }
    centralized, networks = {}, counted(setup.centralized_networks, "network")
    for samples in setup.centralized_samples:
        announce(f"designing {networks}: centralized, N = {samples}")
        centralized[samples] = tables.centralized(setup, samples)
    return Findings(setup, examples, feasibility, timing, centralized)
