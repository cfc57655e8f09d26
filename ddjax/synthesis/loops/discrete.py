"""Theorem 1: a gain that makes every consistent system dissipative. All in scaled coordinates."""

import jax.numpy as jnp

from ddjax.sdp.affine import Affine
from ddjax.sdp.model import Model
from ddjax.synthesis.lmi import Dissipation, Supply, Targets
from ddjax.synthesis.scaling import ScaledSet


def dissipation(
    model: Model,
    systems: ScaledSet,
    P: Affine,
    L: Affine,
    supply: Supply,
    multiplier: Affine,
    targets: Targets,
) -> Dissipation:
    """The paper's M̂ − a N̂ after the congruence that turns J into diag(Δ, −I).

    The same congruence clears −P and −L from the diagonal of M̂ against its last block. Dividing
    the columns of x and u by the rate bounds the network's spectral radius by it.
    """
    (m, n), p = L.shape, supply.F.shape[0]
    block = model.inequality()
    response, regressor, last = block.rows(n + p), block.rows(len(systems.whitener)), block.rows(n)
    x_next, y = response[:n], response[n:]
    columns = jnp.concatenate([systems.centre, systems.whitener])
    feedback = block.directions(columns[:, : n + m] / targets.rate)
    x, u, v = feedback[:n], feedback[n:], block.directions(columns[:, n + m :])

    block.add(x_next, P)
    block.add(y, -supply.F)
    block.add_pair(y, supply.G, v)
    block.add(v, -supply.H)
    block.add_pair(x, P, last)
    block.add_pair(u, L, last)
    block.add(last, P)

    block.add(response, -multiplier.times(systems.spread))
    block.add(regressor, multiplier.times_identity(len(regressor)))
    return Dissipation(block, response, regressor, multiplier, systems.balance)
