"""Units of time, as people and programs spell them, and as the size of a stamp tells them."""

import re
from typing import NamedTuple

from ddjax.errors import InputError
from ddjax.io.tables.table import key, quoted

_SECOND = "s sec secs second seconds sek sekunde sekunden seconde secondes seg segundos"
_PREFIXES = {
    1e-3: "m milli mili",
    1e-6: "u μ micro mikro",
    1e-9: "n nano",
    1e-12: "p pico",
}
_OTHERS = {
    1.0: f"{_SECOND} с сек 秒",
    1e-3: "мс 毫秒 ミリ秒",
    1e-6: "мкс 微秒",
    60.0: "min mins minute minutes minuten minutos мин",
    3600.0: "h hr hrs hour hours stunden heures horas",
    86400.0: "d day days tage",
}
SECONDS = {
    prefix + second: scale
    for scale, prefixes in _PREFIXES.items()
    for prefix in prefixes.split()
    for second in _SECOND.split()
} | {spelling: scale for scale, spellings in _OTHERS.items() for spelling in spellings.split()}
"""The seconds in a unit, by the `key` of its spelling."""

AMOUNT = r"\d{1,9}(?:[.,]\d{1,12})?(?:e[-+]?\d\d?)?"
_MULTIPLE = re.compile(rf"(?:[x×*]?({AMOUNT})[x×*·]?)?([^\W\d_]+)\.?")
# Words that tell where a time counts from, and nothing about its unit.
_ORIGIN = re.compile(
    r"(?<![^\W_])(?:(?:since|from|after|seit)(?![^\W_]).*"
    r"|(?:in|unix|posix|epoch|utc|gmt|local|relative|elapsed)(?![^\W_]))",
    re.IGNORECASE,
)


class Epoch(NamedTuple):
    """A way to count from a fixed day, which lies `before_unix` seconds before 1970."""

    name: str
    scale: float
    before_unix: float = 0.0


_EPOCHS = (
    Epoch("Unix time in s", 1.0),
    Epoch("Unix time in ms", 1e-3),
    Epoch("Unix time in µs", 1e-6),
    Epoch("Unix time in ns", 1e-9),
    Epoch("Windows file time", 1e-7, 11_644_473_600),
    Epoch(".NET ticks", 1e-7, 62_135_596_800),
)
_YEAR_2000, _YEAR_2050 = 946_684_800, 2_524_608_000


def epoch_of(stamp: float) -> Epoch | None:
    """The count under which the stamp is a date of our time."""
    return next(
        (
            epoch
            for epoch in _EPOCHS
            if _YEAR_2000 <= stamp * epoch.scale - epoch.before_unix < _YEAR_2050
        ),
        None,
    )


def without_origin(text: str) -> str:
    """`ms` for `ms since boot` and for `Unix ms`."""
    return _ORIGIN.sub("", text).strip(" _,;-")


def seconds_in(unit: str) -> float | None:
    """For `ms`, `Milliseconds` and `10 ms` alike. None if that is no unit of time."""
    match = _MULTIPLE.fullmatch(re.sub(r"(?<=[iol])-(?=se)", "", key(without_origin(unit[:100]))))
    if not match or match[2] not in SECONDS:
        return None
    return float((match[1] or "1").replace(",", ".")) * SECONDS[match[2]] or None


def require_time_unit(place: str, unit: object) -> float:
    if not isinstance(unit, str) or (scale := seconds_in(unit)) is None:
        raise InputError(
            f"{place} must be s, ms, us, ns, min, h or d, or a multiple such as 10ms; "
            f"got {quoted(unit)}"
        )
    return scale


def unit_name(scale: float) -> str:
    names = {SECONDS[key(name)]: name for name in ("ms", "µs", "ns", "ps", "minutes", "hours")}
    return (names | {1.0: "seconds", 86400.0: "days"}).get(scale, f"units of {scale:g} s")
