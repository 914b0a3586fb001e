"""Impulse responses, roots and variance decompositions, against statsmodels' VAR."""

import numpy as np
import pytest
import statsmodels.api as sm
from examples import monthly
from oracles import assert_close
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tsa.vector_ar.var_model import VARProcess

import statespace_em as se

pytestmark = pytest.mark.usefixtures("any_doubts")
MACRO = sm.datasets.macrodata.load_pandas().data
GROWTH = 100 * np.log(MACRO[["realgdp", "realcons", "realinv"]]).diff()[1:].reset_index(drop=True)


@pytest.fixture(scope="module")
def noisy():
    return se.EmbeddedVAR(monthly(1000), 2).fit()


@pytest.fixture(scope="module")
def plain():
    return se.EmbeddedVAR(GROWTH, 2, obs_cov="zero").fit()


def test_responses_roots_and_shares_equal_statsmodels(noisy):
    peer, irf = VARProcess(noisy.coefs, None, noisy.sigma_u), noisy.irf(8)
    assert_close(irf.irfs, peer.ma_rep(8), 1e-12)
    assert_close(irf.orth_cum_effects, peer.orth_ma_rep(8).cumsum(axis=0), 1e-12)
    assert_close(irf.irfs[:, :, 1], noisy.impulse_responses(8, 1).to_numpy(), 1e-12)
    variances = peer.mse(8).diagonal(axis1=1, axis2=2)[..., None]
    assert_close(noisy.fevd(8).decomp.swapaxes(0, 1), (peer.orth_ma_rep(7) ** 2).cumsum(axis=0) / variances, 1e-12)
    lagged = [np.eye(2) - noisy.coefs[0] * z - noisy.coefs[1] * z**2 for z in noisy.roots]
    assert np.abs(np.linalg.det(lagged)).max() < 1e-10 and (np.diff(np.abs(noisy.roots)) < 1e-12).all()
    assert noisy.is_stable() and noisy.fevd(3).summary().sum(axis=1).to_numpy() == pytest.approx(1)


@pytest.mark.parametrize("orth", [False, True])
@pytest.mark.parametrize("cumulative", [False, True])
def test_bands_are_the_delta_method(noisy, orth, cumulative):
    def responses(params):
        one = noisy.model.smooth(params)
        peer = VARProcess(one.coefs, None, one.sigma_u)
        found = peer.orth_ma_rep(6) if orth else peer.ma_rep(6)
        return (found.cumsum(axis=0) if cumulative else found).ravel()

    slopes = approx_fprime(noisy.params.to_numpy(), responses, centered=True)
    errors = np.sqrt(np.diag(slopes @ noisy.cov_params().to_numpy() @ slopes.T))
    assert_close(noisy.irf(6).summary_frame(orth, cumulative)["std err"], errors, 1e-6)


def test_without_noise_bands_and_tests_are_near_those_of_least_squares(plain):
    peer = sm.tsa.VAR(GROWTH).fit(2)
    assert_close(plain.irf(5).stderr(orth=True), peer.irf(5).stderr(orth=True), 0.05)
    ours, theirs = (one.test_inst_causality("realinv") for one in (plain, peer))
    assert ours.test_statistic == pytest.approx(theirs.test_statistic, rel=0.05) and ours.df == theirs.df == 2


def test_bands_and_tests_without_standard_errors_say_so(noisy):
    bare = noisy.model.smooth(noisy.params, cov_type="none")
    with pytest.raises(ValueError, match="plot_stderr=False"):
        bare.irf().plot()
    with pytest.raises(ValueError, match="needs standard errors"):
        bare.test_inst_causality(0)
    with pytest.raises(ValueError, match="already decides"):
        se.EmbeddedVAR(monthly(), 2, state_cov="diagonal").fit().test_inst_causality(0)
    assert len(bare.irf().plot(plot_stderr=False).axes) == 4


def test_figures_of_responses(plain):
    (axes,) = plain.irf(5).plot(orth=True, impulse="realgdp", response="realinv").axes
    assert axes.get_title() == "realgdp → realinv"
    assert_close(axes.lines[-1].get_ydata(), plain.irf(5).orth_irfs[:, 2, 0], 1e-12)
    assert len(plain.fevd(4).plot().axes[0].patches) == 12
