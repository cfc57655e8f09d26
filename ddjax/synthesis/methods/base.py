"""The interface of the methods."""

import abc
from typing import Any, ClassVar

from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence.consistent import Ellipsoid
from ddjax.evidence.coupling import Intervals
from ddjax.numerics.arrays import AnyArray
from ddjax.sdp.builder import Builder
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import Interconnection, Targets
from ddjax.synthesis.scaling import Scales
from ddjax.synthesis.specification import Part


class Method(Part):
    """A condition on each unit's supply rate under which the network is stable (Proposition 4)."""

    name: ClassVar[str]
    form: ClassVar[str]
    """The kind of coupling that it assumes."""
    has_alpha: ClassVar[bool] = False
    bounds_degree: ClassVar[bool] = False
    alpha: Float[AnyArray, "..."]

    def options(self) -> dict[str, Any]:
        return super().options() | {"method": self.name}

    def require_ports(self, channels: int) -> None:
        """Raise if the method does not cover ports with this many channels."""

    @abc.abstractmethod
    def has_port(self, degree: Int[Array, ""], known: bool) -> Bool[Array, ""]:
        """Whether v can be other than zero."""

    @abc.abstractmethod
    def assess(
        self, coupling: Ellipsoid, present: Bool[Array, " outputs"], has_port: Bool[Array, ""]
    ) -> tuple[Intervals, Float[Array, ""], Bool[Array, ""]]:
        """The couplings of its form, a bound on their weighted degree, and whether there is any."""

    @abc.abstractmethod
    def coupling_gain(self, assessment: Assessment, targets: Targets) -> Float[Array, ""]:
        """The ratio of v to y by which the port is scaled."""

    @abc.abstractmethod
    def interconnect(
        self, build: Builder, assessment: Assessment, scales: Scales, targets: Targets
    ) -> Interconnection:
        """Pose the condition."""
