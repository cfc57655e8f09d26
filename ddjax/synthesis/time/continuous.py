"""A differential equation under a digital controller. docs/circuits.md has the derivation.

The inequality is that of the transposed loop, with the storage η'P η. Two operators stand for the
digital controller, and only their gains are used:

- Hold and delay make u = K ξ − Δ(K ξ̇), where Δ has a gain of at most τ.
- An integrator by the trapezoid rule has ż = −y − δ(ẏ), where δ has a gain of at most κ.
"""

import math
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.evidence.axes import Sizes
from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.recording import Recording
from ddjax.evidence.samples import Samples
from ddjax.evidence.units import UnitData
from ddjax.numerics import linalg, xp
from ddjax.numerics.arrays import AnyArray
from ddjax.numerics.reuse import reused
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import Dissipation, Supply, Targets
from ddjax.synthesis.scaling import Scales, unit_scales
from ddjax.synthesis.specification import MOST_PERIODS
from ddjax.synthesis.time.base import Time

# A log is too coarse if the fastest mode turns by more than this in a step, in radians, or if a
# state's mean square step is more than this share of its variance.
COARSEST_TURN, ROUGHEST = 0.5, 0.8
# Time is measured in this many τ, or by the plant where that is faster.
_UNIT_OF_TIME = 10.0
# The hold's multiplier grows with K P K', and stands for the effort with this weight.
_EFFORT = 0.5


class Continuous(Time):
    name, speed, has_alpha = "continuous", "decay", False
    longest_delay, fastest_decay = MOST_PERIODS, 0.99
    chosen_by: ClassVar = {"continuous": True}
    line_time_constant: Float[AnyArray, "..."] | None

    def steps(self, recording: Recording) -> Float[AnyArray, "*batch samples"] | None:
        return recording.steps

    def admits(
        self, data: UnitData, local: ConsistentSet, targets: Targets, step_variance: Any
    ) -> tuple[Bool[Array, ""], Any]:
        """The trapezoid rule needs a smooth log, and the integrator an output that is a state."""
        assert data.steps is not None
        assert data.states is not None
        n = data.sizes.n
        variation, moves, count, step = _movement(data.local, data.steps, n)
        moves = moves - count * step_variance
        turn = xp.where(local.excited, step * linalg.spectral_radius(local.estimate[:n, :n]), 0.0)
        roughness = xp.sqrt(xp.maximum(moves / (variation + 1e-300), 0.0).max() / ROUGHEST)
        coarseness = xp.stop_gradient(xp.maximum(turn / COARSEST_TURN, roughness))
        applies = (coarseness <= 1) & (data.states.any() | (not self.form.integral))
        if targets.decay is not None:
            applies &= (targets.lag < 1) & (targets.decay * self._age < 1)
        return applies, coarseness

    @property
    def _age(self) -> Float[Array, ""]:
        """The longest time from a sample to the last moment at which its command acts."""
        return self.form.step * (1 + self.form.delay)

    def _gains(self, decay: Any) -> tuple[Array, Array]:
        """τ and κ, for signals that are weighted by exp(decay·t) ≤ 1 / (1 − decay·t)."""
        period, D = self.form.step * (1 + 1e-9), self.form.delay
        tau = period * (math.sqrt(D * D + D + 0.5) if D else 0.6367)
        lost = xp.minimum(decay * self._age, 1 - 1e-9)
        return tau / (1 - lost), period / math.sqrt(12) / (1 - lost / (1 + D))

    def scales(self, assessment: Assessment, sizes: Sizes, coupling: Float[Array, ""]) -> Scales:
        """Those of the plant that one step of Euler's rule gives, over the unit of time."""
        (n, m, p), (centre, spread, whitener) = sizes, assessment.local.ellipsoid
        A, tau = centre[:n, :n], self._gains(0.0)[0]
        time = xp.rsqrt((_UNIT_OF_TIME * tau) ** -2 + xp.sqrt(((A * A.T) ** 2).sum() + 1e-200))
        rows = xp.pad(xp.full(n, time), (0, p), constant_values=1.0)
        held = np.eye(n + p, centre.shape[1]) * (np.arange(n + p) < n)[:, None]
        stepped = (rows[:, None] * centre + held, xp.outer(rows, rows) * spread, whitener)
        scales = unit_scales(stepped, rows**2 * assessment.noise_energy, sizes, 0.0 * coupling)
        # Dissipativity needs P C' near B2. On stiff lines B2 is large, so C is made as large.
        through = time * coupling * (centre[n:, :n] @ centre[:n, n + m : n + m + p]).sum()
        return scales._replace(
            output=scales.output / (1 + through**2) ** 0.25,
            coupling=coupling,
            memory=xp.full(p * self.form.integral, time * scales.output),
            time=time,
        )

    def to_law(self, assessment: Assessment, size: int) -> Float[Array, "N N"] | None:
        """The trapezoid rule's z is that of z ← z + period·(r − y), less period·y / 2."""
        if not self.form.integral or assessment.states is None:
            return None
        return xp.assign(xp.eye(size), np.s_[-1:, :-1], -self.form.step / 2 * assessment.states)

    def dissipation(
        self,
        build: Builder,
        assessment: Assessment,
        scales: Scales,
        variables: tuple[Affine, Affine, Affine],
        supply: Supply,
        targets: Targets,
    ) -> Dissipation:
        """The form −2 η'P (ρ + K'ρ_u + σ η) with η = a − κ C's − τ K't, and the operators' terms.

        Here ρ and ρ_u are the columns of the state and of u, and s and t are the outputs of the two
        operators. All of it is linear in P and L = K P, but for 2 τ t'(K P K') g with
        g = ρ_u − σ τ t. That is at least −τ/2 (t − g)'(K P K')(t − g), a Schur complement.
        """
        (P, L, multiplier), (m, n) = variables, variables[1].shape
        decay = 0.0 if targets.decay is None else targets.decay
        sigma, (tau, kappa) = decay * scales.time, (g / scales.time for g in self._gains(decay))
        systems, to_response = self.systems(assessment, scales, scales.time, keeps=0.0)
        lmi, columns = Dissipation.around(build, systems, to_response, multiplier, supply)
        block, eta = lmi.block, lmi.response[:n]
        s, t, last = block.rows(int(self.form.integral)), block.rows(m), block.rows(n)
        rows, columns = np.eye(block.size), xp.pad(columns, ((0, len(s) + m + n), (0, 0)))
        eta_columns, rho_u = rows[:, eta], columns[:, n : n + m]

        hold = build.variable(build.model.symmetric(m), np.eye(m))
        build.bounded(hold.trace() * (1 / m))
        multipliers = {"hold_multiplier": hold * xp.outer(scales.input, scales.input)}
        if self.form.integral:
            assert assessment.states is not None
            # In the scale of the integrator's own y, its error enters its row with the weight 1.
            unit = scales.memory[0] / scales.time
            C = xp.pad(assessment.states * scales.state / unit, ((0, 0), (0, 1)))
            eta_columns = eta_columns - kappa * rows[:, s] @ C
            eta = block.directions(eta_columns)
            weight = build.variable(build.model.scalar(), 0.25)
            build.bounded(weight)
            block.add(s, weight)
            block.add(lmi.response[n - 1 : n], -weight)
            multipliers["integral_multiplier"] = weight * unit**2

        u = block.directions(rho_u)
        block.add_pair(eta, -P, block.directions(columns[:, :n] + sigma * eta_columns))
        block.add_pair(u, -L, eta)
        block.add_pair(t, L, block.directions(tau * (columns[:, :n] + 2 * sigma * eta_columns)))
        apart = xp.sqrt(tau / 2) * ((1 + sigma * tau) * rows[:, t] - rho_u)
        block.add_pair(block.directions(apart), L, last)
        block.add(last, P)
        block.add(t, hold)
        block.add(u, -hold)
        if targets.gain is None:
            self.prefer(build, P.where(P.rows >= len(scales.state)), hold.trace() * _EFFORT)
        return lmi._replace(multipliers=multipliers)


@reused
def _movement(samples: Samples, steps: Float[Array, " samples"], n: int) -> tuple[Array, ...]:
    """Each state's squared deviations and squared steps, their number, and a step's seconds."""
    usable = samples.complete & (steps > 0)
    x, following, h = samples.R[:n], samples.Z[:n], xp.where(usable, steps, 0.0)
    count = xp.maximum(usable.sum(), 1)
    mean = (x * usable).sum(axis=1, keepdims=True) / count
    variation = (((x - mean) * usable) ** 2).sum(axis=1)
    moves = (((following - x) * usable) ** 2).sum(axis=1)
    return variation, moves, count, xp.sqrt((h**3).sum() / (h.sum() + 1e-300))
