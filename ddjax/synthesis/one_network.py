"""The way of a single network, whose user would wait for compilation and hardly for arithmetic.

The same functions run as for a batch. With the native solver they run in NumPy, and nothing is
compiled. Of a long log only a few units are cut out at a time.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ddjax import progress
from ddjax.evidence.blocks import NUMBERS, units_at_once
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import Group, groups, numbers_in_view
from ddjax.native.machine import require_room
from ddjax.numerics import xp
from ddjax.numerics.precision import is_eager, is_traced
from ddjax.numerics.reuse import is_reusing, reusing
from ddjax.numerics.stages import stage
from ddjax.sdp.solver import Solver
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.certify import refuse_disagreeing_ends
from ddjax.synthesis.groups import assemble, unit_views
from ddjax.synthesis.outcome import Outcome
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.solve import assess, design_assessed

# The most units for which the solver jax is done sooner than optimised code would be compiled.
_MOST_IN_JAX = 256
# The bytes that it takes to fit each number of the units' samples.
_TO_FIT = 40


def suits(recording: Recording, problem: Problem, solver: Solver) -> bool:
    small = not recording.batch_shape and (solver.name != "jax" or recording.units <= _MOST_IN_JAX)
    on_cpu = jax.export.default_export_platform() == "cpu"
    return small and on_cpu and not is_traced((recording, problem)) and is_eager()


def outcome(recording: Recording, problem: Problem, solver: Solver, smooth: bool) -> Outcome:
    units = of_groups(recording, problem, groups(recording), solver, smooth)
    units = refuse_disagreeing_ends(units, np.asarray(recording.topology.neighbours))
    return units if xp.is_on_host() else jax.device_put(units)


@contextlib.contextmanager
def searching(recording: Recording, *others: Any) -> Iterator[None]:
    """For many designs from one log. With one network, `xp` is NumPy and the log is read once."""
    is_single = not (recording.batch_shape or is_traced((recording, others))) and is_eager()
    with xp.on_host(is_single), reusing(is_single):
        yield


def of_groups(
    recording: Recording,
    problem: Problem,
    like_units: Sequence[Group],
    solver: Solver,
    smooth: bool = True,
) -> Outcome:
    """The outcome of these groups' units, in NumPy arrays."""
    outcomes = []
    for group in progress.track(like_units, "designing"):
        units = assessed(recording, problem, group, solver)
        outcomes.append(_run(design_assessed, units, group, solver, smooth, None))
    slots = recording.topology.neighbours.shape[-1]
    return assemble(outcomes, like_units, (), slots, problem.form.law_states)


def assessed(
    recording: Recording, problem: Problem, group: Group, solver: Solver
) -> tuple[Assessment, Problem]:
    """All that is kept of the samples of a group's units, and their options."""
    recording, problem = jax.tree.map(np.asarray, (recording, problem))
    members, numbers = group.members or range(recording.units), numbers_in_view(recording, group)
    # Parts of one size compile once. Copies of the first units fill up the last.
    count = -(-len(members) // units_at_once(numbers))
    parts = np.resize(members, (count, -(-len(members) // count))).tolist()
    require_room("fitting the log", numbers * len(parts[0]) * _TO_FIT)
    each = []
    with xp.on_host(), reusing(is_reusing() and numbers * len(members) <= NUMBERS):
        for part in progress.track(parts, "fitting the log"):
            units = group._replace(members=tuple(part)) if count > 1 else group
            views = unit_views(recording, problem, units)
            each.append((_run(assess, views, group, solver, False, False), views[1]))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(members)], *each)


def _run(
    step: Callable[..., Any], units: tuple, group: Group, solver: Solver, *flags: bool | None
) -> Any:
    if solver.runs_on_host:
        with xp.on_host():
            return step(*units, group.sizes, solver, *flags)
    return jax.device_get(_staged(step)(*units, group.sizes, solver, *flags))


@functools.cache
def _staged(step: Callable[..., Any]) -> Callable[..., Any]:
    return stage(step, dynamic=2, quick=True)
