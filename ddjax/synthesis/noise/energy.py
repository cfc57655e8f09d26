"""The paper's model: the bound holds for the mean of w w' over a unit's complete transitions."""

from typing import ClassVar, Self

from jaxtyping import Array, Bool, Float

from ddjax.evidence.consistent import ConsistentSet, consistent_set
from ddjax.evidence.coupling import known_coupling
from ddjax.evidence.units import UnitData
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.noise.base import NoiseModel


class Energy(NoiseModel):
    name = "energy"
    each_sample: ClassVar[bool] = False

    @property
    def is_reducible(self) -> bool:
        bounds = (self.noise, self.coupling_noise)
        return not self.each_sample and all(bound.weighting is None for bound in bounds)

    def local_set(
        self, data: UnitData, needed: Bool[Array, " r"], mean: Float[Array, " r"], native: bool
    ) -> ConsistentSet:
        noise, per_sample = self.noise, self.each_sample
        return consistent_set(data.local, needed, noise, per_sample=per_sample, native=native)

    def coupling_set(
        self, data: UnitData, needed: Bool[Array, " r"], method: Method, native: bool
    ) -> ConsistentSet:
        noise, per_sample = self.coupling_noise, self.each_sample and method.bounds_degree
        return consistent_set(data.coupling, needed, noise, per_sample=per_sample, native=native)

    def known_coupling(
        self, data: UnitData, needed: Bool[Array, " r"], method: Method, native: bool
    ) -> tuple[ConsistentSet, Bool[Array, ""]]:
        if self.known_weights or data.weights is None:
            return super().known_coupling(data, needed, method, native)
        noise = self.coupling_noise
        return known_coupling(data.weights, data.coupling, noise, len(data.present))

    def covers(self, wanted: Self) -> bool:
        """A bound belongs to one recording, so another may have a larger one."""
        return True
