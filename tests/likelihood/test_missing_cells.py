"""The likelihood of rows with missing cells, and across a long gap."""

import numpy as np
import pytest
from examples import monthly
from numpy.testing import assert_allclose
from scipy import stats

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def test_one_missing_channel_does_not_cost_its_row():
    y = np.array([[1.0, np.nan], [np.nan, -2.0], [0.5, 0.3]])
    cov = np.array([[2.0, 0.6], [0.6, 1.0]])
    model = se.LinearStateSpace(y, 2, transition="zero", state_cov=cov, obs_cov="zero", initial_state="stationary")
    expected = [
        stats.norm.logpdf(1, scale=2**0.5),
        stats.norm.logpdf(-2),
        stats.multivariate_normal.logpdf(y[2], cov=cov),
    ]
    assert_allclose(model.loglikeobs([]), expected)
    assert_allclose(model.smooth([]).signal[:2], [[1, 0.3], [-1.2, -2]])


@pytest.mark.parametrize("initial", ["estimated", "diffuse", "stationary"])
def test_one_early_observation_and_a_long_gap(initial):
    y = monthly(400).to_numpy(copy=True)
    y[1:300] = np.nan
    model = se.LinearStateSpace(y, 2, initial_state=initial)
    results = model.fit_em(maxiter=60, tol=0, acceleration=None)
    llf = results.em_history["llf"]
    assert len(llf) == 61 and llf.is_monotonic_increasing and llf.iloc[-1] > llf.iloc[0]
    assert model.ssm.loglike() == pytest.approx(results.llf)
