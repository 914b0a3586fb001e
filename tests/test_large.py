"""Large models: the information from the spectrum, scoring, and covariances in factors."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR
from threadpoolctl import threadpool_info

import statespace_em as se
from statespace_em.numerics.inverse import invert
from statespace_em.numerics.quadrature import nodes

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def chain(channels, rows, ratio, seed=0):
    """Oscillators, each of which drives the next."""
    angles = np.linspace(0.4, 2.2, channels)
    coefs = [np.diag(1.7 * np.cos(angles)) + 0.2 * np.eye(channels, k=-1), -0.72 * np.eye(channels)]
    return se.simulate.noisy_var(coefs, rows, ratio, rng=seed)


@pytest.fixture(scope="module")
def noisy():
    return se.EmbeddedVAR(chain(10, 6000, 0.15), 2).fit()


@pytest.mark.parametrize("radius", [0.5, 0.99, 0.99999])
def test_quadrature_gives_the_variance_of_a_sharp_resonance(radius):
    first, second = 2 * radius * np.cos(1), -(radius**2)
    angles, weights = nodes(np.roots([1, -first, -second]), 48, 1e-9)
    spectrum = np.abs(1 - first * np.exp(-1j * angles) - second * np.exp(-2j * angles)) ** -2
    assert weights @ spectrum == pytest.approx((1 - second) / (1 + second) / ((1 - second) ** 2 - first**2), rel=1e-6)


def models():
    y, rng = chain(3, 20_000, 0.3), np.random.default_rng(0)
    exog = np.column_stack([rng.standard_normal(len(y)), np.sin(np.arange(len(y)) / 3)])
    tied = {"transition": [["a", "b"], ["c", "a"]], "design": "lower", "state_cov": "identity", "obs_cov": "equal"}
    return {
        "regressors": (se.EmbeddedVAR(y, 2, exog=exog, trend="ct", obs_cov="full"), {}),
        "fixed coefficients": (se.EmbeddedVAR(y, 2, obs_cov="scalar"), {"L1.y3.y1": 0, "L2.y2.y1": 0}),
        "ties": (se.LinearStateSpace(y, 2, state_intercept="full", initial_state="stationary", **tied), {}),
    }


@pytest.mark.parametrize("name", models())
def test_information_from_the_spectrum_is_harveys_on_the_models_own_data(name):
    model, fixed = models()[name]
    with model.fix_params(fixed):
        params = model.fit_em(maxiter=10, tol=0, return_params=True)
    model = model.clone(model.simulate(params, model.nobs, rng=0), model.exog)
    with model.fix_params(fixed):
        free, problem = model._free(), model._problem(model._fixed)
        harvey = model.nobs * model.observed_information_matrix(params)
    whittle, scale = problem.whittle(params[free]), np.sqrt(harvey.diagonal())
    assert_allclose(whittle.matrix() / np.outer(scale, scale), harvey / np.outer(scale, scale), atol=0.06)
    step = np.random.default_rng(1).standard_normal(len(free)) / scale
    assert_allclose(whittle.times(step) / scale, whittle.matrix() @ step / scale, atol=1e-10)


def test_inversion_in_place():
    root = np.random.default_rng(0).standard_normal((700, 900))
    inverse = root @ root.T
    invert(inverse)
    assert_allclose(inverse @ root @ root.T, np.eye(700), atol=1e-11)


def test_scoring_ends_where_the_hessian_agrees(noisy):
    assert noisy.cov_type == "whittle" and noisy.mle_retvals["converged"] and not noisy.notes
    checked = noisy.model.fit(noisy.params, cov_type="approx")
    assert checked.mle_retvals["reason"].endswith("at a maximum") and checked.llf - noisy.llf < 1e-3
    ratios = noisy.bse / checked.bse
    assert ratios.median() == pytest.approx(1, abs=0.01) and ratios.between(0.85, 1.15).all()


@pytest.mark.parametrize(
    "options",
    [
        {"obs_cov": "scalar", "state_cov": "diagonal", "order": 3, "prior_sd": 1},
        {"obs_cov": "full", "trend": "ct"},
        {"initial_state": "estimated", "channels": 21},
    ],
    ids=str,
)
def test_scoring_is_no_lower_than_statsmodels_optimiser_from_there(options):
    options = {"order": 2, "channels": 10} | options
    model = se.EmbeddedVAR(chain(options.pop("channels"), 3000, 0.15), **options)
    results = model.fit(n_starts=1, cov_type="none")
    onward = model.fit(results.params, method="lbfgs", em_iter=0, cov_type="none")
    assert results.mle_retvals["converged"]
    assert (results.mle_retvals["fopt"] - onward.mle_retvals["fopt"]) * model.nobs < 1e-2


def test_scoring_reaches_a_singular_covariance():
    rng = np.random.default_rng(0)
    shocks = rng.standard_normal((10, 7))
    coefs = [np.diag(np.linspace(-1.2, 1.4, 10)), -0.7 * np.eye(10)]
    y = se.simulate.noisy_var(coefs, 4000, 0.2, sigma_u=shocks @ shocks.T, rng=rng)
    results = se.EmbeddedVAR(y, 2).fit(n_starts=1)
    values = np.linalg.eigvalsh(results.sigma_u)
    assert results.mle_retvals["converged"] and abs(values[0]) < 1e-8 * values[-1] and "boundary" in results.notes[0]
    assert results.model.fit(results.params, cov_type="approx").llf - results.llf < 1e-2


def test_scoring_fits_a_factor_model():
    rng = np.random.default_rng(0)
    factors = se.simulate.noisy_var([np.diag([0.8, 0.6, 0.4])], 400, 0.0, rng=rng).to_numpy()
    y = factors @ rng.standard_normal((3, 70)) + rng.standard_normal((400, 70))
    model = se.LinearStateSpace(y, 3, design="lower", state_cov="identity", initial_state="stationary")
    results = model.fit(n_starts=1)
    assert (
        results.cov_type == "whittle" and results.mle_retvals["converged"] and results.llf > model.fit_em().llf - 1e-3
    )
    assert np.median(results.bse / np.sqrt(results.cov_params_approx.diagonal())) == pytest.approx(1, abs=0.03)


def test_what_is_not_identified_has_no_standard_error():
    y = chain(3, 2000, 0.3)
    model = se.LinearStateSpace(y, 1, design="full", obs_intercept="full", initial_state="stationary")
    results = model.fit(cov_type="whittle")
    lost = [name for name in model.param_names if name.startswith(("design", "state_var"))]
    assert np.isnan(results.bse).pipe(lambda nan: nan.index[nan].tolist()) == lost and "singular" in results.notes[-1]


def test_maxiter_and_callback(noisy):
    seen = []
    results = noisy.model.fit(n_starts=1, maxiter=2, callback=seen.append)
    assert len(seen) == 2 and not results.mle_retvals["converged"] and "maxiter=2" in results.notes[0]
    assert_allclose(noisy.model.transform_params(seen[-1]), results.params, atol=1e-12)


def test_summary_stays_short(noisy):
    text = str(noisy.summary())
    assert len(text.splitlines()) < 50 and "expected information of the spectrum" in text and "275 parameters" in text
    assert "L2.y10.y10" in str(noisy.summary(display_params=True))


def test_scattered_gaps_keep_the_hessian_and_long_ones_do_not(noisy):
    y = noisy.model.endog.copy()
    y[1000:1128] = y[3000:3128] = np.nan
    gappy = se.EmbeddedVAR(y, 2).smooth(noisy.params.to_numpy())
    assert_allclose(gappy.bse[10:] / noisy.bse[10:], np.sqrt(5998 / (6000 - 256 - 6)), rtol=1e-4)
    y[::9, 0] = np.nan
    assert se.EmbeddedVAR(y, 2).smooth(noisy.params.to_numpy()).cov_type == "approx"


def test_trends_and_regressors_count_only_what_is_observed():
    y, exog = chain(3, 6000, 0.2).to_numpy().reshape(20, 300, 3).copy(), np.random.default_rng(0).random((20, 300, 1))
    y[::2, 100:160], exog[::2, 100:160] = np.nan, 50
    results = se.EmbeddedVAR(y, 2, exog=exog, trend="ct").fit()
    assert_allclose(np.sqrt(results.cov_params_whittle.diagonal()[:9]), results.bse[:9], rtol=0.01)
    guide = results.model._problem().whittle(np.asarray(results.params))
    assert_allclose(
        np.sqrt(np.linalg.inv(guide.linear_information).diagonal()), np.asarray(results.bse)[guide.linear], rtol=0.15
    )


def test_a_short_table_keeps_bfgs_and_the_hessian():
    results = se.EmbeddedVAR(chain(10, 400, 0.15), 2).fit(n_starts=1, maxiter=3)
    assert results.cov_type == "approx" and results.mle_retvals["reason"] == "bfgs reached maxiter=3"


def test_score_test_and_bootstrap(noisy):
    for source in ("y1", "y5"):
        wald, score = (noisy.test_causality("y3", source, kind=kind).test_statistic for kind in ("wald", "score"))
        assert score == pytest.approx(wald, rel=0.1, abs=0.05)
    assert np.median(noisy.bootstrap(12).bse / noisy.bse) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("prior_sd", [None, 0.1])
def test_kronecker_factors_equal_the_whole_information(prior_sd, tmp_path):
    model = se.EmbeddedVAR(chain(8, 3000, 0.0), 4, obs_cov="zero", prior_sd=prior_sd)
    model.fit().save(tmp_path / "fit.zip")
    results, problem = se.load(tmp_path / "fit.zip"), model._objective({})
    whole = np.linalg.inv(problem.whittle(results.params.to_numpy(), 128, 2996).matrix() + np.diag(problem.precision))
    scale = np.sqrt(whole.diagonal())
    assert_allclose(results.bse, scale, rtol=1e-6)
    assert_allclose(results.cov_params() / np.outer(scale, scale), whole / np.outer(scale, scale), atol=1e-6)


def test_without_noise_thousands_of_parameters_need_no_square_array(tmp_path):
    y = chain(30, 8000, 0.0).to_numpy()
    tracemalloc.start()
    results = se.EmbeddedVAR(y, 10, obs_cov="zero").fit()
    pvalues, text = results.rpdc(0.1).pvalue, str(results.summary())
    results.save(tmp_path / "fit.zip")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(results.params) ** 2 and (tmp_path / "fit.zip").stat().st_size < 1e7
    assert results.mle_retvals["converged"] and np.isfinite(pvalues).all() and len(text.splitlines()) < 80
    peer, coefs = VAR(y).fit(10), slice(30, 9030)
    assert_allclose(results.coefs, peer.coefs, atol=5e-3)
    assert_allclose(results.bse[coefs], peer.stderr[1:].T.ravel(), rtol=0.03)
    ours, theirs = (one.test_causality([3, 4], [2, 9], kind="wald").test_statistic for one in (results, peer))
    assert ours == pytest.approx(theirs, rel=0.06)


def test_a_covariance_too_large_is_refused_before_the_fit(monkeypatch):
    model = se.EmbeddedVAR(chain(30, 3000, 0.1), 10)
    monkeypatch.setenv("STATESPACE_EM_MEMORY_GB", "0.5")
    for cov_type in (None, "approx"):
        with pytest.raises(ValueError, match=r'needs about .* GB.*"none"'):
            model.fit(cov_type=cov_type)
    for call in (lambda: model.fit(method="lbfgs", cov_type="none"), lambda: model.hessian(np.ones(model.k_params))):
        with pytest.raises(ValueError, match="needs about"):
            call()


def test_n_jobs_gives_a_vast_fit_its_blas_threads(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    model, seen = se.EmbeddedVAR(chain(16, 3000, 0.0), 8, obs_cov="zero"), []
    fits = [
        model.fit(
            n_jobs=n_jobs,
            callback=lambda _: seen.append(
                {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}
            ),
        )
        for n_jobs in (None, 2)
    ]
    assert seen[0] == {1} and seen[-1] == {2} and fits[0].llf == pytest.approx(fits[1].llf, abs=1e-6)


def test_eight_channels_of_eeg(eeg):
    y = eeg[:15_000, :: eeg.shape[1] // 8].copy()
    y[4000:4128] = y[9000:9128] = np.nan
    model = se.EmbeddedVAR(y, 10, prior_sd=0.5)
    results = model.fit()
    assert results.mle_retvals["converged"] and np.isfinite(results.rpdc().pvalue).all()
    model.update(results.params)
    assert results.llf == pytest.approx(model.ssm.loglike(), rel=1e-9)
