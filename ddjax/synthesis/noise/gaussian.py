"""Gaussian noise on the states, with exact sensors.

Only the part of the noise that lies along the regressors moves the fit, and that part hardly grows
with the log. So the set keeps shrinking, even if the deviation is overstated.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.errors import errors_set, largest_energy, projected_energy
from ddjax.evidence.regression import regress
from ddjax.evidence.samples import LARGEST, Samples
from ddjax.evidence.transitions import (
    Transitions,
    coupling_transitions,
    local_transitions,
)
from ddjax.evidence.units import UnitData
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
        noisy = jnp.pad(~data.states.any(axis=1), (n, 0), constant_values=True)
        bounded = bound_matrix(self.stated.noise, noisy)
        regressors = jnp.array(1.0 * data.local.regressors)
        fitted = (needed[: len(mean)], regressors, jnp.arange(n + p) < n, n, bounded)
        return self._fit(data.local, equations, *fitted, data.states, native)

    def coupling_set(
        self, data: UnitData, needed: Bool[Array, " r"], method: Method, native: bool
    ) -> ConsistentSet:
        """In discrete time v may have such noise too, unless it can reach y within the step."""
        if data.steps is not None:
            return Sensor(self.stated).coupling_set(data, needed, method, native)
        assert data.states is not None
        p, outputs = data.sizes.p, len(data.present)
        bounded = bound_matrix(self.stated.coupling_noise, jnp.ones(p, bool))
        regressors = 1.0 * data.present.sum() + data.coupling.regressors - outputs
        noisy = jnp.full(p, data.states.any(axis=1).all())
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
        h, r, samples = equations.steps, data.regressors, data.complete.sum(dtype=jnp.int32)
        weight = (h > 0) / jnp.sqrt(jnp.where(h > 0, h, 1.0))
        rows, instruments = equations.rows * weight, jnp.roll(data.R, -len(needed), 0) * h * weight
        fit = regress(Samples(jnp.concatenate([instruments, rows]), r), native)
        white = on_responses(equations, self.stated.noise_std**2 * jnp.diag(1.0 * gaussian))
        quadrature = jnp.zeros_like(white)
        if equations.quadrature is not None:
            quadrature = equations.quadrature_bound(equations.quadrature * weight, states)

        def within(energy: Array, rows: Array) -> ConsistentSet:
            parts = [
                energy * white,
                0 * white,
                h.sum() * on_responses(equations, bounded),
                quadrature,
            ]
            return errors_set(Samples(rows, r), needed, jnp.stack(parts), samples, len(h), native)

        along = projected_energy(fit.whitener, regressors, gaussian_rows, self.risk)
        found = within(along, fit.estimate @ instruments)
        whole = within(
            largest_energy(jnp.array(1.0 * gaussian_rows), 1.0 * samples, self.risk), rows
        )
        return self.with_level(
            found._replace(
                in_range=found.in_range & ~(jnp.abs(data.rows) >= LARGEST).any(),
                excited=found.excited & whole.excited,
                nonempty=found.nonempty & whole.nonempty,
                smallest=whole.smallest,
            )
        )
