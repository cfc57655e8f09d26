"""Check a design against raw data, unit by unit."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.proof import coupling, local, origin
from ddjax.proof.claim import Bound, Claim
from ddjax.proof.exact import Unproved, exact, require
from ddjax.proof.log import Log
from ddjax.proof.sets import evidence
from ddjax.synthesis.result import Design, Status

CHANGED_GAIN = "K is not the gain that the certificate was made for"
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
    """Prove a design in exact rational arithmetic, on the paper's own matrices.

    If it is proved, the gains stabilise every network of the assumed form that fits the data within
    the noise bounds of `design.specification`, and they keep its rate and gain limit. A unit also
    fails if its gain or its data are not those of its certificate.

    Args:
        design: of one network.
        recording: of that network. Units are matched by name.
        others: for a design from `update` or `join`, the further recordings that its units were
            designed from.
    """
    _require_single(design, (recording, *others))
    design, recordings = jax.tree.map(np.asarray, (design, (recording, *others)))
    logs, names = [Log(recording) for recording in recordings], design.unit_names
    claims = {name: Claim(design, i, names) for i, name in enumerate(names)}
    flaws, weights = {}, {}
    for name, claim in claims.items():
        flaws[name], weights[name] = _check_unit(claim, logs)
    for name, claim in claims.items():
        flaws[name] += _network_flaws(claim, claims, weights)
    for name in logs[0].names:
        if name not in claims and logs[0].observes(name):
            flaws[name] = ("the design lacks this unit of the log",)
    return Proof(flaws)


def _require_single(design: Design, recordings: Sequence[Recording]) -> None:
    if not isinstance(design, Design) or not all(isinstance(r, Recording) for r in recordings):
        raise InputError("verify takes a Design and then one or more Recordings")
    if design.status.ndim != 1 or any(recording.batch_shape for recording in recordings):
        raise InputError("verify takes one network, not a batch")


def _check_unit(claim: Claim, logs: Sequence[Log]) -> tuple[tuple[str, ...], dict[str, float]]:
    """The unit's flaws on the log that suits it best, and the known weights in that log."""
    status = Status(int(claim.design.status[claim.index]))
    if status != Status.CERTIFIED:
        return (f"it has no certificate ({status.label.replace('_', ' ')})",), {}
    usable = [log for log in logs if log.observes(claim.name)]
    try:
        require(usable, NO_DATA)
        bounds = claim.local_bound(), claim.coupling_bound()
        # An earlier log may supply the evidence, but the first says what the network is now.
        if logs[0].observes(claim.name):
            _require_same_lines(claim, logs[0])
    except Unproved as failure:
        return (str(failure),), {}
    attempts = []
    for log in usable:
        attempts.append((_flaws_on(claim, bounds, log), log))
        if not attempts[-1][0]:
            break
    flaws, log = min(attempts, key=lambda attempt: OTHER_LOG in attempt[0])
    weights = None if flaws else log.weights(claim)
    known = {} if weights is None else dict(zip(claim.neighbours, weights, strict=True))
    return (flaws if origin.is_same_gain(claim) else (CHANGED_GAIN, *flaws)), known


def _require_same_lines(claim: Claim, log: Log) -> None:
    log.require_same_neighbourhood(claim)
    weights = log.weights(claim)
    if weights is not None:
        same = np.isfinite(weights).all() and origin.allows_weights(claim, exact(weights))
        require(same, "its weights differ from those in the edge list")


def _flaws_on(claim: Claim, bounds: tuple[Bound, Bound], log: Log) -> tuple[str, ...]:
    flaws: tuple[str, ...] = (OTHER_LOG,)
    try:
        log.require_same_neighbourhood(claim)
        found = evidence(claim, log, *bounds)
        if origin.is_same_data(claim, found):
            flaws = ()
        local.prove_gain_limit(claim)
        local.prove_dissipative(claim, found)
        if found.ported and claim.specification.method == "diffusive":
            coupling.prove_diffusive(claim, found.couplings, found.weights)
        elif found.ported:
            coupling.prove_general(claim, found.couplings, found.weights)
    except Unproved as failure:
        return (*flaws, str(failure))
    return flaws


def _network_flaws(
    claim: Claim, claims: dict[str, Claim], weights: dict[str, dict[str, float]]
) -> tuple[str, ...]:
    """The units' conditions add up only if each edge looks alike from both ends."""
    flaws, name = [], claim.name
    alpha = claim.specification.alpha
    if claim.specification.method == "diffusive" and (alpha != alpha.flat[0]).any():
        flaws.append("the units do not share one alpha")
    for other in claim.neighbours:
        if other == name or claims[other].neighbours.count(name) != 1:
            flaws.append(f"its edge to {other} is not listed once at each end")
        elif len({weights[name].get(other), weights[other].get(name)} - {None}) > 1:
            flaws.append(f"the two ends of its edge to {other} have different weights")
    return tuple(flaws)
