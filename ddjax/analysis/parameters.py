"""What a tuning moves, and on which scale: alpha, or the pole of a measured design's filters."""

import abc
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddjax.analysis.search import for_all_units
from ddjax.options import OPTIONS
from ddjax.synthesis.measured.loop import rate_of
from ddjax.synthesis.noise.estimated import Tuned
from ddjax.synthesis.problem import Problem

Values = Float[Array, "*batch"]


class Parameter(abc.ABC):
    """One number for each network. An optimiser moves its place, in which equal steps suit it."""

    name: ClassVar[str]

    @staticmethod
    def of(problem: Problem) -> "Parameter":
        return FilterPole(problem) if problem.is_measured else Alpha(problem)

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    @abc.abstractmethod
    def exists(self) -> bool:
        """Whether the design depends on it."""

    @abc.abstractmethod
    def at(self, value: Values) -> Problem: ...

    @abc.abstractmethod
    def place(self, value: Values) -> Values: ...

    @abc.abstractmethod
    def value(self, place: Values) -> Values: ...

    @abc.abstractmethod
    def stretch(self, value: Values) -> Values:
        """The derivative of the value in its place."""

    def allowed(self, place: Values) -> Values:
        """The nearest place that has a design."""
        return place


class Alpha(Parameter):
    name = "alpha"

    @property
    def exists(self) -> bool:
        return self.problem.has_alpha

    def at(self, value: Values) -> Problem:
        return self.problem.replace(alpha=for_all_units(value))

    def place(self, value: Values) -> Values:
        return jnp.arcsinh(value)

    def value(self, place: Values) -> Values:
        return jnp.sinh(place)

    def stretch(self, value: Values) -> Values:
        return jnp.hypot(1.0, value)


class FilterPole(Parameter):
    """Its place is the logarithm of the filters' time constant."""

    name = "filter pole"

    @property
    def exists(self) -> bool:
        return True

    def at(self, value: Values) -> Problem:
        problem = self.problem.replace(filter_pole=for_all_units(value))
        model = Tuned.of(problem.estimated)
        return Problem(model, problem.method, problem.time, problem.requirements)

    def place(self, value: Values) -> Values:
        return -jnp.log1p(-value)

    def value(self, place: Values) -> Values:
        return jnp.minimum(-jnp.expm1(-place), OPTIONS["filter_pole"].valid.high)

    def stretch(self, value: Values) -> Values:
        return 1 - value

    def allowed(self, place: Values) -> Values:
        """No law moves the filters' poles, so they must lie within the rate."""
        rate = np.atleast_1d(rate_of(self.problem)).min(axis=-1)
        return jnp.clip(
            place, 0.0, self.place(jnp.minimum(rate, OPTIONS["filter_pole"].valid.high))
        )
