"""A design from measured signals: each unit has small gain for every predictor of its set.

docs/measured.md has the inequality. It is proved exactly for the set that the certificate stores,
and that set must hold the one which the log allows.
"""

import functools
import math
from typing import Any

import numpy as np

from ddjax.proof.claim import Claim
from ddjax.proof.exact import Rational, Unproved, exact, identity, is_definite, require, zeros
from ddjax.proof.later import NO_EVIDENCE
from ddjax.proof.local import certified_rate
from ddjax.proof.log import Log
from ddjax.proof.predictors import Logged, Predictors, allowed


class Measured:
    """A unit's claim, without padding and without the channels that its neighbours lack."""

    def __init__(self, claim: Claim) -> None:
        stored = claim.certificate.predictor
        if stored is None:
            raise Unproved("the certificate lacks its part for an estimated noise")
        self.claim, self.stored, design = claim, stored, claim.design
        self.stages, self.pole = claim.count(stored.stages), float(claim.number(stored.pole))
        require(0 <= self.stages <= design.stages, "its filters lack a stage")
        require(0 <= self.pole < 1, "the pole of its filters is not between 0 and 1")
        place = design.placement(claim.sizes)
        self.place = place._replace(order=tuple(claim.slots), used_stages=self.stages)
        present = np.arange(design.padded.p) < np.array(claim.neighbour_ports, int)[:, None]
        (n, m, _), self.heard = claim.sizes, present.ravel()
        seen = len(self.place.positions("N")[0]) + self.stages * (n + m)
        self.used = {
            "G": np.tile(np.append(np.ones(n + m, bool), self.heard), self.stages + 1),
            "X": np.append(np.ones(seen, bool), np.tile(self.heard, self.stages)),
        }

    def entries(self, values: Any, axes: str) -> np.ndarray:
        padded = values[self.claim.index]
        require(
            padded.shape == self.place.shape(axes, padded.shape), "an array has the wrong shape"
        )
        index = (self.place.positions(axis)[0][self.used.get(axis, slice(None))] for axis in axes)
        return padded[np.ix_(*index)]

    def predictors(self) -> Predictors:
        parts = {"nG": self.stored.centre, "nn": self.stored.spread, "GG": self.stored.whitener}
        centre, spread, whitener = (exact(self.entries(v, axes)) for axes, v in parts.items())
        require(is_definite(spread + spread.T), "its bound on the noise is not positive definite")
        root = np.linalg.cholesky((spread + spread.T).astype(float) / 2)
        return Predictors(centre.astype(float), root, whitener.astype(float))

    def in_log(self, log: Log) -> Predictors:
        claim, (n, _, p) = self.claim, self.claim.sizes
        outputs, y = log.states(claim.name), log.recording.y[:, log.index[claim.name], :p]
        is_plain = (outputs.any(axis=1) | ~(np.abs(y) > 0).any(axis=0)).all()
        same = np.array_equal(outputs, self.stored.outputs[claim.index, :p, :n])
        require(is_plain and same, "its y is not the x that the certificate takes it to be")
        finite = bool(claim.count(self.stored.finite_sample))
        return allowed(Logged.of(claim, log), self.pole, self.stages, float(claim.risk()), finite)


def is_same_data(claim: Claim, log: Log) -> bool:
    unit = Measured(claim)
    if claim.design.fit.samples[claim.index] != Logged.of(claim, log).complete.sum():
        return False
    try:
        return unit.predictors().holds(unit.in_log(log))
    except np.linalg.LinAlgError:
        return False


def is_same_point(claim: Claim, log: Log) -> bool:
    logged, count = Logged.of(claim, log), claim.sizes.n + claim.sizes.m
    signals = logged.signals[logged.complete, :count] * claim.has_offset
    error = claim.unpadded(claim.design.fit.mean, "r")[:count] - signals.mean(axis=0)
    return bool((np.abs(error) <= 1e-10 * np.abs(signals).mean(axis=0)).all())


def require_unrefuted(claim: Claim, log: Log, strict: bool) -> None:
    """If `strict`, data that could not have refuted it are no evidence for it either."""
    unit, logged = Measured(claim), Logged.of(claim, log)
    try:
        later = allowed(logged, unit.pole, unit.stages, float(claim.risk()), finite=False)
    except Unproved:
        require(not strict, NO_EVIDENCE)
        return
    changed = unit.predictors().is_apart_from(later)
    require(not changed, "no predictor that fits the first log is in its set")


def prove_same_filters(claim: Claim) -> None:
    """The law's filters are the certificate's, and any that were given."""
    unit, design, i = Measured(claim), claim.design, claim.index
    if not design.stages:
        return
    stored, given = unit.stored.filter_gain[i], claim.specification.filter_gain
    gain = claim.unpadded(design.filter_gain, "mF")
    same = np.array_equal(np.asarray(design.filter_gain)[i], stored)
    same &= not gain[:, unit.stages * (claim.sizes.n + claim.sizes.m) :].any()
    same &= not unit.stages or claim.number(design.filter_pole) == unit.pole
    require(same, "its filters are not those that the certificate was made for")
    if claim.specification.gain is not None:
        same = (
            not gain.any() if given is None else np.array_equal(claim.unpadded(given, "mF"), gain)
        )
        same &= given is None or claim.number(claim.specification.filter_pole) == unit.pole
        require(same, "K_filter is not the gain that was given")


def prove_small_gain(claim: Claim) -> None:
    """diag(P − λ S, λ I, s I) > M P M' / rate² + Σ h b b', and Σ s / h ≤ 1 along the cycles."""
    unit, (n, _, p) = Measured(claim), claim.sizes
    stored, T = unit.stored, exact(unit.entries(unit.stored.root, "XX"))
    s, multiplier = claim.number(stored.output_level), claim.number(claim.certificate.multiplier)
    h = exact(unit.entries(stored.neighbour_levels, "s"))
    require(min(s, multiplier, *h) > 0, "a multiplier is negative")
    on_cycles = h[_on_cycles(claim)]
    require(sum(s / on_cycles) <= 1, "its gain from the neighbours on cycles is not below 1")

    rows, N = _closed_loop(unit), len(T)
    driven = np.hstack([rows[:, :N] @ T / certified_rate(claim), rows[:, N:]])
    weights = np.append(exact(np.ones(N)), np.repeat(h, claim.neighbour_ports))
    room = identity(len(rows)) * np.append(np.full(len(rows) - p, multiplier), np.full(p, s))
    spread = exact(unit.entries(stored.spread, "nn"))
    room[:N, :N] = T @ T.T
    room[:n, :n] -= multiplier * (spread + spread.T) / 2
    require(is_definite(room - (driven * weights) @ driven.T), "its inequality does not hold")


def _closed_loop(unit: Measured) -> Rational:
    """The rows of (ξ⁺, W r, y), as they act on the state ξ and then on the neighbours' outputs."""
    claim, stored, stages = unit.claim, unit.stored, unit.stages
    (n, m, p), (integral, pending) = claim.sizes, claim.specification.law_states
    channels = int(unit.heard.sum())
    widths = [n, p * integral, m * pending, stages * (n + m), stages * channels, channels]
    x, z, waiting, f, g, w = np.split(identity(sum(widths)), np.cumsum(widths[:-1]))
    y, command = (
        exact(unit.entries(stored.outputs, "pn")) @ x,
        claim.law() @ np.vstack([x, z, waiting]),
    )
    if stages:
        command = command + exact(unit.entries(claim.design.filter_gain, "mF")) @ f
    queue = np.vstack([waiting, command])
    signals = np.vstack([x, queue[:m], w])
    pole, root = exact(unit.pole), exact(math.sqrt(1 - unit.pole**2))
    regressors, seen, heard = [signals], [zeros(0, sum(widths))], []
    for k in range(stages):
        held = np.vstack([f[k * (n + m) :][: n + m], g[k * channels :][:channels]])
        following, signals = pole * held + root * signals, root * held - pole * signals
        regressors.append(held)
        seen.append(following[: n + m])
        heard.append(following[n + m :])
    r = np.vstack(regressors)
    predicted, whitened = (
        exact(unit.entries(values, axes)) @ r
        for values, axes in ((stored.centre, "nG"), (stored.whitener, "GG"))
    )
    summed = z - claim.period() * y if integral else z
    return np.vstack([predicted, summed, queue[m:], *seen, *heard, whitened, y])


def _on_cycles(claim: Claim) -> np.ndarray:
    """For each neighbour, whether the unit acts on it in turn, by any path."""
    lists = np.asarray(claim.design.topology.neighbours, np.int64)
    components = _components(lists.tobytes(), len(lists))
    return components[lists[claim.index, claim.slots]] == components[claim.index]


@functools.lru_cache(maxsize=1)
def _components(neighbours: bytes, units: int) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    lists = np.frombuffer(neighbours, np.int64).reshape(units, -1)
    unit, slot = np.nonzero(lists >= 0)
    graph = coo_array((np.ones(len(unit)), (unit, lists[unit, slot])), (units, units))
    return csgraph.connected_components(graph, connection="strong")[1]
