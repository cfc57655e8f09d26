"""The choice of one unit's predictor, in NumPy: which to try next, and which law to keep.

Predictors are tried in the order of their information criterion. A certificate takes its predictor
as right, so each certified law is closed on a richer one too, where it must keep its promises.
"""

import dataclasses
import enum
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ddjax.evidence.predictor import Predictor, fit
from ddjax.evidence.signals import Signals, moments
from ddjax.laws.filters import filtered
from ddjax.laws.law import Law
from ddjax.laws.system import System, close, controller
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray
from ddjax.options import GIVEN
from ddjax.synthesis.certify import withheld
from ddjax.synthesis.measured.certify import FREQUENCIES
from ddjax.synthesis.measured.loop import covariance, loop_of, rate_of, regulator, state_widths
from ddjax.synthesis.outcome import Outcome
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.status import Status

POLES = (0.0, 0.3, 0.5, 0.7, 0.85, 0.93, 0.97, 0.985)
# The most stages of a predictor that is chosen, and of one that a law is held against.
STAGES, RICH_STAGES = 3, 6
# A richer predictor needs this many samples for each coefficient of a row.
SAMPLES_EACH = 8
# A mode is one of the noise if u drives it and the law moves it by less than this many standard
# errors, and by less than this share of its distance from the unit circle.
UNREACHED, UNMOVED = 2.0, 0.5
# The search ends with a law whose cost is within this factor of the LQR's, or with so many laws.
GOOD_ENOUGH, MOST_LAWS = 4.0, 3
# A predictor that fits worse must lower the cost by this factor.
WORTH_IT = 2.0


class Support(enum.IntEnum):
    """What the richer predictors say of a law. It is in doubt if their noise has a slower mode."""

    CONTRADICTED = 0
    IN_DOUBT = 1
    KEPT = 2


class Trial(NamedTuple):
    outcome: Outcome
    support: Support
    cost: float
    misfit: float


class Search:
    """Design on the first predictor that is `waiting`, and `tell` the outcome, until none is."""

    def __init__(self, signals: Signals, problem: Problem) -> None:
        self.problem, model = problem, problem.estimated
        self.rate, risk = float(rate_of(problem)), 1 - model.confidence
        # No law moves the filters' poles, so they must be well within the rate.
        usual = [pole for pole in POLES if pole < self.rate**2]
        poles = usual if model.filter_pole is None else [float(model.filter_pole)]
        depths = range(STAGES + 1) if model.memory is None else [model.memory]
        fits = {}
        for pole in sorted({*usual, *poles}):
            sums = moments(signals, np.float64(pole), max(RICH_STAGES, *depths))
            for stages in {*range(RICH_STAGES + 1), *depths} - ({0} if pole != poles[0] else set()):
                fits[stages, pole] = fit(signals, sums, stages, risk)
        ranked = sorted(fits, key=lambda key: (not fits[key].excited, fits[key].criterion, key))
        asked = [
            fits[stages, pole] for stages, pole in ranked if stages in depths and pole in poles
        ]
        usable = [one for one in asked if one.excited and one.valid]
        usable = [one for one in usable if _is_short(one)] or usable
        self.waiting = usable or [min(asked, key=lambda one: one.stages)]
        self.judges = [
            fits[key] for key in ranked if key[1] in usual and _is_well_founded(fits[key])
        ]
        self.trials: list[Trial] = []
        self.refusals: list[Outcome] = []

    def tell(self, outcome: Outcome) -> None:
        tried = self.waiting.pop(0)
        if outcome.status != Status.CERTIFIED:
            self.refusals.append(outcome)
            return
        gains = {name: getattr(outcome, name) for name in GIVEN}
        form, pole = self.problem.form, outcome.filter_pole
        law = controller(Law(**gains, filter_pole=pole, period=form.period, delay=form.delay))
        richer = [judge for judge in self.judges if judge.stages > tried.stages]
        judges = {id(judge): judge for judge in self.judges[:1] + richer[:1] if judge is not tried}
        support = min((self._support(law, one) for one in judges.values()), default=Support.KEPT)
        cost, fittest = 0.0, (self.judges or [tried])[0]
        if support != Support.CONTRADICTED and self.problem.targets.gain is None:
            cost = self._excess(law, fittest)
        excess = max(tried.criterion - fittest.criterion, 0) / (tried.samples * len(tried.centre))
        self.trials.append(Trial(outcome, support, cost, np.exp(excess / 2)))
        laws = sum(trial.support != Support.CONTRADICTED for trial in self.trials)
        if laws == MOST_LAWS or (support == Support.KEPT and cost < GOOD_ENOUGH):
            self.waiting.clear()

    @property
    def outcome(self) -> Outcome:
        """Without any law, it is that of the best predictor for which the solver had an answer."""
        if not self.trials:
            return min(self.refusals, key=lambda one: one.status == Status.SOLVER_FAILURE)
        best = self.trials[0]
        for trial in self.trials[1:]:
            if (trial.support, -WORTH_IT * trial.cost) > (best.support, -best.cost):
                best = trial
        if best.support != Support.CONTRADICTED:
            doubts = np.int32(best.support == Support.IN_DOUBT), np.float64(best.misfit)
            return eqx.tree_at(lambda one: (one.fit.in_doubt, one.fit.misfit), best.outcome, doubts)
        return dataclasses.replace(
            withheld(best.outcome, xp.asarray(True)),
            status=np.int32(Status.NOISE_BOUND_CONTRADICTED),
            margin=np.float64(-np.inf),
        )

    def _support(self, law: System, judge: Predictor) -> Support:
        loop = close(_plant(judge, law), law)
        poles = np.linalg.eigvals(loop.A)
        slow = poles[np.abs(poles) >= self.rate]
        if not all(_is_noise(pole, law, judge) for pole in slow) or self._gain(loop, judge) >= 1:
            return Support.CONTRADICTED
        return Support.IN_DOUBT if len(slow) else Support.KEPT

    def _gain(self, loop: System, judge: Predictor) -> float:
        """The peak of the sum of those along the edges on cycles, on the circle of the rate."""
        (p, n), m, slots = judge.outputs.shape, judge.inputs, len(judge.cyclic)
        if not judge.cyclic.any():
            return 0.0
        points = self.rate * np.exp(1j * FREQUENCIES)[:, None, None]
        pulled = loop.B[None, :, m : m + len(judge.present)]
        response = np.linalg.solve(points * np.eye(len(loop.A)) - loop.A, pulled)
        blocks = (judge.outputs @ response[:, :n]).reshape(len(points), p, slots, -1)
        return float((np.linalg.norm(blocks, 2, axis=(1, 3)) @ judge.cyclic).max())

    def _excess(self, law: System, judge: Predictor) -> float:
        """The law's cost on this predictor, over that of the predictor's own LQR."""
        ideal, plant = loop_of(judge, self.problem), _plant(judge, law)
        widths, loop = state_widths(judge, self.problem), close(plant, law)
        gain, (A, _, B) = regulator(ideal, sum(widths[:-1])), ideal.parts(ideal.following)
        least = ideal.cost(gain, covariance(A + B @ gain, ideal.noise))
        (n, p, *_), u = widths, loop.C[-judge.inputs :]
        weighed = np.eye(len(loop.A))[np.r_[:n, len(plant.A) : len(plant.A) + p]]
        P = covariance(loop.A, weighed.T @ ideal.noise[: n + p, : n + p] @ weighed)
        weight = weighed.T @ ideal.state_weight[: n + p, : n + p] @ weighed
        cost = (P * (weight + u.T @ ideal.input_weight @ u)).sum()
        return float(np.nan_to_num(cost / least, nan=cost))


def _plant(predictor: Predictor, law: System) -> System:
    """From (u, w) to what the law reads. The states are x and the filters of (x, u, w)."""
    n, width, stages = len(predictor.centre), len(predictor.mean), predictor.stages
    x, held, inputs = np.split(np.eye((stages + 1) * width), [n, n + stages * width])
    signals, by_stage = np.vstack([x, inputs]), held.reshape(stages, width, len(x.T))
    following = predictor.centre @ np.vstack([signals, held])
    following = np.vstack([following, *filtered(predictor.pole, list(by_stage), signals)])
    return System.from_rows(following, np.vstack([x, predictor.outputs @ x])[: law.B.shape[1]])


def _is_noise(pole: complex, law: System, predictor: Predictor) -> bool:
    """Whether this pole of the loop is a stable one of the plant that the law hardly moves."""

    def shift(change: AnyArray) -> complex:
        plant = _plant(predictor._replace(centre=predictor.centre + change), law)
        after, before = (np.linalg.eigvals(A) for A in (close(plant, law).A, plant.A))
        return after[np.abs(after - pole).argmin()] - before[np.abs(before - pole).argmin()]

    if abs(moved := shift(0.0)) >= UNMOVED * (1 - abs(pole)) or _is_reached(pole, law, predictor):
        return False
    step, columns = 1e-3, np.linalg.cholesky(predictor.noise).T
    changes = (step * np.outer(column, row) for column in columns for row in predictor.whitener)
    error = np.linalg.norm([shift(change) - moved for change in changes]) / step
    return bool(abs(moved) < UNREACHED * error)


def _is_reached(pole: complex, law: System, predictor: Predictor) -> bool:
    """Whether an input is seen to drive the plant's mode that is nearest to this pole."""
    n, m, a = len(predictor.centre), predictor.inputs, predictor.pole
    poles, left = np.linalg.eig(_plant(predictor, law).A.T)
    nearest = np.abs(poles - pole).argmin()
    z, mode = poles[nearest], left[:n, nearest]
    stages = np.sqrt(1 - a**2) / (z - a) * ((1 - a * z) / (z - a)) ** np.arange(predictor.stages)
    by_input = np.kron(np.append(1, stages), np.eye(len(predictor.mean))[n : n + m]).T
    errors = np.linalg.norm(predictor.whitener @ by_input, axis=0)
    errors = errors * np.abs(mode.conj() @ predictor.noise @ mode) ** 0.5
    return not (np.abs(mode @ predictor.centre @ by_input) < UNREACHED * errors).all()


def _is_short(predictor: Predictor) -> bool:
    """Whether its filters forget within half the log."""
    reach = predictor.stages * (1 + predictor.pole) / (1 - predictor.pole)
    return bool(reach <= predictor.samples / 2)


def _is_well_founded(predictor: Predictor) -> bool:
    coefficients = predictor.centre.shape[1] + predictor.stages + 1
    enough = predictor.samples >= SAMPLES_EACH * coefficients
    return bool(predictor.excited and enough and _is_short(predictor))
