"""A design: for each unit a status, a gain, the certificate of that gain, and what the data say.

Every array has the axes (*batch, units) in front, and is padded to the largest unit behind them:
q = n + p counts the rows (x⁺, y), r = n + m + p the columns (x, u, v). Where a column for the
operating point exists it comes last.
"""

import enum
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ddjax.arrays import AnyArray
from ddjax.evidence.recording import default_names
from ddjax.evidence.sizes import Sizes
from ddjax.evidence.topology import Topology
from ddjax.synthesis.specification import Specification


class Status(enum.IntEnum):
    """The verdict on one unit. The numbers are stored in studies and never change."""

    CERTIFIED = 0
    INFEASIBLE = 1
    NOISE_BOUND_CONTRADICTED = 2
    TOO_LITTLE_EXCITATION = 3
    COUPLING_NOT_OF_ASSUMED_FORM = 4
    SOLVER_FAILURE = 5
    INVALID_DATA = 6

    @property
    def label(self) -> str:
        return self.name.lower()


def first_unmet(
    requirements: Sequence[tuple[Bool[AnyArray, "*units"], Status]],
    otherwise: Any = Status.CERTIFIED.value,
) -> Int[AnyArray, "*units"]:
    """The status of the first requirement that is not met."""
    status = jnp.int32(otherwise)
    for met, reason in reversed(requirements):
        status = jnp.where(met, status, jnp.int32(reason.value))
    return status


class SampleCertificate(eqx.Module):
    """What the per-sample noise model adds to a certificate.

    Attributes:
        index, multipliers: the transitions t that have a multiplier of their own, and those a_t.
        witness: a system [[A, B1, B2, c], [C, D1, D2, d]] within the bound at every transition.
        degree_dual, sign_dual: the multipliers that prove the degree bound (`diffusive`): λ for
            each coupling sample, and μ ≥ 0 for the sign of each weight.
        weight_witness: weights ≥ 0, then an offset, within the bound at every coupling sample.
    """

    index: Int[AnyArray, "*units kept"]
    multipliers: Float[AnyArray, "*units kept"]
    witness: Float[AnyArray, "*units q r+1"]
    degree_dual: Float[AnyArray, "*units coupling_samples"] | None
    sign_dual: Float[AnyArray, "*units slots"] | None
    weight_witness: Float[AnyArray, "*units slots+1"] | None


class Certificate(eqx.Module):
    """The variables of the paper's LMIs in the recording's own physical units; NaN if uncertified.

    Attributes:
        P, L, F, G, H: as in Theorem 1, with L = K P. For `general` they are scaled to b = 1.
        multiplier: Theorem 1's multiplier of N̂.
        coupling_multiplier: Theorem 2's τ (`general` with a coupling learnt from data, else 0).
        allowance, coupling_allowance: what is added for rounding to the diagonal of the bound on
            one noise sample. The certificate holds for this slightly larger bound.
    """

    P: Float[AnyArray, "*units n n"]
    L: Float[AnyArray, "*units m n"]
    F: Float[AnyArray, "*units p p"]
    G: Float[AnyArray, "*units p p"]
    H: Float[AnyArray, "*units p p"]
    multiplier: Float[AnyArray, "*units"]
    coupling_multiplier: Float[AnyArray, "*units"]
    allowance: Float[AnyArray, "*units q"]
    coupling_allowance: Float[AnyArray, "*units p"]
    per_sample: SampleCertificate | None


class Fit(eqx.Module):
    """What the data say about a unit. These are estimates and diagnoses, never guarantees.

    Attributes:
        model, offset: the least-squares [[A, B1, B2], [C, D1, D2]], and its constant term.
        mean: the mean (x, u, v) where the operating point is estimated, else zero.
        samples, coupling_samples: how many rows were complete.
        smallest_noise, smallest_coupling_noise: the lowest levels that the data allow.
        excitation: for each of (x, u, v), the share of its norm that the others do not explain.
        coupling_excitation: the same for the unit's own output and then each neighbour's.
        coupling, coupling_radius: each entry of the unit's rows of M lies within the radius of this
            estimate. The middle axis runs over the unit itself and then its neighbour slots.
    """

    model: Float[AnyArray, "*units q r"]
    offset: Float[AnyArray, "*units q"]
    mean: Float[AnyArray, "*units r"]
    samples: Int[AnyArray, "*units"]
    coupling_samples: Int[AnyArray, "*units"]
    smallest_noise: Float[AnyArray, "*units"]
    smallest_coupling_noise: Float[AnyArray, "*units"]
    excitation: Float[AnyArray, "*units r"]
    coupling_excitation: Float[AnyArray, "*units slots+1 p"]
    coupling: Float[AnyArray, "*units p slots+1 p"]
    coupling_radius: Float[AnyArray, "*units p slots+1 p"]


class Design(eqx.Module):
    """Local gains for u = K x. (python-control's convention is u = −K x.)

    The network is stable only if every unit is certified: see `certified`.

    Attributes:
        status: a `Status` for each unit.
        gain: K, or NaN where the unit is not certified.
        margin: the largest t with every normalised LMI block ≥ t·I. It is negative for an
            infeasible unit, and −inf for one whose data were refused.
        degree_bound: the bound on the weighted degree (`diffusive`; NaN for `general`).
        solver: the name of the solver that ran.
    """

    status: Int[AnyArray, "*batch units"]
    gain: Float[AnyArray, "*batch units m n"]
    margin: Float[AnyArray, "*batch units"]
    degree_bound: Float[AnyArray, "*batch units"]
    certificate: Certificate
    fit: Fit
    specification: Specification
    topology: Topology
    sizes: tuple[Sizes, ...] | None = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    @property
    def certified(self) -> Bool[AnyArray, "*batch"]:
        """Whether each network as a whole is certified."""
        return (self.status == Status.CERTIFIED.value).all(axis=-1)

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


def _padded_inverse(matrix: Float[AnyArray, "*b k k"]) -> Float[AnyArray, "*b k k"]:
    """The inverse of the part that is not padding, and NaN for a matrix with NaN."""
    xp = matrix.__array_namespace__()
    missing = xp.isnan(matrix).any(axis=(-2, -1), keepdims=True)
    matrix = xp.where(missing, 0.0, matrix)
    padding = np.eye(matrix.shape[-1]) * (matrix == 0).all(axis=-1, keepdims=True)
    return xp.where(missing, np.nan, xp.linalg.inv(matrix + padding) - padding)
