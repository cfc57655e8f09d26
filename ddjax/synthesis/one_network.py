"""The way of a single network, whose user waits for compilation and hardly for the arithmetic.

The same functions run as for a batch. But NumPy cuts the recording and assembles the outcome, and
what is compiled sees a fixed number of units and neighbours, and no samples. So a log of another
length or another size of network compiles nothing, and the searches compile nothing of their own.
Of a long log only a few units are cut out at a time.
"""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ddjax import progress
from ddjax.evidence.axes import Placement, map_arrays
from ddjax.evidence.blocks import units_at_once
from ddjax.evidence.recording import SHARED_BY_BATCH, Recording
from ddjax.evidence.units import Group, groups, numbers_in_view
from ddjax.native.machine import core_count, require_room
from ddjax.numerics.arrays import Tree
from ddjax.numerics.precision import is_eager, is_traced
from ddjax.numerics.stages import stage
from ddjax.sdp.solver import Solver
from ddjax.synthesis.certify import refuse_disagreeing_ends
from ddjax.synthesis.groups import assemble, unit_views
from ddjax.synthesis.problem import variants
from ddjax.synthesis.result import Outcome
from ddjax.synthesis.solve import assess, design_assessed, design_units
from ddjax.synthesis.specification import Specification

# The most units for which each solver is done sooner than optimised code would be compiled.
_MOST_UNITS = {"native": 8192, "jax": 256, "cvxpylayers": 8192}
# Units go through in tiles of this many, or of the kernel's lanes if they have many signals.
_TILE, _LANES, _FEW_SIGNALS = 64, 8, 8
_SLOTS = 8
# The bytes that it takes to reduce or to fit each number of the units' samples.
_TO_REDUCE, _TO_FIT = 20, 40

_whole = stage(design_units, dynamic=2, quick=True)
_assess = stage(assess, dynamic=2, quick=True)
_design = stage(design_assessed, dynamic=2, quick=True)


def suits(recording: Recording, specification: Specification, solver: Solver) -> bool:
    small = not recording.batch_shape and recording.units <= _MOST_UNITS[solver.name]
    on_cpu = jax.export.default_export_platform() == "cpu"
    return small and on_cpu and not is_traced((recording, specification)) and is_eager()


def outcome(
    recording: Recording, specification: Specification, solver: Solver, smooth: bool
) -> Outcome:
    """A further solve costs less than a further compilation, so only a slow solver is spared it."""
    found = of_groups(
        recording, specification, groups(recording), solver, smooth or solver.exportable
    )
    return jax.device_put(refuse_disagreeing_ends(found, np.asarray(recording.topology.neighbours)))


def of_groups(
    recording: Recording,
    specification: Specification,
    like_units: Sequence[Group],
    solver: Solver,
    smooth: bool = True,
) -> Outcome:
    """The outcome of these groups' units, in NumPy arrays. The groups compile side by side."""
    recording, specification = jax.tree.map(np.asarray, (recording, specification))
    slots = width = recording.topology.neighbours.shape[-1]
    reducible = variants(specification).noise_model.is_reducible
    if reducible and solver.exportable:
        width = max(_SLOTS, 1 << (slots - 1).bit_length())
    wide = _with_slots(recording, width)

    def evidence(part: Group) -> tuple[eqx.Module, Specification]:
        """All that is kept of the samples."""
        data, own = unit_views(wide, specification, part)
        if reducible:
            local, coupling = data.local.reduced(), data.coupling.reduced()
            return dataclasses.replace(data, local=local, coupling=coupling), own
        return jax.device_get(_assess(data, own, part.sizes, solver, False, False)), own

    def design(group: Group) -> Outcome:
        finish, static = _whole if reducible else _design, (group.sizes, solver, smooth, False)
        count = len(group.members or range(recording.units))
        tile = _TILE if sum(group.sizes) <= _FEW_SIGNALS else _LANES
        parts = _parts(wide, group)
        numbers = numbers_in_view(wide, group) * len(parts[0].members or range(count))
        require_room("fitting the log", numbers * (_TO_REDUCE if reducible else _TO_FIT))
        with jax.enable_x64(True), jax.default_device("cpu"):
            units = _joined(list(map(evidence, progress.track(parts, "fitting the log"))), count)
            tile = tile if solver.exportable else count
            return _in_tiles(lambda *views: finish(*views, *static), *units, tile=tile)

    fits_at_once = all(recording.units <= _at_once(wide, group) for group in like_units)
    threads = min(len(like_units), core_count()) if solver.exportable and fits_at_once else 1
    if threads == 1:
        outcomes = list(map(design, like_units))
    else:
        with progress.step("designing"), ThreadPoolExecutor(threads) as pool:
            outcomes = list(pool.map(design, like_units))
    found = assemble(outcomes, like_units, (), width, specification.memory)
    used = Placement(
        recording.padded, recording.padded, specification.memory, width, tuple(range(slots))
    )
    return map_arrays(lambda axes, values: values[:, *used.own(axes, values.shape[1:])], found)


def _with_slots(recording: Recording, width: int) -> Recording:
    def widened(path: Any, values: np.ndarray) -> np.ndarray:
        if path[0].name not in SHARED_BY_BATCH:
            return values
        empty = -1 if path[0].name == "topology" else 0
        return np.pad(values, ((0, 0), (0, width - values.shape[-1])), constant_values=empty)

    return jax.tree.map_with_path(widened, recording)


def _at_once(recording: Recording, group: Group) -> int:
    return units_at_once(numbers_in_view(recording, group))


def _parts(recording: Recording, group: Group) -> list[Group]:
    """Parts of one size, so that they compile once. Copies of the first units fill up the last."""
    members = group.members or range(recording.units)
    count = -(-len(members) // _at_once(recording, group))
    if count == 1:
        return [group]
    parts = np.resize(members, (count, -(-len(members) // count)))
    return [group._replace(members=tuple(part)) for part in parts.tolist()]


def _in_tiles(function: Callable[..., Tree], *units: eqx.Module, tile: int) -> Tree:
    """Copies of the first units fill up the last tile."""
    count, results = len(jax.tree.leaves(units)[0]), []
    for start in progress.track(range(0, count, tile), "solving"):
        index = np.arange(start, start + tile) % count
        results.append(function(*jax.tree.map(lambda leaf, index=index: leaf[index], units)))
    return _joined(results, count)


def _joined(parts: Sequence[Tree], count: int) -> Tree:
    """The first `count` units of all parts."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
