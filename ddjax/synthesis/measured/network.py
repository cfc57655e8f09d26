"""From a recording to the outcomes of its units, with a search or for one fixed predictor."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ddjax import progress
from ddjax.errors import InputError
from ddjax.evidence.axes import Placement
from ddjax.evidence.predictor import Predictor, fit
from ddjax.evidence.recording import Recording
from ddjax.evidence.signals import Signals, moments, unit_signals
from ddjax.evidence.units import Group, groups
from ddjax.numerics import xp
from ddjax.numerics.arrays import in_tiles
from ddjax.numerics.precision import is_eager, is_traced
from ddjax.numerics.stages import stage
from ddjax.sdp.solver import Solver
from ddjax.synthesis.groups import merged, unit_options
from ddjax.synthesis.measured.search import Search
from ddjax.synthesis.measured.solve import design_units, design_with_costs
from ddjax.synthesis.outcome import Outcome
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.status import Status
from ddjax.text import spelled

# This many units are designed at a time, which bounds the working memory.
TILE = 64


def outcome(recording: Recording, problem: Problem, solver: Solver) -> Outcome:
    is_fixed = problem.estimated.is_fixed
    at_hand = not is_traced((recording, problem)) and is_eager()
    if not (is_fixed or at_hand):
        raise InputError(
            f"under jit, vmap or grad no predictor can be chosen; give {spelled('memory')} and "
            f"{spelled('filter_pole')}, such as those of a design outside them"
        )
    if at_hand and not (is_fixed and recording.batch_shape):
        units = jax.device_put(of_groups(recording, problem, groups(recording), solver))
    else:
        units = _fixed(recording, problem, solver)
    if units.certificate.predictor.filter_gain.shape[-1]:
        return units
    return dataclasses.replace(units, filter_gain=None, filter_pole=None)


@functools.partial(stage, dynamic=2)
def _fixed(recording: Recording, problem: Problem, solver: Solver) -> Outcome:
    stages, like_units = problem.estimated.memory or 0, groups(recording)

    def run(signals: Signals, by_unit: Problem) -> Outcome:
        return design_units(xp.vmap(_fixed_predictor)(signals, by_unit), by_unit, solver)

    outcomes = [in_tiles(run, TILE, *_views(recording, problem, group)) for group in like_units]
    places = [_place(recording, problem, group, stages) for group in like_units]
    members = [unit for group in like_units for unit in group.members or ()]
    return merged(outcomes, places, members, recording.batch_shape)


def cost_bound(recording: Recording, problem: Problem, solver: Solver) -> Float[Array, "*batch"]:
    """For a fixed predictor, the mean of the bounds that the units minimise; NaN if uncertified."""

    def run(signals: Signals, by_unit: Problem) -> Float[Array, " units"]:
        predictors = xp.vmap(_fixed_predictor)(signals, by_unit)
        units, costs = design_with_costs(predictors, by_unit, solver)
        return xp.where(units.status == Status.CERTIFIED.value, costs, np.nan)

    costs = (in_tiles(run, TILE, *_views(recording, problem, group)) for group in groups(recording))
    by_network = [part.reshape(*recording.batch_shape, -1) for part in costs]
    return xp.concatenate(by_network, axis=-1).mean(axis=-1)


def _fixed_predictor(signals: Signals, problem: Problem) -> Predictor:
    model = problem.sanitized()[0].estimated
    stages, pole = (
        model.memory or 0,
        xp.zeros(()) if model.filter_pole is None else model.filter_pole,
    )
    return fit(signals, moments(signals, pole, stages), stages, 1 - model.confidence)


def of_groups(
    recording: Recording, problem: Problem, like_units: Sequence[Group], solver: Solver
) -> Outcome:
    """The outcome of these groups' units, in NumPy. Each is posed without its empty slots."""
    recording, problem = jax.tree.map(np.asarray, (recording, problem))
    outcomes, places, members = [], [], []
    for group in like_units:
        views = _views(recording, problem, group)
        every: Any = np.arange(np.prod(recording.batch_shape, dtype=int) * recording.units)
        members += group.take(every.reshape(-1, recording.units), 1).ravel().tolist()
        units = range(len(views[0].x))
        for first in progress.track(units[::TILE], "designing"):
            searches = []
            for i in units[first : first + TILE]:
                signals, by_unit = _member(views, i)
                occupied = signals.present.reshape(len(signals.cyclic), -1).any(axis=1)
                slots = tuple(np.flatnonzero(occupied).tolist()) or (0,)
                places.append(_place(recording, problem, group, 0)._replace(order=slots))
                with xp.on_host():
                    searches.append(Search(signals.in_slots(slots), by_unit))
            outcomes += _run_searches(searches, solver)
    gains: list[Any] = [outcome.filter_gain for outcome in outcomes]
    depths = [
        gain.shape[-1] // (place.sizes.n + place.sizes.m)
        for gain, place in zip(gains, places, strict=True)
    ]
    places = [
        place._replace(stages=max(depths), used_stages=depth)
        for place, depth in zip(places, depths, strict=True)
    ]
    flat = merged([_stacked([outcome]) for outcome in outcomes], places, members, ())
    shape = (*recording.batch_shape, len(members) // math.prod(recording.batch_shape))
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), flat)


def _run_searches(searches: Sequence[Search], solver: Solver) -> list[Outcome]:
    """Units whose next predictors have one shape are solved together."""
    while going := [search for search in searches if search.waiting]:
        alike: dict[tuple, list[Search]] = {}
        for search in going:
            shape = (search.waiting[0].stages, len(search.waiting[0].cyclic))
            alike.setdefault(shape, []).append(search)
        for batch in alike.values():
            units = _stacked([(search.waiting[0], search.problem) for search in batch])
            with xp.on_host():
                run: Any = design_units if solver.runs_on_host else _compiled
                outcomes = jax.device_get(run(*units, solver))
                for i, search in enumerate(batch):
                    search.tell(_member(outcomes, i))
    with xp.on_host():
        return [search.outcome for search in searches]


_compiled = stage(design_units, dynamic=2, quick=True)


def _views(recording: Recording, problem: Problem, group: Group) -> tuple[Signals, Problem]:
    return unit_signals(recording, group), unit_options(recording, problem, group)


def _place(recording: Recording, problem: Problem, group: Group, stages: int) -> Placement:
    slots = recording.topology.neighbours.shape[-1]
    return Placement(group.sizes, group.padded, problem.form.law_states, slots, stages=stages)


def _member(tree: Any, i: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[i], tree)


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
