"""The form of a law, and the interface of the kinds of time in which it meets the plant."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.evidence.axes import LawStates, Sizes
from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import UnitData
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray, product
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import Dissipation, Supply, Targets
from ddjax.synthesis.scaling import ScaledSet, Scales, scale_set
from ddjax.synthesis.specification import Part

# The share of its largest margin that a unit keeps while it follows its preferences.
KEPT_SHARE = 0.5


class Form(Part):
    """The form of the law: what it keeps from step to step, and when and how far it acts."""

    period: Float[AnyArray, "..."] | None
    input_range: Float[AnyArray, "... m 2"] | None
    delay: int = eqx.field(static=True)
    integral: bool = eqx.field(static=True)
    law_states: LawStates = eqx.field(static=True)

    @property
    def step(self) -> Any:
        """The period. Without one, time counts in steps."""
        return 1.0 if self.period is None else self.period


class Time(Part):
    """The closed loop's state is x, then any integrator z, then any commands that are pending.

    The rows of the law's states are known exactly, but for the output that the integrator reads.
    """

    name: ClassVar[str]
    has_alpha: ClassVar[bool]
    """Whether its proof admits an alpha other than 1."""
    speed: ClassVar[str]
    """The option that says how fast the loop is."""
    longest_delay: ClassVar[int]
    """The most periods that a search for the delay tries."""
    fastest_decay: ClassVar[float]
    """A search stays below this product of the decay and the age of a command."""
    form: Form

    def steps(self, recording: Recording) -> Float[AnyArray, "*batch samples"] | None:
        """The seconds of each transition, if the model needs them."""
        return None

    @abc.abstractmethod
    def scales(
        self, assessment: Assessment, sizes: Sizes, coupling: Float[Array, ""]
    ) -> Scales: ...

    @abc.abstractmethod
    def dissipation(
        self,
        build: Builder,
        assessment: Assessment,
        scales: Scales,
        variables: tuple[Affine, Affine, Affine],
        supply: Supply,
        targets: Targets,
    ) -> Dissipation:
        """Pose the unit's dissipativity, in P, L and the multiplier of the consistent set."""

    def admits(
        self, data: UnitData, local: ConsistentSet, targets: Targets, step_variance: Any
    ) -> tuple[Bool[Array, ""], Any]:
        """Whether its proof applies to this unit, and how coarse the log is, if that matters."""
        return xp.array(True), None

    def to_law(self, assessment: Assessment, size: int) -> Float[Array, "N N"] | None:
        """The law's gains are those on the loop's state times this matrix, if there is one."""
        return None

    def prefer(self, build: Builder, integrators: Affine, effort: Affine | float) -> None:
        """Spend part of the margin on little effort, and on a small P of the integrators.

        That makes them quick, whereas the largest margin alone would leave them all but idle.
        """
        build.goal, build.kept = integrators.trace() + effort, KEPT_SHARE

    def systems(
        self, assessment: Assessment, scales: Scales, step: Any, keeps: float
    ) -> tuple[ScaledSet, Float[Array, "N+p q"]]:
        """The scaled set with the law's rows and columns, and the map from (x⁺, y) to its rows.

        The integrator `keeps` that share of itself, and adds −`step`·y.
        """
        n, m, p = len(scales.state), len(scales.input), len(assessment.coupling.bound)
        integral, pending = self.form.law_states
        to_rows = scales.to_rows(p, reads_output=integral)
        plant = scale_set(assessment.local.ellipsoid, to_rows, scales.from_columns(p))
        if not (integral or pending):
            return plant, xp.diag(to_rows)

        ends = np.cumsum([n, p * integral, m * pending])
        x_next, z_next, sent, y = np.split(np.eye(ends[-1] + p), ends)
        x, z, waiting, command, v = np.split(np.eye(ends[-1] + m + p), [*ends, ends[-1] + m])
        queue = np.concatenate([waiting, command])
        known = keeps * z_next.T @ z + sent.T @ queue[m:]
        reading = -step * scales.output / scales.memory[:p] * z_next.T if integral else 0.0
        out = xp.concatenate([x_next.T, (scales.coupling > 0) * y.T + reading], axis=1)
        into = np.concatenate([x, queue[:m], v])
        centre = product(product(out, plant.centre), into) + known
        spread = product(product(out, plant.spread), out.T)
        return ScaledSet(
            centre, spread, product(plant.whitener, into), plant.balance
        ), out * to_rows
