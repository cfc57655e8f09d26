"""Pose LMIs as: maximise t such that every block is at least t·I.

That always has a solution, so a batch never fails as a whole. Feasibility is t > 0. A program with
a goal is then solved once more, for that goal, and keeps a share of its largest margin,
or else just enough to pass a check.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray
from ddjax.sdp.affine import Affine
from ddjax.sdp.model import Inequality, Model
from ddjax.sdp.program import Program, Start

# The scaled variables are kept below this size. Noise-free data, a state that the port does not see
# and a unit without neighbours would each leave them unbounded.
SIZE_LIMIT = 1e4
# Sign constraints take only this share of the margin, so that they do not decide it.
SIGN_SHARE = 0.01
# Most scaled units are just inside their cones at this margin, which saves an iteration.
FIRST_MARGIN, FIRST_MU = -0.6, 0.12
KEPT_MARGIN = 1e-6


class Posed(NamedTuple):
    """The program for the largest margin, and any goal, as an objective times its size."""

    program: Program
    start: Start
    margin: Affine
    goal: Float[Array, " variables"] | None
    goal_size: Float[Array, ""] | None
    kept: float

    def towards_goal(self, widest: Float[Array, ""]) -> tuple[Program, Start]:
        """From the largest margin. An infeasible program keeps a negative one, to be solvable."""
        widest = xp.where(xp.isfinite(widest), widest, 0.0)
        least = xp.stop_gradient(xp.minimum(widest / 2, KEPT_MARGIN))
        floor = xp.where(widest > 0, xp.maximum(self.kept * widest, least), widest - 1)
        entries = xp.concatenate(
            [self.program.scalar_entries[:-2], xp.stack([xp.ones(()), -floor])]
        )
        parts = (self.goal, entries)
        program = eqx.tree_at(lambda p: (p.objective, p.scalar_entries), self.program, parts)
        shift = 1 + xp.abs(xp.stop_gradient(floor)) - FIRST_MARGIN
        return program, self.start._replace(shift=shift, mu=self.start.mu + shift)


class Builder:
    """A model that keeps a first guess of each variable and gives each constraint the margin t."""

    def __init__(self) -> None:
        self.model = Model()
        self.margin = self.model.scalar()
        self.goal: Affine | None = None
        self.kept = 0.0
        self._guess = [FIRST_MARGIN]
        self._size = Affine.constant(0.0)

    def variable(self, variable: Affine, guess: Float[np.ndarray, "..."] | float) -> Affine:
        first = np.unique(variable.variables, return_index=True)[1]
        self._guess += np.broadcast_to(guess, variable.shape).ravel()[first].tolist()
        return variable

    def bounded(self, size: Affine) -> None:
        self._size += size

    def with_margin(self, block: Inequality, rows: Float[AnyArray, " size"] | None = None) -> None:
        weights = np.ones(block.size) if rows is None else rows
        block.add(np.arange(block.size), -self.margin.times_diagonal(weights))

    def definite(self, X: Affine) -> None:
        self.model.semidefinite(X - self.margin.times_identity(X.shape[0]))

    def positive(self, column: Affine) -> None:
        self.model.nonnegative(column - self.margin.times(np.full(column.shape, SIGN_SHARE)))

    def finish(self) -> Posed:
        self.definite(1.0 - self._size * (1 / SIZE_LIMIT))
        goal = size = None
        if self.goal is not None:
            self.model.nonnegative(self.margin * 0.0 + 1.0)  # the place of the margin's floor
            goal = self.model.coefficients(self.goal)
            size = xp.sqrt(goal @ goal + 1e-300)
            goal /= size
        start = Start(xp.array(self._guess), xp.zeros(()), xp.array(FIRST_MU))
        return Posed(self.model.minimise(-self.margin), start, self.margin, goal, size, self.kept)
