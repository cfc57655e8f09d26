"""A log in open loop, and a run in closed loop with its figures."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from scripts.judges.controllers import Start
from scripts.judges.rigs import Rig

BAND = 0.05  # y has settled within this share of the largest step of a set point


class Figures(NamedTuple):
    """Each is that of the worst unit, from the sensors. A time is infinite if y does not settle.

    Attributes:
        settling, overshoot: after the step of the set points, in seconds and as its share.
        dip, recovery: the largest error after the load step, and the seconds until it has settled.
        offset, noise: the mean error and the deviation of u, over the last quarter of that time.
        saturated: the share of all periods in which some u is at a limit.
    """

    settling: float
    overshoot: float
    dip: float
    recovery: float
    offset: float
    noise: float
    saturated: float


def record(rig: Rig, folder: Path, seed: int) -> Path:
    """Write a log, and return its description."""
    rng, rows, units = np.random.default_rng(seed), [], range(1, len(rig.rest) + 1)
    for k in range(rig.rows):
        if k % rig.hold == 0:
            u = rig.rest + rig.dither * rng.choice([-1, 1], len(units))
        rows.append([k * rig.period, *rig.measure(), *u])
        rig.apply(u)
    header = ",".join(["time (s)", *(f"{signal}{i}" for signal in "yu" for i in units)])
    np.savetxt(folder / "log.csv", rows, "%.9g", ",", header=header, comments="")
    edges = [[f"unit{i}", f"unit{i + 1}"] for i in units[:-1]]
    lines = ['logs = ["log.csv"]', 'operating_point = "estimate"', f"edges = {edges}"]
    lines += [f'[units.unit{i}]\nx = "y{i}"\nu = "u{i}"\ny = "y{i}"' for i in units]
    (description := folder / "plant.toml").write_text("\n".join([*lines, ""]))
    return description


def judge(rig: Rig, start: Start) -> Figures:
    """The load rises, and then the set points step."""
    controller, waiting = start(rig.measure(), rig.rest), [rig.rest] * rig.delay

    def run(set_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors, inputs = [], []
        for _ in range(rig.patience):
            y = rig.measure()
            waiting.append(np.clip(controller(y, set_point), *rig.input_range))
            errors.append(y - set_point)
            inputs.append(waiting.pop(0))
            rig.apply(inputs[-1])
        return np.array(errors), np.array(inputs)

    def settling(errors: np.ndarray) -> float:
        outside = np.flatnonzero(abs(errors).max(axis=1) > BAND * rig.step.max())
        periods = outside.max(initial=-1) + 1
        return rig.period * periods if periods < quiet else np.inf

    quiet = 3 * rig.patience // 4
    rig.disturb()
    (loaded, u), (stepped, later) = run(rig.set_point), run(rig.set_point + rig.step)
    return Figures(
        settling=settling(stepped),
        overshoot=max((stepped / rig.step).max(), 0.0),
        dip=abs(loaded).max(),
        recovery=settling(loaded),
        offset=abs(loaded[quiet:].mean(axis=0)).max(),
        noise=u[quiet:].std(axis=0).max(),
        saturated=np.isin(np.vstack([u, later]), rig.input_range).any(axis=1).mean(),
    )
