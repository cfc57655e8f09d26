"""How much delay and how fast a decay a recording certifies."""

import math
from typing import NamedTuple

from ddjax.analysis.quantities import PROMISED
from ddjax.analysis.search import Search
from ddjax.evidence.recording import Recording
from ddjax.sdp.solvers import SolverOptions
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.specification import MOST_PERIODS, Specification

# Each delay in discrete time is a program of another size, which has to be compiled.
_MOST_PENDING = 4


class Reach(NamedTuple):
    """Each limit holds with the other as it is stated.

    Attributes:
        delay: the longest that is certified, in periods, or None if not even zero is.
        or_more: whether that is only the longest that was tried.
        decay: the fastest that is certified, in 1/s. It is NaN if none is, or the log has no times.
    """

    delay: int | None
    or_more: bool
    decay: float


def reach(recording: Recording, stated: Specification, solver: str | SolverOptions) -> Reach:
    def certified(**changes: object) -> bool:
        return bool(
            synthesize(recording, stated.replace(**changes), solver, smooth=False).certified
        )

    most = MOST_PERIODS if stated.continuous else _MOST_PENDING
    delay, failed = -1, most + 1
    while failed - delay > 1:
        middle = (delay + failed) // 2
        delay, failed = (middle, failed) if certified(delay=middle) else (delay, middle)
    decay = math.nan
    if stated.period is not None and (stated.continuous or recording.dt is not None):
        decay = float(Search(recording, stated, PROMISED["decay"], solver).limit().network)
    return Reach(None if delay < 0 else delay, delay == most, decay)
