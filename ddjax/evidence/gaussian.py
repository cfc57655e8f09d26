"""How large Gaussian noise can be, except with a given probability, the risk."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ddjax.arrays import safe_sqrt

# Each prior variance of the self-normalised bound is one of this many powers of four.
PRIORS = 512
_NEWTON_STEPS = 8


def largest_energy(
    rows: Float[Array, ""], columns: Float[Array, ""], risk: Float[Array, ""]
) -> Float[Array, ""]:
    """An x with G G' ≤ x I, for a matrix G of independent standard normals.

    By Edelman's bound on the density of the largest eigenvalue, that exceeds 2y with a probability
    of at most √π Γ(a, y) / (Γ(rows/2) Γ(columns/2)), where a = (rows + columns − 1)/2. And
    Γ(a, y) ≤ y^a exp(−y) / (y − a + 1).
    """
    columns = jnp.maximum(columns, 2.0)
    a = (rows + columns - 1) / 2
    constant = jnp.log(jnp.pi) / 2 - gammaln(jnp.stack([rows, columns]) / 2).sum() - jnp.log(risk)

    def newton(y: Array, _: None) -> tuple[Array, None]:
        excess = constant + a * jnp.log(y) - y - jnp.log(y - a + 1)
        return y + excess / (1 - a / y + 1 / (y - a + 1)), None

    loose = (jnp.sqrt(rows) + jnp.sqrt(columns) + safe_sqrt(-2 * jnp.log(risk))) ** 2 / 2
    return 2 * jax.lax.scan(newton, loose, length=_NEWTON_STEPS)[0]


def projected_energy(
    whitener: Float[Array, "r r"],
    regressors: Float[Array, ""],
    rows: int,
    risk: Float[Array, ""],
) -> Float[Array, ""]:
    """An x with G Π G' ≤ x I, where Π projects on the rows of regressors R with that whitener.

    Each column of R may depend on all earlier columns of G, as it does under feedback. For a fixed
    diagonal V, the self-normalised bound of Abbasi-Yadkori, Pál and Szepesvári is

        |G R' (V + R R')^-½|² ≤ rows·log(det(V + R R') / det V) + 2 log(1 / risk).

    The risk is split over all V of powers of four, and one of them has V ≤ R R' / 8 narrowly.
    """
    pivots = jnp.diagonal(whitener) ** 2
    inflation = (whitener**2).sum(axis=0) / jnp.where(pivots > 0, pivots, 1.0)
    volume = jnp.log(jnp.where(pivots > 0, 32 * regressors * inflation, 1.0)).sum() + 1 / 8
    return 9 / 8 * (rows * volume + 2 * (regressors * jnp.log(PRIORS) - jnp.log(risk)))
