"""Covariances of thousands of estimates: in Kronecker factors, or refused."""

import tracemalloc

import numpy as np
import pytest
from examples import chain
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

import statespace_em as se
from statespace_em.information import coefficients, spectral, whittle_covariance

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.mark.parametrize("prior_sd", [None, 0.1])
def test_kronecker_factors_equal_the_whole_information(prior_sd, tmp_path):
    model = se.EmbeddedVAR(chain(8, 3000, 0.0), 4, obs_cov="zero", prior_sd=prior_sd)
    model.fit().save(tmp_path / "fit.zip")
    results, problem = se.load(tmp_path / "fit.zip"), model._objective({})
    whole = np.linalg.inv(
        problem.spectrum.whittle(results.params.to_numpy(), 128, 2996).matrix() + np.diag(problem.precision)
    )
    scale = np.sqrt(whole.diagonal())
    assert_allclose(results.bse, scale, rtol=1e-6)
    assert_allclose(results.cov_params() / np.outer(scale, scale), whole / np.outer(scale, scale), atol=1e-6)


@pytest.mark.slow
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


@pytest.mark.parametrize("options", [{}, {"prior_sd": 0.5}, {"prior": "weak", "passband": (0.01, 0.4)}])
def test_single_precision_factors_equal_the_inverse(options, monkeypatch, tmp_path):
    y = chain(6, 4000, 0.3).to_numpy() * 10.0 ** np.arange(-8, -2)
    model = se.EmbeddedVAR(y, 2, **options)
    dense = model.fit(cov_type="whittle", n_starts=1)
    monkeypatch.setattr(spectral, "_IN_FACTORS_ABOVE", 0)
    monkeypatch.setattr(coefficients, "_PANEL", 30)
    model.fit(cov_type="whittle", n_starts=1).save(tmp_path / "fit.zip")
    factored, units = se.load(tmp_path / "fit.zip"), np.outer(dense.bse, dense.bse)
    assert factored._results._covariance().coefs.factor is not None
    assert_allclose(factored.bse, dense.bse, rtol=0.01)
    assert_allclose(factored.cov_params() / units, dense.cov_params() / units, atol=0.01)
    assert_allclose(factored.granger("wald")["statistic"], dense.granger("wald")["statistic"], rtol=0.01)
    ours, theirs = (one.test_causality([0, 3], [1, 2], "wald").test_statistic for one in (factored, dense))
    assert ours == pytest.approx(theirs, rel=0.01)


def test_where_single_precision_falls_short_the_inverse_serves(monkeypatch):
    monkeypatch.setattr(spectral, "_IN_FACTORS_ABOVE", 0)
    monkeypatch.setattr(whittle_covariance, "_SINGLE_ERROR", 1e-12)
    results = se.EmbeddedVAR(chain(4, 2000, 0.3), 2).fit(cov_type="whittle", n_starts=1)
    assert results._results._covariance().coefs is None and np.isfinite(results.bse).all()
