"""The data of one regression."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence.blocks import Block, slices
from ddjax.numerics.arrays import AnyArray, namespace

# Larger values would overflow in the products that follow.
LARGEST = 1e60


class Reduction(NamedTuple):
    """What a triangular factor does not tell of the samples that it stands for."""

    ones: Float[Array, "*units columns"]
    samples: Int[Array, "*units"]
    constant: Bool[Array, "*units r"]


class Samples(eqx.Module):
    """Regressors R and then responses Z, with one sample in each column.

    A column with a missing or overflowed entry is incomplete, and counts as zero.
    """

    rows: Float[Array, "*units channels samples"]
    regressors: int = eqx.field(static=True)
    reduction: Reduction | None = None

    @property
    def length(self) -> int:
        return self.rows.shape[-1]

    @property
    def complete(self) -> Bool[Array, "*units samples"]:
        return (abs(self.rows) < LARGEST).all(axis=-2)

    @property
    def cleaned(self) -> Float[Array, "*units channels samples"]:
        return jnp.where(self.complete[..., None, :], self.rows, 0.0)

    @property
    def R(self) -> Float[Array, "*units r samples"]:
        return self.cleaned[..., : self.regressors, :]

    @property
    def Z(self) -> Float[Array, "*units q samples"]:
        return self.cleaned[..., self.regressors :, :]

    @property
    def ones(self) -> Float[Array, "*units samples"]:
        """The regressor of an offset."""
        return 1.0 * self.complete if self.reduction is None else self.reduction.ones

    @property
    def count(self) -> Int[Array, "*units"]:
        """Of the complete samples."""
        if self.reduction is None:
            return self.complete.sum(axis=-1, dtype=jnp.int32)
        return self.reduction.samples

    def cut(self, block: Block) -> "Samples":
        return Samples(block.cut(self.rows, jnp.nan), self.regressors, self.reduction)

    def with_offset(self, needed: Bool[Array, " r"]) -> "Samples":
        """An unknown operating point is one more regressor, a row of ones.

        That row stands in for a constant regressor that is not `needed`, which becomes zero.
        """
        (R, Z), complete = jnp.split(self.rows, [self.regressors]), self.complete
        constant = self._constant() if self.reduction is None else self.reduction.constant
        R = jnp.where((constant & ~needed)[:, None] & complete, 0.0, R)
        return Samples(
            jnp.concatenate([R, self.ones[None], Z]), self.regressors + 1, self.reduction
        )

    def reduced(self) -> "Samples":
        """A few columns with the same products of rows, whatever the number of samples.

        They are the triangular factor of the rows and a row of ones. The arrays must be NumPy's.
        """
        parts = [Samples(self.rows[..., part], self.regressors) for part in slices(self.length)]
        factors = [_triangular(part._with_ones()) for part in parts]
        factor = factors[0] if len(parts) == 1 else _triangular(np.concatenate(factors, axis=-1))
        for part in parts:
            factor[(np.abs(part.rows) >= LARGEST).any(axis=(-2, -1)), 0, 0] = np.inf
        reduction = Reduction(factor[:, -1], self.count, self._constant())
        return Samples(factor[:, :-1], self.regressors, reduction)

    def _with_ones(self) -> AnyArray:
        complete = self.complete[..., None, :]
        return np.concatenate([np.where(complete, self.rows, 0.0), complete], axis=-2)

    def _constant(self) -> Bool[Array, "*units r"]:
        R, complete = self.rows[..., : self.regressors, :], self.complete[..., None, :]
        first = namespace(R).take_along_axis(R, complete.argmax(axis=-1, keepdims=True), axis=-1)
        return ((first == R) | ~complete).all(axis=-1)


def _triangular(rows: Float[np.ndarray, "units rows columns"]) -> AnyArray:
    """The lower triangular L with L L' = rows rows'."""
    rows = np.pad(rows, ((0, 0), (0, 0), (0, max(rows.shape[-2] - rows.shape[-1], 0))))
    return np.asarray(np.linalg.qr(rows.mT, mode="r")).mT
