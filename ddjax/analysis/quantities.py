"""The numbers of a problem whose limit can be sought."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from ddjax.errors import InputError, require_choice
from ddjax.evidence.recording import Recording
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray
from ddjax.options import ESTIMATE
from ddjax.synthesis.keywords import with_line_time
from ddjax.synthesis.noise.statement import POWERS, SeveralSources
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design
from ddjax.text import spelled

RAISED = ("both", "local", "coupling")


class Quantity(eqx.Module):
    """Its difficulty is `sign` times its logarithm: the higher, the harder it is to certify."""

    sign: ClassVar[float]
    title: ClassVar[str]

    @property
    def label(self) -> str:
        return self.title

    def value(self, difficulty: Float[Array, "..."]) -> Float[Array, "..."]:
        return xp.exp(self.sign * difficulty)

    @abc.abstractmethod
    def at(self, problem: Problem, value: Float[AnyArray, "..."]) -> Problem: ...

    @abc.abstractmethod
    def range(self, recording: Recording, problem: Problem) -> tuple[Any, Any, Any]:
        """A first guess, and the least and the greatest value."""


class Promised(Quantity):
    """A requirement. `easiest` asks for nothing."""

    name: ClassVar[str]
    easiest: ClassVar[float]

    def at(self, problem: Problem, value: Float[AnyArray, "..."]) -> Problem:
        return problem.replace(**{self.name: value})

    def relaxed(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        """A little less than the limit, which leaves room for a further search."""
        return value * 1.01**-self.sign


class FastestRate(Promised):
    name, title, sign, easiest = "rate", "fastest certified rate", -1.0, 1.0

    def range(self, recording: Recording, problem: Problem) -> tuple[Any, Any, Any]:
        return 1.0, 1e-4, 1.0

    def relaxed(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return value + 0.01 * (1 - value)


class GentlestGain(Promised):
    name, title, sign, easiest = "max_gain", "gentlest certified limit on |K|", -1.0, 1e12

    def range(self, recording: Recording, problem: Problem) -> tuple[Any, Any, Any]:
        ratio = typical_ratio(recording.u, recording.x)
        return ratio, 1e-6 * ratio, 1e12 * ratio


class FastestDecay(Promised):
    name, title, sign, easiest = "decay", "fastest certified decay", 1.0, 1e-12

    def at(self, problem: Problem, value: Float[AnyArray, "..."]) -> Problem:
        return Problem.of(with_line_time(problem.specification.replace(decay=value)))

    def range(self, recording: Recording, problem: Problem) -> tuple[Any, Any, Any]:
        """A continuous loop is no faster than its controller, nor than its lines."""
        if problem.form.period is None:
            raise InputError(f"a decay is per second, so give the {spelled('period')}")
        age = problem.form.period * (1 + problem.form.delay)
        if problem.specification.line_time_constant is not None:
            age = xp.maximum(age, problem.specification.line_time_constant)
        return 1e-2 / age, 1e-9 / age, problem.time.fastest_decay / age


class LowestDisturbanceGain(Promised):
    name, title = "disturbance_gain", "lowest certified disturbance gain"
    sign, easiest = -1.0, 1e12

    def range(self, recording: Recording, problem: Problem) -> tuple[Any, Any, Any]:
        y, v = (s - xp.nanmean(s, axis=-3, keepdims=True) for s in (recording.y, recording.v))
        ratio = typical_ratio(y, v)
        return ratio, 1e-8 * ratio, 1e8 * ratio


def typical_ratio(top: AnyArray, bottom: AnyArray) -> Float[Array, "*batch units"]:
    ratio = xp.divide(*(xp.nanmax(xp.abs(signal), axis=(-3, -1)) for signal in (top, bottom)))
    return xp.where(xp.isfinite(ratio) & (ratio > 0), ratio, 1.0)


# In the order in which they are sought.
PROMISED = {
    quantity.name: quantity
    for quantity in (FastestRate(), FastestDecay(), LowestDisturbanceGain(), GentlestGain())
}


class Assumed(Quantity):
    """A level of noise. Data can refuse one that is too low, and tuning never lowers it."""

    sign = 1.0
    names: ClassVar[tuple[str, ...]]
    """The arrays of a problem that rise with it."""
    drowns: ClassVar[bool] = False
    """Whether too much of it looks like too little excitation."""

    @abc.abstractmethod
    def level(self, problem: Problem) -> Float[AnyArray, "..."]: ...

    @abc.abstractmethod
    def smallest(self, design: Design, problem: Problem) -> Float[Array, "*batch units"]:
        """The lowest level that the design's data allow."""

    def range(self, recording: Recording, problem: Problem) -> tuple[Any, Any, Any]:
        level = self.level(problem)
        return xp.where(level > 0, level, 1e-3), 1e-100, 1e100


class NoiseBound(Assumed):
    """The local bound, that on v, or both together in the ratio in which they are stated."""

    raised: str = eqx.field(static=True)

    names = ("noise", "coupling_noise")

    @property
    def label(self) -> str:
        return f"largest certified {self.raised} noise bound".replace("both ", "")

    def level(self, problem: Problem) -> Float[AnyArray, "..."]:
        return (
            problem.noise_model.coupling_noise
            if self.raised == "coupling"
            else problem.noise_model.noise
        ).level

    def at(self, problem: Problem, value: Float[AnyArray, "..."]) -> Problem:
        local, coupling, ratio = (
            problem.noise_model.noise,
            problem.noise_model.coupling_noise,
            self._ratio(problem),
        )
        if self.raised != "coupling":
            local = local.with_level(value)
        if self.raised != "local":
            coupling = coupling.with_level(xp.where(ratio > 0, value * ratio, coupling.level))
        return problem.replace(noise=local, coupling_noise=coupling)

    def smallest(self, design: Design, problem: Problem) -> Float[Array, "*batch units"]:
        local, ratio = design.fit.smallest_noise, self._ratio(problem)
        coupling = xp.where(ratio > 0, design.fit.smallest_coupling_noise / ratio, 0.0)
        return {"local": local, "coupling": coupling}.get(self.raised, xp.fmax(local, coupling))

    def _ratio(self, problem: Problem) -> Any:
        """If just one of the two bounds is zero, that on v is held."""
        if self.raised == "coupling":
            return 1.0
        local, coupling = problem.noise_model.noise.level, problem.noise_model.coupling_noise.level
        return xp.where(local > 0, coupling / xp.where(local > 0, local, 1.0), coupling == 0)


class AllNoise(Assumed):
    """Every source of noise in its stated proportion, measured by the leading one."""

    title, drowns = "largest certified noise", True
    names = (*POWERS, "coupling_noise", *(f"sensor_std.{signal}" for signal in "xuvy"))

    def level(self, problem: Problem) -> Float[AnyArray, "..."]:
        return _sources(problem).level

    def at(self, problem: Problem, value: Float[AnyArray, "..."]) -> Problem:
        """A leading option that is zero becomes the value, and the rest stay as they are."""
        level, leading = self.level(problem), _sources(problem).leading
        ratio = xp.where(level > 0, value / xp.where(level > 0, level, 1.0), 1.0)

        def scaled(name: str, axes: str, values: AnyArray) -> AnyArray:
            if name not in self.names:
                return values
            option, behind = name.partition(".")[0], (..., *[None] * len(axes))
            values = values * ratio[behind] ** (POWERS[leading] / POWERS.get(option, 1))
            starts = option == leading and name != "sensor_std.u"
            return values + (starts * (level == 0) * value)[behind]

        return problem.map(scaled)

    def smallest(self, design: Design, problem: Problem) -> Float[Array, "*batch units"]:
        """The fit only estimates it, so this is on the low side."""
        return 0.8 * xp.fmax(design.fit.smallest_noise, design.fit.smallest_coupling_noise)


def _sources(problem: Problem) -> SeveralSources:
    model = problem.noise_model
    assert isinstance(model, SeveralSources)
    return model


def noise_quantity(recording: Recording, problem: Problem, raised: str) -> Assumed:
    require_choice("raised", raised, RAISED)
    if problem.is_measured:
        raise InputError(f"{spelled('noise', ESTIMATE)} states no bound that could be raised")
    if isinstance(problem.noise_model, SeveralSources):
        if raised != "both":
            raise InputError(
                f"with these options all noise is raised together, and not {raised} alone"
            )
        return AllNoise()
    if raised == "coupling" and recording.weights is not None:
        raise InputError("the coupling is known, so its noise bound limits nothing")
    return NoiseBound(raised)
