"""The result of holding a law against a log."""

import dataclasses
from collections.abc import Collection
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ddjax.errors import InputError
from ddjax.numerics.arrays import AnyArray, member
from ddjax.numerics.precision import is_traced
from ddjax.refutation.findings import NOT_CHECKED, NOT_REFUTED, NOT_RUN, REFUTED, Finding, in_words
from ddjax.text import bullets, default_names, paragraph, rows_to_show, table

_BLANK = (Finding.NOT_RUN, Finding.NO_DATA, Finding.NO_LAW)
_VERDICTS = {
    NOT_RUN: "The check against the log has not run.",
    NOT_REFUTED: "Not refuted: this law passes the check against the log. That is no proof.",
    NOT_CHECKED: "Not checked: the law could not be held against this log at every unit.",
    REFUTED: "Refuted: the log speaks against this law, so do not switch it on.",
}


class Estimates(eqx.Module):
    """What the richer model of the log says of the closed loop. None of it is certified.

    An entry is NaN where there is no model. Those of a unit are NaN too where its loop is unstable.

    Attributes:
        period: the seconds of one step of the law. If it is NaN, time counts in steps below.
        decay: of the slowest mode, in 1/s. It is negative if that mode grows.
        decay_range: within which nine in ten models lie that the log supports as well.
        gain_margin: the least and the greatest factor on a unit's u that keep the loop stable.
        delay_margin: the further delay of a unit's u that the loop bears, in seconds.
        step: a step of the unit's set point, of one standard deviation of its first y in the log.
            A law without an integrator has x0 as its set point.
        peak: the largest change of its u after that step.
        noise: the standard deviation of its u under the noise of the log.
    """

    period: Float[np.ndarray, "*batch"]
    decay: Float[np.ndarray, "*batch"]
    decay_range: Float[np.ndarray, "*batch 2"]
    gain_margin: Float[np.ndarray, "*batch units 2"]
    delay_margin: Float[np.ndarray, "*batch units"]
    step: Float[np.ndarray, "*batch units"]
    peak: Float[np.ndarray, "*batch units"]
    noise: Float[np.ndarray, "*batch units"]


class Check(eqx.Module):
    """What a log says against a law. It is true only if the verdict is "not refuted".

    A check can only refute, so passing it proves nothing. It prints its verdict, reasons and
    estimates, and `checks[i]` picks a network from a batch.

    Attributes:
        finding, figure, cause, cause_figure: for each unit, the codes that `reasons` puts in words.
        estimates: the `Estimates` of the closed loop. Only `ddjax.check` makes them.
        names: as in the design.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, 20, noise=1e-4)
        >>> ddjax.design(recording, 1e-4).check.verdict
        'not checked'
    """

    finding: Int[AnyArray, "*batch units"]
    figure: Float[AnyArray, "*batch units"]
    cause: Int[AnyArray, "*batch units"]
    cause_figure: Float[AnyArray, "*batch units"]
    estimates: Estimates | None = None
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @staticmethod
    def not_run(shape: tuple[int, ...], names: tuple[str, ...] | None) -> "Check":
        finding, cause = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
        return Check(finding, np.zeros(shape), cause, np.zeros(shape), names=names)

    def __getitem__(self, index: Any) -> "Check":
        return member(self, index, self.finding.shape[:-1])

    def with_earlier(self, earlier: "Check", units: Collection[str]) -> "Check":
        """With what an earlier log refutes of these units, or finds where this one has no data."""
        index = {name: i for i, name in enumerate(earlier.unit_names) if name in units}
        place = np.array([index.get(name, -1) for name in self.unit_names])
        theirs = np.asarray(earlier.finding)[place]
        is_blank = np.isin(self.finding, _BLANK)
        taken = is_blank & ~np.isin(theirs, _BLANK)
        taken = (place >= 0) & (taken | (theirs >= Finding.UNSTABLE))
        # A cause is a diagnosis of one log, and may name a unit by its index there.
        finding = np.where(taken, theirs, self.finding)
        figure = np.where(taken, np.asarray(earlier.figure)[place], self.figure)
        return dataclasses.replace(self, finding=finding, figure=figure)

    def __bool__(self) -> bool:
        return bool((np.asarray(self.finding) < 0).all())

    def __repr__(self) -> str:
        if not hasattr(self.finding, "__array__") or is_traced(self):
            return eqx.tree_pformat(self)
        if self.finding.ndim > 1:
            rows = zip(*np.unique(self.verdict, return_counts=True), strict=True)
            return table(["verdict", "networks"], ([word, str(n)] for word, n in rows), "<>")
        parts = [paragraph(_VERDICTS[self.verdict]), bullets(self.reasons)]
        if self.estimates is not None and not np.isnan(self.estimates.decay):
            parts += _estimates(self.estimates, self.unit_names)
        return "\n".join(filter(None, parts))

    @property
    def refuted(self) -> Bool[AnyArray, "*batch"]:
        return self.refuted_units.any(axis=-1)

    @property
    def refuted_units(self) -> Bool[AnyArray, "*batch units"]:
        return self.finding >= Finding.UNSTABLE.value

    @property
    def verdict(self) -> Any:
        """ "refuted", "not refuted", "not checked" or "not run". A batch has an array of these."""
        words = np.array([finding.verdict for finding in Finding])
        worst = words[np.asarray(self.finding).max(axis=-1) - min(Finding)]
        return worst if worst.ndim else str(worst)

    @property
    def unit_names(self) -> tuple[str, ...]:
        return self.names or default_names(self.finding.shape[-1])

    @property
    def reasons(self) -> dict[str, list[str]]:
        """For the units of one network by name: what was found, and then its cause."""
        if self.finding.ndim != 1:
            raise InputError("reasons are for one network; pick one from the batch with checks[i]")
        names, parts = self.unit_names, (self.finding, self.figure, self.cause, self.cause_figure)
        rows = zip(names, *(part.tolist() for part in parts), strict=True)
        return {name: words for name, *row in rows if (words := in_words(names, *row))}


def _estimates(estimates: Estimates, names: tuple[str, ...]) -> list[str]:
    rate, time = ("per step", "steps") if np.isnan(estimates.period) else ("per second", "s")
    sign, verb = (1, "decays") if estimates.decay > 0 else (-1, "grows")
    low, high = np.sort(sign * estimates.decay_range)
    heading = (
        "Estimates from a richer model of the log, none of them certified: the slowest mode "
        f"{verb} at about {sign * estimates.decay:.3g} {rate}, and in nine of ten such models at "
        f"{low:.3g} to {high:.3g}."
    )
    if np.isnan(estimates.delay_margin).all():
        return ["", paragraph(heading)]

    def shown(value: float) -> str:
        return "-" if np.isnan(value) else f"{value:.3g}"

    header = [
        "unit",
        "gain margin",
        f"delay margin, {time}",
        "step of r",
        "peak of u",
        "noise of u",
    ]
    numbers = (estimates.delay_margin, estimates.step, estimates.peak, estimates.noise)
    rows = [
        [
            names[i],
            " to ".join(map(shown, estimates.gain_margin[i])),
            *(shown(n[i]) for n in numbers),
        ]
        for i in rows_to_show(np.nan_to_num(estimates.delay_margin, nan=np.inf).tolist())
    ]
    legend = (
        "The gain margin is the range of factors on a unit's u that keep the loop stable. The peak "
        "follows a step of that unit's set point r alone, and the noise is a standard deviation."
    )
    return ["", paragraph(heading), "", table(header, rows, "<>>>>>"), "", paragraph(legend)]
