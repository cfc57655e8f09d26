"""Errors on the measured signals, averaged over windows whose span is chosen from the data.

The current of a line with inductance lags. At the frequency ω, a line with the time constant T
shows its conductance over 1 + (ω T)².
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.evidence import blocks
from ddjax.evidence.consistent import ConsistentSet
from ddjax.evidence.coupling import degree_bound, diffusive_form, diffusive_rows
from ddjax.evidence.errors import errors_set, largest_energy
from ddjax.evidence.regression import Regression, regress
from ddjax.evidence.samples import Samples
from ddjax.evidence.sensors import Errors, sample_errors
from ddjax.evidence.transitions import Transitions, coupling_transitions, local_transitions
from ddjax.evidence.units import UnitData
from ddjax.evidence.windows import SPANS, Windows, spans_to_try, stacked, windows
from ddjax.numerics import xp
from ddjax.numerics.reuse import reused
from ddjax.synthesis.methods.base import Method
from ddjax.synthesis.noise.statement import (
    SeveralSources,
    bound_matrix,
    exact_where_unused,
    on_responses,
)

# Lines that are learnt may conduct this many times as well as they show.
HIDDEN_CONDUCTANCE = 1.2
# A line is not learnt if the estimate of its (ω T)² is above this.
_LEARNT_LAG = 0.1
# With stated conductances, the lag of the lines may leave this share of v's energy unexplained.
_LAG = 0.04
# And it may move their estimate by as much as an error of this share of v would, which grows with
# the (ω T)² that the fit shows.
_BIAS, _BIAS_BY_LAG = 0.005, 0.3

# The form of the transitions, and the sums and the fit of each span that is tried, widest first.
Tried = tuple[Transitions, Windows, Regression]


class Sensor(SeveralSources):
    name = "sensor"

    def local_set(
        self, data: UnitData, needed: Bool[Array, " r"], mean: Float[Array, " r"], native: bool
    ) -> ConsistentSet:
        """Narrow windows are many, and notice understated noise best. So they have a say too."""
        assert data.states is not None
        (n, _, p), states = data.sizes, data.states
        equations, stack, fits = _local_windows(data.signals, mean, native)
        noisy = xp.pad(~states.any(axis=1), (n, 0), constant_values=True)
        process = 0.0 if self.noise_std is None else self.noise_std**2
        white = on_responses(equations, process * xp.diag(np.arange(n + p) < n))
        bounded = on_responses(equations, bound_matrix(self.noise, noisy))
        gaussian, limited = (errors.local for errors in self._errors(data))

        def consistent_with(sums: Windows, fit: Regression) -> ConsistentSet:
            random = sums.covariance(equations, gaussian) + sums.noise_gain * white
            sources = self._sources(equations, sums, random, limited, bounded, noisy.sum())
            if sums.quadrature is not None:
                sources = xp.assign(sources, 3, equations.quadrature_bound(sums.quadrature, states))
            return self._set(data.local, equations, sums, fit, sources, needed[: len(mean)])

        tried = xp.vmap(consistent_with)(stack, fits)
        best = xp.argmin(_uncertainty(tried, n))
        witnesses = (xp.arange(len(tried.excited)) >= best) & tried.excited
        chosen = xp.picked(tried, best)
        return self.with_level(
            chosen._replace(
                nonempty=(tried.nonempty | ~witnesses).all() & chosen.nonempty,
                smallest=xp.where(witnesses, tried.smallest, chosen.smallest).max(),
            )
        )

    def coupling_set(
        self, data: UnitData, needed: Bool[Array, " r"], method: Method, native: bool
    ) -> ConsistentSet:
        p, needed = data.sizes.p, needed[: len(data.present)]
        lagging = data.weights is not None and data.steps is not None
        equations, stack, fits = _coupling_windows(data.signals, lagging, native)
        bounded = on_responses(equations, bound_matrix(self.coupling_noise, xp.ones(p, bool)))
        gaussian, limited = (errors.coupling for errors in self._errors(data))

        def consistent_with(sums: Windows, fit: Regression) -> ConsistentSet:
            random = sums.covariance(equations, gaussian)
            sources = self._sources(equations, sums, random, limited, bounded, xp.array(p))
            if data.weights is not None:
                M = diffusive_rows(data.weights, p, len(data.present))
                M = xp.nan_to_num(M, posinf=0.0, neginf=0.0)
                sources = _at_the_weights(sources, equations, M)
                sources = with_lag(sources, sums, M) if lagging else sources
            return self._set(data.coupling, equations, sums, fit, sources, needed)

        tried = xp.vmap(consistent_with)(stack, fits)
        best = xp.argmin(_uncertainty(tried, p) + 1e3 * ~tried.nonempty)
        consistent = xp.picked(tried, best)
        if data.steps is not None:
            sums = xp.picked(stack, best)
            if lagging:
                consistent = with_the_lag_seen(consistent, sums, len(data.present))
            else:
                consistent = learnt_despite_lag(consistent, sums, data.present)
        return self.with_level(consistent)

    def _errors(self, data: UnitData) -> tuple[Errors, Errors]:
        """The Gaussian ones and the bounded ones."""
        assert data.neighbour_errors is not None
        (n, m, p), std, bound = data.sizes, self.sensor_std, self.sensor_noise
        widths = dict(zip("xuvy", (n, m, p, p), strict=True))
        variances = {s: xp.zeros(k) if std is None else std[s] ** 2 for s, k in widths.items()}
        bounds = {
            s: xp.full(k, 0.0 if bound is None or s == "u" else bound) for s, k in widths.items()
        }
        return (
            sample_errors(data, variances, data.neighbour_errors[0], independent=True),
            sample_errors(data, bounds, data.neighbour_errors[1], independent=False),
        )

    def _sources(
        self,
        equations: Transitions,
        sums: Windows,
        random: Float[Array, "rows rows"],
        limited: Float[Array, "sensors sensors"],
        bounded: Float[Array, "rows rows"],
        noisy_rows: Array,
    ) -> Float[Array, "4 rows rows"]:
        if self.confidence is not None:
            random *= largest_energy(1.0 * noisy_rows, sums.count, self.risk / SPANS)
        sensors = sums.count * sums.span * sums.covariance(equations, limited)
        noise = sums.duration * sums.noise_gain * bounded
        return xp.stack([random, sensors, noise, xp.zeros_like(noise)])

    def _set(
        self,
        data: Samples,
        equations: Transitions,
        sums: Windows,
        fit: Regression,
        sources: Float[Array, "4 rows rows"],
        needed: Bool[Array, " signals"],
    ) -> ConsistentSet:
        sources = exact_where_unused(sources, equations, needed)
        consistent = errors_set(fit, needed, sources, data.count, data.length)
        enough = sums.count > (fit.energy > 0).sum() * needed.any()
        return consistent._replace(
            in_range=consistent.in_range & ~data.overflows,
            excited=consistent.excited & enough,
            window=sums.span.astype(xp.int32),
        )


@reused
def _local_windows(data: UnitData, mean: Float[Array, " r"], native: bool) -> Tried:
    of_block = functools.partial(local_transitions, data, mean)
    return _all_windows(of_block, data.local.length, data.steps is not None, native)


@reused
def _coupling_windows(data: UnitData, lagging: bool, native: bool) -> Tried:
    of_block = functools.partial(coupling_transitions, data, lagging=lagging)
    continuous, length = data.steps is not None, data.coupling.length
    return _all_windows(of_block, length, continuous, native, widest=lagging, with_rows=continuous)


def _all_windows(
    of_block: Callable[[blocks.Block], Transitions],
    length: int,
    continuous: bool,
    native: bool,
    *,
    widest: bool = False,
    with_rows: bool = False,
) -> Tried:
    equations = of_block(blocks.glimpse(length))
    spans = spans_to_try(length, equations.regressors, continuous=continuous)
    each = windows(equations, of_block, length, spans[:1] if widest else spans, native)
    fits = [regress(Samples(sums.rows, equations.regressors), native) for sums in each]
    fit = jax.tree.map(lambda *leaves: xp.stack(leaves), *fits)
    return equations, stacked(each, with_rows=with_rows), fit


def _uncertainty(tried: ConsistentSet, rows: int) -> Float[Array, " spans"]:
    """The logarithm of the typical variance of an entry in these first rows of Θ."""
    allowed = tried.samples[:, None] * (xp.diagonal(tried.bound, axis1=1, axis2=2) + tried.slack)
    spread = xp.maximum(allowed - xp.diagonal(tried.residual, axis1=1, axis2=2), allowed / 20)
    columns = (tried.whitener**2).sum(axis=1)
    score = xp.log(spread[:, :rows]).mean(axis=1)
    used = columns > 0
    score += xp.log(xp.where(used, columns, 1.0)).sum(axis=1) / xp.maximum(used.sum(axis=1), 1)
    return xp.where(tried.excited, score, 1e6)


def _at_the_weights(sources: Array, equations: Transitions, M: Float[Array, "p outputs"]) -> Array:
    """Move the errors of the outputs to v, at the largest weights that there can be.

    The outputs then need not stand clear of their noise, as on stiff lines they do not.
    """
    p, outputs = M.shape
    T = xp.pad(
        xp.hstack([M, xp.eye(p)]),
        ((equations.regressors, 0), (equations.regressors - outputs, 0)),
    )
    return T @ sources @ T.T


def with_lag(sources: Array, sums: Windows, M: Float[Array, "1 outputs"]) -> Array:
    """Slow lines bring far less than the M y of their conductances, which then sets the scale."""
    currents = xp.concatenate([sums.rows[-1:], M @ sums.rows[-1 - M.size : -1]])
    return xp.assign(sources, (3, -1, -1), _LAG * _variation(currents, sums).max())


def with_the_lag_seen(consistent: ConsistentSet, sums: Windows, outputs: int) -> ConsistentSet:
    """The residual shows how much of the allowance for lag is used, and the rest is given back."""
    assert consistent.shares is not None
    total, lag = consistent.samples * consistent.widened(3), consistent.shares[3]
    spread = xp.maximum(total * (1 - lag) ** 2 - consistent.residual, consistent.residual)
    rates = sums.rows[-2 - 2 * outputs : -1 - outputs]
    lagging = _variation(consistent.estimate[0, -1 - outputs :] @ rates, sums)
    seen = xp.minimum(lagging / (_variation(sums.rows[-1], sums) + 1e-300), 1.0)
    spread += total * lag**2 * (_BIAS + _BIAS_BY_LAG * seen) ** 2 / _LAG
    return consistent._replace(ellipsoid=consistent.ellipsoid._replace(spread=spread))


def learnt_despite_lag(
    consistent: ConsistentSet, sums: Windows, present: Bool[Array, " outputs"]
) -> ConsistentSet:
    """Refuse a line that lags much or shows no current at all, and pay for the lag of the others.

    A set that holds no diffusive coupling stays as it is, and is refused for that.
    """
    outputs, ellipsoid = len(present), consistent.ellipsoid
    rates, levels = xp.split(sums.rows[-1 - 2 * outputs : -1], 2)
    in_phase = consistent.estimate[0, :outputs] ** 2 * _variation(levels - levels[0], sums)
    lagging = consistent.estimate[0, -outputs:] ** 2 * _variation(rates - rates[0], sums)
    (centre, radius), is_diffusive = diffusive_form(ellipsoid, present)
    learnt = (centre[0] > radius[0]) & (lagging <= _LEARNT_LAG * in_phase)
    judged = consistent.usable & is_diffusive & present[1:].any()

    hidden = (HIDDEN_CONDUCTANCE - 1) * xp.maximum(degree_bound(ellipsoid), 0.0)
    growth = 1 + judged * hidden / xp.where(judged, ellipsoid.radius()[0, 0], 1.0)
    return consistent._replace(
        ellipsoid=ellipsoid._replace(spread=ellipsoid.spread * growth**2),
        excited=consistent.excited & ((learnt | ~present)[1:].all() | ~judged),
    )


def _variation(rows: Float[Array, "*rows windows"], sums: Windows) -> Float[Array, "*rows"]:
    return (rows**2).sum(axis=-1) - rows.sum(axis=-1) ** 2 / xp.maximum(sums.count, 1)
