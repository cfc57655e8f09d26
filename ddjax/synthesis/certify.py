"""From a solver's point to a verdict. Only the check here, outside the solver, certifies."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.evidence.axes import declared
from ddjax.evidence.coupling import ends_agree
from ddjax.numerics import linalg, xp
from ddjax.numerics.arrays import AnyArray, namespace, over_axes, product, select
from ddjax.numerics.stages import substage
from ddjax.options import GIVEN
from ddjax.sdp.solver import ACCEPTABLE, Solver
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.outcome import Certificate, Fit, Outcome
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.program import UnitProgram
from ddjax.synthesis.status import POSED, Conditions, Status, is_among

# A solver that claims a larger margin than this, for a point that fails the check, has failed.
_CREDIBLE_MARGIN = 1e-5


def verdict(
    conditions: Conditions,
    passes: Bool[Array, "*units"],
    margin: Float[Array, "*units"],
    error: Float[Array, "*units"],
) -> Int[Array, "*units"]:
    """From whether a point `passes` the check, and the largest margin with its solve's error."""
    credible = (error < ACCEPTABLE) & (margin < _CREDIBLE_MARGIN)
    steps = [*conditions, (passes | credible, Status.SOLVER_FAILURE), (passes, Status.INFEASIBLE)]
    status = xp.int32(Status.CERTIFIED.value)
    for met, reason in reversed(steps):
        status = xp.where(met, status, xp.int32(reason.value))
    return status


def passes(
    solver: Solver, unit: UnitProgram, x: Float[Array, " variables"], gain_is_given: bool
) -> Bool[Array, ""]:
    """Whether the LMIs hold strictly, with no margin, for the very gain that is handed out."""
    unit, x = xp.stop_gradient((unit, x))
    if not gain_is_given:
        x = unit.L.replace(x, product(_scaled_gain(unit, x), unit.P.at(x)))
    return solver.holds_strictly(unit.program, unit.posed.margin.replace(x, 0.0))


def conclude(
    solver: Solver,
    assessment: Assessment,
    problem: Problem,
    unit: UnitProgram,
    margin: Float[Array, ""],
    error: Float[Array, ""],
    optimum: Float[Array, " variables"],
    centre: Float[Array, " variables"] | None,
) -> Outcome:
    """The optimum decides the verdict. The centre, if it passes too, is the point returned."""
    gain = problem.targets.gain
    check = functools.partial(passes, solver, unit, gain_is_given=gain is not None)
    if centre is None:
        holds, x = check(optimum), optimum
    else:
        holds, centred = xp.vmap(check)(xp.stack([optimum, centre]))
        x = xp.where(centred, centre, optimum)
    certified, solved = assessment.accepted & holds, error < ACCEPTABLE
    x = xp.where(certified, x, xp.stop_gradient(unit.start.x))
    scales = unit.scales
    on_state = scales.input[:, None] * _scaled_gain(unit, x) / scales.loop
    if gain is None:
        to_law = problem.time.to_law(assessment, len(scales.loop))
        gain = on_state if to_law is None else product(on_state, to_law)
    n, integral = len(scales.state), len(assessment.coupling.bound) * problem.form.integral
    parts = zip(GIVEN, xp.split(gain, [n, n + integral], axis=1), strict=False)

    shown = xp.where(solved, margin, xp.stop_gradient(unit.posed.margin.at(optimum)[0, 0]))
    bounded = assessment.coupling.usable & assessment.well_formed
    if assessment.sample_degree is not None:
        bounded &= assessment.sample_degree.nonempty
    outcome = Outcome(
        status=verdict(assessment.conditions, holds, margin, error),
        **{name: part for name, part in parts if part.size},
        margin=xp.where(certified | (assessment.accepted & solved), shown, -xp.inf),
        degree_bound=xp.where(bounded, assessment.degree_bound, xp.nan),
        certificate=_certificate(assessment, problem, unit, x, on_state, gain),
        fit=fit_of(assessment),
    )
    return withheld(outcome, ~certified)


def withheld(outcome: Outcome, refused: Bool[Array, "*units"]) -> Outcome:
    """A gain without a certificate is never offered."""
    offer = {name: getattr(outcome, name) for name in (*GIVEN, "filter_pole", "certificate")}
    blank = jax.tree.map(
        lambda a: np.full(a.shape, np.nan if a.dtype == float else 0, a.dtype), offer
    )
    return dataclasses.replace(outcome, **select(refused, blank, offer))


def _scaled_gain(unit: UnitProgram, x: Float[Array, " variables"]) -> Float[Array, "m n"]:
    return product(unit.L.at(x), linalg.inverse(unit.P.at(x)))


def _certificate(
    assessment: Assessment,
    problem: Problem,
    unit: UnitProgram,
    x: Array,
    on_state: Array,
    law: Array,
) -> Certificate:
    """Undo the scaling."""
    scales, link, samples = unit.scales, unit.interconnection, unit.sample_multipliers
    F, G, H = (assessment.has_port * link.common * part.at(x) for part in link.supply)
    P = unit.storage * xp.outer(scales.loop, scales.loop) * unit.P.at(x)
    axes = declared(Certificate)
    multipliers = unit.multipliers | {"coupling_multiplier": link.multiplier}
    fields: dict[str, Any] = {
        name: part.at(x) if axes[name] else part.at(x)[0, 0] for name, part in multipliers.items()
    }
    fields |= problem.noise_model.stored(assessment, samples and samples.at(x))
    for requirement in problem.requirements:
        fields |= requirement.stored(P, on_state)
    return Certificate(
        P=P,
        L=product(law, P),
        F=F / scales.port,
        G=G,
        H=H * scales.port,
        allowance=2 * assessment.local.slack,
        coupling_allowance=2 * assessment.coupling.slack,
        **fields,
    )


def fit_of(assessment: Assessment) -> Fit:
    local, linked, r, p = (
        assessment.local,
        assessment.coupling,
        len(assessment.mean),
        len(assessment.coupling.bound),
    )

    k = r + assessment.disturbances

    def by_end(values: Float[Array, "*rows outputs"]) -> Float[Array, "*rows ends ports"]:
        theirs = values[..., p : len(assessment.present)].reshape(
            *values.shape[:-1], assessment.slots, -1
        )
        itself = xp.assign(xp.zeros_like(theirs[..., :1, :]), np.s_[..., 0, :p], values[..., :p])
        return xp.concatenate([itself, theirs], axis=-2)

    return Fit(
        model=local.estimate[:, :r],
        offset=local.estimate[:, k : k + assessment.has_offset].sum(axis=1),
        mean=assessment.mean,
        samples=local.samples,
        coupling_samples=linked.samples,
        smallest_noise=(assessment.samples or local).smallest,
        smallest_coupling_noise=(assessment.sample_degree or linked).smallest,
        excitation=local.excitation[:r],
        coupling_excitation=by_end(linked.excitation),
        coupling=by_end(assessment.intervals.centre),
        coupling_radius=by_end(assessment.intervals.radius),
        disturbance=local.estimate[:, r:k] if assessment.disturbances else None,
        coarseness=assessment.coarseness,
    )


@substage
def refuse_disagreeing_ends(outcome: Outcome, neighbours: AnyArray) -> Outcome:
    """The one step that looks at two units at once: both methods assume M = M'."""
    lib, status, fit = namespace(outcome, neighbours), outcome.status, outcome.fit
    neighbours = lib.broadcast_to(neighbours, (*status.shape, neighbours.shape[-1]))
    agree = over_axes(ends_agree, status.ndim - 1)(fit.coupling, fit.coupling_radius, neighbours)
    refused = ~agree.all(axis=-1) & is_among(status, *POSED)
    return dataclasses.replace(
        withheld(outcome, refused),
        status=lib.where(refused, lib.int32(Status.COUPLING_NOT_OF_ASSUMED_FORM.value), status),
        margin=lib.where(refused, -lib.inf, outcome.margin),
    )
