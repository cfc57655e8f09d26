"""Withdraw the certificates that a log refutes, and warn of what it leaves in doubt."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.option import spelled
from ddjax.options import GIVEN
from ddjax.precision import is_eager, is_traced
from ddjax.refutation.findings import Finding
from ddjax.refutation.patches import Log
from ddjax.refutation.result import Check
from ddjax.synthesis.check import findings, for_each_network, on_host, places, require_eager
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status
from ddjax.text import named, rounded


def is_wanted(check: bool | None, recording: Recording, *others: Any) -> bool:
    """By default a check runs for one network, outside jit, vmap and grad."""
    if check is None:
        return not (recording.batch_shape or is_traced((recording, others))) and is_eager()
    if not isinstance(check, bool | np.bool):
        raise InputError(f"check must be True, False or None; got {check!r}")
    if check:
        require_eager(recording, others)
    return bool(check)


def checked(design: Design, recording: Recording, check: bool | None) -> Design:
    """The design with its check, if that is wanted."""
    if not is_wanted(check, recording, design):
        return design
    if not recording.batch_shape:
        warn_of_understated_noise(design, recording)
    return with_check(design, for_each_network(findings, design, recording))


def with_check(design: Design, found: Check) -> Design:
    """A refuted unit gets its status and loses its gains. Its conditional certificate stays."""
    if found.finding.ndim == 1:
        warn_of_doubts(found)
    refuted = np.asarray(found.refuted_units)
    if not refuted.any():
        return dataclasses.replace(design, check=found)
    xp = design.status.__array_namespace__()
    gains = {
        name: xp.where(refuted[..., None, None], np.nan, gain)
        for name in GIVEN
        if (gain := getattr(design, name)) is not None
    }
    status = xp.where(refuted, Status.REFUTED.value, design.status)
    return dataclasses.replace(design, check=found, status=status, **gains)


def warn_of_doubts(found: Check) -> None:
    """What does not refute a law, and what its user must still know."""
    for doubt in (Finding.IN_DOUBT, Finding.ALIAS):
        if len(units := np.flatnonzero(found.finding == doubt)) and not found.refuted:
            names = named([found.unit_names[i] for i in units])
            warnings.warn(f"{names}: {doubt.sentence(found.figure[units].max())}", stacklevel=2)


def warn_of_understated_noise(design: Design, recording: Recording) -> None:
    """A certificate needs the bound in each direction only, which is less than the option says."""
    stated, low = design.specification, {}
    other = (stated.sensor_std, stated.sensor_noise, stated.noise_std, stated.noise.shape)
    if stated.continuous or any(one is not None for one in (*other, stated.noise.weighting)):
        return
    design, log = on_host(design), Log(on_host(recording))
    levels = np.broadcast_to(stated.noise.level, design.status.shape)
    if design.certificate.later_bound is not None:
        levels = np.maximum(levels, design.certificate.later_bound.max(axis=(1, 2)))
    for k, i in enumerate(places(recording, design.unit_names)):
        is_judged = i >= 0 and log.observed[i] and design.status[k] == Status.CERTIFIED
        if is_judged and (norm := log.mean_squared_residual(i)) > levels[k]:
            low[design.unit_names[k]] = norm
    if low:
        warnings.warn(
            f"{named(list(low))}: {spelled('noise')} bounds the squared norm of a noise sample, "
            "but the residual's mean squared norm is larger, up to "
            f"{rounded(max(low.values()), up=True)}. The certificate needs the bound only in each "
            "direction by itself, so make sure that it holds in that sense.",
            stacklevel=2,
        )
