"""Why a unit's model does not fit its log, or why the log says too little. These are diagnoses."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddjax.refutation.equations import (
    PAST,
    Equations,
    Rows,
    centred,
    changes,
    chi_squared,
    past,
    regress,
    windows,
)
from ddjax.refutation.findings import Cause
from ddjax.refutation.patches import Log
from ddjax.refutation.predictor import by_stretch, stretches

_RISK = 1e-6
_MOST_ROWS = 2**13
# A certificate usually takes this many rows for each regressor.
_USUAL_ROWS = 5
# A richer model matters if it predicts better by this share of the variance. A simpler one does as
# well if it gains this share of what the richest does.
_MATTERS, _AS_WELL = 0.03, 0.75
# Real parts always leave a little. A state is hidden if it explains this share of a change, or half
# of the variance that is left.
_HIDDEN_SHARE, _HIDDEN_GAIN = 0.05, math.log(2)
_BLUR = 1e-4
# A residual has a pattern if its correlation with the last one is above the first number, or if its
# past leaves less than the second share of its variance.
_PERSISTS, _FORESEEN = 0.3, 0.35
# A lag is up to this many rows long. Anything slower is a state of its own.
_LATEST = 8
# The design in continuous time refuses a log in which a mode turns by more than this in a step.
COARSEST_TURN = 0.5


class Diagnosis(NamedTuple):
    """`figure` is the one that the cause's sentence names."""

    cause: Cause = Cause.NONE
    figure: float = 0.0


def diagnose(log: Log, i: int, continuous: bool) -> Diagnosis:
    """The first cause that the unit's signals show."""
    unit = Equations.of(log, i, _MOST_ROWS)
    count = int(unit.usable.sum())
    regressors = len(unit.x) + len(unit.u) + len(unit.v) * bool(log.neighbours[i]) + len(unit.d)
    if count < _USUAL_ROWS * regressors:
        return Diagnosis(Cause.TOO_LITTLE_DATA, _USUAL_ROWS * regressors)
    if (fault := _fault_of_log(unit, continuous)).cause:
        return fault
    if (j := _unfelt_neighbour(log, i, unit)) is not None:
        return Diagnosis(Cause.ONE_WAY, j)
    if _has_ripple(log, i, unit):
        return Diagnosis(Cause.RIPPLE)
    return _missing_dynamics(log, i, unit, continuous)


def fault_of_log(log: Log, i: int, continuous: bool) -> Diagnosis:
    """The causes that lie in how the unit was recorded, which are quick to find."""
    return _fault_of_log(Equations.of(log, i, _MOST_ROWS), continuous)


def has_pattern(log: Log, i: int) -> bool:
    """Whether what the unit's own model leaves unexplained follows from its past."""
    return _is_patterned(Equations.of(log, i, _MOST_ROWS))


def _fault_of_log(unit: Equations, continuous: bool) -> Diagnosis:
    if any(_is_feedback(unit, u) for u in unit.u):
        return Diagnosis(Cause.FEEDBACK)
    turn = _turn(unit) if continuous else 0.0
    return Diagnosis(Cause.COARSE, turn / COARSEST_TURN) if turn > COARSEST_TURN else Diagnosis()


def _is_feedback(unit: Equations, u: Float[np.ndarray, " rows"]) -> bool:
    """Whether u is a saturated linear law of the unit's signals, or a relay on a state."""
    rows, used = unit.paired & np.roll(unit.paired, 1), u[unit.usable]
    now, following = u[None], np.roll(u, -1)[None]
    free = rows & (following[0] > used.min()) & (following[0] < used.max())
    free &= (u > used.min()) & (u < used.max())
    earlier_inputs = np.vstack([now, np.roll(now, 1), np.ones(len(u))])
    seen = np.vstack([unit.x, unit.v, unit.d])
    seen = np.vstack([earlier_inputs, *(np.roll(seen, shift, axis=1) for shift in (-1, 0, 1))])
    if free.sum() >= 2 * len(seen):
        alone, with_x = (
            regress(following[:, free], s[:, free]).variance[0] for s in (earlier_inputs, seen)
        )
        return bool(with_x < 1e-3 * alone and alone > 1e-18 * used.var())
    # A relay leaves one level just when a state has passed a threshold.
    low = unit.paired & (u == used.min())
    leaves = low & (following[0] > u)
    if leaves.sum() < 4:
        return False
    for state in (sign * x for x in unit.x + unit.change for sign in (1, -1)):
        if (state[low & ~leaves] <= state[leaves].max()).sum() <= 0.1 * leaves.sum():
            return bool((low & ~leaves).sum() > leaves.sum())
    return False


def _turn(unit: Equations) -> float:
    """How far the fastest mode moves in one step, if the log predicts that step at all."""
    following = centred(unit.x + unit.change, unit.paired)
    regressors = np.vstack([unit.x, unit.u, unit.v, changes(unit.v), unit.d, unit.steps])
    fit = regress(following, regressors * unit.paired)
    if (fit.energy > 0.25 * (following**2).sum(axis=1)).any():
        return 0.0
    poles = np.linalg.eigvals(fit.coefficients[:, : len(unit.x)]).astype(complex)
    return float(np.abs(np.log(np.where(np.abs(poles) > 1e-3, poles, 1e-3))).max())


class _Fits:
    """Fits of a unit's change on some groups of signals, each with a filter for its noise.

    Sensor errors and coloured noise are taken up by that filter. What it leaves is dynamics.
    """

    def __init__(self, unit: Equations, **groups: Rows) -> None:
        named = {"change": unit.change, "local": np.vstack([unit.x, unit.u, unit.d])} | groups
        self.labels = np.repeat(list(named), [len(rows) for rows in named.values()])
        signals = np.vstack(list(named.values()))
        signals, (starts, lengths) = centred(signals, unit.paired), stretches(unit.paired)
        long, blocks = lengths > len(PAST), [np.zeros((1 + (1 + len(PAST)) * len(signals), 0))]
        for rows, transients in by_stretch(starts[long], lengths[long], PAST):
            block = np.vstack(
                [np.ones((1, *rows.shape)), signals[:, rows], *past(signals[:, rows])]
            )
            blocks.append((block - block @ transients @ transients.T).reshape(len(block), -1))
        table = np.hstack(blocks)
        self.samples = int((lengths[long] - len(PAST)).sum())
        self.enough = self.samples >= 2 * len(table)
        table = _compressed(regress(table[1:], table[:1]).residual)
        self.table = table.reshape(-1, len(signals), table.shape[1])
        self.rows = np.flatnonzero(self.labels == "change").tolist()
        # A log with nothing random in it is fitted exactly, and rounding must not count as a gain.
        change, present = self.table[0, self.rows], self._of(("port",))[0]
        self.floor = (
            _BLUR * regress(change, present).energy + 1e-12 * (change**2).sum(axis=1) + 1e-300
        )

    def _of(self, groups: tuple[str, ...]) -> np.ndarray:
        return self.table[:, np.isin(self.labels, ("local", *groups))]

    def filtered(self, *groups: str) -> Float[np.ndarray, " n"]:
        """The logarithm of each state's residual energy."""
        return np.log(np.array([self.one(row, groups)[0] for row in self.rows]) + self.floor)

    def one(self, row: int, groups: tuple[str, ...]) -> tuple[float, np.ndarray]:
        """The residual energy and the coefficients, from fitting model and filter by turns."""
        response, regressors = self.table[:, row], self._of(groups)
        weights = np.eye(len(response))[0]
        for _ in range(12):
            model = regress((weights @ response)[None], np.tensordot(weights, regressors, 1))
            residual = response - model.coefficients[0] @ regressors
            noise = regress(residual[:1], residual[1:])
            weights = np.append(1.0, -noise.coefficients[0])
        return float(noise.energy[0]), model.coefficients[0]

    def free(self, *groups: str) -> Float[np.ndarray, " n"]:
        """The same where each signal has a filter of its own."""
        regressors = self._of(groups)
        earlier = self.table[1:, self.rows].reshape(-1, self.table.shape[-1])
        regressors = np.vstack([*regressors, earlier])
        return np.log(regress(self.table[0, self.rows], regressors).energy + self.floor)

    def matters(self, gain: Float[np.ndarray, " n"]) -> bool:
        chance = chi_squared(self.table.shape[0] * self.table.shape[1], _RISK) / max(
            self.samples, 1
        )
        return bool(self.enough and gain.max() > _MATTERS + chance / 2)


def _compressed(rows: Rows) -> Rows:
    """As many columns as rows, with the same products."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-150
    values, vectors = np.linalg.eigh(rows @ rows.T / sizes / sizes.T)
    return sizes * vectors * np.sqrt(np.maximum(values, 0.0))


def _missing_dynamics(log: Log, i: int, unit: Equations, continuous: bool) -> Diagnosis:
    late = [np.roll(unit.u, rows, axis=1) for rows in range(1, _LATEST + 1)]
    has_room = unit.paired.sum() >= 100 * (len(unit.x) + _LATEST * len(unit.u))
    late = late if has_room else late[:2]
    # The change of a v that follows y at once would give the unit's own change away.
    ports = [unit.beside(log.channels("y", j)) for j in log.neighbours[i][:_LATEST]]
    is_measured = continuous and log.computed_degree(i) is None
    within = changes(np.vstack([unit.d, *([unit.v] if is_measured else ports)]))
    fits = _Fits(unit, port=unit.v, within=within, late=np.vstack(late))
    modelled = ("port", "within") if continuous else ("port",)
    simple = fits.filtered(*modelled)
    richest = np.minimum(fits.free("port", "within", "late"), simple)
    noise = Diagnosis(Cause.COLOURED if not continuous and _is_patterned(unit) else Cause.NONE)
    if not fits.matters(simple - richest):
        return noise
    row = int((simple - richest).argmax())
    enough = simple[row] - _AS_WELL * (simple - richest)[row]
    if fits.filtered("port", "within")[row] < enough:
        return Diagnosis(Cause.MOVING_PORT)
    if fits.filtered("port", "within", "late")[row] < enough:
        _, coefficients = fits.one(row, ("port", "within", "late"))
        present = coefficients[len(unit.x) :][: len(unit.u)]
        taps = np.vstack([present, coefficients[-len(late) * len(unit.u) :].reshape(len(late), -1)])
        taps = taps @ (taps.sum(axis=0) * unit.u.var(axis=1))
        if 0 < (lag := np.arange(len(taps)) @ taps / (taps.sum() + 1e-300)) < len(late) / 1.5:
            return Diagnosis(Cause.LAG, float(lag))
    missed = (np.exp(simple) - np.exp(richest)) / ((unit.change**2).sum(axis=1) + 1e-300)
    is_large = missed[row] > _HIDDEN_SHARE**2 or (simple - richest)[row] > _HIDDEN_GAIN
    return Diagnosis(Cause.HIDDEN_STATE) if is_large else noise


def _is_patterned(unit: Equations) -> bool:
    """Errors of sensors make the residuals alternate, and tell up to half of their variance."""
    left = regress(unit.change, np.vstack([unit.x, unit.u, unit.v, unit.d, unit.steps])).residual
    energy = (left**2).sum(axis=1)
    persists = (left[:, 1:] * left[:, :-1]).sum(axis=1) / (energy + 1e-300)
    rows = unit.usable & np.roll(unit.usable, _LATEST) & (np.arange(len(unit.usable)) >= _LATEST)
    filtered = [regress(one[None, rows], np.vstack(past(one[None]))[:, rows]) for one in left]
    is_foreseen = np.ravel([one.energy for one in filtered]) < _FORESEEN * (left[:, rows] ** 2).sum(
        axis=1
    )
    is_noisy = energy > 1e-20 * (unit.change**2).sum(axis=1)
    least = max(_PERSISTS, 3 / math.sqrt(unit.usable.sum()))
    return bool((is_noisy & (is_foreseen | (persists > least))).any())


def _unfelt_neighbour(log: Log, i: int, unit: Equations) -> int | None:
    """Where v is computed: a neighbour that feels this unit, while this unit does not feel it."""
    if log.directed or log.computed_degree(i) is None or not 1 < len(log.neighbours[i]) <= _LATEST:
        return None

    def fits_of(k: int, equations: Equations) -> tuple[_Fits, list[str]]:
        outputs = {f"y{j}": equations.beside(log.channels("y", j)) for j in log.neighbours[k]}
        return _Fits(equations, port=equations.v, **outputs), list(outputs)

    def felt(fits: _Fits, outputs: list[str], j: int) -> np.ndarray:
        return fits.filtered(*(y for y in outputs if y != f"y{j}")) - fits.filtered(*outputs)

    here, outputs = fits_of(i, unit)
    if not here.matters(here.filtered("port") - here.filtered(*outputs)):
        return None
    for j in log.neighbours[i]:
        if log.observed[j] and i in log.neighbours[j] and len(log.neighbours[j]) <= _LATEST:
            there, theirs = fits_of(j, Equations.of(log, j, _MOST_ROWS))
            back = felt(there, theirs, i)
            if there.matters(back) and felt(here, outputs, j).max() < 0.1 * back.max():
                return j
    return None


def _has_ripple(log: Log, i: int, unit: Equations) -> bool:
    """Whether the lines carry what the stated weights say, once the other states correct each y."""
    bounds, slots = log.recording.weight_bounds, np.asarray(log.recording.topology.neighbours[i])
    around = slots[slots >= 0].tolist()
    if bounds is None or not around or {log.sizes[k].p for k in (i, *around)} != {1}:
        return False
    apart = np.vstack([unit.beside(log.channels("y", j) - log.channels("y", i)) for j in around])
    others = [log.channels("u", k) for k in (i, *around)]
    others += [np.delete(log.channels("x", k), _states(log, k), axis=0) for k in (i, *around)]
    lines = np.vstack([apart, changes(apart), changes(unit.v), unit.steps])
    table = np.vstack([unit.v, lines, *map(unit.beside, others)])
    sums, _ = windows(table, unit.paired, 16)
    if sums.shape[1] < 3 * len(table):
        return False
    plain, corrected = (regress(sums[:1], sums[1:end]) for end in (1 + len(lines), None))
    weights = np.asarray(bounds[i])[slots >= 0]
    before, after = (
        (fit.coefficients[0, : len(around)] / weights).max() for fit in (plain, corrected)
    )
    return bool(corrected.variance[0] < plain.variance[0] / 4 and after < 1.05 < before)


def _states(log: Log, i: int) -> list[int]:
    return [state for state in log.state_of(i) if state is not None]
