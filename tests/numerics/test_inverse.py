"""Inversion of a large matrix in place."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statespace_em.numerics.inverse import invert

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def test_inversion_in_place():
    root = np.random.default_rng(0).standard_normal((700, 900))
    inverse = root @ root.T
    invert(inverse)
    assert_allclose(inverse @ root @ root.T, np.eye(700), atol=1e-11)
