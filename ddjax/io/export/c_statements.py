"""The C statements that move a law's states: a term for each nonzero entry of its system."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ddjax.laws.law import Law
from ddjax.laws.parts import INTEGRAL, Part
from ddjax.laws.system import commander

_WIDEST = 96
# Coefficients that are equal but for rounding are written as one.
_ALIKE = 1e-14


class Statements:
    """They read dx = x − x0, du = u − u0 as it is sent, error = y − r, and the `old` states.

    Attributes:
        widths: the states that the code keeps. It has no commands that only wait for the hardware.
        step, integrate: a period's work before y is measured, and after it.
        rest: sets all but the integrators as they are after x and u have long been constant.
        table: the coefficients that differ between units, which the code calls law->a[k].
    """

    def __init__(self, law: Law) -> None:
        (A, B, _, _), (n, m, p) = commander(law), law.padded
        parts = [part for part, width in law.states.items() for _ in range(width)]
        names = [f"{part.state}[{k}]" for part, width in law.states.items() for k in range(width)]
        counts = {"dx": n, "error": p, "du": m}
        inputs = [f"{signal}[{k}]" for signal, count in counts.items() for k in range(count)]

        live = law.live_states().any(axis=0)
        needed = live & np.array([part in law.gains for part in parts], bool)
        for _ in parts:
            needed = needed | A[:, needed].any(axis=(0, 1))
        self.widths: dict[Part, int] = {parts[k]: law.states[parts[k]] for k in needed.nonzero()[0]}
        self.table: list[Float[np.ndarray, " units"]] = []

        sums = np.array([part == INTEGRAL for part in parts], bool)
        moving, rows = np.flatnonzero(needed & ~sums), np.concatenate([A, B], axis=-1)
        signals = [*(f"old.{name}" for name in names), *inputs]
        self.step = [self._statement(names[k], "=", rows[:, k], signals) for k in moving]
        changes = rows - np.eye(*rows.shape[1:])
        self.integrate = [
            self._statement(names[k], "+=", changes[:, k], signals) for k in np.flatnonzero(sums)
        ]
        steady = np.linalg.solve(np.eye(len(moving)) - A[:, moving][..., moving], B[:, moving])
        self.rest = [
            self._statement(names[k], "=", steady[:, row], inputs) for row, k in enumerate(moving)
        ]

    def _statement(
        self, state: str, sign: str, row: Float[np.ndarray, "units signals"], signals: Sequence[str]
    ) -> str:
        terms = [self._term(*term) for term in zip(row.T, signals, strict=True) if term[0].any()]
        first, *others = terms or ["+ 0"]
        if sign == "+=" and first.startswith("- ") and not others:
            sign, first = "-=", first[2:]
        lines = [f"    state->{state} {sign} {first.removeprefix('+ ').replace('- ', '-')}"]
        for term in others:
            if len(lines[-1]) + len(term) > _WIDEST:
                lines.append(" " * 7)
            lines[-1] += f" {term}"
        return "\n".join(lines) + ";"

    def _term(self, values: Float[np.ndarray, " units"], signal: str) -> str:
        if _alike(values, values[0]):
            sign, size = "-" if values[0] < 0 else "+", abs(values[0])
            return f"{sign} {signal}" if _alike(size, 1) else f"{sign} {real(size)} * {signal}"
        known = (k for k, column in enumerate(self.table) if _alike(values, column))
        if (k := next(known, len(self.table))) == len(self.table):
            self.table.append(values)
        return f"+ law->a[{k}] * {signal}"


def _alike(values: np.ndarray, others: np.ndarray | float) -> bool:
    return bool((np.abs(values - others) <= _ALIKE * np.abs(others)).all())


def real(value: np.ndarray | float) -> str:
    return f"DDJAX_R({float(value)!r})"
