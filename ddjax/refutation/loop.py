"""Close a law on the predictor of a patch, and judge whether the loop is unstable beyond doubt."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ddjax.laws.law import Law, side_by_side
from ddjax.laws.system import System, close, controller
from ddjax.refutation.patches import Log, Patch, Signals, signals_of
from ddjax.refutation.predictor import Predictor, fit

DRAWS = 40
# Two periods that differ by less than this share are the same.
SAME_PERIOD = 0.01
# A steady disturbance is a pole that lies within the first number of the unit circle, and that the
# law moves by less than the second. Both count in units of one over the rows of the log.
_STEADY, _UNMOVED = 10.0, 2.0
# A law runs much faster than the log if its period is below this share of the log's. Its modes then
# count only if they move by less than the second number from one row to the next.
MUCH_FASTER, _FASTEST_TURN = 0.75, 1.0
# A matrix is squared at most this often, and no further once its squared norm passes the second.
_SQUARINGS, _LARGEST_POWER = 14, 1e100


class Loop(NamedTuple):
    """A law on the model of a patch.

    Attributes:
        plain: the predictor without memory.
        predictors: the one that the log supports best, and then those with more memory.
        ratio: the law's period over the log's.
        lines_open: whether the units around follow the members' outputs, or rest.
        d_outside: whether measured disturbances rest, or follow the states as predicted.
    """

    patch: Patch
    signals: Signals
    plain: Predictor
    predictors: list[Predictor]
    law: System
    ratio: float
    lines_open: bool = False
    d_outside: bool = False

    @staticmethod
    def on(log: Log, patch: Patch, laws: Mapping[int, Law]) -> "Loop":
        signals, law = signals_of(log, patch), side_by_side([laws[i] for i in patch.members])
        plain, predictors = fit(signals.series, patch.memory)
        return Loop(patch, signals, plain, predictors, controller(law), period_ratio(log, law))

    def plant(self, predictor: Predictor) -> System:
        """From u to (x, y), in physical units and at the law's period."""
        (A, B, C, D), signals, m = predictor.system(), self.signals, predictor.inputs
        scale = signals.scale[predictor.predicted :]
        following = np.concatenate([A, B / scale], axis=-1)
        outputs = signals.measured @ np.concatenate([C, D / scale], axis=-1)
        if self.d_outside:
            following[..., signals.disturbances, :] = 0.0
        k = A.shape[-1] + m
        rows = [following[..., :k], outputs[..., :k]]
        if self.lines_open:
            near = signals.nearest @ outputs
            around = np.linalg.solve(np.eye(len(scale) - m) - near[..., k:], near[..., :k])
            rows = [part[..., :k] + part[..., k:] @ around for part in (following, outputs)]
        return resampled(System.from_rows(*rows), self.ratio)

    def closed(self, predictor: Predictor) -> System:
        return close(self.plant(predictor), self.law)

    def draws(self, predictor: Predictor) -> list[Predictor]:
        return [predictor._replace(coefficients=one) for one in _drawn(predictor).coefficients]

    def poles(self, predictor: Predictor) -> Complex[np.ndarray, " _"]:
        """Those of the closed loop, as far as the log can speak of them."""
        poles = np.linalg.eigvals(self.closed(predictor).A)
        return poles[self.counts(poles, predictor)]

    def counts(self, poles: np.ndarray, predictor: Predictor) -> np.ndarray:
        """A law that runs much faster than the log has modes that the log says nothing of."""
        turns = np.abs(np.log(poles + 1e-300j)) / self.ratio
        is_seen = (turns < _FASTEST_TURN) | (self.ratio >= MUCH_FASTER)
        return is_seen & ~self._is_steady(poles, predictor)

    def decays(self, predictor: Predictor) -> bool:
        return not self.is_unstable(self.closed(predictor).A, predictor)

    def is_unstable(self, A: Float[np.ndarray, "n n"], predictor: Predictor) -> bool:
        """Whether a pole that counts grows, where A is that of the loop on this predictor."""
        beyond_steady = 1 + (_STEADY + _UNMOVED) * self.ratio / predictor.samples
        grows = grows_by_squaring(A, beyond_steady if self.ratio >= MUCH_FASTER else math.inf)
        if grows is not None:
            return grows
        poles = np.linalg.eigvals(A)
        return bool(self.counts(poles[np.abs(poles) > 1], predictor).any())

    def _is_steady(self, poles: np.ndarray, predictor: Predictor) -> np.ndarray:
        """A sinusoid or a drift among the noise is a pole on the unit circle that no law moves."""
        resolution = self.ratio / predictor.samples
        if not (np.abs(np.abs(poles) - 1) < (_STEADY + _UNMOVED) * resolution).any():
            return np.zeros(len(poles), bool)
        free = np.linalg.eigvals(self.plant(predictor).A)
        free = free[np.abs(np.abs(free) - 1) < _STEADY * resolution]
        return (np.abs(poles[:, None] - free) < _UNMOVED * resolution).any(axis=1)


def _drawn(predictor: Predictor) -> Predictor:
    """The same ones each time, so that a verdict does not change from run to run."""
    return predictor.drawn(np.random.default_rng(0), DRAWS)


def grows_by_squaring(A: Float[np.ndarray, "n n"], radius: float) -> bool | None:
    """False if all poles decay, True if one lies beyond this radius, and None if that stays open.

    The spectral radius ρ has |trace Aᵏ| / n ≤ ρᵏ ≤ ‖Aᵏ‖, and a few products cost far less than the
    eigenvalues. Either bound must hold by a factor of 2, which leaves room for rounding.
    """
    for squarings in range(_SQUARINGS):
        energy = np.vdot(A, A)
        if energy < 1 / 4:
            return False
        if not energy < _LARGEST_POWER:
            break
        if math.log(abs(A.trace()) / (2 * len(A)) + 1e-300) > 2**squarings * math.log(radius):
            return True
        A = A @ A
    return None


class Share:
    """Of the predictors that are drawn, those under which a loop is unstable.

    A draw is judged only when a question about the share is still open without it.
    """

    def __init__(self, verdicts: Iterator[bool]) -> None:
        self.verdicts, self.least, self.most = verdicts, 0, DRAWS

    def reaches(self, share: float) -> bool:
        while self.least / DRAWS < share <= self.most / DRAWS:
            if next(self.verdicts):
                self.least += 1
            else:
                self.most -= 1
        return self.least / DRAWS >= share


class Instability(NamedTuple):
    """The unstable mode of a loop that is least in doubt.

    Attributes:
        growth: the logarithm of its radius.
        score: that over its standard error.
        part: each member's participation factor, over the largest.
    """

    growth: float
    score: float
    share: Share
    part: dict[int, float]


def instability(loop: Loop, predictor: Predictor) -> Instability | None:
    """A pole moves by w'ΔA v to first order, where w' and v are its eigenvectors."""
    A = loop.closed(predictor).A
    if grows_by_squaring(A, math.inf) is False:
        return None
    poles, right = np.linalg.eig(A)
    growing = np.flatnonzero((np.abs(poles) > 1) & (poles.imag >= 0))
    growing = growing[loop.counts(poles[growing], predictor)]
    poles, right = poles[growing], right[:, growing]
    if not (np.abs(poles) > 1 + 1e-9).any():
        return None
    # One step of inverse iteration gives w, and needs no other mode to have an eigenvector.
    shifted = (A.T - (1 + 1e-12) * pole * np.eye(len(A)) for pole in poles)
    left = np.column_stack([*map(np.linalg.solve, shifted, right.T.conj())])
    left /= np.linalg.norm(left, axis=0)
    drawn = _drawn(predictor)
    matrices = loop.closed(drawn).A
    moves = [(left * ((one - A) @ right)).sum(axis=0) for one in matrices]
    errors = np.real(np.array(moves) / ((left * right).sum(axis=0) * poles))
    scores = np.log(np.abs(poles)) / (np.sqrt((errors**2).mean(axis=0)) + 1e-300)
    worst = scores.argmax()
    draws = (drawn._replace(coefficients=one) for one in drawn.coefficients)
    share = Share(map(loop.is_unstable, matrices, draws))

    owner, size = loop.signals.owner[: predictor.predicted], np.abs(left * right)[:, worst]
    sizes = {i: size[: len(owner)][owner == i].max() for i in loop.patch.members}
    part = {i: float(factor / (max(sizes.values()) + 1e-300)) for i, factor in sizes.items()}
    return Instability(math.log(abs(poles[worst])), float(scores[worst]), share, part)


def period_ratio(log: Log, law: Law) -> float:
    """The law's period over the log's, as a whole number if it is near one."""
    if law.period is None or log.step is None:
        return 1.0
    ratio = float(law.period) / log.step
    return (
        float(round(ratio)) if abs(ratio - round(ratio)) <= SAME_PERIOD * min(ratio, 1) else ratio
    )


def resampled(system: System, ratio: float) -> System:
    """The system with its input held for `ratio` steps.

    That is exact for a whole number. Any other goes through the differential equation for which
    the system is the trapezoid rule, and so misses what is too fast for its steps.
    """
    if ratio == 1:
        return system
    (*stack, n, m), rows = system.B.shape, np.concatenate([system.A, system.B], axis=-1)
    below = [(0, 0)] * len(stack) + [(0, m), (0, 0)]
    if ratio == round(ratio):
        step = np.linalg.matrix_power(
            np.pad(rows, below) + np.diag([0] * n + [1] * m), round(ratio)
        )
    else:
        from scipy.linalg import expm

        rates = 2 * np.linalg.solve(system.A + np.eye(n), rows - np.eye(n, n + m))
        step = expm(ratio * np.pad(rates, below))
    return system._replace(A=step[..., :n, :n], B=step[..., :n, n:])
