"""What a recording allows, for a user who does not know the noise bound yet."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ddjax import progress
from ddjax.analysis.quantities import PROMISED, Assumed
from ddjax.analysis.search import Search, noise_search
from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.explain.advice import Columns, advise, channel_names, least_excited
from ddjax.refutation.causes import Diagnosis
from ddjax.refutation.findings import Cause
from ddjax.sdp.choice import SolverOptions
from ddjax.synthesis.check import diagnoses
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.keywords import specify
from ddjax.synthesis.one_network import searching
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status
from ddjax.text import spelled

# Noise that fills its bound needs about this many times the smallest bound that the data allow.
_TYPICAL_ROOM = 3.0
# The deviation of Gaussian errors shows in the data, and is at most about this many times that.
_CLEAR = 1.15
_WEAK_EXCITATION = 1e-3
_OUTLIER = 6.0
_ROUNDING = 1e-11


class Reach(NamedTuple):
    """Each limit holds with the other as it is stated.

    Attributes:
        delay: the longest that is certified, in periods, or None if not even zero is.
        or_more: whether that is only the longest that was tried.
        decay: the fastest that is certified, in 1/s. It is NaN if none is, or the log has no times.
    """

    delay: int | None
    or_more: bool
    decay: float


def reach(recording: Recording, problem: Problem, solver: str | SolverOptions) -> Reach:
    def certified(**changes: object) -> bool:
        return bool(
            synthesize(recording, problem.replace(**changes), solver, smooth=False).certified
        )

    most = problem.time.longest_delay
    delay, failed = -1, most + 1
    while failed - delay > 1:
        middle = (delay + failed) // 2
        delay, failed = (middle, failed) if certified(delay=middle) else (delay, middle)
    decay = math.nan
    if problem.form.period is not None and recording.dt is not None:
        decay = float(Search(recording, problem, PROMISED["decay"], solver).limit().network)
    return Reach(None if delay < 0 else delay, delay == most, decay)


@dataclass(frozen=True)
class Inspection:
    """Limits and estimates for each unit. None of them tells the true noise bound.

    Attributes:
        design: a trial design whose `fit` holds the least-squares models and the excitation.
        smallest, largest: the lowest level of the bound that the data allow, and the highest that
            is certified (NaN if none is). The coupling bound keeps its ratio to this level.
        largest_common: the highest level that certifies all units at once, or NaN.
        residuals, channels: what the fit leaves of each unit's noisy channels, and their names.
        unexplained: the largest share of a channel's variation that the fit leaves.
        notes: what to check or record next, by unit.
        option: the option whose level all those figures are.
        reach, reach_level: for a digital controller or noisy sensors, the delay and the decay that
            are certified, and the level of noise at which they are.
    """

    design: Design
    smallest: Float[np.ndarray, " units"]
    largest: Float[np.ndarray, " units"]
    largest_common: float
    residuals: list[Float[np.ndarray, "samples _"]]
    channels: list[list[str]]
    unexplained: Float[np.ndarray, " units"]
    notes: dict[str, list[str]]
    option: str
    reach: Reach | None
    reach_level: float

    @property
    def room(self) -> Float[np.ndarray, " units"]:
        """largest / smallest, and zero where no bound is certified."""
        return _room(self.smallest, self.largest)


def inspect_recording(
    recording: Recording,
    noise: Any = 0.0,
    *,
    columns: Columns | None = None,
    solver: str = "auto",
    **options: Any,
) -> Inspection:
    """The arguments are those of `design`. Of the two bounds only shapes and ratio matter."""
    if recording.batch_shape:
        raise InputError("inspect one network at a time, not a batch")
    problem = specify(recording, noise, **options)
    recording, problem = jax.tree.map(np.asarray, (recording, problem))
    with searching(recording, problem):
        return _inspection(recording, problem, columns, solver)


def _inspection(
    recording: Recording, problem: Problem, columns: Columns | None, solver: str
) -> Inspection:
    search = noise_search(recording, problem, "both", solver)
    quantity = search.quantity
    assert isinstance(quantity, Assumed)

    def trial(level: np.ndarray) -> Design:
        tried = synthesize(recording, search.at(level), solver, smooth=False)
        return jax.tree.map(np.asarray, tried)

    # A unit without a limit is tried at a plausible bound, where its status gives the reason.
    with progress.step("finding the limits of the noise"):
        if quantity.drowns:
            least = _settled(trial, recording)
            guess, room_needed = _CLEAR * least, _CLEAR
            limit = search.limit(search.run(np.log(guess), stride=0.5))
        else:
            least = _smallest(trial(np.ones(recording.units)))
            guess, room_needed, limit = _TYPICAL_ROOM * least, _TYPICAL_ROOM, search.limit()
        limit = jax.tree.map(np.asarray, limit)
        design = trial(np.nan_to_num(np.fmin(limit.units, guess), posinf=1.0))
    smallest = np.where(design.status == Status.TOO_LITTLE_EXCITATION, np.nan, least)
    refusals, room = advise(design, recording, columns), _room(smallest, limit.units)
    fits = [_UnitFit(recording, design, i, columns) for i in range(recording.units)]
    notes, causes = {}, diagnoses(design, recording)
    for i, name in enumerate(design.unit_names):
        refused = room[i] == 0 and design.status[i] not in (Status.CERTIFIED, Status.INFEASIBLE)
        cause, figure = causes.get(i, Diagnosis())
        is_telling = cause.is_misfit or cause in (Cause.FEEDBACK, Cause.COARSE)
        shown = cause.sentence(figure, design.unit_names) if is_telling else None
        notes[name] = refusals[name] if refused else fits[i].notes(room[i], room_needed, shown)
    return Inspection(
        design,
        smallest,
        limit.units,
        float(limit.network),
        [fit.residual for fit in fits],
        [fit.channels for fit in fits],
        np.array([fit.unexplained for fit in fits]),
        {name: sentences for name, sentences in notes.items() if sentences},
        problem.noise_model.leading,
        *_reach(recording, problem, quantity, guess, solver),
    )


def _settled(
    trial: Callable[[np.ndarray], Design], recording: Recording
) -> Float[np.ndarray, " units"]:
    """The smallest level of several sources of noise. Each trial estimates it better."""
    with np.errstate(all="ignore"):
        level = 1e-4 * np.nan_to_num(
            np.nanstd(np.asarray(recording.x), axis=0).max(axis=-1), nan=1.0
        )
    for _ in range(8):
        fit = trial(level).fit
        estimate = np.fmax(fit.smallest_noise, fit.smallest_coupling_noise)
        level = np.where(np.isfinite(estimate) & (estimate > 0), estimate, level)
    return level


def _reach(
    recording: Recording, problem: Problem, quantity: Assumed, guess: np.ndarray, solver: str
) -> tuple[Reach | None, float]:
    """At the stated noise, or where that is zero, at a plausible one."""
    form = problem.form
    if not (quantity.drowns or form.integral or form.delay or form.period is not None):
        return None, np.nan
    if form.period is None and recording.dt is not None:
        problem = problem.replace(period=np.nanmean(recording.dt))
    if not quantity.drowns or not np.any(quantity.level(problem)):
        problem = quantity.at(problem, np.nan_to_num(guess.max(), posinf=1.0))
    with progress.step("finding the largest delay and decay"):
        return reach(recording, problem, solver), float(np.max(quantity.level(problem)))


def weakest_signal(design: Design, i: int, columns: Columns | None = None) -> tuple[str, float]:
    """Which of a unit's (x, u, v) the others explain best, and the share that they leave."""
    size = design.unit_sizes[i]
    shares = np.asarray(design.fit.excitation)[i, size.columns(design.padded)]
    if not design.topology.occupied[i].any():
        shares = shares[: size.n + size.m]  # its port need not be excited
    return channel_names(size, columns and columns[i])[least_excited(shares)], float(shares.min())


def _smallest(design: Design) -> Float[np.ndarray, " units"]:
    spec, fit = design.specification, design.fit
    with np.errstate(all="ignore"):
        ratio = spec.noise.level / spec.coupling_noise.level
        coupling = fit.smallest_coupling_noise * np.where(np.isinf(ratio), 0.0, ratio)
    return np.fmax(fit.smallest_noise, coupling)


def _room(smallest: np.ndarray, largest: np.ndarray) -> Float[np.ndarray, " units"]:
    with np.errstate(all="ignore"):
        return np.nan_to_num(largest / smallest)


class _UnitFit:
    """One unit's residuals, without the channels that the fit matches to rounding."""

    def __init__(
        self, recording: Recording, design: Design, i: int, columns: Columns | None
    ) -> None:
        size, padded = recording.unit_sizes[i], recording.padded
        x, u, v, y = (np.asarray(getattr(recording, name))[:, i] for name in "xuvy")
        rows = size.rows(padded)
        self.design, self.weakest = design, weakest_signal(design, i, columns)
        self.regressors = np.hstack([x[:-1], u, v])[:, size.columns(padded)]
        responses = np.hstack([x[1:], y])[:, rows]
        model = design.fit.model[i][np.ix_(rows, size.columns(padded))]
        with np.errstate(all="ignore"):
            predicted = self.regressors @ model.T + design.fit.offset[i, rows]
            if design.fit.disturbance is not None and recording.d is not None:
                predicted += np.asarray(recording.d)[:, i] @ design.fit.disturbance[i, rows].T
            if (seconds := design.problem.time.steps(recording)) is not None:
                change = np.asarray(seconds)[:, None] * predicted[:, : size.n]
                predicted[:, : size.n] = x[:-1, : size.n] + change
            residual = responses - predicted
            self.complete = np.isfinite(residual).all(axis=1)
            residual[~self.complete] = np.nan
            left, whole = residual[self.complete], responses[self.complete]
            left_size = np.linalg.norm(left, axis=0)
            noisy = left_size > _ROUNDING * np.linalg.norm(whole, axis=0)
            variation = np.linalg.norm(whole - whole.sum(axis=0) / len(whole), axis=0)
            self.unexplained = (left_size / variation)[noisy].max(initial=0.0)
        names = [f"x{k + 1}" for k in range(size.n)] + [f"y{k + 1}" for k in range(size.p)]
        names = [*columns[i]["x"], *columns[i]["y"]] if columns else names
        self.channels = [name for name, kept in zip(names, noisy, strict=True) if kept]
        self.residual = residual[:, noisy]

    def notes(self, room: float, needed: float, cause: str | None) -> list[str]:
        """Larger inputs are no remedy for a cause that the signals show."""
        pattern = None if cause else self._pattern()
        remarks = (cause or self._room(room, needed), self._offset(), pattern, self._outlier())
        return [note for note in remarks if note]

    def _room(self, room: float, needed: float) -> str | None:
        if room >= needed:
            return None
        finding = "No bound is certified. Check that the input acts on the unit, and record"
        if room:
            finding = "The true bound may well exceed the largest certified one. Record"
        name, share = self.weakest
        weak = f" Above all, {name} must move on its own." if share < _WEAK_EXCITATION else ""
        return (
            f"{finding} with larger inputs, each random and independent of the others: twice the "
            f"amplitude certifies about four times the bound, or twice the deviation.{weak}"
        )

    def _offset(self) -> str | None:
        signals = self.regressors[self.complete]
        if self.design.specification.operating_point == "estimate" or not len(signals):
            return None
        if (np.abs(signals.mean(axis=0)) > 2 * signals.std(axis=0)).any():
            return f"The signals lie far from zero; try {spelled('operating_point', 'estimate')}."
        return None

    def _scaled(self) -> np.ndarray:
        residual = np.nan_to_num(self.residual)
        return residual / np.linalg.norm(residual, axis=0)

    def _pattern(self) -> str | None:
        """White noise has a correlation of about 1/√N between one sample and the next."""
        scaled, problem = self._scaled(), self.design.problem
        correlation = (scaled[1:] * scaled[:-1]).sum(axis=0)
        chance = max(0.3, 3.5 / np.sqrt(max(self.complete.sum(), 1)))
        if (correlation > chance).any():
            return (
                "The residuals follow a pattern, so a linear model with these states is a rough "
                "fit. Record a further state, or stay closer to one operating point."
            )
        if (correlation < -chance).any() and not problem.noise_model.reads_sensors:
            return (
                "The residuals alternate in sign, as sensor noise on a state makes them. State "
                f"that noise with {spelled('sensor_std')}. For a circuit, or any plant that is "
                f"sampled much faster than it moves, add {spelled('continuous', True)}, and "
                f"{spelled('known_weights', True)} if the edge list has the lines' conductances."
            )
        return None

    def _outlier(self) -> str | None:
        sizes = np.abs(self._scaled()).max(axis=1, initial=0.0) * np.sqrt(self.complete.sum())
        if sizes.max() <= _OUTLIER:
            return None
        return (
            f"Transition {sizes.argmax()} stands out from the rest. If it is a faulty reading, "
            "empty that cell."
        )
