"""A recording, together with the options and bounds that its description states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.evidence.sensors import state_outputs
from ddjax.io.files import PathLike
from ddjax.io.logs.clocks import Clock
from ddjax.io.logs.columns import NO_OUTPUT
from ddjax.io.logs.description import OPTION_KEYS, SIGNALS, WEIGHT_KEYS, Bound, Description, Matrix
from ddjax.noise_bound import Noise
from ddjax.options import BOUNDS
from ddjax.text import counted

Channels = dict[str, Bool[np.ndarray, " _"]]
"""For each signal of a unit, which of its channels have noise of their own."""


@dataclass(frozen=True)
class Experiment:
    """A recording, and what else its files say.

    Attributes:
        recording: the signals, with the topology.
        dt: the sampling period in seconds, if the time column tells it and the steps are even.
        columns: for each unit, the log's names for the channels of x, u, v, y and any d.
        description: the entries of the description.
        files: every file that was read.
        weight_fault: where v is measured, why the edge list's weights cannot serve as bounds.
        clocks: for each run that has times, their column and how it was read.
    """

    recording: Recording
    dt: float | None
    columns: tuple[dict[str, tuple[str, ...]], ...]
    description: Description
    files: tuple[PathLike, ...]
    weight_fault: str | None = None
    clocks: tuple[Clock, ...] = ()

    @property
    def operating_point(self) -> str:
        return self.description.operating_point

    @property
    def states_noise(self) -> bool:
        """Whether the description bounds the noise."""
        return any(bound is not None for bound in self._stated("noise"))

    @property
    def states_coupling_noise(self) -> bool:
        return any(bound is not None for bound in self._stated("coupling_noise"))

    def keywords(self, *, bounds: bool = True) -> dict[str, Any]:
        """All that the description states, for `design(experiment.recording, **keywords)`.

        Args:
            bounds: whether to include `noise` and `coupling_noise`.

        Returns:
            An entry for each option that it states, and so nothing without a description.

        Raises:
            InputError: if a value does not fit its unit, or only some units state their noise.

        Example:
            >>> import ddjax
            >>> log = {"t": [0, 1, 2], "pump.x1": [1.0, 0.5, 0.4], "pump.u1": [0.0, 0.3, 0.1]}
            >>> ddjax.read_experiment(log, describe={"sensor_std": 0.02}).keywords()
            {'sensor_std': 0.02}
        """
        keywords = stated_options(self.description, self.recording)
        if self.operating_point != "zero":
            keywords["operating_point"] = self.operating_point
        if bounds and self.states_noise:
            keywords |= zip(BOUNDS, self.bounds(), strict=True)
        elif bounds and self.states_coupling_noise:
            keywords["coupling_noise"] = self.bounds(0.0)[1]
        return keywords

    def bounds(
        self, noise: float | None = None, coupling_noise: float | None = None
    ) -> tuple[Noise, Noise]:
        """The `noise` and `coupling_noise` for `design`: those given, or else the description's.

        An output that is one of the states, or that a lone unit lacks, gets no noise of its own.

        Args:
            noise, coupling_noise: a bound for all units, in the place of the description's.

        Returns:
            The two bounds, laid out as the recording's channels.

        Raises:
            InputError: if a unit is left without a bound, or has one that does not fit it.

        Example:
            >>> import ddjax
            >>> log = {"t": [0, 1, 2], "pump.x1": [1.0, 0.5, 0.4], "pump.u1": [0.0, 0.3, 0.1]}
            >>> float(ddjax.read_experiment(log, describe={"noise": 0.01}).bounds()[0].level)
            0.01
        """
        local = self._stated("noise") if noise is None else [noise] * len(self.columns)
        combined = self._noise("noise", local, "xy")
        if coupling_noise is None and not _measures_v(self.recording):
            return combined, Noise(combined.level)
        coupling = self._stated("coupling_noise")
        for i, bound in enumerate(local):
            if coupling_noise is not None:
                coupling[i] = coupling_noise
            elif coupling[i] is None and not isinstance(bound, dict):
                coupling[i] = bound
        return combined, self._noise("coupling_noise", coupling, "v")

    def _stated(self, name: str) -> list[Bound | None]:
        return self.description.by_unit(name, self.recording.unit_names)

    def _noise(self, name: str, bounds: Sequence[Any], signals: str) -> Noise:
        places = self.description.places(name, self.recording.unit_names, bounds)
        noisy = [
            {
                s: np.array([s != "y" or c not in (*unit["x"], NO_OUTPUT) for c in unit[s]])
                for s in signals
            }
            for unit in self.columns
        ]
        return combine_bounds(places, bounds, noisy)


def _measures_v(recording: Recording) -> bool:
    return recording.has_v and recording.weights is None


def combine_bounds(
    places: Sequence[str], bounds: Sequence[Bound], noisy: Sequence[Channels]
) -> Noise:
    """One `Noise` for all units. It has no shape where plain bounds on the norm say it all."""
    widths = {signal: max(len(unit[signal]) for unit in noisy) for signal in noisy[0]}
    plain = [bound for bound in bounds if not isinstance(bound, dict)]
    norms = Noise(plain[0] if len(set(plain)) == 1 else plain)
    if len(plain) == len(bounds) and all(mask.all() for unit in noisy for mask in unit.values()):
        return norms

    def padded(parts: dict[str, np.ndarray]) -> Float[np.ndarray, " channels"]:
        return np.concatenate([np.pad(parts[s], (0, widths[s] - len(parts[s]))) for s in widths])

    masks = np.array([padded(unit) for unit in noisy], float)
    balls = masks[:, :, None] * np.eye(masks.shape[1])
    if len(plain) == len(bounds):
        return Noise(norms.level, balls)
    limits = [
        padded(_channel_limits(place, bound, unit)) if isinstance(bound, dict) else bound * mask
        for place, bound, unit, mask in zip(places, bounds, noisy, masks, strict=True)
    ]
    boxes = Noise.per_channel(np.array(limits))
    is_box = np.array([isinstance(bound, dict) for bound in bounds])
    shape = np.where(is_box[:, None, None], np.asarray(boxes.shape) * balls, balls)
    level = np.asarray(boxes.level)
    return Noise(level[0] if (level == level[0]).all() else level, shape)


def _channel_limits(place: str, bound: dict, noisy: Channels) -> dict[str, np.ndarray]:
    """A single number stands for each channel of its signal that has noise."""
    limits = {}
    for signal, mask in noisy.items():
        given = bound.get(signal, None if mask.any() else 0.0)
        if given is None:
            raise InputError(f"{place} has no bound for {signal}; write 0 if it has no noise")
        if isinstance(given, tuple) and len(given) != len(mask):
            raise InputError(
                f"{place} has {counted(len(given), 'bound')} for the "
                f"{counted(len(mask), 'channel')} of {signal}"
            )
        limits[signal] = np.asarray(given) * mask
    return limits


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
    ranges = description.by_unit("input_range", names)
    if any(pairs is not None for pairs in ranges):
        options["input_range"] = _input_ranges(description.source, ranges, recording)
    return options


def _input_ranges(
    source: str, ranges: Sequence[Matrix | None], recording: Recording
) -> Float[np.ndarray, "units m 2"]:
    """One pair stands for all of a unit's inputs. An input without one has no limits."""
    ends = np.tile([-np.inf, np.inf], (recording.units, recording.padded.m, 1))
    for i, (pairs, size) in enumerate(zip(ranges, recording.unit_sizes, strict=True)):
        if pairs is None:
            continue
        if len(pairs) not in (1, size.m):
            raise InputError(
                f"{source}: `input_range` of {recording.unit_names[i]} has "
                f"{counted(len(pairs), 'pair')} for its {counted(size.m, 'input')}"
            )
        ends[i, : size.m] = pairs
    return ends


def _deviations(
    places: Sequence[str], by_unit: Sequence[Any], recording: Recording
) -> dict[str, Float[np.ndarray, "units _"]]:
    """u is exact unless it is listed. An output that is a state has that state's sensor."""
    (n, m, p), outputs = recording.padded, np.asarray(state_outputs(recording))
    std = {s: np.zeros((recording.units, k)) for s, k in zip(SIGNALS, (n, m, p, p), strict=True)}
    is_alone = recording.weights is not None and not recording.topology.edges()
    for i, (place, given, size) in enumerate(
        zip(places, by_unit, recording.unit_sizes, strict=True)
    ):
        table = given if isinstance(given, dict) else dict.fromkeys("xvy", given)
        is_state = outputs[i].any(axis=1)
        has_sensor = {
            "x": True,
            "v": _measures_v(recording),
            "y": not (is_alone or is_state[: size.p].all()),
        }
        for signal, width in zip(SIGNALS, (*size, size.p), strict=True):
            if has_sensor.get(signal) and signal not in table:
                raise InputError(f"{place} has no deviation for {signal}; write 0 if it is exact")
            entry = table.get(signal, 0.0)
            if isinstance(entry, tuple) and len(entry) != width:
                raise InputError(
                    f"{place} has {counted(len(entry), 'deviation')} for the "
                    f"{counted(width, 'channel')} of {signal}"
                )
            std[signal][i, :width] = entry
        std["y"][i] = np.where(is_state, outputs[i] @ std["x"][i], std["y"][i])
    return std
