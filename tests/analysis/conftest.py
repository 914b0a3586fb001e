import numpy as np
import pytest

import statespace_em as se

CHAIN = np.array([[[0.9, 0, 0.1], [0.4, 0.6, 0], [0, 0.5, 0.3]], [[-0.5, 0, 0], [-0.1, -0.4, 0], [0, 0, -0.3]]])


@pytest.fixture(scope="session")
def chain():
    frame = se.simulate.noisy_var(CHAIN, 2000, 0.1, rng=0)
    return se.EmbeddedVAR(frame @ np.array([[1, 0.3, 0], [0, 1, 0.2], [0, 0, 5]]), 2).fit()
