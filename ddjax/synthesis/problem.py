"""A design's options as the objects that do the work. They are parsed here, and only here."""

from typing import Any

from ddjax.synthesis.combinations import require_proof
from ddjax.synthesis.lmi import Targets
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.methods.diffusive import Diffusive
from ddjax.synthesis.methods.general import General
from ddjax.synthesis.noise.base import NoiseModel
from ddjax.synthesis.noise.energy import Energy
from ddjax.synthesis.noise.estimated import Estimated
from ddjax.synthesis.noise.gaussian import Gaussian
from ddjax.synthesis.noise.per_sample import PerSample
from ddjax.synthesis.noise.sensor import Sensor
from ddjax.synthesis.requirements.base import Requirement
from ddjax.synthesis.requirements.cost import Cost
from ddjax.synthesis.requirements.decay import Decay
from ddjax.synthesis.requirements.disturbance_gain import DisturbanceGain
from ddjax.synthesis.requirements.gain_limit import GainLimit
from ddjax.synthesis.requirements.given_gain import GivenGain
from ddjax.synthesis.requirements.load_range import LoadRange
from ddjax.synthesis.requirements.rate import Rate
from ddjax.synthesis.specification import Numbers, Specification
from ddjax.synthesis.time.base import Form, Time
from ddjax.synthesis.time.continuous import Continuous
from ddjax.synthesis.time.discrete import Discrete

_REQUIREMENTS = (Rate, Decay, GainLimit, GivenGain, DisturbanceGain, Cost, LoadRange)
_METHODS = {method.name: method for method in (Diffusive, General)}


class Problem(Numbers):
    """What is assumed, what is designed, and what it must achieve."""

    noise_model: NoiseModel
    method: Method
    time: Time
    requirements: tuple[Requirement, ...]

    @staticmethod
    def of(specification: Specification) -> "Problem":
        """Raises if the options have no proof together."""
        require_proof(specification)
        asked = (kind for kind in _REQUIREMENTS if getattr(specification, kind.name) is not None)
        return Problem(
            _noise_model(specification).of(specification),
            _METHODS[specification.method].of(specification),
            (Continuous if specification.continuous else Discrete).of(specification),
            (*(kind.of(specification) for kind in asked), *specification.extra),
        )

    @property
    def specification(self) -> Specification:
        """The options from which it is made, as a design keeps them."""
        extra = tuple(one for one in self.requirements if type(one) not in _REQUIREMENTS)
        known = [one for one in self.requirements if type(one) in _REQUIREMENTS]
        parts = (self.noise_model, self.method, self.time, self.form, *known)
        options = {name: value for part in parts for name, value in part.options().items()}
        return Specification(**options, extra=extra)

    def replace(self, **options: Any) -> "Problem":
        return Problem.of(self.specification.replace(**options))

    @property
    def form(self) -> Form:
        return self.time.form

    @property
    def targets(self) -> Targets:
        targets = Targets()
        for requirement in self.requirements:
            targets = requirement.aim(targets)
        return targets

    @property
    def cost(self) -> Cost | None:
        return next((one for one in self.requirements if isinstance(one, Cost)), None)

    @property
    def has_open_scale(self) -> bool:
        """Whether there is a cost whose shared scale is still to be tuned."""
        return self.cost is not None and self.cost.cost_scale is None and not self.is_measured

    @property
    def is_measured(self) -> bool:
        """Whether the design is one from measured signals alone, with an estimated noise."""
        return isinstance(self.noise_model, Estimated)

    @property
    def estimated(self) -> Estimated:
        """The noise model of such a design."""
        assert isinstance(self.noise_model, Estimated)
        return self.noise_model

    @property
    def has_alpha(self) -> bool:
        """Whether alpha is free to be tuned."""
        return self.method.has_alpha and self.time.has_alpha


def _noise_model(asked: Specification) -> type[NoiseModel]:
    if asked.noise_estimated:
        return Estimated
    if asked.sensor_std is not None or asked.sensor_noise is not None:
        return Sensor
    if asked.noise_std is not None:
        return Gaussian
    return (
        Sensor
        if asked.continuous
        else {"energy": Energy, "per-sample": PerSample}[asked.noise_model]
    )
