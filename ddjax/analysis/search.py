"""The search for one quantity's limit, for all units at once."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ddjax import progress
from ddjax.analysis.boundary import Boundary, Probe, find_boundary, follow
from ddjax.analysis.quantities import Assumed, Quantity, noise_quantity
from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import Group
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray
from ddjax.numerics.orders import first_order_only
from ddjax.numerics.precision import is_traced
from ddjax.options import ESTIMATE
from ddjax.sdp.choice import SolverOptions
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.groups import spread
from ddjax.synthesis.one_network import searching
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status, is_among
from ddjax.text import spelled

# A search starts this far above the smallest bound that the data allow, in the logarithm.
_CLEARANCE = 1e-3
# With an estimated noise, the decay in one step is sought in this range, to about 5 %.
_DECAYS, _HALVINGS = (1e-6, 1.0), 8


class Limit(NamedTuple):
    """What a search finds. A design is certified at each number, and NaN means that none is.

    Attributes:
        units: the limit of each unit.
        network: the one number that serves all units of a network.
    """

    units: Float[AnyArray, "*batch units"]
    network: Float[AnyArray, "*batch"]


class Search(eqx.Module):
    """`difficulty` is that of the quantity, one for each unit."""

    recording: Recording
    problem: Problem
    quantity: Quantity = eqx.field(static=True)
    solver: str | SolverOptions = eqx.field(static=True)

    def at(self, value: Float[AnyArray, "..."]) -> Problem:
        return self.quantity.at(self.problem, value)

    def by_unit(self) -> "Search":
        """With a level of noise for every unit, so that all such searches share one compilation."""
        recording, names = self.recording, getattr(self.quantity, "names", ())

        def for_each_unit(name: str, axes: str, values: Any) -> Any:
            if name not in names:
                return values
            each = spread(name, values, recording, Group.of_all(recording), axes)
            return each.reshape(*recording.batch_shape, -1, *each.shape[1:])

        return Search(recording, self.problem.map(for_each_unit), self.quantity, self.solver)

    def design(self, difficulty: Float[Array, "*batch units"]) -> Design:
        """A cost whose scale is still open limits nothing, so it is left out."""
        problem = self.at(self.quantity.value(difficulty))
        if problem.has_open_scale:
            problem = problem.replace(state_weight=None, input_weight=None, integral_weight=None)
        return synthesize(self.recording, problem, self.solver, smooth=False)

    def run(self, start: Float[Array, "*batch units"] | None = None, **options: Any) -> Boundary:
        """Each unit's highest certified difficulty, without a derivative."""
        with searching(self.recording, self.problem, start):
            return self._fixed()._run(start if start is None else xp.asarray(start), **options)

    def limit(self, boundary: Boundary | None = None) -> Limit:
        """Differentiable by the implicit function theorem: the margin at a limit stays constant."""
        with searching(self.recording, self.problem, boundary):
            if self.problem.is_measured:
                limit = self._bisected()
            else:
                limit = self._limit(self.run() if boundary is None else boundary)
        return limit if xp.is_on_host() or is_traced(limit) else jax.device_put(limit)

    def _bisected(self) -> Limit:
        """With an estimated noise each trial chooses its own predictors, and no margin guides."""
        name = getattr(self.quantity, "name", None)
        if name not in ("rate", "decay") or is_traced(self):
            raise InputError(
                f"with {spelled('noise', ESTIMATE)} only the fastest rate or decay can be sought, "
                "and not under jit, vmap or grad"
            )
        low, high = (np.full(self.recording.batch_shape, end) for end in np.log(_DECAYS))
        best = np.nan * low
        for _ in progress.track(range(_HALVINGS), f"finding the fastest {name}"):
            middle = (low + high) / 2
            each_step = for_all_units(np.exp(middle))
            value = np.exp(-each_step) if name == "rate" else each_step / self.problem.form.step
            design = synthesize(self.recording, self.at(value), self.solver)
            certified = np.asarray(design.certified)
            low, high = np.where(certified, middle, low), np.where(certified, high, middle)
            best = np.where(certified, np.reshape(value, best.shape), best)
        return Limit(best[..., None] + np.zeros(self.recording.units), best)

    def _fixed(self) -> "Search":
        return jax.tree.map(np.asarray, self) if xp.is_on_host() else jax.lax.stop_gradient(self)

    def _run(self, start: Float[Array, "*batch units"] | None, **options: Any) -> Boundary:
        sign = self.quantity.sign
        guess, *ends = self.quantity.range(self.recording, self.problem)
        shape = (*self.recording.batch_shape, self.recording.units)
        if start is None:
            start = xp.broadcast_to(sign * xp.log(guess), shape)
        low, high = (sign * xp.log(end) for end in ends[:: int(sign)])
        return find_boundary(self._probe, start, (low, high), compiled=is_traced(self), **options)

    def _limit(self, boundary: Boundary) -> Limit:
        fixed, difficulty = self._fixed(), boundary.difficulty
        if is_traced(self):
            slope = jax.grad(lambda s: _finite_sum(fixed.design(s).margin))(difficulty)
            exact = boundary._replace(slope=xp.where(boundary.slope < 0, slope, xp.nan))
            difficulty = follow(exact, self.design(difficulty).margin)
            difficulty = first_order_only(difficulty, "the second derivative of a limit")
        # One unit's limit can lie beneath the smallest bound that another's data allow.
        common = difficulty.min(axis=-1)
        everywhere = xp.broadcast_to(xp.stop_gradient(common)[..., None], difficulty.shape)
        served = boundary.found.all(axis=-1) & fixed.design(everywhere).certified
        return Limit(
            xp.where(boundary.found, self.quantity.value(difficulty), xp.nan),
            xp.where(served, self.quantity.value(common), xp.nan),
        )

    def _probe(self, difficulty: Float[Array, "*batch units"]) -> Probe:
        design, smallest = self.design(difficulty), None
        if isinstance(self.quantity, Assumed):
            smallest = self.quantity.smallest(design, self.problem)
        return _as_probe(
            design.status, design.margin, smallest, getattr(self.quantity, "drowns", False)
        )


def noise_search(
    recording: Recording, problem: Problem, raised: str, solver: str | SolverOptions
) -> Search:
    return Search(recording, problem, noise_quantity(recording, problem, raised), solver).by_unit()


def for_all_units(values: Float[AnyArray, "*batch"]) -> Float[AnyArray, "..."]:
    """One number for each network, shaped to broadcast against (*batch, units)."""
    return values[..., None] if values.ndim else values


@xp.jit
def _as_probe(status: Array, margin: Array, smallest: Array | None, drowns: Array) -> Probe:
    """Only a higher noise bound, whose `smallest` level is then given, can lift a refusal."""
    too_low = is_among(status, Status.NOISE_BOUND_CONTRADICTED, Status.COUPLING_NOT_OF_ASSUMED_FORM)
    hopeless = is_among(status, Status.TOO_LITTLE_EXCITATION) & xp.logical_not(drowns)
    hopeless |= is_among(status, Status.INVALID_DATA)
    floor = xp.full(margin.shape, -xp.inf, float)
    if smallest is None:
        hopeless |= too_low
    else:
        floor = xp.fmax(floor, xp.log(smallest) + _CLEARANCE)
    certified = is_among(status, Status.CERTIFIED)
    return Probe(margin, certified, too_low, xp.where(hopeless, xp.inf, floor))


def _finite_sum(values: Array) -> Float[Array, ""]:
    return xp.where(xp.isfinite(values), values, 0.0).sum()
