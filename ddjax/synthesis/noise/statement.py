"""What the noise models with sensor errors or Gaussian noise share."""

from typing import Any, Self

from jaxtyping import Array, Bool, Float

from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.transitions import Transitions
from ddjax.noise_bound import Noise
from ddjax.numerics import xp
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.noise.base import NoiseModel

# The options that state noise. The first of them that is given measures all, and a variance goes
# with this power of it.
POWERS = {"sensor_std": 2, "sensor_noise": 1, "noise_std": 2, "noise": 1}


class SeveralSources(NoiseModel):
    """The errors are a sum of Gaussian ones, bounded ones of the sensors, bounded noise and the
    error of quadrature, in that order. Any of these may be zero.
    """

    reads_sensors = True

    @property
    def leading(self) -> str:
        return next(name for name in POWERS if getattr(self, name) is not None)

    @property
    def level(self) -> Float[Array, "..."]:
        """The value of the leading option, or its largest over the channels."""
        value = getattr(self, self.leading)
        if isinstance(value, dict):
            return xp.stack(xp.broadcast_arrays(*(v.max(axis=-1) for v in value.values()))).max(0)
        return getattr(value, "level", value)

    @property
    def risk(self) -> Float[Array, ""]:
        """The probability with which one of a unit's two sets may miss the truth."""
        return xp.array(0.5) if self.confidence is None else (1 - self.confidence) / 2

    def with_level(self, consistent: ConsistentSet) -> ConsistentSet:
        """`smallest` as a level of the leading option, from a factor on all variances."""
        return consistent._replace(
            smallest=self.level * consistent.smallest ** (1 / POWERS[self.leading])
        )

    def stored(self, assessment: Assessment, multipliers: Any) -> dict[str, Any]:
        fields = {"shares": assessment.local.shares, "window": assessment.local.window}
        if not assessment.known_coupling:
            fields["coupling_shares"] = assessment.coupling.shares
            fields["coupling_window"] = assessment.coupling.window
        return fields | ({} if self.confidence is None else {"risk": 2 * self.risk})

    def covers(self, wanted: Self) -> bool:
        old, new = (
            {name: values for name, _, values in model.arrays() if name != "confidence"}
            for model in (self, wanted)
        )
        return old.keys() == new.keys() and all(
            old[name].shape == new[name].shape
            and (old[name] == new[name] if "shape" in name else old[name] >= new[name]).all()
            for name in old
        )


def on_responses(equations: Transitions, matrix: Float[Array, "q q"]) -> Float[Array, "rows rows"]:
    return xp.pad(matrix, (equations.regressors, 0))


def bound_matrix(noise: Noise, noisy: Bool[Array, " q"]) -> Float[Array, "q q"]:
    shape = xp.eye(len(noisy)) if noise.shape is None else noise.shape
    return noise.level * shape * xp.outer(noisy, noisy)


def exact_where_unused(
    sources: Float[Array, "sources rows rows"], equations: Transitions, needed: Bool[Array, " r"]
) -> Float[Array, "sources rows rows"]:
    """A signal that is zero by assumption is a further regressor, whatever its sensor shows."""
    ends = (equations.regressors - len(needed), len(equations.rows) - equations.regressors)
    kept = xp.pad(needed, ends, constant_values=True)
    return sources * xp.outer(kept, kept)
