"""What a design claims of one unit, without padding."""

from typing import Any, NamedTuple

import numpy as np

from ddjax.evidence.noise import Noise
from ddjax.evidence.sizes import Sizes
from ddjax.proof.exact import Rational, Unproved, exact, require, symmetric
from ddjax.synthesis.result import Design, SampleCertificate


class Bound(NamedTuple):
    """w w' ≤ matrix, for the samples of weighting·(W − centre)."""

    matrix: Rational
    centre: np.ndarray | None
    weighting: np.ndarray | None


class Claim:
    """Unit `index` of a design whose arrays are NumPy's."""

    def __init__(self, design: Design, index: int, names: tuple[str, ...]) -> None:
        self.design, self.index, self.name = design, index, names[index]
        self.specification, self.certificate = design.specification, design.certificate
        self.sizes = self._sizes_of(index)
        listed = design.topology.neighbours[index]
        self.slots = np.flatnonzero(listed >= 0)
        self.neighbours = [names[j] for j in listed[self.slots]]
        self.neighbour_ports = [self._sizes_of(j).p for j in listed[self.slots]]
        self.has_offset = design.specification.operating_point == "estimate"

    def _sizes_of(self, index: int) -> Sizes:
        return self.design.sizes[index] if self.design.sizes else self.design.padded

    def number(self, values: Any) -> Rational:
        """The unit's entry of something that broadcasts against the units."""
        return exact(self._own(values))

    def gain(self) -> Rational:
        return exact(self.design.gain[self.index, : self.sizes.m, : self.sizes.n])

    def P(self) -> Rational:
        return symmetric(self.certificate.P[self.index, : self.sizes.n, : self.sizes.n])

    def supply(self) -> tuple[Rational, Rational, Rational]:
        """F, G and H."""
        own = np.s_[self.index, : self.sizes.p, : self.sizes.p]
        stored = self.certificate
        return symmetric(stored.F[own]), exact(stored.G[own]), symmetric(stored.H[own])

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

    def local_bound(self) -> Bound:
        channels = self.sizes.rows(self.design.padded)
        return self._bound(self.specification.noise, self.certificate.allowance, channels)

    def coupling_bound(self) -> Bound:
        noise, allowance = self.specification.coupling_noise, self.certificate.coupling_allowance
        return self._bound(noise, allowance, np.arange(self.sizes.p))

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
