"""Whether a design's `input_range` leaves u room, at the operating point and under noise."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.laws.law import Law
from ddjax.laws.parts import FILTER
from ddjax.laws.system import commander
from ddjax.numerics.precision import is_traced
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status
from ddjax.text import named, spelled

# Gaussian noise saturates u if this many standard deviations of it do.
_DEVIATIONS = 3.0
_MOST_ROWS = 4096


def vet_input_range(design: Design, recording: Recording) -> None:
    """Refuse a range that misses the operating point, and warn if noise alone would fill it."""
    if design.specification.input_range is None or is_traced((design, recording)):
        return
    design, (n, m, _) = jax.tree.map(np.asarray, design), design.padded
    u0 = design.fit.mean[..., n : n + m]
    low, high = np.moveaxis(design.specification.input_range + 0 * u0[..., None], -1, 0)
    used = np.arange(m) < np.array([size.m for size in design.unit_sizes])[:, None]
    is_zero = not design.problem.noise_model.has_offset
    # A unit whose data were refused has zeros for its means.
    has_point = is_zero | design.fit.mean.any(axis=-1) | (design.status == Status.CERTIFIED)
    for *network, i, k in np.argwhere(used & has_point[..., None] & ((u0 < low) | (u0 > high)))[:1]:
        place = (*network, i, k)
        raise InputError(
            f"{spelled('input_range')} of {design.unit_names[i]} runs from {low[place]:g} to "
            f"{high[place]:g}, and must hold the operating point, where u{k + 1} is {u0[place]:g}"
            + f". To work around the log's means, use {spelled('operating_point', 'estimate')}"
            * is_zero
        )
    if design.status.ndim == 1:
        _warn_of_noise(design, jax.tree.map(np.asarray, recording))


def _warn_of_noise(design: Design, recording: Recording) -> None:
    law, model = Law.of(design), design.problem.noise_model
    responses, units = first_responses(law), len(law.gain)
    std, bound = model.sensor_std, model.sensor_noise
    swing: Any = 0.0
    if std is not None or bound is None:
        deviations = _residuals(design, recording, law) if std is None else std["x"]
        scaled = responses * np.broadcast_to(deviations, (units, law.padded.n))[:, None]
        swing += _DEVIATIONS * np.sqrt((scaled**2).sum(axis=(0, -1)))
    if bound is not None:
        swing += np.sqrt(bound)[..., None] * np.linalg.norm(responses, axis=-1).sum(axis=0)
    room = np.abs(np.asarray(law.input_range)).min(axis=-1)
    excess = np.where((design.status == Status.CERTIFIED)[:, None], swing - room, np.nan)
    if not (noisy := np.flatnonzero((excess > 0).any(axis=1))).size:
        return
    worst = np.unravel_index(np.nanargmax(excess), excess.shape)
    is_estimated = std is None and bound is None
    source = "sensor noise of the size of the fit's residual" if is_estimated else "sensor noise"
    warnings.warn(
        f"{named([design.unit_names[i] for i in noisy])}: {source} alone would saturate u. It "
        f"moves the command by about {swing[worst]:.3g}, and the nearer limit is {room[worst]:.3g} "
        f"from the operating point. A larger {spelled('input_weight')} gives a calmer law.",
        stacklevel=4,
    )


def first_responses(law: Law) -> Float[np.ndarray, "steps units m n"]:
    """The commands after one wrong sample of x, for as long as the law's delay and filters hold it.

    Later ones depend on the plant's answer, and a law alone need not even be stable.
    """
    (A, B, C, D), (n, m, _) = commander(law), law.padded
    responses, state = [D[..., :n]], B[..., :n]
    for _ in range(law.delay + law.blocks(FILTER)):
        state = state + B[..., -m:] @ responses[-1]
        responses.append(C @ state)
        state = A @ state
    return np.array(responses)


def _residuals(design: Design, recording: Recording, law: Law) -> Float[np.ndarray, "units n"]:
    """The deviation of what is left of the next x, by a fit with as long a memory as the law's."""
    rows = min(len(recording.x) - 1, len(recording.u), _MOST_ROWS)
    signals = (recording.x, recording.u, recording.v, recording.d)
    present = np.concatenate([one[:rows] for one in signals if one is not None], axis=-1)
    lags = min(law.delay + law.blocks(FILTER), rows - 1)
    past = np.concatenate([present[k : rows - lags + k] for k in range(lags + 1)], axis=-1)
    following, deviations = recording.x[lags + 1 : rows + 1], np.zeros(law.gain.shape[::2])
    index = {name: i for i, name in enumerate(recording.unit_names)}
    for k, name in enumerate(design.unit_names):
        if (i := index.get(name)) is None:
            continue
        complete = np.isfinite(past[:, i]).all(axis=1) & np.isfinite(following[:, i]).all(axis=1)
        if (freedom := complete.sum() - past.shape[-1] - 1) > 0:
            R, Z = (one[complete, i] - one[complete, i].mean(axis=0) for one in (past, following))
            errors = (Z - R @ np.linalg.lstsq(R, Z)[0])[:, : law.padded.n]
            deviations[k, : errors.shape[1]] = np.sqrt((errors**2).sum(axis=0) / freedom)
    return deviations
