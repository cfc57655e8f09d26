"""From a solver's point to a verdict. Only the check here, outside the solver, certifies."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddjax import linalg
from ddjax.arrays import product, select
from ddjax.sdp.solver import ACCEPTABLE
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.noise.base import NoiseModel
from ddjax.synthesis.problem import UnitProblem
from ddjax.synthesis.result import Certificate, Fit, Outcome
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.variants import variants
from ddjax.synthesis.verdict import verdict


def passes(
    problem: UnitProblem, x: Float[Array, " variables"], gain_is_given: bool
) -> Bool[Array, ""]:
    """Whether the LMIs hold strictly, with no margin, for the very gain that is handed out."""
    problem, x = jax.lax.stop_gradient((problem, x))
    if not gain_is_given:
        x = problem.L.replace(x, product(_scaled_gain(problem, x), problem.P.at(x)))
    return problem.program.holds_strictly(problem.margin.replace(x, 0.0))


def conclude(
    found: Assessment,
    specification: Specification,
    problem: UnitProblem,
    margin: Float[Array, ""],
    error: Float[Array, ""],
    optimum: Float[Array, " variables"],
    centre: Float[Array, " variables"] | None,
) -> Outcome:
    """The optimum decides the verdict. The centre, if it passes too, is the point returned."""
    chosen = variants(specification)
    gain = chosen.targets.gain
    holds = passes(problem, optimum, gain is not None)
    certified, solved = found.accepted & holds, error < ACCEPTABLE
    x = optimum
    if centre is not None:
        x = jnp.where(passes(problem, centre, gain is not None), centre, optimum)
    x = jnp.where(certified, x, jax.lax.stop_gradient(problem.start.x))
    if gain is None:
        gain = problem.scales.input[:, None] * _scaled_gain(problem, x) / problem.scales.state

    shown = jnp.where(solved, margin, jax.lax.stop_gradient(problem.margin.at(x)[0, 0]))
    bounded = found.coupling.usable & found.well_formed
    if found.sample_degree is not None:
        bounded &= found.sample_degree.nonempty
    outcome = Outcome(
        status=verdict(found.conditions, holds, margin, error),
        gain=gain,
        margin=jnp.where(certified | (found.accepted & solved), shown, -jnp.inf),
        degree_bound=jnp.where(bounded, found.degree_bound, jnp.nan),
        certificate=_certificate(found, chosen.noise_model, problem, x, gain),
        fit=fit_of(found),
    )
    return withheld(outcome, ~certified)


def withheld(outcome: Outcome, refused: Bool[Array, "*units"]) -> Outcome:
    """A gain without a certificate is never offered."""
    offer = (outcome.gain, outcome.certificate)
    blank = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan if a.dtype == float else 0), offer)
    gain, certificate = select(refused, blank, offer)
    return dataclasses.replace(outcome, gain=gain, certificate=certificate)


def _scaled_gain(problem: UnitProblem, x: Float[Array, " variables"]) -> Float[Array, "m n"]:
    return product(problem.L.at(x), linalg.inverse(problem.P.at(x)))


def _certificate(
    found: Assessment, noise_model: NoiseModel, problem: UnitProblem, x: Array, gain: Array
) -> Certificate:
    """Undo the scaling."""
    scales, (supply, common, coupling_multiplier) = problem.scales, problem.interconnection
    storage = common / (scales.port * scales.output**2)
    F, G, H = (found.has_port * common * part.at(x) for part in supply)
    P = storage * jnp.outer(scales.state, scales.state) * problem.P.at(x)
    multiplier, multipliers = (
        None if part is None else part.at(x) * storage / problem.balance
        for part in (problem.multiplier, problem.sample_multipliers)
    )
    return Certificate(
        P=P,
        L=product(gain, P),
        F=F / scales.port,
        G=G,
        H=H * scales.port,
        multiplier=jnp.squeeze(jnp.asarray(multiplier)),
        coupling_multiplier=coupling_multiplier.at(x)[0, 0],
        allowance=2 * found.local.slack,
        coupling_allowance=2 * found.coupling.slack,
        **noise_model.stored(found, multipliers),
    )


def fit_of(found: Assessment) -> Fit:
    local, linked, r, p = found.local, found.coupling, len(found.mean), len(found.coupling.bound)

    def by_end(values: Float[Array, "*rows outputs"]) -> Float[Array, "*rows ends ports"]:
        theirs = values[..., p : len(found.present)].reshape(*values.shape[:-1], found.slots, -1)
        own = jnp.zeros_like(theirs[..., :1, :]).at[..., 0, :p].set(values[..., :p])
        return jnp.concatenate([own, theirs], axis=-2)

    return Fit(
        model=local.estimate[:, :r],
        offset=local.estimate[:, r:].sum(axis=1),
        mean=found.mean,
        samples=local.samples,
        coupling_samples=linked.samples,
        smallest_noise=(found.samples or local).smallest,
        smallest_coupling_noise=(found.sample_degree or linked).smallest,
        excitation=local.excitation[:r],
        coupling_excitation=by_end(linked.excitation),
        coupling=by_end(found.intervals.centre),
        coupling_radius=by_end(found.intervals.radius),
    )
