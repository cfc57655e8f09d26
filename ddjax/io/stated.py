"""A description's deviations and weights, laid out as the keywords of `design`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.evidence.sensors import state_outputs
from ddjax.io.description import OPTION_KEYS, SIGNALS, WEIGHT_KEYS, Description
from ddjax.text import counted


def stated_options(description: Description, recording: Recording) -> dict[str, Any]:
    """A number that all units share stays a number, as its flag would give it."""
    options: dict[str, Any] = {}
    names = recording.unit_names
    for option in OPTION_KEYS:
        values = description.by_unit(option, names)
        if all(value is None for value in values):
            continue
        if all(isinstance(value, float) and value == values[0] for value in values):
            options[option] = values[0]
        elif option in WEIGHT_KEYS:
            weights = (1.0 if value is None else value for value in values)
            options[option] = dict(zip(names, weights, strict=True))
        else:
            places = description.places(option, names)
            is_by_channel = option == "sensor_std"
            options[option] = (
                _deviations(places, values, recording) if is_by_channel else np.array(values)
            )
    return options


def _deviations(
    places: Sequence[str], stated: Sequence[Any], recording: Recording
) -> dict[str, Float[np.ndarray, "units _"]]:
    """u is exact unless it is listed. An output that is a state has that state's sensor."""
    (n, m, p), outputs = recording.padded, np.asarray(state_outputs(recording))
    std = {s: np.zeros((recording.units, k)) for s, k in zip(SIGNALS, (n, m, p, p), strict=True)}
    is_alone = recording.weights is not None and not recording.topology.edges()
    for i, (place, given, size) in enumerate(
        zip(places, stated, recording.unit_sizes, strict=True)
    ):
        table = given if isinstance(given, dict) else dict.fromkeys("xvy", given)
        is_state = outputs[i].any(axis=1)
        has_sensor = {
            "x": True,
            "v": recording.weights is None,
            "y": not (is_alone or is_state[: size.p].all()),
        }
        for signal, width in zip(SIGNALS, (*size, size.p), strict=True):
            if has_sensor.get(signal) and signal not in table:
                raise InputError(f"{place} has no deviation for {signal}; write 0 if it is exact")
            own = table.get(signal, 0.0)
            if isinstance(own, tuple) and len(own) != width:
                raise InputError(
                    f"{place} has {counted(len(own), 'deviation')} for the "
                    f"{counted(width, 'channel')} of {signal}"
                )
            std[signal][i, :width] = own
        std["y"][i] = np.where(is_state, outputs[i] @ std["x"][i], std["y"][i])
    return std
