"""One network of a study on its own, with everything that the study did not keep."""

from typing import NamedTuple

import jax
import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.plants.network import Network
from ddjax.precision import in_float64
from ddjax.studies.jobs import pick
from ddjax.studies.settings import Study
from ddjax.studies.trial import Trial
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.result import Design


class Replay(NamedTuple):
    """The true model, what was recorded on it, and the design from that recording."""

    network: Network
    recording: Recording
    design: Design


@in_float64
def replay(study: Study, network: int, cell: int = 0, *, solver: str = "auto") -> Replay:
    """Draw, record and design the network with this index in this cell again."""
    for name, index, count in (
        ("network", network, study.networks),
        ("cell", cell, len(study.cells)),
    ):
        if not 0 <= index < count:
            raise InputError(f"the study has {name}s 0 to {count - 1}; got {index}")
    trial = Trial.of(study, study.cells[cell], solver, jax.default_backend())
    if trial.centralized:
        raise InputError(
            "a replay gives a local design: use another method, which has the same network and log"
        )
    plant, recording = pick(trial.draw(np.array([network], np.uint32)), 0)
    return Replay(plant, recording, synthesize(recording, trial.specify(recording), trial.solver))
