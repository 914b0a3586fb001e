"""What results say and draw: zero noise, roots, impulse responses and the figure of the signal."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES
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


def test_zero_noise_is_said_plainly_and_has_no_test(tmp_path):
    y = MACRO[["unemp"]].diff()[1:]
    results = se.EmbeddedVAR(y, 1).fit()
    gain = results.bic - se.EmbeddedVAR(y, 1, obs_cov="zero").fit().bic
    results.save(tmp_path / "fit.zip")
    for one in (results, se.load(tmp_path / "fit.zip")):
        assert one.notes[0].startswith("No noise was found in these channels: unemp.")
        assert one.notes[1] == f'With obs_cov="zero" the BIC is better by {gain:.1f}.'
        assert one.pvalues.isna().tolist() == one.tvalues.isna().tolist() == [False, False, False, True]
        assert one.conf_int().loc["obs_var.unemp", 0] == 0
        line = next(line for line in str(one.summary()).splitlines() if line.startswith("obs_var"))
        assert len(line.split()) == 3 and "nan" not in one.summary().as_html() + one.summary().as_csv()


def test_advice_about_a_root_depends_on_its_angle():
    seasonal = sm.datasets.interest_inflation.load_pandas().data[["Dp", "R"]].diff().dropna()
    notes = " ".join(se.EmbeddedVAR(seasonal, 2).fit().notes)
    assert "repeat every 4 rows" in notes and "may trend" not in notes
    notes = " ".join(se.EmbeddedVAR(np.log(MACRO["realgdp"])).fit().notes)
    assert "may trend" in notes and "repeat every" not in notes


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


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_model_draws_data_signal_and_forecast(case):
    results, endog = case.fitted, case.rows()["endog"]
    (axes,) = results.plot(5, endog.columns[1], **case.future(5)).axes
    data, signal, forecast = axes.lines
    np.testing.assert_array_equal(data.get_ydata(), endog.iloc[: results.nobs, 1])
    assert_close(signal.get_ydata(), results.signal.iloc[:, 1], 1e-12)
    assert_close(forecast.get_ydata(), results.forecast(5, **case.future(5)).iloc[:, 1], 1e-12)
    assert len(axes.collections) == 2 and forecast.get_xdata()[0] > signal.get_xdata()[-1]


def test_the_band_is_that_of_the_smoother_and_years_are_whole():
    nile = sm.datasets.nile.load_pandas().data
    y = pd.Series(nile["volume"].to_numpy(), nile["year"].astype(int), name="flow")
    results = se.LinearStateSpace(y, 1, transition="identity", initial_state="diffuse").fit()
    (axes,) = results.plot(2, start=-3).axes
    assert axes.lines[2].get_xdata().tolist() == [1971, 1972] and (axes.get_xticks() % 1 == 0).all()
    peer = results.get_prediction(97, information_set="smoothed", signal_only=True).conf_int()
    assert_close(np.unique(axes.collections[0].get_paths()[0].vertices[:, 1]), np.unique(peer), 1e-9)
    panels = se.EmbeddedVAR({"one": monthly(100), "two": monthly(80, 1)}, 2).fit(n_starts=1)
    assert len(panels.plot(1, panel="two").axes[0].lines[0].get_xdata()) == 80
