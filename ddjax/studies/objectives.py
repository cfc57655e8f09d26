"""What alpha is tuned for: a limit of the data, or any function of a certified design."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddjax.arrays import select
from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.studies.cost import QuadraticCost
from ddjax.synthesis.boundary import Boundary, follow
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.limits import RAISED, Demand, for_all_units, noise_demand
from ddjax.synthesis.result import Design
from ddjax.synthesis.specification import Specification

# While alpha moves, a limit is found to this relative accuracy, starting from the one before.
_ROUGH = {"tolerance": 1e-3, "stride": 0.1}
# If the design at a limit fails its check, it is tried this much further inside.
_RETREATS = (0.0, 1e-3, 1e-2, 1e-1)
_NAMES = {
    "both": "largest certified noise bound",
    "local": "largest certified local noise bound",
    "coupling": "largest certified coupling noise bound",
    "rate": "fastest certified rate",
    "max_gain": "gentlest certified limit on |K|",
}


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


class Objective(abc.ABC):
    name: str
    least_value: float | None = None
    """The stated bound, where the objective is a noise bound."""

    def __init__(self, recording: Recording, specification: Specification, solver: str) -> None:
        self.recording, self.stated, self.solver = recording, specification, solver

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

    def _with_alpha(self, alpha: Float[Array, "*batch"]) -> Specification:
        return dataclasses.replace(self.stated, alpha=for_all_units(alpha))


class OfDesign(Objective):
    """Minimise a function of the design, among the alphas that certify every unit."""

    def __init__(self, function: Callable[[Design], Any], *problem: Any) -> None:
        super().__init__(*problem)
        self.function = function
        self.name = "closed-loop cost" if isinstance(function, QuadraticCost) else "objective"

    def scorer(self, alpha: Array) -> Callable[[Array], Score]:
        def score(alpha: Array) -> Score:
            design, value = self._evaluate(alpha)
            return Score(value, jnp.where(jnp.isfinite(value), value, 0.0), design.certified)

        return score

    def conclude(self, alpha: Array, posed: Array) -> tuple[Design, Array]:
        return self._evaluate(alpha)

    def _evaluate(self, alpha: Array) -> tuple[Design, Array]:
        design = synthesize(self.recording, self._with_alpha(alpha), self.solver)
        # The NaN of a unit without a gain must not flow back into the solver with the others.
        parts = (design.gain, design.margin, design.certificate)
        gain, margin, certificate = select(design.certified, parts, jax.lax.stop_gradient(parts))
        shown = dataclasses.replace(design, gain=gain, margin=margin, certificate=certificate)
        value = jnp.asarray(self.function(shown), float)
        if value.shape != alpha.shape:
            raise InputError(
                f"an objective must return one number for each network, of shape {alpha.shape}; "
                f"got shape {value.shape}"
            )
        return design, jnp.where(design.certified, value, jnp.nan)


class OfLimit(Objective):
    """Push a limit as far as it goes. Stated noise bounds all rise by one factor, and never fall.

    Where some unit has no limit at all, the loss is the lowest margin for the stated bounds.
    """

    def __init__(self, quantity: str, *problem: Any) -> None:
        super().__init__(*problem)
        self.quantity, self.name = quantity, _NAMES[quantity]
        self._start: Array | None = None
        self._shares: Any = 1.0
        if quantity in RAISED:
            stated = self._as_stated(self.stated).stated
            largest = stated.max(axis=-1, keepdims=True) if stated.ndim else stated
            self._shares = jnp.where(stated > 0, stated / largest, 1.0)
            self.least_value = float(largest.max())

    def scorer(self, alpha: Array) -> Callable[[Array], Score]:
        fixed = self._demand(alpha)
        boundary = fixed.search(self._start, **_ROUGH)
        if self.quantity in RAISED:
            # A failed search ends where the data are all but refused, and no margin may be left.
            stated = jnp.log(jnp.maximum(fixed.stated, 1e-100))
            boundary = boundary._replace(demand=jnp.where(boundary.found, boundary.demand, stated))
        self._start = boundary.demand

        def score(alpha: Array) -> Score:
            demand = self._demand(alpha)
            margin = demand.design(boundary.demand).margin
            found = boundary.found.all(axis=-1)
            reach = self._reach(follow(boundary, margin))
            shortfall = jnp.where(boundary.found, jnp.inf, margin).min(axis=-1)
            value = jnp.where(found, demand.value(reach), jnp.nan)
            return Score(value, -jnp.where(found, reach, shortfall), self._covers(boundary, demand))

        return score

    def conclude(self, alpha: Array, posed: Array) -> tuple[Design, Array]:
        demand = self._demand(alpha)
        boundary = demand.search(self._start)
        feasible, limit = posed & self._covers(boundary, demand), self._reach(boundary.demand)
        reach, pending = limit, feasible
        for retreat in _RETREATS:
            reach = jnp.where(pending, limit - retreat, reach)
            specification, value = self._attaining(alpha, demand.value(reach), feasible)
            design = synthesize(self.recording, specification, self.solver)
            pending = feasible & ~design.certified
            if not pending.any():
                break
        return design, jnp.where(design.certified, value, jnp.nan)

    def _demand(self, alpha: Array) -> Demand:
        if self.quantity in RAISED:
            return noise_demand(self.recording, self._with_alpha(alpha), self.quantity, self.solver)
        return self._as_stated(self._with_alpha(alpha))

    def _as_stated(self, specification: Specification) -> Demand:
        return Demand(self.recording, specification, self.quantity, self.solver)

    def _reach(self, demands: Float[Array, "*batch units"]) -> Float[Array, "*batch"]:
        return (demands - jnp.log(self._shares)).min(axis=-1)

    def _covers(self, boundary: Boundary, demand: Demand) -> Bool[Array, "*batch"]:
        enough = self.quantity not in RAISED or demand.value(boundary.demand) >= demand.stated
        return (boundary.found & enough).all(axis=-1)

    def _attaining(
        self, alpha: Array, value: Array, feasible: Array
    ) -> tuple[Specification, Array]:
        """The specification that claims this value, and the value. No stated bound is lowered."""
        stated = self._with_alpha(alpha)
        demand = self._as_stated(stated)
        if self.quantity not in RAISED:
            return demand.at(for_all_units(jnp.where(feasible, value, demand.easiest))), value
        raised = demand.at(for_all_units(jnp.where(feasible, value, 0.0)) * self._shares)
        bounds = {}
        for name in ("noise", "coupling_noise"):
            bound, floor = getattr(raised, name), getattr(stated, name).level
            bounds[name] = bound.with_level(jnp.maximum(bound.level, floor))
        raised = dataclasses.replace(raised, **bounds)
        levels = self._as_stated(raised).stated
        return raised, levels.max(axis=-1) if levels.ndim else levels
