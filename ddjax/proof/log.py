"""A unit's data matrices, cut from a recording by name, since the order of units may differ.

Exact numbers are large, so those of a log exist for one block of samples at a time. Exact sums do
not depend on their order, and so not on the size of a block.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ddjax import progress
from ddjax.evidence.recording import Recording
from ddjax.evidence.samples import LARGEST
from ddjax.native.machine import require_room
from ddjax.proof.claim import Claim
from ddjax.proof.exact import Rational, Scaled, require

# Two periods are the same if they differ by one per cent, and by rounding.
_SAME_PERIOD = 0.010001
# The bytes that a proof takes for each number of one unit's samples.
_TO_PROVE = 28
SAMPLES = 2**12


class Data(NamedTuple):
    """Z = Θ R + W, with one sample in each column. An incomplete sample is a column of zeros.

    Attributes:
        disturbances: how many rows of R are measured disturbances.
        kept: the rows of R that a set uses.
    """

    Z: np.ndarray
    R: np.ndarray
    complete: np.ndarray
    disturbances: int
    kept: np.ndarray

    def at(self, index: np.ndarray) -> np.ndarray:
        """These columns of [Z; R]."""
        return np.vstack([self.Z[:, index], self.R[:, index]])


class Log:
    """A recording of one network whose arrays are NumPy's."""

    def __init__(self, recording: Recording) -> None:
        n, m, p = recording.padded
        require_room("the proof", _TO_PROVE * recording.samples * (2 * n + m + 2 * p))
        self.recording, self.sizes = recording, recording.unit_sizes
        self.names = recording.unit_names
        self.index = {name: i for i, name in enumerate(self.names)}
        self._states: dict[str, np.ndarray] = {}
        # One unit's own recording has data of that unit alone, and no edges but its own.
        observed = np.flatnonzero(~np.isnan(recording.x[..., 0]).all(axis=0))
        others = np.delete(recording.topology.neighbours, observed, axis=0)
        self.is_local = len(observed) == 1 and np.isin(others, [-1, *observed]).all()

    def observes(self, name: str) -> bool:
        """Whether the unit's state was recorded, and not just its output for a neighbour's sake."""
        return name in self.index and not np.isnan(self.recording.x[:, self.index[name], 0]).all()

    def require_same_neighbourhood(self, claim: Claim) -> None:
        place = self.index[claim.name]
        same_sizes = self.sizes[place] == claim.sizes or not self.observes(claim.name)
        require(same_sizes, "its numbers of signals differ from the log's")
        same_kind = self.recording.topology.directed == claim.design.topology.directed
        require(same_kind, "the graph is directed in only one of the design and the log")
        listed = [self.names[j] for j in self.recording.topology.neighbours[place] if j >= 0]
        ports = [self.sizes[self.index[name]].p for name in listed]
        require(
            sorted(zip(listed, ports, strict=True))
            == sorted(zip(claim.neighbours, claim.neighbour_ports, strict=True)),
            "its neighbours differ from those in the edge list",
        )

    def require_same_period(self, claim: Claim) -> None:
        """A plant in discrete time is known at its log's period only."""
        specification, dt = claim.specification, self.recording.dt
        if not specification.continuous and specification.period is not None and dt is not None:
            apart = abs(float(claim.period()) / np.nanmean(dt) - 1)
            require(apart <= _SAME_PERIOD, "its period is not that of the log")

    def weights(self, claim: Claim) -> np.ndarray | None:
        """The known weights, in the order of the claim's neighbours."""
        if claim.specification.noise_estimated:
            return None
        weights = self.recording.known(claim.specification.known_weights)
        require(
            weights is not None or not claim.specification.known_weights,
            "the edge list has no weights",
        )
        if weights is None:
            return None
        place = self.index[claim.name]
        listed = self.recording.topology.neighbours[place].tolist()
        return weights[place, [listed.index(self.index[n]) for n in claim.neighbours]]

    def steps(self, claim: Claim, *, coupling: bool = False) -> np.ndarray | None:
        """The seconds of each transition, if the plant is in continuous time."""
        if not claim.specification.continuous:
            return None
        require(self.recording.dt is not None, "the log has no times")
        if coupling and self.recording.coupling_v is not None:
            return np.ones(len(self.recording.coupling_v))
        return np.nan_to_num(np.asarray(self.recording.steps))

    def states(self, name: str) -> np.ndarray:
        """For each of a unit's outputs, a 1 at the first state to which it is identical."""
        if name not in self._states:
            place = self.index[name]
            n, _, p = self.sizes[place]
            x, outputs = self.recording.x[:-1, place, :n].T, self.recording.y[:, place, :p].T
            same = np.array([[_is_identical(state, y) for state in x] for y in outputs])
            self._states[name] = 1 * (same & (same.cumsum(axis=1) == 1))
        return self._states[name]

    def variances(self, claim: Claim, name: str, independent: bool) -> dict[str, Rational]:
        return claim.variances(name, self.states(name), independent)

    def has_computed_v(self, claim: Claim) -> bool:
        """Whether v follows from the recorded outputs and the known weights, but for rounding."""
        data, p, weights = self.coupling(claim), claim.sizes.p, self.weights(claim)
        assert weights is not None
        ends = zip(weights, claim.neighbour_ports, strict=True)
        M = np.hstack([-weights.sum() * np.eye(p), *(w * np.eye(p, ports) for w, ports in ends)])
        y = data.R[: M.shape[1]]
        return bool((np.abs(data.Z - M @ y) <= 1e-9 * np.abs(M) @ np.abs(y)).all())

    def local(self, claim: Claim) -> Data:
        """(x⁺, y) against (x, u, v) and any measured disturbances."""
        recording, place, (n, m, p) = self.recording, self.index[claim.name], claim.sizes
        x, u = recording.x[:, place, :n], recording.u[:, place, :m]
        v, y = recording.v[:, place, :p], recording.y[:, place, :p]
        # A design that was made without disturbances took whatever they hold for noise.
        unused = claim.design.fit.disturbance is None
        d = u[:, :0] if recording.d is None or unused else recording.d[:, place]
        data = _data([x[1:], y], [x[:-1], u, v, d], claim.has_offset)
        return data._replace(disturbances=d.shape[1])

    def coupling(self, claim: Claim) -> Data:
        """v against the unit's own y and then each neighbour's."""
        recording = self.recording
        v = recording.v if recording.coupling_v is None else recording.coupling_v
        y = recording.y if recording.coupling_y is None else recording.coupling_y
        ends = [self.index[name] for name in (claim.name, *claim.neighbours)]
        outputs = [y[:, j, : self.sizes[j].p] for j in ends]
        return _data([v[:, ends[0], : claim.sizes.p]], outputs, claim.has_offset)


def _is_identical(x: np.ndarray, y: np.ndarray) -> bool:
    both = ~np.isnan(x) & ~np.isnan(y)
    return bool(((x == y) | ~both).all() and ((x != 0) & both).any())


def _data(responses: list[np.ndarray], regressors: list[np.ndarray], has_offset: bool) -> Data:
    ones = np.ones((len(responses[0]), int(has_offset)))
    Z, R = np.hstack(responses).T, np.hstack([*regressors, ones]).T
    complete = (np.abs(Z) < LARGEST).all(axis=0) & (np.abs(R) < LARGEST).all(axis=0)
    Z[:, ~complete] = R[:, ~complete] = 0.0
    return Data(Z, R, complete, 0, np.ones(len(R), bool))


def blocks(length: int, width: int = 1) -> Iterator[np.ndarray]:
    """The indices of each block, for things that take `width` samples each."""
    size = max(SAMPLES // width, 1)
    for start in progress.track(range(0, length, size), "going through the log"):
        yield np.arange(start, min(start + size, length))


class Columns(NamedTuple):
    """A long matrix, as a function that gives the columns `at` some indices.

    Attributes:
        width: how many samples go into one column.
    """

    at: Callable[[np.ndarray], Scaled]
    length: int
    width: int = 1

    def in_blocks(self) -> Iterator[tuple[np.ndarray, Scaled]]:
        return ((index, self.at(index)) for index in blocks(self.length, self.width))

    def gram(self) -> Rational:
        return sum(block.gram() for _, block in self.in_blocks())
