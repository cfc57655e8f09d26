"""From a solver's point to a verdict. Only the check here, outside the solver, certifies."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.evidence.axes import declared
from ddjax.evidence.coupling import ends_agree
from ddjax.numerics import linalg
from ddjax.numerics.arrays import AnyArray, namespace, over_axes, product, select
from ddjax.numerics.stages import substage
from ddjax.options import GIVEN
from ddjax.sdp.solver import ACCEPTABLE, Solver
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.problem import Variants, variants
from ddjax.synthesis.program import UnitProblem
from ddjax.synthesis.result import Certificate, Fit, Outcome
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.status import POSED, Status, is_among, verdict


def passes(
    solver: Solver, problem: UnitProblem, x: Float[Array, " variables"], gain_is_given: bool
) -> Bool[Array, ""]:
    """Whether the LMIs hold strictly, with no margin, for the very gain that is handed out."""
    problem, x = jax.lax.stop_gradient((problem, x))
    if not gain_is_given:
        x = problem.L.replace(x, product(_scaled_gain(problem, x), problem.P.at(x)))
    return solver.holds_strictly(problem.program, problem.posed.margin.replace(x, 0.0))


def conclude(
    solver: Solver,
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
    check = functools.partial(passes, solver, problem, gain_is_given=gain is not None)
    if centre is None:
        holds, x = check(optimum), optimum
    else:
        holds, centred = jax.vmap(check)(jnp.stack([optimum, centre]))
        x = jnp.where(centred, centre, optimum)
    certified, solved = found.accepted & holds, error < ACCEPTABLE
    x = jnp.where(certified, x, jax.lax.stop_gradient(problem.start.x))
    scales = problem.scales
    on_state = scales.input[:, None] * _scaled_gain(problem, x) / scales.loop
    if gain is None:
        to_law = chosen.loop.to_law(found, len(scales.loop))
        gain = on_state if to_law is None else product(on_state, to_law)
    n, integral = len(scales.state), len(found.coupling.bound) * specification.integral
    parts = zip(GIVEN, jnp.split(gain, [n, n + integral], axis=1), strict=True)

    shown = jnp.where(solved, margin, jax.lax.stop_gradient(problem.posed.margin.at(optimum)[0, 0]))
    bounded = found.coupling.usable & found.well_formed
    if found.sample_degree is not None:
        bounded &= found.sample_degree.nonempty
    outcome = Outcome(
        status=verdict(found.conditions, holds, margin, error),
        **{name: part for name, part in parts if part.size},
        margin=jnp.where(certified | (found.accepted & solved), shown, -jnp.inf),
        degree_bound=jnp.where(bounded, found.degree_bound, jnp.nan),
        certificate=_certificate(found, chosen, problem, x, on_state, gain),
        fit=fit_of(found),
    )
    return withheld(outcome, ~certified)


def withheld(outcome: Outcome, refused: Bool[Array, "*units"]) -> Outcome:
    """A gain without a certificate is never offered."""
    offer = {name: getattr(outcome, name) for name in (*GIVEN, "certificate")}
    blank = jax.tree.map(
        lambda a: np.full(a.shape, np.nan if a.dtype == float else 0, a.dtype), offer
    )
    return dataclasses.replace(outcome, **select(refused, blank, offer))


def _scaled_gain(problem: UnitProblem, x: Float[Array, " variables"]) -> Float[Array, "m n"]:
    return product(problem.L.at(x), linalg.inverse(problem.P.at(x)))


def _certificate(
    found: Assessment, chosen: Variants, problem: UnitProblem, x: Array, on_state: Array, law: Array
) -> Certificate:
    """Undo the scaling."""
    scales, link, samples = problem.scales, problem.interconnection, problem.sample_multipliers
    F, G, H = (found.has_port * link.common * part.at(x) for part in link.supply)
    P = problem.storage * jnp.outer(scales.loop, scales.loop) * problem.P.at(x)
    axes = declared(Certificate)
    multipliers = problem.multipliers | {"coupling_multiplier": link.multiplier}
    fields: dict[str, Any] = {
        name: part.at(x) if axes[name] else part.at(x)[0, 0] for name, part in multipliers.items()
    }
    fields |= chosen.noise_model.stored(found, samples and samples.at(x))
    for requirement in chosen.requirements:
        fields |= requirement.stored(P, on_state)
    return Certificate(
        P=P,
        L=product(law, P),
        F=F / scales.port,
        G=G,
        H=H * scales.port,
        allowance=2 * found.local.slack,
        coupling_allowance=2 * found.coupling.slack,
        **fields,
    )


def fit_of(found: Assessment) -> Fit:
    local, linked, r, p = found.local, found.coupling, len(found.mean), len(found.coupling.bound)

    k = r + found.disturbances

    def by_end(values: Float[Array, "*rows outputs"]) -> Float[Array, "*rows ends ports"]:
        theirs = values[..., p : len(found.present)].reshape(*values.shape[:-1], found.slots, -1)
        own = jnp.zeros_like(theirs[..., :1, :]).at[..., 0, :p].set(values[..., :p])
        return jnp.concatenate([own, theirs], axis=-2)

    return Fit(
        model=local.estimate[:, :r],
        offset=local.estimate[:, k : k + found.has_offset].sum(axis=1),
        mean=found.mean,
        samples=local.samples,
        coupling_samples=linked.samples,
        smallest_noise=(found.samples or local).smallest,
        smallest_coupling_noise=(found.sample_degree or linked).smallest,
        excitation=local.excitation[:r],
        coupling_excitation=by_end(linked.excitation),
        coupling=by_end(found.intervals.centre),
        coupling_radius=by_end(found.intervals.radius),
        disturbance=local.estimate[:, r:k] if found.disturbances else None,
        coarseness=found.coarseness,
    )


@substage
def refuse_disagreeing_ends(outcome: Outcome, neighbours: AnyArray) -> Outcome:
    """The one step that looks at two units at once: both methods assume M = M'."""
    xp, status, fit = namespace(outcome, neighbours), outcome.status, outcome.fit
    neighbours = xp.broadcast_to(neighbours, (*status.shape, neighbours.shape[-1]))
    agree = over_axes(ends_agree, status.ndim - 1)(fit.coupling, fit.coupling_radius, neighbours)
    refused = ~agree.all(axis=-1) & is_among(status, *POSED)
    return dataclasses.replace(
        withheld(outcome, refused),
        status=xp.where(refused, xp.int32(Status.COUPLING_NOT_OF_ASSUMED_FORM.value), status),
        margin=xp.where(refused, -xp.inf, outcome.margin),
    )
