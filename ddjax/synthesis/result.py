"""A design: for each unit a status, a gain, the certificate of that gain, and what the data say.

Every array has the axes (*batch, units) in front, and is padded to the largest unit behind them:
q = n + p counts the rows (x⁺, y), r = n + m + p the columns (x, u, v). Where a column for the
operating point exists it comes last.
"""

# mypy: disable-error-code="misc"
# (mypy takes per_unit() for a default value)

import dataclasses
import pkgutil
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ddjax.evidence.axes import Placement, Sizes, per_unit
from ddjax.evidence.recording import default_names
from ddjax.evidence.topology import Topology
from ddjax.numerics.arrays import AnyArray, member
from ddjax.numerics.precision import is_traced
from ddjax.refutation.result import Check
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.status import Status

# A design is data. This names the function that puts it into words when it is printed.
_PRINTER = "ddjax.explain.summary:describe"


class SampleCertificate(eqx.Module):
    """What the per-sample noise model adds to a certificate.

    Attributes:
        index, multipliers: the transitions t that have a multiplier of their own, and those a_t.
        witness: a system [[A, B1, B2, c], [C, D1, D2, d]] within the bound at every transition.
        degree_dual, sign_dual: the multipliers that prove the degree bound (`diffusive`): λ for
            each coupling sample, and μ ≥ 0 for the sign of each weight.
        weight_witness: weights ≥ 0, then an offset, within the bound at every coupling sample.
        disturbance_witness: the witness's columns for any measured disturbances.
    """

    index: Int[AnyArray, "*units kept"] = per_unit("t")
    multipliers: Float[AnyArray, "*units kept"] = per_unit("t")
    witness: Float[AnyArray, "*units q r+1"] = per_unit("qR")
    degree_dual: Float[AnyArray, "*units coupling_samples"] | None = per_unit("t", default=None)
    sign_dual: Float[AnyArray, "*units slots"] | None = per_unit("s", default=None)
    weight_witness: Float[AnyArray, "*units slots+1"] | None = per_unit("S", default=None)
    disturbance_witness: Float[AnyArray, "*units q d"] | None = per_unit("qt", default=None)


class Certificate(eqx.Module):
    """The variables of the paper's LMIs in the recording's own physical units; NaN if uncertified.

    Attributes:
        P, L, F, G, H: as in Theorem 1, with L = K P. For `general` they are scaled to b = 1. With
            an integrator or pending commands, those are states of P too, and K has all the gains.
        multiplier: Theorem 1's multiplier of N̂.
        coupling_multiplier: Theorem 2's τ (`general` with a coupling learnt from data, else 0).
        allowance, coupling_allowance: what is added for rounding to the diagonal of the bound on
            one noise sample. The certificate holds for this slightly larger bound.
        later_bound, later_coupling_bound: for a unit that `update` kept, the bounds on w w' and
            ξ ξ' that were stated for the later log. They are zero where its own bounds serve.
        hold_multiplier, integral_multiplier: in continuous time, those of the hold with its delay,
            and of the sampled integrator.
        risk: the unit's share of 1 − confidence.
        window, coupling_window: how many samples each of its windows spans.
        shares, coupling_shares: how a bound is divided among Gaussian errors, bounded errors of the
            sensors, bounded noise, and quadrature.
        cost: the unit's part of the bound on the network's cost.
    """

    P: Float[AnyArray, "*units N N"] = per_unit("NN")
    L: Float[AnyArray, "*units m N"] = per_unit("mN")
    F: Float[AnyArray, "*units p p"] = per_unit("pp")
    G: Float[AnyArray, "*units p p"] = per_unit("pp")
    H: Float[AnyArray, "*units p p"] = per_unit("pp")
    multiplier: Float[AnyArray, "*units"] = per_unit()
    coupling_multiplier: Float[AnyArray, "*units"] = per_unit()
    allowance: Float[AnyArray, "*units q"] = per_unit("q")
    coupling_allowance: Float[AnyArray, "*units p"] = per_unit("p")
    per_sample: SampleCertificate | None = None
    later_bound: Float[AnyArray, "*units q q"] | None = per_unit("qq", default=None)
    later_coupling_bound: Float[AnyArray, "*units p p"] | None = per_unit("pp", default=None)
    hold_multiplier: Float[AnyArray, "*units m m"] | None = per_unit("mm", default=None)
    integral_multiplier: Float[AnyArray, "*units"] | None = per_unit(default=None)
    risk: Float[AnyArray, "*units"] | None = per_unit(default=None)
    window: Int[AnyArray, "*units"] | None = per_unit(default=None)
    coupling_window: Int[AnyArray, "*units"] | None = per_unit(default=None)
    shares: Float[AnyArray, "*units 4"] | None = per_unit("4", default=None)
    coupling_shares: Float[AnyArray, "*units 4"] | None = per_unit("4", default=None)
    cost: Float[AnyArray, "*units"] | None = per_unit(default=None)


class Fit(eqx.Module):
    """What the data say about a unit. These are estimates and diagnoses, never guarantees.

    Attributes:
        model, offset: the least-squares [[A, B1, B2], [C, D1, D2]], and its constant term. In
            continuous time its first rows are those of ẋ.
        mean: the mean (x, u, v) where the operating point is estimated, else zero.
        samples, coupling_samples: how many rows were complete.
        smallest_noise, smallest_coupling_noise: the lowest levels that the data allow. With sensor
            errors or Gaussian noise they are estimates, in terms of the first such option.
        excitation: for each of (x, u, v), the share of its norm that the others do not explain.
        coupling_excitation: the same for the unit's own output and then each neighbour's.
        coupling, coupling_radius: each entry of the unit's rows of M lies within the radius of this
            estimate. The middle axis runs over the unit itself and then its neighbour slots.
        disturbance: the model's columns for any measured disturbances.
        coarseness: in continuous time, the log's steps over the longest that are accepted.
    """

    model: Float[AnyArray, "*units q r"] = per_unit("qr")
    offset: Float[AnyArray, "*units q"] = per_unit("q")
    mean: Float[AnyArray, "*units r"] = per_unit("r")
    samples: Int[AnyArray, "*units"] = per_unit()
    coupling_samples: Int[AnyArray, "*units"] = per_unit()
    smallest_noise: Float[AnyArray, "*units"] = per_unit()
    smallest_coupling_noise: Float[AnyArray, "*units"] = per_unit()
    excitation: Float[AnyArray, "*units r"] = per_unit("r")
    coupling_excitation: Float[AnyArray, "*units slots+1 p"] = per_unit("eP")
    coupling: Float[AnyArray, "*units p slots+1 p"] = per_unit("peP")
    coupling_radius: Float[AnyArray, "*units p slots+1 p"] = per_unit("peP")
    disturbance: Float[AnyArray, "*units q d"] | None = per_unit("qt", default=None)
    coarseness: Float[AnyArray, "*units"] | None = per_unit(default=None)


class Outcome(eqx.Module):
    """The arrays that a `Design` has for each unit."""

    status: Int[AnyArray, "*units"] = per_unit()
    gain: Float[AnyArray, "*units m n"] = per_unit("mn")
    margin: Float[AnyArray, "*units"] = per_unit()
    degree_bound: Float[AnyArray, "*units"] = per_unit()
    certificate: Certificate
    fit: Fit
    integral_gain: Float[AnyArray, "*units m p"] | None = per_unit("mp", default=None, kw_only=True)
    pending_gain: Float[AnyArray, "*units m D"] | None = per_unit("mD", default=None, kw_only=True)


class Design(Outcome):
    """Local gains for u = K x. (python-control's convention is u = −K x.)

    The network is stable only if every unit is certified: see `certified`. A design prints as a
    table, and `designs[i]` picks a network from a batch.

    Attributes:
        status: a `Status` for each unit.
        gain: K, or NaN where the unit is not certified.
        integral_gain, pending_gain: K_integral and K_pending likewise, or None if the law has none.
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
        return Placement(
            sizes, self.padded, self.specification.memory, self.topology.neighbours.shape[-1]
        )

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
