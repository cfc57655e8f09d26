"""How much the readers accept. Each limit is checked before the work that it guards."""

from typing import NamedTuple

from ddjax.errors import InputError


class Limit(NamedTuple):
    most: int
    what: str


BYTES = Limit(2**30, "bytes")
UNPACKED_BYTES = Limit(2**31, "bytes once unpacked")
TEXT_BYTES = Limit(2**28, "bytes of text once decoded")
VALUES = Limit(100_000_000, "values")
SHEET_CELLS = Limit(20_000_000, "cells")
SAMPLES = Limit(2_000_000, "samples")
LINES = Limit(5_000_000, "lines")
UNITS = Limit(200_000, "units")
CHANNELS = Limit(64, "channels")
NEIGHBOURS = Limit(256, "neighbours")
NEIGHBOUR_VALUES = Limit(400_000_000, "samples × units × largest degree × port channels")


def require(owner: str, count: int, limit: Limit, *, so_far: bool = False) -> None:
    if count > limit.most:
        amount = f"at least {count:,}" if so_far else f"{count:,}"
        raise InputError(f"{owner} has {amount} {limit.what}; the limit is {limit.most:,}")


def require_table(owner: str, rows: int, columns: int, *, so_far: bool = False) -> None:
    require(owner, rows, SAMPLES, so_far=so_far)
    require(owner, rows * columns, VALUES, so_far=so_far)
