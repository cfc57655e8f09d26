"""The data of one regression."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Larger values would overflow in the products that follow.
LARGEST = 1e60


class Samples(eqx.Module):
    """Regressors R and then responses Z, with one sample in each column.

    A column with a missing or overflowed entry is incomplete, and counts as zero.
    """

    rows: Float[Array, "*units channels samples"]
    regressors: int = eqx.field(static=True)

    @property
    def complete(self) -> Bool[Array, "*units samples"]:
        return (jnp.abs(self.rows) < LARGEST).all(axis=-2)

    @property
    def cleaned(self) -> Float[Array, "*units channels samples"]:
        return jnp.where(self.complete[..., None, :], self.rows, 0.0)

    @property
    def R(self) -> Float[Array, "*units r samples"]:
        return self.cleaned[..., : self.regressors, :]

    @property
    def Z(self) -> Float[Array, "*units q samples"]:
        return self.cleaned[..., self.regressors :, :]

    def with_offset(self, needed: Bool[Array, " r"]) -> "Samples":
        """An unknown operating point is one more regressor, a row of ones.

        That row stands in for a constant regressor that is not `needed`, which becomes zero.
        """
        (R, Z), complete = jnp.split(self.rows, [self.regressors]), self.complete
        constant = ((R[:, jnp.argmax(complete), None] == R) | ~complete).all(axis=1)
        R = jnp.where((constant & ~needed)[:, None] & complete, 0.0, R)
        return Samples(jnp.concatenate([R, jnp.ones_like(R[:1]), Z]), self.regressors + 1)
