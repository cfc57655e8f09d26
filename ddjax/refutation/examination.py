"""Hold the laws of one network against its log: each unit's assumptions, and then the loop."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from ddjax.laws.law import Law
from ddjax.progress import track
from ddjax.refutation.assumptions import Stated, colour, independence, unbearable_lag
from ddjax.refutation.causes import Diagnosis, diagnose, has_pattern
from ddjax.refutation.equations import Equations
from ddjax.refutation.findings import Cause, Finding
from ddjax.refutation.loop import MUCH_FASTER, Instability, Loop, instability, period_ratio
from ddjax.refutation.patches import WHOLE, Log, Patch, cover, grown, rows_needed

# The tests of a network's assumptions may refute it wrongly with about this probability.
_RISK = 1e-5
# Beside an unstable loop, a test at this risk is enough.
_HINT = 3e-3
# A loop is likely unstable if this share of the models that the log supports say so, and beyond
# doubt if a mode also grows by this many standard errors.
_SHARE, _SCORE = 0.8, 3.5
_EVEN_ODDS = 0.5
# A unit takes part in a mode if its participation factor is at least this share of the largest.
_PART = 0.1
# A diagnosis takes longer than a design, and the first units tell what is wrong with the rest.
_MOST_DIAGNOSED = 24
# These causes do not show that a certificate's model is wrong.
_HARMLESS = {Cause.NONE, Cause.TOO_LITTLE_DATA, Cause.COLOURED}


class Subject(NamedTuple):
    """What is held against a log. Units count as they do in that log.

    Attributes:
        laws: of the units that have one, each from `Law.of_unit`.
        certified: whether each law has a certificate, which then holds for any part of the network.
        continuous, diffusive: whether the plant and its coupling are taken to be so.
        white: for a unit, the noise that its certificate takes to be white.
    """

    laws: Mapping[int, Law]
    certified: bool = False
    continuous: bool = False
    diffusive: bool = True
    white: Callable[[int], Stated] | None = None


class Examination:
    """Attributes:
    findings: the worst so far for each unit, with its figure.
    diagnoses: of the units that were looked into.
    with_memory: the units whose past helps to predict them, as that of a noisy sensor does too.
    may_depend: those with a measured disturbance that seems to depend on their state.
    """

    def __init__(self, log: Log, subject: Subject) -> None:
        self.log, self.subject = log, subject
        self.units = {i for i in subject.laws if log.observed[i]}
        self.findings = {
            i: (Finding.NOTHING if i in self.units else Finding.NO_DATA, 0.0) for i in subject.laws
        }
        self.diagnoses: dict[int, Diagnosis] = {}
        self.with_memory: set[int] = set()
        self.may_depend: set[int] = set()
        self._diagnosis = functools.cache(lambda i: diagnose(log, i, subject.continuous))
        self._has_pattern = functools.cache(lambda i: has_pattern(log, i))

    def run(self, observer: Callable[[Loop], None] | None = None) -> None:
        """The observer gets each loop that is closed."""
        for i in track(sorted(self.units), "testing the assumptions"):
            self._test_assumptions(i)
        for patch in track(list(cover(self.log, self.units)), "checking the loop"):
            for loop in self._test_loop(patch):
                if loop.predictors[0].poles:
                    self.with_memory.update(patch.inner(self.log))
                if observer is not None:
                    observer(loop)

    def diagnose(self, units: Collection[int], most: float = _MOST_DIAGNOSED) -> None:
        for i in sorted(units):
            if i not in self.diagnoses and self.log.observed[i] and len(self.diagnoses) < most:
                self.diagnoses[i] = self._diagnosis(i)

    def _note(self, units: Collection[int], finding: Finding, figure: float | None = 0.0) -> None:
        if figure is not None:
            for i in units:
                self.findings[i] = max(self.findings[i], (finding, figure))

    def _test_assumptions(self, i: int) -> None:
        log, subject, law = self.log, self.subject, self.subject.laws[i]
        ratio, risk = period_ratio(log, law), _RISK / len(self.units)
        between_rows = ratio != round(ratio)
        if between_rows and (log.is_even or ratio < MUCH_FASTER):
            self._note([i], Finding.ALIAS, ratio)
        has_d = log.d is not None
        may_lag = log.step is not None and (subject.continuous or between_rows)
        if not (has_d or may_lag or subject.white):
            return
        unit = Equations.of(log, i)
        if has_d:
            if (doubt := independence(unit)) < _HINT:
                self.may_depend.add(i)
            if doubt < risk and subject.certified:
                self._note([i], Finding.DISTURBANCE)
        if subject.white is not None:
            figure = colour(unit, subject.white(i), subject.continuous, risk)
            self._note([i], Finding.COLOURED, figure)
        if may_lag and (lag := unbearable_lag(unit, law, log.output_rows(i), ratio, risk)):
            self._note([i], Finding.LAG, lag * (log.step or 1.0))

    def _test_loop(self, patch: Patch) -> list[Loop]:
        log, inner = self.log, patch.inner(self.log)
        if not patch.memory:
            needed = rows_needed(log, patch.members[0])
            finding = Finding.TOO_LARGE if math.isinf(needed) else Finding.TOO_SHORT
            self._note(inner, finding, 0.0 if math.isinf(needed) else needed)
            return []
        loops = self._closures(patch)
        if not loops:
            self._note(inner, Finding.UNEXCITED)
            return []
        mode = None if self._is_cleared(loops) else self._instability(loops)
        if mode is not None and patch.around:
            larger = grown(log, max(mode.part, key=mode.part.__getitem__), self.units, WHOLE)
            if len(larger.members) > len(patch.members) and (again := self._closures(larger)):
                loops, mode = again, self._instability(again)
        if mode is not None:
            taking_part = [i for i, part in mode.part.items() if part >= _PART]
            self._note(taking_part, self._judge(mode, taking_part, loops), math.exp(mode.growth))
        return loops

    def _closures(self, patch: Patch) -> list[Loop]:
        """With the units around at rest, and for a diffusive coupling with their lines open too."""
        loop = Loop.on(self.log, patch, self.subject.laws)
        loop = loop._replace(d_outside=self.may_depend.isdisjoint(patch.members))
        ports = {self.log.sizes[i].p for i in (*patch.members, *patch.around)}
        opens = patch.around and self.subject.diffusive and not self.log.directed and ports == {1}
        return [loop, *[loop._replace(lines_open=True)] * bool(opens)] if loop.predictors else []

    def _is_cleared(self, loops: list[Loop]) -> bool:
        """Whether the loop is stable on each model that `_judge` would trust.

        The richest model of a sound plant often has an unstable mode that is only noise, and it
        costs far less to see that no member would bear it out than to weigh that mode.
        """
        members = loops[0].patch.members
        if all(loop.decays(loop.predictors[-1]) for loop in loops):
            return True
        if self.may_depend.intersection(members):
            return False
        if not all(loop.decays(loop.predictors[0]) for loop in loops):
            return False
        return all(
            self._diagnosis(i).cause in _HARMLESS and not self._has_pattern(i) for i in members
        )

    def _instability(self, loops: list[Loop]) -> Instability | None:
        """A certificate covers each closure. Of another law, only all of them together tell."""
        modes = [_least_in_doubt(loop) for loop in loops]
        unstable = [one for one in modes if one is not None]
        if self.subject.certified:
            return _most_certain(unstable) if unstable else None
        return min(unstable, key=_certainty) if len(unstable) == len(modes) else None

    def _judge(self, mode: Instability, units: list[int], loops: list[Loop]) -> Finding:
        """A fit with much memory is misled by a short log, and by noise that steps or swings.

        So its word is enough only where the units also show that the certificate's model is wrong.
        Elsewhere the loop must be unstable beyond doubt on the model that the log supports best,
        or under such noise on the one without memory.
        """
        if not mode.share.reaches(_EVEN_ODDS):
            return Finding.NOTHING
        self.diagnose(units, math.inf)
        causes = {self.diagnoses[i].cause for i in units}
        if Cause.FEEDBACK in causes:
            return Finding.UNEXCITED
        if causes - _HARMLESS:
            return Finding.UNSTABLE if mode.share.reaches(_SHARE) else Finding.IN_DOUBT
        if self.may_depend.intersection(units):
            return Finding.DISTURBANCE if mode.share.reaches(_SHARE) else Finding.IN_DOUBT
        patterned = any(map(self._has_pattern, loops[0].patch.members))
        trusted = self._instability(
            [
                one._replace(predictors=[one.plain if patterned else one.predictors[0]])
                for one in loops
            ]
        )
        if trusted is not None and _is_sure(trusted):
            return Finding.UNSTABLE
        is_open = (trusted is not None and trusted.score >= _SCORE / 2) or (
            patterned and _is_sure(mode)
        )
        return Finding.IN_DOUBT if is_open else Finding.NOTHING


def _least_in_doubt(loop: Loop) -> Instability | None:
    """A model with less memory is more certain, and counts if the richest agrees with it."""
    richest = instability(loop, loop.predictors[-1])
    if richest is None or _is_sure(richest):
        return richest
    others = (instability(loop, predictor) for predictor in loop.predictors[:-1])
    return _most_certain([richest, *filter(None, others)])


def _most_certain(modes: list[Instability]) -> Instability:
    """That with the greatest `_certainty`, from as few of their shares as will tell."""
    first, *others = sorted(modes, key=lambda mode: -mode.score)
    if not others or first.share.reaches(_SHARE):
        return first
    return next((mode for mode in others if mode.share.reaches(_SHARE)), first)


def _is_sure(mode: Instability) -> bool:
    return mode.score >= _SCORE and mode.share.reaches(_SHARE)


def _certainty(mode: Instability) -> tuple[bool, float]:
    return mode.share.reaches(_SHARE), mode.score
