"""A proof of stability from the true model that takes time linear in the number of units.

The transposed closed loop is a⁺ = A'a + C'z and w = B2'a + D2'z for each unit, with z = M w. Let
q = w'H w − 2 z'G w + z'F z. If each unit has a'P a − a⁺'P a⁺/rate² > q for all a and z, and the
coupling has Σ q ≥ 0 for all w, then Σ a'P a falls faster than rate² at every step.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.numerics.arrays import AnyArray
from ddjax.plants.closed_loop import with_feedback
from ddjax.plants.dynamics import apply, units_last
from ddjax.plants.network import Coupling, Network, Units

# The share of each diagonal entry's terms that is given up to cover rounding.
ROUNDING = 1e-13


def is_dissipative(
    units: Units, gain: AnyArray, storage: AnyArray, supply: tuple[AnyArray, ...], rate: Array
) -> Bool[Array, " units"]:
    """Whether P > 0 and a'P a − a⁺'P a⁺/rate² > q, as a form in (a, z)."""
    closed = with_feedback(units, gain)
    n, _, p = units.padded
    P, F, G, H = map(units_last, (storage, *supply))
    D2 = jnp.zeros((units.count, p, p)) if closed.D2 is None else closed.D2
    following = units_last(jnp.concatenate([closed.A, closed.C], axis=1).mT) / rate
    following *= units.used("n").T[:, None]
    w = units_last(jnp.concatenate([closed.B2, D2], axis=1).mT)
    a, z = np.split(np.eye(n + p)[..., None], [n])
    terms = [(a, P, a), (following, -P, following), (z, -F, z), (z, 2 * G, w), (w, -H, w)]
    used = np.hstack([units.used("n"), units.used("p")])
    return _is_positive(terms, used) & _is_positive([(a[:, :n], P, a[:, :n])], units.used("n"))


def is_neutral(network: Network, supply: tuple[AnyArray, ...]) -> Bool[Array, ""]:
    """Whether Σ q ≥ 0 under z = M w.

    Σ_i Σ_j b_ij (|w_j|² − |w_i|²) is zero for any symmetric b, so it may be added to the sum and
    each unit checked alone. b_ij = 1 suits the certificates of `general`, and a multiple of |M_ij|
    those of `diffusive`, where G = alpha/2.
    """
    blocks = units_last(network.coupling.occupied_blocks)
    strength = jnp.abs(blocks).max(axis=(1, 2))
    half_alpha = jnp.max(supply[1])
    proportional = jnp.maximum(half_alpha, 1 - half_alpha) * strength
    return _is_symmetric(network.coupling) & (
        _can_lend(network, supply, jnp.sign(strength)).all()
        | _can_lend(network, supply, proportional).all()
    )


def _can_lend(
    network: Network, supply: tuple[AnyArray, ...], b: Float[Array, "slots units"]
) -> Bool[Array, " units"]:
    """Whether q + Σ_j b_j (|w_j|² − |w|²) > 0, whatever the neighbours' w_j.

    They enter q only through r = Σ M_ij w_j. With N = Σ M_ij M_ij'/b_j and r = N s, the least that
    Σ b_j |w_j|² can be is s'N s. That leaves a form in (w, s), for any number of neighbours.
    """
    p = network.units.padded.p
    F, G, H = map(units_last, supply)
    blocks = units_last(network.coupling.occupied_blocks)
    scaled = blocks / jnp.where(b > 0, b, 1.0)[:, None, None]
    N = (blocks[:, :, None] * scaled[:, None, :]).sum(axis=(0, 3))
    identity = np.eye(p)[..., None]
    # A larger N is safe, and keeps the form definite where the neighbours cannot reach a port.
    N = N + identity * (1e-9 * N + 1e-100)
    w, s = np.split(np.eye(2 * p)[..., None], [p])
    z = jnp.concatenate([units_last(network.coupling.own), N], axis=1)
    terms = [(w, H, w), (z, -2 * G, w), (z, F, z), (s, N, s), (w, -identity * b.sum(axis=0), w)]
    return _is_positive(terms, np.tile(network.units.used("p"), 2))


def _is_symmetric(coupling: Coupling) -> Bool[Array, ""]:
    """Whether M = M', by finding each block once in the list of the neighbour that it names."""
    neighbours, blocks = jnp.asarray(coupling.topology.neighbours), coupling.occupied_blocks
    names_back = neighbours[neighbours] == jnp.arange(len(neighbours))[:, None, None]
    mirrored = names_back & (blocks[neighbours] == blocks.mT[:, :, None]).all(axis=(-2, -1))
    paired = (mirrored.sum(axis=-1, dtype=jnp.int32) == 1) | (neighbours < 0)
    return paired.all() & (coupling.own == coupling.own.mT).all()


def _is_positive(
    terms: Sequence[tuple[Any, Any, Any]], used: Bool[np.ndarray, "_ size"]
) -> Bool[Array, " units"]:
    """Whether the form Σ left' middle right is positive on the channels in use, by Cholesky."""
    form: Any = sum(
        apply(left.swapaxes(0, 1), apply(middle, right)) for left, middle, right in terms
    )
    size = sum(
        row for left, middle, right in terms for row in abs(left) * apply(abs(middle), abs(right))
    )
    diagonal = np.eye(used.shape[1])[..., None] * (~used.T - ROUNDING * size)
    rest = (form + form.swapaxes(0, 1)) / 2 + diagonal
    positive = rest[0, 0] > 0
    while len(rest) > 1:
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
        positive &= rest[0, 0] > 0
    return positive
