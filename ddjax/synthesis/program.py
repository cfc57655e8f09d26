"""One unit's program: dissipativity, the method's condition on it, and each requirement."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ddjax.evidence.axes import Sizes
from ddjax.numerics import xp
from ddjax.numerics.arrays import product
from ddjax.numerics.stages import substage
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder, Posed
from ddjax.sdp.program import Program, Start
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import Interconnection, UnitLMI
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.requirements.cost import scaled_noise
from ddjax.synthesis.scaling import Scales


class UnitProgram(NamedTuple):
    """A program, its scaled variables, and what takes them back to physical units.

    Attributes:
        multipliers: by their fields in the certificate, in physical units.
        storage: the factor of P, beside those of its states.
        noise: how large white noise of unit variance is in the scaled inequality.
    """

    posed: Posed
    P: Affine
    L: Affine
    multipliers: dict[str, Affine]
    sample_multipliers: Affine | None
    interconnection: Interconnection
    scales: Scales
    storage: Float[Array, ""]
    noise: Float[Array, ""]

    @property
    def program(self) -> Program:
        return self.posed.program

    @property
    def start(self) -> Start:
        return self.posed.start


@substage
@functools.partial(xp.jit, static_argnums=2)
def pose_units(assessment: Assessment, problem: Problem, sizes: Sizes) -> UnitProgram:
    return xp.vmap(functools.partial(pose, sizes=sizes))(assessment, problem)


def pose(assessment: Assessment, problem: Problem, sizes: Sizes) -> UnitProgram:
    problem = problem.sanitized()[0]
    method, time, targets = problem.method, problem.time, problem.targets
    coupling = xp.where(
        assessment.has_port & assessment.accepted, method.coupling_gain(assessment, targets), 0.0
    )
    scales = time.scales(assessment, sizes, coupling)
    size = len(scales.loop)
    to_law = time.to_law(assessment, size)

    build = Builder()
    multiplier = build.variable(build.model.scalar(), 1.0)
    P = build.variable(build.model.symmetric(size), 0.5 * np.eye(size))
    if targets.gain is None:
        L = build.variable(build.model.matrix(sizes.m, size), 0.0)
    else:
        gain = targets.gain if to_law is None else product(targets.gain, 2 * np.eye(size) - to_law)
        L = P.premultiplied(gain * scales.loop / scales.input[:, None])
    build.bounded(P.trace() * (1 / size) + multiplier)

    link = method.interconnect(build, assessment, scales, targets)
    lmi = time.dissipation(build, assessment, scales, (P, L, multiplier), link.applied, targets)
    unit = UnitLMI(build, P, L, lmi, scales, link, to_law)
    samples = problem.noise_model.add_multipliers(unit, assessment)
    for requirement in problem.requirements:
        requirement.constrain(unit)
    build.with_margin(lmi.block)

    multipliers = {"multiplier": multiplier * (1 / lmi.balance)} | lmi.multipliers
    return UnitProgram(
        posed=build.finish(),
        P=P,
        L=L,
        multipliers={name: part * unit.storage for name, part in multipliers.items()},
        sample_multipliers=samples and samples * (unit.storage / lmi.balance),
        interconnection=link,
        scales=scales,
        storage=unit.storage / scales.time,
        noise=scaled_noise(unit).mean(),
    )
