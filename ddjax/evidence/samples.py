"""The data of one regression."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence.blocks import Block
from ddjax.numerics import xp
from ddjax.numerics.reuse import reused

# Larger values would overflow in the products that follow.
LARGEST = 1e60


class Samples(eqx.Module):
    """Regressors R and then responses Z, with one sample in each column.

    A column with a missing or overflowed entry is incomplete, and counts as zero.
    """

    rows: Float[Array, "*units channels samples"]
    regressors: int = eqx.field(static=True)

    @property
    def length(self) -> int:
        return self.rows.shape[-1]

    @property
    def complete(self) -> Bool[Array, "*units samples"]:
        return xp.settled((abs(self.rows) < LARGEST).all(axis=-2))

    @property
    def cleaned(self) -> Float[Array, "*units channels samples"]:
        return xp.where(self.complete[..., None, :], self.rows, 0.0)

    @property
    def R(self) -> Float[Array, "*units r samples"]:
        return self.cleaned[..., : self.regressors, :]

    @property
    def Z(self) -> Float[Array, "*units q samples"]:
        return self.cleaned[..., self.regressors :, :]

    @property
    def ones(self) -> Float[Array, "*units samples"]:
        """The regressor of an offset."""
        return 1.0 * self.complete

    @property
    @reused
    def count(self) -> Int[Array, "*units"]:
        """Of the complete samples."""
        return self.complete.sum(axis=-1, dtype=xp.int32)

    @property
    @reused
    def overflows(self) -> Bool[Array, "*units"]:
        return (abs(self.rows) >= LARGEST).any(axis=(-2, -1))

    @reused
    def mean(self) -> Float[Array, " r"]:
        """Of the regressors, over the complete samples."""
        return self.R @ self.ones / xp.maximum(self.count, 1)

    def cut(self, block: Block) -> "Samples":
        return Samples(block.cut(self.rows, xp.nan), self.regressors)

    @reused
    def with_offset(self, needed: Bool[Array, " r"]) -> "Samples":
        """An unknown operating point is one more regressor, a row of ones.

        That row stands in for a constant regressor that is not `needed`, which becomes zero.
        """
        R, Z, complete = self.rows[: self.regressors], self.rows[self.regressors :], self.complete
        constant = ((R[:, complete.argmax(), None] == R) | ~complete).all(axis=-1)
        R = xp.where((constant & ~needed)[:, None] & complete, 0.0, R)
        return Samples(xp.joined([R, 1.0 * complete[None], Z]), self.regressors + 1)
