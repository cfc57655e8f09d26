"""Overlapping parts of a network, each small enough for one fit.

The outputs of the units around a patch are inputs of its model. Each unit's condition is local, so
a certificate holds for the patch with those at rest. For a diffusive coupling it also holds with
the lines to them open, which leaves the slow common mode in the patch. So a patch that is unstable
in either way refutes the certificate. A patch of a directed graph grows along the edges and against
them, so that a feedback which the graph leaves out is still in the model.
"""

import collections
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ddjax.evidence.recording import Recording
from ddjax.evidence.samples import LARGEST
from ddjax.refutation.predictor import Series, longest_memory, rows_for, triangle

# A network with at most this many signals is fitted whole. A larger one has patches of the second
# size, and one that looks unstable is fitted again at the first.
WHOLE, PATCH = 48, 30
_MOST_AROUND = 48
# Steps count as one rate while their mean over a few rows stays within this share of the usual one.
_SAME_RATE, _FEW_ROWS = 0.25, 16
_LONGEST_STEP = 4.0
_EVEN = 0.01
_ROUNDING, _ROWS_TO_COMPARE = 1e-12, 1000


class Log:
    """The recording of one network in NumPy, with the rows that each unit can use.

    Attributes:
        step, jitter: the median seconds of the rows that are used, and their relative deviation.
        complete: by row and unit, whether its x, u, y and next x are there.
        neighbours: for each unit, those that act on it and whose outputs were recorded.
        linked: the same, and in a directed graph also those on which it acts.
    """

    def __init__(self, recording: Recording) -> None:
        self.recording, self.sizes = recording, recording.unit_sizes
        self.x, self.u, self.v, self.y = (np.asarray(getattr(recording, s)) for s in "xuvy")
        self.d = None if recording.d is None else np.asarray(recording.d)
        self.steps = None if recording.steps is None else np.asarray(recording.steps)
        self.timed, self.step, self.jitter = _usual_rate(self.steps, recording.samples)
        has_x, self.has_y = self._is_there(self.x, "n"), self._is_there(self.y, "p")
        self.complete = has_x[:-1] & has_x[1:] & self._is_there(self.u, "m") & self.has_y
        self.observed = self.complete.any(axis=0)
        seen, lists = (
            np.asarray(self.has_y.any(axis=0)),
            np.asarray(recording.topology.neighbours).tolist(),
        )
        self.neighbours = [[j for j in row if j >= 0 and seen[j]] for row in lists]
        self.directed, self.linked = recording.topology.directed, [*map(list, self.neighbours)]
        for j, i in recording.topology.edges() if self.directed else ():
            if seen[i] and i not in self.linked[j]:
                self.linked[j].append(i)

    def _is_there(self, signal: np.ndarray, size: str) -> Bool[np.ndarray, "rows units"]:
        padding = np.arange(signal.shape[-1]) >= [[getattr(sizes, size)] for sizes in self.sizes]
        return np.asarray((((signal < LARGEST) & (signal > -LARGEST)) | padding).all(axis=-1))

    def channels(self, signal: str, i: int) -> Float[np.ndarray, "channels rows"]:
        """A unit's channels of x, u, v, y or d, without padding.

        In a log without v, the outputs of the unit's first neighbours stand in for it.
        """
        if signal == "v" and not self.recording.has_v:
            outputs = (self.channels("y", j) for j in self.neighbours[i])
            return np.vstack([self.v[:, i].T, *outputs])[:_MOST_AROUND]
        if signal != "d":
            return getattr(self, signal)[:, i, : self.sizes[i][min("xuvy".index(signal), 2)]].T
        d = np.zeros((0, len(self.u))) if self.d is None else self.d[:, i].T
        return d[np.fmax.reduce(d, axis=1) > np.fmin.reduce(d, axis=1)]

    def state_of(self, i: int) -> list[int | None]:
        """For each output, the state that it is identical to, if there is one."""
        x, y, missing = self.channels("x", i)[:, :-1], self.channels("y", i), ~self.complete[:, i]
        return [
            next((k for k, s in enumerate(x) if ((s == one) | missing).all()), None) for one in y
        ]

    def output_rows(self, i: int) -> Float[np.ndarray, "p n"]:
        """The C of each output that is a state, and a row of zeros for any other."""
        return 1.0 * np.array(
            [[k == state for k in range(self.sizes[i].n)] for state in self.state_of(i)]
        )

    def computed_degree(self, i: int) -> float | None:
        """The sum of the unit's weights, if its v is computed from them and has no sensor."""
        weights, slots = (
            self.recording.known(True),
            np.asarray(self.recording.topology.neighbours[i]),
        )
        if weights is None:
            return None
        weights, y = np.asarray(weights[i])[slots >= 0], self.y[:_ROWS_TO_COMPARE]
        apart = y[:, slots[slots >= 0]] - y[:, i, None]
        misfit = np.abs(self.v[: len(y), i] - weights @ apart) - 1e-9 * weights.sum() * np.abs(
            y[:, i]
        )
        is_computed = self.recording.weights is not None or not (misfit > 1e-12).any()
        return float(np.nansum(np.abs(weights))) if is_computed else None

    def mean_squared_residual(self, i: int) -> float:
        """Of the unit's next x and its y, in the best fit without memory."""
        x, rows = self.channels("x", i), self.complete[:, i]
        regressors = np.vstack([x[:, :-1], *(self.channels(signal, i) for signal in "uvd"), rows])
        rows = rows & (np.abs(regressors) < LARGEST).all(axis=0)
        R = triangle(np.vstack([regressors, x[:, 1:], self.channels("y", i)])[:, rows])
        left = (R[len(regressors) :] ** 2).sum() - _ROUNDING * (R[:, len(regressors) :] ** 2).sum()
        return float(left / max(rows.sum(), 1))

    @property
    def is_even(self) -> bool:
        return self.jitter <= _EVEN


class Patch(NamedTuple):
    """Attributes:
    members, around: the units that are modelled, and the others that act on them.
    memory: the most filters that its rows support, or 0 if they are too few.
    """

    members: tuple[int, ...]
    around: tuple[int, ...]
    usable: Bool[np.ndarray, " rows"]
    memory: int

    def inner(self, log: Log) -> list[int]:
        """The first member, and the others whose neighbours are all members."""
        first, *others = self.members
        return [first, *(i for i in others if set(log.neighbours[i]) <= set(self.members))]


class Signals(NamedTuple):
    """A patch's series, and what takes its model back to physical units.

    Attributes:
        centre, scale: the mean and the deviation of each signal.
        measured: the members' x and then their y, from the predicted signals and the outputs.
        owner: the unit of each signal.
        nearest: from the members' x and y, the mean y of those next to each unit around.
        disturbances: where those stand among the signals.
    """

    series: Series
    centre: Float[np.ndarray, " signals"]
    scale: Float[np.ndarray, " signals"]
    measured: Float[np.ndarray, "x+y responses"]
    owner: Int[np.ndarray, " signals"]
    nearest: Float[np.ndarray, "around x+y"]
    disturbances: slice


def cover(log: Log, units: Collection[int]) -> Iterator[Patch]:
    """Patches of these units, such that each is an inner one of some patch."""
    whole = sum(_signals(log, i) for i in units) <= WHOLE
    left = set(units)
    for i in sorted(units):
        if i in left:
            patch = grown(log, i, units, WHOLE if whole else PATCH)
            left.difference_update(patch.inner(log))
            yield patch


def grown(log: Log, first: int, units: Collection[int], most: int) -> Patch:
    """The units nearest to the first, as far as `most` signals and the log's length allow."""
    patch, queue, met = _patch(log, (first,)), collections.deque([first]), {first}
    while queue and patch.memory:
        for j in log.linked[queue.popleft()]:
            if j in met or j not in units:
                continue
            met.add(j)
            members = (*patch.members, j)
            if sum(_signals(log, i) for i in members) > most:
                continue
            # A fit has more to gain from memory than from reach.
            if (larger := _patch(log, members)).memory >= min(patch.memory, 3):
                patch = larger
                queue.append(j)
    return patch


def _patch(log: Log, members: tuple[int, ...]) -> Patch:
    if max(len(log.neighbours[i]) for i in members) > _MOST_AROUND + len(members):
        return Patch(members, (), log.timed, 0)
    around = tuple(sorted({j for i in members for j in log.neighbours[i]} - set(members)))
    usable = log.timed & log.complete[:, members].all(axis=1) & log.has_y[:, around].all(axis=1)
    if log.d is not None:
        has_d = np.isfinite(log.d[:, members]).all(axis=(1, 2))
        usable &= has_d & np.append(has_d[1:], False)
    outputs = sum(log.sizes[j].p for j in around)
    signals = outputs + sum(_signals(log, i) for i in members)
    return Patch(
        members, around, usable, longest_memory(signals, usable) * (outputs <= _MOST_AROUND)
    )


def rows_needed(log: Log, i: int) -> float:
    """For the smallest model of one unit. None is enough if it has too many neighbours."""
    outputs = sum(log.sizes[j].p for j in log.neighbours[i])
    return rows_for(outputs + _signals(log, i), 1) + 2 if outputs <= _MOST_AROUND else np.inf


def _signals(log: Log, i: int) -> int:
    return log.sizes[i].n + log.sizes[i].m + (0 if log.d is None else log.d.shape[-1])


def signals_of(log: Log, patch: Patch) -> Signals:
    """A measured disturbance is predicted like a state, since it may depend on the states.

    For the same reason v is left out: a model that took either as an input would hide a feedback.
    """
    parts = [(s, i) for s in "xdu" for i in patch.members] + [("y", j) for j in patch.around]
    blocks = [log.channels(*part) for part in parts]
    widths = [len(block) for block in blocks]
    signals = np.zeros((sum(widths), len(log.x)))
    for block, end in zip(blocks, np.cumsum(widths), strict=True):
        signals[end - len(block) : end, : block.shape[1]] = block
    n, k, m = np.reshape(widths[: 3 * len(patch.members)], (3, -1)).sum(axis=1).tolist()

    rows = list(range(n))
    outputs: list[np.ndarray] = []
    for i, first in zip(patch.members, np.cumsum([0, *widths]).tolist(), strict=False):
        for y, state in zip(log.channels("y", i), log.state_of(i), strict=True):
            rows.append(n + k + len(outputs) if state is None else first + state)
            outputs += [y] * (state is None)
    others = np.reshape(outputs, (len(outputs), len(log.u)))
    (centre, scale), (_, other_scale) = (standardise(s, patch.usable) for s in (signals, others))

    # To first order, a longer step scales the change that the present signals bring.
    nuisances = signals[:0, :-1]
    if log.steps is not None and not log.is_even:
        nuisances = (log.steps / log.step - 1) * signals[:, :-1]
    touches = np.array([[i in log.neighbours[j] for i in patch.members] for j in patch.around])
    touches = touches.reshape(-1, len(patch.members))
    return Signals(
        Series(signals, others, nuisances, patch.usable, n + k, m),
        centre,
        scale,
        np.diag(np.concatenate([scale[: n + k], other_scale]))[rows],
        np.repeat([i for _, i in parts], widths),
        np.pad(touches / touches.sum(axis=1, keepdims=True).clip(1), ((0, 0), (n, 0))),
        slice(n, n + k),
    )


def standardise(signals: np.ndarray, usable: Bool[np.ndarray, " rows"]) -> tuple[np.ndarray, ...]:
    """Give each signal zero mean and unit variance over these rows, in place. Returns both."""
    centre, scale = np.zeros(len(signals)), np.ones(len(signals))
    for k, signal in enumerate(signals):
        used = signal[: len(usable)][usable]
        centre[k] = used.mean()
        if used.max() > used.min():
            scale[k] = used.std()
        signal -= centre[k]
        signal /= scale[k]
    return centre, scale


def _usual_rate(steps: np.ndarray | None, rows: int) -> tuple[np.ndarray, float | None, float]:
    """The rows at the log's usual rate. Jitter and a few dropped samples act like noise."""
    if steps is None or not np.isfinite(steps).any():
        return np.full(rows, steps is None), None, 0.0
    typical = np.nanmedian(steps)
    timed = steps <= _LONGEST_STEP * typical
    window = np.ones(min(_FEW_ROWS, rows))
    local = np.convolve(np.where(timed, steps, typical) - typical, window / len(window), "same")
    local += typical
    timed &= np.abs(local / np.sort(local[timed])[timed.sum() // 2] - 1) <= _SAME_RATE
    usual = float(np.median(steps[timed]))
    return timed, usual, float(steps[timed].std() / usual)
