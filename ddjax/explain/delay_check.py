"""Whether gains that were designed for no delay would survive one period of it.

This looks at the fitted model only, in NumPy. It is a warning, and no part of any certificate.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ddjax.laws.law import Law
from ddjax.laws.system import close, controller
from ddjax.plants.network import Units, unit_systems
from ddjax.synthesis.result import Design
from ddjax.text import spelled

_MOST_DENSE = 256  # states
_SQUARINGS = 16
_STEPS = 400
# A run ends early once it has grown or decayed by this many factors of e.
_EVIDENT = 30.0
# A radius this near to 1 cannot be told from it, by squaring and by a run.
_DENSE_DOUBT, _RUN_DOUBT = 1e-4, 5e-3


class _Loop(NamedTuple):
    """s⁺ = A s + B v and y = C s + D v for each unit with its law, and v = M y[around]."""

    A: Float[np.ndarray, "units s s"]
    B: Float[np.ndarray, "units s p"]
    C: Float[np.ndarray, "units p s"]
    D: Float[np.ndarray, "units p p"]
    M: Float[np.ndarray, "units p slots+1 p"]
    around: Int[np.ndarray, "units slots+1"]


def delay_warning(design: Design) -> str | None:
    """For a certified design of one network that assumes no delay, if it could not bear one."""
    asked = design.specification
    if asked.continuous or asked.delay or design.status.ndim != 1 or not design.certified:
        return None
    if design.problem.is_measured:  # which has no fitted model of the whole state
        return None
    radius, doubt = delayed_radius(design)
    if not radius > 1 + doubt:
        return None
    return (
        "these gains would not survive one period of delay between a sample and its command: the "
        f"fitted model then has a spectral radius of about {radius:.{3 if radius > 1.01 else 5}g}. "
        f"If your controller needs that time, design with {spelled('delay', 1)}."
    )


def delayed_radius(design: Design) -> tuple[float, float]:
    """The spectral radius with one period of delay, or NaN if it is not found; and its doubt."""
    loop = _delayed(design)
    with np.errstate(all="ignore"):
        if loop.A[..., 0].size <= _MOST_DENSE:
            return _by_squaring(loop), _DENSE_DOUBT
        return _by_running(loop), _RUN_DOUBT


def _delayed(design: Design) -> _Loop:
    (n, m, p), law = design.padded, jax.tree.map(np.asarray, Law.of(design))
    law, units = dataclasses.replace(law, delay=1), len(law.gain)
    fitted = unit_systems(Units.from_system(np.asarray(design.fit.model), design.padded))
    A, B, C, D = close(fitted, controller(law).without(~law.live_states(design.sizes)))
    v, y = slice(m, m + p), slice(n, n + p)
    neighbours = np.asarray(design.topology.neighbours)
    around = np.column_stack([np.arange(units), neighbours])
    M = np.where((around >= 0)[:, None, :, None], np.asarray(design.fit.coupling), 0.0)
    return _Loop(A, B[..., v], C[:, y], D[:, y, v], M, around)


def _by_squaring(loop: _Loop) -> float:
    """‖A^k‖ grows like the radius to the power of k."""
    units, p = loop.D.shape[:2]
    A, B, C, D = (
        np.einsum("ij,iab->iajb", np.eye(units), blocks).reshape(units * blocks.shape[1], -1)
        for blocks in loop[:4]
    )
    pairs = np.zeros((units, units, p, p))
    np.add.at(pairs, (np.arange(units)[:, None], loop.around), loop.M.swapaxes(1, 2))
    M = pairs.swapaxes(1, 2).reshape(units * p, -1)
    try:
        power = A + B @ M @ np.linalg.solve(np.eye(len(M)) - D @ M, C)
    except np.linalg.LinAlgError:
        return np.nan
    logs = [0.0]
    for _ in range(_SQUARINGS):
        if not (size := np.abs(power).max()):
            return 0.0
        logs.append(2 * logs[-1] + np.log(size))
        # Products with subnormal numbers are slow.
        power = np.where(np.abs(power) > 1e-100 * size, power / size, 0.0)
        power = power @ power
    return float(np.exp((logs[-1] - logs[-2]) / 2 ** (_SQUARINGS - 2)))


def _by_running(loop: _Loop) -> float:
    """The growth over the second half of a run from a random state."""
    units, p = loop.D.shape[:2]
    M = loop.M.reshape(units, p, -1)

    def apply(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("iab,ib->ia", blocks, vectors.reshape(units, -1))

    feedthrough = np.abs(loop.D @ M).sum(axis=-1).max()
    if not feedthrough < 0.9:
        return np.nan
    rounds = int(np.log(1e-4) / np.log(feedthrough))
    state, logs = np.random.default_rng(0).normal(size=loop.A.shape[:2]), [0.0]
    while len(logs) <= _STEPS and abs(logs[-1]) < _EVIDENT:
        free = apply(loop.C, state)
        v = apply(M, free[loop.around])
        for _ in range(rounds):
            v = apply(M, (free + apply(loop.D, v))[loop.around])
        state = apply(loop.A, state) + apply(loop.B, v)
        size = np.linalg.norm(state)
        state /= size
        logs.append(logs[-1] + np.log(size))
    later = np.array(logs[(len(logs) - 1) // 2 :])
    time = np.arange(len(later)) - (len(later) - 1) / 2
    return float(np.exp(time @ later / (time @ time)))
