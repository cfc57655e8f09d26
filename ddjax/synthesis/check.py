"""Hold designs and given laws against a log, and withdraw the certificates that it refutes."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from ddjax.errors import InputError, UnavailableError
from ddjax.evidence.axes import Sizes
from ddjax.evidence.recording import Recording
from ddjax.laws.law import Law, as_law, require_shapes
from ddjax.numerics.precision import in_float64, is_eager, is_traced
from ddjax.options import GIVEN
from ddjax.refutation.assumptions import Stated
from ddjax.refutation.causes import Diagnosis, fault_of_log
from ddjax.refutation.estimates import Estimator
from ddjax.refutation.examination import Examination, Subject
from ddjax.refutation.findings import Cause, Finding
from ddjax.refutation.patches import Log
from ddjax.refutation.result import Check
from ddjax.synthesis.law import certified_law
from ddjax.synthesis.result import Design
from ddjax.synthesis.saturation import vet_input_range
from ddjax.synthesis.status import Status
from ddjax.text import named, rounded, spelled

_OF_THE_LOG = (Cause.TOO_LITTLE_DATA, Cause.FEEDBACK)


@in_float64
def check(design: Design | Law | ArrayLike, recording: Recording) -> Check:
    """Close a law on a richer model of a log, and test what its certificate assumes.

    The model is a predictor with memory, which takes in hidden states, lags and coloured noise. A
    check can refute a law, and never proves one.

    Args:
        design: a `Design`, a `Law`, or the gains of u = K x. A design's units are matched by name.
        recording: the log that the design was made from, or another of the same plant. Either
            argument may be a batch.

    Returns:
        A `Check`, with its `verdict`, the `reasons` and `estimates` of decay, margins and effort.

    Raises:
        InputError: if the law does not fit the recording's units.
        UnavailableError: under jit, vmap or grad. Pass batch axes instead.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 3, 0)
        >>> recording = ddjax.record(jax.random.key(1), grid, 400, noise=1e-4)
        >>> design = ddjax.design(recording, 1e-4)
        >>> ddjax.check(design, recording).verdict, ddjax.check(-design.gain, recording).verdict
        ('not refuted', 'refuted')
    """
    if not isinstance(recording, Recording):
        raise InputError(f"check takes a law and then a Recording; got {type(recording).__name__}")
    require_eager(design, recording)
    law = design if isinstance(design, Design) else _as_law(design, recording)
    return for_each_network(lambda *one: report(*one).check, law, recording)


class Report(NamedTuple):
    """The check of one network, and what holds the model behind its estimates."""

    check: Check
    estimator: Estimator


def report(law: Design | Law, recording: Recording) -> Report:
    """All that `check` finds for one network."""
    law, log = on_host(law), Log(on_host(recording))
    if isinstance(law, Design):
        _require_same_units(law, recording)
        subject, names, period = _subject(law, log), law.names, law.specification.period
    else:
        usable = (i for i, gain in enumerate(law.gain) if np.isfinite(gain).all())
        subject = Subject({i: law.of_unit(i, log.sizes[i]) for i in usable})
        names, period = recording.names, law.period
    estimator = Estimator(log, log.step if period is None else float(np.max(period)))
    examination = Examination(log, subject)
    examination.run(estimator)
    examination.diagnose(_in_question(examination))
    examination.diagnose(examination.units)
    if isinstance(law, Design) and law.problem.is_measured:
        _keep_faults_of_log(examination)
    units = law.unit_names if isinstance(law, Design) else recording.unit_names
    place = places(recording, units)
    estimates = estimator.estimates()
    by_unit = {
        field.name: np.insert(values, len(values), np.nan, axis=0)[place]
        for field in dataclasses.fields(estimates)[3:]
        for values in [getattr(estimates, field.name)]
    }
    collected = _collected(examination, units, names)
    estimates = dataclasses.replace(estimates, **by_unit)
    return Report(dataclasses.replace(collected, estimates=estimates), estimator)


def findings(design: Design, recording: Recording, units: Collection[str] | None = None) -> Check:
    """For one network, without estimates. Only these `units` have a law, by default all."""
    design, log = on_host(design), Log(on_host(recording))
    examination = Examination(log, _subject(design, log, units))
    examination.run()
    statuses = zip(places(recording, design.unit_names), design.status, strict=True)
    failed = {i for i, status in statuses if status != Status.CERTIFIED and i >= 0}
    examination.diagnose(_in_question(examination))
    examination.diagnose(failed)
    if design.problem.is_measured:
        _keep_faults_of_log(examination)
    elif not design.problem.noise_model.has_sensor_errors:
        examination.diagnose(examination.with_memory)
    return _collected(examination, design.unit_names, design.names)


def _keep_faults_of_log(examination: Examination) -> None:
    """Predictors have memory and no port, so nothing else is a cause for a design with them."""
    causes = examination.diagnoses.items()
    examination.diagnoses = {i: one for i, one in causes if one.cause in _OF_THE_LOG}


def diagnoses(design: Design, recording: Recording) -> dict[int, Diagnosis]:
    """What the signals of the first units show to be wrong, whatever the law."""
    subject = Subject({}, continuous=design.specification.continuous)
    examination = Examination(Log(on_host(recording)), subject)
    examination.diagnose(range(recording.units))
    return examination.diagnoses


def faults_of_log(recording: Recording, units: Collection[str], continuous: bool) -> dict[str, str]:
    """Why the log says nothing of these units, for those of which it has useless data."""
    log, faults = Log(on_host(recording)), {}
    for name, i in zip(units, places(recording, units), strict=True):
        if i >= 0 and log.observed[i] and (fault := fault_of_log(log, i, continuous)).cause:
            faults[name] = fault.cause.sentence(fault.figure, recording.unit_names)
    return faults


def require_eager(*trees: Any) -> None:
    if is_traced(trees) or not is_eager():
        raise UnavailableError(
            "the check against the log cannot run under jit, vmap or grad; pass batch axes "
            "instead, or call ddjax.check on the result"
        )


def on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _as_law(given: Any, recording: Recording) -> Law:
    try:
        law = as_law(given)
    except (TypeError, ValueError):
        raise InputError(
            f"check takes a Design, a Law or gains; got {type(given).__name__}"
        ) from None
    require_shapes(law, (*law.gain.shape[:-3], recording.units), recording.padded)
    if law.period is None and law.padded.p and recording.dt is not None:
        raise InputError("the log has times, so a law with an integrator needs its period")
    return law


def for_each_network(one: Callable[..., Check], law: Design | Law, recording: Recording) -> Check:
    laws = law.gain.shape[:-3]
    if laws and recording.batch_shape and laws != recording.batch_shape:
        raise InputError(
            f"the laws are a batch of shape {laws}, and the recordings of {recording.batch_shape}"
        )
    if not (batch := laws or recording.batch_shape):
        return one(law, recording)
    law, recording = on_host((law, recording))
    each = [
        one(law[index] if laws else law, recording[index] if recording.batch_shape else recording)
        for index in np.ndindex(batch)
    ]
    return jax.tree.map(lambda *leaves: np.reshape(leaves, batch + leaves[0].shape), *each)


def places(recording: Recording, names: Iterable[str]) -> list[int]:
    """Each unit's index in the recording, or −1."""
    index = {name: i for i, name in enumerate(recording.unit_names)}
    return [index.get(name, -1) for name in names]


def _require_same_units(design: Design, recording: Recording) -> None:
    if recording.topology.directed and not design.topology.directed:
        raise InputError("the log's graph is directed, and the design is for an undirected one")
    sizes: Mapping[str, Sizes] = dict(zip(design.unit_names, design.unit_sizes, strict=True))
    has_data = np.isfinite(np.asarray(recording.x)[..., 0]).any(axis=0)
    for name, size, seen in zip(recording.unit_names, recording.unit_sizes, has_data, strict=True):
        if name not in sizes:
            raise InputError(f"the design has no law for {name}, a unit of the log")
        if seen and size != sizes[name]:
            raise InputError(f"{name} has {sizes[name]} in the design, and {size} in the log")


def _subject(design: Design, log: Log, units: Collection[str] | None = None) -> Subject:
    specification, law, rows = design.specification, certified_law(design), {}
    for k, i in enumerate(places(log.recording, design.unit_names)):
        has_law = design.status[k] in (Status.CERTIFIED, Status.REFUTED)
        is_asked = units is None or design.unit_names[k] in units
        if i >= 0 and has_law and is_asked and design.unit_sizes[k] == log.sizes[i]:
            rows[i] = k
    is_gaussian = specification.sensor_std is not None or specification.noise_std is not None
    is_testable = is_gaussian and log.recording.has_v
    return Subject(
        {i: law.of_unit(k, log.sizes[i]) for i, k in rows.items()},
        certified=True,
        continuous=specification.continuous and log.step is not None,
        diffusive=specification.method == "diffusive",
        white=(lambda i: _stated_noise(design, rows[i], log, i)) if is_testable else None,
    )


def _stated_noise(design: Design, k: int, log: Log, i: int) -> Stated:
    """Of the design's unit k, which is the log's unit i."""
    specification, (n, m, p) = design.specification.of_unit(k, len(design.status)), log.sizes[i]
    every = design.specification.sensor_std
    std = specification.sensor_std or dict.fromkeys("xuv", np.zeros(max(n, m, p)))
    bound = np.sqrt(0.0 if specification.sensor_noise is None else specification.sensor_noise)
    # A v that is computed from the outputs has their errors too.
    degree = 2 * (log.computed_degree(i) or 0.0)
    of_outputs = 0.0 if every is None else degree * max(every["x"].max(), every["y"].max())
    seconds = log.step if specification.continuous and log.step else 1.0
    shape = (
        np.ones(n)
        if specification.noise.shape is None
        else np.diagonal(specification.noise.shape)[:n]
    )
    return Stated(
        np.concatenate([std["x"][:n], std["u"][:m], np.hypot(std["v"][:p], of_outputs)]),
        0.0 if specification.noise_std is None else float(specification.noise_std) * seconds**0.5,
        seconds * np.sqrt(specification.noise.level * shape),
        bound * np.repeat([1.0, 0.0, 1 + degree], (n, m, p)),
    )


def _in_question(examination: Examination) -> list[int]:
    suspect = (Finding.IN_DOUBT, Finding.UNEXCITED, Finding.UNSTABLE, Finding.COLOURED)
    return [i for i, (finding, _) in examination.findings.items() if finding in suspect]


def _collected(
    examination: Examination, units: tuple[str, ...], names: tuple[str, ...] | None
) -> Check:
    """In the order of these units."""
    recording, rows = examination.log.recording, []
    for i in places(recording, units):
        finding = examination.findings.get(i, (Finding.NO_DATA if i < 0 else Finding.NO_LAW, 0.0))
        cause, figure = examination.diagnoses.get(i, (Cause.NONE, 0.0))
        if cause == Cause.ONE_WAY:
            other = recording.unit_names[int(figure)]
            cause, figure = (cause, units.index(other)) if other in units else (Cause.NONE, 0.0)
        elif cause == Cause.MOVING_PORT and not examination.subject.certified:
            cause = Cause.NONE  # gains that are given assume no kind of time
        rows.append((*finding, cause, figure))
    table = np.array(rows, float).T.copy()
    return Check(
        table[0].astype(np.int32), table[1], table[2].astype(np.int32), table[3], None, names
    )


def is_wanted(check: bool | None, recording: Recording, *others: Any) -> bool:
    """By default a check runs for one network, outside jit, vmap and grad."""
    if check is None:
        return not (recording.batch_shape or is_traced((recording, others))) and is_eager()
    if not isinstance(check, bool | np.bool):
        raise InputError(f"check must be True, False or None; got {check!r}")
    if check:
        require_eager(recording, others)
    return bool(check)


def checked(design: Design, recording: Recording, check: bool | None) -> Design:
    """The design with its check, if that is wanted."""
    vet_input_range(design, recording)
    if not is_wanted(check, recording, design):
        return design
    if not recording.batch_shape:
        warn_of_understated_noise(design, recording)
    return with_check(design, for_each_network(findings, design, recording))


def with_check(design: Design, check: Check) -> Design:
    """A refuted unit gets its status and loses its gains. Its conditional certificate stays."""
    if check.finding.ndim == 1:
        warn_of_doubts(check)
    refuted = np.asarray(check.refuted_units)
    if not refuted.any():
        return dataclasses.replace(design, check=check)
    xp = design.status.__array_namespace__()
    gains = {
        name: xp.where(refuted[..., None, None], np.nan, gain)
        for name in GIVEN
        if (gain := getattr(design, name)) is not None
    }
    status = xp.where(refuted, Status.REFUTED.value, design.status)
    return dataclasses.replace(design, check=check, status=status, **gains)


def warn_of_doubts(check: Check) -> None:
    """What does not refute a law, and what its user must still know."""
    for doubt in (Finding.IN_DOUBT, Finding.ALIAS):
        if len(units := np.flatnonzero(check.finding == doubt)) and not check.refuted:
            names = named([check.unit_names[i] for i in units])
            warnings.warn(f"{names}: {doubt.sentence(check.figure[units].max())}", stacklevel=2)


def warn_of_understated_noise(design: Design, recording: Recording) -> None:
    """A certificate needs the bound in each direction only, which is less than the option says."""
    specification, low = design.specification, {}
    other = (
        specification.sensor_std,
        specification.sensor_noise,
        specification.noise_std,
        specification.noise.shape,
    )
    is_plain = not (specification.continuous or specification.noise_estimated)
    if not is_plain or any(one is not None for one in (*other, specification.noise.weighting)):
        return
    design, log = on_host(design), Log(on_host(recording))
    levels = np.broadcast_to(specification.noise.level, design.status.shape)
    if design.certificate.later_bound is not None:
        levels = np.maximum(levels, design.certificate.later_bound.max(axis=(1, 2)))
    for k, i in enumerate(places(recording, design.unit_names)):
        is_judged = i >= 0 and log.observed[i] and design.status[k] == Status.CERTIFIED
        if is_judged and (norm := log.mean_squared_residual(i)) > levels[k]:
            low[design.unit_names[k]] = norm
    if low:
        warnings.warn(
            f"{named(list(low))}: {spelled('noise')} bounds the squared norm of a noise sample, "
            "but the residual's mean squared norm is larger, up to "
            f"{rounded(max(low.values()), up=True)}. The certificate needs the bound only in each "
            "direction by itself, so make sure that it holds in that sense.",
            stacklevel=2,
        )
