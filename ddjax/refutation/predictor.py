"""A predictor with memory: the next measured signals, from the present ones and their past.

Each signal passes through a chain of first-order filters, whose outputs are orthonormal. With the
pole 0 that is a delay line, and with one pole throughout they are Laguerre's. Given enough of them,
least squares finds the plant's Kalman predictor, in closed loop too. Hidden states, sensor errors,
coloured noise and late commands all become coefficients, and the residual is white.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ddjax.laws.system import System

Poles = tuple[float, ...]

LONGEST = 4
SAMPLES_PER_COEFFICIENT = 5
# A chain that starts as a delay line sees a late command beside a slow plant.
CHAINS: tuple[Poles, ...] = (
    (0.0, 0.0, 0.0, 0.0),
    (0.4, 0.4, 0.4, 0.4),
    (0.7, 0.7, 0.7, 0.7),
    (0.88, 0.88, 0.88, 0.88),
    (0.95, 0.95, 0.95, 0.95),
    (0.0, 0.8, 0.8, 0.8),
    (0.0, 0.5, 0.9, 0.95),
)
# A log is cut into stretches of at most this many rows, which bounds the memory that a fit takes.
_STRETCH = 2048
_ROWS_TO_CHOOSE = 4096
# A log with nothing random in it has many exact predictors. So each fit allows for sensor errors of
# this share of what the fit without memory leaves, and at least for rounding.
_BLUR, _ROUNDING = 0.02, 1e-13
_UNEXCITED = 1e-11
_LEAST_PIVOT = 1e-5
_SETTLING = 400
# A chain filters this many rows by one product of matrices.
_BLOCK = 32


class Series(NamedTuple):
    """Signals of unit variance and zero mean, with time along the last axis.

    Attributes:
        signals: those that are predicted, then the inputs u, and then any further inputs.
        outputs: what is fitted at the same instant, and has no memory.
        nuisances: regressors that are fitted and forgotten.
        usable: the rows that are complete, and lead to a complete row.
    """

    signals: Float[np.ndarray, "signals rows+1"]
    outputs: Float[np.ndarray, "outputs rows"]
    nuisances: Float[np.ndarray, "nuisances rows"]
    usable: Bool[np.ndarray, " rows"]
    predicted: int
    inputs: int


class Predictor(NamedTuple):
    """(next predicted signals, outputs) = coefficients · (signals, their memories) + white noise.

    Attributes:
        noise, whitener: the covariance of that noise is noise·noise', and the coefficients are off
            by noise·G·whitener, where G has independent standard normal entries.
    """

    poles: Poles
    coefficients: Float[np.ndarray, "*draws responses regressors"]
    noise: Float[np.ndarray, "responses responses"]
    whitener: Float[np.ndarray, "_ regressors"]
    samples: int
    predicted: int
    inputs: int

    def drawn(self, random: np.random.Generator, count: int) -> "Predictor":
        """A stack of other predictors that the log would support about as well."""
        G = random.standard_normal((count, len(self.noise), len(self.whitener)))
        return self._replace(coefficients=self.coefficients + self.noise @ G @ self.whitener)

    def system(self) -> System:
        """From the inputs to the predicted signals and the outputs, in observer form.

        The state is the predicted signals, and then a chain for each response. The filters commute
        with the coefficients, so the inputs need no chains, and a loop has far fewer states.
        """
        (*stack, q, regressors), n, stages = (
            self.coefficients.shape,
            self.predicted,
            len(self.poles),
        )
        k, states, (F, g) = regressors // (stages + 1), n + stages * q, _chain(self.poles)
        rows = np.zeros((*stack, (stages + 1) * q, states + k - n))
        weights = self.coefficients.reshape(*stack, q, stages + 1, k).swapaxes(-2, -3)
        weights = weights.reshape(*stack, -1, k)
        rows[..., :n], rows[..., states:] = weights[..., :n], weights[..., n:]
        rows[..., n:states] = np.kron(np.vstack([g, F.T]), np.eye(q))
        present = np.broadcast_to(np.eye(n, rows.shape[-1]), (*stack, n, rows.shape[-1]))
        return System.from_rows(
            np.concatenate([rows[..., :n, :], rows[..., q:, :]], axis=-2),
            np.concatenate([present, rows[..., n:q, :]], axis=-2),
        )

    def simulate(
        self, series: Series
    ) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, "n rows"]]:
        """The rows of the longest stretch, and the predicted signals there from the inputs alone.

        A model that is unstable starts afresh from the log whenever its errors may have tripled.
        """
        starts, lengths = stretches(series.usable)
        rows = starts[lengths.argmax()] + np.arange(lengths.max())
        unknown_past = min(len(rows) // 10, _SETTLING // 8)
        (A, B, _, _), n = self.system(), self.predicted
        signals = series.signals[:, np.append(np.full(_SETTLING, rows[0]), rows)]
        logged, pushes = np.pad(signals[:n], ((0, len(A) - n), (0, 0))), B @ signals[n:]
        for t in range(1, logged.shape[1]):
            logged[n:, t] = A[n:] @ logged[:, t - 1] + pushes[n:, t - 1]
        rows = rows[unknown_past:]
        logged, pushes = logged[:, -len(rows) :], pushes[:, -len(rows) :]
        constant = (logged[:, 1:] - A @ logged[:, :-1] - pushes[:, :-1]).mean(axis=1)
        growth = np.log(np.abs(np.linalg.eigvals(A)).max() + 1e-300)
        horizon = len(rows) if growth * len(rows) < 1 else math.ceil(1 / growth)
        simulated = logged.copy()
        for t in range(1, len(rows)):
            before = (simulated if (t - 1) % horizon else logged)[:, t - 1]
            simulated[:, t] = A @ before + pushes[:, t - 1] + constant
        return rows, simulated[:n]


def rows_for(signals: int, memory: int) -> int:
    return SAMPLES_PER_COEFFICIENT * (signals * (1 + memory) + 1)


def longest_memory(signals: int, usable: Bool[np.ndarray, " rows"]) -> int:
    """The most filters for each of that many signals for which these rows are enough."""
    lengths = stretches(usable)[1]
    for memory in range(LONGEST, 0, -1):
        rows = np.maximum(lengths - memory, 0).sum()
        if rows >= rows_for(signals, memory):
            return memory
    return 0


def fit(series: Series, memory: int) -> tuple[Predictor, list[Predictor]]:
    """The predictor without memory; and that with the least BIC, then each with more filters.

    The list is empty if an input does not move on its own, so that its effect cannot be told.
    """
    starts, lengths = stretches(series.usable)
    starts, lengths = starts[lengths > memory], lengths[lengths > memory]
    enough = max(_ROWS_TO_CHOOSE, 2 * SAMPLES_PER_COEFFICIENT * len(series.signals) * (1 + memory))
    some = np.argsort(-lengths, kind="stable")
    some = some[: 1 + np.searchsorted(np.cumsum(lengths[some] - memory), enough)]
    chains = dict.fromkeys(chain[:memory] for chain in CHAINS)
    tried = [_Fit.of(series, chain, starts[some], lengths[some]) for chain in chains]
    best = min(tried, key=lambda one: one.blurred(_BLUR).criteria()[1:].min())
    if len(some) < len(starts):
        best = _Fit.of(series, best.poles, starts, lengths)
    blurred = best.blurred(_BLUR)
    least = int(blurred.criteria().argmin())
    without_blur, with_blur = (one.excitation(least) for one in (best.blurred(0.0), blurred))
    is_excited = (without_blur >= np.maximum(with_blur / 2, _UNEXCITED)).all()
    memories = range(least, memory + 1) if is_excited else ()
    return blurred.predictor(0), [blurred.predictor(k) for k in memories]


def stretches(usable: Bool[np.ndarray, " rows"]) -> tuple[Int[np.ndarray, " _"], ...]:
    """The first row and the length of each run of usable rows."""
    edges = np.diff(usable, prepend=False, append=False).nonzero()[0]
    first, lengths = edges[::2], np.diff(edges)[::2]
    parts = -(-lengths // _STRETCH)
    part = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    passed = part * _STRETCH
    return np.repeat(first, parts) + passed, np.minimum(
        np.repeat(lengths, parts) - passed, _STRETCH
    )


def filtered(
    signals: Float[np.ndarray, "*k rows"], poles: Poles
) -> Float[np.ndarray, "filters *k rows"]:
    """The output of each filter of a chain that starts at rest.

    Within a block of rows, that is linear in the block's signals and in the state at its start.
    """
    (*shape, rows), stages = signals.shape, len(poles)
    count, blocks = math.prod(shape), -(-rows // _BLOCK)
    padded = np.zeros((count, blocks * _BLOCK))
    padded[:, :rows] = signals.reshape(count, rows)
    padded = padded.reshape(-1, _BLOCK)
    within, to_end, leap = _block_responses(poles)
    states = np.zeros((blocks + 1, count, stages))
    states[1:] = (padded @ to_end).reshape(count, blocks, stages).swapaxes(0, 1)
    states, shift = states.reshape(-1, stages), 1
    while shift < blocks and np.abs(leap).max() > 1e-17:  # the recursion, by doubling
        states[shift * count :] += states[: len(states) - shift * count] @ leap
        leap, shift = leap @ leap, 2 * shift
    starts = states.reshape(blocks + 1, count, stages)[:-1].swapaxes(0, 1).reshape(-1, stages)
    outputs = np.hstack([starts, padded]) @ within
    return outputs.reshape(stages, *shape, blocks * _BLOCK)[..., :rows]


@functools.cache
def _chain(poles: Poles) -> tuple[Float[np.ndarray, "k k"], Float[np.ndarray, " k"]]:
    """F and g, such that the filters' next outputs are F outputs + g signal."""
    *memories, passed = np.eye(len(poles) + 1)
    following = np.zeros((len(poles), len(poles) + 1))
    for row, pole, memory in zip(following, poles, memories, strict=True):
        root = math.sqrt(1 - pole**2)
        row[:], passed = pole * memory + root * passed, root * memory - pole * passed
    return following[:, :-1], following[:, -1]


@functools.cache
def _block_responses(poles: Poles) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a block's first state and signals to its outputs; and from each to the next state."""
    (F, g), k = _chain(poles), len(poles)
    states = [np.eye(k, k + _BLOCK)]
    for signal in np.eye(_BLOCK, k + _BLOCK, k):
        states.append(F @ states[-1] + np.outer(g, signal))
    return np.stack(states[:-1], axis=-1), states[-1][:, k:].T.copy(), states[-1][:, :k].T.copy()


def by_stretch(
    starts: Int[np.ndarray, " _"], lengths: Int[np.ndarray, " _"], poles: Poles
) -> Iterator[tuple[Int[np.ndarray, "stretches rows"], Float[np.ndarray, "rows filters"]]]:
    """The rows of stretches of one length, and a basis of what the unknown past leaves there."""
    for length in np.unique(lengths).tolist():
        impulse = np.eye(1, length + 1)[0]
        transients = np.linalg.qr(filtered(impulse, poles).T[1:])[0]
        alike, most = starts[lengths == length], _STRETCH // length
        for first in range(0, len(alike), most):
            yield alike[first : first + most, None] + np.arange(length), transients


def triangle(rows: Float[np.ndarray, "signals samples"]) -> Float[np.ndarray, "_ signals"]:
    """An upper triangular R with R'R = rows·rows'. Cholesky is quicker, where it is accurate."""
    gram = rows @ rows.T
    try:
        R = np.linalg.cholesky(gram).T
        if (np.diagonal(R) > _LEAST_PIVOT * np.sqrt(np.diagonal(gram))).all():
            return R
    except np.linalg.LinAlgError:
        pass
    return _factor(rows.T)


class _Fit(NamedTuple):
    """The triangular factor of (nuisances, 1, signals, each filter's outputs, responses).

    It holds the fit for each length of memory.
    """

    series: Series
    poles: Poles
    R: Float[np.ndarray, "columns columns"]
    samples: int

    @staticmethod
    def of(series: Series, poles: Poles, starts: np.ndarray, lengths: np.ndarray) -> "_Fit":
        factors: list[np.ndarray] = []
        for rows, transients in by_stretch(starts, lengths, poles):
            present = series.signals[:, rows]
            responses = [series.signals[: series.predicted, rows + 1], series.outputs[:, rows]]
            forgotten = [series.nuisances[:, rows], np.ones((1, *rows.shape))]
            table = np.concatenate([*forgotten, present, *filtered(present, poles), *responses])
            table -= table @ transients @ transients.T
            factors.append(triangle(table.reshape(len(table), -1)))
            if len(factors) > 8:
                factors = [_joined(factors)]
        samples = int((lengths - len(poles)).sum())
        return _Fit(series, poles, _joined(factors), samples)

    def blurred(self, share: float) -> "_Fit":
        """The filters are orthonormal, so white errors add the same to the energy of each."""
        series, q = self.series, self.series.predicted + len(self.series.outputs)
        left = np.linalg.norm(self.R[self.width(0) :, -q:], axis=0)
        signals = np.pad(left[: series.predicted], (0, len(series.signals) - series.predicted))
        parts = [np.zeros(len(series.nuisances) + 1), np.tile(signals, 1 + len(self.poles)), left]
        errors = share * np.concatenate(parts) + _ROUNDING * math.sqrt(self.samples)
        return self._replace(R=triangle(np.vstack([self.R, np.diag(errors)]).T))

    def width(self, memory: int) -> int:
        return len(self.series.nuisances) + 1 + len(self.series.signals) * (1 + memory)

    def criteria(self) -> Float[np.ndarray, " memories"]:
        """The BIC of each length of memory, from none on."""
        responses, criteria = self.R[:, self.width(len(self.poles)) :], []
        for k in map(self.width, range(len(self.poles) + 1)):
            left = np.abs(np.diagonal(_factor(responses[k:])))
            misfit = 2 * self.samples * np.log(left).sum()
            criteria.append(misfit + k * len(left) * math.log(self.samples))
        return np.array(criteria)

    def excitation(self, memory: int) -> Float[np.ndarray, " inputs"]:
        """The deviation of each input that the other regressors do not explain."""
        inputs = self.predictor(memory).whitener[:, self.series.predicted :][
            :, : self.series.inputs
        ]
        return 1 / (np.linalg.norm(inputs, axis=0) * math.sqrt(self.samples))

    def predictor(self, memory: int) -> Predictor:
        series, k, first = self.series, self.width(memory), len(self.series.nuisances) + 1
        responses = self.R[:, self.width(len(self.poles)) :]
        whitener = np.linalg.inv(self.R[first:k, first:k]).T
        return Predictor(
            self.poles[:memory],
            responses[first:k].T @ whitener,
            _factor(responses[k:]).T / math.sqrt(max(self.samples - k, 1)),
            whitener,
            self.samples,
            series.predicted,
            series.inputs,
        )


def _joined(factors: Sequence[np.ndarray]) -> np.ndarray:
    return factors[0] if len(factors) == 1 else _factor(np.vstack(factors))


def _factor(columns: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(columns, mode="r"))
