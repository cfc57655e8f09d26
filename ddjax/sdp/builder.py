"""Pose LMIs as: maximise t such that every block is at least t·I.

That always has a solution, so a batch never fails as a whole. Feasibility is t > 0. A program with
a goal is then solved once more, for that goal, and keeps just enough margin to pass a check.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
    """The program for the largest margin, and the objective that stands for any goal."""

    program: Program
    start: Start
    margin: Affine
    goal: Float[Array, " variables"] | None

    def towards_goal(self, widest: Float[Array, " variables"]) -> tuple[Program, Start]:
        """An infeasible program is given a negative margin, so that this one has a solution too."""
        margin = jnp.nan_to_num(jax.lax.stop_gradient(self.margin.at(widest)[0, 0]))
        floor = jnp.where(margin > 0, jnp.minimum(margin / 2, KEPT_MARGIN), margin - 1)
        entries = jnp.concatenate([self.program.scalar_entries[:-2], jnp.stack([1.0, -floor])])
        parts = (self.goal, entries)
        program = eqx.tree_at(lambda p: (p.objective, p.scalar_entries), self.program, parts)
        shift = 1 + jnp.abs(floor) - FIRST_MARGIN
        return program, self.start._replace(shift=shift, mu=self.start.mu + shift)


class Builder:
    """A model that keeps a first guess of each variable and gives each constraint the margin t."""

    def __init__(self) -> None:
        self.model = Model()
        self.margin = self.model.scalar()
        self.goal: Affine | None = None
        self._guess = [FIRST_MARGIN]
        self._size = Affine.constant(0.0)

    def variable(self, variable: Affine, guess: Float[np.ndarray, "..."] | float) -> Affine:
        first = np.unique(variable.variables, return_index=True)[1]
        self._guess += np.broadcast_to(guess, variable.shape).ravel()[first].tolist()
        return variable

    def bounded(self, size: Affine) -> None:
        self._size += size

    def with_margin(self, block: Inequality, rows: Float[Array, " size"] | None = None) -> None:
        weights = np.ones(block.size) if rows is None else rows
        block.add(np.arange(block.size), -self.margin.times_diagonal(weights))

    def definite(self, X: Affine) -> None:
        self.model.semidefinite(X - self.margin.times_identity(X.shape[0]))

    def positive(self, column: Affine) -> None:
        self.model.nonnegative(column - self.margin.times(np.full(column.shape, SIGN_SHARE)))

    def finish(self) -> Posed:
        self.definite(1.0 - self._size * (1 / SIZE_LIMIT))
        goal = None
        if self.goal is not None:
            self.model.nonnegative(self.margin * 0.0 + 1.0)  # the place of the margin's floor
            goal = self.model.coefficients(self.goal)
        start = Start(jnp.array(self._guess), jnp.zeros(()), jnp.array(FIRST_MU))
        return Posed(self.model.minimise(-self.margin), start, self.margin, goal)
