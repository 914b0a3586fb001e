"""Recorded arithmetic against NumPy's own, and its derivatives against complex steps."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from statespace_em.engine.tape import Tape

POINTS = np.random.default_rng(0).uniform(0.2, 2, (5, 3))


def every_operation(x):
    a, b, c = x
    matrix = np.outer(x, [1.0, 0.0, -2.5]) @ (np.eye(3) * b + 1)
    scalars = [a, a, 4.0, 0 * a, -a + b * c - 3, 2 - a / b, 1 / c, a / 4, a**2, b**0.5, c**-1.5, np.float64(3) * c]
    return np.concatenate([scalars, np.exp(-x), np.sin(x * x), np.cos(x[:1]), matrix], axis=None)


def test_values_and_gradients():
    tape = pickle.loads(pickle.dumps(Tape(every_operation, 3)))
    assert_allclose(values := tape(POINTS), [every_operation(x) for x in POINTS], rtol=1e-13)
    gradients = np.random.default_rng(1).normal(size=values.shape)
    jacobians = np.array([[every_operation(x + step).imag for step in 1e-30j * np.eye(3)] for x in POINTS]) * 1e30
    assert_allclose(tape.pullback(POINTS, gradients), np.einsum("pij,pj->pi", jacobians, gradients), rtol=1e-12)


def test_a_point_outside_the_domain_disturbs_no_other():
    assert_array_equal(Tape(lambda x: x**0.5, 1)(np.array([[4.0], [-1.0], [9.0]])), [[2], [np.nan], [3]])


@pytest.mark.parametrize("function", [np.abs, np.log, lambda x: np.maximum(x, 0), lambda x: x.astype(float)])
def test_what_cannot_be_recorded_is_refused(function):
    with pytest.raises(TypeError):
        Tape(function, 2)


def test_shapes_are_checked():
    tape = Tape(np.exp, 3)
    with pytest.raises(ValueError, match="3 columns"):
        tape(POINTS[:, :2])
    with pytest.raises(ValueError, match="3 and 3 columns"):
        tape.pullback(POINTS, POINTS[1:])
