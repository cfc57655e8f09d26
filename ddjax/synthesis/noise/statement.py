"""What the noise models with sensor errors or Gaussian noise share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.errors import InputError
from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.transitions import QUADRATURE_SAFETY, Transitions
from ddjax.noise_bound import Noise
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.noise.base import NoiseModel
from ddjax.synthesis.noise.energy import in_words
from ddjax.synthesis.specification import Specification
from ddjax.text import rounded, span, spelled

# The options that state noise. The first of them that is given measures all, and a variance goes
# with this power of it.
POWERS = {"sensor_std": 2, "sensor_noise": 1, "noise_std": 2, "noise": 1}


class SeveralSources(NoiseModel):
    """The errors are a sum of Gaussian ones, bounded ones of the sensors, bounded noise and the
    error of quadrature, in that order. Any of these may be zero.
    """

    reads_sensors = True

    def __check_init__(self) -> None:
        stated = self.stated
        if stated.noise.weighting is not None or stated.coupling_noise.weighting is not None:
            raise InputError(f"there is no proof for a full Φ or Ψ together with {self.asked_by}")

    @property
    def asked_by(self) -> str:
        """The option that calls for this model, as the user spells it."""
        return spelled("continuous" if self.leading == "noise" else self.leading)

    @property
    def leading(self) -> str:
        return next(name for name in POWERS if getattr(self.stated, name) is not None)

    @property
    def level(self) -> Float[Array, "..."]:
        """The value of the leading option, or its largest over the channels."""
        value = getattr(self.stated, self.leading)
        if isinstance(value, dict):
            return jnp.stack(jnp.broadcast_arrays(*(v.max(axis=-1) for v in value.values()))).max(0)
        return getattr(value, "level", value)

    @property
    def risk(self) -> Float[Array, ""]:
        """The probability with which one of a unit's two sets may miss the truth."""
        return (
            jnp.array(0.5) if self.stated.confidence is None else (1 - self.stated.confidence) / 2
        )

    def with_level(self, found: ConsistentSet) -> ConsistentSet:
        """`smallest` as a level of the leading option, from a factor on all variances."""
        return found._replace(smallest=self.level * found.smallest ** (1 / POWERS[self.leading]))

    def stored(self, found: Assessment, multipliers: Any) -> dict[str, Any]:
        fields = {"shares": found.local.shares, "window": found.local.window}
        if not found.known_coupling:
            fields["coupling_shares"] = found.coupling.shares
            fields["coupling_window"] = found.coupling.window
        return fields | ({} if self.stated.confidence is None else {"risk": 2 * self.risk})

    def covers(self, wanted: Specification) -> bool:
        old, new = (
            {name: values for name, _, values in own.arrays() if _states_noise(name)}
            for own in (self.stated, wanted)
        )
        return old.keys() == new.keys() and all(
            old[name].shape == new[name].shape
            and (old[name] == new[name] if "shape" in name else old[name] >= new[name]).all()
            for name in old
        )

    def assumptions(self) -> list[str]:
        stated, lines = self.stated, []
        if stated.sensor_std is not None:
            each = ", ".join(f"{span(stated.sensor_std[signal])} on {signal}" for signal in "xuvy")
            lines.append(f"independent Gaussian sensor errors, with deviations of at most {each}")
        if stated.sensor_noise is not None:
            lines.append(f"sensor errors with |e|^2 <= {span(stated.sensor_noise)} at every sample")
        if stated.noise_std is not None:
            lines.append(f"white Gaussian noise on the states, of at most {span(stated.noise_std)}")
        if stated.confidence is not None:
            lines.append(f"confidence for the whole network: {float(stated.confidence.min()):.10g}")
        lines += [
            f"further noise bound: {in_words(stated.noise)}, on average over the log",
            f"further coupling noise bound: {in_words(stated.coupling_noise)}",
            "an output that is identical to a state in the log is that state",
            "any measured disturbance is exact, and no sample is missing because of its noise",
        ]
        if stated.continuous:
            lines.append(
                "u is held between the log's rows, and the error of the trapezoid rule on the "
                f"other signals is at most {QUADRATURE_SAFETY:g} times its estimate"
            )
        return lines

    def contradiction(self, smallest: float, smallest_coupling: float) -> tuple[str, bool]:
        level, least = float(self.level), np.fmax(smallest, smallest_coupling)
        text = f"The data contradict {spelled(self.leading, level)}"
        if np.isfinite(least) and least > level:
            text += f": they need about {rounded(least, up=True, digits=2)} or more"
        text += "."
        if self.stated.continuous and smallest_coupling > max(smallest, level):
            text += (
                " Lines that lag cannot be learnt: put their conductances in the edge list, and "
                f"use {spelled('known_weights', True)}."
            )
        return text, bool(smallest_coupling > level)


def _states_noise(name: str) -> bool:
    return name.partition(".")[0] in (*POWERS, "coupling_noise")


def on_responses(equations: Transitions, matrix: Float[Array, "q q"]) -> Float[Array, "rows rows"]:
    return jnp.pad(matrix, (equations.regressors, 0))


def bound_matrix(noise: Noise, noisy: Bool[Array, " q"]) -> Float[Array, "q q"]:
    shape = jnp.eye(len(noisy)) if noise.shape is None else noise.shape
    return noise.level * shape * jnp.outer(noisy, noisy)


def exact_where_unused(
    sources: Float[Array, "sources rows rows"], equations: Transitions, needed: Bool[Array, " r"]
) -> Float[Array, "sources rows rows"]:
    """A signal that is zero by assumption is a further regressor, whatever its sensor shows."""
    ends = (equations.regressors - len(needed), len(equations.rows) - equations.regressors)
    kept = jnp.pad(needed, ends, constant_values=True)
    return sources * jnp.outer(kept, kept)
