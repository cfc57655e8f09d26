"""One unit's program: dissipativity, the method's condition on it, and each requirement."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ddjax.evidence.sizes import Sizes
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.sdp.program import Program, Start
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import UnitLMI
from ddjax.synthesis.loops.discrete import dissipation
from ddjax.synthesis.methods.base import Interconnection
from ddjax.synthesis.scaling import Scales, scale_set, unit_scales
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.variants import variants


class UnitProblem(NamedTuple):
    """A program, its scaled variables, and what takes them back to physical units."""

    program: Program
    start: Start
    margin: Affine
    goal: Float[Array, " variables"] | None
    P: Affine
    L: Affine
    multiplier: Affine
    sample_multipliers: Affine | None
    interconnection: Interconnection
    scales: Scales
    balance: Float[Array, ""]


def pose(found: Assessment, specification: Specification, sizes: Sizes) -> UnitProblem:
    n, m, p = sizes
    chosen = variants(specification.sanitized()[0])
    (noise_model, method, requirements), targets = chosen, chosen.targets
    coupling = jnp.where(found.has_port & found.accepted, method.coupling_gain(found, targets), 0.0)
    scales = unit_scales(found.local, sizes, coupling, found.accepted)
    systems = scale_set(found.local.ellipsoid, scales.to_rows(p), scales.from_columns(p))

    build = Builder()
    multiplier = build.variable(build.model.scalar(), 1.0)
    P = build.variable(build.model.symmetric(n), 0.5 * np.eye(n))
    if targets.gain is None:
        L = build.variable(build.model.matrix(m, n), 0.0)
    else:
        L = P.premultiplied(targets.gain * scales.state / scales.input[:, None])
    build.bounded(P.trace() * (1 / n) + multiplier)

    link = method.interconnect(build, found, scales, targets)
    lmi = dissipation(build.model, systems, P, L, link.supply, multiplier, targets)
    unit = UnitLMI(build, P, L, lmi, scales)
    samples = noise_model.add_multipliers(unit, found)
    for requirement in requirements:
        requirement.constrain(unit)
    build.with_margin(lmi.block)
    variables = (P, L, multiplier, samples)
    return UnitProblem(*build.finish(), *variables, link, scales, systems.balance)
