"""One network of a study on its own, with everything that the study did not keep."""

from typing import NamedTuple

import jax
import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.numerics.precision import in_float64
from ddjax.plants.dense import Plant
from ddjax.plants.hidden import HiddenNetwork
from ddjax.sdp.choice import SolverOptions
from ddjax.studies.jobs import pick
from ddjax.studies.settings import Study
from ddjax.studies.trial import Trial
from ddjax.synthesis.check import checked
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.result import Design


class Replay(NamedTuple):
    """One network of a study.

    Attributes:
        network: the true model, a `Network`, a `Circuit` or a `HiddenNetwork`.
        recording: what was recorded on it.
        design: the design from that recording.
    """

    network: Plant | HiddenNetwork
    recording: Recording
    design: Design


@in_float64
def replay(
    study: Study, network: int, cell: int = 0, *, solver: str | SolverOptions = "auto"
) -> Replay:
    """Draw, record and design one network of a study again.

    Args:
        study: the settings.
        network, cell: the index of the network, and that of its cell.
        solver: as in `design`.

    Returns:
        A `Replay` with the true model, the recording and the design.

    Raises:
        InputError: if an index is out of range, or the cell's method is "centralized".

    Example:
        >>> import ddjax
        >>> study = ddjax.Study(units=6, extra_edges=2, loads="constant-power", noise=1e-4)
        >>> grid, recording, design = ddjax.replay(study, 17)
        >>> bool(ddjax.spectral_radius(grid, design.gain) < 1 < ddjax.spectral_radius(grid))
        True
    """
    for name, index, count in (
        ("network", network, study.networks),
        ("cell", cell, len(study.cells)),
    ):
        if not 0 <= index < count:
            has = f"{name}s 0 to {count - 1}" if count > 1 else f"only {name} 0"
            raise InputError(f"the study has {has}; got {index}")
    trial = Trial.of(study, study.cells[cell], solver, jax.default_backend())
    if trial.centralized:
        raise InputError(
            "a replay gives a local design: use another method, which has the same network and log"
        )
    plants, batch = trial.draw(np.array([network], np.uint32))
    plant, recording = pick((plants, batch), 0)
    if trial.problem.is_measured:
        # Unlike a batch, one network would have its laws held against richer predictors as well.
        design = synthesize(batch, trial.specify(batch), trial.solver)[0]
    else:
        design = synthesize(recording, trial.specify(recording), trial.solver)
    return Replay(plant, recording, checked(design, recording, trial.check))
