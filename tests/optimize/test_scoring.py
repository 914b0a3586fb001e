"""Fits of large models by scoring."""

import numpy as np
import pytest
from examples import chain
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.fixture(scope="module")
def noisy():
    return se.EmbeddedVAR(chain(10, 6000, 0.15), 2).fit()


def test_scoring_ends_where_the_hessian_agrees(noisy):
    assert noisy.cov_type == "whittle" and noisy.mle_retvals["converged"] and not noisy.notes
    checked = noisy.model.fit(noisy.params, method="lbfgs", cov_type="approx")
    assert checked.mle_retvals["reason"].endswith("at a maximum") and checked.llf - noisy.llf < 1e-3
    ratios = noisy.bse / checked.bse
    assert ratios.median() == pytest.approx(1, abs=0.01) and ratios.between(0.85, 1.15).all()


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_maxiter_and_callback(noisy):
    seen = []
    results = noisy.model.fit(n_starts=1, maxiter=2, callback=seen.append)
    assert len(seen) == 2 and not results.mle_retvals["converged"] and "maxiter=2" in results.notes[0]
    assert_allclose(noisy.model.transform_params(seen[-1]), results.params, atol=1e-12)


def test_summary_stays_short(noisy):
    text = str(noisy.summary())
    assert len(text.splitlines()) < 50 and "expected information of the spectrum" in text and "275 parameters" in text
    assert "L2.y10.y10" in str(noisy.summary(display_params=True))


def test_score_test_and_bootstrap(noisy):
    for source in ("y1", "y5"):
        wald, score = (noisy.test_causality("y3", source, kind=kind).test_statistic for kind in ("wald", "score"))
        assert score == pytest.approx(wald, rel=0.1, abs=0.05)
    assert np.median(noisy.bootstrap(12).bse / noisy.bse) == pytest.approx(1, abs=0.1)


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


@pytest.mark.slow
def test_eight_channels_of_eeg(eeg):
    y = eeg[:15_000, :: eeg.shape[1] // 8].copy()
    y[4000:4128] = y[9000:9128] = np.nan
    model = se.EmbeddedVAR(y, 10, prior_sd=0.5)
    results = model.fit()
    assert results.mle_retvals["converged"] and np.isfinite(results.rpdc().pvalue).all()
    model.update(results.params)
    assert results.llf == pytest.approx(model.ssm.loglike(), rel=1e-9)
