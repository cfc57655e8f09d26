"""NumPy's vmap gives what JAX's does."""

import jax
import numpy as np
import pytest

from ddjax.numerics import linalg, xp

SHARED = np.arange(12.0).reshape(4, 3)
FUNCTIONS = {
    "products": lambda A, v: (A @ v, v @ A.T, SHARED.T @ A, A @ SHARED.T, v @ v, xp.outer(v, v)),
    "stacks of matrices": lambda A, v: xp.stack([A, 2 * A]).mT @ SHARED,
    "reductions": lambda A, v: (A.sum(), A.max(axis=-1), A.mean(0, keepdims=True), (A > 0).all(1)),
    "joining": lambda A, v: (xp.concatenate([A, SHARED], -1), xp.hstack([v, v]), xp.append(v, 1)),
    "cutting": lambda A, v: (*xp.split(A, [1], axis=1), A[..., None, ::-1], A.reshape(2, -1)),
    "padding": lambda A, v: xp.pad(A, ((1, 0), (0, 2)), constant_values=3.0),
    "diagonals": lambda A, v: (xp.diag(v), xp.diagonal(A), xp.trace(A[:3])),
    "changing": lambda A, v: (xp.assign(SHARED, 1, v), xp.add_at(v, np.array([0, 0]), v[1:])),
    "an index by unit": lambda A, v: (xp.picked(SHARED, v.argmax()), A[:, xp.highest(v, 2)]),
    "along an axis": lambda A, v: (xp.cumsum(A, axis=1), xp.roll(v, 1), xp.argmin(v)),
    "without a rule": lambda A, v: (xp.tile(v, 2), xp.tril(A)),
    "nested": lambda A, v: xp.vmap(lambda row, k: (row @ v, xp.tile(v, 2) * k[0], v))(A, SHARED),
    "a constant": lambda A, v: SHARED,
    "elimination": lambda A, v: linalg.inverse_root(A.T @ A + xp.eye(3)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_agrees_with_jax(name):
    random = np.random.default_rng(0)
    arguments = random.normal(size=(5, 4, 3)), random.normal(size=(5, 3))
    expected = jax.tree.leaves(xp.vmap(FUNCTIONS[name])(*arguments))
    with xp.on_host():
        results = jax.tree.leaves(xp.vmap(FUNCTIONS[name])(*arguments))
    for result, wanted in zip(results, expected, strict=True):
        assert isinstance(result, np.ndarray)
        np.testing.assert_allclose(result, wanted, atol=1e-13, strict=False)
        assert result.shape == wanted.shape


def test_a_branch_on_a_units_value_raises():
    with xp.on_host(), pytest.raises(TypeError, match="differs from unit to unit"):
        xp.vmap(lambda v: v if v[0] > 0 else -v)(SHARED)
