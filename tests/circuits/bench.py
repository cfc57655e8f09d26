"""Linear units on RL lines under a digital law, in NumPy and SciPy alone.

A unit is its matrix [[A, B1, B2], [C, D1, D2]], with one input, one port and no feedthrough.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov, solve_discrete_lyapunov

from ddjax.evidence.recording import Recording
from ddjax.evidence.topology import Topology

PERIOD = 5e-5


def converter(R, L, C, load):
    return np.array([[-load / C, 1 / C, 0, 1 / C], [-1 / L, -R / L, 1 / L, 0], [1, 0, 0, 0]])


class Bench(NamedTuple):
    """A line with the conductance 0 is open. `lag` is each line's L/R."""

    units: list
    ends: list
    conductance: np.ndarray
    lag: np.ndarray
    load: np.ndarray | float = 0.0

    period, hold, substeps = PERIOD, 40, 4

    def blocks(self):
        parts = (np.s_[:-1, :-2], np.s_[:-1, -2:-1], np.s_[:-1, -1:], np.s_[-1:, :-2])
        return [block_diag(*(unit[part] for unit in self.units)) for part in parts]

    def matrices(self):
        """A, B1 and B2 for the units' states and the line currents, and the maps to y and v."""
        A, B1, B2, C = self.blocks()
        one, lines = np.eye(len(C)), len(self.ends)
        into = np.array([one[j] - one[i] for i, j in self.ends]).T
        drive = -(self.conductance / self.lag)[:, None] * into.T @ C
        A = np.block([[A - B2 * self.load @ C, B2 @ into], [drive, -np.diag(1 / self.lag)]])
        B1, B2, Ct = (np.pad(part, ((0, lines), (0, 0))) for part in (B1, B2, C.T))
        return A, B1, B2, Ct.T, np.hstack([0 * C, into])

    def step(self, h):
        """The next state from (state, u, w), for a held u and a held extra input w at the ports."""
        A, B1, B2, *_ = self.matrices()
        rates = np.hstack([A, B1, B2])
        return expm(h * np.pad(rates, ((0, 2 * B1.shape[1]), (0, 0))))[: len(A)]

    def weights(self):
        topology, matrix = Topology.from_edges(len(self.units), self.ends), self.laplacian()
        listed = np.asarray(topology.neighbours)
        return topology, np.take_along_axis(-matrix, listed, axis=1) * (listed >= 0)

    def laplacian(self):
        one = np.eye(len(self.units))
        into = np.array([one[j] - one[i] for i, j in self.ends])
        return into.T * self.conductance @ into

    def noise(self, h):
        """The covariance that white noise of unit size on the units' states adds in a step."""
        A, states = self.matrices()[0], sum(len(unit) - 1 for unit in self.units)
        source, step = np.diag(1.0 * (np.arange(len(A)) < states)), self.step(h)[:, : len(A)]
        return solve_continuous_lyapunov(A, step @ source @ step.T - source)

    def record(self, seed, samples=6000, std=0.02, gain=(0, 0), d=None, noise_std=0.0):
        """u is ±2 at random, plus a gain on the first two states as they are measured.

        The disturbance d(t) enters at the ports, and is zero by default.
        """
        rng, count, h = np.random.default_rng(seed), len(self.units), self.period / self.substeps
        (A, _, _, C, ports), sizes = self.matrices(), [len(unit) - 1 for unit in self.units]
        starts, rows, d = np.cumsum([0, *sizes]), samples + 1, d or np.zeros_like
        u = 2.0 * rng.choice([-1, 1], (rows, count)).repeat(self.hold, axis=0)[:rows]
        errors, times = std * rng.normal(size=(rows, len(A))), self.period * np.arange(rows)
        part, pushes = self.step(h), np.zeros((rows, len(A)))
        for k in range(self.substeps):
            inside = h * (k + 0.5) * (self.substeps > 1)
            pushes = pushes @ part[:, : len(A)].T + np.outer(
                d(times + inside), part[:, -count:].sum(1)
            )
        values, vectors = np.linalg.eigh(self.noise(self.period))
        pushes += noise_std * rng.normal(size=pushes.shape) @ (vectors * values.clip(0) ** 0.5).T

        step, states = self.step(self.period)[:, :-count], np.zeros((rows + 1, len(A)))
        for k in range(rows):
            u[k] += (states[k] + errors[k])[starts[:-1, None] + [0, 1]] @ gain
            states[k + 1] = step @ np.append(states[k], u[k]) + pushes[k]
        measured, x = states[:-1] + errors, np.zeros((rows, count, max(sizes)))
        for i, size in enumerate(sizes):
            x[:, i, :size] = measured[:, starts[i] : starts[i + 1]]
        y, v = (states[:-1] @ M.T + std * rng.normal(size=u.shape) for M in (C, ports))
        y = np.where((C != 0).sum(axis=1) == 1, measured @ C.T, y)
        topology, weights = self.weights()
        return Recording(
            x,
            *(signal[..., None] for signal in (u, v, y)),
            topology,
            weight_bounds=weights,
            dt=np.full(samples, self.period),
            d=np.tile(d(times)[:, None, None], (1, count, 1)),
            sizes=[(size, 1, 1) for size in sizes] if len(set(sizes)) > 1 else None,
        )


class Stepped(Bench):
    """The same in discrete time, where the units' matrices give x⁺ and the lines have no lag."""

    period, hold, substeps = 2.5e-4, 5, 1

    def matrices(self):
        (A, B1, B2, C), M = self.blocks(), -self.laplacian()
        return A + B2 @ M @ C - B2 * self.load @ C, B1, B2, C, M @ C

    def step(self, h):
        return np.hstack(self.matrices()[:3])

    def noise(self, h):
        return np.eye(len(self.step(h)))


def stepped(unit):
    """A unit whose u and v are held over the period."""
    n = len(unit) - 1
    return np.vstack([expm(Stepped.period * np.pad(unit[:n], ((0, 2), (0, 0))))[:n], unit[n:]])


def close(bench, design):
    """One period of the loop, and the u that acts, from (state, z, pending commands, w)."""
    stated, C = design.specification, bench.matrices()[3]
    (count, n), h = C.shape, bench.period if stated.period is None else float(stated.period)
    widths = [n, count * stated.integral, *[count] * stated.delay]
    x, z, *pending, w = np.split(np.eye(sum(widths) + count), np.cumsum(widths))
    K = block_diag(*design.gains.values())
    command = K @ x[: K.shape[1]]
    if stated.integral:
        command += design.integral_gain[:, 0] * z
        z = z - h * C @ x
    if design.pending_gain is not None:
        command += sum(design.pending_gain[..., k] * sent for k, sent in enumerate(pending))
    u, *pending = [*pending, command]
    loop = np.vstack([bench.step(h) @ np.vstack([x, u, w]), z, *pending])
    return *np.split(loop, [len(loop)], axis=1), u[:, : len(loop)], h


def decay(bench, design, other_load=None, dwell=1):
    """Per second. The load may change to another and back, each time after `dwell` periods."""
    loop, _, _, h = close(bench, design)
    other = loop if other_load is None else close(bench._replace(load=other_load), design)[0]
    cycle = np.linalg.matrix_power(loop, dwell) @ np.linalg.matrix_power(other, dwell)
    return -np.log(np.abs(np.linalg.eigvals(cycle)).max()) / (2 * dwell * h)


def impedance(bench, design):
    """The peak gain from held inputs at the ports to the outputs, on a grid of frequencies."""
    (A, B, _, _), C = close(bench, design), bench.matrices()[3]
    z = np.exp(1j * np.geomspace(1e-3, np.pi, 40))[:, None, None]
    response = C @ np.linalg.solve(z * np.eye(len(A)) - A, B)[:, : C.shape[1]]
    return np.linalg.norm(response, 2, axis=(1, 2)).max()


def cost(bench, design):
    """The mean of x'Qx + u'Ru by unit at the samples, for weights that are multiples of I."""
    (A, _, u, h), stated = close(bench, design), design.specification
    if np.abs(np.linalg.eigvals(A)).max() >= 1:
        return np.inf
    noise, states = bench.noise(h), sum(len(unit) - 1 for unit in bench.units)
    X = solve_discrete_lyapunov(A, np.pad(noise, (0, len(A) - len(noise))), method="bilinear")
    Q, R = stated.state_weight[0, 0], stated.input_weight[0, 0]
    return (Q * np.trace(X[:states, :states]) + R * np.trace(u @ X @ u.T)) / len(u)
