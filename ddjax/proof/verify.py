"""Check a design against raw data, unit by unit."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording, require_symmetric_ports
from ddjax.numerics.arrays import Tree
from ddjax.numerics.precision import widened
from ddjax.progress import track
from ddjax.proof import later, local, measured, origin
from ddjax.proof.claim import Claim
from ddjax.proof.exact import Unproved, exact, require
from ddjax.proof.later import NO_EVIDENCE
from ddjax.proof.log import Log
from ddjax.proof.rules import rules_for
from ddjax.proof.sets import evidence
from ddjax.refutation.result import Check
from ddjax.synthesis.check import (
    faults_of_log,
    findings,
    is_wanted,
    on_host,
    warn_of_doubts,
    warn_of_understated_noise,
)
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status

CHANGED_GAIN = "K is not the gain that the certificate was made for"
CHANGED_POINT = "x0 and u0 are not the means of the log"
NO_DATA = "the log has no data of this unit"
OTHER_LOG = "the data are not those that the certificate was made from"


@dataclasses.dataclass(frozen=True)
class Proof:
    """The outcome of `verify`. It is true only if the whole network is proved.

    Attributes:
        flaws: for each unit by name, what stands against its proof. Nothing, if it is proved.
        check: the `Check` against the logs, of the units whose inequalities hold. It is None if
            that was skipped.
    """

    flaws: dict[str, tuple[str, ...]]
    check: Check | None = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def proved(self) -> bool:
        return not any(self.flaws.values())

    def __bool__(self) -> bool:
        return self.proved


def verify(
    design: Design, recording: Recording, *others: Recording, check: bool | None = None
) -> Proof:
    """Prove a design in exact rational arithmetic, without a solver.

    If it is proved, the gains stabilise every network of the assumed form that fits the data within
    the noise of `design.specification`, and they keep each promise that is stated there. A unit
    also fails if its law or its data are not those of its certificate. With an estimated noise,
    the proof is for the stored set of predictors, which is compared with the log in floating point.

    Args:
        design: of one network.
        recording: of that network as it is now. Units are matched by name.
        others: for a design from `update` or `join`, the further recordings that its units were
            designed from. The first recording must not refute a certificate that rests on them.
        check: by default a unit also fails if a log refutes its law, as in `ddjax.check`, or if it
            rests on an earlier log and `design` would refuse its data in the first. False gives
            the conditional proof alone.

    Returns:
        A `Proof`, which is true if every unit is proved. Its `flaws` give each unit's reasons.

    Raises:
        InputError: for a batch. Pick one network with `designs[i]` and `recordings[i]`.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> ddjax.verify(ddjax.design(recording, 1e-4), recording).proved
        True
    """
    _require_single(design, (recording, *others))
    for each in () if design.specification.noise_estimated else (recording, *others):
        require_symmetric_ports(each)
    logs = [Log(_on_host(recording)) for recording in (recording, *others)]
    try:
        claims = _claims(design)
    except Unproved as failure:
        return Proof(dict.fromkeys(design.unit_names, (str(failure),)))
    strict, units = is_wanted(check, recording), {}
    for name in track(claims, "proving the units"):
        units[name] = _check_unit(claims[name], logs, strict)
    flaws = {name: unit.flaws for name, unit in units.items()}
    weights = {name: unit.weights for name, unit in units.items()}
    for name, claim in claims.items():
        flaws[name] += _network_flaws(claim, claims, weights)
    if not _keeps_confidence(design):
        flaws = {
            name: (*reasons, "the units' risks add up to more than the confidence allows")
            for name, reasons in flaws.items()
        }
    for name, edit in design.edits:
        flaws[name] += (edit,)
    against_log = None
    if strict:
        sources = {name: unit.source for name, unit in units.items()}
        against_log = _hold_against_logs(design, (recording, *others), sources, flaws)
    lacked = [name for name in logs[0].names if name not in claims]
    return Proof(
        flaws | dict.fromkeys(lacked, ("the design lacks this unit of the log",)), against_log
    )


def objections(
    design: Design, recording: Recording | None, names: Collection[str], strict: bool = False
) -> dict[str, str]:
    """What `verify` would hold against these units whatever their own data, for those with any."""
    log, reasons = None if recording is None else Log(_on_host(recording)), dict(design.edits)
    try:
        claims = _claims(design)
    except Unproved as failure:
        return dict.fromkeys(names, str(failure))
    for claim in (claims[name] for name in names if claims[name].status == Status.CERTIFIED):
        try:
            require(origin.is_same_gain(claim), CHANGED_GAIN)
            require(claim.has_offset or not claim.design.fit.mean[claim.index].any(), CHANGED_POINT)
            for prove in claim.rules.of_the_gain:
                prove(claim)
            if log and log.observes(claim.name):
                _require_same_lines(claim, log)
                _require_unrefuted(claim, log, strict)
        except Unproved as failure:
            reasons[claim.name] = str(failure)
    if strict and recording is not None:
        reasons |= faults_of_log(recording, names, design.specification.continuous)
    return {name: reasons[name] for name in names if name in reasons}


def _hold_against_logs(
    design: Design,
    recordings: Sequence[Recording],
    sources: dict[str, int],
    flaws: dict[str, tuple[str, ...]],
) -> Check:
    """Add to the flaws. Each unit is held against the first log, and the one that it rests on."""
    design, (first, *others) = _on_host((design, recordings))
    kept = [name for name, source in sources.items() if source]
    for name, fault in faults_of_log(first, kept, design.specification.continuous).items():
        flaws[name] = (*(flaws[name] or [NO_EVIDENCE]), fault)
    proved = {name for name, its_flaws in flaws.items() if not its_flaws}
    check = findings(design, first, proved)
    for source, earlier in enumerate(others, 1):
        if its_flaws := {name for name in proved if sources[name] == source}:
            check = check.with_earlier(findings(design, earlier, its_flaws), its_flaws)
    reasons = check.reasons
    for i in np.flatnonzero(check.refuted_units):
        flaws[design.unit_names[i]] += tuple(reasons[design.unit_names[i]])
    if not any(flaws.values()):
        warn_of_understated_noise(design, first)
        warn_of_doubts(check)
    return check


def _require_single(design: Design, recordings: Sequence[Recording]) -> None:
    if not isinstance(design, Design) or not all(isinstance(r, Recording) for r in recordings):
        raise InputError("verify takes a Design and then one or more Recordings")
    if design.status.ndim != 1 or any(recording.batch_shape for recording in recordings):
        raise InputError("verify takes one network, not a batch; pick one with designs[i]")


def _on_host(tree: Tree) -> Tree:
    return on_host(widened(tree))


def _claims(design: Design) -> dict[str, Claim]:
    is_measured = design.specification.noise_estimated
    require(
        is_measured or not design.topology.directed, "its certificate needs an undirected graph"
    )
    design, names, rules = _on_host(design), design.unit_names, rules_for(design.specification)
    return {name: Claim(design, i, names, rules) for i, name in enumerate(names)}


def _keeps_confidence(design: Design) -> bool:
    specification, risks = design.specification, design.certificate.risk
    is_gaussian = specification.sensor_std is not None or specification.noise_std is not None
    if not (is_gaussian or specification.noise_estimated):
        return True
    if specification.confidence is None or risks is None or np.isinf(risks).any():
        return False
    total = exact(np.abs(np.nan_to_num(np.asarray(risks)))).sum()
    return bool(total <= 1 - exact(specification.confidence.max()))


class _Unit(NamedTuple):
    """A unit's flaws on the log that suits it best, that log's index, and its known weights."""

    flaws: tuple[str, ...]
    source: int
    weights: dict[str, float]


def _check_unit(claim: Claim, logs: Sequence[Log], strict: bool) -> _Unit:
    if claim.status != Status.CERTIFIED:
        return _Unit((f"it has no certificate ({claim.status.label.replace('_', ' ')})",), 0, {})
    source = 0
    usable, first = [log for log in logs if log.observes(claim.name)], logs[0]
    try:
        require(usable, NO_DATA)
        # An earlier log may supply the evidence, but the first says what the network is now.
        _require_same_lines(claim, first)
        attempts = []
        for log in usable:
            attempts.append((_flaws_on(claim, log), log))
            if not attempts[-1][0]:
                break
        flaws, log = min(reversed(attempts), key=lambda tried: OTHER_LOG in tried[0])
        source = next(k for k, one in enumerate(logs) if one is log)
        if not flaws and log is not first and first.observes(claim.name):
            _require_unrefuted(claim, first, strict)
    except Unproved as failure:
        return _Unit((str(failure),), source, {})
    weights = None if flaws else log.weights(claim)
    known = {} if weights is None else dict(zip(claim.neighbours, weights, strict=True))
    return _Unit(flaws if origin.is_same_gain(claim) else (CHANGED_GAIN, *flaws), source, known)


def _require_same_lines(claim: Claim, log: Log) -> None:
    """A unit's own recording shows only the edges of that unit, and no others."""
    if log.is_local and not log.observes(claim.name):
        return
    require(claim.name in log.index, "the log lacks this unit")
    log.require_same_neighbourhood(claim)
    weights = log.weights(claim)
    if weights is not None:
        same = np.isfinite(weights).all() and origin.allows_weights(claim, exact(weights))
        require(same, "its weights differ from those in the edge list")


def _flaws_on(claim: Claim, log: Log) -> tuple[str, ...]:
    if claim.specification.noise_estimated:
        return _flaws_of_measured(claim, log)
    flaws: tuple[str, ...] = (OTHER_LOG,)
    bounds = claim.bounds()
    try:
        log.require_same_neighbourhood(claim)
        shown = evidence(claim, log, *bounds)
        for sets in filter(None, (shown.systems, shown.couplings)):
            require(sets.excited, f"the {sets.what} data have too little excitation")
        if origin.is_same_data(claim, shown):
            flaws = () if origin.is_same_point(claim, log) else (CHANGED_POINT,)
        for prove in claim.rules.of_the_gain:
            prove(claim)
        log.require_same_period(claim)
        weighted = claim.specification.state_weight is not None
        require(weighted or claim.certificate.cost is None, "its bound on the cost has no weights")
        for prove in claim.rules.requirements:
            prove(claim, shown)
        local.prove_dissipative(claim, shown)
        if shown.has_port:
            claim.rules.method.prove(claim, shown.couplings, shown.weights)
    except Unproved as failure:
        return (*flaws, str(failure))
    return flaws


def _flaws_of_measured(claim: Claim, log: Log) -> tuple[str, ...]:
    flaws: tuple[str, ...] = (OTHER_LOG,)
    try:
        log.require_same_neighbourhood(claim)
        if measured.is_same_data(claim, log):
            flaws = () if measured.is_same_point(claim, log) else (CHANGED_POINT,)
        for prove in claim.rules.of_the_gain:
            prove(claim)
        log.require_same_period(claim)
        require(claim.certificate.cost is None, "its bound on the cost has no proof")
        measured.prove_small_gain(claim)
    except Unproved as failure:
        return (*flaws, str(failure))
    return flaws


def _require_unrefuted(claim: Claim, log: Log, strict: bool) -> None:
    (measured if claim.specification.noise_estimated else later).require_unrefuted(
        claim, log, strict
    )


def _network_flaws(
    claim: Claim, claims: dict[str, Claim], weights: dict[str, dict[str, float]]
) -> tuple[str, ...]:
    """The units' conditions add up only if each edge looks alike from both ends."""
    flaws, name = [], claim.name
    for option in ("period", "cost_scale", *["alpha"] * claim.rules.method.is_diffusive):
        values = getattr(claim.specification, option)
        if values is not None and (values != values.flat[0]).any():
            flaws.append(f"the units do not share one {option}")
    for other in claim.neighbours:
        is_returned = claim.design.topology.directed or claims[other].neighbours.count(name) == 1
        if other == name or not is_returned:
            flaws.append(f"its edge to {other} is not listed once at each end")
        elif len({weights[name].get(other), weights[other].get(name)} - {None}) > 1:
            flaws.append(f"the two ends of its edge to {other} have different weights")
    return tuple(flaws)
