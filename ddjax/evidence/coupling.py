"""What the data say about a unit's rows of M, and whether they can have the assumed form."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from ddjax.evidence.consistent import ConsistentSet, Ellipsoid
from ddjax.evidence.samples import Samples
from ddjax.noise_bound import Noise
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray, namespace, safe_sqrt
from ddjax.numerics.reuse import reused

_ROUNDING = 1e-12


class Intervals(NamedTuple):
    """Every consistent coupling of the assumed form lies within these, entry by entry."""

    centre: Float[AnyArray, "*units p outputs"]
    radius: Float[AnyArray, "*units p outputs"]


def diffusive_rows(
    weights: Float[AnyArray, " slots"], p: int, outputs: int
) -> Float[AnyArray, "p outputs"]:
    """The unit's rows of M for v = Σ weight·(y_j − y_i)."""
    neighbours = weights[:, None] * xp.eye(p, (outputs - p) // len(weights))[:, None]
    return xp.concatenate([-weights.sum() * xp.eye(p), neighbours.reshape(p, -1)], axis=1)


def admits(
    learnt: ConsistentSet, M: Float[AnyArray, "p outputs"], as_bounds: bool
) -> Bool[AnyArray, ""]:
    """Whether each entry of a learnt coupling can be that of M, or else between it and zero."""
    centre, radius = any_form(learnt.ellipsoid, M.shape[1])
    low, high = (xp.minimum(M, 0.0), xp.maximum(M, 0.0)) if as_bounds else (M, M)
    within = (centre + radius >= low) & (centre - radius <= high)
    return learnt.nonempty & (within.all() | ~learnt.excited)


@reused
def _misfit(M: Float[AnyArray, "p r"], data: Samples, has_offset: bool) -> tuple[AnyArray, ...]:
    """The energy of v − M y in each channel, and how much of it rounding can explain."""
    residual = data.Z - M @ data.R
    if has_offset:
        residual -= xp.outer(residual @ data.ones / xp.maximum(data.count, 1), data.ones)
    return (residual**2).sum(axis=1), _ROUNDING * ((xp.abs(M) @ xp.abs(data.R)) ** 2).sum(axis=1)


def known_coupling(
    weights: Float[AnyArray, " slots"], data: Samples, noise: Noise, outputs: int
) -> tuple[ConsistentSet, Bool[AnyArray, ""]]:
    """The set that holds only v = Σ weight·(y_j − y_i), and whether the recorded v agrees.

    A regressor beyond `outputs` is the row of ones of an unknown operating point.
    """
    p, r = len(data.rows) - data.regressors, data.regressors
    finite = xp.isfinite(weights).all()
    weights = xp.where(finite, weights, 0.0)
    M = xp.pad(diffusive_rows(weights, p, outputs), ((0, 0), (0, r - outputs)))
    samples = data.count
    misfit, rounding = _misfit(M, data, has_offset=r > outputs)
    bound = noise.level * (xp.eye(p) if noise.shape is None else noise.shape)
    agrees = misfit <= samples * xp.diagonal(bound) + rounding
    zero, true = xp.zeros(()), xp.array(True)
    exact = Ellipsoid(M, xp.zeros((p, p)), xp.zeros((r, r)))
    known = ConsistentSet(
        ellipsoid=exact,
        estimate=M,
        whitener=exact.whitener,
        residual=exact.spread,
        bound=bound,
        slack=xp.zeros(p),
        share=zero,
        sample_error=zero,
        samples=samples,
        excitation=xp.ones(r),
        smallest=zero,
        in_range=true,
        excited=true,
        nonempty=true,
    )
    return known, finite & (agrees.all() | (noise.weighting is not None))


def degree_bound(coupling: Ellipsoid) -> Float[AnyArray, ""]:
    """Theorem 3 in closed form: the largest −M_ii of the set."""
    return (coupling.radius() - coupling.centre)[0, 0] * (1 + _ROUNDING)


def any_form(coupling: Ellipsoid, outputs: int) -> Intervals:
    centre = coupling.centre[:, :outputs]
    return Intervals(centre, coupling.radius()[:, :outputs] + _ROUNDING * xp.abs(centre))


def diffusive_form(
    coupling: Ellipsoid, present: Bool[AnyArray, " outputs"]
) -> tuple[Intervals, Bool[AnyArray, ""]]:
    """The part of the set with zero row sum, and whether each weight can be positive in it."""
    loose = any_form(coupling, len(present))
    centre, W = loose.centre[0], coupling.whitener[:, : len(present)]
    normal = W.sum(axis=1)
    length = normal @ normal + xp.finfo(float).tiny
    row_sum = xp.sign(centre.sum()) * xp.maximum(
        xp.abs(centre.sum()) - _ROUNDING * xp.abs(centre).sum(), 0.0
    )
    spread = coupling.spread[0, 0] - row_sum**2 / length
    along = normal @ W / length
    across = ((W - xp.outer(normal, along)) ** 2).sum(axis=0)
    centre -= row_sum * along
    radius = safe_sqrt(spread * across) + 1e-6 * loose.radius[0] + _ROUNDING * xp.abs(centre).sum()
    positive = (centre + radius > 0) | ~present
    return Intervals(centre[None], radius[None]), (spread >= 0) & positive[1:].all()


def ends_agree(
    centre: Float[AnyArray, "units p ends p"],
    radius: Float[AnyArray, "units p ends p"],
    neighbours: Int[AnyArray, "units slots"],
) -> Bool[AnyArray, "units ends"]:
    """Whether M_ij = M_ji' is possible, for each unit with itself and with each of its neighbours.

    A NaN radius marks a unit whose data say nothing. An edge that only one end lists fails.
    """
    lib = namespace(centre, radius, neighbours)
    units = lib.arange(len(neighbours))[:, None]
    ends = lib.concatenate([units, neighbours], axis=1)
    far = lib.clip(ends, 0, len(neighbours) - 1)
    back = ends[far] == units[..., None]
    slot = lib.argmax(back, axis=-1)

    def mirrored(blocks: AnyArray) -> AnyArray:
        return blocks[far, :, slot].mT

    near_centre, near_radius = (lib.moveaxis(blocks, 2, 1) for blocks in (centre, radius))
    apart = lib.abs(near_centre - mirrored(centre)) > near_radius + mirrored(radius)
    listed = (back.sum(axis=-1) == 1) & (far == ends)
    return (ends < 0) | (listed & ~apart.any(axis=(-2, -1)))
