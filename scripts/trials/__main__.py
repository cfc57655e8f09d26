"""Count the false alarms and the misses of the check against the log.

    python -m scripts.trials valid|faulty [--share 0.1] [--seed 0] [--only WORD]

Each row draws plants of one kind, certifies laws from their logs, and checks them against those.
"""

import argparse
import collections
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import ddjax
from ddjax.refutation.findings import Finding
from scripts.trials.plants import Kind, draw, record

_BATCH = 25
_CIRCUIT = {"continuous": True, "known_weights": True}
_DIGITAL = {"integral": True, "delay": 1}
_MILD = {"state_weight": 1.0, "input_weight": 1000.0, "cost_scale": 1.0}


class Row(NamedTuple):
    kind: Kind
    networks: int
    options: dict[str, Any]


VALID = [
    Row(Kind("microgrid", 3, 80, "bounded"), 900, {}),
    Row(Kind("microgrid", 5, 200, "bounded"), 900, _DIGITAL),
    Row(Kind("microgrid", 5, 2000, "bounded"), 500, {"integral": True}),
    Row(Kind("microgrid", 24, 600, "bounded"), 50, {}),
    Row(Kind("microgrid", 3, 400, "gaussian", loads=True), 500, _DIGITAL),
    Row(Kind("microgrid", 3, 1000, "sensors"), 400, {}),
    Row(Kind("heaters", 2, 200, "bounded"), 900, {"integral": True}),
    Row(Kind("heaters", 3, 1500, "gaussian"), 500, _DIGITAL),
    Row(Kind("circuit", 3, 2048, "sensors"), 400, _CIRCUIT | {"integral": True}),
    Row(Kind("circuit", 3, 4096, "sensors", loads=True), 250, _CIRCUIT | {"delay": 1}),
    Row(Kind("circuit", 3, 4096, "sensors"), 150, _CIRCUIT | {"integral": True, "period": 1e-5}),
    Row(Kind("circuit", 4, 8192, "sensors", stiff=True), 300, _CIRCUIT | _DIGITAL),
    Row(Kind("circuit", 20, 8192, "sensors", stiff=True), 25, _CIRCUIT | _DIGITAL),
]
FAULTY = [
    Row(Kind("heaters", 2, 1000, "sensors", "coloured"), 100, {"integral": True}),
    Row(Kind("heaters", 2, 300, "bounded", "actuator lag"), 200, {"integral": True}),
    Row(Kind("heaters", 2, 1000, "gaussian", "sensor lag"), 200, {"integral": True}),
    Row(Kind("heaters", 2, 300, "bounded", "late command"), 200, {"integral": True}),
    Row(Kind("heaters", 2, 1500, "gaussian", "coloured"), 400, _DIGITAL | {"rate": 0.8}),
    Row(Kind("heaters", 2, 1000, "gaussian", "dependent d", loads=True), 200, _MILD),
    Row(Kind("microgrid", 5, 400, "gaussian", "actuator lag"), 150, {}),
    Row(Kind("microgrid", 20, 1000, "gaussian", "actuator lag"), 50, {}),
    Row(
        Kind("circuit", 3, 4096, "sensors", "sensor lag"),
        100,
        _CIRCUIT | {"integral": True, "period": 1e-5},
    ),
    Row(
        Kind("circuit", 3, 4096, "sensors", "actuator lag"),
        100,
        _CIRCUIT | {"integral": True, "period": 1e-5},
    ),
    Row(
        Kind("circuit", 3, 4096, "sensors", "late command"),
        100,
        _CIRCUIT | {"integral": True, "decay": 800.0},
    ),
    Row(
        Kind("circuit", 3, 4096, "sensors", "dependent d", loads=True),
        100,
        _CIRCUIT | {"delay": 1, "max_gain": 2.0},
    ),
]


def certified(row: Row, count: int, seed: int) -> Iterator[tuple[int, ddjax.Design, float]]:
    """The number of each network that is certified without the check, and its true radius."""
    for first in range(0, count, _BATCH):
        numbers, name = range(first, first + _BATCH), zlib.crc32(repr(row.kind).encode())
        randoms = [np.random.default_rng([seed, name, number]) for number in numbers]
        plants = [draw(random, row.kind) for random in randoms]
        logs, levels = zip(*map(record, randoms, plants), strict=True)
        designs = jax.tree.map(
            np.asarray, _design(row, ddjax.stack(logs), np.array(levels)[:, None])
        )
        for i in np.flatnonzero(designs.certified[: count - first]):
            yield numbers[i], designs[i], logs[i], plants[i].radius(ddjax.Law.of(designs[i]))


def _design(row: Row, logs: ddjax.Recording, levels: np.ndarray) -> ddjax.Design:
    """With the true noise. Where the data contradict that, a user would state a little more."""
    option = {"bounded": "noise", "gaussian": "noise_std", "sensors": "sensor_std"}[row.kind.noise]
    first = ddjax.design(logs, **{option: levels}, **row.options)
    if row.kind.fault is None:
        return first
    raised = np.fmax(levels, 1.2 * np.asarray(first.fit.smallest_noise).max(axis=1, keepdims=True))
    return ddjax.design(logs, **{option: np.nan_to_num(raised, posinf=1.0)}, **row.options)


def main() -> None:
    from ddjax.synthesis.check import findings

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", choices=("valid", "faulty"))
    parser.add_argument("--share", type=float, default=1.0, help="of each row's networks")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the rows with this word")
    args, total = parser.parse_args(), collections.Counter[str]()
    for row in VALID if args.plants == "valid" else FAULTY:
        if args.only not in repr(row):
            continue
        counts = collections.Counter(drawn=round(row.networks * args.share))
        for number, design, log, radius in certified(row, counts["drawn"], args.seed):
            found = findings(design, log)
            verdict = "in doubt" if found.finding.max() == Finding.IN_DOUBT else found.verdict
            counts.update(["certified", f"{'unstable' if radius > 1 else 'stable'}, {verdict}"])
            is_missed, is_alarm = (
                radius > 1 and not found.refuted,
                found.refuted and not row.kind.fault,
            )
            if is_missed or is_alarm:
                print(f"  network {number}, true radius {radius:.5f}, {verdict}: {found.reasons}")
        print(*vars(row.kind).values(), row.options, dict(sorted(counts.items())), flush=True)
        total += counts
    print("all", dict(sorted(total.items())))


if __name__ == "__main__":
    main()
