"""From dx/dt = A x + B1 u + B2 v to a sampled model, with u and v held over each period."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ddjax.errors import require_choice
from ddjax.numerics.arrays import as_floats
from ddjax.numerics.precision import in_float64
from ddjax.plants.dynamics import apply, units_first, units_last
from ddjax.plants.network import Units

DISCRETIZATIONS = ("zoh", "euler")

# Eight Taylor terms are exact to rounding up to a norm of 1/32.
_TERMS = 8
_DOUBLINGS = 22
_LARGEST_NORM = 2.0**_DOUBLINGS / 32


@in_float64
def discretize(units: Units, period: ArrayLike, method: str = "zoh") -> Units:
    """Sample continuous-time units, with u and v held over each period.

    Args:
        units: in continuous time.
        period: the sampling time in seconds.
        method: "zoh" is exact, and "euler" is the forward Euler step that the paper prints.

    Returns:
        The `Units` in discrete time. "zoh" gives NaN for a unit with |A|·period above 10⁵.

    Raises:
        InputError: if the method is unknown.

    Example:
        >>> import ddjax
        >>> lag = ddjax.Units(A=[[[-1.0]]], B1=[[[1.0]]], B2=[[[0.0]]], C=[[[1.0]]])
        >>> round(ddjax.discretize(lag, period=1.0).A.item(), 4)
        0.3679
    """
    require_choice("discretization", method, DISCRETIZATIONS)
    n, m, _ = units.padded
    step = as_floats(period) * jnp.concatenate([units.A, units.B1, units.B2], axis=-1)
    if method == "zoh":
        step = exponential_step(step)
    A = step[..., :n] + jnp.eye(n) * units.used("n")[..., None]
    sampled = (A, step[..., n : n + m], step[..., n + m :])
    return eqx.tree_at(lambda old: (old.A, old.B1, old.B2), units, sampled)


@jax.jit
def exponential_step(top: Float[Array, "units n columns"]) -> Float[Array, "units n columns"]:
    """The top rows of exp(Z) − I for Z = [[top], [0]], by scaling and squaring.

    Carrying exp(Z) − I instead of exp(Z) loses nothing to a scale that is too small. So all units
    can share one number of doublings, which vectorises and differentiates.
    """
    n = top.shape[1]
    small = units_last(top) / 2.0**_DOUBLINGS

    def horner(k: int, total: Array) -> Array:
        return small + apply(small[:, :n], total) / (_TERMS - k)

    def double(_: int, total: Array) -> Array:
        return 2 * total + apply(total[:, :n], total)

    series = jax.lax.fori_loop(0, _TERMS - 1, horner, small)
    result = units_first(jax.lax.fori_loop(0, _DOUBLINGS, double, series))
    norm = jnp.abs(top[..., :n]).sum(axis=-1).max(axis=-1)
    return jnp.where(norm[:, None, None] <= _LARGEST_NORM, result, jnp.nan)
