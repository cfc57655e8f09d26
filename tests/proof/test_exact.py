from fractions import Fraction

import numpy as np
import pytest

from ddjax.proof.exact import (
    Scaled,
    Unproved,
    exact,
    exceeds_roots,
    identity,
    inverse,
    is_definite,
    is_semidefinite,
)

TINY = exact(2.0**-900)


def test_products_of_floats_are_exact():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(3, 20)) * 10.0 ** rng.integers(-40, 40, (3, 20))
    data[0, :3] = 0.0, 5e-324, -1e59
    fractions = np.vectorize(Fraction)(data)
    assert (Scaled.of(data).gram() == fractions @ fractions.T).all()
    assert (
        (Scaled.of(data) @ Scaled.of(exact(data).T)).rational() == fractions @ fractions.T
    ).all()


@pytest.mark.parametrize("seed", range(5))
def test_definiteness_is_decided_where_floats_cannot_tell(seed):
    factor = exact(np.random.default_rng(seed).normal(size=(6, 4)))
    factor[1] = 3 * factor[0]
    singular = factor @ factor.T
    assert is_semidefinite(singular)
    assert not is_definite(singular)
    assert is_definite(singular + TINY * identity(6))
    assert not is_semidefinite(singular - TINY * identity(6))


def test_a_zero_pivot_with_a_row_is_indefinite():
    assert not is_semidefinite(exact([[0, 1], [1, 5]]))


def test_the_inverse_is_exact():
    matrix = exact(np.random.default_rng(0).normal(size=(5, 5))) / 3
    assert (inverse(matrix) @ matrix == identity(5)).all()


def test_sums_of_roots_are_compared_without_roots():
    assert exceeds_roots(exact(5), 4, 9)
    assert not exceeds_roots(5 - TINY, 4, 9)
    assert not exceeds_roots(exact(1), 4, 9)
    assert not exceeds_roots(exact(-6), 4, 9)


def test_nan_is_no_number():
    with pytest.raises(Unproved):
        exact([1.0, np.nan])
