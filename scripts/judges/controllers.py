"""The laws that are judged: an exported C file, and PI controllers that are tuned on a log."""

import ctypes
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np

from scripts.judges.rigs import Rig

Controller: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From every unit's y and set point to its command."""
Start: TypeAlias = Callable[[np.ndarray, np.ndarray], Controller]
"""A controller that takes over without a bump, at this y and this u."""

LAGS = 30
PEAK_SENSITIVITY = 1.4
_STATE_BYTES = 4096  # more than any ddjax_state of a unit with one sensor


def compiled(source: Path) -> Start:
    """The law of a C file that ddjax has exported."""
    binary = source.with_suffix(".so")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", binary, source], check=True)
    library = ctypes.CDLL(str(binary))

    def pointer(value: float) -> ctypes.Array:
        return (ctypes.c_double * 1)(value)

    def start(y: np.ndarray, u: np.ndarray) -> Controller:
        states = [ctypes.create_string_buffer(_STATE_BYTES) for _ in y]
        for i, state in enumerate(states):
            if library.ddjax_start(state, ctypes.c_long(i), pointer(y[i]), pointer(u[i])):
                raise ValueError(f"{source} has no law for unit {i}")

        def step(y: np.ndarray, r: np.ndarray) -> np.ndarray:
            commands = [pointer(0.0) for _ in states]
            for i, state in enumerate(states):
                library.ddjax_step(state, pointer(y[i]), pointer(y[i]), pointer(r[i]), commands[i])
            return np.ravel(commands)

        return step

    return start


def pi(rig: type[Rig], proportional: np.ndarray, integral: np.ndarray) -> Start:
    """As in ddjax's laws, an integrator stops while it would push a clamped u further out."""

    def start(_: np.ndarray, u: np.ndarray) -> Controller:
        total = u.copy()

        def step(y: np.ndarray, r: np.ndarray) -> np.ndarray:
            wanted, rise = total + proportional * (r - y), rig.period * integral * (r - y)
            command = np.clip(wanted, *rig.input_range)
            total[:] += np.where((wanted - command) * rise > 0, 0.0, rise)
            return command

        return step

    return start


def impulse_response(y: np.ndarray, u: np.ndarray, length: int) -> np.ndarray:
    """Indexed (time, y, u), of a least-squares fit of the whole network with `LAGS` lags."""
    signals, units = np.hstack([y[: len(u)], u]), y.shape[1]
    past = np.hstack([signals[LAGS - k : len(u) - k] for k in range(1, LAGS + 1)])
    fit = np.linalg.lstsq(np.c_[past, np.ones(len(past))], y[LAGS : len(u)])[0][:-1].T
    memory, response = np.eye(2 * units * LAGS, units, -units), [np.zeros((units, units))]
    for _ in range(length - 1):
        response.append(fit @ memory)
        memory = np.vstack([response[-1], np.zeros((units, units)), memory[: -2 * units]])
    return np.array(response)


def simc(rig: type[Rig], response: np.ndarray) -> Start:
    """Skogestad's rule for tight control, on a lag and a dead time for each unit.

    Those come from the times at which its step response first reaches 28.3 % and 63.2 %.
    """
    steps = np.diagonal(response.cumsum(axis=0), axis1=1, axis2=2)
    gain = steps[-1]
    early, late = (rig.period * (steps / gain > share).argmax(axis=0) for share in (0.283, 0.632))
    lag = 1.5 * (late - early)
    dead_time = np.maximum(late - lag, 0) + (rig.delay + 0.5) * rig.period
    proportional = lag / (2 * gain * dead_time)
    return pi(rig, proportional, proportional / np.minimum(lag, 8 * dead_time))


def robust(rig: type[Rig], response: np.ndarray) -> Start:
    """Åström and Hägglund's rule: the most integral action within a peak of the sensitivity.

    The peak is that of the whole network, whose units share two gains, each over its static gain.
    Both grow from nearly zero and stop at the first excess, so the fitted loop stays stable.
    """
    angles = np.geomspace(0.1 / len(response), np.pi, 300)
    turns = np.exp(-1j * np.outer(angles, rig.delay + np.arange(len(response))))
    gain = np.diagonal(response.sum(axis=0))
    plant = np.tensordot(turns, response, 1) / gain

    def is_robust(proportional: float, integral: float) -> bool:
        loop = plant * (proportional + integral / (np.exp(1j * angles) - 1))[:, None, None]
        least = np.linalg.svd(np.eye(len(gain)) + loop, compute_uv=False).min()
        return least * PEAK_SENSITIVITY >= 1

    best = (0.0, angles[0])
    for proportional in [0.0, *np.geomspace(0.01, 100, 40)]:
        if not is_robust(proportional, integral := angles[0]):
            break
        for factor in (2, 1.1):
            while is_robust(proportional, factor * integral):
                integral *= factor
        best = max(best, (proportional, integral), key=lambda gains: gains[1])
    return pi(rig, best[0] / gain, best[1] / gain / rig.period)
