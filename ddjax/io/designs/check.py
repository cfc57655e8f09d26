"""The check against the log, as an entry of each unit in a design file."""

from collections.abc import Iterator
from typing import Any

from ddjax.errors import InputError
from ddjax.io.json_file import entry
from ddjax.io.tables.table import quoted
from ddjax.refutation.findings import Cause, Finding
from ddjax.refutation.result import Check
from ddjax.synthesis.status import Status

CHECK_KEYS = ("finding", "figure", "cause", "cause_figure")
_LARGEST = 1e300


def entries_of(check: Check) -> Iterator[dict[str, Any]]:
    """For each unit. One that was not checked has no entry."""
    rows = zip(*(getattr(check, key).tolist() for key in CHECK_KEYS), strict=True)
    for finding, figure, cause, size in rows:
        values = (Finding(finding).name.lower(), figure, Cause(cause).name.lower(), size)
        table = dict(zip(CHECK_KEYS, values, strict=True))
        yield {} if finding == Finding.NOT_RUN else {"check": table}


def check_from(units: dict[str, Any], names: tuple[str, ...] | None) -> Check:
    found = Check.not_run((len(units),), names)
    for i, (name, unit) in enumerate(units.items()):
        if "check" in unit:
            table, place = entry(unit, "check", dict, name), f"the check of {name}"
            for key, codes in (("finding", Finding), ("cause", Cause)):
                if (word := entry(table, key, str, place)).upper() not in codes.__members__:
                    raise InputError(f"{place} has the unknown {key} {quoted(word)}")
                getattr(found, key)[i] = codes[word.upper()]
            # The figure of a one-way coupling is the index of a unit.
            last = len(units) - 1 if found.cause[i] == Cause.ONE_WAY else _LARGEST
            for key, most in (("figure", _LARGEST), ("cause_figure", last)):
                figure = entry(table, key, owner=place)
                if type(figure) not in (int, float) or not 0 <= figure <= most:
                    raise InputError(f"`{key}` in {place} must be a number from 0 to {most:g}")
                getattr(found, key)[i] = figure
        if found.refuted_units[i] != (unit["status"] == Status.REFUTED.label):
            raise InputError(f"the status of {name} does not go with its check")
    return found
