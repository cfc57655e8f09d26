"""What a unit's data show: the sets that its LMIs must hold for, or a reason to refuse them."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.coupling import Intervals
from ddjax.evidence.per_sample import SampleSet
from ddjax.evidence.sample_degree import SampleDegree
from ddjax.numerics import xp
from ddjax.synthesis.status import Conditions, Status, all_met


class Assessment(eqx.Module):
    """For one unit.

    Attributes:
        intervals: around its rows of M. Their radius is NaN where the data say nothing.
        degree, weighted_degree: its number of neighbours, and a bound on the sum of its weights,
            which is NaN for a method that has none.
        has_port: false for a unit whose v is zero by assumption. It only has to be stable, so its
            port need not be excited and gets no supply rate.
        states: the C of each output that is a state, where the noise model looks for them.
        well_formed: whether some consistent coupling can have the form that the method assumes.
    """

    local: ConsistentSet
    coupling: ConsistentSet
    intervals: Intervals
    mean: Float[Array, " r"]
    present: Bool[Array, " outputs"]
    degree: Int[Array, ""]
    weighted_degree: Float[Array, ""]
    valid: Bool[Array, ""]
    has_port: Bool[Array, ""]
    well_formed: Bool[Array, ""]
    known_coupling: bool = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    disturbances: int = eqx.field(static=True)
    has_offset: bool = eqx.field(static=True)
    states: Float[Array, "p n"] | None = None
    coarseness: Float[Array, ""] | None = None
    samples: SampleSet | None = None
    sample_degree: SampleDegree | None = None

    @property
    def degree_bound(self) -> Float[Array, ""]:
        bound = self.weighted_degree if self.sample_degree is None else self.sample_degree.bound
        return xp.where((self.degree > 0) | xp.isnan(self.weighted_degree), bound, 0.0)

    @property
    def noise_energy(self) -> Float[Array, " q"]:
        """What the noise can add to each row of the data, for scaling."""
        local = self.local
        return xp.where(self.accepted, local.samples * xp.diagonal(local.widened(3)), 1.0)

    @property
    def fits_each_sample(self) -> Bool[Array, ""]:
        parts = (part for part in (self.samples, self.sample_degree) if part is not None)
        return xp.stack([xp.ones_like(self.valid), *(part.nonempty for part in parts)]).all(axis=0)

    @property
    def conditions(self) -> Conditions:
        return [
            (self.valid, Status.INVALID_DATA),
            (self.local.excited & self.coupling.excited, Status.TOO_LITTLE_EXCITATION),
            (self.local.nonempty & self.coupling.nonempty, Status.NOISE_BOUND_CONTRADICTED),
            (self.well_formed, Status.COUPLING_NOT_OF_ASSUMED_FORM),
            (self.fits_each_sample, Status.NOISE_BOUND_CONTRADICTED),
        ]

    @property
    def accepted(self) -> Bool[Array, ""]:
        return all_met(self.conditions)
