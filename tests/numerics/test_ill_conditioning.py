"""Filtered data, whose VARs are stable but ill-conditioned, against a filter in 60 digits."""

import numpy as np
import pytest
from examples import EQ_42
from numpy.testing import assert_allclose
from precise import precise_loglike, precise_tangent
from scipy import signal
from statsmodels.tools.sm_exceptions import SpecificationWarning
from statsmodels.tsa.api import VAR

import statespace_em as se
from statespace_em.analysis.dynamics import companion, stationary_cov

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def fir(y, band):
    return signal.fftconvolve(y, signal.firwin(421, band, pass_zero=False, fs=128)[:, None], "valid", axes=0)


def butterworth(y, band):
    return signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=128, output="sos"), y, axis=0)[300:-300]


def notched(y, band):
    return signal.filtfilt(*signal.iirnotch(band[1] / 2, 5, fs=128), fir(y, band), axis=0)[100:-100]


def raw(seed, rows=6000):
    return se.simulate.noisy_var(EQ_42, rows, 0.1, rng=seed).to_numpy() @ [[1, 0.8], [0.3, 1]]


def least_squares(y, order):
    fit = VAR(y).fit(order, trend="n")
    return np.hstack(fit.coefs), fit.sigma_u_mle


def params_of(coefs, state_cov, obs_cov):
    return np.r_[coefs.ravel(), state_cov[np.tril_indices(len(coefs))], obs_cov.diagonal()]


CASES = [
    (fir, (1, 30), 5),
    (fir, (1, 40), 10),
    (fir, (4, 25), 15),
    (fir, (1, 30), 20),
    (butterworth, (1, 40), 15),
    (butterworth, (4, 25), 10),
    (butterworth, (4, 25), 20),
    (notched, (1, 40), 20),
]


@pytest.mark.slow
@pytest.mark.parametrize("rows", ["complete", "long gaps", "odd cells"])
@pytest.mark.parametrize("seed", range(len(CASES)))
def test_likelihood_and_score_keep_their_digits(seed, rows):
    (method, band, order), rng = CASES[seed], np.random.default_rng(seed)
    y = method(raw(seed), band)
    coefs, state_cov = least_squares(y, order)
    # A step in the coefficients that the data would feel equally in every direction, the weakest too.
    lags = np.hstack([y[order - lag : -lag] for lag in range(1, order + 1)])
    along = np.linalg.solve(np.linalg.qr(lags, mode="r"), rng.standard_normal(coefs.T.shape)).T * len(y) ** 0.5
    obs_cov = np.diag(state_cov.diagonal()) * rng.choice([0, 1, 10]) / np.sum(coefs**2)
    matrices, step = (coefs, state_cov, obs_cov), (np.linalg.cholesky(state_cov) @ along, state_cov, obs_cov)
    y = y[: 130 if rows == "odd cells" else 650].copy()
    if rows == "long gaps":
        y[200:290] = y[294:300] = np.nan
    if rows == "odd cells":
        y[40:70, 0] = y[100, 1] = np.nan
    model, params = se.EmbeddedVAR(y, order, trend="n"), params_of(*matrices)
    # The row-by-row covariances, which odd cells need, lose twice the digits that constant gains do.
    rounding = np.finfo(float).eps * model._objective({}).stiffness(params) ** 2
    llf, slope = precise_tangent(y, matrices, step)
    assert model.loglike(params) == pytest.approx(llf, abs=1e-9 + 10 * rounding if rows == "odd cells" else 1e-5)
    natural_size = np.sqrt(len(y) * coefs.size)
    assert model.score(params) @ params_of(*step) == pytest.approx(slope, abs=1e-5 * natural_size)


def test_stationary_covariance_is_the_sum_of_the_impulse_responses():
    coefs, driving = least_squares(butterworth(raw(0), (4, 25)), 15)
    transition, state_cov = companion(coefs), np.pad(driving, (0, 28))
    response, total = np.linalg.cholesky(driving).T @ np.eye(2, 30), 0
    for _ in range(8000):
        total, response = total + response.T @ response, response @ transition.T
    assert_allclose(stationary_cov(transition, state_cov), total, atol=1e-8 * total.max())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"obs_cov": "zero"}], ids=["noisy", "plain"])
@pytest.mark.parametrize(("method", "band", "order"), [(fir, (4, 25), 15), (butterworth, (1, 30), 12)])
def test_a_fit_is_no_lower_than_least_squares(method, band, order, options):
    y = method(raw(1), band)
    results = se.EmbeddedVAR(y, order, trend="n", **options).fit()
    assert results.mle_retvals["converged"] and results.llf >= precise_loglike(
        y, *least_squares(y, order), np.zeros((2, 2))
    )
    assert results.llf_obs.sum() == pytest.approx(results.llf, abs=1e-4)
    assert np.std(results.standardized_forecasts_error) == pytest.approx(1, abs=0.01)
    assert_allclose(results.signal, y, atol=1e-2 * y.std())
    if options:
        peer = VAR(y).fit(order, trend="n")
        assert_allclose(results.bse[: 4 * order], peer.stderr.T.ravel(), rtol=0.05)
        assert_allclose(results.forecast(3), peer.forecast(y[-order:], 3), atol=1e-2 * y.std())


@pytest.mark.slow
@pytest.mark.parametrize("prior_sd", [None, 0.5])
def test_means_have_standard_errors_and_tests_warn(prior_sd):
    y = butterworth(raw(4), (1, 30))
    exog = butterworth(raw(5), (1, 30))[:, 0]
    results = se.EmbeddedVAR(y, 10, exog=exog, obs_cov="zero", prior_sd=prior_sd).fit()
    assert_allclose(results.bse[:4], np.sqrt(results.cov_params_whittle.diagonal()[:4]), rtol=0.1)
    for call in (results.rpdc, lambda: results.test_causality(0), lambda: results.test_causality(0, kind="score")):
        with pytest.warns(SpecificationWarning, match="low-pass.*false links"):
            call()


def test_em_never_falls_on_filtered_data():
    history = se.EmbeddedVAR(butterworth(raw(2), (1, 30)), 10).fit_em(maxiter=5, tol=0).em_history["llf"]
    assert len(history) == 6 and history.is_monotonic_increasing


@pytest.mark.parametrize("order", [12, 20])
def test_a_band_too_narrow_for_float64_is_named(order):
    y = butterworth(raw(3), (8, 12))
    for method in ("fit", "fit_em"):
        with pytest.raises(ValueError, match=r"filtered too narrowly.*downsample"):
            getattr(se.EmbeddedVAR(y, order), method)()
    assert se.EmbeddedVAR(y[::4], 6).fit(n_starts=3).mle_retvals["converged"]


@pytest.mark.slow
def test_the_default_search_prefers_a_far_higher_point_to_a_poor_maximum():
    """The data-driven starts agree on a local maximum. Random ones pass it by far, though they may not converge."""
    model = se.EmbeddedVAR(butterworth(raw(3), (8, 12))[::4], 6)
    results = model.fit()
    assert results.llf > model.fit(n_starts=3).llf + 100
    assert results.mle_retvals["converged"] or "did not converge" in str(results.summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "band", "order"), [(fir, (1, 40), 5), (fir, (1, 30), 10), (butterworth, (4, 25), 15)]
)
def test_band_passed_eeg(eeg, method, band, order):
    y = method(eeg[:15_600, [3, 21]], band)[:15_000]
    model, matrices = se.EmbeddedVAR(y, order, trend="n"), (*least_squares(y, order), np.zeros((2, 2)))
    right = precise_loglike(y, *matrices)
    assert model.loglike(params_of(*matrices)) == pytest.approx(right, abs=1e-5)
    results = model.fit(cov_type="whittle", n_starts=1)
    assert results.mle_retvals["converged"] and results.llf >= right
