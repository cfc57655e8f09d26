"""A design as a JSON file, which people can read and from which all of it can be rebuilt."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.axes import LawStates, Sizes, declared
from ddjax.evidence.topology import Topology
from ddjax.explain.assumptions import control_law
from ddjax.io import limits
from ddjax.io.designs.entries import (
    CHECK_KEYS,
    Shapes,
    check_from,
    entries_of,
    from_units,
    option_keys,
    options_from,
    options_of,
    to_units,
)
from ddjax.io.files import PathLike, require_format
from ddjax.io.json_file import as_strict_json, entry, read_json, to_json, write_json
from ddjax.io.tables.table import quoted
from ddjax.options import MOST_STAGES
from ddjax.synthesis.law import GAIN_KEYS, operating_points, require_single
from ddjax.synthesis.outcome import (
    Certificate,
    Fit,
    Outcome,
    PredictorCertificate,
    SampleCertificate,
)
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status
from ddjax.text import default_names, named
from ddjax.version import VERSION

# A file has the lowest format that holds it, so that an older reader opens what it can.
FORMAT = 3

# The modules that hold a design's arrays, and the table of a unit's entry in which each has them.
_TABLES: dict[type, str] = {
    Outcome: "",
    Certificate: "",
    SampleCertificate: "per_sample",
    PredictorCertificate: "predictor",
    Fit: "fit",
}
_COUNTS: tuple[str, ...] = ("index", "samples", "coupling_samples", "window", "coupling_window")
_COUNTS += ("stages", "finite_sample", "in_doubt")
# The entry of `layout` that gives the length of an array's axis t.
_LENGTHS = {"index": "kept", "multipliers": "kept", "degree_dual": "coupling_samples"}
_DISTURBANCES = dict.fromkeys(("disturbance", "disturbance_witness"), "disturbances")
# These tell a reader about the file. Nothing rests on them, so an extra entry may take their place.
_REMARKS = ("ddjax_version", "check")
_OF_A_UNIT = ("status", "x0", "u0", "index", "sizes", "neighbours", "padded", "check")
_STATUSES = {status.label: status.value for status in Status}


def save_design(
    design: Design, path: PathLike, *, extra: Mapping[str, object] | None = None
) -> None:
    """Write the design of one network as JSON, whatever its verdict.

    Args:
        design: of one network.
        path: the file. It is replaced only once the new one is complete.
        extra: further top-level entries. They cannot change those that the certificate rests on.

    Returns:
        Nothing.

    Raises:
        InputError: for a batch, a clashing extra entry, or a file that cannot be written.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> ddjax.save_design(ddjax.design(recording, 1e-4), "design.json")
    """
    require_single(design)
    entries = _header(design)
    if added := [name for name in extra or {} if name not in entries]:
        entries["layout"]["extra"] = added
    for name, value in (extra or {}).items():
        value = as_strict_json(value)
        if name == "units" or entries.setdefault(name, value) != value:
            raise InputError(f"the extra entry {name!r} contradicts the design's own")
    remarks = dict(zip(_REMARKS, (VERSION, design.check.verdict), strict=True))
    write_json(path, {"format": None} | remarks | entries | {"units": _units(design)})


def load_design(path: PathLike) -> Design:
    """The design in a file. Nothing is proved here: `verify` does that, against a log.

    Args:
        path: a file that `save_design` or `ddjax design --out` wrote, in this release or earlier.

    Returns:
        The `Design`, with NumPy arrays.

    Raises:
        InputError: if the file cannot be read, is malformed, or is of a later format.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> ddjax.save_design(ddjax.design(recording, 1e-4), "design.json")
        >>> ddjax.verify(ddjax.load_design("design.json"), recording).proved
        True
    """
    source, entries = str(path), read_json(path)
    if not {"format", "units"} <= entries.keys():
        raise InputError(f"{source} is not a design file: it lacks `format` or `units`")
    require_format(source, entries["format"], FORMAT)
    if entries["format"] >= 3 and "ddjax_version" not in entries:
        raise InputError(
            f"{source} claims format {entries['format']} but lacks its `ddjax_version`, so no "
            "release of ddjax wrote it as it stands"
        )
    try:
        design = _design(entries)
        _require_known_keys(design, entries, source)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return dataclasses.replace(design, edits=tuple(_edits(design, entries)))


def _header(design: Design) -> dict[str, Any]:
    samples = design.certificate.per_sample
    layout: dict[str, Any] = {"slots": design.topology.neighbours.shape[-1]}
    for name, length in _LENGTHS.items():
        array = getattr(samples, name, None)
        layout[length] = 0 if array is None else array.shape[-1]
    layout |= {"padded": list(design.padded), "sized": design.sizes is not None}
    layout["named"] = design.names is not None
    options, version = options_of(design.specification)
    if design.fit.disturbance is not None:
        layout["disturbances"], version = design.fit.disturbance.shape[-1], max(version, 2)
    if design.stages:
        layout["stages"] = design.stages
    if design.topology.directed:
        layout["directed"], version = True, FORMAT
    return (
        {"format": FORMAT if (design.status == Status.REFUTED).any() else version}
        | _summary(design)
        | {"solver": design.solver}
        | options
        | {"layout": layout}
    )


def _summary(design: Design) -> dict[str, Any]:
    """Entries for the reader, which follow from the rest."""
    entries = {"certified": bool(design.certified), "control_law": control_law(design)}
    return entries | (
        {} if design.cost_bound is None else {"cost_bound": to_json(design.cost_bound)}
    )


def _operating_points(design: Design) -> Iterator[dict[str, Any]]:
    for x0, u0, size in zip(*operating_points(design), design.unit_sizes, strict=True):
        yield {"x0": to_json(x0[: size.n]), "u0": to_json(u0[: size.m])}


def _edits(design: Design, entries: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """A user deploys what the file says, so that must be what the certificate is about."""
    summary = _summary(design)
    for name, point in zip(design.unit_names, _operating_points(design), strict=True):
        in_file = entries | entries["units"][name]
        for key, value in (summary | point).items():
            # A mean may be rounded in another way where the file is read.
            if in_file.get(key) != value and not (
                key == "cost_bound" and _is_near(in_file.get(key), value)
            ):
                yield name, f"`{key}` in the file is not what the certificate was made for"


def _is_near(in_file: Any, value: Any) -> bool:
    return (
        isinstance(in_file, float) and value is not None and abs(in_file - value) <= 1e-12 * value
    )


def _units(design: Design) -> dict[str, dict[str, Any]]:
    names, lists = design.unit_names, design.topology.neighbours.tolist()
    law_states, certificate = design.specification.law_states, design.certificate
    shapes = Shapes(design.padded, design.unit_sizes, len(lists[0]), law_states, design.stages)
    units: list[dict[str, Any]] = [{"status": Status(s).label} for s in design.status.tolist()]
    _store(units, design.outcome, shapes)
    for i, (unit, point) in enumerate(zip(units, _operating_points(design), strict=True)):
        unit |= point | {"index": i, "sizes": list(shapes.sizes[i])}
        unit["neighbours"] = [names[j] if j >= 0 else None for j in lists[i]]
        if design.topology.acyclic is not None:
            unit["acyclic"] = np.asarray(design.topology.acyclic)[i].tolist()
    for unit, verdict in zip(units, entries_of(design.check), strict=True):
        unit |= verdict
    for owner in (certificate, certificate.per_sample, certificate.predictor, design.fit):
        if owner is not None:
            _store(units, owner, shapes)
    return dict(zip(names, units, strict=True))


def _store(units: list[dict[str, Any]], owner: Any, shapes: Shapes) -> None:
    table = _TABLES[type(owner)]
    for name, axes in declared(owner).items():
        if name == "status" or (array := getattr(owner, name)) is None:
            continue
        array, key, count = np.asarray(array), _key(type(owner), name), len(units)
        values = to_units(array, axes, shapes)
        rebuilt = from_units(values, axes, shapes, array.shape[-1], [key] * count, [None] * count)
        same = (rebuilt == array) | (np.isnan(rebuilt) & np.isnan(array))
        for unit, value in zip(units, values, strict=True):
            (unit.setdefault(table, {}) if table else unit)[key] = value
        for odd in np.flatnonzero(~same.reshape(count, -1).all(axis=1)):
            units[odd].setdefault("padded", {})[key] = to_json(array[odd])


def _key(owner: type, name: str) -> str:
    return GAIN_KEYS.get(name, name) if owner is Outcome else name


def _design(entries: dict[str, Any]) -> Design:
    listed = entry(entries, "units", dict)
    limits.require("it", len(listed), limits.UNITS)
    names = tuple(sorted(listed, key=lambda name: entry(listed[name], "index", int, name)))
    if not names or [listed[name]["index"] for name in names] != list(range(len(names))):
        raise InputError("`index` must number the units from 0 on, with none left out")
    units, layout = {name: listed[name] for name in names}, entry(entries, "layout", dict)
    specification = options_from(entries, len(names))
    shapes = _shapes(layout, units, specification.law_states)

    def load(owner: type) -> dict[str, Any]:
        return _load(units, owner, shapes, layout)

    status, arrays = np.array(list(map(_status, names, units.values())), np.int32), load(Outcome)
    for i in np.flatnonzero((status == 0) & ~np.isfinite(arrays["gain"]).all(axis=(1, 2)))[:1]:
        raise InputError(f"{names[i]} is marked certified, but its K is not a matrix of numbers")
    for name, has in zip(("integral_gain", "pending_gain"), specification.law_states, strict=True):
        if bool(has) != (name in arrays):
            raise InputError(
                f"`{GAIN_KEYS[name]}` does not go with `integral` and `delay` as stated"
            )
    if bool(shapes.stages) != ("filter_gain" in arrays) or bool(shapes.stages) != (
        "filter_pole" in arrays
    ):
        raise InputError("`K_filter` and `filter_pole` do not go with the layout's `stages`")
    predictor = None
    if specification.noise_estimated:
        predictor = PredictorCertificate(**load(PredictorCertificate))
    elif shapes.stages:
        raise InputError("a law has filters only with `noise_estimated`")
    per_sample = SampleCertificate(**load(SampleCertificate)) if layout["kept"] else None
    # The names in the file are what counts, whatever `named` says.
    own_names = names if layout.get("named") or names != default_names(len(names)) else None
    return Design(
        status=status,
        **arrays,
        certificate=Certificate(**load(Certificate), per_sample=per_sample, predictor=predictor),
        fit=Fit(**load(Fit)),
        specification=specification,
        topology=_topology(units, shapes.slots, layout.get("directed") is True),
        sizes=tuple(shapes.sizes) if layout.get("sized") else None,
        names=own_names,
        solver=entry(entries, "solver", str),
        check=check_from(units, own_names),
    )


def _require_known_keys(design: Design, entries: dict[str, Any], source: str) -> None:
    """A key that is passed over might be a term of the law. Older files list no extras."""

    def require(table: dict[str, Any], known: Iterable[str], place: str) -> None:
        for key in sorted(table.keys() - set(known))[:1]:
            raise InputError(f"{place} has the unknown key {quoted(key)}")

    tables = {
        name: [
            _key(owner, key)
            for owner, kind in _TABLES.items()
            if kind == name
            for key in declared(owner)
        ]
        for name in _TABLES.values()
    }
    tables |= {"padded": [key for keys in tables.values() for key in keys], "check": [*CHECK_KEYS]}
    for name, unit in entries["units"].items():
        require(
            unit, [*_OF_A_UNIT, *["acyclic"] * design.topology.directed, *tables, *tables[""]], name
        )
        for table in filter(None, tables.keys() & unit.keys()):
            require(entry(unit, table, dict, name), tables[table], f"`{table}` of {name}")
    header, layout = _header(design), entries["layout"]
    require(layout, [*header["layout"], "disturbances", "extra"], "the layout")
    known = [*header, *_REMARKS, *option_keys(entries["format"]), "cost_bound", "units", "tuning"]
    if "extra" in layout or entries.keys() >= set(_REMARKS):
        require(
            entries,
            [*known, *map(str, entry({"extra": []} | layout, "extra", list, "the layout"))],
            "the file",
        )
    elif others := sorted(entries.keys() - set(known)):
        warnings.warn(
            f"{source}: these entries are no part of the design: {named(others)}", stacklevel=3
        )


def _status(name: str, unit: dict[str, Any]) -> int:
    label = entry(unit, "status", str, name)
    if label not in _STATUSES:
        raise InputError(f"{name} has the unknown status {quoted(label)}")
    return _STATUSES[label]


def _shapes(layout: dict[str, Any], units: dict[str, Any], law_states: LawStates) -> Shapes:
    def sizes(table: Any, name: str, owner: str, most: Sizes) -> Sizes:
        numbers = entry(table, name, list, owner)
        whole = len(numbers) == 3 and all(type(size) is int for size in numbers)
        if not whole or not all(0 < size <= top for size, top in zip(numbers, most, strict=True)):
            raise InputError(f"`{name}` of {owner} must be [n, m, p], from 1 up to {list(most)}")
        return Sizes(*numbers)

    padded = sizes(layout, "padded", "the layout", Sizes(*[limits.CHANNELS.most] * 3))
    each = [sizes(unit, "sizes", name, padded) for name, unit in units.items()]
    slots, *lengths = (entry(layout, n, int, "the layout") for n in ("slots", *_LENGTHS.values()))
    lengths.append(entry({"disturbances": 0} | layout, "disturbances", int, "the layout"))
    stages = entry({"stages": 0} | layout, "stages", int, "the layout")
    alike = all(size == padded for size in each)
    if (
        not (alike or layout.get("sized"))
        or min(slots - 1, *lengths, stages, MOST_STAGES - stages) < 0
    ):
        raise InputError("`layout` does not fit the units")
    states = sum(padded) + law_states.pending * padded.m + stages * (sum(padded) + slots * padded.p)
    largest = max(states**2, slots * padded.p**2, *lengths)
    limits.require("its largest array", len(units) * largest, limits.VALUES)
    return Shapes(padded, each, slots, law_states, stages)


def _load(units: dict[str, Any], owner: type, shapes: Shapes, layout: Any) -> dict[str, Any]:
    table = _TABLES[owner]
    tables = {name: entry(u, table, dict, name) if table else u for name, u in units.items()}
    padding: list[dict[str, Any]]
    padding = [entry(u, "padded", dict, n) if "padded" in u else {} for n, u in units.items()]
    optional = {field.name for field in dataclasses.fields(owner) if field.default is None}
    arrays: dict[str, Any] = {}
    for name, axes in declared(owner).items():
        key = _key(owner, name)
        if name == "status" or (name in optional and not any(key in t for t in tables.values())):
            continue
        values = [entry(unit_table, key, owner=unit) for unit, unit_table in tables.items()]
        places, length = (
            [f"`{key}` of {unit}" for unit in units],
            layout.get((_LENGTHS | _DISTURBANCES).get(name), 0),
        )
        array = from_units(
            values, axes, shapes, length, places, [unit_table.get(key) for unit_table in padding]
        )
        if name in _COUNTS:
            if not ((np.abs(array) < 2**31) & (array == np.round(array))).all():
                raise InputError(f"`{key}` must hold whole numbers")
            array = array.astype(np.int32)
        arrays[name] = array
    return arrays


def _topology(units: dict[str, Any], slots: int, directed: bool) -> Topology:
    index = {name: i for i, name in enumerate(units)}
    neighbours = np.full((len(units), slots), -1, np.int32)
    for row, (name, unit) in zip(neighbours, units.items(), strict=True):
        if len(entry(unit, "neighbours", list, name)) > slots:
            raise InputError(f"{name} has more than the layout's {slots} neighbours")
        for slot, other in enumerate(unit["neighbours"]):
            if other is None:
                continue
            if not isinstance(other, str) or other not in units:
                raise InputError(f"{name} has the unknown neighbour {quoted(other)}")
            row[slot] = index[other]
    if not directed:
        return Topology(neighbours)
    acyclic = np.zeros(neighbours.shape, bool)
    for row, (name, unit) in zip(acyclic, units.items(), strict=True):
        flags = entry(unit, "acyclic", list, name)
        if [type(flag) for flag in flags] != [bool] * len(unit["neighbours"]):
            raise InputError(f"`acyclic` of {name} must be true or false for each neighbour slot")
        row[: len(flags)] = flags
    return Topology(neighbours, acyclic)
