"""What a design assumes and what it must achieve: the options of `design`, as a pytree."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ddjax.errors import InputError, require_choice
from ddjax.evidence.axes import Memory
from ddjax.noise_bound import as_noise
from ddjax.numerics.arrays import AnyArray, as_floats
from ddjax.numerics.precision import is_traced
from ddjax.options import BOUNDS, GIVEN, OPTIONS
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
    if option.axes is None:
        return _switch_or_count(name, option.default if value is None else value)
    if isinstance(value, Mapping) and isinstance(option.axes, Mapping):
        return {part: numbers(name, value[part]) for part in option.axes}
    if value is None:
        return None if option.default is None else as_floats(option.default)
    return numbers(name, value)


def _switch_or_count(name: str, value: Any) -> bool | int:
    is_switch = isinstance(value, bool | np.bool)
    if OPTIONS[name].default is False:
        if not is_switch and not (isinstance(value, int) and value in (0, 1)):
            raise InputError(f"{name} must be True or False; got {value!r}")
        return bool(value)
    if is_switch or np.ndim(value) or is_traced(value) or value not in range(MOST_PERIODS + 1):
        raise InputError(f"{name} must be a whole number from 0 to {MOST_PERIODS}; got {value!r}")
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


if TYPE_CHECKING:

    class _Fields(eqx.Module):
        def __getattr__(self, name: str) -> Any: ...

else:
    _Fields = type(eqx.Module)(
        "_Fields",
        (eqx.Module,),
        {"__annotations__": dict.fromkeys(OPTIONS, Any), "__module__": __name__}
        | {
            name: eqx.field(
                converter=functools.partial(_converted, name),
                static=option.axes is None,
                default=option.default,
            )
            for name, option in OPTIONS.items()
        },
    )


class Specification(_Fields):
    """One attribute for each option of `design`, with the defaults filled in.

    Attributes:
        extra: further `Requirement`s, for which there is no option. Each leaf is a number by unit.
        traced_delay: stands for `delay` while a design in continuous time is computed.
    """

    extra: tuple[Any, ...] = ()
    traced_delay: Any = None

    if TYPE_CHECKING:

        def __init__(self, *bounds: Any, **options: Any) -> None: ...

    @property
    def memory(self) -> Memory:
        """In continuous time the proof covers a delay without the law's knowing of it."""
        return Memory(self.integral, 0 if self.continuous else self.delay)

    @property
    def has_open_scale(self) -> bool:
        """Whether there is a cost whose shared scale is still to be tuned."""
        return self.state_weight is not None and self.cost_scale is None

    def with_traced_delay(self) -> "Specification":
        """In continuous time a delay changes no shape, so another one need not compile again."""
        return (
            self.replace(delay=0, traced_delay=as_floats(self.delay)) if self.continuous else self
        )

    def replace(self, **changes: Any) -> "Specification":
        return dataclasses.replace(self, **changes)

    def map(self, function: Callable[..., Any], *others: "Specification") -> "Specification":
        """Call function(name, axes, *arrays) for each array. A part is named as in noise.shape."""

        def leaf(path: Any, *arrays: Any) -> Any:
            return function(*_declaration(path), *arrays)

        return jax.tree.map_with_path(leaf, self, *others)

    def arrays(self) -> Iterator[tuple[str, str, AnyArray]]:
        """The name, axes and values of each array."""
        for path, values in jax.tree.leaves_with_path(self):
            yield *_declaration(path), values

    def of_unit(self, index: int, units: int) -> "Specification":
        """One unit's numbers in a single network, still padded, as NumPy arrays."""

        def own(_: str, axes: str, values: AnyArray) -> np.ndarray:
            shape = (units, *values.shape[values.ndim - len(axes) :])
            return np.asarray(np.broadcast_to(values, shape)[index])

        return self.map(own)

    def sanitized(self) -> tuple["Specification", Bool[Array, ""]]:
        """One unit's numbers, or harmless ones in their place if any is invalid; and if none is."""
        valid = (self.noise.level >= 0) & (self.coupling_noise.level >= 0)
        for name, _, values in self.arrays():
            option = OPTIONS.get(name.partition(".")[0], OPTIONS["noise"])
            valid &= option.valid.holds(values).all()
        return jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0.5), self), valid


def _declaration(path: Any) -> tuple[str, str]:
    name = path[0].name
    axes = OPTIONS[name].axes if name in OPTIONS else ""
    if axes is None or isinstance(axes, str):
        return name, axes or ""
    part = jax.tree_util.keystr(path[1:], simple=True)
    return name if part == "level" else f"{name}.{part}", axes[part]
