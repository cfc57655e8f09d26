"""What a tuning is for: a limit of the data, a design's own cost, or any function of a design.

With an estimated noise, what is called alpha here is the filters' pole.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddjax.analysis.boundary import Boundary, follow
from ddjax.analysis.cost import QuadraticCost
from ddjax.analysis.parameters import Parameter
from ddjax.analysis.quantities import Assumed, Promised, Quantity
from ddjax.analysis.search import Search, for_all_units
from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.native import library
from ddjax.numerics.arrays import select
from ddjax.numerics.stages import stage
from ddjax.options import GIVEN
from ddjax.sdp.choice import SolverOptions, choose_solver
from ddjax.sdp.solver import Solver
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.measured.network import cost_bound
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design

# While alpha moves, a limit is found to this relative accuracy, starting from the one before.
_ROUGH = {"tolerance": 1e-3, "stride": 0.1}
# If the design at a limit fails its check, it is tried this much further inside. A certified cost
# needs room, and begins at 1 %.
_RETREATS = (0.0, 1e-3, 1e-2, 1e-1)


class Score(NamedTuple):
    """How good an alpha is for each network.

    Attributes:
        value: the objective in its own terms, or NaN where it has none.
        loss: lower is better. It only ranks alphas that both have a value, or both have none.
        feasible: whether the network is certified for the stated bounds.
    """

    value: Float[Array, "*batch"]
    loss: Float[Array, "*batch"]
    feasible: Bool[Array, "*batch"]


def scout(solver: str | SolverOptions) -> str | SolverOptions:
    """The solver for the many designs on the way. The kernel stands in for one that is slow."""
    is_slow = not choose_solver(solver).exportable and library.why_unavailable() is None
    return "auto" if is_slow else solver


class Objective(abc.ABC):
    name: str
    least_value: float | None = None
    """The stated bound, where the objective is a noise bound."""

    def __init__(self, recording: Recording, problem: Problem, solver: str | SolverOptions) -> None:
        self.recording, self.problem, self.solver = recording, problem, solver
        self.parameter = Parameter.of(problem)
        # The programs of measured signals are too large to take cvxpylayers along the path.
        is_slow = problem.is_measured and not choose_solver(solver).exportable
        self.path_solver = "auto" if is_slow else solver

    @abc.abstractmethod
    def scorer(self, alpha: Float[Array, "*batch"]) -> Callable[[Array], Score]:
        """The score as a function that is right at this alpha, and has the right derivative."""

    @abc.abstractmethod
    def conclude(
        self, alpha: Float[Array, "*batch"], posed: Bool[Array, "*batch"]
    ) -> tuple[Design, Float[Array, "*batch"]]:
        """A fresh design at this alpha, and the value that it attains.

        A network that is not `posed` has had its data refused, and keeps the stated bounds.
        """


class OfDesign(Objective):
    """Minimise a function of the design, among the alphas that certify every unit."""

    def __init__(self, function: Callable[[Design], Any], *task: Any) -> None:
        super().__init__(*task)
        self.function = function
        self.name = "closed-loop cost" if isinstance(function, QuadraticCost) else "objective"

    def scorer(self, alpha: Array) -> Callable[[Array], Score]:
        def score(alpha: Array) -> Score:
            design, value = self._evaluate(alpha, self.path_solver)
            return Score(value, jnp.where(jnp.isfinite(value), value, 0.0), design.certified)

        return score

    def conclude(self, alpha: Array, posed: Array) -> tuple[Design, Array]:
        return self._evaluate(alpha, self.solver)

    def _evaluate(self, alpha: Array, solver: str | SolverOptions) -> tuple[Design, Array]:
        design = synthesize(self.recording, self.parameter.at(alpha), solver)
        # The NaN of a unit without a gain must not flow back into the solver with the others.
        parts = {name: getattr(design, name) for name in (*GIVEN, "margin", "certificate", "fit")}
        parts = select(design.certified, parts, jax.lax.stop_gradient(parts))
        shown = dataclasses.replace(design, **parts)
        value = jnp.asarray(self.function(shown), float)
        if value.shape != alpha.shape:
            raise InputError(
                f"an objective must return one number for each network, of shape {alpha.shape}; "
                f"got shape {value.shape}"
            )
        return design, jnp.where(design.certified, value, jnp.nan)


class OfCostBound(Objective):
    """The bound on the cost that a design from measured signals minimises for its gains."""

    name = "bound on the cost"

    def scorer(self, alpha: Array) -> Callable[[Array], Score]:
        value, slope = self._bound(alpha)
        feasible = jnp.isfinite(value)

        def score(pole: Array) -> Score:
            return Score(value, jnp.where(feasible, value + slope * (pole - alpha), 0.0), feasible)

        return score

    def conclude(self, alpha: Array, posed: Array) -> tuple[Design, Array]:
        design = synthesize(self.recording, self.parameter.at(alpha), self.solver)
        return design, jnp.where(design.certified, self._bound(alpha)[0], jnp.nan)

    def _bound(self, pole: Array) -> tuple[Array, Array]:
        return _bound_and_slope(
            self.recording, self.parameter.at(pole), choose_solver(self.path_solver)
        )


@functools.partial(stage, dynamic=2, quick=True)
def _bound_and_slope(recording: Recording, problem: Problem, solver: Solver) -> tuple[Array, Array]:
    """Forward mode gives the slopes of all networks at once, and is far quicker to compile."""

    def bound(pole: Array) -> Array:
        moved = eqx.tree_at(lambda old: old.noise_model.filter_pole, problem, pole)
        return cost_bound(recording, moved, solver)

    pole = jnp.asarray(problem.estimated.filter_pole)
    value, slope = jax.jvp(bound, (pole,), (jnp.ones_like(pole),))
    return value, jnp.nan_to_num(slope, posinf=0.0, neginf=0.0)


class OfLimit(Objective):
    """Push a limit as far as it goes. Stated noise bounds all rise by one factor, and never fall.

    Where some unit has no limit at all, the loss is the lowest margin for the stated bounds.

    With cvxpylayers, the kernel finds where the limit lies. The margins there, their gradients and
    the design that is returned are cvxpylayers' own.
    """

    def __init__(self, quantity: Quantity, *task: Any) -> None:
        super().__init__(*task)
        self.quantity, self.name = quantity, quantity.label
        self._start: Array | None = None
        self._shares: Any = 1.0
        self._least: Any = 0.0
        self._scout = scout(self.solver)
        if isinstance(quantity, Assumed):
            level = self._least = quantity.level(self.problem)
            largest = level.max(axis=-1, keepdims=True) if level.ndim else level
            self._shares = jnp.where(level > 0, level / largest, 1.0)
            self.least_value = float(largest.max())

    def scorer(self, alpha: Array) -> Callable[[Array], Score]:
        boundary = self._search(alpha, self._scout).run(self._start, **_ROUGH)
        if isinstance(self.quantity, Assumed):
            # A failed search ends where the data are all but refused, and no margin may be left.
            lowest = jnp.log(jnp.maximum(self._least, 1e-100))
            boundary = boundary._replace(
                difficulty=jnp.where(boundary.found, boundary.difficulty, lowest)
            )
        self._start = boundary.difficulty

        def score(alpha: Array) -> Score:
            margin = self._search(alpha, self.solver).design(boundary.difficulty).margin
            return _score(boundary, margin, self.quantity, self._shares, self._least)

        return score

    def conclude(self, alpha: Array, posed: Array) -> tuple[Design, Array]:
        boundary = self._search(alpha, self._scout).run(self._start)
        feasible = posed & _covers(boundary, self.quantity, self._least)
        limit = _reach(boundary.difficulty, self._shares)
        reach, pending = limit, feasible
        for retreat in _RETREATS[2:] if self.problem.has_open_scale else _RETREATS:
            reach = jnp.where(pending, limit - retreat, reach)
            problem, value = self._attaining(alpha, self.quantity.value(reach), feasible)
            design = synthesize(self.recording, problem, self.solver)
            pending = feasible & ~design.certified
            if not pending.any():
                break
        return design, jnp.where(design.certified, value, jnp.nan)

    def _search(self, alpha: Array, solver: str | SolverOptions) -> Search:
        search = Search(self.recording, self.parameter.at(alpha), self.quantity, solver)
        return search.by_unit()

    def _attaining(self, alpha: Array, value: Array, feasible: Array) -> tuple[Problem, Array]:
        """The problem that claims this value, and the value. No stated bound is lowered."""
        problem, quantity = self.parameter.at(alpha), self.quantity
        if isinstance(quantity, Promised):
            claimed = for_all_units(jnp.where(feasible, value, quantity.easiest))
            return quantity.at(problem, claimed), value
        assert isinstance(quantity, Assumed)
        raised = quantity.at(problem, for_all_units(jnp.where(feasible, value, 0.0)) * self._shares)
        raised = raised.map(
            lambda name, _, new, old: jnp.maximum(new, old) if name in quantity.names else new,
            problem,
        )
        levels = quantity.level(raised)
        return raised, levels.max(axis=-1) if levels.ndim else levels


@jax.jit
def _score(
    boundary: Boundary, margin: Array, quantity: Quantity, shares: Array, least: Array
) -> Score:
    has_limit, reach = boundary.found.all(axis=-1), _reach(follow(boundary, margin), shares)
    shortfall = jnp.where(boundary.found, jnp.inf, margin).min(axis=-1)
    value = jnp.where(has_limit, quantity.value(reach), jnp.nan)
    return Score(value, -jnp.where(has_limit, reach, shortfall), _covers(boundary, quantity, least))


def _reach(difficulty: Float[Array, "*batch units"], shares: Array) -> Float[Array, "*batch"]:
    """The difficulty that all units can bear, where each takes its share of a noise bound."""
    return (difficulty - jnp.log(shares)).min(axis=-1)


def _covers(boundary: Boundary, quantity: Quantity, least: Array) -> Bool[Array, "*batch"]:
    """Whether every unit has a limit, which for a noise bound is not beneath the stated one."""
    return (boundary.found & (quantity.value(boundary.difficulty) >= least)).all(axis=-1)
