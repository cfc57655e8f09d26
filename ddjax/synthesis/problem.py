"""From options to the objects that do the work. No other code of a design tests their names."""

from typing import NamedTuple

from ddjax.errors import InputError
from ddjax.options import GIVEN
from ddjax.synthesis.lmi import Targets
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.methods.diffusive import Diffusive
from ddjax.synthesis.methods.general import General
from ddjax.synthesis.noise.base import NoiseModel
from ddjax.synthesis.noise.energy import Energy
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
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.time.base import Loop
from ddjax.synthesis.time.continuous import Continuous
from ddjax.synthesis.time.discrete import Discrete
from ddjax.text import spelled


class Variants(NamedTuple):
    noise_model: NoiseModel
    method: Method
    loop: Loop
    requirements: tuple[Requirement, ...]

    @property
    def targets(self) -> Targets:
        targets = Targets()
        for requirement in self.requirements:
            targets = requirement.aim(targets)
        return targets

    @property
    def has_alpha(self) -> bool:
        """Whether alpha is free to be tuned."""
        return self.method.has_alpha and isinstance(self.loop, Discrete)


def variants(stated: Specification) -> Variants:
    """Raises if the options do not go together."""
    loop = Continuous(stated) if stated.continuous else Discrete(stated)
    method = {"diffusive": Diffusive(stated.alpha), "general": General()}[stated.method]
    for name in ("continuous", "known_weights"):
        if getattr(stated, name) and not method.bounds_degree:
            clash = spelled("method", method.name)
            raise InputError(f"{spelled(name)} has no proof together with {clash}")
    given = tuple(gain for name in GIVEN if (gain := getattr(stated, name)) is not None)
    asked = [
        Rate(stated.rate),
        Decay(stated.decay, stated.line_time_constant),
        GainLimit(stated.max_gain),
        GivenGain(given),
        DisturbanceGain(stated.disturbance_gain),
        Cost(stated.state_weight, stated.input_weight, stated.integral_weight, stated.cost_scale),
        LoadRange(stated.load_range),
    ]
    requirements = [one for one in asked if getattr(stated, one.name) is not None]
    return Variants(_noise_model(stated), method, loop, (*requirements, *stated.extra))


def _noise_model(stated: Specification) -> NoiseModel:
    sensors = stated.sensor_std is not None or stated.sensor_noise is not None
    if not (sensors or stated.continuous or stated.noise_std is not None):
        return {"energy": Energy, "per-sample": PerSample}[stated.noise_model](stated)
    model = Gaussian(stated) if stated.noise_std is not None and not sensors else Sensor(stated)
    if stated.noise_model != "energy":
        clash = spelled("noise_model", stated.noise_model)
        raise InputError(f"there is no proof for {clash} together with {model.asked_by}")
    return model
