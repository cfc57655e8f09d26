"""Tests of what a certificate assumes and a closed loop would not show.

Most return the figure that refutes an assumption, or None. A `risk` is the probability with which
a test may do so wrongly.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ddjax.laws.law import Law
from ddjax.laws.system import System, close, controller
from ddjax.refutation.equations import (
    Equations,
    Rows,
    changes,
    chi_squared,
    past,
    regress,
    spans,
    windows,
)
from ddjax.refutation.predictor import filtered

# Noise is coloured if slow errors are this many times as large as the stated ones, and this many
# times as large as the quick ones. Less can come from a real circuit's curvature and ripple.
_COLOUR, _OVER_QUICK = 2.0, 1.25
# The trapezoid rule may leave these shares of a change unexplained, in a step and in a window.
_QUADRATURE, _SUMMED_QUADRATURE = 0.02, 0.005
_LAG_SPANS = (16, 32, 64, 128)
_MOST_TAPS = 400
# The filters under which a disturbance's answer is sought, from one row on to a few hundred.
_RESPONSE = (0.0, 0.5, 0.85, 0.95, 0.97, 0.99)
_LAST_ROWS, _REWEIGHTINGS = (0.0, 0.0, 0.0), 8


class Stated(NamedTuple):
    """What a unit's certificate takes its noise to be. A kind that is not stated is zero.

    Attributes:
        sensors: the deviation of the Gaussian errors on each of its (x, u, v).
        process: that of the Gaussian noise that a usual step adds to each state.
        bounded: the root of the bound on the mean square that a usual step adds to each state.
        bounded_sensors: the bound on the errors of each of its (x, u, v).
    """

    sensors: Float[np.ndarray, " r"]
    process: float
    bounded: Float[np.ndarray, " n"]
    bounded_sensors: Float[np.ndarray, " r"]


def colour(unit: Equations, noise: Stated, continuous: bool, risk: float) -> float | None:
    """How many times too large the part of the noise is that white noise cannot explain."""
    if noise.sensors.any() or noise.bounded_sensors.any():
        return _slow_errors(unit, noise, continuous, risk)
    return _predictable_noise(unit, noise, continuous, risk)


def _slow_errors(unit: Equations, noise: Stated, continuous: bool, risk: float) -> float | None:
    """White errors average out in a wide window as they must, and slow ones do not."""
    n, r = len(unit.x), len(noise.sensors)
    levels = np.vstack([unit.x, unit.u, unit.v, unit.d, unit.steps])
    table = np.vstack([unit.change, *(unit.rates() if continuous else [levels])])
    quickest, worst = None, 0.0
    for span in spans(unit.paired, 4, len(table)):
        sums, weights = windows(table, unit.paired, span)
        if sums.shape[1] < 2 * len(table):
            break
        fit, slopes = regress(sums[:n], sums[n:]), np.diff(weights, prepend=0.0)
        model, energy = np.abs(fit.coefficients[:, :r]), weights @ weights
        random = (slopes @ slopes) * noise.sensors[:n] ** 2 * (1 + np.diagonal(model))
        random += energy * (model**2 @ noise.sensors**2 + noise.process**2)
        bounded = np.abs(slopes).sum() * noise.bounded_sensors[:n]
        bounded += weights.sum() * model @ noise.bounded_sensors
        bounded += math.sqrt(energy * len(unit.usable) / fit.freedom) * noise.bounded
        bounded += (_SUMMED_QUADRATURE if continuous else 1e-9) * np.sqrt((sums[:n] ** 2).mean(1))
        ratio = np.maximum(np.sqrt(fit.variance) - bounded, 0.0) / np.sqrt(random + 1e-300)
        quickest = ratio if quickest is None else quickest
        chance = math.sqrt(chi_squared(fit.freedom, risk) / fit.freedom)
        beyond = (ratio > chance * np.maximum(_OVER_QUICK * quickest, _COLOUR)) & (random > 0)
        worst = max(worst, ratio[beyond].max(initial=0.0))
    return worst or None


def _predictable_noise(
    unit: Equations, noise: Stated, continuous: bool, risk: float
) -> float | None:
    """With exact sensors, nothing that came before a step tells anything of its white noise."""
    rows = unit.paired if continuous else unit.usable
    signals = np.vstack([unit.x, unit.u, unit.v, unit.d])
    present = np.vstack([signals, np.ones(len(rows))])
    root = np.sqrt(unit.steps[rows])
    earlier = np.vstack([present, *past(signals)])[:, rows] * root
    if rows.sum() < 3 * len(earlier):
        return None
    regressors = np.vstack(unit.rates()) if continuous else present
    table, n = np.vstack([unit.change, regressors])[:, rows] / root, len(unit.x)
    split = regress(table, earlier)
    foreseen = table - split.residual
    misfit = np.sqrt(regress(foreseen[:n], foreseen[n:]).energy)
    deviation = np.maximum(np.sqrt(split.variance[:n]), noise.process)
    allowed = deviation * math.sqrt(chi_squared(len(earlier) - len(present), risk))
    allowed += noise.bounded * math.sqrt(rows.sum())
    allowed += (_QUADRATURE if continuous else 1e-9) * np.linalg.norm(table[:n], axis=1)
    ratio = (misfit / (allowed + 1e-300)).max()
    return float(ratio) if ratio > 1 else None


def independence(unit: Equations) -> float:
    """The risk in saying that a measured disturbance answers to the unit's own excitation.

    What is new in u is independent of a disturbance from outside, in closed loop too, and so of
    anything that is computed from that disturbance alone.
    """
    rows, known = unit.paired, np.vstack([unit.x, unit.d])
    earlier = np.vstack([known, *past(np.vstack([known, unit.u])), np.ones(len(rows))])
    if not len(unit.d) or rows.sum() < 3 * len(earlier):
        return 1.0
    excitation = regress(unit.u * rows, earlier * rows).residual
    excitation = excitation[
        np.linalg.norm(excitation, axis=1) > 1e-7 * np.linalg.norm(unit.u, axis=1)
    ]
    answer = np.vstack([part for d in unit.d for part in _surprises(d, rows)])
    forwards = [excitation, *filtered(excitation, _RESPONSE)]
    backwards = [answer, *(part[:, ::-1] for part in filtered(answer[:, ::-1], _RESPONSE))]
    score = 0.0
    for cause, effect in zip(forwards, backwards, strict=True):
        # Either variance is right if one of the two series is white, however uneven its size.
        variance = np.maximum(cause**2 @ answer.T**2, excitation**2 @ effect.T**2)
        score = max(score, (np.abs(cause @ answer.T) / np.sqrt(variance + 1e-300)).max(initial=0))
    tests = 2 * len(forwards) * len(unit.u) * len(answer)
    return tests * math.exp(-(score**2) / 2)


def _surprises(d: Float[np.ndarray, " rows"], rows: Bool[np.ndarray, " rows"]) -> Iterator[Rows]:
    """What its own past does not predict of a signal; and the same where its jumps do not count.

    A load that is switched has a few large surprises, which hide a small answer to the voltage.
    """
    change, earlier = changes(d[None]) * rows, np.vstack([d, *past(d[None]), rows]) * rows
    left, least = regress(change, earlier).residual, 1e-7 * d.std()
    yield left * (left.std() > least)
    earlier = np.vstack([d, *filtered(d[None], _LAST_ROWS), rows]) * rows
    for _ in range(_REWEIGHTINGS):
        usual = max(3 * np.median(np.abs(left[:, rows])), least)
        weights = usual / np.maximum(np.abs(left), usual)
        left = change - regress(change * weights, earlier * weights).coefficients @ earlier
    yield np.clip(left, -usual, usual) * (usual > least)


class Lag(NamedTuple):
    """ẋ = A x + B u(t − lag) with the port at rest, where time counts in usual steps."""

    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n m"]
    lag: Float[np.ndarray, " m"]
    error: Float[np.ndarray, " m"]


def lag_of(unit: Equations) -> Lag | None:
    """A late command, and a filter before or behind the plant, all add −lag·B u̇ to first order."""
    n, m = len(unit.x), len(unit.u)
    levels, further = unit.rates()
    table, best = np.vstack([unit.change, levels, further]), None
    for span in _LAG_SPANS:
        sums, _ = windows(table, unit.paired, span)
        if sums.shape[1] < 2 * len(table):
            continue
        fit, steps = regress(sums[:n], sums[n:]), slice(len(levels), len(levels) + m)
        A, B = fit.coefficients[:, :n], fit.coefficients[:, n : n + m]
        variance = fit.variance + 1e-18 * (sums[:n] ** 2).mean(axis=1) + 1e-300
        weighted = B / variance[:, None]
        information = (weighted * B).sum(axis=0) + 1e-300
        lag = -(weighted * fit.coefficients[:, steps]).sum(axis=0) / information
        with np.errstate(over="ignore"):  # an input that does not act has any lag
            error = np.sqrt((fit.spread[steps] + lag**2 * fit.spread[n : n + m]) / information)
        if best is None or error.sum() < best.error.sum():
            best = Lag(A, B, lag, error)
    return best


def unbearable_lag(
    unit: Equations, law: Law, outputs: Float[np.ndarray, "p n"], ratio: float, risk: float
) -> float | None:
    """A lag that the log shows beyond doubt, and under which the unit's own loop is unstable.

    A log seldom tells a filter from a pure delay, so the lag is taken to be the worse of the two,
    and as long as it may well be. `ratio` is the law's period over the usual step.
    """
    model = lag_of(unit)
    if model is None:
        return None
    evident = model.lag > math.sqrt(-2 * math.log(risk)) * model.error
    longest = np.where(evident, model.lag + 2 * model.error, 0.0)

    def is_stable(lag: np.ndarray) -> bool:
        plant = _delayed(ratio * model.A, ratio * model.B, outputs, lag / ratio)
        return np.abs(np.linalg.eigvals(close(plant, controller(law)).A)).max() <= 1 + 1e-9

    if not evident.any() or is_stable(longest) or not is_stable(0 * longest):
        return None
    return float(model.lag[evident].max())


def _delayed(A: np.ndarray, B: np.ndarray, outputs: np.ndarray, lag: np.ndarray) -> System:
    """From u to (x, y), sampled with a period of 1. The states are x and the earlier inputs."""
    from scipy.linalg import expm

    (n, m), lag = B.shape, np.minimum(lag, _MOST_TAPS / len(lag))
    rates, taps = np.pad(np.hstack([A, B]), ((0, m), (0, 0))), int(lag.max()) + 1
    x, *earlier, u = np.split(np.eye(n + m * (taps + 1)), n + m * np.arange(taps + 1))
    whole, inputs = expm(rates)[:n], [u, *earlier]
    following = whole[:, :n] @ x
    for j, (age, part) in enumerate(zip(*np.divmod(lag, 1), strict=True)):
        newer = expm((1 - part) * rates)[:n, n + j]
        following += np.outer(newer, inputs[int(age)][j])
        following += np.outer(whole[:, n + j] - newer, inputs[int(age) + 1][j])
    return System.from_rows(np.vstack([following, *inputs[:-1]]), np.vstack([x, outputs @ x]))
