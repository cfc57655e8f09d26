"""What a study is: settings, each with one value or several, and the cells of their grid."""

import difflib
import functools
import itertools
import math
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
from jaxtyping import PRNGKeyArray

from ddjax.errors import InputError, require_choice
from ddjax.evidence.axes import Sizes
from ddjax.numerics.precision import in_float64
from ddjax.plants.network import Network
from ddjax.studies import cells
from ddjax.studies.cells import Cell
from ddjax.studies.options import PLANTS, SETTINGS, lists_settings, takes_settings

Family: TypeAlias = Callable[[PRNGKeyArray], Network]

# Of study files, stores and printed JSON. Format 1 has no optional setting and no circuit, and
# only format 3 has the settings that are listed here.
FORMATS = (1, 2, 3)
_SINCE_3 = ("check", "input_range", "memory")
MOST_CELLS = 100_000


@lists_settings
class Study:
    """Random networks to draw, record, design and audit, once for each cell of a grid of settings.

    A setting that is a list is swept, a range is a pair (low, high), and None takes the default.
    The noise is drawn as it is stated to the design. A limit can be the word that has it found for
    each network: "fastest" for `rate` and `decay`, "lowest" for `disturbance_gain`, and "gentlest"
    for `max_gain`. `memory` and `filter_pole` can be "chosen" for each unit, which is far slower.

    Args:
        networks: how many networks each cell has.
        plant: "microgrid", the paper's grid in discrete time and the default, "circuit" or "lags".
            A circuit's designs are `continuous`, and by default have `known_weights`, `integral`, a
            `delay` of 1 and an estimated `operating_point`. "lags" is a `lagging_network`, whose
            designs see only the measured signals, and estimate the noise.
        family: a function from a random key to a `Network`, in place of a `plant`.
        variants: changes to the settings. Each gives a grid of its own, and the study has them all.
        {settings}

    Attributes:
        cells: the settings of each cell, with the defaults filled in. An option that no cell uses
            may be left out.

    Raises:
        InputError: if a setting is unknown or malformed, or the settings do not go together.

    Example:
        >>> import ddjax
        >>> study = ddjax.Study(1000, plant="circuit", decay=[10, 20], load_range=(-0.4, 0))
        >>> [(cell["decay"], cell["sensor_std"]) for cell in study.cells]
        [(10.0, 0.02), (20.0, 0.02)]
    """

    @takes_settings()
    def __init__(
        self,
        networks: int = 100,
        *,
        plant: str | None = None,
        family: Family | None = None,
        variants: Sequence[Mapping[str, object]] = (),
        **settings: object,
    ) -> None:
        self.networks = cells.whole_number("networks", networks)
        self.family = None if family is None else _hashable(family)
        self._shape = None if self.family is None else _shape_of(self.family)
        if plant is not None:
            require_choice("plant", plant, PLANTS)
            if family is not None:
                raise InputError("give a plant or a family, not both")
        self.plant = (plant or PLANTS[0]) if family is None else None
        if isinstance(variants, Mapping) or not all(isinstance(v, Mapping) for v in variants):
            raise InputError("variants must be a list of tables of settings")
        whole = [
            cells.complete(given, self.plant, self._shape)
            for variant in variants or [{}]
            for given in self._grid({**settings, **variant})
        ]
        unused = {n for n, v in cells.OPTIONAL.items() if all(cell[n] == v for cell in whole)}
        self.cells: list[Cell] = [{n: v for n, v in c.items() if n not in unused} for c in whole]

    @classmethod
    @takes_settings(networks="int | None", plant="str | None", family="Family | None")
    def from_toml(cls, path: str | os.PathLike[str], **overrides: Any) -> "Study":
        """Read a study from a file whose keys are this class's arguments.

        Args:
            path: the TOML file. Each other argument replaces its key there, in the variants too.

        Returns:
            The `Study`.

        Raises:
            InputError: if the file cannot be read, or a setting is unknown or malformed.

        Example:
            >>> import pathlib, tempfile, ddjax
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "study.toml")
            ...     _ = path.write_text("noise = [1e-3, 2e-3]")
            ...     len(ddjax.Study.from_toml(path, samples=[30, 50]).cells)
            4
        """
        try:
            settings = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read the study {path}: {error}") from None
        if settings.pop("format", 1) not in FORMATS:
            raise InputError(f"{path} is not a study of a format from 1 to {FORMATS[-1]}")
        variants = settings.pop("variants", [])
        if not isinstance(variants, list) or not all(isinstance(v, dict) for v in variants):
            raise InputError(f"{path}: write each variant as a [[variants]] table")
        kept = [{k: v for k, v in variant.items() if k not in overrides} for variant in variants]
        settings |= overrides
        if settings.get("networks") is None:
            settings.pop("networks", None)
        return cls(variants=kept, **settings)

    @property
    def format(self) -> int:
        """The oldest format of files that can hold this study."""
        if self.cells[0].keys() & _SINCE_3:
            return 3
        first = cells.PROTOCOL | (cells.MICROGRID if self.family is None else {})
        return 1 if self.cells[0].keys() == first.keys() else 2

    def shape(self, cell: Cell) -> tuple[int, Sizes]:
        """The number of units in the cell's networks, and their padded size."""
        return self._shape or cells.shape_of(cell)

    def _grid(self, settings: Mapping[str, Any]) -> Iterator[Cell]:
        known = cells.defaults(self.plant)
        for name, value in settings.items():
            if name not in SETTINGS:
                close = difflib.get_close_matches(name, known, 1)
                hint = f"; did you mean {close[0]}?" if close else ""
                raise InputError(f"{name!r} is not a setting of a cell{hint}")
            if name not in known and value is not None:
                owner = next(plant for plant in PLANTS if name in cells.defaults(plant))
                other = "another family" if self.plant is None else _in_words(self.plant)
                raise InputError(f"{name} is a setting of {_in_words(owner)}, not of {other}")
        # A fixed order numbers the cells in one way, however the settings were written.
        axes = {k: cells.values_of(k, settings[k]) for k in known if k in settings}
        if math.prod(map(len, axes.values())) > MOST_CELLS:
            raise InputError(f"the settings span more than {MOST_CELLS:,} cells")
        return (dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values()))


def _in_words(plant: str) -> str:
    return "the plant with lags" if plant == "lags" else f"the {plant}"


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
