"""What a study is: settings, each with one value or several, and the cells of their grid."""

import dataclasses
import difflib
import functools
import itertools
import math
import numbers
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ddjax.errors import InputError, require_choice
from ddjax.evidence.sizes import Sizes
from ddjax.options import OPTIONS, SEARCHES
from ddjax.plants.discretization import DISCRETIZATIONS
from ddjax.plants.graphs import chord_slots, require_graph
from ddjax.plants.microgrid import CONSTANT_POWER_LOADS, PERIOD, Ranges
from ddjax.plants.network import Network
from ddjax.precision import in_float64
from ddjax.synthesis import specification

Family: TypeAlias = Callable[[PRNGKeyArray], Network]
Cell: TypeAlias = dict[str, Any]

FORMAT = 1
METHODS = (*OPTIONS["method"].choices, "centralized")
RANGES = tuple(field.name for field in dataclasses.fields(Ranges))
MICROGRID = {
    "units": 50,
    "extra_edges": 20,
    "discretization": "zoh",
    "period": PERIOD,
    "loads": "impedance",
} | {field.name: field.default for field in dataclasses.fields(Ranges)}
DESIGN = ("method", "noise_model", "alpha", "rate", "max_gain")
PROTOCOL = {
    "seed": 0,
    "samples": 50,
    "noise": 1e-3,
    "coupling_noise": None,
    "noise_draw": "ball",
} | {name: OPTIONS[name].default for name in DESIGN}
CHOICES = {
    "discretization": DISCRETIZATIONS,
    "loads": ("impedance", "constant-power"),
    "noise_draw": ("ball", "boundary"),
    "method": METHODS,
    "noise_model": OPTIONS["noise_model"].choices,
}
WHOLE_NUMBERS = {
    "networks": (1, 10**8),
    "units": (1, 10**6),
    "extra_edges": (0, 10**7),
    "samples": (1, 10**7),
    "seed": (0, 2**63 - 1),
}
MOST_CELLS = 100_000
MOST_CENTRAL_STATES = 500
MOST_NEIGHBOUR_VALUES = 400_000_000


class Study:
    """Random networks to draw, record, design and audit, once for each cell of a grid of settings.

    Args:
        networks: how many networks each cell has.
        family: a function from a random key to a `Network`, in place of the paper's microgrid.
        variants: changes to the settings. Each gives a grid of its own, and the study has them all.
        settings: a list of values is swept, and a range is a pair (low, high). For any family there
            are seed, samples, noise, coupling_noise, noise_draw, method, noise_model, alpha, rate
            and max_gain. The microgrid adds units, extra_edges, discretization, period, loads and
            the ranges resistance, inductance, capacitance, conductance and line_resistance.

    Attributes:
        cells: every setting of each cell, with the defaults filled in.
    """

    def __init__(
        self,
        networks: int = 100,
        *,
        family: Family | None = None,
        variants: Sequence[Mapping[str, Any]] = (),
        **settings: Any,
    ) -> None:
        self.networks: int = _value("networks", networks)
        self.family = None if family is None else _hashable(family)
        self._shape = None if self.family is None else _shape_of(self.family)
        if isinstance(variants, Mapping) or not all(isinstance(v, Mapping) for v in variants):
            raise InputError("variants must be a list of tables of settings")
        self.cells: list[Cell] = [
            self._complete(given)
            for variant in variants or [{}]
            for given in self._grid({**settings, **variant})
        ]

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], **overrides: Any) -> "Study":
        """The file's keys are this class's arguments, and `overrides` replace them everywhere."""
        try:
            settings = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read the study {path}: {error}") from None
        if settings.pop("format", FORMAT) != FORMAT:
            raise InputError(f"{path} is not a study of format {FORMAT}")
        variants = settings.pop("variants", [])
        if not isinstance(variants, list) or not all(isinstance(v, dict) for v in variants):
            raise InputError(f"{path}: write each variant as a [[variants]] table")
        kept = [{k: v for k, v in variant.items() if k not in overrides} for variant in variants]
        return cls(variants=kept, **settings | overrides)

    def shape(self, cell: Cell) -> tuple[int, Sizes]:
        """The number of units in the cell's networks, and their padded size."""
        return self._shape or (cell["units"], Sizes(2, 1, 1))

    def _grid(self, settings: Mapping[str, Any]) -> Iterator[Cell]:
        for name in settings:
            if name in MICROGRID and self.family is not None:
                raise InputError(f"{name} is a setting of the microgrid, not of another family")
            if name not in MICROGRID | PROTOCOL:
                close = difflib.get_close_matches(name, MICROGRID | PROTOCOL, 1)
                hint = f"; did you mean {close[0]}?" if close else ""
                raise InputError(f"{name!r} is not a setting of a cell{hint}")
        # A fixed order numbers the cells in one way, however the settings were written.
        axes = {k: _values(k, settings[k]) for k in MICROGRID | PROTOCOL if k in settings}
        if math.prod(map(len, axes.values())) > MOST_CELLS:
            raise InputError(f"the settings span more than {MOST_CELLS:,} cells")
        return (dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values()))

    def _complete(self, given: Cell) -> Cell:
        cell: Cell = (MICROGRID if self.family is None else {}) | PROTOCOL | given
        if cell["coupling_noise"] is None:
            cell["coupling_noise"] = cell["noise"]
        if cell["method"] is None:
            cell["method"] = "diffusive" if self.shape(cell)[1].p == 1 else "general"
        if cell.get("loads") == "constant-power":
            if "conductance" in given:
                raise InputError("constant-power loads set the conductance; give only one of them")
            cell["conductance"] = CONSTANT_POWER_LOADS
        if self.family is None:
            _check_microgrid(cell)
        if cell["method"] == "centralized":
            _check_centralized(cell, *self.shape(cell))
        specify(cell)
        return cell


def sought(cell: Cell) -> tuple[str, ...]:
    """The limits that the cell leaves to be found."""
    return tuple(name for name, (word, _) in SEARCHES.items() if cell.get(name) == word)


def specify(cell: Cell) -> specification.Specification:
    """What the cell's designs assume and must achieve. `centralized` ignores the method."""
    names = {"noise", "coupling_noise", *DESIGN} - {"method", *sought(cell)}
    method = "general" if cell["method"] == "centralized" else cell["method"]
    return specification.Specification(method=method, **{name: cell[name] for name in names})


def _check_centralized(cell: Cell, units: int, size: Sizes) -> None:
    if cell["noise_model"] != "energy":
        raise InputError("the centralized method has the energy noise model only")
    if sought(cell):
        raise InputError("the centralized method needs numbers for rate and max_gain")
    if (states := units * size.n) > MOST_CENTRAL_STATES:
        raise InputError(
            f"the centralized method takes {MOST_CENTRAL_STATES} states at most, not {states}"
        )


def _check_microgrid(cell: Cell) -> None:
    require_graph(cell["units"], cell["extra_edges"])
    slots = 2 + chord_slots(cell["units"], cell["extra_edges"])
    if (values := cell["samples"] * cell["units"] * slots) > MOST_NEIGHBOUR_VALUES:
        raise InputError(
            f"samples × units × largest degree is {values:,}; "
            f"the limit is {MOST_NEIGHBOUR_VALUES:,}"
        )
    Ranges(**{name: cell[name] for name in RANGES})
    if not 0 < cell["period"] < math.inf:
        raise InputError(f"period must be a finite number above 0; got {cell['period']}")


def _values(name: str, given: Any) -> list[Any]:
    if isinstance(given, np.ndarray | jax.Array):
        given = given.tolist()
    several = isinstance(given, Sequence) and not isinstance(given, str)
    if not several or (name in RANGES and all(map(_is_number, given))):
        given = [given]
    if len(given) == 0:
        raise InputError(f"{name} needs at least one value")
    return [_value(name, value) for value in given]


def _value(name: str, value: Any) -> Any:
    if value is None and PROTOCOL.get(name, "required") is None:
        return None
    if name in SEARCHES and isinstance(value, str):
        if value != SEARCHES[name][0]:
            raise InputError(f"{name} must be a number or {SEARCHES[name][0]}; got {value!r}")
        return value
    if name in CHOICES:
        require_choice(name, value, CHOICES[name])
        return value
    if name in RANGES:
        ends = value if isinstance(value, Sequence) else (value, value)
        if len(ends) != 2 or not all(map(_is_number, ends)):
            raise InputError(f"{name} must be a number or a range (low, high); got {value!r}")
        return float(ends[0]), float(ends[1])
    if not _is_number(value):
        raise InputError(f"{name} must be a number; got {value!r}")
    if name not in WHOLE_NUMBERS:
        return float(value)
    low, high = WHOLE_NUMBERS[name]
    if not (low <= value <= high and value == int(value)):
        raise InputError(f"{name} must be a whole number from {low} to {high:,}; got {value}")
    return int(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _hashable(family: Family) -> Family:
    """Compiled programs are looked up by the family, which a module of arrays would not allow."""
    if not callable(family):
        raise InputError(f"family must be a Python function of a random key; got {family!r}")
    try:
        hash(family)
    except TypeError:
        return functools.partial(family)
    return family


@in_float64
def _shape_of(family: Family) -> tuple[int, Sizes]:
    network = jax.eval_shape(lambda: family(jax.random.key(0)))
    if not isinstance(network, Network) or network.units.A.ndim != 3:
        raise InputError(f"a family must return one Network; got {type(network).__name__}")
    return network.units.count, network.units.padded
