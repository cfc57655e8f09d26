"""Gaussian noise on the states, with exact sensors.

Only the part of the noise that lies along the regressors moves the fit, and that part hardly grows
with the log. So the set keeps shrinking, even if the deviation is overstated.
"""

from jaxtyping import Array, Bool, Float

from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.errors import errors_set, largest_energy, projected_energy
from ddjax.evidence.regression import regress
from ddjax.evidence.samples import Samples
from ddjax.evidence.transitions import (
    Transitions,
    coupling_transitions,
    local_transitions,
)
from ddjax.evidence.units import UnitData
from ddjax.numerics import xp
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.noise.sensor import Sensor
from ddjax.synthesis.noise.statement import SeveralSources, bound_matrix, on_responses


class Gaussian(SeveralSources):
    name = "gaussian"

    def local_set(
        self, data: UnitData, needed: Bool[Array, " r"], mean: Float[Array, " r"], native: bool
    ) -> ConsistentSet:
        assert data.states is not None
        (n, _, p), equations = data.sizes, local_transitions(data, mean, causal=True)
        noisy = xp.pad(~data.states.any(axis=1), (n, 0), constant_values=True)
        bounded = bound_matrix(self.noise, noisy)
        regressors = xp.array(1.0 * data.local.regressors)
        fitted = (needed[: len(mean)], regressors, xp.arange(n + p) < n, n, bounded)
        return self._fit(data.local, equations, *fitted, data.states, native)

    def coupling_set(
        self, data: UnitData, needed: Bool[Array, " r"], method: Method, native: bool
    ) -> ConsistentSet:
        """In discrete time v may have such noise too, unless it can reach y within the step."""
        if data.steps is not None:
            return Sensor.of(self).coupling_set(data, needed, method, native)
        assert data.states is not None
        p, outputs = data.sizes.p, len(data.present)
        bounded = bound_matrix(self.coupling_noise, xp.ones(p, bool))
        regressors = 1.0 * data.present.sum() + data.coupling.regressors - outputs
        noisy = xp.full(p, data.states.any(axis=1).all())
        fitted = (needed[:outputs], regressors, noisy, p, bounded)
        return self._fit(
            data.coupling, coupling_transitions(data, lagging=False), *fitted, data.states, native
        )

    def _fit(
        self,
        data: Samples,
        equations: Transitions,
        needed: Bool[Array, " signals"],
        regressors: Float[Array, ""],
        gaussian: Bool[Array, " q"],
        gaussian_rows: int,
        bounded: Float[Array, "q q"],
        states: Float[Array, "p n"],
        native: bool,
    ) -> ConsistentSet:
        """Project the data on the regressors at the start of each step, which precede its noise."""
        assert self.noise_std is not None
        h, r, samples = equations.steps, data.regressors, data.count
        weight = (h > 0) / xp.sqrt(xp.where(h > 0, h, 1.0))
        rows, instruments = (
            equations.rows * weight,
            xp.roll(data.R, -len(needed), axis=0) * h * weight,
        )
        fit = regress(Samples(xp.concatenate([instruments, rows]), r), native)
        white = on_responses(equations, self.noise_std**2 * xp.diag(1.0 * gaussian))
        quadrature = xp.zeros_like(white)
        if equations.quadrature is not None:
            energy = ((equations.quadrature * weight) ** 2).sum(axis=1)
            quadrature = equations.quadrature_bound(energy, states)

        def within(energy: Array, rows: Array) -> ConsistentSet:
            parts = [
                energy * white,
                0 * white,
                h.sum() * on_responses(equations, bounded),
                quadrature,
            ]
            of_rows = regress(Samples(rows, r), native)
            return errors_set(of_rows, needed, xp.stack(parts), samples, len(h))

        along = projected_energy(fit.whitener, regressors, gaussian_rows, self.risk)
        consistent = within(along, fit.estimate @ instruments)
        whole = within(
            largest_energy(xp.array(1.0 * gaussian_rows), 1.0 * samples, self.risk), rows
        )
        return self.with_level(
            consistent._replace(
                in_range=consistent.in_range & ~data.overflows,
                excited=consistent.excited & whole.excited,
                nonempty=consistent.nonempty & whole.nonempty,
                smallest=whole.smallest,
            )
        )
