"""Tuning on the simulated networks of a study, with the true model for costs and for the audit."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from ddjax.analysis.cost import QuadraticCost
from ddjax.analysis.tuning import Tuning, tune
from ddjax.plants.audit import Promise, Verdict
from ddjax.plants.hidden import HiddenNetwork
from ddjax.plants.network import Network
from ddjax.studies import truth
from ddjax.studies.jobs import finish_audits
from ddjax.studies.settings import Study
from ddjax.studies.trial import Trial

# A gradient keeps its intermediate values for every unit, so this many are tuned at a time.
CHUNK_UNITS = 10_000


class Chunk(NamedTuple):
    """`audit` is SOUND for a network that promises nothing."""

    networks: range
    tuning: Tuning
    audit: Int[np.ndarray, " networks"]


def tune_simulated(study: Study, objective: Any, platform: str, **options: Any) -> Iterator[Chunk]:
    """Tune the networks of the study's first cell. The options are those of `tune`."""
    cell = study.cells[0]
    trial = Trial.of(study, cell, "auto", platform)
    chunks = -(-study.networks * study.shape(cell)[0] // CHUNK_UNITS)
    size = -(-study.networks // chunks)
    for first in range(0, study.networks, size):
        indices = range(first, min(first + size, study.networks))
        networks, recordings = trial.draw(np.array(indices, np.uint32))
        assert not isinstance(networks, HiddenNetwork)
        if isinstance(objective, QuadraticCost) and isinstance(networks, Network):
            objective = dataclasses.replace(objective, model=networks)
        tuning = tune(recordings, objective=objective, **options)
        promises, certified = Promise.of(tuning.design), np.asarray(tuning.design.certified)
        verdicts = np.where(certified, truth.audits(networks, promises), Verdict.SOUND)
        yield Chunk(indices, tuning, finish_audits(verdicts, networks, promises))
