"""Whether a unit's certificate may be kept in a network that has changed.

It rests on the unit's earlier data, and holds as long as the unit and its lines are what they were.
A new recording cannot confirm that, but it can refute it.
"""

import numpy as np

from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.pieces import Piece, Seat
from ddjax.synthesis.result import Status
from ddjax.synthesis.specification import Specification

_ROUNDING = 1e-12


def is_intact(piece: Piece) -> bool:
    """Whether the gain is still the one that was certified. A file may have been edited."""
    K, stored = piece.outcome.gain, piece.outcome.certificate
    return bool((np.abs(K @ stored.P - stored.L) <= _ROUNDING * np.abs(K) @ np.abs(stored.P)).all())


def can_keep(piece: Piece, seat: Seat, wanted: Specification, found: Assessment) -> bool:
    """`wanted` and `found` are the unit's new specification, and what its new data show."""
    return (
        int(piece.outcome.status) == Status.CERTIFIED
        and piece.seat.neighbourhood == seat.neighbourhood
        and is_intact(piece)
        and _meets(piece.specification, wanted)
        and not _bound_was_too_low(piece, found)
        and not _refutes_coupling(piece, seat, found)
        and not _refutes_dissipation(piece, found)
    )


def _meets(certified: Specification, wanted: Specification) -> bool:
    def limits(own: Specification) -> np.ndarray:
        rate = 1.0 if own.rate is None else own.rate
        return np.array([rate, np.inf if own.max_gain is None else own.max_gain])

    return bool((limits(certified) <= limits(wanted)).all())


def _bound_was_too_low(piece: Piece, found: Assessment) -> bool:
    """A bound belongs to one recording, so a larger one counts only if the data are the same."""
    rows, columns = (piece.seat.positions(axis)[0] for axis in "qr")
    model, estimate = piece.outcome.fit.model[np.ix_(rows, columns)], found.local.estimate
    if not np.allclose(model, estimate[:, : len(columns)], rtol=1e-9, atol=0):
        return False
    old = piece.specification
    for noise, new, own in (
        (old.noise, found.local, rows),
        (old.coupling_noise, found.coupling, np.arange(piece.seat.sizes.p)),
    ):
        shape = np.eye(len(own)) if noise.shape is None else noise.shape[np.ix_(own, own)]
        if np.linalg.eigvalsh(new.bound - noise.level * shape)[-1] > _ROUNDING * new.bound.max():
            return True
    return False


def _refutes_coupling(piece: Piece, seat: Seat, found: Assessment) -> bool:
    """Whether the old and the new interval of some entry of M are disjoint."""
    if not found.coupling.usable:
        return False
    p, fit = seat.sizes.p, piece.outcome.fit
    old_ends, new_ends = piece.seat.positions("e")[0], seat.positions("e")[0]
    ports = [p, *(seat.neighbours[name][1] for name in sorted(seat.neighbours))]
    for old, new, width in zip(old_ends, new_ends, ports, strict=True):
        first = 0 if new == 0 else p + (new - 1) * seat.padded.p
        centre, radius = (part[:, first : first + width] for part in found.intervals)
        distance = np.abs(fit.coupling[:p, old, :width] - centre)
        if not (distance <= fit.coupling_radius[:p, old, :width] + radius).all():
            return True
    return False


def _refutes_dissipation(piece: Piece, found: Assessment) -> bool:
    """Whether every system that fits the new data breaks the certified inequality.

    That inequality is e' Q(Θ) e > 0 for all e, and it is concave in Θ'e. So it fails throughout the
    set if it fails at the centre by more than its slope can make up.
    """
    if not found.local.usable:
        return False
    (n, m, p), stored, rate = piece.seat.sizes, piece.outcome.certificate, piece.specification.rate
    P, K = stored.P[:n, :n], piece.outcome.gain[:m, :n]
    F, G, H = (matrix[:p, :p] for matrix in (stored.F, stored.G, stored.H))
    feedback = np.vstack([np.eye(n), K]) / (1.0 if rate is None else rate)
    # Q(Θ) = outer + cross Θ' + Θ cross' − Θ inner Θ'
    outer, cross = _diagonal(P, -F), _diagonal(np.zeros((n, n + m)), G)
    inner = _diagonal(feedback @ P @ feedback.T, H)
    centre, spread, whitener = found.local.ellipsoid
    centre, whitener = centre[:, : n + m + p], whitener[:, : n + m + p]
    Q = outer + cross @ centre.T + centre @ cross.T - centre @ inner @ centre.T
    size = np.sqrt(np.abs(np.diagonal(outer)))
    scale = np.divide(1, size, out=np.zeros(n + p), where=size > 0)
    if not np.isfinite(Q).all():
        return True
    values, vectors = np.linalg.eigh(scale[:, None] * Q * scale)
    e = scale * vectors[:, 0]
    slope = 2 * whitener @ (cross.T @ e - inner @ centre.T @ e)
    return bool(values[0] + np.sqrt(e @ spread @ e) * np.linalg.norm(slope) < -_ROUNDING)


def _diagonal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    (a, b), (c, d) = first.shape, second.shape
    return np.block([[first, np.zeros((a, d))], [np.zeros((c, b)), second]])
