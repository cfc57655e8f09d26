"""What a design claims of one unit, without padding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ddjax.evidence.axes import Sizes
from ddjax.noise_bound import Noise
from ddjax.proof.exact import Rational, Unproved, exact, require, symmetric
from ddjax.synthesis.outcome import SampleCertificate
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status


class Bound(NamedTuple):
    """w w' ≤ stated + allowance, for the samples of weighting·(W − centre)."""

    stated: Rational
    allowance: Rational
    centre: np.ndarray | None = None
    weighting: np.ndarray | None = None

    @property
    def matrix(self) -> Rational:
        return self.stated + self.allowance


class NoiseRule(NamedTuple):
    systems: Callable[..., Any]
    couplings: Callable[..., Any]
    weighted_J: Callable[..., Rational]
    each_sample: bool = False


class MethodRule(NamedTuple):
    prove: Callable[..., None]
    is_diffusive: bool
    disturbance_weight: Callable[[Rational], Rational]


class Rules(NamedTuple):
    """How the variants of one design are proved. rules.py picks them."""

    noise_model: NoiseRule
    method: MethodRule
    loop: Callable[..., Rational]
    has_offset: bool
    requirements: tuple[Callable[..., None], ...]
    of_the_gain: tuple[Callable[..., None], ...]


class Claim:
    """Unit `index` of a design whose arrays are NumPy's."""

    def __init__(self, design: Design, index: int, names: tuple[str, ...], rules: Rules) -> None:
        self.design, self.index, self.name = design, index, names[index]
        self.specification, self.certificate = design.specification, design.certificate
        self.sizes = self._sizes_of(index)
        listed = design.topology.neighbours[index]
        self.slots = np.flatnonzero(listed >= 0)
        self.neighbours = [names[j] for j in listed[self.slots]]
        self._indices = {self.name: index} | dict(
            zip(self.neighbours, listed[self.slots], strict=True)
        )
        self.neighbour_ports = [self._sizes_of(j).p for j in listed[self.slots]]
        self.rules, self.has_offset = rules, rules.has_offset
        self.status = Status(int(design.status[index]))

    def _sizes_of(self, index: int) -> Sizes:
        return self.design.sizes[index] if self.design.sizes else self.design.padded

    def number(self, values: Any, default: Any = None) -> Rational:
        """The unit's entry of something that broadcasts against the units."""
        return (
            exact(default)
            if values is None and default is not None
            else exact(self._of_unit(values))
        )

    def count(self, values: Any) -> int:
        return int(self._of_unit(values))

    def unpadded(self, values: Any, axes: str) -> np.ndarray:
        """The same for an array with these axes, without its padding."""
        padded, place = self._of_unit(values, len(axes)), self.design.placement(self.sizes)
        require(padded.shape == place.shape(axes, padded.shape), "an array has the wrong shape")
        return padded[place.unpadded(axes, padded.shape)]

    def matrix(self, values: Any, axes: str) -> Rational:
        return symmetric(self.unpadded(values, axes))

    def law(self, owner: Any = None) -> Rational:
        """The gains on x, any integrator and any pending commands: the design's by default."""
        integral, pending = self.specification.law_states
        parts = {"gain": "mn"} | ({"integral_gain": "mp"} if integral else {})
        parts |= {"pending_gain": "mD"} if pending else {}
        owner = self.design if owner is None else owner
        return exact(
            np.hstack([self.unpadded(getattr(owner, name), axes) for name, axes in parts.items()])
        )

    def P(self) -> Rational:
        return self.matrix(self.certificate.P, "NN")

    def period(self) -> Rational:
        period = self.number(self.specification.period)
        require(period > 0, "the period is not positive")
        return period

    def decay(self) -> Rational:
        decay = self.number(self.specification.decay, 0)
        require(decay >= 0, "the decay is negative")
        return decay

    def load_range(self) -> tuple[Rational, Rational]:
        """The lowest and the highest extra conductance, with zero between them."""
        specification = self.specification.load_range
        ends = exact([0] if specification is None else [0, *self.unpadded(specification, "2")])
        return ends.min(), ends.max()

    def risk(self) -> Rational:
        """The probability with which either of the unit's two sets may miss the truth."""
        risk = self.number(self.certificate.risk)
        require(0 < risk < 1, "the risk is not between 0 and 1")
        return risk / 2

    def variances(self, name: str, states: np.ndarray, independent: bool) -> dict[str, Rational]:
        """Of the Gaussian errors of this unit or a neighbour, or the bound on its other errors.

        `states` is the C of each of its outputs that is a state.
        """
        specification, index = self.specification, self._indices[name]
        (n, m, p), by_signal = self._sizes_of(index), {}
        for signal, width in zip("xuvy", (n, m, p, p), strict=True):
            by_signal[signal] = exact(np.zeros(width))
            if independent and specification.sensor_std is not None:
                by_signal[signal] += (
                    exact(self._of_unit(specification.sensor_std[signal], 1, index)[:width]) ** 2
                )
            elif not independent and specification.sensor_noise is not None and signal != "u":
                by_signal[signal] += abs(exact(self._of_unit(specification.sensor_noise, 0, index)))
        for output, state in np.argwhere(states[:p, :n]):
            by_signal["y"][output] = by_signal["x"][state]
        return by_signal

    def supply(self) -> tuple[Rational, Rational, Rational]:
        """F, G and H."""
        F, G, H = (self.unpadded(getattr(self.certificate, name), "pp") for name in "FGH")
        return symmetric(F), exact(G), symmetric(H)

    def per_sample(self) -> SampleCertificate:
        if self.certificate.per_sample is None:
            raise Unproved("the certificate lacks its part for per-sample bounds")
        return self.certificate.per_sample

    def system(
        self, with_offset: np.ndarray, measured: np.ndarray | None, count: int
    ) -> np.ndarray:
        """The unit's [[A, B1, B2], [C, D1, D2]], with the columns of `count` measured disturbances
        and of any offset.
        """
        whole = self.unpadded(with_offset, "qR")
        middle = whole[:, :0] if measured is None else self.unpadded(measured, "qt")
        middle = np.pad(middle, ((0, 0), (0, count)))[:, :count]
        return np.hstack([whole[:, :-1], middle, whole[:, -1:][:, : self.has_offset]])

    def coupling_rows(self, padded: np.ndarray) -> np.ndarray:
        """The unit's rows of a stored M: its own block, and then each neighbour's."""
        blocks = padded[self.index, : self.sizes.p]
        ends = zip([0, *(self.slots + 1)], [self.sizes.p, *self.neighbour_ports], strict=True)
        return np.hstack([blocks[:, slot, :ports] for slot, ports in ends])

    def bounds(self) -> tuple[Bound, Bound]:
        """Of the local noise and of the noise on v."""
        specification, stored, rows = self.specification, self.certificate, self.sizes.rows
        return (
            self._bound(specification.noise, stored.allowance, rows(self.design.padded)),
            self._bound(
                specification.coupling_noise, stored.coupling_allowance, np.arange(self.sizes.p)
            ),
        )

    def later_bounds(self) -> list[Bound]:
        """The same for a later log: those that `update` stored, or else the unit's own."""
        later = {"qq": self.certificate.later_bound, "pp": self.certificate.later_coupling_bound}
        stored = (
            None if both is None else self.unpadded(both, axes) for axes, both in later.items()
        )
        return [
            Bound(symmetric(matrix), 0) if matrix is not None and matrix.any() else earlier
            for matrix, earlier in zip(stored, self.bounds(), strict=True)
        ]

    def _bound(self, noise: Noise, allowances: np.ndarray, channels: np.ndarray) -> Bound:
        """The stated bound and its allowance for rounding, which can only widen it."""
        allowance, padded = allowances[self.index, channels], allowances.shape[-1]
        require(not (allowance < 0).any(), "a negative allowance narrows the stated noise bound")
        shape, centre, weighting = (
            None if part is None else self._of_unit(part, 2)
            for part in (noise.shape, noise.centre, noise.weighting)
        )
        shape = np.eye(padded) if shape is None else shape
        fits = shape.shape == (padded, padded) and (centre is None or centre.shape[1] == padded)
        require(fits, "the noise bound has the wrong number of channels")
        matrix = self.number(noise.level) * symmetric(shape[np.ix_(channels, channels)])
        centre = None if centre is None else centre[:, channels]
        return Bound(matrix, exact(np.diag(allowance)), centre, weighting)

    def _of_unit(self, values: Any, rank: int = 0, index: int | None = None) -> np.ndarray:
        require(values is not None, "the certificate lacks a number")
        shape = (len(self.design.status), *values.shape[values.ndim - rank :])
        return np.broadcast_to(values, shape)[self.index if index is None else index]
