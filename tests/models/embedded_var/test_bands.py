"""Bands from draws, the order of shocks and long-run effects, against statsmodels' VAR and its own forecasts."""

import numpy as np
import pandas as pd
import pytest
from examples import first_order, monthly, with_gaps
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tsa.vector_ar.var_model import VARProcess

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
FRAME = monthly(150).assign(c=first_order(150)["a"].to_numpy())


@pytest.fixture(scope="module")
def fitted():
    return se.EmbeddedVAR(FRAME, 2, prior="weak").fit()


@pytest.fixture(scope="module", params=["posterior", "bootstrap"])
def draws(request, fitted):
    return fitted.sample(128) if request.param == "posterior" else fitted.bootstrap(40)


def process(params, order=(0, 1, 2)):
    coefs, cov = (
        params[3:21].reshape(3, 2, 3).swapaxes(0, 1),
        params[[21, 22, 24, 22, 23, 25, 24, 25, 26]].reshape(3, 3),
    )
    return VARProcess(coefs[:, order][:, :, order], None, cov[np.ix_(order, order)])


def test_bands_of_responses_are_the_percentiles_of_statsmodels(fitted, draws):
    irf, theirs = fitted.irf(6, draws=draws), [process(row) for row in draws.params.to_numpy()]
    orth = np.array([one.orth_ma_rep(6) for one in theirs])
    assert_allclose(irf.conf_int(0.1, orth=True), np.quantile(orth, [0.05, 0.95], axis=0), atol=1e-12)
    summed = np.array([one.ma_rep(6).cumsum(axis=0) for one in theirs])
    assert_allclose(irf.conf_int(cumulative=True), np.quantile(summed, [0.025, 0.975], axis=0), atol=1e-12)
    assert_allclose(irf.stderr(orth=True), orth.std(axis=0, ddof=1), atol=1e-12)
    assert_allclose(irf.lr_conf_int(), np.quantile([one.long_run_effects() for one in theirs], [0.025, 0.975], axis=0))
    assert_allclose(irf.summary_frame(orth=True, alpha=0.1)["upper"], irf.conf_int(0.1, True)[1].ravel())
    assert np.array_equal(irf.orth_irfs, fitted.irf(6).orth_irfs)
    shaded = irf.plot(orth=True, impulse="b", response="a").axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert shaded.max() == irf.conf_int(orth=True)[1][:, 0, 1].max()


def test_bands_of_shares(fitted, draws):
    fevd = fitted.fevd(5, draws=draws)
    parts = np.array([(process(row).orth_ma_rep(4) ** 2).cumsum(axis=0) for row in draws.params.to_numpy()])
    shares = (parts / parts.sum(axis=3, keepdims=True)).swapaxes(1, 2)
    assert_allclose(fevd.conf_int(), np.quantile(shares, [0.025, 0.975], axis=0), atol=1e-12)
    assert fevd.summary_frame().loc[("b", 3, "a"), "lower"] == fevd.conf_int()[0][1, 2, 0]
    assert len(fevd.plot().axes) == 9 and list(fitted.fevd(5).summary_frame()) == ["share"]
    with pytest.raises(ValueError, match="need draws"):
        fitted.fevd(5).conf_int()


def test_var_order_is_that_of_reordered_columns(fitted):
    irf, params, back = fitted.irf(4, var_order=["c", "a", "b"]), fitted.params.to_numpy(), [1, 2, 0]

    def responses(at):
        theirs = process(at, [2, 0, 1])
        total = theirs.long_run_effects() @ np.linalg.cholesky(theirs.sigma_u)
        return np.concatenate([theirs.orth_ma_rep(4), [total]])[:, back][:, :, back].ravel()

    assert_allclose(np.r_[irf.orth_irfs.ravel(), irf.orth_lr_effects.ravel()], responses(params), atol=1e-12)
    slopes = approx_fprime(params, responses, centered=True)
    errors = np.sqrt(np.sum(slopes @ fitted.cov_params().to_numpy() * slopes, axis=1))
    assert_allclose(np.r_[irf.stderr(True).ravel(), irf.lr_effect_stderr(True).ravel()], errors, atol=1e-6)
    assert_allclose(irf.conf_int(orth=True)[1], irf.orth_irfs + 1.959964 * irf.stderr(True), atol=1e-6)
    assert fitted.fevd(1, var_order=[2, 0, 1]).decomp[2, 0, 2] == 1
    assert_allclose(fitted.long_run_effects(), process(params).long_run_effects())


def test_an_explosive_var_has_no_long_run():
    model = se.EmbeddedVAR(FRAME["a"], initial_state=(0, 1))
    with pytest.raises(ValueError, match="no long-run effects"):
        model.smooth([0, 1.01, 1, 1]).long_run_effects()


@pytest.mark.parametrize("signal_only", [False, True])
@pytest.mark.parametrize("initial_state", ["stationary", "estimated", "diffuse"])
def test_forecast_bands_are_quantiles_of_the_mixture(initial_state, signal_only):
    exog, ahead = pd.DataFrame({"u": np.sin(np.arange(80))}, first_order(80).index), np.ones((3, 1))
    model = se.EmbeddedVAR(with_gaps(first_order(80)), exog=exog, trend="ct", initial_state=initial_state, prior="weak")
    draws = (results := model.fit()).bootstrap(6)
    found = results.get_forecast(3, signal_only, draws=draws, exog=ahead)
    each = [model.smooth(row).get_forecast(3, signal_only, exog=ahead) for row in draws.params.to_numpy()]
    means, errors = (np.array([getattr(one, name) for one in each]) for name in ("predicted_mean", "se_mean"))
    for limits, share in zip(np.hsplit(found.conf_int(0.1).to_numpy(), 2), (0.05, 0.95), strict=True):
        assert_allclose(stats.norm.cdf(limits, means, errors).mean(axis=0), share, atol=1e-7)
    assert_allclose(found.se_mean**2, np.mean(errors**2, axis=0) + means.var(axis=0))
    plain = results.get_forecast(3, signal_only, exog=ahead)
    assert found.predicted_mean.equals(plain.predicted_mean) and found.conf_int().index.equals(plain.conf_int().index)
    assert_allclose(found.summary_frame(1, 0.1).iloc[:, 2:], found.conf_int(0.1).iloc[:, 1::2])


def test_forecast_bands_reach_panels_arrays_new_rows_and_figures(fitted, draws):
    upper = fitted.get_forecast(4, draws=draws).conf_int()["upper a"].max()
    assert fitted.plot(4, "a", draws=draws).axes[0].collections[1].get_paths()[0].vertices[:, 1].max() == upper
    assert fitted.append(np.zeros((2, 3))).get_forecast(1, draws=draws).conf_int().shape == (1, 6)
    panels = se.EmbeddedVAR([FRAME["a"].to_numpy()[:70], FRAME["a"].to_numpy()[70:]]).fit()
    assert panels.get_forecast(2, draws=panels.bootstrap(5)).conf_int().shape == (4, 2)
    level = se.LinearStateSpace(FRAME["a"].to_numpy(), 1, design="identity").fit()
    assert level.get_forecast(2, draws=level.bootstrap(5)).se_mean.shape == (2,)


def test_mistakes_are_named(fitted, draws):
    for call, message in (
        (lambda: fitted.irf(draws=draws.params), "what sample"),
        (lambda: se.EmbeddedVAR(FRAME, 1, obs_cov="zero").fit().fevd(draws=draws), "another model"),
        (lambda: se.EmbeddedVAR(FRAME[:99], 2, prior="weak").fit().get_forecast(draws=draws), "other estimates"),
        (lambda: fitted.irf(var_order=["a", "b"]), "each of the channels"),
        (lambda: fitted.irf(var_order=["a", "b", "c", "a"]), "each of the channels"),
        (lambda: fitted.irf(var_order={"a", "b", "c"}), "no order"),
        (lambda: fitted.irf(draws=draws).conf_int(5), "alpha"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
