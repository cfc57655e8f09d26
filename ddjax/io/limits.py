"""How much the readers accept. Each limit is checked before the work that it guards."""

from typing import NamedTuple

from ddjax.errors import InputError


class Limit(NamedTuple):
    most: int
    what: str


BYTES = Limit(2**30, "bytes")
UNPACKED_BYTES = Limit(2**31, "bytes once unpacked")
VALUES = Limit(100_000_000, "values")
SAMPLES = Limit(2_000_000, "samples")
UNITS = Limit(200_000, "units")
CHANNELS = Limit(64, "channels")
NEIGHBOURS = Limit(256, "neighbours")


def require(owner: str, count: int, limit: Limit) -> None:
    if count > limit.most:
        raise InputError(f"{owner} has {count:,} {limit.what}; the limit is {limit.most:,}")
