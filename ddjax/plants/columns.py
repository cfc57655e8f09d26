"""Small matrices with the unit as the last axis.

XLA vectorises the innermost loop. Over units that loop is long; over the two columns of a unit's
matrix it is not. The loops that run once for each time step therefore keep their arrays this way.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ddjax.arrays import SMALL, AnyArray


def units_last(stacked: Float[AnyArray, "units *rest"]) -> Float[Array, "*rest units"]:
    return jnp.moveaxis(stacked, 0, -1)


def units_first(columns: Float[Array, "*rest units"]) -> Float[Array, "units *rest"]:
    return jnp.moveaxis(columns, -1, 0)


def apply(
    matrix: Float[Array, "i k #units"], values: Float[Array, "k *j units"]
) -> Float[Array, "i *j units"]:
    """Each unit's matrix times its own vector or matrix."""
    matrix = jnp.expand_dims(matrix, range(2, values.ndim))
    if len(values) > SMALL:
        return (matrix * values).sum(axis=1)
    total = matrix[:, 0] * values[0]
    for k in range(1, len(values)):
        total += matrix[:, k] * values[k]
    return total
