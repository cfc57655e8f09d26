"""The interface of the noise models."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Bool

from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.units import UnitData
from ddjax.sdp.affine import Affine
from ddjax.sdp.solver import Solver
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import UnitLMI
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.specification import Specification


class NoiseModel(eqx.Module):
    """Turns a unit's data into the sets of systems and of couplings that fit them."""

    name: ClassVar[str]
    stated: Specification

    @abc.abstractmethod
    def local_set(self, data: UnitData, needed: Bool[Array, " r"], native: bool) -> ConsistentSet:
        """A regressor that is not `needed` may be zero throughout."""

    @abc.abstractmethod
    def coupling_set(
        self, data: UnitData, needed: Bool[Array, " r"], method: Method, native: bool
    ) -> ConsistentSet: ...

    @abc.abstractmethod
    def assumptions(self) -> list[str]:
        """What a certificate assumes of the noise, in words."""

    def refine(
        self, data: UnitData, found: Assessment, method: Method, solver: Solver, rough: bool
    ) -> Assessment:
        """Add what takes a solver to find, for a whole batch of units."""
        return found

    def add_multipliers(self, unit: UnitLMI, found: Assessment) -> Affine | None:
        """Subtract further terms from the dissipation block, and return their multipliers."""
        return None

    def stored(self, found: Assessment, multipliers: Any) -> dict[str, Any]:
        """Its own fields of the `Certificate`, given those multipliers in physical units."""
        return {}

    def advice(self) -> list[str]:
        """For a unit that is infeasible."""
        return []
