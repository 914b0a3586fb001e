"""TimeVaryingVAR against statsmodels' time-varying regression, finite differences and the paper's examples."""

import numpy as np
import pandas as pd
import pytest
from examples import drifting
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import EstimationWarning, ModelWarning
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error::statsmodels.tools.sm_exceptions.ModelWarning")
FILTERS = ["joint", "dual", "separated"]


@pytest.fixture(scope="module")
def data():
    frame = drifting()
    frame.iloc[1, 0] = frame.iloc[40:45] = frame.iloc[100:130, 1] = np.nan
    return frame


@pytest.fixture(scope="module")
def fitted(data):
    return se.TimeVaryingVAR(data, 2).fit()


def regression(results):
    """statsmodels' smoother on the regression of each row on its lags, with states as in coefs[t].ravel()."""
    model = results.model
    n, order = model.k_endog, model.order
    y = model.endog - np.asarray(results.params)[:n] * (model.trend == "c")
    lags = np.stack([y[order - lag : -lag] for lag in range(1, order + 1)], axis=1)
    k = n * n * order
    smoother = KalmanSmoother(n, k, tolerance=0)
    smoother.bind(y[order:].copy())
    smoother["design"] = np.einsum("ij,tls->iljst", np.eye(n), lags).reshape(n, k, -1)
    smoother["transition"] = smoother["selection"] = np.eye(k)
    smoother["obs_cov"], smoother["state_cov"] = results.sigma_u, np.diag(results.coef_var.ravel())
    mean, cov = results.initial_coefs
    smoother.initialize_known(mean.ravel(), cov)
    return smoother.smooth()


@pytest.mark.parametrize(
    "options",
    [
        {"filter_type": "joint"},
        {"filter_type": "dual", "coef_cov": "link", "trend": "n"},
        {"filter_type": "separated", "state_cov": "diagonal", "initial_coefs": (0.1, [[1, 2], [3, 4]])},
    ],
)
def test_without_noise_it_is_statsmodels_time_varying_regression(options):
    frame = drifting(ratio=0)
    results = se.TimeVaryingVAR(frame - frame.mean(), 2, obs_cov="zero", **options).fit()
    expected = regression(results)
    assert results.mle_retvals["converged"]
    assert_allclose(results.llf, expected.llf, rtol=0, atol=1e-8)
    assert_allclose(results.llf_obs[2:], expected.llf_obs, atol=1e-8)
    assert_allclose(results.coefs[2:].reshape(-1, 8), expected.smoothed_state.T, atol=1e-8)
    assert_allclose(results.coefs_se[2:].reshape(-1, 8) ** 2, expected.smoothed_state_cov.diagonal(), atol=1e-8)
    assert_allclose(results.standardized_forecasts_error[:, 2:], expected.standardized_forecasts_error, atol=1e-8)
    assert_allclose(results.signal, results.model.endog, atol=1e-8)
    assert_allclose(results.aic, -2 * expected.llf + 2 * len(results.params))
    # At order 2 the two contrasts span both lags, so rPDC is the Wald statistic of the link's two coefficients.
    link = [1, 5]
    x, cov = expected.smoothed_state[link].T, expected.smoothed_state_cov[link][:, link].T
    wald = np.einsum("ti,tij,tj->t", x, np.linalg.inv(cov), x)
    assert_allclose(298 * results.rpdc(0.1).value[2:, 0, 0, 1], wald, rtol=1e-6)


def test_em_step_for_the_driving_noise_is_the_textbook_one():
    model = se.TimeVaryingVAR(drifting(ratio=0) - np.array([5, -2]), 2, trend="n", obs_cov="zero", coef_cov=1e-3)
    start = np.array([2, 0.3, 3.0])
    smoothed = regression(model.smooth(start))
    noise = smoothed.smoothed_measurement_disturbance
    # The two rows that only supply lags say nothing, so their expected squares are the old covariance.
    moment = noise @ noise.T + smoothed.smoothed_measurement_disturbance_cov.sum(axis=-1) + [[4, 0.6], [0.6, 6]]
    found = model.fit_em(start, maxiter=1, tol=0, acceleration=None)
    assert_allclose(found.sigma_u, moment / 300)


def test_known_constant_coefficients_give_the_embedded_var(data):
    frame = data.iloc[2:]
    coefs = np.array([[[0.9, 0.1], [0, 1.2]], [[-0.6, 0], [0, -0.7]]])
    ours = se.TimeVaryingVAR(frame, 2, coef_cov="zero", initial_coefs=(coefs, 0)).smooth([5, -2, 1, 0.2, 2, 0.3, 0.5])
    first = (frame.iloc[[1, 0]] - [5, -2]).to_numpy().ravel(), [0.3, 0.5] * 2
    expected = se.EmbeddedVAR(frame.iloc[2:], 2, initial_state=first).smooth(
        np.r_[5, -2, np.hstack(coefs).ravel(), 1, 0.2, 2, 0.3, 0.5]
    )
    assert_allclose(ours.llf, expected.llf)
    assert_allclose(ours.signal.iloc[2:], expected.signal)
    assert_allclose(ours.get_forecast(6).conf_int(), expected.get_forecast(6).conf_int())
    options = {"start": "2005-01-01", "end": "2015-06-01", "dynamic": "2010-01-01", "signal_only": True}
    assert_allclose(ours.get_prediction(**options).conf_int(), expected.get_prediction(**options).conf_int())
    options = {"start": "2005-01-01", "information_set": "smoothed"}
    assert_allclose(ours.get_prediction(**options).conf_int(), expected.get_prediction(**options).conf_int())
    assert_allclose(ours.states.smoothed.iloc[100:], expected.states.smoothed.iloc[98:], atol=1e-9)
    assert_allclose(ours.impulse_responses(5, "b", anchor="end"), expected.impulse_responses(5, "b"))
    assert_allclose(ours.spectrum(stride=50).value[3], expected.spectrum().value)
    assert_allclose(ours.matrices.transition[7], expected.matrices.transition)
    assert_allclose(ours.simulate(9, anchor="end", rng=1), expected.simulate(9, anchor="end", rng=1))


@pytest.mark.slow
@pytest.mark.parametrize("filter_type", FILTERS)
def test_score_is_the_derivative_of_loglike(data, filter_type):
    panels = [data.iloc[:120], data.iloc[120:], data.iloc[:1]]
    model = se.TimeVaryingVAR(panels, 2, trend="ct", obs_cov="full", coef_cov="link", filter_type=filter_type)
    params = np.r_[5, -2, 0.001, -0.002, 1, 0.2, 1.5, 0.4, 0.1, 0.6, 1e-4, 1e-3, 2e-4, 3e-5]
    expected = approx_fprime(params, model.loglike, epsilon=1e-4 * np.abs(params), centered=True)
    assert_allclose(model.score(params), expected, rtol=1e-5)
    assert_allclose(model.loglikeobs(params).sum(), model.loglike(params))


def test_fit_finds_the_drifting_coefficient(fitted, data):
    assert fitted.mle_retvals["converged"]
    assert fitted.params.filter(like="coef_var").idxmax() == "coef_var.L1.b.a"
    bands = fitted.coefs_frame().xs((1, "a", "b"), axis=1, level=["lag", "target", "source"])
    truth = np.linspace(-0.6, 0.6, 300)
    assert np.mean((bands["lower"] < truth) & (truth < bands["upper"])) > 0.9
    assert bands["upper"].iloc[10] < 0 < bands["lower"].iloc[-10]
    assert fitted.signal.index.equals(data.index) and fitted.signal.notna().all(axis=None)
    assert fitted.nobs_effective == 298 and np.isfinite(fitted.bse).all()
    assert "filter's approximation" in str(fitted.summary())


def test_em_alone_rises_to_the_same_maximum(fitted):
    alone = fitted.model.fit_em(tol=1e-8)
    assert alone.mle_retvals["converged"]
    assert np.all(np.diff(alone.em_history["llf"]) >= 0)
    assert_allclose(alone.llf, fitted.llf, atol=0.01)


def test_units_offsets_and_column_order_change_nothing(fitted, data):
    other = se.TimeVaryingVAR((data * [1e4, 1e-3] + [3e6, 50])[["b", "a"]], 2).fit()
    assert_allclose((other.signal[["a", "b"]] - [3e6, 50]) / [1e4, 1e-3], fitted.signal, atol=1e-4)
    assert_allclose(other.rpdc(0.1).pvalue[..., ::-1, ::-1], fitted.rpdc(0.1).pvalue, atol=1e-4)


def test_a_constant_fit_that_sees_only_noise_does_not_trap_the_search():
    truth = se.simulate.damped_coefficient()
    results = se.TimeVaryingVAR(se.simulate.time_varying_var(truth, obs_var=0.5, rng=1)).fit()
    assert results.mle_retvals["start_llfs"][0] < results.llf - 10
    assert results.llf > results.model.fit([0, 1, 0.5, 1e-3]).llf - 1e-3


def test_the_start_from_fewer_lags_reaches_the_maximum_of_the_others():
    model = se.TimeVaryingVAR(drifting(ratio=0), 6, obs_cov="zero", coef_cov="link")
    quick, thorough = model.fit(cov_type="none"), model.fit(cov_type="none", n_starts=3)
    assert len(quick.mle_retvals["start_llfs"]) == 1
    assert_allclose(quick.llf, thorough.llf, rtol=0, atol=1e-3)


def test_51_to_58_fits_as_well_as_1_to_8():
    with pytest.warns(ModelWarning):
        low, high = (se.TimeVaryingVAR(np.arange(1, 9) + shift).fit() for shift in (0, 50))
    assert_allclose(high.llf, low.llf)
    assert_allclose(high.fittedvalues - 50, low.fittedvalues, atol=1e-5)


@pytest.mark.slow
def test_switching_coupling():
    results = se.TimeVaryingVAR(se.simulate.time_varying_var(se.simulate.switching_coupling(), 0.5, rng=0), 2).fit()
    coupling, flagged = results.coefs[:, 0, 0, 1], results.rpdc([0.05, 0.12], stride=10).pvalue < 0.05
    assert_allclose([coupling[:2250].mean(), coupling[2750:].mean()], [0, 0.5], atol=0.07)
    assert flagged[:, 1, 1, 0].mean() < 0.1 and flagged[275:, 0, 0, 1].all()


def test_panels_have_their_own_paths(fitted, data):
    long = pd.concat({"x": data.iloc[:150], "y": data.iloc[100:], "z": data.iloc[:1]}).sort_index(level=1)
    pvalues = [fitted.apply(one).rpdc(0.1, stride=7).to_frame()["pvalue"] for one in (long, long.loc["y"])]
    assert_allclose(pvalues[0].loc["y"], pvalues[1])


@pytest.mark.slow
def test_fixed_parameters_and_patterns_agree(data):
    listed = se.TimeVaryingVAR(data, 2, coef_cov=[[[0, "q"], [0, 0]], [[0, 0], [0, 1e-5]]]).fit()
    model = se.TimeVaryingVAR(data, 2)
    held = {name: 0.0 for name in model.param_names if "coef_var" in name and name != "coef_var.L1.b.a"}
    with model.fix_params(held | {"coef_var.L2.b.b": 1e-5}):
        fixed = model.fit()
    assert_allclose(fixed.coef_var, listed.coef_var, rtol=1e-3)
    assert_allclose(fixed.aic, listed.aic)


@pytest.mark.slow
def test_other_covariance_types_and_the_bootstrap_are_of_like_size(data):
    results = se.TimeVaryingVAR(data, 2, coef_cov=[[[0, "q"], [0, 0]], [[0, 0], [0, 0]]]).fit()
    for cov in (results.cov_params_opg, results.cov_params_oim, results.bootstrap(25).cov_params()):
        assert_allclose(np.log(np.sqrt(np.diag(cov)) / results.bse)[:-1], 0, atol=np.log(2))


def test_time_resolved_results_are_labelled_and_strided(fitted, data):
    every, some = fitted.rpdc(fs=12), fitted.rpdc(fs=12, stride=25)
    assert every.value.shape == (300, 129, 2, 2) and some.times.equals(data.index[::25])
    assert_allclose(some.value, every.value[::25])
    assert some.to_frame().loc[(data.index[25], 6.0, "a", "b"), "pvalue"] == some.pvalue[1, -1, 0, 1]


def test_figures_have_labelled_axes(fitted):
    measures = fitted.rpdc, fitted.pdc, fitted.coherence, fitted.spectrum
    for figure in (fitted.plot_coefs(), *(measure(fs=12, stride=10).plot() for measure in measures)):
        corner = figure.axes[2]
        assert corner.get_title().startswith("a") and corner.get_xlabel() == "time" and corner.get_ylabel()


def test_explosive_data_are_fitted_and_reported():
    frame = se.simulate.time_varying_var(np.r_[0.5, np.full(150, 1.06)].reshape(-1, 1, 1, 1), rng=0)
    with pytest.warns(EstimationWarning, match="explosive in"):
        results = se.TimeVaryingVAR(frame, trend="n", obs_cov="zero").fit()
    assert_allclose(results.coefs[-1], 1.06, atol=0.02)
    with pytest.warns(EstimationWarning, match="explosive at"):
        spectrum = results.spectrum()
    assert np.isfinite(spectrum.value).all() and not spectrum.stable[-1]
    with pytest.warns(EstimationWarning, match="without bound"), pytest.raises(ValueError, match="diverged at row"):
        results.forecast(20_000)


def test_one_early_observation_and_a_long_gap():
    frame = drifting(400)
    frame.iloc[1:150] = np.nan
    results = se.TimeVaryingVAR(frame, 2, coef_cov="link").fit()
    assert results.mle_retvals["converged"] and np.all(np.diff(results.em_history["llf"]) >= 0)
    assert np.isfinite(results.coefs_se).all() and results.coefs_se[0, 0, 0, 1] > results.coefs_se[300, 0, 0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter_type": "unscented"}, "filter_type"),
        ({"order": 0}, "order"),
        ({"coef_cov": "full"}, "coef_cov"),
        ({"coef_cov": [1, 2, 3]}, "coef_cov"),
        ({"coef_cov": -1}, "negative"),
        ({"state_cov": "zero"}, "state_cov"),
        ({"initial_coefs": (0, -1)}, "initial_coefs"),
        ({"initial_coefs": np.zeros(5)}, "initial_coefs"),
        ({"order": 200}, "too few rows"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        se.TimeVaryingVAR(data, **options).fit()


def test_too_much_for_memory_is_refused_at_once(fitted, monkeypatch):
    monkeypatch.setenv("STATESPACE_EM_MEMORY_GB", "1")
    with pytest.raises(ValueError, match=r"GB of memory.*separated"):
        se.TimeVaryingVAR(np.ones((1000, 70)), 5)
    with pytest.raises(ValueError, match=r"GB of memory.*stride"):
        fitted.rpdc(np.linspace(0, 0.5, 10**5))


def test_the_generator_follows_its_coefficients():
    coefs = se.simulate.switching_coupling(20_000)
    y = se.simulate.time_varying_var(coefs, sigma_u=[[1, 0.5], [0.5, 2]], rng=0).to_numpy()
    shocks = y[2:] - np.einsum("tlij,ltj->ti", coefs[2:], [y[1:-1], y[:-2]])
    assert_allclose(np.cov(shocks.T), [[1, 0.5], [0.5, 2]], atol=0.06)
    noisy = se.simulate.time_varying_var(coefs, 0.5, obs_var=[0, 9], sigma_u=[[1, 0.5], [0.5, 2]], rng=0)
    assert_allclose((noisy - y).var(), 0.5 * y.var(axis=0) + [0, 9], rtol=0.04)
    with pytest.raises(ValueError, match="overflows"):
        se.simulate.time_varying_var(2 * coefs)


def test_rpdc_on_no_more_rows_than_lags_is_that_of_the_start(fitted, data):
    results = fitted.apply(data.iloc[2:4])
    wald = results.rpdc(0)
    mean, cov = results.initial_coefs
    variance = np.einsum("lcmc->c", cov.reshape(2, 4, 2, 4)).reshape(2, 2)
    assert_allclose(wald.nobs * wald.value[0, 0], mean.sum(axis=0) ** 2 / variance)


def test_figures_put_interleaved_panels_end_to_end(fitted, data):
    stacked = pd.concat({"x": data.iloc[:60], "y": data.iloc[20:90]})
    drawn = []
    for frame in (stacked, stacked.sort_index(level=1)):
        results = fitted.apply(frame)
        link = results.rpdc([0.1, 0.2], stride=3).plot().axes[1].collections[0].get_array()
        drawn.append(np.r_[results.plot_coefs().axes[1].lines[1].get_ydata(), link.filled(0).ravel()])
    assert_allclose(*drawn)


@pytest.mark.slow
def test_dollar_signs_in_names_are_drawn_as_they_are(fitted, data):
    results = se.TimeVaryingVAR(data.set_axis(["US$_", "AU$"], axis=1), 2).smooth(np.asarray(fitted.params))
    for figure in (results.plot_coefs(), results.pdc([0.1, 0.2], stride=50).plot()):
        assert figure.axes[2].get_title() == r"US\$_ → AU\$"
        figure.draw_without_rendering()
