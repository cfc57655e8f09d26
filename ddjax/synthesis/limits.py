"""The most that the data certify: the largest noise bound, fastest rate and gentlest gain."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddjax.arrays import AnyArray
from ddjax.errors import InputError, require_choice
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import Group, per_unit
from ddjax.precision import in_float64, is_traced
from ddjax.synthesis.boundary import Boundary, Probe, find_boundary, follow
from ddjax.synthesis.design import specify, synthesize
from ddjax.synthesis.result import Design, Status
from ddjax.synthesis.specification import Specification

RAISED = ("both", "local", "coupling")

_NOISE_SPAN = (1e-100, 1e100)
_RATE_SPAN = (1e-4, 1.0)
# Relative to the ratio of the recorded input to the recorded state.
_GAIN_SPAN = (1e-6, 1e12)
# A search starts this far above the smallest bound that the data allow, in the logarithm.
_CLEARANCE = 1e-3
# The share of 1 − rate that the fastest rate gives up to leave room for a limit on the gain.
_ROOM = 0.01


class Limit(NamedTuple):
    """The limit of each unit, and the one number that serves all. NaN where none is certified."""

    units: Float[AnyArray, "*batch units"]
    network: Float[AnyArray, "*batch"]


class Demand(eqx.Module):
    """One number of a specification, on a logarithmic scale on which higher is harder to certify.

    `quantity` is "rate", "max_gain", or one of RAISED for the noise bounds.
    """

    recording: Recording
    specification: Specification
    quantity: str = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    @property
    def sign(self) -> float:
        return 1.0 if self.quantity in RAISED else -1.0

    @property
    def stated(self) -> Float[AnyArray, "..."]:
        """The level of the bound that is raised."""
        spec = self.specification
        return (spec.coupling_noise if self.quantity == "coupling" else spec.noise).level

    @property
    def easiest(self) -> float:
        """The rate or the limit on the gain that asks for nothing."""
        return _RATE_SPAN[1] if self.quantity == "rate" else _GAIN_SPAN[1]

    def at(self, value: Float[AnyArray, "..."]) -> Specification:
        """The specification with this value of the quantity."""
        spec = self.specification
        if self.quantity not in RAISED:
            return dataclasses.replace(spec, **{self.quantity: value})
        local, coupling = spec.noise, spec.coupling_noise
        if self.quantity != "coupling":
            local = local.with_level(value)
        if self.quantity != "local":
            ratio = self._ratio()
            coupling = coupling.with_level(jnp.where(ratio > 0, value * ratio, coupling.level))
        return dataclasses.replace(spec, noise=local, coupling_noise=coupling)

    def value(self, demand: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.exp(self.sign * demand)

    def design(self, demand: Float[Array, "*batch units"]) -> Design:
        return synthesize(self.recording, self.at(self.value(demand)), self.solver, smooth=False)

    def search(self, start: Float[Array, "*batch units"] | None = None, **options: Any) -> Boundary:
        """Each unit's highest certified demand, without a derivative."""
        fixed = jax.lax.stop_gradient(self)
        guess, ends = fixed._range()
        shape = (*self.recording.batch_shape, self.recording.units)
        if start is None:
            start = jnp.broadcast_to(self.sign * jnp.log(guess), shape)
        low, high = (self.sign * jnp.log(end) for end in ends[:: int(self.sign)])
        return find_boundary(fixed._probe, start, (low, high), compiled=is_traced(fixed), **options)

    def limit(self, boundary: Boundary | None = None) -> Limit:
        """Differentiable by the implicit function theorem: the margin at a limit stays constant."""
        boundary = self.search() if boundary is None else boundary
        fixed, demand = jax.lax.stop_gradient(self), boundary.demand
        if is_traced(self):
            slope = jax.grad(lambda s: _finite_sum(fixed.design(s).margin))(demand)
            exact = boundary._replace(slope=jnp.where(boundary.slope < 0, slope, jnp.nan))
            demand = follow(exact, self.design(demand).margin)
        common, served = demand.min(axis=-1), boundary.found.all(axis=-1)
        if self.quantity in RAISED:
            # One unit's limit can lie beneath the smallest bound that another's data allow.
            everywhere = jnp.broadcast_to(jax.lax.stop_gradient(common)[..., None], demand.shape)
            served &= fixed.design(everywhere).certified
        return Limit(
            jnp.where(boundary.found, self.value(demand), jnp.nan),
            jnp.where(served, self.value(common), jnp.nan),
        )

    def _ratio(self) -> Float[Array, "..."] | float:
        """Bounds that are raised together keep their ratio. If just one is zero, v's is held."""
        if self.quantity == "coupling":
            return 1.0
        local, coupling = self.specification.noise.level, self.specification.coupling_noise.level
        return jnp.where(local > 0, coupling / jnp.where(local > 0, local, 1.0), coupling == 0)

    def _range(self) -> tuple[Any, tuple[Any, Any]]:
        """A first guess of the quantity, and its least and greatest value."""
        if self.quantity == "rate":
            return 1.0, _RATE_SPAN
        if self.quantity == "max_gain":
            u, x = (
                jnp.nanmax(jnp.abs(s), axis=(-3, -1)) for s in (self.recording.u, self.recording.x)
            )
            ratio = jnp.where(jnp.isfinite(u / x) & (u / x > 0), u / x, 1.0)
            return ratio, (ratio * _GAIN_SPAN[0], ratio * _GAIN_SPAN[1])
        return jnp.where(self.stated > 0, self.stated, 1e-3), _NOISE_SPAN

    def _probe(self, demand: Float[Array, "*batch units"]) -> Probe:
        design = self.design(demand)
        smallest = None
        if self.quantity in RAISED:
            local = design.fit.smallest_noise
            coupling = design.fit.smallest_coupling_noise / self._ratio()
            smallest = {"local": local, "coupling": coupling}.get(self.quantity)
            if smallest is None:
                smallest = jnp.fmax(local, jnp.where(self._ratio() > 0, coupling, 0.0))
        return _as_probe(design.status, design.margin, smallest)


@jax.jit
def _as_probe(status: Array, margin: Array, smallest: Array | None) -> Probe:
    """Only a higher noise bound, whose `smallest` level is then given, can lift a refusal."""

    def among(*statuses: Status) -> Array:
        return jnp.isin(status, np.array(statuses))

    too_low = among(Status.NOISE_BOUND_CONTRADICTED, Status.COUPLING_NOT_OF_ASSUMED_FORM)
    hopeless = among(Status.TOO_LITTLE_EXCITATION, Status.INVALID_DATA)
    floor = jnp.full(margin.shape, -jnp.inf, float)
    if smallest is None:
        hopeless |= too_low
    else:
        floor = jnp.fmax(floor, jnp.log(smallest) + _CLEARANCE)
    return Probe(margin, among(Status.CERTIFIED), too_low, jnp.where(hopeless, jnp.inf, floor))


def _finite_sum(values: Array) -> Float[Array, ""]:
    return jnp.where(jnp.isfinite(values), values, 0.0).sum()


@in_float64
def largest_noise(
    recording: Recording,
    noise: Any = 0.0,
    *,
    raised: str = "both",
    solver: str = "auto",
    **options: Any,
) -> Limit:
    """The largest level of the noise bound that is certified. It says nothing of the true noise.

    Args:
        noise: gives the shape of the bound and a first guess. The limit may lie beneath it.
        raised: "both" keeps the ratio of `coupling_noise` to `noise`, and gives the level of
            `noise`. "local" and "coupling" raise one bound and hold the other as stated.
        options: the other arguments of `design`.
    """
    return noise_demand(recording, specify(recording, noise, **options), raised, solver).limit()


def noise_demand(
    recording: Recording, specification: Specification, raised: str, solver: str
) -> Demand:
    """With a level for every unit, so that all kinds of search share one compilation."""
    require_choice("raised", raised, RAISED)
    if raised == "coupling" and recording.weights is not None:
        raise InputError("the coupling is known, so its noise bound limits nothing")
    everyone = Group(recording.padded, recording.padded, None)
    bounds = {}
    for name in ("noise", "coupling_noise"):
        bound = getattr(specification, name)
        levels = per_unit(name, bound.level, recording, everyone)
        bounds[name] = bound.with_level(levels.reshape(*recording.batch_shape, recording.units))
    return Demand(recording, dataclasses.replace(specification, **bounds), raised, solver)


@in_float64
def fastest_rate(
    recording: Recording, noise: Any, *, solver: str = "auto", **options: Any
) -> Limit:
    """The smallest `rate` that is certified. The arguments are those of `design`."""
    return Demand(recording, specify(recording, noise, **options), "rate", solver).limit()


@in_float64
def gentlest_gain(
    recording: Recording, noise: Any, *, solver: str = "auto", **options: Any
) -> Limit:
    """The smallest `max_gain` that is certified. The arguments are those of `design`.

    A unit that needs no feedback gets a millionth of the ratio of its recorded input and state.
    """
    return Demand(recording, specify(recording, noise, **options), "max_gain", solver).limit()


@in_float64
def design_at_limits(
    recording: Recording, noise: Any, *, solver: str = "auto", **options: Any
) -> Design:
    """`design`, where `rate` may also be "fastest" and `max_gain` may be "gentlest"."""
    sought, options = sought_limits(options)
    specification = tighten(recording, specify(recording, noise, **options), solver, **sought)
    return synthesize(recording, specification, solver)


def sought_limits(options: dict[str, Any]) -> tuple[dict[str, bool], dict[str, Any]]:
    """The keywords of `tighten` that the words among the options stand for, and the rest."""
    sought, rest = {}, dict(options)
    for name, word in (("rate", "fastest"), ("max_gain", "gentlest")):
        sought[word] = isinstance(rest.get(name), str)
        if sought[word] and (given := rest.pop(name)) != word:
            raise InputError(f"{name} must be a number or {word!r}; got {given!r}")
    return sought, rest


@in_float64
def tighten(
    recording: Recording,
    specification: Specification,
    solver: str = "auto",
    *,
    fastest: bool = False,
    gentlest: bool = False,
) -> Specification:
    """The specification with each network's fastest rate, and then its gentlest gain at that rate.

    A network that cannot be certified gets limits that fail none of its other units.
    """
    if fastest:
        rate = Demand(recording, specification, "rate", solver).limit().network
        rate = jnp.where(jnp.isnan(rate), 1.0, rate)
        if gentlest:
            rate += _ROOM * (1 - rate)
        specification = dataclasses.replace(specification, rate=for_all_units(rate))
    if gentlest:
        gains = Demand(recording, specification, "max_gain", solver).limit().units
        gain = jnp.where(jnp.isnan(gains), 0.0, gains).max(axis=-1)
        gain = jnp.where(gain > 0, gain, _GAIN_SPAN[1])
        specification = dataclasses.replace(specification, max_gain=for_all_units(gain))
    return specification


def for_all_units(values: Float[AnyArray, "*batch"]) -> Float[AnyArray, "..."]:
    """One number for each network, shaped to broadcast against (*batch, units)."""
    return values[..., None] if values.ndim else values
