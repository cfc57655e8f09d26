"""A predictor with memory: the next measured signals, from the present ones and their past.

Each signal passes through a chain of first-order filters, whose outputs are orthonormal. With the
pole 0 that is a delay line, and with one pole throughout they are Laguerre's. Given enough of them,
least squares finds the plant's Kalman predictor, in closed loop too. Hidden states, sensor errors,
coloured noise and late commands all become coefficients, and the residual is white.
"""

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
    coefficients: Float[np.ndarray, "responses regressors"]
    noise: Float[np.ndarray, "responses responses"]
    whitener: Float[np.ndarray, "_ regressors"]
    samples: int
    predicted: int
    inputs: int

    def drawn(self, random: np.random.Generator) -> "Predictor":
        """Another predictor that the log would support about as well."""
        G = random.standard_normal((len(self.noise), len(self.whitener)))
        return self._replace(coefficients=self.coefficients + self.noise @ G @ self.whitener)

    def system(self) -> System:
        """From the inputs to the predicted signals and the outputs.

        The state is the predicted signals, and then each filter's outputs.
        """
        n, stages = self.predicted, len(self.poles)
        k = self.coefficients.shape[1] // (stages + 1)
        present, *memories, inputs = np.split(np.eye(k + stages * k), n + k * np.arange(stages + 1))
        passed = np.vstack([present, inputs])
        fitted = self.coefficients @ np.vstack([passed, *memories])
        following = [fitted[:n]]
        for pole, memory in zip(self.poles, memories, strict=True):
            root = math.sqrt(1 - pole**2)
            following.append(pole * memory + root * passed)
            passed = root * memory - pole * passed
        return System.from_rows(np.vstack(following), np.vstack([present, fitted[n:]]))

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
        at_rest = series.signals[:, np.append(np.full(_SETTLING, rows[0]), rows)]
        logged = np.vstack([at_rest[:n], *filtered(at_rest, self.poles)])[:, _SETTLING:]
        rows, logged = rows[unknown_past:], logged[:, unknown_past:]
        pushes = B @ series.signals[n:, rows]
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


def filtered(signals: Float[np.ndarray, "*k rows"], poles: Poles) -> Iterator[np.ndarray]:
    """The output of each filter of a chain that starts at rest."""
    for pole in poles:
        root, memory = math.sqrt(1 - pole**2), np.zeros_like(signals)
        memory[..., 1:] = root * signals[..., :-1]
        power, shift = pole, 1
        while power > 1e-17 and shift < signals.shape[-1]:  # the recursion, by doubling
            memory[..., shift:] += power * memory[..., :-shift]
            power, shift = power**2, 2 * shift
        yield memory
        signals = root * memory - pole * signals


def by_stretch(
    starts: Int[np.ndarray, " _"], lengths: Int[np.ndarray, " _"], poles: Poles
) -> Iterator[tuple[Int[np.ndarray, "stretches rows"], Float[np.ndarray, "rows filters"]]]:
    """The rows of stretches of one length, and a basis of what the unknown past leaves there."""
    for length in np.unique(lengths).tolist():
        impulse = np.eye(1, length + 1)[0]
        transients = np.linalg.qr(np.stack([*filtered(impulse, poles)], axis=1)[1:])[0]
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
        return self._replace(R=_joined([self.R, np.diag(errors)]))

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
