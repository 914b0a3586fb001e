"""Inversion of a large matrix in place."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statespace_em.numerics.inverse import invert
from statespace_em.numerics.linalg import eigh

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def test_inversion_in_place():
    root = np.random.default_rng(0).standard_normal((700, 900))
    inverse = root @ root.T
    invert(inverse)
    assert_allclose(inverse @ root @ root.T, np.eye(700), atol=1e-11)


def test_eigh_has_a_second_method(monkeypatch):
    def fail(matrix):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")

    stack = np.random.default_rng(0).standard_normal((2, 4, 4))
    stack = stack + stack.mT
    monkeypatch.setattr(np.linalg, "eigh", fail)
    values, vectors = eigh(stack)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, stack, atol=1e-12)
