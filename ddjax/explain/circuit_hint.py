"""Telling a circuit's noisy log, on which a design in discrete time has little chance."""

import jax
import numpy as np

from ddjax.evidence.recording import Recording
from ddjax.evidence.sensors import state_outputs
from ddjax.option import spelled
from ddjax.synthesis.result import Design

_MOST_UNITS = 50
# Errors of a sensor alone give a residual the correlation −1/2 with the one before it.
_ALTERNATING = -0.25
# A state is oversampled if one step changes it by less than this share of its deviation.
_SLOW = 0.5


def circuit_hint(design: Design, recording: Recording) -> str | None:
    """For a failed design of one network in discrete time, the flags that fit such a log."""
    stated = design.specification
    if stated.continuous or design.certified or design.check.refuted:
        return None
    recording = jax.tree.map(np.asarray, recording)
    has_state_output = state_outputs(recording).any(axis=(1, 2))
    units = np.flatnonzero(has_state_output)[:_MOST_UNITS].tolist()
    found = [std for i in units if (std := _sensor_deviation(recording, i))]
    if 2 * len(found) <= len(units):
        return None
    flags = [spelled("continuous", True)]
    if stated.sensor_std is None and stated.sensor_noise is None:
        flags.append(f"{spelled('sensor_std')} in the place of {spelled('noise')}")
    if stated.operating_point == "zero":
        flags.append(spelled("operating_point", "estimate"))
    if recording.weights is None and not stated.known_weights:
        listed = "" if recording.weight_bounds is not None else " with weights in the edge list"
        flags.append(spelled("known_weights", True) + listed)
    return (
        "This looks like a circuit's log: an output is a state, the plant moves little from one "
        f"row to the next, and the residuals alternate as sensor errors of about {max(found):.2g} "
        f"make them. Try {', '.join(flags)}."
    )


def _sensor_deviation(recording: Recording, i: int) -> float | None:
    """An estimate, if the unit is oversampled and its residuals alternate."""
    x = recording.x[:, i, : recording.unit_sizes[i].n]
    others = [s[:, i] for s in (recording.u, recording.v, recording.d) if s is not None]
    rows = np.hstack([np.diff(x, axis=0), x[:-1], *others])
    rows = rows[(np.abs(rows) < 1e100).all(axis=1)]
    if len(rows) < 10 * rows.shape[1]:
        return None
    change, regressors = np.split(rows - rows.mean(axis=0), [x.shape[1]], axis=1)
    residual = change - regressors @ np.linalg.lstsq(regressors, change)[0]
    lagged = (residual[1:] * residual[:-1]).mean(axis=0)
    is_slow = change.std(axis=0) < _SLOW * regressors[:, : x.shape[1]].std(axis=0)
    telling = is_slow & (lagged < _ALTERNATING * residual.var(axis=0))
    return float(np.sqrt(-lagged[telling].min())) if telling.any() else None
