"""The interface of the three solvers. Each takes programs along one leading axis."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float

from ddjax.sdp.program import Program, Solution, Start

# An iterate with a larger error is a failure, not an answer of reduced accuracy.
ACCEPTABLE = 1e-4


class Solver(eqx.Module):
    """No method raises for a bad program: it shows in that program's `error` alone."""

    name: ClassVar[str]
    exportable: ClassVar[bool] = True
    """Whether jax.export can store a program that uses it. One that calls Python cannot be."""
    eager: ClassVar[bool] = False
    """Whether it wants numbers at hand, so that what calls it is best not compiled."""
    runs_on_host: ClassVar[bool] = False
    """Whether it takes NumPy's arrays within `xp.on_host`."""

    @abc.abstractmethod
    def solve(self, program: Program, start: Start) -> Solution:
        """The optimum, without derivatives."""

    @abc.abstractmethod
    def minimise(self, program: Program, start: Start) -> tuple[Float[Array, " batch"], Solution]:
        """The optimal value, which is differentiable, and the solution, which is not."""

    @abc.abstractmethod
    def centre(
        self, program: Program, start: Start, barrier: Float[Array, " batch"]
    ) -> Float[Array, "batch variables"]:
        """The minimiser of c'x − barrier·log det F(x): unique, and smooth in the program."""

    def holds_strictly(self, program: Program, x: Float[Array, " variables"]) -> Bool[Array, ""]:
        """The check of one program's point. It reads nothing that a solve has computed but x."""
        return program.holds_strictly(x)
