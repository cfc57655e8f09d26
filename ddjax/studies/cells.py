"""One cell of a study: its values, its defaults, and what it asks of a design."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ddjax.analysis.limits import sought_limits
from ddjax.errors import InputError, require_choice
from ddjax.evidence.axes import Sizes
from ddjax.evidence.recording import Recording
from ddjax.evidence.topology import Topology
from ddjax.laws.law import require_room
from ddjax.options import ESTIMATE, MOST_STAGES, OPTIONS, POSITIVE, SEARCHES
from ddjax.plants import circuit, circuit_experiment, hidden
from ddjax.plants.audit import DENSE_STATES
from ddjax.plants.graphs import chord_slots, require_graph
from ddjax.plants.microgrid import CONSTANT_POWER_LOADS, PERIOD, Ranges
from ddjax.studies.options import CHOSEN, DESIGN, PREDICTOR, RANGES, SETTINGS, WORDS, kind_of
from ddjax.synthesis.keywords import CONFIDENCE, specify
from ddjax.synthesis.measured.search import STAGES
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.specification import MOST_PERIODS
from ddjax.text import spelled

Cell: TypeAlias = dict[str, Any]

MICROGRID_RANGES = {field.name: field.default for field in dataclasses.fields(Ranges)}
MICROGRID: Cell = {
    "units": 50,
    "extra_edges": 20,
    "discretization": "zoh",
    "period": PERIOD,
    "loads": "impedance",
} | MICROGRID_RANGES
CIRCUIT: Cell = {"units": 6, "extra_edges": 1, "period": circuit_experiment.PERIOD} | circuit.RANGES
LAGS: Cell = {"units": 3, "extra_edges": 0, "graph": "undirected", "unstable": 0.25, "measured": 1}
LAGS |= {"period": 1.0, "memory": 2, "filter_pole": 0.7}
# Every cell has these settings.
PROTOCOL: Cell = {
    "seed": 0,
    "samples": 50,
    "noise": 1e-3,
    "coupling_noise": None,
    "noise_draw": "ball",
} | {name: OPTIONS[name].default for name in ("method", "noise_model", "alpha", "rate", "max_gain")}
# A study's cells have one of these only if some cell departs from its default.
OPTIONAL: Cell = {"loop": "open", "overstated": 1.0, "check": False} | {
    name: OPTIONS[name].default for name in DESIGN if name not in (*PROTOCOL, *PREDICTOR)
}
_FOR_CIRCUITS = {
    "samples": 8000,
    "loop": "closed",
    "operating_point": "estimate",
    "known_weights": True,
    "continuous": True,
    "delay": 1,
    "integral": True,
}
_FOR_LAGS = {
    "samples": 2000,
    "loop": "closed",
    "operating_point": "estimate",
    "method": "general",
    "noise": ESTIMATE,
    "coupling_noise": 0.0,
    "noise_std": 1e-3,
    "sensor_std": 2e-3,
}
_CIRCUIT_SENSOR_STD = 0.02
_GAUSSIAN = ("sensor_std", "noise_std")
_WHOLE_NUMBERS = {
    "networks": (1, 10**8),
    "units": (1, 10**6),
    "extra_edges": (0, 10**7),
    "samples": (1, 10**7),
    "seed": (0, 2**63 - 1),
    "delay": (0, MOST_PERIODS),
    "memory": (0, MOST_STAGES),
    "measured": (1, hidden.STATES),
}
MOST_CENTRAL_STATES = 500
MOST_CIRCUIT_UNITS = 200
MOST_NEIGHBOUR_VALUES = 400_000_000


def defaults(plant: str | None) -> Cell:
    """Every setting of a plant, in the order of a grid's axes. None stands for a user's family."""
    of_plant: Cell = {"microgrid": MICROGRID, "circuit": CIRCUIT, "lags": LAGS, None: {}}[plant]
    changed = {"circuit": _FOR_CIRCUITS, "lags": _FOR_LAGS}.get(plant or "", {})
    return of_plant | PROTOCOL | OPTIONAL | of_plant | changed


def shape_of(cell: Cell) -> tuple[int, Sizes]:
    """The number of units in a plant's networks, and the channels that each has in a log."""
    return cell["units"], Sizes(cell.get("measured", 2), 1, 1)


def complete(given: Cell, plant: str | None, shape: tuple[int, Sizes] | None) -> Cell:
    """A checked cell with every setting. `shape` is that of a user's family."""
    given = {name: value for name, value in given.items() if value is not None}
    cell = defaults(plant) | given
    units, size = shape or shape_of(cell)
    if is_estimated(cell) != (plant == "lags"):
        raise InputError(
            f"{spelled('noise', ESTIMATE)} goes with {spelled('plant', 'lags')}, which needs it"
        )
    if plant in ("circuit", "lags"):
        cell = {"plant": plant} | cell
    if plant == "circuit" and not given.keys() & {*_GAUSSIAN, "sensor_noise"}:
        cell["sensor_std"] = _CIRCUIT_SENSOR_STD
    if plant == "lags":
        if cell["memory"] == CHOSEN and "filter_pole" not in given:
            cell["filter_pole"] = CHOSEN
    elif "noise" not in given and any(cell[n] is not None for n in (*_GAUSSIAN, "sensor_noise")):
        cell["noise"] = 0.0
    if cell["coupling_noise"] is None:
        cell["coupling_noise"] = cell["noise"]
    if cell["confidence"] is None and any(cell[name] is not None for name in _GAUSSIAN):
        cell["confidence"] = CONFIDENCE
    if cell["method"] is None:
        cell["method"] = "diffusive" if size.p == 1 else "general"
    if cell.get("loads") == "constant-power":
        if "conductance" in given:
            raise InputError("constant-power loads set the conductance; give only one of them")
        cell["conductance"] = CONSTANT_POWER_LOADS
    if plant is not None:
        _check_plant(cell, plant)
    if cell["method"] == "centralized":
        _check_centralized(cell, units, size)
    _check_protocol(cell, plant, units * size.n)
    problem_of(cell, size)
    return cell


def as_given(cell: Cell) -> Cell:
    """The settings from which `complete` makes this cell again."""
    implied = {"plant", "conductance"} if cell.get("loads") == "constant-power" else {"plant"}
    return {name: value for name, value in (OPTIONAL | cell).items() if name not in implied}


def sought(cell: Cell) -> tuple[str, ...]:
    """The limits that the cell leaves to be found."""
    return tuple(name for name, (word, _) in SEARCHES.items() if cell.get(name) == word)


def is_estimated(cell: Cell) -> bool:
    """Whether the cell's plants have hidden states, and its designs are told no noise."""
    return cell["noise"] == ESTIMATE


def most_stages(cell: Cell) -> int:
    """Those of the longest filters that the cell's laws can have."""
    return STAGES if cell.get("memory") == CHOSEN else cell.get("memory", 0)


def has_weights(cell: Cell) -> bool:
    return any(cell.get(name) is not None for name in ("state_weight", "input_weight"))


def log_period(cell: Cell) -> float | None:
    """The time step that the cell's recordings tell. They count in steps unless it matters."""
    matters = cell.get("continuous") or cell.get("integral") or cell.get("decay") is not None
    return cell.get("period") if matters else None


def problem_of(cell: Cell, size: Sizes) -> Problem:
    """What the cell's designs assume and must achieve. `centralized` ignores the method."""
    cell = OPTIONAL | cell
    untold = ("period", *_GAUSSIAN * is_estimated(cell))
    asked = {name: cell.get(name) for name in DESIGN if name not in untold}
    _, options = sought_limits({name: value for name, value in asked.items() if value != CHOSEN})
    if cell["method"] == "centralized":
        options["method"] = "general"
    # The defaults of a design depend on its recording's form alone.
    x, u, v, y = (np.ones((2, 1, width)) for width in (*size, size.p))
    alone = Topology(np.array([[-1]]))
    form = Recording(x, u, v, y, alone, dt=log_period(cell), weight_bounds=np.zeros((1, 1)))
    problem = specify(form, **options)
    if problem.form.input_range is not None and not problem.noise_model.has_offset:
        require_room(problem.form.input_range)
    return problem


def _check_protocol(cell: Cell, plant: str | None, states: int) -> None:
    if cell["continuous"] != (plant == "circuit"):
        raise InputError(
            f"{spelled('continuous')} goes with {spelled('plant', 'circuit')}, which needs it"
        )
    for name in ("period", "overstated"):
        if cell[name] is not None and not POSITIVE.holds(cell[name]):
            raise InputError(f"{name} must be {POSITIVE.rule}; got {cell[name]}")
    if cell["overstated"] != 1 and cell["confidence"] is None:
        needs = " or ".join(map(spelled, _GAUSSIAN))
        raise InputError(f"{spelled('overstated')} has a meaning only together with {needs}")
    if has_weights(cell) and states > DENSE_STATES:
        raise InputError(f"a cost is audited for up to {DENSE_STATES:,} states, not {states:,}")


def _check_centralized(cell: Cell, units: int, size: Sizes) -> None:
    if cell["noise_model"] != "energy":
        raise InputError("the centralized method has the energy noise model only")
    for name in (*DESIGN, "check"):
        if name != "period" and name in OPTIONAL and cell[name] != OPTIONAL[name]:
            raise InputError(f"the centralized method does not go with {spelled(name)}")
    if sought(cell):
        raise InputError("the centralized method needs numbers for rate and max_gain")
    if (states := units * size.n) > MOST_CENTRAL_STATES:
        raise InputError(
            f"the centralized method takes {MOST_CENTRAL_STATES} states at most, not {states}"
        )


def _check_plant(cell: Cell, plant: str) -> None:
    require_graph(cell["units"], cell["extra_edges"])
    slots = 2 + chord_slots(cell["units"], cell["extra_edges"])
    if (values := cell["samples"] * cell["units"] * slots) > MOST_NEIGHBOUR_VALUES:
        raise InputError(
            f"samples × units × largest degree is {values:,}; "
            f"the limit is {MOST_NEIGHBOUR_VALUES:,}"
        )
    if plant == "microgrid":
        Ranges(**{name: cell[name] for name in MICROGRID_RANGES})
        return
    if plant == "lags":
        _check_lags(cell)
        return
    circuit.checked_ranges({name: cell[name] for name in circuit.RANGES})
    if max(cell["units"], cell["extra_edges"]) > MOST_CIRCUIT_UNITS:
        raise InputError(
            f"a circuit is simulated as one dense system, so a study takes {MOST_CIRCUIT_UNITS} "
            "units and as many extra edges at most"
        )


def _check_lags(cell: Cell) -> None:
    hidden.require_kind(cell["graph"], cell["unstable"], cell["measured"])
    usual = defaults("lags")
    for name in ("overstated", "noise_draw", "method"):
        if cell[name] != usual[name]:
            raise InputError(f"{spelled('plant', 'lags')} does not go with {spelled(name)}")
    for name in _GAUSSIAN:
        if not OPTIONS[name].valid.holds(cell[name]):
            raise InputError(f"{name} must be {OPTIONS[name].valid.rule}; got {cell[name]}")
    of_law = cell["integral"] + cell["delay"] + most_stages(cell) * (cell["measured"] + 1)
    if (states := cell["units"] * (hidden.STATES + of_law)) > DENSE_STATES:
        raise InputError(
            f"a loop with hidden states is audited for up to {DENSE_STATES:,} states, "
            f"not {states:,}"
        )


def values_of(name: str, given: Any) -> list[Any]:
    """The values along one axis of a grid. A pair of numbers is one range."""
    if hasattr(given, "tolist"):
        given = given.tolist()
    several = isinstance(given, Sequence) and not isinstance(given, str)
    if not several or (name in RANGES and all(map(_is_number, given))):
        given = [given]
    if len(given) == 0:
        raise InputError(f"{name} needs at least one value")
    return [None if value is None else _value(name, value) for value in given]


def _value(name: str, value: Any) -> Any:
    kind = kind_of(name)
    if name in WORDS and isinstance(value, str):
        if value != WORDS[name]:
            raise InputError(f"{name} must be a number or {WORDS[name]}; got {value!r}")
        return value
    if kind is str:
        require_choice(name, value, SETTINGS[name].choices)
        return value
    if kind is bool:
        if not isinstance(value, bool | np.bool):
            raise InputError(f"{name} must be true or false; got {value!r}")
        return bool(value)
    if kind is tuple:
        ends = value if isinstance(value, Sequence) else (value, value)
        if len(ends) != 2 or not all(map(_is_number, ends)):
            raise InputError(f"{name} must be a number or a range (low, high); got {value!r}")
        return float(ends[0]), float(ends[1])
    return whole_number(name, value) if kind is int else float(_number(name, value))


def whole_number(name: str, value: Any) -> int:
    low, high = _WHOLE_NUMBERS[name]
    if not (low <= _number(name, value) <= high and value == int(value)):
        raise InputError(f"{name} must be a whole number from {low} to {high:,}; got {value}")
    return int(value)


def _number(name: str, value: Any) -> Any:
    if not _is_number(value):
        raise InputError(f"{name} must be a number; got {value!r}")
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
