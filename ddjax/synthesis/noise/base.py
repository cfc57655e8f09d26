"""The interface of the noise models."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Bool, Float

from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.coupling import admits, known_coupling
from ddjax.evidence.units import UnitData
from ddjax.noise_bound import Noise
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray
from ddjax.sdp.affine import Affine
from ddjax.sdp.solver import Solver
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import UnitLMI
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.specification import Part


class NoiseModel(Part):
    """Turns a unit's data into the sets of systems and of couplings that fit them."""

    name: ClassVar[str]
    reads_sensors: ClassVar[bool] = False
    """Whether it needs the `states` and `neighbour_errors` of a unit's data."""
    noise: Noise
    coupling_noise: Noise
    sensor_std: dict[str, AnyArray] | None
    sensor_noise: AnyArray | None
    noise_std: AnyArray | None
    confidence: AnyArray | None
    operating_point: str = eqx.field(static=True)
    known_weights: bool = eqx.field(static=True)

    @property
    def leading(self) -> str:
        """The option by whose level all its noise is measured."""
        return "noise"

    @property
    def has_offset(self) -> bool:
        return self.operating_point == "estimate"

    @property
    def has_sensor_errors(self) -> bool:
        return self.sensor_std is not None or self.sensor_noise is not None

    @property
    def step_variance(self) -> Any:
        """The most that the sensors add to the mean square step of each state."""
        gaussian = 0.0 if self.sensor_std is None else self.sensor_std["x"] ** 2
        return 2 * gaussian + (0.0 if self.sensor_noise is None else 4 * self.sensor_noise)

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
    def covers(self, wanted: Self) -> bool:
        """Whether a unit's certificate may be kept where that noise is stated for a later log."""

    def known_coupling(
        self, data: UnitData, needed: Bool[Array, " r"], method: Method, native: bool
    ) -> tuple[ConsistentSet, Bool[Array, ""]]:
        """The set that holds only the stated coupling, and whether the data admit that.

        Where they do not, its `estimate` is what they show.
        """
        assert data.weights is not None
        outputs, learnt = len(data.present), self.coupling_set(data, needed, method, native)
        exact, _ = known_coupling(data.weights, data.coupling, self.coupling_noise, outputs)
        agrees = admits(learnt, exact.estimate[:, :outputs], as_bounds=method.bounds_degree)
        estimate = xp.where(agrees, exact.estimate[:, :outputs], learnt.estimate[:, :outputs])
        return exact._replace(estimate=estimate), agrees & xp.isfinite(data.weights).all()

    def refine(
        self, data: UnitData, assessment: Assessment, method: Method, solver: Solver, rough: bool
    ) -> Assessment:
        """Add what takes a solver to find, for a whole batch of units."""
        return assessment

    def add_multipliers(self, unit: UnitLMI, assessment: Assessment) -> Affine | None:
        """Subtract further terms from the dissipation block, and return their multipliers."""
        return None

    def with_fewer_multipliers(self, assessment: Assessment) -> Assessment | None:
        """For a batch: what poses a much smaller program with nearly the same margin, if any."""
        return None

    def with_all_multipliers(
        self, assessment: Assessment, x: Float[Array, "units fewer"], multipliers: Any
    ) -> Float[Array, "units variables"]:
        """The points of that program as points of the one with all these multipliers."""
        return x

    def stored(self, assessment: Assessment, multipliers: Any) -> dict[str, Any]:
        """Its own fields of the `Certificate`, given those multipliers in physical units."""
        return {}
