"""The arguments of `design` as a Specification, with the defaults that depend on the recording."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ddjax.arrays import AnyArray, as_floats
from ddjax.errors import InputError
from ddjax.evidence.axes import Placement
from ddjax.evidence.recording import Recording
from ddjax.options import OPTIONS
from ddjax.precision import is_traced
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.variants import variants


def specify(recording: Recording, noise: Any, **options: Any) -> Specification:
    """An option that is None takes its default."""
    if not isinstance(recording, Recording):
        raise InputError(f"expected a Recording; got {type(recording).__name__}")
    if noise is None:
        raise InputError("give noise, a bound on the squared norm of one noise sample")
    given = {name: value for name, value in options.items() if value is not None}
    given.setdefault("method", "diffusive" if recording.padded.p == 1 else "general")
    if "coupling_noise" not in given:
        if getattr(noise, "weighting", None) is not None and recording.weights is None:
            raise InputError("a full Φ says nothing about the noise on v; give coupling_noise too")
        given["coupling_noise"] = getattr(noise, "level", noise)
    for name, value in given.items():
        axes = OPTIONS[name].axes if name in OPTIONS else None
        if isinstance(value, Mapping) and axes and isinstance(axes, str):
            given[name] = _by_name(name, value, axes, recording)
    return Specification(noise, **given)


def require_suited(recording: Recording, specification: Specification) -> None:
    variants(specification).method.require_ports(recording.padded.p)
    for name, _, values in specification.arrays():
        if name in OPTIONS and OPTIONS[name].shared and values.shape[-1:] not in ((), (1,)):
            raise InputError(
                f"all units of a network share one {name}: give a number, or an array of shape "
                f"(*batch, 1); got shape {values.shape}"
            )


def _by_name(option: str, values: Mapping[str, Any], axes: str, recording: Recording) -> AnyArray:
    """A matrix for each unit by its name, as one padded array."""
    names, xp = recording.unit_names, jnp if is_traced(values) else np
    for odd in sorted(values.keys() ^ set(names), key=str)[:1]:
        problem = "has no entry for" if odd in names else "names the unknown unit"
        raise InputError(f"{option} {problem} {odd!r}")
    matrices = []
    for name, sizes in zip(names, recording.unit_sizes, strict=True):
        own, padded = zip(*map(Placement(sizes, recording.padded).positions, axes), strict=True)
        shape = tuple(map(len, own))
        try:
            matrix = xp.atleast_2d(as_floats(values[name]))
        except (TypeError, ValueError):
            raise InputError(f"{option} of {name} is not a matrix of numbers") from None
        if matrix.shape[-2:] != shape:
            raise InputError(f"{option} of {name} has shape {matrix.shape}, and needs {shape}")
        rows, columns = (np.eye(length)[index] for index, length in zip(own, padded, strict=True))
        matrices.append(rows.T @ matrix @ columns)
    return xp.stack(xp.broadcast_arrays(*matrices), axis=-3)
