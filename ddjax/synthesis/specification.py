"""What a design assumes and what it must achieve."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.arrays import AnyArray, as_floats
from ddjax.errors import InputError, require_choice
from ddjax.evidence.noise import Noise, as_noise
from ddjax.precision import is_traced

METHODS = ("diffusive", "general")
NOISE_MODELS = ("energy", "per-sample")
OPERATING_POINTS = ("zero", "estimate")


def _optional(values: Any) -> AnyArray | None:
    return None if values is None else as_floats(values)


class Specification(eqx.Module):
    """The arguments of `design`, which documents them. Arrays are traced and words are static."""

    noise: Noise = eqx.field(converter=as_noise)
    coupling_noise: Noise = eqx.field(converter=as_noise)
    alpha: Float[AnyArray, "..."] = eqx.field(converter=as_floats, default=1.0)
    rate: Float[AnyArray, "..."] | None = eqx.field(converter=_optional, default=None)
    max_gain: Float[AnyArray, "..."] | None = eqx.field(converter=_optional, default=None)
    gain: Float[AnyArray, "... m n"] | None = eqx.field(converter=_optional, default=None)
    method: str = eqx.field(static=True, default="diffusive")
    noise_model: str = eqx.field(static=True, default="energy")
    operating_point: str = eqx.field(static=True, default="zero")

    def __check_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("noise_model", self.noise_model, NOISE_MODELS)
        require_choice("operating_point", self.operating_point, OPERATING_POINTS)
        _require_range("alpha", self.alpha, -np.inf, np.inf, "a finite number")
        _require_range("rate", self.rate, 0.0, 1.0, "above 0 and at most 1")
        _require_range("max_gain", self.max_gain, 0.0, np.inf, "a finite number above 0")
        weighted = self.noise.weighting is not None or self.coupling_noise.weighting is not None
        if weighted and self.noise_model == "per-sample":
            raise InputError("a full Φ or Ψ bounds the whole recording; it needs the energy model")

    def made_harmless(self) -> tuple["Specification", Bool[Array, ""]]:
        """One unit's specification, with ones for its numbers if any is invalid; and if none is.

        Traced numbers cannot be checked on construction, so this turns a bad one into a status.
        """
        valid = (self.noise.level >= 0) & (self.coupling_noise.level >= 0)
        for leaf in jax.tree.leaves(self):
            valid &= jnp.isfinite(leaf).all()
        if self.rate is not None:
            valid &= (self.rate > 0) & (self.rate <= 1)
        if self.max_gain is not None:
            valid &= self.max_gain > 0
        return jax.tree.map(lambda leaf: jnp.where(valid, leaf, 1.0), self), valid


def _require_range(name: str, values: AnyArray | None, low: float, high: float, rule: str) -> None:
    if values is not None and not is_traced(values):
        values = np.asarray(values)
        wrong = values[~(np.isfinite(values) & (values > low) & (values <= high))]
        if wrong.size:
            raise InputError(f"{name} must be {rule}; got {wrong[0]}")
