"""The way of a single network, whose user waits for compilation and hardly for the arithmetic.

The same functions run as for a batch. But NumPy cuts the recording and assembles the outcome, and
what is compiled sees a fixed number of units and neighbours, and no samples. So a log of another
length or another size of network compiles nothing, and the searches compile nothing of their own.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ddjax.arrays import Tree
from ddjax.evidence.axes import Placement, map_arrays
from ddjax.evidence.recording import SHARED_BY_BATCH, Recording
from ddjax.evidence.units import Group, groups
from ddjax.native.cores import core_count
from ddjax.precision import is_eager, is_traced
from ddjax.sdp.solver import Solver
from ddjax.stages import stage
from ddjax.synthesis.assess import assess
from ddjax.synthesis.certify import refuse_disagreeing_ends
from ddjax.synthesis.groups import assemble, unit_views
from ddjax.synthesis.result import Outcome
from ddjax.synthesis.solve import design_assessed, design_units
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.variants import variants

# The most units for which each solver is done sooner than optimised code would be compiled.
_MOST_UNITS = {"native": 8192, "jax": 256, "cvxpylayers": 8192}
# Units go through in tiles of this many, or of the kernel's lanes if they have many signals.
_TILE, _LANES, _FEW_SIGNALS = 64, 8, 8
_SLOTS = 8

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

    def design(group: Group) -> Outcome:
        data, own = unit_views(wide, specification, group)
        static = (group.sizes, solver, smooth, False)
        tile = _TILE if sum(group.sizes) <= _FEW_SIGNALS else _LANES
        tiled = functools.partial(_in_tiles, tile=tile if solver.exportable else len(data.degree))
        with jax.enable_x64(True), jax.default_device("cpu"):
            if reducible:
                data = dataclasses.replace(
                    data, local=data.local.reduced(), coupling=data.coupling.reduced()
                )
                return tiled(lambda *views: _whole(*views, *static), data, own)
            found = jax.device_get(_assess(data, own, group.sizes, solver, False, False))
            return tiled(lambda *views: _design(*views, *static), found, own)

    threads = min(len(like_units), core_count()) if solver.exportable else 1
    if threads == 1:
        outcomes = list(map(design, like_units))
    else:
        with ThreadPoolExecutor(threads) as pool:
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


def _in_tiles(function: Callable[..., Tree], *units: eqx.Module, tile: int) -> Tree:
    """Copies of the first units fill up the last tile."""
    count, results = len(jax.tree.leaves(units)[0]), []
    for start in range(0, count, tile):
        index = np.arange(start, start + tile) % count
        results.append(function(*jax.tree.map(lambda leaf, index=index: leaf[index], units)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
