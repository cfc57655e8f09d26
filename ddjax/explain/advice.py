"""Why a unit has no certificate, and what to do about it, in plain words."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.evidence.axes import Sizes
from ddjax.evidence.recording import Recording
from ddjax.evidence.sensors import state_outputs
from ddjax.explain import measured
from ddjax.numerics.precision import EPSILON
from ddjax.refutation.findings import NOT_RUN, Cause, in_words
from ddjax.synthesis.check import findings
from ddjax.synthesis.noise.base import NoiseModel
from ddjax.synthesis.noise.energy import Energy
from ddjax.synthesis.noise.statement import SeveralSources
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status
from ddjax.synthesis.time.continuous import Continuous
from ddjax.text import by_reader, rounded, spelled

Columns = Sequence[Mapping[str, Sequence[str]]]

# Growth by this much leaves the first samples only about four digits beside the last.
_RUNAWAY = 1e12
_UNEXCITED = 1e-9
_OF_THE_LINES = (Cause.ONE_WAY, Cause.RIPPLE, Cause.COARSE)
_NO_LARGER_NOISE = (
    "What the model leaves unexplained is not noise, so do not state a larger one: a law that is "
    "certified in that way may be unstable."
)
_KNOWN_BOUND = (
    "Do not raise the noise until the data allow it. A bound must come from what you know of that "
    "disturbance, and only a bound covers noise that is not white."
)
_INVALID = (
    "Its signals, its neighbours' outputs or its bounds hold a value that is infinite or too large "
    "to square. Mark a bad sample as missing (an empty cell, or NaN)."
)
_NOT_SYMMETRIC = (
    "No symmetric coupling fits the data, and both methods need one. Check the edge list, and the "
    "sign and the physical unit of each channel of v and y."
)
_MOST_UNITS = 50
# Errors of a sensor alone give a residual the correlation −1/2 with the one before it.
_ALTERNATING = -0.25
# A state is oversampled if one step changes it by less than this share of its deviation.
_SLOW = 0.5


def advise(
    design: Design, recording: Recording | None = None, columns: Columns | None = None
) -> dict[str, list[str]]:
    """For each unit of one network that is not certified, by name: the cause, then remedies.

    Args:
        design: of one network.
        recording: the one that it was made from. The advice can then tell that a run has outgrown
            the precision of float64, and name the cause although the check was skipped.
        columns: each unit's own names for the channels of x, u, v and y, as `read_experiment` has.

    Returns:
        Sentences for each unit that is not certified, and so nothing for a certified network.

    Raises:
        InputError: for a batch.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> ddjax.advise(ddjax.design(recording, 1e-7))["unit1"][0][:31]
        'The data contradict noise=1e-07'
    """
    if design.status.ndim != 1:
        raise InputError("advice is for one network, not a batch")
    design = jax.tree.map(np.asarray, design)
    failed = np.flatnonzero(design.status != Status.CERTIFIED).tolist()
    if failed and recording is not None and design.check.verdict == NOT_RUN:
        design = dataclasses.replace(design, check=findings(design, recording, ()))
    adviser = _Adviser(design, recording, columns)
    return {adviser.names[i]: adviser.advise(i) for i in failed}


def channel_names(size: Sizes, columns: Any = None) -> list[str]:
    """The names of a unit's (x, u, v), without padding."""
    if columns:
        return [name for signal in "xuv" for name in columns[signal]]
    widths = zip("xuv", size, strict=True)
    return [f"{signal}{k + 1}" for signal, width in widths for k in range(width)]


def least_excited(shares: Float[np.ndarray, " signals"]) -> int:
    """Of signals that tie, as the two of a unit with one state and one input always do, it is the
    last. That is an input rather than a state, so an experiment can do something about it.
    """
    return int(np.flatnonzero(np.isclose(shares, shares.min(), 1e-6, 1e-11, equal_nan=True))[-1])


class _Adviser:
    def __init__(
        self, design: Design, recording: Recording | None, columns: Columns | None
    ) -> None:
        self.design, self.fit, self.problem = design, design.fit, design.problem
        self.noise_model = self.problem.noise_model
        self.is_continuous = isinstance(self.problem.time, Continuous)
        self.names, self.sizes, self.columns = design.unit_names, design.unit_sizes, columns
        self.states = None if recording is None else np.abs(np.asarray(recording.x))

    def advise(self, i: int) -> list[str]:
        """What the signals show comes first. It replaces the remedies that it makes useless."""
        status, check = Status(int(self.design.status[i])), self.design.check
        cause = Cause(check.cause[i])
        shown = [cause.sentence(check.cause_figure[i], self.names)] * bool(cause)
        if status == Status.REFUTED:
            return in_words(
                self.names, check.finding[i], check.figure[i], cause, check.cause_figure[i]
            )
        if status != Status.INVALID_DATA and (runaway := self._runaway(i)):
            return [runaway]
        if self.problem.is_measured and (lines := self._of_predictor(i, status, cause, shown)):
            return lines
        if status == Status.NOISE_BOUND_CONTRADICTED:
            return self._contradicted(i, cause, shown)
        if status == Status.INFEASIBLE:
            first, *others = self._infeasible(i, cause)
            return [first, *shown, *others]
        if status == Status.TOO_LITTLE_EXCITATION:
            if cause in (Cause.FEEDBACK, Cause.COARSE):
                return [*filter(None, [self._in_step(i)]), *shown]
            return [self._unexcited(i), *shown * cause.is_misfit]
        if status == Status.COUPLING_NOT_OF_ASSUMED_FORM:
            return [self._coupling(i), *shown * (cause in _OF_THE_LINES)]
        return [self._solver_failure() if status == Status.SOLVER_FAILURE else self._invalid(i)]

    def _of_predictor(self, i: int, status: Status, cause: Cause, shown: list[str]) -> list[str]:
        """With an estimated noise. The advice for any other status is the usual one."""
        if status == Status.TOO_LITTLE_EXCITATION and cause != Cause.FEEDBACK:
            return [*filter(None, [measured.too_short(self.design, i)])]
        if status not in (Status.INFEASIBLE, Status.NOISE_BOUND_CONTRADICTED):
            return []
        return shown if cause == Cause.FEEDBACK else [*measured.advice(self.design, i), *shown]

    def _of_unit(self, values: Any, i: int) -> float:
        return float(np.broadcast_to(values, len(self.names))[i])

    def _invalid(self, i: int) -> str:
        coarseness = 0.0 if self.fit.coarseness is None else self.fit.coarseness[i]
        if coarseness > 1:
            return (
                "The log is too coarse for this plant: its states move too far from one row to the "
                f"next to be integrated. Sample at least {np.ceil(2 * coarseness):.0f} times "
                "as fast."
            )
        if self.is_continuous:
            return (
                f"{_INVALID} Or the options have no proof for it: an integrator needs an output "
                "that is a state, and a decay must be slower than the controller and the lines."
            )
        return _INVALID

    def _neighbours(self, i: int) -> list[tuple[int, int]]:
        return [(s, j) for s, j in enumerate(self.design.topology.neighbours[i].tolist()) if j >= 0]

    def _runaway(self, i: int) -> str | None:
        if self.states is None:
            return None
        size = np.fmax.reduce(self.states[:, i], axis=-1)
        size = size[np.isfinite(size) & (size > 0)]
        if not size.size:
            return None
        start, peak = size[:5].max(), size.max()
        swamped = EPSILON * peak > 0.01 * np.sqrt(self._of_unit(self.noise_model.noise.level, i))
        if peak / _RUNAWAY < start and not (swamped and peak > 1e6 * start):
            return None
        return (
            f"The run is unstable and outgrew the precision of float64: the state grows from "
            f"{start:.1g} to {peak:.1g}, and rounding hides the input's effect. Keep only the "
            "start of the log, or record several short runs."
        )

    def _infeasible(self, i: int, cause: Cause) -> list[str]:
        problem = self.problem.of_unit(i, len(self.names))
        systems = "for every system that the data and the noise bound allow"
        search = by_reader("ddjax inspect", "largest_noise")
        first = (
            f"No gain can be certified {systems}. Record more samples with larger inputs, and "
            f"check that the input acts on the unit. `{search}` shows the largest bound that can "
            "be certified."
        )
        if cause and cause != Cause.TOO_LITTLE_DATA:
            first = f"No gain can be certified {systems}."
        if any(one.name == "gain" for one in problem.requirements):
            first = f"The given gain cannot be certified {systems}. Mind the sign: u = K x."
        less = [f"a {one.easier} {spelled(one.name)}" for one in problem.requirements if one.easier]
        asking = [f"Ask for less, with {' or '.join(less)}."] if less else []
        return [first, *asking, *_other_options(problem)]

    def _contradicted(self, i: int, cause: Cause, shown: list[str]) -> list[str]:
        smallest = (self.fit.smallest_noise[i], self.fit.smallest_coupling_noise[i])
        finding, ports = self._contradiction(
            self.noise_model.of_unit(i, len(self.names)), *smallest
        )
        if cause == Cause.COLOURED:
            return [finding, *shown, _KNOWN_BOUND]
        if cause.is_misfit:
            return [finding, *shown, _NO_LARGER_NOISE]
        if cause in (Cause.COARSE, Cause.MOVING_PORT, Cause.RIPPLE):
            return [finding, *shown]
        causes = [
            "The true bound is larger than the smallest: take it from what you know of the plant."
        ]
        if self.noise_model.reads_sensors:
            causes.append(f"For what a linear model leaves unexplained, add {spelled('noise')}.")
        if not self.noise_model.has_offset:
            estimate = spelled("operating_point", "estimate")
            causes.append(f"If the signals do not rest at zero, add {estimate}.")
        if ports:
            causes.append("An edge that the edge list lacks also looks like noise on v.")
        return [finding, " ".join(causes)]

    def _contradiction(self, model: NoiseModel, local: float, coupling: float) -> tuple[str, bool]:
        """How one unit's smallest levels contradict its noise, and whether the coupling's do."""
        if not isinstance(model, SeveralSources):
            ports = _beneath("coupling_noise", float(model.coupling_noise.level), coupling)
            both = filter(None, (_beneath("noise", float(model.noise.level), local), ports))
            return " ".join(both) or "The data contradict the noise bound.", bool(ports)
        level, least = float(model.level), np.fmax(local, coupling)
        text = f"The data contradict {spelled(model.leading, level)}"
        if np.isfinite(least) and least > level:
            text += f": they need about {rounded(least, up=True, digits=2)} or more"
        text += "."
        if self.is_continuous and coupling > max(local, level):
            text += (
                " Lines that lag cannot be learnt: put their conductances in the edge list, and "
                f"use {spelled('known_weights', True)}."
            )
        return text, bool(coupling > level)

    def _excitation(self, i: int) -> tuple[list[str], Float[np.ndarray, " signals"]]:
        shares = np.asarray(self.fit.excitation)[i, self.sizes[i].columns(self.design.padded)]
        names = channel_names(self.sizes[i], self.columns and self.columns[i])
        return names, shares[: len(names)]  # a log may have no v

    def _in_step(self, i: int) -> str | None:
        signals = zip(*self._excitation(i), strict=True)
        weak = [name for name, share in signals if not share > _UNEXCITED]
        return _in_step(weak, "this unit's other signals") if weak else None

    def _unexcited(self, i: int) -> str:
        size, offset = self.sizes[i], self.noise_model.has_offset
        if (count := self.fit.samples[i]) < (needed := sum(size) + offset):
            return _too_few(count, needed, "transitions")
        if in_step := self._in_step(i):
            return in_step
        slots = [(-1, i), *self._neighbours(i)]
        needed = sum(self.sizes[j].p for _, j in slots) + offset
        if (count := self.fit.coupling_samples[i]) < needed:
            return _too_few(count, needed, "samples of its port and its neighbours' outputs")
        weak = [
            f"{self.names[j]}.y{k + 1}"
            for slot, j in slots
            for k in range(self.sizes[j].p)
            if not self.fit.coupling_excitation[i, 1 + slot, k] > _UNEXCITED
        ]
        if weak:
            return _in_step(weak, "the other outputs around this unit")
        learnt = self.is_continuous and not self.noise_model.known_weights
        if learnt and self._neighbours(i) and np.isnan(self.fit.coupling_radius[i]).all():
            return (
                "Its lines cannot be learnt from this log: a current lags too much, or a signal "
                "drowns in its sensor's noise. Put the conductances in the edge list, and use "
                f"{spelled('known_weights', True)}."
            )
        if self.noise_model.has_sensor_errors:
            return (
                "A signal drowns in its sensor's noise. Record with larger inputs or finer "
                "sensors. On stiff lines it is the differences of the outputs that do: put the "
                f"conductances in the edge list, and use {spelled('known_weights', True)}."
            )
        names, shares = self._excitation(i)
        return _in_step([names[least_excited(shares)]], "this unit's other signals")

    def _coupling(self, i: int) -> str:
        M, radius = self.fit.coupling, self.fit.coupling_radius
        if self.noise_model.known_weights and np.isnan(radius[i]).all():
            seen = (
                f"{M[i, 0, 1 + slot, 0]:.3g} to {self.names[j]}" for slot, j in self._neighbours(i)
            )
            return (
                "The log contradicts the stated weights, which must be upper bounds. It shows "
                f"conductances of about {', '.join(seen) or '0'}. A missing edge, the wrong sign "
                "of v and understated noise on v have the same effect."
            )
        for slot, j in self._neighbours(i):
            back = next((s for s, k in self._neighbours(j) if k == i), None)
            if back is None:
                return f"It lists {self.names[j]} as a neighbour, but is not listed in return."
            here, there = M[i, :, 1 + slot], M[j, :, 1 + back].T
            excess = np.abs(here - there) - radius[i, :, 1 + slot] - radius[j, :, 1 + back].T
            if (excess > 0).any():
                worst = np.nanargmax(excess)
                return (
                    f"The two ends of the edge between {self.names[i]} and {self.names[j]} "
                    f"disagree: its weight is {here.flat[worst]:.3g} here and "
                    f"{there.flat[worst]:.3g} there. Both methods need a symmetric coupling, so "
                    "check the sign and the physical unit of v and y at both ends."
                )
        weights = {self.names[j]: M[i, 0, 1 + slot, 0] for slot, j in self._neighbours(i)}
        return _not_diffusive(weights) if self.problem.method.bounds_degree else _NOT_SYMMETRIC

    def _solver_failure(self) -> str:
        other = "jax" if self.design.solver == "cvxpylayers" else "cvxpylayers"
        return (
            f"The {self.design.solver} solver found no point that passes the check, which says "
            f"nothing about the unit itself. Try {spelled('solver', other)}."
        )


def _other_options(problem: Problem) -> Iterator[str]:
    """Those under which a unit that is infeasible may be certified."""
    if problem.method.has_alpha and problem.method.alpha != 1:
        yield f"Try {spelled('alpha', 1)}, which usually certifies the most noise."
    if type(problem.noise_model) is Energy and problem.noise_model.noise.weighting is None:
        yield (
            "If the bound holds at every single sample, and not only on average, "
            f"{spelled('noise_model', 'per-sample')} certifies more."
        )


def _beneath(option: str, level: float, smallest: float) -> str:
    if np.isposinf(smallest):
        return f"A channel that the bound ({spelled(option)}) takes to be free of noise is noisy."
    if not smallest > level:
        return ""
    least = rounded(smallest, up=True)
    return (
        f"The data contradict {spelled(option, level)}: the smallest bound they allow is {least}."
    )


def _not_diffusive(weights: Mapping[str, float]) -> str:
    negative = "".join(
        f", and the edge to {name} has a weight of about {weight:.3g}"
        for name, weight in weights.items()
        if weight <= 0
    )
    return (
        "The coupling is not diffusive: v is not a sum of weight * (neighbour's y - own y) "
        f"with positive weights{negative}. Check the sign of v and the edge list, or use "
        f"{spelled('method', 'general')}."
    )


def _too_few(count: int, needed: int, what: str) -> str:
    return (
        f"The log has {count} complete {what}, and at least {needed} are needed. "
        "Record more; a certificate usually takes about ten times that many."
    )


def _in_step(names: Sequence[str], others: str) -> str:
    return (
        f"Too little excitation in {', '.join(names)}: constant, or in step with {others}. "
        "Drive every input of every unit with a random signal of its own, also under feedback."
    )


def circuit_hint(design: Design, recording: Recording) -> str | None:
    """For a failed design of one network in discrete time, the flags that fit such a log."""
    model = design.problem.noise_model
    fits_already = isinstance(design.problem.time, Continuous) or design.problem.is_measured
    if fits_already or design.certified or design.check.refuted:
        return None
    recording = jax.tree.map(np.asarray, recording)
    has_state_output = state_outputs(recording).any(axis=(1, 2))
    units = np.flatnonzero(has_state_output)[:_MOST_UNITS].tolist()
    deviations = [std for i in units if (std := _sensor_deviation(recording, i))]
    if 2 * len(deviations) <= len(units):
        return None
    flags = [spelled("continuous", True)]
    if not model.has_sensor_errors:
        flags.append(f"{spelled('sensor_std')} in the place of {spelled('noise')}")
    if not model.has_offset:
        flags.append(spelled("operating_point", "estimate"))
    if recording.weights is None and not model.known_weights:
        listed = "" if recording.weight_bounds is not None else " with weights in the edge list"
        flags.append(spelled("known_weights", True) + listed)
    std = max(deviations)
    return (
        "This looks like a circuit's log: an output is a state, the plant moves little from one "
        f"row to the next, and the residuals alternate as sensor errors of about {std:.2g} "
        f"make them. Try {', '.join(flags)}."
    )


def _sensor_deviation(recording: Recording, i: int) -> float | None:
    """An estimate, if the unit is oversampled and its residuals alternate."""
    x = recording.x[:, i, : recording.unit_sizes[i].n]
    others = [s[:, i] for s in (recording.u, recording.v, recording.d) if s is not None]
    rows = np.hstack([np.diff(x, axis=0), x[:-1], *others])
    rows = rows[(np.abs(rows) < 1e100).all(axis=1)]
    if len(rows) < 10 * rows.shape[1]:
        return None
    change, regressors = np.split(rows - rows.mean(axis=0), [x.shape[1]], axis=1)
    residual = change - regressors @ np.linalg.lstsq(regressors, change)[0]
    lagged = (residual[1:] * residual[:-1]).mean(axis=0)
    is_slow = change.std(axis=0) < _SLOW * regressors[:, : x.shape[1]].std(axis=0)
    telling = is_slow & (lagged < _ALTERNATING * residual.var(axis=0))
    return float(np.sqrt(-lagged[telling].min())) if telling.any() else None
