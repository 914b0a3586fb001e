import numpy as np
import pytest

from statespace_em.numerics.linalg import reciprocal_condition


@pytest.mark.parametrize("size", [1, 3, 12])
def test_the_estimated_condition_is_at_most_the_true_one_and_near_it(size):
    upper = np.triu(np.random.default_rng(size).standard_normal((size, size)))
    assert 1 - 1e-6 < reciprocal_condition(upper) * np.linalg.cond(upper, 1) < 3


def test_a_singular_triangle_has_no_finite_condition():
    assert reciprocal_condition(np.array([[1.0, 2.0], [0.0, 0.0]])) == 0
