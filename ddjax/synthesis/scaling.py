"""Coordinates in which a unit's LMIs have entries of order one.

Every scale is a smooth function of the data that changes with the physical units as its signal
does. The scaled LMIs, and so margins and verdicts, do not depend on the choice of units.
"""

from typing import NamedTuple

from jaxtyping import Float

from ddjax.evidence.axes import Sizes
from ddjax.evidence.consistent import Ellipsoid
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray

# The squared relative uncertainty below which data count as free of noise when they are scaled.
_NOISE_FREE = 1e-6


class Scales(NamedTuple):
    """x = state·x̃, u = input·ũ, y = output·ỹ and v = coupling·output·ṽ.

    `coupling` is zero for a unit without a port, which removes v and y from its LMIs. `memory` has
    the scales of the controller's own states, and `time` is the unit of time for ẋ.
    """

    state: Float[AnyArray, " n"]
    input: Float[AnyArray, " m"]
    output: Float[AnyArray, ""]
    coupling: Float[AnyArray, ""]
    memory: Float[AnyArray, " memory"]
    time: Float[AnyArray, ""] | float = 1.0

    @property
    def loop(self) -> Float[AnyArray, " N"]:
        """Of the closed loop's state."""
        return xp.concatenate([self.state, self.memory])

    @property
    def port(self) -> Float[AnyArray, ""]:
        """`coupling`, or 1 where that is zero."""
        return xp.where(self.coupling > 0, self.coupling, 1.0)

    def to_rows(self, p: int, *, reads_output: bool = False) -> Float[AnyArray, " q"]:
        """The factors that take (x⁺, y) to scaled coordinates."""
        y = ((self.coupling > 0) | reads_output) / self.output
        return xp.concatenate([self.time / self.state, xp.full(p, y)])

    def from_columns(self, p: int) -> Float[AnyArray, " r"]:
        return xp.concatenate([self.state, self.input, xp.full(p, self.coupling * self.output)])


class ScaledSet(NamedTuple):
    """An ellipsoid in scaled coordinates, whose J is `balance` times diag(spread, −I) there.

    Its columns leave out that of an operating point, on which no condition depends.
    """

    centre: Float[AnyArray, "q columns"]
    spread: Float[AnyArray, "q q"]
    whitener: Float[AnyArray, "r columns"]
    balance: Float[AnyArray, ""]


def unit_scales(
    systems: tuple[AnyArray, AnyArray, AnyArray],
    noise: Float[AnyArray, " q"],
    sizes: Sizes,
    coupling: Float[AnyArray, ""],
) -> Scales:
    """A state is measured by how far the recorded input and the noise move it within a few steps.

    The size of the recorded signals would not do: an unstable run inflates some of them at will.
    """
    n, m, p = sizes
    centre, spread, whitener = systems
    gains = centre[:, : n + m + p] ** 2
    input_spread = (whitener[:, n : n + m] ** 2).sum(axis=0)
    source = (gains[:, n : n + m] / input_spread).sum(axis=1) + noise
    from_port = coupling**2 * gains[:, n + m :].sum(axis=1)

    def from_states(rows: slice, state: AnyArray) -> AnyArray:
        return source[rows] + (gains[rows, :n] * state).sum(axis=1)

    state = source[:n]
    for _ in range(n):
        output = from_states(slice(n, None), state).mean()
        state = from_states(slice(n), state) + from_port[:n] * output
    output = from_states(slice(n, None), state).mean()

    # An input is measured by how much of it moves a state by one unit, or might, given the data.
    effect = gains[:n, n : n + m] + xp.outer(xp.diagonal(spread)[:n], input_spread)
    inputs = xp.rsqrt((effect / state[:, None]).sum(axis=0))
    return Scales(xp.sqrt(state), inputs, xp.sqrt(output), coupling, xp.zeros(0))


def scale_set(
    ellipsoid: Ellipsoid, to_rows: Float[AnyArray, " q"], from_columns: Float[AnyArray, " columns"]
) -> ScaledSet:
    """The uncertainty is split evenly between spread and whitener, so the multiplier is near 1."""
    columns = len(from_columns)
    centre = to_rows[:, None] * ellipsoid.centre[:, :columns] * from_columns
    spread = to_rows[:, None] * ellipsoid.spread * to_rows
    whitener = ellipsoid.whitener[:, :columns] * from_columns
    size = (whitener**2).sum()
    balance = xp.sqrt(xp.trace(spread) * size + _NOISE_FREE) / size
    return ScaledSet(centre, spread / balance, whitener * xp.sqrt(balance), balance)
