import numpy as np
import pytest

import statespace_em as se


@pytest.mark.parametrize(
    ("sigma_u", "cause"),
    [(2.0, "have shape"), ([1, 2], "have shape"), ([[1, 0.5], [0, 1]], "be symmetric"), ([[1, 2], [2, 1]], "be pos")],
)
def test_simulators_refuse_a_driving_noise_that_is_no_covariance(sigma_u, cause):
    coefs = 0.5 * np.eye(2)[None]
    with pytest.raises(ValueError, match=f"sigma_u must {cause}"):
        se.simulate.noisy_var(coefs, 20, sigma_u=sigma_u)
    with pytest.raises(ValueError, match=f"sigma_u must {cause}"):
        se.simulate.time_varying_var(np.tile(coefs, (20, 1, 1, 1)), sigma_u=sigma_u)
