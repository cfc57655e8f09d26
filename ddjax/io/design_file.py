"""A design as a JSON file, which people can read and from which all of it can be rebuilt."""

import math
from collections.abc import Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.noise import Noise
from ddjax.evidence.sizes import Sizes
from ddjax.evidence.topology import Topology
from ddjax.io import limits
from ddjax.io.control_law import control_law, operating_points, require_single
from ddjax.io.files import PathLike, require_format
from ddjax.io.json_file import as_strict_json, from_json, read_json, to_json, write_json
from ddjax.io.tables.table import quoted
from ddjax.io.unit_arrays import Layout, join, split
from ddjax.synthesis.result import Certificate, Design, Fit, SampleCertificate, Status
from ddjax.synthesis.specification import Specification

FORMAT = 1


class _Part(NamedTuple):
    """Arrays of a design: the object that holds them, their group in a unit's entry, their axes."""

    owner: str
    group: str
    axes: dict[str, str]


_DESIGN = _Part("", "", {"gain": "mn", "margin": "", "degree_bound": ""})
_CERTIFICATE = _Part(
    "certificate",
    "",
    {"P": "nn", "L": "mn", "F": "pp", "G": "pp", "H": "pp"}
    | {"multiplier": "", "coupling_multiplier": "", "allowance": "q", "coupling_allowance": "p"},
)
_PER_SAMPLE = _Part(
    "certificate.per_sample",
    "per_sample",
    {"index": "k", "multipliers": "k", "witness": "qR", "degree_dual": "c"}
    | {"sign_dual": "s", "weight_witness": "S"},
)
_FIT = _Part(
    "fit",
    "fit",
    {"model": "qr", "offset": "q", "mean": "r", "samples": "", "coupling_samples": ""}
    | {"smallest_noise": "", "smallest_coupling_noise": "", "excitation": "r"}
    | {"coupling_excitation": "Sp", "coupling": "pSp", "coupling_radius": "pSp"},
)
_KEYS = {"gain": "K"}
_COUNTS = ("index", "samples", "coupling_samples")
_LENGTHS = ("slots", "kept", "coupling_samples")
_OPTIONAL = ("degree_dual", "sign_dual", "weight_witness")
_NOISES = ("noise", "coupling_noise")
_NOISE_DETAILS = ("shape", "centre", "weighting")
_WORDS = ("method", "noise_model", "operating_point")
_STATUSES = {status.label: status.value for status in Status}


def save_design(design: Design, path: PathLike, *, extra: Mapping[str, Any] | None = None) -> None:
    """Write the design of one network as JSON, whatever its verdict.

    `extra` adds top-level entries. It cannot change those that the certificate rests on.
    """
    require_single(design)
    entries = _header(design)
    for name, value in (extra or {}).items():
        value = as_strict_json(value)
        if name == "units" or entries.setdefault(name, value) != value:
            raise InputError(f"the extra entry {name!r} contradicts the design's own")
    entries["units"] = _units(design)
    write_json(path, entries)


def load_design(path: PathLike) -> Design:
    """The design in a file. Nothing is checked here: `verify` proves it against a log."""
    source, entries = str(path), read_json(path)
    if not {"format", "units"} <= entries.keys():
        raise InputError(f"{source} is not a design file: it lacks `format` or `units`")
    require_format(source, entries["format"], FORMAT)
    try:
        return _design(entries)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _header(design: Design) -> dict[str, Any]:
    spec, layout = design.specification, _layout(design)
    entries: dict[str, Any] = {"format": FORMAT, "certified": bool(design.certified)}
    entries |= {"control_law": control_law(design), "solver": design.solver}
    entries |= {word: getattr(spec, word) for word in _WORDS}
    numbers = {"alpha": spec.alpha, "rate": spec.rate, "max_gain": spec.max_gain}
    numbers |= {name: getattr(spec, name).level for name in _NOISES}
    entries |= {name: None if value is None else to_json(value) for name, value in numbers.items()}
    rare = {f"{n}_{d}": getattr(getattr(spec, n), d) for n in _NOISES for d in _NOISE_DETAILS}
    rare["given_gain"] = spec.gain
    entries |= {name: to_json(value) for name, value in rare.items() if value is not None}
    entries["layout"] = {name: getattr(layout, name) for name in _LENGTHS}
    entries["layout"] |= {"padded": list(layout.padded), "sized": design.sizes is not None}
    entries["layout"]["named"] = design.names is not None
    return entries


def _layout(design: Design) -> Layout:
    samples = design.certificate.per_sample
    kept = 0 if samples is None else samples.index.shape[-1]
    dual = 0 if samples is None or samples.degree_dual is None else samples.degree_dual.shape[-1]
    slots = design.topology.neighbours.shape[-1]
    return Layout(design.padded, design.unit_sizes, slots, kept, dual)


def _units(design: Design) -> dict[str, dict[str, Any]]:
    names, layout = design.unit_names, _layout(design)
    units: list[dict[str, Any]] = [{"status": Status(s).label} for s in design.status.tolist()]
    _store(units, design, _DESIGN, layout)
    x0, u0 = operating_points(design)
    rows = design.topology.neighbours.tolist()
    for i, (unit, size) in enumerate(zip(units, layout.sizes, strict=True)):
        unit |= {"x0": to_json(x0[i, : size.n]), "u0": to_json(u0[i, : size.m])}
        unit |= {"index": i, "sizes": list(size)}
        unit["neighbours"] = [names[j] if j >= 0 else None for j in rows[i]]
    for part in (_CERTIFICATE, _PER_SAMPLE, _FIT):
        _store(units, design, part, layout)
    return dict(zip(names, units, strict=True))


def _store(units: list[dict[str, Any]], design: Design, part: _Part, layout: Layout) -> None:
    owner = attrgetter(part.owner)(design) if part.owner else design
    for name, axes in part.axes.items():
        if owner is None or (array := getattr(owner, name)) is None:
            continue
        array, key = np.asarray(array), _KEYS.get(name, name)
        values, blank = split(array, axes, layout), [None] * len(units)
        rebuilt = join(values, axes, layout, [key] * len(units), blank)
        same = (rebuilt == array) | (np.isnan(rebuilt) & np.isnan(array))
        for i, unit in enumerate(units):
            (unit.setdefault(part.group, {}) if part.group else unit)[key] = values[i]
        for odd in np.flatnonzero(~same.reshape(len(units), -1).all(axis=1)):
            units[odd].setdefault("padded", {})[key] = to_json(array[odd])


def _entry(table: Any, name: str, kind: type = object, owner: str = "the design") -> Any:
    if not isinstance(table, dict) or name not in table:
        raise InputError(f"{owner} has no `{name}`")
    if kind is not object and type(table[name]) is not kind:
        raise InputError(f"`{name}` of {owner} is not a JSON {kind.__name__}")
    return table[name]


def _design(entries: dict[str, Any]) -> Design:
    listed = _entry(entries, "units", dict)
    limits.require("it", len(listed), limits.UNITS)
    names = sorted(listed, key=lambda name: _entry(listed[name], "index", int, name))
    if not names or [listed[name]["index"] for name in names] != list(range(len(names))):
        raise InputError("`index` must number the units from 0 on, with none left out")
    units = {name: listed[name] for name in names}
    about = _entry(entries, "layout", dict)
    layout = _stored_layout(about, units)
    status = np.array([_status(name, unit) for name, unit in units.items()], np.int32)
    arrays = _load(units, _DESIGN, layout)
    for i in np.flatnonzero((status == 0) & ~np.isfinite(arrays["gain"]).all(axis=(1, 2)))[:1]:
        raise InputError(f"{names[i]} is marked certified, but its K is not a matrix of numbers")
    per_sample = SampleCertificate(**_load(units, _PER_SAMPLE, layout)) if layout.kept else None
    return Design(
        status=status,
        **arrays,
        certificate=Certificate(**_load(units, _CERTIFICATE, layout), per_sample=per_sample),
        fit=Fit(**_load(units, _FIT, layout)),
        specification=_specification(entries, layout),
        topology=_topology(units, layout.slots),
        sizes=tuple(layout.sizes) if about.get("sized") else None,
        names=tuple(names) if about.get("named") else None,
        solver=_entry(entries, "solver", str),
    )


def _status(name: str, unit: dict[str, Any]) -> int:
    label = _entry(unit, "status", str, name)
    if label not in _STATUSES:
        raise InputError(f"{name} has the unknown status {quoted(label)}")
    return _STATUSES[label]


def _stored_layout(about: dict[str, Any], units: dict[str, Any]) -> Layout:
    def sizes(table: Any, name: str, owner: str, most: Sizes) -> Sizes:
        found = _entry(table, name, list, owner)
        whole = len(found) == 3 and all(type(size) is int for size in found)
        if not whole or not all(0 < size <= top for size, top in zip(found, most, strict=True)):
            raise InputError(f"`{name}` of {owner} must be [n, m, p], from 1 up to {list(most)}")
        return Sizes(*found)

    padded = sizes(about, "padded", "the layout", Sizes(*[limits.CHANNELS.most] * 3))
    own = [sizes(unit, "sizes", name, padded) for name, unit in units.items()]
    layout = Layout(padded, own, *(_entry(about, name, int, "the layout") for name in _LENGTHS))
    alike = all(size == padded for size in own)
    if not (alike or about.get("sized")) or min(layout.slots - 1, *layout[3:]) < 0:
        raise InputError("`layout` does not fit the units")
    largest = max(sum(padded) ** 2, layout.slots * padded.p**2, *layout[3:])
    limits.require("its largest array", len(units) * largest, limits.VALUES)
    return layout


def _load(units: dict[str, Any], part: _Part, layout: Layout) -> dict[str, Any]:
    tables = {
        name: _entry(unit, part.group, dict, name) if part.group else unit
        for name, unit in units.items()
    }
    padding: list[dict[str, Any]]
    padding = [_entry(u, "padded", dict, n) if "padded" in u else {} for n, u in units.items()]
    arrays: dict[str, Any] = {}
    for name, axes in part.axes.items():
        key = _KEYS.get(name, name)
        if name in _OPTIONAL and not any(key in table for table in tables.values()):
            arrays[name] = None
            continue
        values = [_entry(table, key, owner=unit) for unit, table in tables.items()]
        places = [f"`{key}` of {unit}" for unit in units]
        array = join(values, axes, layout, places, [table.get(key) for table in padding])
        if name in _COUNTS:
            if not ((np.abs(array) < 2**31) & (array == np.round(array))).all():
                raise InputError(f"`{key}` must hold whole numbers")
            array = array.astype(np.int32)
        arrays[name] = array
    return arrays


def _topology(units: dict[str, Any], slots: int) -> Topology:
    index = {name: i for i, name in enumerate(units)}
    neighbours = np.full((len(units), slots), -1, np.int32)
    for name, unit in units.items():
        if len(_entry(unit, "neighbours", list, name)) > slots:
            raise InputError(f"{name} has more than the layout's {slots} neighbours")
    for row, (name, unit) in zip(neighbours, units.items(), strict=True):
        for slot, other in enumerate(unit["neighbours"]):
            if other is None:
                continue
            if not isinstance(other, str) or other not in units:
                raise InputError(f"{name} has the unknown neighbour {quoted(other)}")
            row[slot] = index[other]
    return Topology(neighbours)


def _specification(entries: dict[str, Any], layout: Layout) -> Specification:
    def numbers(name: str, rank: int = 0, *, required: bool = False) -> Any:
        value = _entry(entries, name) if required else entries.get(name)
        if value is None and not required:
            return None
        array = from_json(value, f"`{name}`")
        units = array.shape[: array.ndim - rank]
        if array.ndim < rank or len(units) > 1 or math.prod(units) not in (1, len(layout.sizes)):
            raise InputError(f"`{name}` has shape {array.shape}; it needs one value, or one a unit")
        return array

    noises: dict[str, Any] = {
        name: Noise(
            numbers(name, required=True), *(numbers(f"{name}_{d}", 2) for d in _NOISE_DETAILS)
        )
        for name in _NOISES
    }
    return Specification(
        **noises,
        **{word: _entry(entries, word, str) for word in _WORDS},
        alpha=numbers("alpha", required=True),
        rate=numbers("rate"),
        max_gain=numbers("max_gain"),
        gain=numbers("given_gain", 2),
    )
