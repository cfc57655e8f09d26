"""A recording, together with the options and bounds that its description states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddjax.evidence.noise import Noise
from ddjax.evidence.recording import Recording
from ddjax.io.files import PathLike
from ddjax.io.logs.bounds import combine_bounds, stated_options
from ddjax.io.logs.clocks import Clock
from ddjax.io.logs.description import Bound, Description
from ddjax.options import BOUNDS

NO_OUTPUT = "(no output)"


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
        stated = stated_options(self.description, self.recording)
        if self.operating_point != "zero":
            stated["operating_point"] = self.operating_point
        if bounds and self.states_noise:
            stated |= zip(BOUNDS, self.bounds(), strict=True)
        elif bounds and self.states_coupling_noise:
            stated["coupling_noise"] = self.bounds(0.0)[1]
        return stated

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
        if coupling_noise is None and self.recording.weights is not None:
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
