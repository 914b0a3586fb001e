"""Impulse responses that reach past the last row."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from examples import first_order
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")
Y = first_order(43)["a"]


def test_impulse_responses_use_the_new_matrices():
    transition, state_cov = np.random.default_rng(0).uniform(0.5, 2, (2, 46, 1, 1))
    moving = se.LinearStateSpace(Y[:40], 1, transition=transition[:40]).smooth([1, 1, 0])
    for given in (transition[40:42], transition[40:42].T, transition[40:]):
        assert_allclose(moving.impulse_responses(3, anchor=38, transition=given), [1, *transition[40:42].cumprod()])
    with pytest.raises(ValueError, match="transition varies with time"):
        moving.impulse_responses(3, anchor=38)
    noisy = se.LinearStateSpace(Y[:40], 1, state_cov=state_cov[:40], exog=np.arange(40.0)).smooth([0.5, 3, 1, 0])
    found = noisy.impulse_responses(2, orthogonalized=True, anchor="end", state_cov=state_cov[40:41])
    assert_allclose(found, np.sqrt(state_cov[40, 0]) * [1, 0.5, 0.25])
    assert_allclose(noisy.impulse_responses(2, anchor="end"), [1, 0.5, 0.25])


def test_responses_of_a_constant_model_need_no_dates():
    years = Y.set_axis(pd.date_range("1950", periods=43, freq="YS", unit="ns"))
    assert_allclose(se.EmbeddedVAR(years).smooth([0, 0.9, 1, 1]).impulse_responses(400), 0.9 ** np.arange(401))


def singular_var():
    model = se.EmbeddedVAR(se.simulate.noisy_var([0.5 * np.eye(3)], 50, rng=0).set_axis([*"abc"], axis=1), trend="n")
    root = np.array([[1.0, 0, 0], [2, 0, 0], [1, 0, 3]])
    return model.smooth(np.r_[0.5 * np.eye(3).ravel(), (root @ root.T)[np.tril_indices(3)], 1, 1, 1]), root


@pytest.mark.parametrize("method", ["irf", "fevd", "impulse_responses"])
def test_a_shock_that_has_vanished_is_named_at_the_call(method):
    with pytest.warns(EstimationWarning, match="the shock to b has vanished"):
        getattr(singular_var()[0], method)(3)


@pytest.mark.parametrize("impulse", range(3))
def test_orthogonalized_responses_exist_under_a_singular_covariance(impulse):
    results, root = singular_var()
    expected = np.outer(0.5 ** np.arange(4), root[:, impulse])
    with pytest.warns(EstimationWarning):
        found = results.impulse_responses(3, impulse, orthogonalized=True), results.irf(3).orth_irfs[:, :, impulse]
    assert_allclose(found, [expected, expected], atol=1e-12)


def test_the_remedy_for_a_vanished_shock_works_on_us_data(recwarn):
    data = sm.datasets.macrodata.load_pandas().data
    y = pd.DataFrame({"growth": 400 * np.log(data.realgdp).diff(), "infl": data.infl, "rate": data.tbilrate})[1:]
    se.EmbeddedVAR(y, 2).fit().irf(4)
    texts = " ".join(str(one.message) for one in recwarn)
    assert "zero for obs_var.rate; positive, but in a singular covariance matrix, for state_var.rate" in texts
    assert "the shock to rate has vanished" in texts
    recwarn.clear()
    response = se.EmbeddedVAR(y, 2, obs_cov="zero").fit().irf(4).orth_irfs[0, 2, 2]
    assert response == pytest.approx(sm.tsa.VAR(y.to_numpy()).fit(2).irf(4).orth_irfs[0, 2, 2], rel=0.05)
    assert not any("vanished" in str(one.message) for one in recwarn)
