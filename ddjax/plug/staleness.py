"""Whether a unit's certificate may be kept in a network that has changed.

It rests on the unit's earlier data, and holds as long as the unit and its lines are what they were.
A new recording cannot confirm that, but it can refute it. What `verify` would hold against the
certificate is in proof/later.py, and here is what only the new options can tell.
"""

import dataclasses
from typing import Any

import numpy as np

from ddjax.noise_bound import Noise
from ddjax.plug.units import Node, UnitDesign
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.noise.base import NoiseModel
from ddjax.synthesis.outcome import Fit
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.status import Status

_ROUNDING = 1e-12
# The fits of two experiments differ by far more than this share of their usual distance.
_SAME_EXPERIMENT = 0.05
# A few rows more or fewer do not raise the smallest bound that a log allows by this factor.
_NOISIER = 1.5


def serves(unit: UnitDesign, node: Node, wanted: Problem) -> bool:
    """Whether its certificate is for this place in the network, and promises what is wanted."""
    return (
        int(unit.outcome.status) == Status.CERTIFIED
        and unit.node.neighbourhood == node.neighbourhood
        and _meets(Problem.of(unit.specification), wanted)
    )


def can_keep(
    unit: UnitDesign, node: Node, wanted: Problem, assessment: Assessment, fit: Fit
) -> bool:
    """`wanted` is the unit's new problem, and the last two are what its new data show."""
    return (
        serves(unit, node, wanted)
        and not _refutes_assumptions(assessment)
        and not _refutes_coupling(unit, node, fit)
        and not (
            _is_plain(wanted)
            and _is_larger(unit, assessment)
            and (_is_same_experiment(unit, assessment) or _may_be_cut(unit.outcome.fit, fit))
        )
    )


def is_refused(assessment: Assessment) -> bool:
    """Whether the unit has new data, and `design` would refuse them for too little excitation."""
    return bool(
        assessment.local.samples > 0
        and not (assessment.local.excited and assessment.coupling.excited)
    )


def with_later_bounds(unit: UnitDesign, assessment: Assessment, wanted: Problem) -> UnitDesign:
    """`verify` judges the new log by the bounds that were stated for it, so they are stored."""
    if assessment.local.samples == 0 or not _is_plain(wanted):
        return unit
    later: dict[str, Any] = {"later_bound": None, "later_coupling_bound": None}
    parts = zip(
        later, _own_bounds(unit), (assessment.local, assessment.coupling), "qp", strict=True
    )
    for (name, old, new, axis), noise in zip(parts, _bounds(wanted.noise_model), strict=True):
        if noise.weighting is None and not np.allclose(old, new.bound, rtol=_ROUNDING, atol=0):
            index, length = unit.node.placement.positions(axis)
            later[name] = matrix = np.zeros((length, length))
            matrix[np.ix_(index, index)] = new.bound + np.diag(2 * new.slack + 1e-200)
    certificate = dataclasses.replace(unit.outcome.certificate, **later)
    return unit._replace(outcome=dataclasses.replace(unit.outcome, certificate=certificate))


def _meets(old: Problem, new: Problem) -> bool:
    proved = {one.name: one for one in old.requirements}
    same_noise = old.noise_model.name == new.noise_model.name and old.noise_model.covers(
        new.noise_model
    )
    return same_noise and all(
        one.is_void() or (one.name in proved and proved[one.name].implies(one))
        for one in new.requirements
    )


def _is_plain(problem: Problem) -> bool:
    """Whether the two bounds are all that is said of the noise."""
    return not problem.noise_model.reads_sensors


def _refutes_assumptions(assessment: Assessment) -> bool:
    """Too few data to design from can still contradict a bound."""
    sets = (assessment.local, assessment.coupling)
    well_formed = (
        assessment.well_formed
        or not assessment.coupling.excited
        or assessment.coupling.samples == 0
    )
    fits = all(part.nonempty or part.samples == 0 for part in sets) and (
        assessment.fits_each_sample or not all(part.excited for part in sets)
    )
    return not (assessment.valid and fits and well_formed)


def _refutes_coupling(unit: UnitDesign, node: Node, fit: Fit) -> bool:
    """Whether the old and the new interval of some entry of M are disjoint."""
    (centre, radius), (new_centre, new_radius) = (
        [
            part[place.unpadded("peP", part.shape)]
            for part in (estimate.coupling, estimate.coupling_radius)
        ]
        for estimate, place in ((unit.outcome.fit, unit.node.placement), (fit, node.placement))
    )
    return bool((np.abs(centre - new_centre) > radius + new_radius).any())


def _bounds(options: NoiseModel | Specification) -> tuple[Noise, Noise]:
    return options.noise, options.coupling_noise


def _own_bounds(unit: UnitDesign) -> list[np.ndarray]:
    """The matrices that bound w w' and ξ ξ' in its certificate, without padding."""
    matrices = []
    for noise, axis in zip(_bounds(unit.specification), "qp", strict=True):
        index, length = unit.node.placement.positions(axis)
        shape = np.eye(length) if noise.shape is None else noise.shape
        matrices.append(noise.level * shape[np.ix_(index, index)])
    return matrices


def _is_larger(unit: UnitDesign, assessment: Assessment) -> bool:
    for old, new in zip(
        _own_bounds(unit), (assessment.local.bound, assessment.coupling.bound), strict=True
    ):
        size = np.sqrt(np.diagonal(old + new)) + 1e-150
        if np.linalg.eigvalsh((new - old) / size / size[:, None])[-1] > _ROUNDING:
            return True
    return False


def _may_be_cut(old: Fit, new: Fit) -> bool:
    """One row can move a fit as far as a new experiment does. Only more noise rules that out."""
    noisier = (
        new.smallest_noise > _NOISIER * old.smallest_noise
        or new.smallest_coupling_noise > _NOISIER * old.smallest_coupling_noise
    )
    return new.samples not in (0, old.samples) and not noisier


def _is_same_experiment(unit: UnitDesign, assessment: Assessment) -> bool:
    """A bound belongs to one recording, so a larger one counts against that recording alone.

    Two experiments give fits whose rows differ by about twice their variance. The same one gives
    the same fit nearly, even if the log was rounded, or read by another solver.
    """
    old, new = unit.outcome.fit.model, assessment.local
    if new.samples == 0:
        return False
    old = old[unit.node.placement.unpadded("qr", old.shape)]
    covariance = (new.whitener[:, : old.shape[1]] ** 2).sum(axis=0)
    variance = np.diagonal(new.residual) / new.samples + new.slack * new.samples
    usual = 2 * np.outer(variance, covariance)
    distance = (old - new.estimate[:, : old.shape[1]]) ** 2
    noisy = np.diagonal(new.residual) > new.slack * new.samples
    rows = noisy if noisy.any() else ~noisy
    return not (distance[rows] > _SAME_EXPERIMENT * usual[rows]).mean() > 0.25
