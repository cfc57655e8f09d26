"""What a control engineer looks at before switching on, read off the loops of an examination."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Float

from ddjax.laws.system import System
from ddjax.refutation.loop import Loop
from ddjax.refutation.patches import Log
from ddjax.refutation.predictor import Predictor
from ddjax.refutation.result import Estimates

_FREQUENCIES = np.pi * np.geomspace(1e-6, 1, 720)
# A response is followed for this many steps, and then again and again with longer strides.
_STEPS, _STRIDES = 160, (1, 8, 64, 512, 4096)
# A model has its filters' poles too. No plant shows them, and rounding splits them by this much.
_SPLIT = 3e-3


class Estimator:
    """Keeps each unit's worst figures over the loops in which it is an inner unit.

    Attributes:
        slowest: the loop with the largest radius so far.
    """

    def __init__(self, log: Log, period: float | None) -> None:
        self.log, self.period = log, period
        self.slowest: Loop | None = None
        self.radius = 0.0
        self.low, self.high, self.delay, self.step, self.peak, self.noise = np.full(
            (6, len(log.sizes)), np.nan
        )

    def __call__(self, loop: Loop) -> None:
        if (loop_radius := radius(loop, loop.predictors[0])) >= self.radius:
            self.slowest, self.radius = loop, loop_radius
        if loop_radius >= 1:
            return
        closed, inner = loop.closed(loop.predictors[0]), loop.patch.inner(self.log)
        if np.abs(np.linalg.eigvals(closed.A)).max() > 1 + 1 / loop.predictors[0].samples:
            return  # by a mode that the log cannot judge
        frequencies, responses = _return_ratios(closed, len(loop.law.D))
        sizes, _, steps = step_responses(self.log, loop)
        noise = _noise(loop, closed)
        for k, (i, rows) in enumerate(
            zip(loop.patch.members, inputs_of(self.log, loop), strict=True)
        ):
            if i in inner:
                low, high, delay = margins(frequencies, responses[:, rows, rows])
                self.low[i], self.high[i] = np.fmax(self.low[i], low), np.fmin(self.high[i], high)
                self.delay[i], self.step[i] = np.fmin(self.delay[i], delay), sizes[k]
                peak = np.abs(steps[:, -len(noise) :, k][:, rows]).max()
                self.peak[i] = np.fmax(self.peak[i], peak)
                self.noise[i] = np.fmax(self.noise[i], noise[rows].max())

    def estimates(self) -> Estimates:
        seconds, radii = self.period or 1.0, np.full(3, np.nan)
        if (loop := self.slowest) is not None:
            best, richest = loop.predictors[0], loop.predictors[-1]
            drawn = [radius(loop, one) for one in (*loop.draws(best), *loop.draws(richest))]
            radii = np.append(self.radius, np.quantile(drawn, [0.95, 0.05]))
        decays = -np.log(radii) / seconds
        return Estimates(
            np.asarray(self.period or np.nan),
            np.asarray(decays[0]),
            decays[1:],
            np.column_stack([self.low, self.high]),
            self.delay * seconds,
            self.step,
            self.peak,
            self.noise,
        )


def shown_poles(loop: Loop, predictor: Predictor) -> Complex[np.ndarray, " _"]:
    poles, filters = loop.poles(predictor), np.array(predictor.poles) ** loop.ratio
    return poles[(np.abs(poles[:, None] - filters) > _SPLIT).all(axis=1)]


def radius(loop: Loop, predictor: Predictor) -> float:
    return float(np.abs(shown_poles(loop, predictor)).max(initial=_SPLIT))


def inputs_of(log: Log, loop: Loop) -> Iterator[slice]:
    """Each member's rows of u."""
    first = 0
    for i in loop.patch.members:
        yield slice(first, first := first + log.sizes[i].m)


def _return_ratios(closed: System, m: int) -> tuple[np.ndarray, Complex[np.ndarray, "_ m m"]]:
    """From what is added to u to the law's u, at angles that include those of the poles."""
    from scipy.linalg import schur

    T, Z = schur(closed.A, output="complex")
    frequencies = np.union1d(_FREQUENCIES, np.abs(np.angle(np.diagonal(T))).clip(1e-6))
    z, B = np.exp(1j * frequencies), Z.conj().T @ closed.B[:, :m]
    states = np.zeros((len(T), len(z), m), complex)
    for k in reversed(range(len(T))):
        later = np.tensordot(T[k, k + 1 :], states[k + 1 :], 1)
        states[k] = (B[k] + later) / (z - T[k, k])[:, None]
    return frequencies, np.tensordot(closed.C[-m:] @ Z, states, 1).swapaxes(0, 1) + closed.D[
        -m:, :m
    ]


def margins(
    frequencies: Float[np.ndarray, " f"], responses: Complex[np.ndarray, "f m m"]
) -> tuple[float, float, float]:
    """The least and the greatest factor on u, and the delay in steps, that a stable loop bears.

    A factor κ puts a pole at e^(iω) if κ = 1 + 1/λ for an eigenvalue λ of the response there. A
    gain has a real κ, and a delay τ has κ = e^(−iωτ).
    """
    eigenvalues = np.linalg.eigvals(responses)
    factors = 1 + 1 / np.where(np.abs(eigenvalues) > 1e-12, eigenvalues, 1e-12)
    gains = np.append(_crossings(frequencies, factors, factors.imag)[1], factors[[0, -1]]).real
    at, turns = _crossings(frequencies, factors, np.log(np.abs(factors) + 1e-300))
    delay = (-np.angle(turns) % (2 * np.pi) / at).min(initial=np.inf)
    low, high = gains[gains < 1].max(initial=0.0), gains[gains > 1].min(initial=np.inf)
    return low * (low > 1e-4), high if high < 1e9 else np.inf, delay


def _crossings(
    frequencies: np.ndarray, factors: np.ndarray, distance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies at which one factor's distance passes zero, and that factor there."""
    before = np.flatnonzero(np.diff((distance > 0).sum(axis=1)))
    start = np.abs(distance[before] / (np.abs(factors[before]) + 1)).argmin(axis=1)
    end = np.abs(factors[before + 1] - factors[before, start, None]).argmin(axis=1)
    a, b = distance[before, start], distance[before + 1, end]
    share = np.abs(a) / (np.abs(a) + np.abs(b) + 1e-300)
    return (
        (1 - share) * frequencies[before] + share * frequencies[before + 1],
        (1 - share) * factors[before, start] + share * factors[before + 1, end],
    )


def step_responses(
    log: Log, loop: Loop
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "times x+y+u members"]]:
    """The size of each member's step, the times in steps, and the loop's outputs after it."""
    members, closed = loop.patch.members, loop.closed(loop.predictors[0])
    m, read = loop.law.D.shape
    sizes = np.array([log.channels("y", i)[0, loop.patch.usable].std() for i in members])
    x, y = (np.cumsum([0, *(log.sizes[i][k] for i in members)]) for k in (0, 2))
    pushes = np.zeros((m + read, len(members)))
    for k, i in enumerate(members):
        output_state = log.state_of(i)[0]
        if read > x[-1]:
            pushes[m + x[-1] + y[k], k] = -sizes[k]
        elif output_state is not None:
            pushes[m + x[k] + output_state, k] = -sizes[k]
        else:
            pushes[:, k] = sizes[k] = np.nan
    n = len(closed.A)
    held = np.block([[closed.A, closed.B], [np.eye(m + read, n + m + read, n)]])
    state, times, states = np.vstack([np.zeros((n, len(members))), pushes]), [0], []
    for stride in _STRIDES:
        if times[-1] < loop.predictors[0].samples:  # the model says nothing of longer times
            leap = np.linalg.matrix_power(held, stride)
            for _ in range(_STEPS):
                states.append(state)
                state = leap @ state
                times.append(times[-1] + stride)
    return sizes, np.array(times[:-1]), np.hstack([closed.C, closed.D]) @ np.array(states)


def _noise(loop: Loop, closed: System) -> Float[np.ndarray, " m"]:
    """The deviation of each u, once the predictor's errors have acted for as long as the log."""
    predictor, C = loop.predictors[0], closed.C[-len(loop.law.D) :]
    if loop.ratio != round(loop.ratio):
        return np.full(len(C), np.nan)
    A, errors = loop._replace(ratio=1.0).plant(predictor).A, predictor.noise[: predictor.predicted]
    errors, covariance = np.pad(errors, ((0, len(A) - len(errors)), (0, 0))), np.zeros_like(A)
    for _ in range(round(loop.ratio)):
        covariance, errors = covariance + errors @ errors.T, A @ errors
    covariance, power = np.pad(covariance, (0, len(closed.A) - len(A))), closed.A
    for _ in range(math.ceil(math.log2(predictor.samples))):
        covariance, power = covariance + power @ covariance @ power.T, power @ power
    return np.sqrt(np.abs(np.diagonal(C @ covariance @ C.T)))
