"""The paper's model: the bound holds for the mean of w w' over a unit's complete transitions."""

from typing import ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.evidence.consistent import ConsistentSet, consistent_set
from ddjax.evidence.coupling import known_coupling
from ddjax.evidence.units import UnitData
from ddjax.noise_bound import Noise
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.noise.base import NoiseModel
from ddjax.synthesis.specification import Specification
from ddjax.text import rounded, span, spelled


class Energy(NoiseModel):
    name = "energy"
    each_sample: ClassVar[bool] = False

    @property
    def is_reducible(self) -> bool:
        bounds = (self.stated.noise, self.stated.coupling_noise)
        return not self.each_sample and all(bound.weighting is None for bound in bounds)

    def local_set(
        self, data: UnitData, needed: Bool[Array, " r"], mean: Float[Array, " r"], native: bool
    ) -> ConsistentSet:
        noise, per_sample = self.stated.noise, self.each_sample
        return consistent_set(data.local, needed, noise, per_sample=per_sample, native=native)

    def coupling_set(
        self, data: UnitData, needed: Bool[Array, " r"], method: Method, native: bool
    ) -> ConsistentSet:
        noise, per_sample = self.stated.coupling_noise, self.each_sample and method.bounds_degree
        return consistent_set(data.coupling, needed, noise, per_sample=per_sample, native=native)

    def known_coupling(
        self, data: UnitData, needed: Bool[Array, " r"], method: Method, native: bool
    ) -> tuple[ConsistentSet, Bool[Array, ""]]:
        if self.stated.known_weights or data.weights is None:
            return super().known_coupling(data, needed, method, native)
        noise = self.stated.coupling_noise
        return known_coupling(data.weights, data.coupling, noise, len(data.present))

    def covers(self, wanted: Specification) -> bool:
        """A bound belongs to one recording, so another may have a larger one."""
        return True

    def contradiction(self, smallest: float, smallest_coupling: float) -> tuple[str, bool]:
        local = _beneath("noise", float(self.stated.noise.level), smallest)
        ports = _beneath(
            "coupling_noise", float(self.stated.coupling_noise.level), smallest_coupling
        )
        finding = " ".join(filter(None, (local, ports))) or "The data contradict the noise bound."
        return finding, bool(ports)

    def assumptions(self) -> list[str]:
        when = "on average over each unit's complete transitions"
        return [
            f"noise bound: {in_words(self.stated.noise)}, "
            + ("at every sample" if self.each_sample else when),
            f"coupling noise bound: {in_words(self.stated.coupling_noise)}",
        ]

    def advice(self) -> list[str]:
        if self.each_sample or self.stated.noise.weighting is not None:
            return []
        return [
            "If the bound holds at every single sample, and not only on average, "
            f"{spelled('noise_model', 'per-sample')} certifies more."
        ]


def in_words(noise: Noise) -> str:
    text = span(noise.level)
    if noise.shape is not None:
        widths = np.diagonal(noise.shape, axis1=-2, axis2=-1)
        text += f" times the stored shape, whose diagonal is {span(widths)}"
    if noise.weighting is not None:
        text += ", about the stored centre and with the stored weighting"
    return text


def _beneath(option: str, stated: float, smallest: float) -> str:
    if np.isposinf(smallest):
        return f"A channel that the bound ({spelled(option)}) takes to be free of noise is noisy."
    if not smallest > stated:
        return ""
    least = rounded(smallest, up=True)
    return (
        f"The data contradict {spelled(option, stated)}: the smallest bound they allow is {least}."
    )
