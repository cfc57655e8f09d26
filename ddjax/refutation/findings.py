"""What a log can say against a unit's law, and what it can show to be the cause."""

import enum
import math
from collections.abc import Sequence

from ddjax.text import spelled

NOT_RUN, NOT_CHECKED, NOT_REFUTED, REFUTED = "not run", "not checked", "not refuted", "refuted"


class Finding(enum.IntEnum):
    """For one unit, from the best on. Files hold the names, so the numbers may change."""

    NOTHING = -2
    IN_DOUBT = -1
    NOT_RUN = 0
    ALIAS = 1
    TOO_SHORT = 2
    TOO_LARGE = 3
    UNEXCITED = 4
    NO_DATA = 5
    NO_LAW = 6
    UNSTABLE = 7
    LAG = 8
    COLOURED = 9
    DISTURBANCE = 10

    @property
    def verdict(self) -> str:
        if self >= Finding.UNSTABLE:
            return REFUTED
        return NOT_REFUTED if self < 0 else NOT_CHECKED if self else NOT_RUN

    def sentence(self, figure: float) -> str:
        """The figure is a spectral radius, a ratio, a number of rows or a lag in seconds."""
        match self:
            case Finding.IN_DOUBT:
                return (
                    "A richer model of the log is unstable under this law, with a spectral radius "
                    f"of about {_radius(figure)}, but it is too uncertain to refute the law. "
                    "Record more before you switch on."
                )
            case Finding.ALIAS:
                return (
                    f"The controller's period is {figure:.3g} times the log's. The log cannot tell "
                    "the plant from an alias of it that swings faster than the log's rows, and at "
                    "this period the two behave differently. Record at the controller's period, or "
                    "at a whole fraction of it."
                )
            case Finding.TOO_SHORT:
                return f"The log is too short for a richer model, which takes {figure:.0f} rows."
            case Finding.TOO_LARGE:
                return "It has too many neighbours for a richer model."
            case Finding.UNEXCITED:
                return (
                    "In this log an input has no excitation of its own, so its effect is unknown."
                )
            case Finding.NO_DATA:
                return "The log has no data of this unit."
            case Finding.NO_LAW:
                return "It has no law to check."
            case Finding.UNSTABLE:
                return (
                    "A richer model of the log is unstable under this law, with a spectral radius "
                    f"of about {_radius(figure)}."
                )
            case Finding.LAG:
                return (
                    f"The log shows a lag of about {figure:.2g} s, from a late command or a filter "
                    "before a sensor, and this law is unstable with it. Allow for the lag with a "
                    f"longer {spelled('delay')}, and ask for a slower law."
                )
            case Finding.COLOURED:
                return (
                    f"The noise is not white, which {spelled('noise_std')} and "
                    f"{spelled('sensor_std')} promise: its slow part is {figure:.2g} times what "
                    "they allow."
                )
            case Finding.DISTURBANCE:
                return (
                    "A measured disturbance answers to the unit's own input, so it depends on the "
                    "plant's state, as a load's current depends on its voltage. The fit hides that "
                    "feedback. Take as d only what comes from outside the plant."
                )
        return ""


class Cause(enum.IntEnum):
    """What a unit's signals show to be wrong with its model or its log. These are diagnoses."""

    NONE = 0
    TOO_LITTLE_DATA = 1
    FEEDBACK = 2
    COARSE = 3
    MOVING_PORT = 4
    ONE_WAY = 5
    RIPPLE = 6
    LAG = 7
    HIDDEN_STATE = 8
    COLOURED = 9

    @property
    def is_misfit(self) -> bool:
        """Whether the residual is dynamics that the model lacks, which no larger bound covers."""
        return self in (Cause.ONE_WAY, Cause.LAG, Cause.HIDDEN_STATE)

    def sentence(self, figure: float, names: Sequence[str]) -> str:
        """The figure is a number of rows, a ratio, or the index of one of these names."""
        match self:
            case Cause.TOO_LITTLE_DATA:
                return (
                    f"There is too little data: a certificate usually takes {figure:.0f} complete "
                    "rows or more."
                )
            case Cause.FEEDBACK:
                return (
                    "The log was recorded under feedback with no excitation of its own: u follows "
                    "from the measured signals, so the log shows the controller and not the plant. "
                    "Add a random signal to each u, or to each set point."
                )
            case Cause.COARSE:
                return (
                    "The log is too coarse for this plant: its states move too far from one row to "
                    f"the next. Sample at least {math.ceil(2 * figure)} times as fast."
                )
            case Cause.MOVING_PORT:
                return (
                    "Its port moves between two rows, which a model in discrete time leaves out. "
                    f"Try {spelled('continuous', True)}."
                )
            case Cause.ONE_WAY:
                return (
                    f"The coupling is one-way: {names[int(figure)]} feels this unit, and is not "
                    "felt in return. List each edge from the unit that acts to the one that feels "
                    f"it, and use {spelled('directed', True)} with {spelled('noise', 'estimate')}."
                )
            case Cause.RIPPLE:
                return (
                    "The sampled y has ripple: it moves with the unit's current or its command, "
                    "as a switched converter's voltage does across the capacitor's resistance. "
                    "The lines then seem to conduct more than they do. Average y over a switching "
                    "period, or state weights as large as those that the log shows."
                )
            case Cause.LAG:
                return (
                    f"The log shows a lag of about {figure:.1f} rows: u acts later than it is "
                    "logged, or a sensor has a filter. Log u as it acts, measure that state, or "
                    f"design with {spelled('noise', 'estimate')}."
                )
            case Cause.HIDDEN_STATE:
                return (
                    "The log shows a hidden state: the past of the signals tells where x goes "
                    "next, so x is not the whole state. Measure the missing state too, or design "
                    f"with {spelled('noise', 'estimate')}."
                )
            case Cause.COLOURED:
                return (
                    "The residual is not white: a slow disturbance acts on the unit. If it comes "
                    "from outside, log it as d."
                )
        return ""


def in_words(
    names: Sequence[str], finding: int, figure: float, cause: int, cause_figure: float
) -> list[str]:
    """What was found of a unit, and then its cause unless that says the same."""
    sentences = [Finding(finding).sentence(figure), Cause(cause).sentence(cause_figure, names)]
    return list(filter(None, sentences[: 2 - ((finding, cause) == (Finding.LAG, Cause.LAG))]))


def _radius(radius: float) -> str:
    return f"{radius:.{max(3, 2 - math.floor(math.log10(max(radius - 1, 1e-12))))}g}"
