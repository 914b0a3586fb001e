"""EmbeddedVAR finds the right maximum whatever the units, and says when it is in doubt."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from examples import EQ_37, EQ_42, monthly, true_start, with_gaps
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning
from statsmodels.tsa.api import ARIMA, VAR

import statespace_em as se

pytestmark = pytest.mark.usefixtures("no_doubts")


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("ratio", [0.5, 1.0])
def test_reaches_the_maximum_next_to_the_truth(ratio, seed):
    model = se.EmbeddedVAR(se.simulate.noisy_var(EQ_42, 5000, ratio, rng=seed), order=2)
    results = model.fit()
    assert results.mle_retvals["converged"]
    assert results.llf > model.fit(true_start(model, EQ_42, ratio)).llf - 0.01
    assert_allclose(results.coefs, EQ_42, atol=0.2)


def test_reaches_it_at_one_part_signal_to_eight_of_noise():
    model = se.EmbeddedVAR(se.simulate.noisy_var(EQ_37, 30_000, 8.0, rng=0), order=3)
    with pytest.warns(EstimationWarning, match="weakly identified"):
        assert model.fit().llf > model.fit(true_start(model, EQ_37, 8.0)).llf - 0.01


def test_unbounded_diffuse_likelihood_is_not_called_converged():
    with pytest.warns(UserWarning):
        results = se.EmbeddedVAR(
            np.random.default_rng(0).standard_normal((300, 2)), 2, obs_cov="zero", initial_state="diffuse"
        ).fit()
        assert not results.mle_retvals["converged"] and "grows without bound" in str(results.summary())


def test_without_noise_it_is_an_ordinary_autoregression():
    frame = se.simulate.noisy_var(EQ_42, 4000, 0.0, rng=0)
    ours, theirs = se.EmbeddedVAR(frame, order=2, obs_cov="zero").fit(), VAR(frame).fit(2)
    assert_allclose(ours.coefs, theirs.coefs, atol=2e-3)
    assert_allclose(ours.sigma_u, theirs.sigma_u, atol=5e-3)
    assert_allclose(ours.signal, frame, atol=1e-10)
    single, exact = (
        se.EmbeddedVAR(frame["y2"], order=2, obs_cov="zero").fit(),
        ARIMA(frame["y2"], order=(2, 0, 0)).fit(),
    )
    assert single.llf == pytest.approx(exact.llf, abs=1e-4) and single.llf >= exact.llf


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0.0, 0.1])
@pytest.mark.parametrize(("scale", "shift"), [((1e-6, 1), 0), ((1, 1e6), 0), ((1e6, 1e-6), 0), ((1, 1), 1e6)])
def test_units_and_origin_do_not_matter(scale, shift, gaps):
    frame, scale = with_gaps(monthly(1000, ratio=0.5), gaps), np.array(scale)
    plain, moved = (se.EmbeddedVAR(data, order=2).fit() for data in (frame, frame * scale + shift))
    assert moved.llf + frame.count() @ np.log(scale) == pytest.approx(plain.llf, abs=1e-6)
    assert_allclose(moved.coefs / scale[:, None] * scale, plain.coefs, atol=1e-6)
    assert_allclose(moved.zvalues[2:], plain.zvalues[2:], rtol=1e-3, atol=1e-4)
    assert_allclose((moved.signal - shift) / scale, plain.signal, atol=1e-5)
    assert_allclose((moved.predict(990, 1003) - shift) / scale, plain.predict(990, 1003), atol=1e-5)


@pytest.mark.parametrize("initial", ["stationary", "diffuse"])
def test_one_channel_in_tiny_units(initial):
    series = monthly()["b"]
    plain, tiny = (se.EmbeddedVAR(data, order=2, initial_state=initial).fit() for data in (series, 1e-9 * series))
    assert_allclose(1e9 * tiny.predict(10, 403), plain.predict(10, 403), atol=1e-3)
    assert_allclose(1e9 * tiny.filtered_state[:, 5:], plain.filtered_state[:, 5:], atol=1e-3)
    assert_allclose(tiny.standardized_forecasts_error, plain.standardized_forecasts_error, atol=1e-3)


def test_signal_is_closer_to_the_truth_than_the_data():
    clean = se.simulate.noisy_var(EQ_42, 3000, 0.0, rng=1) + 5
    noisy = clean + 4 * np.random.default_rng(2).standard_normal(clean.shape)
    signal = se.EmbeddedVAR(noisy, order=2).fit().signal
    assert signal.columns.equals(clean.columns) and ((signal - clean).std() < 0.6 * 4).all()


def test_nested_noise_models_are_ordered():
    warnings.filterwarnings("ignore", "Variance on the boundary")
    frame = monthly(1000)
    fits = [se.EmbeddedVAR(frame, order=2, obs_cov=kind).fit() for kind in ("zero", "scalar", "diagonal", "full")]
    assert (np.diff([fit.llf for fit in fits]) > 0).all() and np.diff([fit.df_model for fit in fits]).tolist() == [
        1
    ] * 3
    assert fits[1].matrices.obs_cov[0, 0] == fits[1].matrices.obs_cov[1, 1] and not fits[0].matrices.obs_cov.any()


def test_trend_and_exog_are_recovered():
    frame, u = monthly(3000), np.random.default_rng(0).standard_normal(3000)
    frame += np.outer(np.arange(1, 3001), [0.01, -0.02]) + np.outer(u, [2, 0]) + 7
    results = se.EmbeddedVAR(frame, order=2, trend="ct", exog=pd.Series(u, frame.index, name="u")).fit()
    truth = pd.Series({"const.a": 7, "trend.a": 0.01, "trend.b": -0.02, "beta.u.a": 2, "beta.u.b": 0})
    assert ((results.params - truth).abs() / results.bse).dropna().max() < 3.5


def test_result_depends_on_the_seed_alone():
    model = se.EmbeddedVAR(monthly(), order=2)
    serial = model.fit(n_starts=9, rng=1)
    assert len(serial.mle_retvals["start_llfs"]) == 9
    for backend in ("threading", "loky"):
        with joblib.parallel_config(backend=backend):
            parallel = model.fit(n_starts=9, rng=1, n_jobs=2)
        assert parallel.mle_retvals == serial.mle_retvals and parallel.params.equals(serial.params)


@pytest.mark.parametrize("method", ["lbfgs", "newton", "nm", "powell", "cg"])
def test_other_optimisers(method):
    model = se.EmbeddedVAR(monthly()["b"], order=2)
    steps = []
    results = model.fit(method=method, callback=steps.append, em_iter=1)
    assert results.llf == pytest.approx(model.fit().llf, abs=1e-6) and len(steps[0]) == model.k_params


def test_a_variance_on_its_boundary_is_stated():
    # Smoothing leaves less power at high frequencies than any noise would allow.
    frame = monthly(600, ratio=0.0).rolling(2).mean().dropna()
    with pytest.warns(EstimationWarning, match="boundary.*obs_var.a, obs_var.b"):
        results = se.EmbeddedVAR(frame, order=2).fit()
    without = se.EmbeddedVAR(frame, order=2, obs_cov="zero").fit()
    assert results.mle_retvals["converged"] and "boundary" in str(results.summary())
    assert_allclose(results.bse[without.bse.index], without.bse, rtol=1e-3)


def test_no_convergence_is_stated():
    with pytest.warns(UserWarning) as caught:
        results = se.EmbeddedVAR(monthly(), order=2).fit(maxiter=1, em_iter=0)
    assert ConvergenceWarning in [warning.category for warning in caught]
    assert not results.mle_retvals["converged"] and "maxiter=1" in str(results.summary())


def test_too_high_an_order_is_stated():
    warnings.filterwarnings("ignore", "Variance on the boundary")
    with pytest.warns(EstimationWarning, match="weakly identified"):
        results = se.EmbeddedVAR(se.simulate.noisy_var(EQ_42, 5000, 0.5, rng=0), order=5).fit()
    assert "weakly identified" in str(results.summary())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p[:-1], "15 parameters"),
        (lambda p: np.r_[p[:2], np.nan, p[3:]], "not finite for L1.a.a"),
        (lambda p: np.r_[p[:2], 5.0, p[3:]], "unit circle"),
        (lambda p: np.r_[p[:-1], -1.0], "obs_var.b is a negative variance"),
        (lambda p: np.r_[p[:11], 50.0, p[12:]], "not positive semidefinite"),
        (lambda p: 0 * p, "zero variance"),
    ],
)
@pytest.mark.parametrize("method", ["fit", "fit_em"])
def test_invalid_starts(method, change, message):
    model = se.EmbeddedVAR(monthly(), order=2)
    with pytest.raises(ValueError, match=message):
        getattr(model, method)(change(model.start_params))


@pytest.mark.parametrize(
    "options",
    [{"order": 0}, {"order": 1.5}, {"trend": "t"}, {"obs_cov": "x"}, {"state_cov": "zero"}, {"initial_state": "x"}],
)
def test_invalid_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        se.EmbeddedVAR(monthly(), **options)


@pytest.mark.slow
def test_select_order():
    frame = with_gaps(monthly(1500), 0.002)
    with pytest.warns(EstimationWarning, match="best order by aic is the last one"):
        table = se.EmbeddedVAR(frame).select_order(4)
    assert table["bic"].idxmin() == table["hqic"].idxmin() == 2 and (table["nobs"] == 1500).all()
    assert table["llf"].is_monotonic_increasing
    assert table.loc[2, "aic"] == pytest.approx(se.EmbeddedVAR(frame, order=2).fit().aic)
    with joblib.parallel_config(backend="threading"), pytest.warns(EstimationWarning, match="last one tried"):
        assert se.select_order(frame, 2, n_jobs=2).equals(table[:2])


def test_expected_information_equals_harveys_on_a_long_series():
    model = se.LinearStateSpace(np.zeros((9, 2)), 3, design="full", obs_cov="full", initial_state="stationary")
    params = np.r_[0.3 * np.random.default_rng(0).standard_normal(15), 1, 0.3, 1, 0, 0.2, 2, 0.2, 0.05, 0.1]
    model = model.clone(model.simulate(params, 20_000, rng=0))
    expected, harvey = model._likelihood().information.matrix(params), model.observed_information_matrix(params)
    scale = np.sqrt(np.outer(harvey.diagonal(), harvey.diagonal()))
    assert_allclose(expected / scale, harvey / scale, atol=0.04)
