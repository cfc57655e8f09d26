"""What a design assumes and what it must achieve: the options of `design`, as a pytree."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from ddjax.errors import InputError, require_choice
from ddjax.evidence.axes import LawStates
from ddjax.noise_bound import Noise, as_noise
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray, as_floats
from ddjax.numerics.precision import is_traced
from ddjax.options import BOUNDS, GIVEN, MOST_STAGES, NOT_NEGATIVE, OPTIONS, require_known
from ddjax.text import spelled

MOST_PERIODS = 1000


def _converted(name: str, value: Any) -> Any:
    option = OPTIONS[name]
    if name in BOUNDS:
        return as_noise(value)
    if option.choices:
        value = option.choices[0] if value is None else value
        require_choice(name, value, option.choices)
        return value
    if name == "memory":
        return None if value is None else _switch_or_count(name, value, MOST_STAGES)
    if option.axes is None:
        return _switch_or_count(name, option.default if value is None else value)
    if isinstance(value, Mapping) and isinstance(option.axes, Mapping):
        return {part: numbers(name, value[part]) for part in option.axes}
    if value is None:
        return None if option.default is None else as_floats(option.default)
    return numbers(name, value)


def _switch_or_count(name: str, value: Any, most: int = MOST_PERIODS) -> bool | int:
    is_switch = isinstance(value, bool | np.bool)
    if OPTIONS[name].default is False:
        if not is_switch and not (isinstance(value, int) and value in (0, 1)):
            raise InputError(f"{name} must be True or False; got {value!r}")
        return bool(value)
    if is_switch or np.ndim(value) or is_traced(value) or value not in range(most + 1):
        raise InputError(f"{name} must be a whole number from 0 to {most}; got {value!r}")
    return int(value)


def numbers(name: str, value: Any) -> AnyArray:
    """Traced numbers cannot be checked here. `sanitized` gives a bad one a status."""
    option = OPTIONS[name]
    if option.search and isinstance(value, str) and value == option.search[0]:
        raise InputError(f"{spelled(name, value)} is a search: use design_at_limits for it")
    try:
        values = as_floats(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of them; got {value!r}") from None
    # A missing gain is one unit's fault, and gets a status too.
    if not is_traced(values) and name not in GIVEN:
        for wrong in np.asarray(values)[~option.valid.holds(np.asarray(values))][:1]:
            raise InputError(f"{name} must be {option.valid.rule}; got {wrong}")
    return values


class Numbers(eqx.Module):
    """A pytree in which each array is in a field that is named like its option."""

    def map(self, function: Callable[..., Any], *others: Self) -> Self:
        """Call function(name, axes, *arrays) for each array. A part is named as in noise.shape."""

        def leaf(path: Any, *arrays: Any) -> Any:
            return function(*_declaration(path), *arrays)

        return jax.tree.map_with_path(leaf, self, *others)

    def arrays(self) -> Iterator[tuple[str, str, AnyArray]]:
        """The name, axes and values of each array."""
        for path, values in jax.tree.leaves_with_path(self):
            yield *_declaration(path), values

    def of_unit(self, index: int, units: int) -> Self:
        """One unit's numbers in a single network, still padded, as NumPy arrays."""

        def picked(_: str, axes: str, values: AnyArray) -> np.ndarray:
            shape = (units, *values.shape[values.ndim - len(axes) :])
            return np.asarray(np.broadcast_to(values, shape)[index])

        return self.map(picked)

    def sanitized(self) -> tuple[Self, Bool[AnyArray, ""]]:
        """One unit's numbers, or harmless ones in their place if any is invalid; and if none is."""
        valid = xp.array(True)
        for name, _, values in self.arrays():
            option = OPTIONS.get(name.partition(".")[0], OPTIONS["noise"])
            valid &= (NOT_NEGATIVE if name in BOUNDS else option.valid).holds(values).all()
        return jax.tree.map(lambda leaf: xp.where(valid, leaf, 0.5), self), valid


def _declaration(path: Any) -> tuple[str, str]:
    """A field that is named like no option holds one number for each unit."""
    keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
    for name, part in zip(keys, [*keys[1:], ""], strict=True):
        if name in OPTIONS and (axes := OPTIONS[name].axes) is not None:
            if isinstance(axes, str):
                return name, axes
            return name if part == "level" else f"{name}.{part}", axes[part]
    return "extra", ""


def _static() -> Any:
    return eqx.field(static=True, default=None)


class Specification(Numbers):
    """One attribute for each option of `design`, with the defaults filled in.

    Attributes:
        extra: further `Requirement`s, for which there is no option. Each leaf is a number by unit.
    """

    noise: Noise
    noise_estimated: bool = _static()
    coupling_noise: Noise = None  # type: ignore[assignment]
    sensor_std: dict[str, AnyArray] | None = None
    sensor_noise: AnyArray | None = None
    noise_std: AnyArray | None = None
    confidence: AnyArray | None = None
    method: str = _static()
    noise_model: str = _static()
    operating_point: str = _static()
    known_weights: bool = _static()
    continuous: bool = _static()
    memory: int | None = _static()
    filter_pole: AnyArray | None = None
    period: AnyArray | None = None
    delay: int = _static()
    integral: bool = _static()
    input_range: AnyArray | None = None
    alpha: AnyArray = None
    rate: AnyArray | None = None
    max_gain: AnyArray | None = None
    decay: AnyArray | None = None
    line_time_constant: AnyArray | None = None
    load_range: AnyArray | None = None
    disturbance_gain: AnyArray | None = None
    state_weight: AnyArray | None = None
    input_weight: AnyArray | None = None
    integral_weight: AnyArray | None = None
    cost_scale: AnyArray | None = None
    gain: AnyArray | None = None
    integral_gain: AnyArray | None = None
    pending_gain: AnyArray | None = None
    filter_gain: AnyArray | None = None
    extra: tuple[Any, ...] = ()

    def __init__(self, noise: Any = None, coupling_noise: Any = None, **options: Any) -> None:
        self.extra = options.pop("extra", ())
        require_known("a design", options, OPTIONS)
        options |= {"noise": noise, "coupling_noise": coupling_noise}
        for name in OPTIONS:
            setattr(self, name, _converted(name, options.get(name)))

    @property
    def law_states(self) -> LawStates:
        """In continuous time the proof covers a delay without the law's knowing of it."""
        return LawStates(self.integral, 0 if self.continuous else self.delay)

    def replace(self, **changes: Any) -> "Specification":
        return dataclasses.replace(self, **changes)


class Part(Numbers):
    """A part of a problem, with the options that it needs as fields."""

    chosen_by: ClassVar[Mapping[str, Any]] = {}
    """The words and switches that call for this class."""

    @classmethod
    def of(cls, source: Any) -> Self:
        """From a specification, or from another part that has these fields."""
        parts = {}
        for field in dataclasses.fields(cls):
            is_part = isinstance(field.type, type) and issubclass(field.type, Part)
            parts[field.name] = field.type.of(source) if is_part else getattr(source, field.name)  # type: ignore[union-attr]
        return cls(**parts)

    def options(self) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name in OPTIONS} | {**self.chosen_by}
