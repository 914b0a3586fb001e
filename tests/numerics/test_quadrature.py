"""Quadrature over frequency, against a closed form."""

import numpy as np
import pytest

from statespace_em.numerics.quadrature import nodes

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.mark.parametrize("radius", [0.5, 0.99, 0.99999])
def test_quadrature_gives_the_variance_of_a_sharp_resonance(radius):
    first, second = 2 * radius * np.cos(1), -(radius**2)
    angles, weights = nodes(np.roots([1, -first, -second]), 48, 1e-9)
    spectrum = np.abs(1 - first * np.exp(-1j * angles) - second * np.exp(-2j * angles)) ** -2
    assert weights @ spectrum == pytest.approx((1 - second) / (1 + second) / ((1 - second) ** 2 - first**2), rel=1e-6)
