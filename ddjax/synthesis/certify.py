"""From a solver's point to a verdict. Only the check here, outside the solver, certifies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ddjax import linalg
from ddjax.arrays import product, select
from ddjax.sdp.solver import ACCEPTABLE
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.problem import UnitProblem
from ddjax.synthesis.result import Certificate, Fit, SampleCertificate, Status
from ddjax.synthesis.specification import Specification

# A solver that claims a larger margin than this, for a point that fails the check, has failed.
_CREDIBLE_MARGIN = 1e-5


class Outcome(NamedTuple):
    """The array fields of a `Design`."""

    status: Int[Array, "*units"]
    gain: Float[Array, "*units m n"]
    margin: Float[Array, "*units"]
    degree_bound: Float[Array, "*units"]
    certificate: Certificate
    fit: Fit


def passes(
    problem: UnitProblem, x: Float[Array, " variables"], gain_is_given: bool
) -> Bool[Array, ""]:
    """Whether the LMIs hold strictly, with no margin, for the very gain that is handed out."""
    problem, x = jax.lax.stop_gradient((problem, x))
    unknowns = problem.unknowns
    if not gain_is_given:
        x = unknowns.L.replace(x, product(_scaled_gain(problem, x), unknowns.P.at(x)))
    return problem.program.holds_strictly(unknowns.margin.replace(x, 0.0))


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
    given = specification.gain is not None
    posed = found.refusal == Status.CERTIFIED.value
    certified = posed & passes(problem, optimum, given)
    x = optimum if centre is None else jnp.where(passes(problem, centre, given), centre, optimum)
    x = jnp.where(certified, x, jax.lax.stop_gradient(problem.start.x))

    solved = error < ACCEPTABLE
    failure = jnp.where(
        solved & (margin < _CREDIBLE_MARGIN), Status.INFEASIBLE.value, Status.SOLVER_FAILURE.value
    )
    status = jnp.where(posed & ~certified, failure, found.refusal).astype(jnp.int32)
    margin = jnp.where(solved, margin, jax.lax.stop_gradient(problem.unknowns.margin.at(x)[0, 0]))
    gain = specification.gain
    if gain is None:
        gain = problem.scales.input[:, None] * _scaled_gain(problem, x) / problem.scales.state
    bounded = found.coupling.usable & found.well_formed & (specification.method == "diffusive")
    if found.sample_degree is not None:
        bounded &= found.sample_degree.nonempty
    gain, certificate = withhold(
        (gain, _certificate(found, specification, problem, x, gain)), certified
    )
    return Outcome(
        status=status,
        gain=gain,
        margin=jnp.where(certified | (posed & solved), margin, -jnp.inf),
        degree_bound=jnp.where(bounded, found.degree_bound, jnp.nan),
        certificate=certificate,
        fit=_fit(found, specification),
    )


def withhold(
    offer: tuple[Array, Certificate], certified: Bool[Array, "*units"]
) -> tuple[Array, Certificate]:
    """A gain without a certificate is never offered."""
    blank = jax.tree.map(
        lambda leaf: jnp.full_like(leaf, jnp.nan if leaf.dtype == float else 0), offer
    )
    return select(certified, offer, blank)


def _scaled_gain(problem: UnitProblem, x: Float[Array, " variables"]) -> Float[Array, "m n"]:
    return product(problem.unknowns.L.at(x), linalg.inverse(problem.unknowns.P.at(x)))


def _certificate(
    found: Assessment, specification: Specification, problem: UnitProblem, x: Array, gain: Array
) -> Certificate:
    """Undo the scaling, so that G = α/2 for `diffusive` and b = 1 for `general`."""
    unknowns, scales = problem.unknowns, problem.scales
    coupling = jnp.where(scales.coupling > 0, scales.coupling, 1.0)
    common = jnp.ones(())
    if specification.method == "general":
        common = jnp.maximum(found.degree, 1) / coupling
    storage = common / (coupling * scales.output**2)
    F, G, H = (found.ported * common * part.at(x) for part in unknowns.supply)
    tau = unknowns.coupling_multiplier.at(x)[0, 0] * common * coupling * problem.coupling_balance

    per_sample = None
    if found.samples is not None and unknowns.sample_multipliers is not None:
        degree = found.sample_degree
        per_sample = SampleCertificate(
            index=found.samples.kept,
            multipliers=unknowns.sample_multipliers.at(x)[:, 0] * storage / problem.balance,
            witness=_with_offset_column(found.samples.witness, specification),
            degree_dual=None if degree is None else degree.sample_dual,
            sign_dual=None if degree is None else degree.sign_dual,
            weight_witness=None
            if degree is None
            else _with_offset_column(degree.witness, specification),
        )
    P = storage * jnp.outer(scales.state, scales.state) * unknowns.P.at(x)
    return Certificate(
        P=P,
        L=product(gain, P),
        F=F / coupling,
        G=G,
        H=H * coupling,
        multiplier=unknowns.multiplier.at(x)[0, 0] * storage / problem.balance,
        coupling_multiplier=tau,
        allowance=2 * found.local.slack,
        coupling_allowance=2 * found.coupling.slack,
        per_sample=per_sample,
    )


def _with_offset_column(values: Array, specification: Specification) -> Array:
    if specification.operating_point == "estimate":
        return values
    return jnp.concatenate([values, jnp.zeros_like(values[..., :1])], axis=-1)


def _fit(found: Assessment, specification: Specification) -> Fit:
    system = _with_offset_column(found.local.estimate, specification)
    smallest, smallest_coupling = found.local.smallest, found.coupling.smallest
    if found.samples is not None:
        smallest = found.samples.smallest
    if found.sample_degree is not None:
        smallest_coupling = found.sample_degree.smallest
    return Fit(
        model=system[:, :-1],
        offset=system[:, -1],
        mean=found.mean,
        samples=found.local.samples,
        coupling_samples=found.coupling.samples,
        smallest_noise=smallest,
        smallest_coupling_noise=smallest_coupling,
        excitation=found.local.excitation[: len(found.mean)],
        coupling_excitation=found.coupling.excitation[: len(found.present)],
        coupling=found.intervals.centre,
        coupling_radius=found.intervals.radius,
    )
