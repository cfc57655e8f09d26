"""Local conditions on the supply rates that make the network stable (Proposition 4).

Both are in scaled coordinates, in which the coupling has a gain of about one.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax import linalg
from ddjax.evidence.consistent import Ellipsoid
from ddjax.sdp.affine import Affine
from ddjax.sdp.model import Inequality, Model
from ddjax.synthesis.dissipativity import Supply
from ddjax.synthesis.scaling import ScaledSet

# Keeps the supply rate inside the strict inequalities of Proposition 5.
STRICT = 1e-9


def diffusive_gain(degree_bound: Float[Array, ""]) -> Float[Array, ""]:
    """2d, which bounds the gain of a diffusive coupling."""
    return 2 * degree_bound * (1 + STRICT)


def diffusive_supply(alpha: Float[Array, ""]) -> Supply:
    """Proposition 5 asks for G = α/2, −1/(2d) < F < 0 and H > 2d·max(1 − α, 0).

    Theorem 1 only gains from a lower F and a lower H, so both sit at their limits and are no
    variables. The scaling makes 2d = 1.
    """
    H = jnp.maximum(1 - alpha, 0.0) * (1 + STRICT) + STRICT
    return Supply(Affine.constant(-1.0), Affine.constant(alpha / 2), Affine.constant(H))


def general_gain(coupling: Ellipsoid, outputs: int) -> Float[Array, ""]:
    """The typical gain of a consistent coupling, for scaling."""
    centre, spread, whitener = coupling
    uncertainty = jnp.trace(spread) * (whitener[:, :outputs] ** 2).sum()
    return jnp.sqrt(((centre[:, :outputs] ** 2).sum() + uncertainty) / len(centre) + 1e-200)


def neighbour_scales(degree: Int[Array, ""], p: int, outputs: int) -> Float[Array, " outputs"]:
    """The unit solves with b = 1 / degree, and measures its neighbours' outputs by √b."""
    return jnp.where(np.arange(outputs) < p, 1.0, jnp.sqrt(jnp.maximum(degree, 1.0)))


def interconnection(
    model: Model,
    supply: Supply,
    coupling: Float[Array, "p outputs"] | ScaledSet,
    multiplier: Affine,
    degree: Int[Array, ""],
    present: Bool[Array, " outputs"],
) -> tuple[Inequality, Float[Array, " size"]]:
    """Theorem 2, repaired: for every consistent M̃, with w = M̃ z̃,

        z_i' H z_i − 2 w' G z_i + w' F w + b Σ_j (|z_j|² − |z_i|²) > 0.

    The last terms cancel over the network. An uncertain coupling gives w = M̂ z̃ + Δ^½ ζ with
    |ζ| ≤ |whitener z̃|, which needs no inverse of Δ. Also returns which rows are not padding.
    """
    p, outputs = supply.F.shape[0], len(present)
    block = model.inequality()
    z = block.rows(outputs)
    if isinstance(coupling, ScaledSet):
        zeta = block.rows(p)
        root = linalg.inverse_root(coupling.spread) @ coupling.spread
        w = block.directions(jnp.concatenate([coupling.centre.T, root]))
        block.add(z, -multiplier.times(coupling.whitener.T @ coupling.whitener))
        block.add(zeta, multiplier.times_identity(p))
    else:
        w = block.directions(coupling.T)
    block.add(z[:p], supply.H)
    block.add_pair(w, -supply.G, z[:p])
    block.add(w, supply.F)
    borrowed = jnp.where(np.arange(outputs) < p, -1.0 * (degree > 0), 1.0)
    block.add(z, Affine.constant(1.0).times_diagonal(borrowed))
    return block, jnp.pad(1.0 * present, (0, block.size - outputs), constant_values=1.0)
