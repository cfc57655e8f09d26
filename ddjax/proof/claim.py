"""What a design claims of one unit, without padding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ddjax.evidence.noise import Noise
from ddjax.evidence.sizes import Sizes
from ddjax.proof.exact import Rational, Unproved, exact, require, symmetric
from ddjax.synthesis.result import Design, SampleCertificate
from ddjax.synthesis.status import Status


class Bound(NamedTuple):
    """w w' ≤ matrix, for the samples of weighting·(W − centre)."""

    matrix: Rational
    centre: np.ndarray | None
    weighting: np.ndarray | None


class NoiseRule(NamedTuple):
    weighted_J: Callable[..., Rational]
    each_sample: bool


class MethodRule(NamedTuple):
    prove: Callable[..., None]
    is_diffusive: bool


class Rules(NamedTuple):
    """How the variants of one design are proved. rules.py picks them."""

    noise_model: NoiseRule
    method: MethodRule
    has_offset: bool
    requirements: tuple[Callable[["Claim"], None], ...]


class Claim:
    """Unit `index` of a design whose arrays are NumPy's."""

    def __init__(self, design: Design, index: int, names: tuple[str, ...], rules: Rules) -> None:
        self.design, self.index, self.name = design, index, names[index]
        self.specification, self.certificate = design.specification, design.certificate
        self.sizes = self._sizes_of(index)
        listed = design.topology.neighbours[index]
        self.slots = np.flatnonzero(listed >= 0)
        self.neighbours = [names[j] for j in listed[self.slots]]
        self.neighbour_ports = [self._sizes_of(j).p for j in listed[self.slots]]
        self.rules, self.has_offset = rules, rules.has_offset
        self.status = Status(int(design.status[index]))

    def _sizes_of(self, index: int) -> Sizes:
        return self.design.sizes[index] if self.design.sizes else self.design.padded

    def number(self, values: Any) -> Rational:
        """The unit's entry of something that broadcasts against the units."""
        return exact(self._own(values))

    def own(self, values: np.ndarray, axes: str) -> np.ndarray:
        """The same for an array with these axes, without its padding."""
        padded, place = self._own(values, len(axes)), self.design.placement(self.sizes)
        require(padded.shape == place.shape(axes, padded.shape), "an array has the wrong shape")
        return padded[place.own(axes, padded.shape)]

    def gain(self) -> Rational:
        return exact(self.own(self.design.gain, "mn"))

    def P(self) -> Rational:
        return symmetric(self.own(self.certificate.P, "nn"))

    def supply(self) -> tuple[Rational, Rational, Rational]:
        """F, G and H."""
        F, G, H = (self.own(getattr(self.certificate, name), "pp") for name in "FGH")
        return symmetric(F), exact(G), symmetric(H)

    def per_sample(self) -> SampleCertificate:
        if self.certificate.per_sample is None:
            raise Unproved("the certificate lacks its part for per-sample bounds")
        return self.certificate.per_sample

    def system(self, padded: np.ndarray) -> np.ndarray:
        """The unit's part of a stored [[A, B1, B2, c], [C, D1, D2, d]]."""
        rows, columns = self.sizes.rows(self.design.padded), self.sizes.columns(self.design.padded)
        return padded[rows][:, np.append(columns, -1) if self.has_offset else columns]

    def coupling_rows(self, padded: np.ndarray) -> np.ndarray:
        """The unit's rows of a stored M: its own block, and then each neighbour's."""
        blocks = padded[self.index, : self.sizes.p]
        ends = zip([0, *(self.slots + 1)], [self.sizes.p, *self.neighbour_ports], strict=True)
        return np.hstack([blocks[:, slot, :ports] for slot, ports in ends])

    def bounds(self) -> tuple[Bound, Bound]:
        """Of the local noise and of the noise on v."""
        stated, stored, rows = self.specification, self.certificate, self.sizes.rows
        return (
            self._bound(stated.noise, stored.allowance, rows(self.design.padded)),
            self._bound(stated.coupling_noise, stored.coupling_allowance, np.arange(self.sizes.p)),
        )

    def later_bounds(self) -> list[Bound]:
        """The same for a later log: those that `update` stored, or else the unit's own."""
        later = {"qq": self.certificate.later_bound, "pp": self.certificate.later_coupling_bound}
        stored = (None if both is None else self.own(both, axes) for axes, both in later.items())
        return [
            Bound(symmetric(matrix), None, None) if matrix is not None and matrix.any() else own
            for matrix, own in zip(stored, self.bounds(), strict=True)
        ]

    def _bound(self, noise: Noise, allowances: np.ndarray, channels: np.ndarray) -> Bound:
        """The stated bound and its allowance for rounding, which can only widen it."""
        allowance, padded = allowances[self.index, channels], allowances.shape[-1]
        require(not (allowance < 0).any(), "a negative allowance narrows the stated noise bound")
        shape, centre, weighting = (
            None if part is None else self._own(part, 2)
            for part in (noise.shape, noise.centre, noise.weighting)
        )
        shape = np.eye(padded) if shape is None else shape
        fits = shape.shape == (padded, padded) and (centre is None or centre.shape[1] == padded)
        require(fits, "the noise bound has the wrong number of channels")
        stated = self.number(noise.level) * symmetric(shape[np.ix_(channels, channels)])
        centre = None if centre is None else centre[:, channels]
        return Bound(stated + exact(np.diag(allowance)), centre, weighting)

    def _own(self, values: Any, rank: int = 0) -> np.ndarray:
        shape = (len(self.design.status), *values.shape[values.ndim - rank :])
        return np.broadcast_to(values, shape)[self.index]
