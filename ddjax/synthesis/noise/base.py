"""The interface of the noise models."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.coupling import admits, known_coupling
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
    reads_sensors: ClassVar[bool] = False
    """Whether it needs the `states` and `neighbour_errors` of a unit's data."""
    stated: Specification

    @property
    def is_reducible(self) -> bool:
        """Whether its sets depend on the data through the products of their rows alone."""
        return False

    @abc.abstractmethod
    def local_set(
        self, data: UnitData, needed: Bool[Array, " r"], mean: Float[Array, " r"], native: bool
    ) -> ConsistentSet:
        """A regressor that is not `needed` may be zero throughout."""

    @abc.abstractmethod
    def coupling_set(
        self, data: UnitData, needed: Bool[Array, " r"], method: Method, native: bool
    ) -> ConsistentSet: ...

    @abc.abstractmethod
    def assumptions(self) -> list[str]:
        """What a certificate assumes of the noise, in words."""

    @abc.abstractmethod
    def contradiction(self, smallest: float, smallest_coupling: float) -> tuple[str, bool]:
        """How one unit's data contradict it, and whether those of the coupling do."""

    @abc.abstractmethod
    def covers(self, wanted: Specification) -> bool:
        """Whether a unit's certificate may be kept where that noise is stated for a later log."""

    def known_coupling(
        self, data: UnitData, needed: Bool[Array, " r"], method: Method, native: bool
    ) -> tuple[ConsistentSet, Bool[Array, ""]]:
        """The set that holds only the stated coupling, and whether the data admit that.

        Where they do not, its `estimate` is what they show.
        """
        assert data.weights is not None
        outputs, learnt = len(data.present), self.coupling_set(data, needed, method, native)
        exact, _ = known_coupling(data.weights, data.coupling, self.stated.coupling_noise, outputs)
        agrees = admits(learnt, exact.estimate[:, :outputs], as_bounds=method.bounds_degree)
        estimate = jnp.where(agrees, exact.estimate[:, :outputs], learnt.estimate[:, :outputs])
        return exact._replace(estimate=estimate), agrees & jnp.isfinite(data.weights).all()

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
