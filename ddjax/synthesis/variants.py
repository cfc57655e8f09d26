"""From options to the objects that do the work. No other code of a design tests their names."""

from typing import NamedTuple

from ddjax.synthesis.lmi import Targets
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.methods.diffusive import Diffusive
from ddjax.synthesis.methods.general import General
from ddjax.synthesis.noise.base import NoiseModel
from ddjax.synthesis.noise.energy import Energy
from ddjax.synthesis.noise.per_sample import PerSample
from ddjax.synthesis.requirements.base import Requirement
from ddjax.synthesis.requirements.gain_limit import GainLimit
from ddjax.synthesis.requirements.given_gain import GivenGain
from ddjax.synthesis.requirements.rate import Rate
from ddjax.synthesis.specification import Specification


class Variants(NamedTuple):
    noise_model: NoiseModel
    method: Method
    requirements: tuple[Requirement, ...]

    @property
    def targets(self) -> Targets:
        targets = Targets()
        for requirement in self.requirements:
            targets = requirement.aim(targets)
        return targets


def variants(stated: Specification) -> Variants:
    """Raises if the options do not go together."""
    noise_model = {"energy": Energy, "per-sample": PerSample}[stated.noise_model](stated)
    method = {"diffusive": Diffusive(stated.alpha), "general": General()}[stated.method]
    asked = [Rate(stated.rate), GainLimit(stated.max_gain), GivenGain(stated.gain)]
    requirements = [one for one in asked if getattr(stated, one.name) is not None]
    return Variants(noise_model, method, (*requirements, *stated.extra))
