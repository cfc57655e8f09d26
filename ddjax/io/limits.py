"""How much the readers accept. Each limit is checked before the work that it guards."""

from typing import NamedTuple

from ddjax.errors import InputError


class Ceiling(NamedTuple):
    most: int
    what: str


BYTES = Ceiling(2**30, "bytes")
UNPACKED_BYTES = Ceiling(2**31, "bytes once unpacked")
TEXT_BYTES = Ceiling(2**28, "bytes of text once decoded")
VALUES = Ceiling(100_000_000, "values")
SHEET_CELLS = Ceiling(20_000_000, "cells")
SAMPLES = Ceiling(2_000_000, "samples")
LINES = Ceiling(5_000_000, "lines")
UNITS = Ceiling(200_000, "units")
CHANNELS = Ceiling(64, "channels")
NEIGHBOURS = Ceiling(256, "neighbours")
NEIGHBOUR_VALUES = Ceiling(400_000_000, "samples × units × largest degree × port channels")


def require(owner: str, count: int, limit: Ceiling, *, so_far: bool = False) -> None:
    if count > limit.most:
        amount = f"at least {count:,}" if so_far else f"{count:,}"
        raise InputError(f"{owner} has {amount} {limit.what}; the limit is {limit.most:,}")


def require_table(owner: str, rows: int, columns: int, *, so_far: bool = False) -> None:
    require(owner, rows, SAMPLES, so_far=so_far)
    require(owner, rows * columns, VALUES, so_far=so_far)
