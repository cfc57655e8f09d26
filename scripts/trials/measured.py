"""Count the laws from measured signals that are certified, and fail on their true plants.

    python -m scripts.trials.measured [--search] [--share 0.1] [--seed 0] [--only WORD]

A plant is a ring or a chain of three units with one sensor each, logged under a mild feedback. Its
law has an integrator, and a rate from 0.9 to 0.99. The plants and their loops are plain NumPy.

Only `predictors` are exactly of the form that a certificate assumes. `lags` are `lagging_network`s,
whose Kalman predictors the filters express only nearly. `coloured` adds slow noise to their cores
and sensors, and in `cores` a unit acts on its neighbours through its hidden core, not through y.
"""

import argparse
import collections
import dataclasses
import functools
import operator
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

import ddjax
from ddjax.laws.filters import chain
from ddjax.laws.system import System, controller
from ddjax.plants.graphs import GRAPHS
from ddjax.synthesis.outcome import PredictorCertificate

# The plants of each kind for one fixed predictor, and for the search with the check.
COUNTS = {"predictors": (2500, 30), "lags": (2500, 60), "coloured": (500, 30), "cores": (500, 30)}
UNITS, SAMPLES, MEMORY, POLE = 3, 2000, 2, 0.7
_BATCH, _HOLD = 50, 5
_NOISE, _SENSOR, _DRIFT = 1e-3, 2e-3, 0.95
_NEIGHBOURS = {
    "undirected": [[2, 1], [0, 2], [1, 0]],
    "directed": [[2, -1], [0, -1], [1, -1]],
    "acyclic": [[-1, -1], [0, -1], [1, -1]],
}


class Plant(NamedTuple):
    """state⁺ = A state + B u + noise and x = C state + errors, logged under u = calming x + dither.

    Attributes:
        noise, drift: the deviations of each state's white noise, and of its slow noise.
        sensor, sensor_drift: the same for the errors.
        theta: each unit's Θ, if it is a predictor.
    """

    graph: str
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    calming: np.ndarray
    noise: np.ndarray
    drift: np.ndarray
    sensor: float = 0.0
    sensor_drift: float = 0.0
    theta: np.ndarray | None = None

    def radius(self, law: System) -> float:
        """The law reads x, and y − r, which is x as well."""
        A, B, C, D = law
        B, D = (block.sum(axis=-1, keepdims=True) for block in (B, D))
        A, B, C, D = (block_diag(*blocks) for blocks in (A, B, C, D))
        return _radius(np.block([[self.A + self.B @ D @ self.C, self.B @ C], [B @ self.C, A]]))


class Result(NamedTuple):
    """What is needed of a design: its worst status, its laws and its sets."""

    status: np.ndarray
    law: System
    sets: PredictorCertificate

    @staticmethod
    def of(design: ddjax.Design) -> "Result":
        law = controller(dataclasses.replace(ddjax.Law.of(design), period=1.0))
        return jax.device_get(Result(design.status.max(axis=-1), law, design.certificate.predictor))


def _radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def predictor(random: np.random.Generator, graph: str) -> Plant:
    """A quarter of the units grow. A plant that the calming gain does not hold is drawn again."""
    neighbours, (F, g) = np.array(_NEIGHBOURS[graph]), chain(POLE, MEMORY)
    width = 2 + neighbours.shape[1]
    columns = np.eye(UNITS * (2 + MEMORY * width))
    states, u = columns[:-UNITS].reshape(UNITS, -1, len(columns)), columns[-UNITS:]
    theta, rows = np.zeros((UNITS, MEMORY + 1, width)), []
    for i, around in enumerate(neighbours):
        theta[i, :, 0] = [0.0, *random.uniform(-0.05, 0.05, MEMORY)]
        leak = (
            random.uniform(-0.02, -0.005) if random.random() < 0.25 else random.uniform(0.02, 0.1)
        )
        theta[i, 0, 0] = 1 - leak - theta[i, 1:, 0] @ np.linalg.solve(np.eye(MEMORY) - F, g)
        theta[i, :, 1] = random.uniform([0.0, 0.0, -0.003], [0.03, 0.02, 0.006])
        theta[i, :, 2:] = random.uniform(0, 0.003, (MEMORY + 1, 1)) * (around >= 0)
        signals = np.vstack([states[i, 0], u[i], states[around, 0] * (around >= 0)[:, None]])
        held, each = states[i, 1:], np.eye(width)
        rows += [theta[i].ravel() @ np.vstack([signals, held])]
        rows += [np.kron(F, each) @ held + np.kron(g[:, None], each) @ signals]
    (A, B), C = np.split(np.vstack(rows), [-UNITS], axis=1), states[:, 0, :-UNITS]
    if _radius(A - B @ C) > 0.995:
        return predictor(random, graph)
    noise = random.uniform(1, 10) * _NOISE * C.sum(axis=0)
    return Plant(graph, A, B, C, -np.ones(UNITS), noise, 0 * noise, theta=theta.reshape(UNITS, -1))


def lags(random: np.random.Generator, graph: str, kind: str) -> Plant:
    drawn = ddjax.lagging_network(jax.random.key(random.integers(2**32)), UNITS, graph=graph)
    (units, coupling), calming = jax.device_get(
        ((drawn.network.units, drawn.network.coupling), drawn.calming_gain)
    )
    A, B, B2, C = (block_diag(*blocks) for blocks in (units.A, units.B1, units.B2, units.C))
    M = np.diag(coupling.own.ravel())
    for i, slot in np.argwhere(coupling.topology.occupied):
        M[i, coupling.topology.neighbours[i, slot]] = coupling.blocks[i, slot].item()
    cores, slow = np.roll(C, 2, axis=1), 1.5 * (kind == "coloured")
    A = A + B2 @ M @ (cores if kind == "cores" else C)
    noises = (np.full(len(A), _NOISE), slow * _NOISE * cores.sum(axis=0), _SENSOR, slow * _SENSOR)
    return Plant(graph, A, B, C, calming.ravel(), *noises)


def record(random: np.random.Generator, plants: list[Plant]) -> ddjax.Recording:
    A, B, C, calming, noise, drift, sensor, sensor_drift = map(
        np.array, zip(*(plant[1:-1] for plant in plants), strict=True)
    )
    white = np.hstack([noise, np.outer(sensor, np.ones(UNITS))])
    slowly = np.hstack([drift, np.outer(sensor_drift, np.ones(UNITS))]) * (1 - _DRIFT**2) ** 0.5
    dither = random.uniform(-1, 1, (SAMPLES // _HOLD + 1, len(plants), UNITS))
    state, slow, rows = np.zeros(noise.shape), np.zeros(white.shape), []
    for t in range(SAMPLES + 1):
        slow = _DRIFT * slow + slowly * random.standard_normal(slow.shape)
        errors = slow + white * random.standard_normal(white.shape)
        x = np.matvec(C, state) + errors[:, -UNITS:]
        rows.append((x, calming * x + dither[t // _HOLD]))
        state = np.matvec(A, state) + np.matvec(B, rows[-1][1]) + errors[:, :-UNITS]
    x, u = np.transpose(rows, (1, 2, 0, 3))[..., None]
    neighbours = np.array([_NEIGHBOURS[plant.graph] for plant in plants], np.int32)
    is_chain = np.array([plant.graph == "acyclic" for plant in plants])[:, None, None]
    topology = ddjax.Topology(neighbours, is_chain & (neighbours >= 0))
    return ddjax.Recording(x, u[:, :-1], None, x[:, :-1], topology)


def designed(
    kind: str, count: int, seed: int, search: bool
) -> Iterator[tuple[Plant, float, Result]]:
    """Each plant with its rate and its design. The search meets the same plants and logs."""
    draw = predictor if kind == "predictors" else functools.partial(lags, kind=kind)
    for first in range(0, count, _BATCH):
        random = np.random.default_rng([seed, list(COUNTS).index(kind), first])
        plants = [draw(random, GRAPHS[k % len(GRAPHS)]) for k in range(first, first + _BATCH)]
        logs, rates = record(random, plants), random.uniform(0.9, 0.99, (_BATCH, 1))
        design = functools.partial(ddjax.design, noise="estimate", integral=True)
        if not search:
            batch = Result.of(design(logs, rate=rates, memory=MEMORY, filter_pole=POLE))
        for i, rate in enumerate(rates[: count - first, 0]):
            if search:
                yield plants[i], rate, Result.of(design(logs[i], rate=rate))
            else:
                yield plants[i], rate, jax.tree.map(operator.itemgetter(i), batch)


def is_outside(theta: np.ndarray, sets: PredictorCertificate) -> bool:
    """Whether some unit's set misses its true Θ."""
    for row, centre, W, S in zip(theta, sets.centre, sets.whitener, sets.spread, strict=True):
        U = np.linalg.lstsq(W.T, row - centre[0])[0]
        if S.item() < U @ U:
            return True
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--search", action="store_true", help="with the defaults for one network")
    parser.add_argument("--share", type=float, default=1.0, help="of each kind's plants")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the kinds with this word")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for kind in (kind for kind in COUNTS if args.only in kind):
        counts = collections.Counter(drawn=round(COUNTS[kind][args.search] * args.share))
        every, misses = designed(kind, counts["drawn"], args.seed, args.search), []
        for number, (plant, rate, (status, law, sets)) in enumerate(every):
            if status != ddjax.Status.CERTIFIED:
                counts[ddjax.Status(int(status)).label] += 1
                continue
            radius = plant.radius(law)
            counts.update(certified=1, unstable=int(radius >= 1), slow=int(rate <= radius < 1))
            if plant.theta is not None and not args.search:
                counts["outside its set"] += is_outside(plant.theta, sets)
            if radius >= rate:
                misses.append((rate, radius, number))
        print(kind, dict(counts), flush=True)
        for rate, radius, number in sorted(misses):
            print(f"  plant {number}: promised {rate:.4f}, true radius {radius:.4f}")


if __name__ == "__main__":
    main()
