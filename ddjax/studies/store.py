"""A study on disk as a Zarr group, from which an interrupted run resumes.

Zarr replaces each file atomically, no file is shared by two blocks, and a block is marked as done
last. So wherever a run stops, the store holds whole blocks, and parts that the next run replaces.

A block may be marked as done although its files are lost or cut short. Zarr writes no file for a
chunk of fill values, and reads a missing file as such a chunk. So the outcomes must vouch for each
other: every network has units, and their statuses tell which other outcomes it must have.
"""

import contextlib
import dataclasses
import itertools
import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from jaxtyping import Bool

from ddjax.errors import InputError
from ddjax.studies.cells import as_given
from ddjax.studies.jobs import NOT_AUDITED, Job
from ddjax.studies.layout import AXES, LAWS, NO_COUNT, Column, Results, extent, extra_outcomes
from ddjax.studies.settings import FORMATS, Study
from ddjax.studies.trial import Outcomes
from ddjax.synthesis.status import Status
from ddjax.text import counted

_KIND = "ddjax study"
_DRAFTS = "*.partial"
_IDENTITY = ("networks", "cells", "family", "solvers", "solver_options", "keep")
_ALWAYS = ("done", "certified", "audit", "margin", "unit_count")
_COUNTS = ("outside", "refuted_units")
_UNDECODABLE = (RuntimeError, ValueError)


class _Files(zarr.storage.LocalStore):
    """Zarr keeps out a second writer with hard links, which exFAT lacks. Here the lock does."""

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not await self.exists(key):
            await self.set(key, value)


@dataclasses.dataclass
class _Store(Results):
    folder: Path

    def save(self, job: Job, outcomes: Outcomes) -> None:
        with _writing(self.folder):
            super().save(job, outcomes)


@contextlib.contextmanager
def open_store(
    path: str | os.PathLike[str], description: dict[str, Any], layout: dict[str, Column]
) -> Iterator[Results]:
    """The store of this study, new or as it was left, for this process alone to write."""
    folder = _folder(path)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a study store is a folder")
    with contextlib.ExitStack() as stack:
        with _writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_lock(folder))
            results = _prepare(folder, description, layout)
        yield results


def read_store(path: str | os.PathLike[str]) -> Results:
    """The store of a finished study."""
    folder = _folder(path)
    group = _open_group(folder, "r")
    description: dict[str, Any] = dict(group.attrs)
    extras = (extra_outcomes(cell, description["keep"]) for cell in description["cells"])
    names = dict.fromkeys(itertools.chain(_ALWAYS, *extras))
    unfinished = InputError(f"the study in {folder} is unfinished; run it again to resume")
    try:
        arrays: dict[str, Any] = {name: group[name] for name in names}
    except (KeyError, json.JSONDecodeError):
        raise unfinished from None
    marks = arrays.pop("done")
    results = Results(description, arrays, marks)
    done, damaged = survey(folder, results)
    if damaged.any():
        raise InputError(
            f"the store {folder} has lost files, or parts of them, in {damaged.sum()} of its "
            f"{counted(damaged.size, 'block')}; run the study again to compute those anew"
        )
    if not done.all():
        raise unfinished
    return results


def read_settings(path: str | os.PathLike[str]) -> tuple[Study, dict[str, Any]]:
    """The study in a store, finished or not, and the store's description of it."""
    folder = _folder(path)
    description: dict[str, Any] = dict(_open_group(folder, "r").attrs)
    if description["family"] is not None:
        raise InputError(
            f"the store {folder} holds networks of a Python function, which it cannot draw again; "
            "give that family to ddjax.Study, and call ddjax.replay"
        )
    stored = description["cells"]
    variants = [as_given(cell) for cell in stored]
    study = Study(description["networks"], plant=stored[0].get("plant"), variants=variants)
    require_study(folder, description, study)
    return study, description


def require_study(path: str | os.PathLike[str], description: dict[str, Any], study: Study) -> None:
    """The number of networks may differ, since no network depends on it."""
    cells = json.loads(json.dumps(study.cells))
    if difference := _difference("cells", description["cells"], cells):
        raise InputError(
            f"the store {path} holds another study: {difference}. A replay takes its settings "
            "from the store, so leave them out"
        )


def _folder(path: str | os.PathLike[str]) -> Path:
    """The one meaning of a store's name. Zarr and xarray would each read their own into it."""
    if "://" in os.fspath(path):
        raise InputError(f"a study store is a folder on this machine, not an address like {path}")
    # Path.expanduser fails on a name like ~draft, which is no user's home.
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to the store {path}: {error.strerror or error}. What it holds is safe; "
            "once that is mended, run the study again to resume"
        ) from None


def _prepare(folder: Path, description: dict[str, Any], layout: dict[str, Column]) -> Results:
    wanted = json.loads(json.dumps({"kind": _KIND} | description))
    if all(entry.match(_DRAFTS) for entry in folder.iterdir()):
        zarr.create_group(_Files(folder), zarr_format=3, attributes=wanted)
    group = _open_group(folder, "r+")
    stored: dict[str, Any] = dict(group.attrs)
    _require_same(folder, stored, wanted, _IDENTITY)
    for draft in list(folder.rglob(_DRAFTS)):
        draft.unlink()
    for name in ("done", *layout):
        try:
            group.get(name)
        except json.JSONDecodeError:
            (folder / name / "zarr.json").unlink()  # it follows from the settings
    front, blocks = extent(stored)
    arrays = {
        name: _array(group, name, column, front, stored["block"]) for name, column in layout.items()
    }
    marks = _array(group, "done", Column("bool", False), blocks, 1, "block")
    store = _Store(stored, arrays, marks, folder)
    done, damaged = survey(folder, store)
    if not (whole := done & ~damaged).all():
        _take_over(folder, group, stored, wanted["versions"])
        for name in ("done", *arrays):
            for place, path in chunk_files(folder / name):
                if not whole[place]:
                    path.unlink()
    return store


def _take_over(
    folder: Path, group: zarr.Group, stored: dict[str, Any], versions: dict[str, str]
) -> None:
    """Every release draws the same networks under the same JAX, so a later one may go on."""
    writer = stored["versions"]["ddjax"]
    is_earlier = _release(writer) < _release(versions["ddjax"])
    expected = versions | {"ddjax": writer} if is_earlier else versions
    _require_same(folder, stored, {"versions": expected}, ("versions",))
    if is_earlier:
        stored.update(versions=versions, begun_by=stored.get("begun_by", writer))
        group.attrs.put(stored)


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def _array(
    group: zarr.Group,
    name: str,
    column: Column,
    front: tuple[int, int],
    block: int,
    axis: str = "network",
) -> Any:
    return group.require_array(
        name,
        shape=(*front, *column.shape),
        chunks=(1, block, *column.shape),
        dtype=column.dtype,
        fill_value=column.fill,
        dimension_names=("cell", axis, *AXES.get(name, ())),
    )


def _open_group(folder: Path, mode: Any) -> zarr.Group:
    try:
        group = zarr.open_group(_Files(folder, read_only=mode == "r"), mode=mode, zarr_format=3)
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        group = None
    if group is None or group.attrs.get("kind") != _KIND:
        advice = "" if mode == "r" else "; a new one needs a new or empty folder"
        raise InputError(f"{folder} is not a study store{advice}")
    if (version := group.attrs.get("format")) not in FORMATS:
        raise InputError(
            f"the store {folder} has format {version}; this ddjax reads 1 to {FORMATS[-1]}"
        )
    return group


def _require_same(
    folder: Path, stored: dict[str, Any], wanted: dict[str, Any], names: tuple[str, ...]
) -> None:
    for name in names:
        if difference := _difference(name, stored.get(name), wanted.get(name)):
            raise InputError(
                f"the store {folder} holds another study: {difference}. Nothing was changed; "
                "repeat the first run's settings, or choose another folder"
            )


def _difference(name: str, old: Any, new: Any) -> str | None:
    """The first setting that differs, in words."""
    if name == "family" and old and new and len(old) == len(new):
        # A family is known by what it draws, which another processor may round differently.
        return None if np.allclose(old, new, 1e-9, 0) else "its family draws other networks"
    if old == new:
        return None
    if name == "family":
        return "its family draws other networks"
    if name == "cells" and isinstance(old, list):
        if len(old) != len(new):
            return f"it has {counted(len(old), 'cell')}, not {len(new)}"
        old, new = next(pair for pair in zip(old, new, strict=True) if pair[0] != pair[1])
    if isinstance(old, dict) and isinstance(new, dict):
        name = next(key for key in old | new if old.get(key, ...) != new.get(key, ...))
        old, new = old.get(name), new.get(name)
    return f"it has {name} = {old}, not {new}"


@contextlib.contextmanager
def _lock(folder: Path) -> Iterator[None]:
    """The system lifts this lock when its process ends, even by kill -9. Windows has none."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing to the store {folder}") from None
        except OSError:
            pass  # some network file systems cannot lock a folder
        yield
    finally:
        os.close(descriptor)


def survey(folder: Path, results: Results) -> tuple[Bool[np.ndarray, "cells blocks"], ...]:
    """Which blocks are marked as done, and which are damaged."""
    description, block = results.description, results.description["block"]
    damaged = np.zeros(results.done.shape, bool)

    def any_in_block(flags: np.ndarray) -> np.ndarray:
        return np.logical_or.reduceat(flags, range(0, description["networks"], block), axis=1)

    done = _read(results.done, damaged)
    present = {
        name: _read(array, damaged) for name, array in results.arrays.items() if name not in LAWS
    }
    counts = present["unit_count"]
    with_gain = counts[..., Status.CERTIFIED]
    units = counts.sum(axis=-1) + np.maximum(present.get("refuted_units", 0), 0)
    certified = with_gain == units
    lacking = (units == 0) | (
        certified & (~present["certified"] | (present["audit"] == NOT_AUDITED))
    )
    lacking |= np.isnan(present["margin"])
    expected = [extra_outcomes(cell, description["keep"]) for cell in description["cells"]]
    for index, names in enumerate(expected):
        for name in present.keys() & names:
            values = present[name][index]
            missing = values == NO_COUNT if name in _COUNTS else np.isnan(values)
            lacking[index] |= missing & (certified[index] | (name in (*_COUNTS, "set_radius")))
    lost = any_in_block(lacking)
    for name in results.arrays.keys() & LAWS:
        # Gains can be too many to read, so only their files are looked at.
        needed = any_in_block(with_gain > 0) & np.array([[name in names] for names in expected])
        for place, path in chunk_files(folder / name):
            needed[place] &= path.stat().st_size == 0
        lost |= needed
    return done, damaged | (done & lost)


def chunk_files(array: Path) -> Iterator[tuple[tuple[int, int], Path]]:
    """Each file of an array's values, with its cell and block."""
    for path in list(array.glob("c/**/*")):
        indices = path.relative_to(array / "c").parts
        if path.is_file() and all(map(str.isdecimal, indices)):
            yield (int(indices[0]), int(indices[1])), path


def _read(array: Any, damaged: np.ndarray) -> np.ndarray:
    """The array's values. The blocks that cannot be decoded are marked in `damaged`."""
    with contextlib.suppress(*_UNDECODABLE):
        return array[...]
    values, size = np.full(array.shape, array.fill_value, array.dtype), array.chunks[1]
    for cell, block in np.ndindex(damaged.shape):
        place = (cell, slice(block * size, (block + 1) * size))
        try:
            values[place] = array[place]
        except _UNDECODABLE:
            damaged[cell, block] = True
    return values
