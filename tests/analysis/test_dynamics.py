"""The stationary covariance, against SciPy's."""

import numpy as np
from numpy.testing import assert_allclose
from oracles import random_cov
from scipy import linalg

from statespace_em.analysis.dynamics import stationary_cov


def test_stationary_covariance_matches_scipy():
    rng = np.random.default_rng(0)
    A, Q = 0.3 * rng.standard_normal((5, 5)), random_cov(rng, 5)
    assert_allclose(stationary_cov(A, Q), linalg.solve_discrete_lyapunov(A, Q), rtol=1e-10)
