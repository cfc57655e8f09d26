"""Which sensor each recorded signal comes from, and so how their errors go together."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ddjax.evidence.blocks import slices
from ddjax.evidence.coupling import diffusive_rows
from ddjax.evidence.recording import Recording
from ddjax.evidence.samples import Samples
from ddjax.evidence.units import UnitData
from ddjax.numerics import xp
from ddjax.numerics.arrays import namespace, product
from ddjax.numerics.reuse import reused

_ROUNDING = 1e-9


class Errors(NamedTuple):
    """Covariances of one sample's errors, or matrices that bound e e' for them."""

    local: Float[Array, "sensors sensors"]
    coupling: Float[Array, "ports ports"]


@reused
def state_outputs(recording: Recording) -> Float[Array, "*batch units p n"]:
    """The C of each output that is identical to a state, and a row of zeros for any other."""
    states, lib = recording.x[..., :-1, :, :], namespace(recording.x, recording.y)
    alike, nonzero = True, False
    for part in slices(recording.samples) if lib is np else [slice(None)]:
        x, y = states[..., part, :, None, :], recording.y[..., part, :, :, None]
        missing = lib.isnan(x) | lib.isnan(y)
        alike &= ((x == y) | missing).all(axis=-4)
        nonzero |= ((x != 0) & ~missing).any(axis=-4)
    same = alike & nonzero
    return 1.0 * (same & (lib.cumsum(same, axis=-1) == 1))


def sample_errors(
    data: UnitData,
    variances: Mapping[str, Float[Array, " _"]],
    theirs: Float[Array, " neighbours"],
    *,
    independent: bool,
) -> Errors:
    """From each channel's variance and that of the neighbours' outputs, or from bounds on |e|².

    An output that is a state has that state's sensor, and a v that is computed from known weights
    has the errors of the outputs. Bounded errors of several units can add up in the worst way.
    """
    assert data.states is not None
    (p, n), m = data.states.shape, len(variances["u"])
    x, u, v, y = xp.split(xp.eye(n + m + 2 * p), [n, n + m, n + m + p])
    by_sensor = xp.concatenate([variances[signal] for signal in "xuvy"])
    y = product(data.states, x) + (1 - data.states.sum(axis=1, keepdims=True)) * y
    together = 1.0 if independent else 1.0 + data.degree
    theirs = theirs * data.present[p:]
    ports = together * xp.concatenate([y @ by_sensor, theirs, variances["v"]])

    foreign, factor = xp.zeros(p), xp.ones(())
    if data.weights is not None:
        M = diffusive_rows(data.weights, p, len(data.present))
        computed = _is_computed(data.coupling, M)
        v = xp.where(computed, product(M[:, :p], y), v)
        foreign, factor = computed * M[:, p:] ** 2 @ theirs, xp.where(computed, together, 1.0)
    sensors = xp.concatenate([x, u, v, y])
    local = product(sensors * by_sensor, sensors.T) + xp.diag(xp.pad(foreign, (n + m, p)))
    return Errors(factor * local, xp.diag(ports))


@reused
def _is_computed(ports: Samples, M: Float[Array, "p outputs"]) -> Bool[Array, ""]:
    y, v = ports.R[: M.shape[1]], ports.Z
    return (xp.abs(v - product(M, y)) <= product(_ROUNDING * xp.abs(M), xp.abs(y))).all()
