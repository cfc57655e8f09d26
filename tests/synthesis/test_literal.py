"""The conditioned LMIs against the paper's own matrices, solved by cvxpy and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

from ddjax import design
from tests.synthesis.grids import grid

LEVELS = [1e-3, 3e-3, 1e-2, 3e-2]


def stable_recording():
    """The literal matrices are well conditioned only while the data stay of order one."""
    return grid(noise=1e-3, conductance=(0.18, 0.22))[1]


def data_matrix(Z, R, level):
    """The paper's J, and its Θ."""
    q, samples = Z.shape
    outer = np.block([[np.eye(q), Z], [np.zeros((len(R), q)), -R]])
    return outer @ np.diag([samples * level] * q + [-1.0] * samples) @ outer.T


def literal_data(recording, unit, level):
    x, u, v, y = (np.asarray(getattr(recording, name))[:, unit].T for name in "xuvy")
    J = data_matrix(np.vstack([x[:, 1:], y]), np.vstack([x[:, :-1], u, v]), level)
    around = [unit, *(j for j in recording.topology.neighbours[unit].tolist() if j >= 0)]
    theta, count = data_matrix(v, np.asarray(recording.y)[:, around, 0].T, level), len(around)
    swap = np.block([[np.zeros((count, 1)), -np.eye(count)], [np.eye(1), np.zeros((1, count))]])
    return np.pad(J, (0, 2)), swap @ np.linalg.inv(theta) @ -swap.T


def m_hat(P, L, F, G, H):
    sizes = [2, 1, 2, 1, 1, 2]
    upper = {
        (0, 0): P,
        (1, 1): -F,
        (1, 4): G,
        (2, 2): -P,
        (2, 3): -L.T,
        (3, 5): L,
        (4, 4): -H,
        (5, 5): P,
    }
    blocks = {**{(j, i): block.T for (i, j), block in upper.items()}, **upper}
    return cp.bmat(
        [
            [blocks.get((i, j), np.zeros((a, b))) for j, b in enumerate(sizes)]
            for i, a in enumerate(sizes)
        ]
    )


def literal_degree(theta_hat):
    """Theorem 3's quadratic program."""
    return np.roots([theta_hat[-1, -1], -2 * theta_hat[0, -1], theta_hat[0, 0]]).max()


def literal_margin(recording, unit, level, method):
    N_hat, theta_hat = literal_data(recording, unit, level)
    P, L = cp.Variable((2, 2), symmetric=True), cp.Variable((1, 2))
    F, G, H = (cp.Variable((1, 1)) for _ in range(3))
    t, a, tau, beta = cp.Variable(), *(cp.Variable(nonneg=True) for _ in range(3))
    constraints = [m_hat(P, L, F, G, H) - a * N_hat >> t * np.eye(9)]
    count = len(theta_hat) - 1
    ends = np.eye(count + 1)[[0, -1]]
    if method == "diffusive":
        constraints += [G == 0.5, t <= F + 1 / (2 * literal_degree(theta_hat)), t <= H]
    elif method == "general":
        borrowed = np.diag([1.0 - count] + [1.0] * (count - 1) + [0.0])
        coupled = ends.T @ cp.bmat([[H, -G], [-G, F]]) @ ends + borrowed - tau * theta_hat
        constraints += [coupled >> t * np.eye(count + 1), t <= H, t <= -F]
    else:
        coupled = ends.T @ cp.bmat([[H - beta, G], [G, F]]) @ ends - tau * theta_hat
        constraints += [coupled >> t * np.eye(count + 1), beta >= t, F <= 0, cp.trace(P) == 1]
    cp.Problem(cp.Maximize(t), constraints).solve(cp.CLARABEL)
    return t.value


@pytest.mark.parametrize("method", ["diffusive", "general"])
def test_the_verdicts_are_those_of_the_literal_lmis(method):
    recording = stable_recording()
    ours = np.array([design(recording, level, method=method).margin for level in LEVELS])
    literal = np.array(
        [[literal_margin(recording, i, e, method) for i in range(6)] for e in LEVELS]
    )
    assert np.abs(literal).min() > 1e-6
    assert 4 <= (ours > 0).sum() <= 20
    np.testing.assert_array_equal(ours > 0, literal > 0)


def test_the_certificate_and_degree_bound_are_the_papers():
    recording = stable_recording()
    result = design(recording, 1e-3)
    assert result.certified
    for unit in range(6):
        N_hat, theta_hat = literal_data(recording, unit, 1e-3)
        point = (np.asarray(getattr(result.certificate, name)[unit]) for name in "PLFGH")
        value = m_hat(*point).value - result.certificate.multiplier[unit] * N_hat
        assert np.linalg.eigvalsh(value)[0] > 0
        assert result.degree_bound[unit] == pytest.approx(literal_degree(theta_hat), rel=1e-6)


def test_algorithm_1_as_printed_has_no_positive_margin():
    recording = stable_recording()
    assert design(recording, 1e-3, method="general").certified
    assert max(literal_margin(recording, unit, 1e-3, "printed") for unit in range(6)) < -1e-5
