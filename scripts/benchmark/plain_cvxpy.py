"""The paper's Algorithm 2 as one would write it with cvxpy. Arguments: LOG EDGES NOISE"""

import csv
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

log = np.genfromtxt(sys.argv[1], delimiter=",", names=True, deletechars="")
edges = list(csv.reader(Path(sys.argv[2]).read_text().splitlines()))[1:]
noise, columns = float(sys.argv[3]), log.dtype.names or ()


def signal(unit: str, letter: str) -> np.ndarray:
    return np.array([log[name] for name in columns if name.startswith(f"{unit}.{letter}")])


def degree_bound(unit: str) -> float:
    around = [unit, *(b if a == unit else a for a, b in edges if unit in (a, b))]
    Y, v = np.vstack([signal(j, "y") for j in around])[:, :-1], signal(unit, "v")[0, :-1]
    fit, (residual,), *_ = np.linalg.lstsq(Y.T, v)
    return -fit[0] + np.sqrt((len(v) * noise - residual) * np.linalg.inv(Y @ Y.T)[0, 0])


for unit in dict.fromkeys(name.split(".")[0] for name in columns[1:]):
    x, u, v, y = (signal(unit, letter) for letter in "xuvy")
    n, m = len(x), len(u)
    D = np.vstack([x[:, 1:], y[:, :-1], -x[:, :-1], -u[:, :-1], -v[:, :-1]])
    J = np.diag([D.shape[1] * noise] * (n + 1) + [0] * (n + m + 1)) - D @ D.T
    P, L = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
    F, H, a, t = cp.Variable((1, 1)), cp.Variable((1, 1)), cp.Variable(nonneg=True), cp.Variable()
    G, O = np.full((1, 1), 0.5), np.zeros  # noqa: E741
    M = cp.bmat(
        [
            [P, O((n, 2 * n + m + 2))],
            [O((1, n)), -F, O((1, n + m)), G, O((1, n))],
            [O((n, n + 1)), -P, -L.T, O((n, n + 1))],
            [O((m, n + 1)), -L, O((m, m + 1)), L],
            [O((1, n)), G, O((1, n + m)), -H, O((1, n))],
            [O((n, 2 * n + 1)), L.T, O((n, 1)), P],
        ]
    )
    lmi = M - a * np.pad(J, (0, n))
    supply = [t <= H, t <= F + 1 / (2 * degree_bound(unit))]
    cp.Problem(cp.Maximize(t), [lmi >> t * np.eye(lmi.shape[0]), *supply]).solve(cp.CLARABEL)
    holds = t.value > 0 and np.linalg.eigvalsh(lmi.value)[0] > 0
    print(unit, "certified" if holds else "infeasible", L.value @ np.linalg.inv(P.value))
