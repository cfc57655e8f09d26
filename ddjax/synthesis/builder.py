"""Pose LMIs as: maximise t such that every block is at least t·I.

That always has a solution, so a batch never fails as a whole. Feasibility is t > 0.
"""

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


class Builder:
    """A model that keeps a first guess of each variable and gives each constraint the margin t."""

    def __init__(self) -> None:
        self.model = Model()
        self.margin = self.model.scalar()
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

    def finish(self) -> tuple[Program, Start]:
        self.definite(1.0 - self._size * (1 / SIZE_LIMIT))
        program = self.model.minimise(-self.margin)
        return program, Start(jnp.array(self._guess), jnp.zeros(()), jnp.array(FIRST_MU))
