"""Check a design against raw data, unit by unit."""

import dataclasses
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from ddjax.arrays import Tree
from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.precision import widened
from ddjax.proof import local, origin
from ddjax.proof.claim import Claim
from ddjax.proof.exact import Unproved, exact, require
from ddjax.proof.later import require_unrefuted
from ddjax.proof.log import Log
from ddjax.proof.rules import rules_for
from ddjax.proof.sets import evidence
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
    """

    flaws: dict[str, tuple[str, ...]]

    @property
    def proved(self) -> bool:
        return not any(self.flaws.values())

    def __bool__(self) -> bool:
        return self.proved


def verify(design: Design, recording: Recording, *others: Recording) -> Proof:
    """Prove a design in exact rational arithmetic, without a solver.

    If it is proved, the gains stabilise every network of the assumed form that fits the data within
    the noise of `design.specification`, and they keep each promise that is stated there. A unit
    also fails if its law or its data are not those of its certificate.

    Args:
        design: of one network.
        recording: of that network as it is now. Units are matched by name.
        others: for a design from `update` or `join`, the further recordings that its units were
            designed from. The first recording must not refute a certificate that rests on them.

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
    logs = [Log(_on_host(recording)) for recording in (recording, *others)]
    try:
        claims = _claims(design)
    except Unproved as failure:
        return Proof(dict.fromkeys(design.unit_names, (str(failure),)))
    flaws, weights = {}, {}
    for name, claim in claims.items():
        flaws[name], weights[name] = _check_unit(claim, logs)
    for name, claim in claims.items():
        flaws[name] += _network_flaws(claim, claims, weights)
    if not _keeps_confidence(design):
        flaws = {
            name: (*own, "the units' risks add up to more than the confidence allows")
            for name, own in flaws.items()
        }
    for name, edit in design.edits:
        flaws[name] += (edit,)
    lacked = [name for name in logs[0].names if name not in claims]
    return Proof(flaws | dict.fromkeys(lacked, ("the design lacks this unit of the log",)))


def objections(design: Design, later: Recording | None, names: Iterable[str]) -> dict[str, str]:
    """What `verify` would hold against these units whatever their own data, for those with any."""
    log, found = None if later is None else Log(_on_host(later)), dict(design.edits)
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
                require_unrefuted(claim, log)
        except Unproved as failure:
            found[claim.name] = str(failure)
    return {name: found[name] for name in names if name in found}


def _require_single(design: Design, recordings: Sequence[Recording]) -> None:
    if not isinstance(design, Design) or not all(isinstance(r, Recording) for r in recordings):
        raise InputError("verify takes a Design and then one or more Recordings")
    if design.status.ndim != 1 or any(recording.batch_shape for recording in recordings):
        raise InputError("verify takes one network, not a batch; pick one with designs[i]")


def _on_host(tree: Tree) -> Tree:
    return jax.tree.map(np.asarray, widened(tree))


def _claims(design: Design) -> dict[str, Claim]:
    design, names, rules = _on_host(design), design.unit_names, rules_for(design.specification)
    return {name: Claim(design, i, names, rules) for i, name in enumerate(names)}


def _keeps_confidence(design: Design) -> bool:
    stated, risks = design.specification, design.certificate.risk
    if stated.sensor_std is None and stated.noise_std is None:
        return True
    if stated.confidence is None or risks is None or np.isinf(risks).any():
        return False
    total = exact(np.abs(np.nan_to_num(np.asarray(risks)))).sum()
    return bool(total <= 1 - exact(stated.confidence.max()))


def _check_unit(claim: Claim, logs: Sequence[Log]) -> tuple[tuple[str, ...], dict[str, float]]:
    """The unit's flaws on the log that suits it best, and the known weights in that log."""
    if claim.status != Status.CERTIFIED:
        return (f"it has no certificate ({claim.status.label.replace('_', ' ')})",), {}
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
        if not flaws and log is not first and first.observes(claim.name):
            require_unrefuted(claim, first)
    except Unproved as failure:
        return (str(failure),), {}
    weights = None if flaws else log.weights(claim)
    known = {} if weights is None else dict(zip(claim.neighbours, weights, strict=True))
    return (flaws if origin.is_same_gain(claim) else (CHANGED_GAIN, *flaws)), known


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
    flaws: tuple[str, ...] = (OTHER_LOG,)
    bounds = claim.bounds()
    try:
        log.require_same_neighbourhood(claim)
        found = evidence(claim, log, *bounds)
        for sets in filter(None, (found.systems, found.couplings)):
            require(sets.excited, f"the {sets.what} data have too little excitation")
        if origin.is_same_data(claim, found):
            flaws = () if origin.is_same_point(claim, log) else (CHANGED_POINT,)
        for prove in claim.rules.of_the_gain:
            prove(claim)
        log.require_same_period(claim)
        weighted = claim.specification.state_weight is not None
        require(weighted or claim.certificate.cost is None, "its bound on the cost has no weights")
        for prove in claim.rules.requirements:
            prove(claim, found)
        local.prove_dissipative(claim, found)
        if found.has_port:
            claim.rules.method.prove(claim, found.couplings, found.weights)
    except Unproved as failure:
        return (*flaws, str(failure))
    return flaws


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
        if other == name or claims[other].neighbours.count(name) != 1:
            flaws.append(f"its edge to {other} is not listed once at each end")
        elif len({weights[name].get(other), weights[other].get(name)} - {None}) > 1:
            flaws.append(f"the two ends of its edge to {other} have different weights")
    return tuple(flaws)
