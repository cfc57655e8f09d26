"""A design: the outcome of every unit, with the options and the network that it holds for."""

# mypy: disable-error-code="misc"
# (mypy takes per_unit() for a default value)

import dataclasses
import pkgutil
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ddjax.evidence.axes import Placement, Sizes
from ddjax.evidence.topology import Topology
from ddjax.numerics.arrays import AnyArray, member
from ddjax.numerics.precision import is_traced
from ddjax.refutation.result import Check
from ddjax.synthesis.outcome import Outcome
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.status import Status
from ddjax.text import default_names

if TYPE_CHECKING:
    from ddjax.synthesis.problem import Problem

# A design is data. This names the function that puts it into words when it is printed.
_PRINTER = "ddjax.explain.summary:describe"


class Design(Outcome):
    """Local gains for u = K x. (python-control's convention is u = −K x.)

    The network is stable only if every unit is certified: see `certified`. A design prints as a
    table, and `designs[i]` picks a network from a batch.

    Attributes:
        status: a `Status` for each unit.
        gain: K, or NaN where the unit is not certified.
        integral_gain, pending_gain: K_integral and K_pending likewise, or None if the law has none.
        filter_gain, filter_pole: with an estimated noise, K_filter and the pole of each unit's
            filters, or None if no unit has any. `Law` says what they do.
        margin: the largest t with every normalised LMI block ≥ t·I. It is negative for an
            infeasible unit, and −inf for one whose data were refused.
        degree_bound: the bound on the weighted degree (`diffusive`; NaN for `general`).
        certificate, fit: the variables of the LMIs, and the estimates that the data give.
        specification: the options of `design`, each as an attribute.
        topology, sizes, names: as in the recording.
        solver: the name of the solver that ran.
        edits: for a design from a file, each unit whose entry says something other than its
            certificate does, with what that is. `verify` refuses such a unit.
        check: the `Check` against the log. Its verdict is "not run" if it was skipped.
    """

    specification: Specification
    topology: Topology
    sizes: tuple[Sizes, ...] | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    solver: str = eqx.field(static=True)
    edits: tuple[tuple[str, str], ...] = eqx.field(static=True, default=(), kw_only=True)
    check: Check = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.check is None or self.check.finding.shape != self.status.shape:
            self.check = Check.not_run(self.status.shape, self.names)
        elif self.check.names != self.names:
            self.check = dataclasses.replace(self.check, names=self.names)

    @staticmethod
    def of(outcome: Outcome, **rest: Any) -> "Design":
        return Design(**_outcome_fields(outcome), **rest)

    @property
    def problem(self) -> "Problem":
        """The specification as the objects that made the design."""
        from ddjax.synthesis.problem import Problem  # which a proof must do without

        return Problem.of(self.specification)

    @property
    def outcome(self) -> Outcome:
        return Outcome(**_outcome_fields(self))

    def __getitem__(self, index: Any) -> "Design":
        """One network of a batch, or several."""
        batch = self.status.shape[:-1]
        return Design.of(
            member(self.outcome, index, batch),
            specification=self.specification.map(
                lambda _, axes, values: member(values, index, batch, rank=1 + len(axes))
            ),
            topology=member(self.topology, index, batch, rank=2),
            sizes=self.sizes,
            names=self.names,
            solver=self.solver,
            check=member(self.check, index, batch, rank=1),
        )

    def __repr__(self) -> str:
        printable = hasattr(self.status, "__array__") and not is_traced(self)
        return pkgutil.resolve_name(_PRINTER)(self) if printable else eqx.tree_pformat(self)

    @property
    def certified(self) -> Bool[AnyArray, "*batch"]:
        """Whether each network as a whole is certified."""
        return (self.status == Status.CERTIFIED.value).all(axis=-1)

    @property
    def cost_bound(self) -> Float[AnyArray, "*batch"] | None:
        """With weights, each network's bound on its mean x'Q x + u'R u, by its number of units."""
        return None if self.certificate.cost is None else self.certificate.cost.mean(axis=-1)

    @property
    def padded(self) -> Sizes:
        m, n = self.gain.shape[-2:]
        return Sizes(n, m, self.certificate.F.shape[-1])

    @property
    def unit_sizes(self) -> tuple[Sizes, ...]:
        return self.sizes or (self.padded,) * self.topology.units

    @property
    def unit_names(self) -> tuple[str, ...]:
        return self.names or default_names(self.topology.units)

    def placement(self, sizes: Sizes) -> Placement:
        """Where a unit of these sizes has its entries in the padded arrays."""
        law_states, slots = self.specification.law_states, self.topology.neighbours.shape[-1]
        return Placement(sizes, self.padded, law_states, slots, stages=self.stages)

    @property
    def stages(self) -> int:
        """Those of the longest filters."""
        return 0 if self.filter_gain is None else self.filter_gain.shape[-1] // sum(self.padded[:2])

    @property
    def gains(self) -> dict[str, Float[AnyArray, "*batch _ _"]]:
        """Each unit's K by name, without padding."""
        units = enumerate(zip(self.unit_names, self.unit_sizes, strict=True))
        return {name: self.gain[..., i, : size.m, : size.n] for i, (name, size) in units}

    @property
    def storage(self) -> Float[AnyArray, "*batch units n n"]:
        """P⁻¹: each unit's storage function is x' P⁻¹ x."""
        return _padded_inverse(self.certificate.P)

    @property
    def supply_rate(self) -> Float[AnyArray, "*batch units 2*p 2*p"]:
        """[[H, G'], [G, F]]⁻¹: each unit's supply rate is this quadratic form in (v, y)."""
        F, G, H = self.certificate.F, self.certificate.G, self.certificate.H
        xp = F.__array_namespace__()
        top, bottom = xp.concat([H, G.mT], axis=-1), xp.concat([G, F], axis=-1)
        return _padded_inverse(xp.concat([top, bottom], axis=-2))


def _outcome_fields(outcome: Outcome) -> dict[str, Any]:
    return {field.name: getattr(outcome, field.name) for field in dataclasses.fields(Outcome)}


def _padded_inverse(matrix: Float[AnyArray, "*b k k"]) -> Float[AnyArray, "*b k k"]:
    """The inverse of the part that is not padding, and NaN for a matrix with NaN."""
    xp = matrix.__array_namespace__()
    missing = xp.isnan(matrix).any(axis=(-2, -1), keepdims=True)
    matrix = xp.where(missing, 0.0, matrix)
    padding = np.eye(matrix.shape[-1]) * (matrix == 0).all(axis=-1, keepdims=True)
    return xp.where(missing, np.nan, xp.linalg.inv(matrix + padding) - padding)
