"""A law as its definition reads, in plain Python, and a network for it to control."""

import functools
import math

import numpy as np

from ddjax.laws.law import Law
from ddjax.plants.network import Coupling, Network, Units

SIZES = [(2, 2, 2), (1, 1, 1)]
PERIOD = 0.5


def _times(matrices, vectors):
    return (matrices @ vectors[..., None])[..., 0]


class LiteralLaw:
    """Unit i of a law, on padded signals in deviations."""

    def __init__(self, law, i):
        self.law, self.i = law, i
        self.m, n = law.gain.shape[1:]
        self.z = [0.0] * (0 if law.integral_gain is None else law.integral_gain.shape[2])
        self.queue = [[0.0] * self.m for _ in range(law.delay)]
        stages = 0 if law.filter_gain is None else law.filter_gain.shape[2] // (n + self.m)
        self.stages = [[0.0] * (n + self.m) for _ in range(stages)]

    def step(self, x):
        """The command that is sent, and the one that acts."""
        law, i = self.law, self.i
        terms = [
            (law.gain, x),
            (law.integral_gain, self.z),
            (law.pending_gain, [c for command in self.queue for c in command]),
            (law.filter_gain, [f for stage in self.stages for f in stage]),
        ]
        self.wanted = [
            sum(
                K[i, k, j] * s for K, signal in terms if K is not None for j, s in enumerate(signal)
            )
            for k in range(self.m)
        ]
        self.ends = [(-math.inf, math.inf)] * self.m
        if law.input_range is not None:
            self.ends = law.input_range[i]
        sent = [
            min(max(c, low), high) for c, (low, high) in zip(self.wanted, self.ends, strict=True)
        ]
        self.queue.append(sent)
        u = self.queue.pop(0)
        for j, s in enumerate([*x, *u]):
            for stage in self.stages:
                a = law.filter_pole[i]
                root = math.sqrt(1 - a * a)
                stage[j], s = a * stage[j] + root * s, root * stage[j] - a * s
        return sent, u

    def integrate(self, y, r):
        for j in range(len(self.z)):
            rise = self.law.step * (r[j] - y[j])
            pushes = self.law.integral_gain[self.i, :, j] * rise
            if not any(
                (c > high and push > 0) or (c < low and push < 0)
                for c, (low, high), push in zip(self.wanted, self.ends, pushes, strict=True)
            ):
                self.z[j] += rise


def literal_run(network, law, initial, set_points):
    """x, u and y of a network without feedthrough from v."""
    units, M = network.units, np.asarray(network.coupling.matrix())
    laws, x, rows = [LiteralLaw(law, i) for i in range(units.count)], np.array(initial, float), []
    for r in set_points:
        u = np.array([one.step(x[i])[1] for i, one in enumerate(laws)])
        y = _times(units.C, x) + _times(units.D1, u)
        for i, one in enumerate(laws):
            one.integrate(y[i], r[i])
        rows.append((x, u, y))
        v = (M @ y.ravel()).reshape(y.shape)
        x = _times(units.A, x) + _times(units.B1, u) + _times(units.B2, v)
    return [np.array(signal) for signal in zip(*rows, strict=True)]


@functools.cache
def case(delay=2):
    """Two unlike units, unstable without control, and a law with all its parts.

    The first unit has two stages of filters, and the second has one.
    """
    random = np.random.default_rng(0)

    def near(matrix):
        return matrix + 0.02 * random.normal(size=np.shape(matrix))

    systems = [near(np.kron([[1.05, 1, 0.3], [1, 0.05, 0.0]], np.eye(n))) for n, _, _ in SIZES]
    for system, (n, _, _) in zip(systems, SIZES, strict=True):
        system[n:, -n:] = 0
    M = near(0.2 * np.array([[-1, 0, 1], [0, 0, 0], [1, 0, -1]]))
    network = Network(Units.stack(systems, SIZES), Coupling.from_matrix(M, [2, 1]))
    used = np.array([np.ones((2, 2)), np.diag([1, 0])])

    def blocks(*sizes):
        return np.concatenate([used * near(k * np.eye(2)) for k in sizes], axis=-1)

    filters = blocks(0.02, -0.03, -0.01, 0.02)
    filters[1, :, 4:] = 0
    return network, Law(
        blocks(-0.9),
        blocks(0.3),
        blocks(*[-0.8, -0.7][:delay]) if delay else None,
        PERIOD,
        delay,
        filter_gain=filters,
        filter_pole=[0.6, -0.3],
        input_range=[[(-0.5, 0.6), (-np.inf, 0.4)], [(-0.7, 0.5), (-np.inf, np.inf)]],
    )
