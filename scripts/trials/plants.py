"""Random networks that keep a certificate's assumptions, or break one of them.

They are built and simulated in NumPy, and share no code with ddjax.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

import ddjax

SENSOR_STD = 0.02
NOISES = ("white", "stepping", "sinusoidal")


@dataclass(frozen=True)
class Kind:
    """Attributes:
    plant: "circuit" in continuous time, or "microgrid" or "heaters" in discrete time.
    fault: "actuator lag", "sensor lag", "late command", "coloured" or "dependent d".
    noise: "bounded" or "gaussian" on the states, or "sensors".
    loads: whether a measured current d is drawn from each unit.
    """

    plant: str
    units: int
    samples: int
    noise: str
    fault: str | None = None
    loads: bool = False
    stiff: bool = False

    @property
    def step(self) -> float:
        return {"circuit": 5e-5, "microgrid": 1e-4, "heaters": 1.0}[self.plant]


class Plant(NamedTuple):
    """The next state, or for a circuit its rate, is F (state, u, load, noise)."""

    kind: Kind
    F: np.ndarray
    x: np.ndarray
    v: np.ndarray
    d: np.ndarray
    weights: np.ndarray
    late: int

    def sampled(self, period: float) -> np.ndarray:
        if self.kind.plant != "circuit":
            return self.F
        states, columns = self.F.shape
        return expm(period * np.pad(self.F, ((0, columns - states), (0, 0))))[:states]

    def radius(self, law: ddjax.Law) -> float:
        """Of the true closed loop, which is assembled here by itself."""
        period, units = float(law.period or self.kind.step), self.kind.units
        wait = law.delay + round(self.late * self.kind.step / period)
        widths = np.cumsum([len(self.F), *[units] * (1 + wait)])
        state, z, *waiting = np.split(np.eye(widths[-1]), widths[:-1])
        x = self.x @ state
        command = block_diag(*law.gain) @ x
        if law.integral_gain is not None:
            command += block_diag(*law.integral_gain) @ z
        if law.pending_gain is not None:
            for age, own in enumerate(waiting[wait - law.delay :]):
                command += np.diag(law.pending_gain[:, 0, age]) @ own
        acting, *later = [*waiting, command]
        following = self.sampled(period)[:, : widths[1]] @ np.vstack([state, acting])
        summed = (z - period * x[:: len(x) // units]) * (law.integral_gain is not None)
        return float(np.abs(np.linalg.eigvals(np.vstack([following, summed, *later]))).max())


def edges(units: int) -> list[tuple[int, int]]:
    """A chain, with a chord from every third unit."""
    return [(i, i + 1) for i in range(units - 1)] + [(i, i + 2) for i in range(0, units - 2, 3)]


def draw(random: np.random.Generator, kind: Kind) -> Plant:
    units, lines, is_circuit = kind.units, edges(kind.units), kind.plant == "circuit"
    A, B, E = (
        block_diag(*part) for part in zip(*(_unit(random, kind) for _ in range(units)), strict=True)
    )
    incidence = np.array([np.eye(units)[j] - np.eye(units)[i] for i, j in lines]).T
    most = {"circuit": 25.0 if kind.stiff else 2.5, "microgrid": 0.4, "heaters": 0.02}[kind.plant]
    conductances = most * random.uniform(0.4, 1, len(lines))
    lagging = {"actuator lag": units, "sensor lag": len(A)}.get(kind.fault or "", 0)
    widths = np.cumsum([len(A), len(lines) * is_circuit, lagging, units, units, len(A)])
    x, currents, lag, u, load, noise = np.split(np.eye(widths[-1]), widths[:-1])

    y = x[:: len(A) // units]
    driven = -conductances[:, None] * incidence.T @ y
    v = incidence @ (currents if is_circuit else driven)
    d = load * kind.loads
    if kind.fault == "dependent d":
        d = d - random.uniform(0.2, 1.5, (units, 1)) * (0.3 if kind.plant == "heaters" else 1) * y
    rows = [A @ x + B @ (lag if kind.fault == "actuator lag" else u) + E @ (v - d) + noise]
    if is_circuit:
        rows.append((driven - currents) / 10 ** random.uniform(-5.5, -4, (len(lines), 1)))
    if lagging:
        rows_of_lag = 10 ** random.uniform(*{"heaters": (0, 1.3)}.get(kind.plant, (-0.5, 0.5)))
        rate = 1 / (rows_of_lag * kind.step) if is_circuit else 1 - np.exp(-1 / rows_of_lag)
        rows.append(
            lag * (not is_circuit)
            + rate * ((u if lagging == units and kind.fault == "actuator lag" else x) - lag)
        )
    measured = lag if kind.fault == "sensor lag" else x
    weights = np.abs(incidence * conductances) @ np.abs(incidence).T
    late = int(random.integers(1, 4)) if kind.fault == "late command" else 0
    return Plant(kind, np.vstack(rows), measured[:, : widths[2]], v, d, weights, late)


def _unit(random: np.random.Generator, kind: Kind) -> tuple[np.ndarray, ...]:
    """A, and the columns for u and for the port. A converter may be unstable by its load."""
    if kind.plant == "heaters":
        pole, gain = 1 - 10 ** random.uniform(-2, -0.7), random.uniform(0.5, 2)
        return np.array([[pole]]), np.array([[gain * (1 - pole)]]), np.ones((1, 1))
    R, L, C, G = random.uniform([0.1, 1.3e-3, 1.7e-3, -0.6], [0.6, 3e-3, 3e-3, 0.2])
    F = np.array([[-G / C, 1 / C, 0, 1 / C], [-1 / L, -R / L, 1 / L, 0]])
    if kind.plant == "microgrid":
        F = expm(4 * kind.step * np.pad(F, ((0, 2), (0, 0))))[:2]
    return F[:, :2], F[:, 2:3], F[:, 3:]


def record(random: np.random.Generator, plant: Plant) -> tuple[ddjax.Recording, float]:
    """A log in open or closed loop, and the true bound on its noise or else its deviation."""
    kind, (measured, states) = plant.kind, plant.x.shape
    units, rows, F = kind.units, kind.samples + 1, plant.sampled(kind.step)
    hold = (
        40
        if kind.plant == "circuit"
        else int(
            random.choice(
                [1, 5, 20][2 * (kind.fault is not None) :]
                if kind.plant == "microgrid"
                else [1, 5, 20]
            )
        )
    )
    dither = 2 * _steps(random, rows, units, hold)
    load = _smoothed(2 * _steps(random, rows, units, 7 * hold // 4 + 2), random.choice([0, 0.95]))
    level, noise, errors = _noise(random, kind, rows, measured)
    gain = _calming_gain(random, plant)
    state, table = np.zeros(states), np.zeros((rows, F.shape[1]))
    x, u = np.zeros((rows, measured)), np.zeros((rows + plant.late, units))
    table[:, states + units :] = np.hstack([load, noise])
    for t in range(rows):
        x[t] = plant.x @ state + errors[t]
        u[t] = dither[t] + gain @ x[t]
        table[t, :states], table[t, states : states + units] = state, u[t - plant.late]
        state = F @ table[t]
    x, v = x.reshape(rows, units, -1), table @ plant.v.T
    v += level * random.standard_normal(v.shape) * (kind.noise == "sensors")
    topology = ddjax.Topology.from_edges(units, edges(units))
    neighbours = np.asarray(topology.neighbours)
    weights = np.take_along_axis(plant.weights, neighbours, axis=1) * (neighbours >= 0)
    if kind.plant == "heaters":  # no port is measured
        v = ((x[:, neighbours, 0] - x) * weights).sum(axis=-1)
    known = {"weights" if kind.plant == "heaters" else "weight_bounds": weights}
    d = (table @ plant.d.T)[..., None] if kind.loads else None
    signals = x, u[:rows, :, None], v[..., None], x[..., :1]
    return ddjax.Recording(*signals, topology, dt=kind.step, d=d, **known), level


def _noise(
    random: np.random.Generator, kind: Kind, rows: int, channels: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """Its level, what is added to the states, and the errors of their sensors."""
    size, nothing = 10 ** random.uniform(-2.5, -1.3), np.zeros((rows, channels))
    if kind.noise == "bounded":
        time, shape = np.arange(rows)[:, None], random.choice(NOISES)
        noise = random.uniform(-1, 1, (rows, channels))
        if shape == "stepping":
            noise = noise[time[:, 0] // int(random.integers(5, rows // 2))]
        elif shape == "sinusoidal":
            noise = np.sin(10 ** random.uniform(-2, 0.4, channels) * time + np.pi * noise[0])
        return size**2 * channels / kind.units, size * noise, nothing
    white = random.standard_normal((rows, channels))
    if kind.fault == "coloured":
        pole = 1 - 10 ** random.uniform(-2.5, -0.7)
        white = _smoothed(white, pole) * np.sqrt((1 + pole) / (1 - pole))
        size *= 5
    if kind.noise == "gaussian":
        return size, size * white, nothing
    size = SENSOR_STD if kind.plant == "circuit" else size / 4
    return size, nothing, size * white


def _steps(random: np.random.Generator, rows: int, units: int, hold: int) -> np.ndarray:
    return np.repeat(random.choice([-1.0, 1.0], (rows // hold + 1, units)), hold, axis=0)[:rows]


def _smoothed(signal: np.ndarray, pole: float) -> np.ndarray:
    from scipy.signal import lfilter

    return lfilter([1 - pole], [1, -pole], signal, axis=0)


def _calming_gain(random: np.random.Generator, plant: Plant) -> np.ndarray:
    """None for half of the plants that are stable, and else the mildest that makes it so."""
    kind, n = plant.kind, len(plant.x) // plant.kind.units
    shape = np.array([[2.0]] if n == 1 else [[2.5, 1.25]]) * (
        0.2 if kind.plant == "microgrid" else 1
    )
    gains = [-k * np.tile(shape, (kind.units, 1, 1)) for k in (0, 1, 2, 4)[random.integers(2) :]]
    radii = [max(plant.radius(ddjax.Law(gain)), 1 - 2 / kind.samples) for gain in gains]
    return block_diag(*gains[int(np.argmin(radii))])
