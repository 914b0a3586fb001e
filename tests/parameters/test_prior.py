"""prior_sd, against the penalised likelihood written out by hand."""

import warnings

import numpy as np
import pytest
from examples import EQ_42, monthly, with_gaps
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import EstimationWarning
from statsmodels.tsa.api import VAR

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
FRAME = monthly(600) * [1, 30]


def precision(model):
    scale, out = np.nanstd(model.endog, axis=0), np.zeros(model.k_params)
    standardized = np.tile(scale, model.order) / scale[:, None]
    out[[name.startswith("L") for name in model.param_names]] = (standardized.ravel() / model.prior_sd) ** 2
    return out


@pytest.fixture(scope="module")
def fitted():
    return se.EmbeddedVAR(FRAME, 2, prior_sd=0.5).fit()


@pytest.mark.parametrize("fixed", [{}, {"L2.a.b": 0.1}], ids=["free", "fixed"])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_every_method_maximises_the_penalised_likelihood(gaps, fixed):
    model = se.EmbeddedVAR(with_gaps(FRAME, gaps), 2, prior_sd=0.5)
    with model.fix_params(fixed):
        results = model.fit()
        em, other = model.fit_em(0.9 * results.params, 3000, 1e-13), model.fit(0.9 * results.params, method="lbfgs")
    slope = (model.score(results.params) - precision(model) * results.params) * results.bse
    assert results.mle_retvals["converged"] and slope.abs().max() < 1e-3
    assert results.llf == pytest.approx(model.clone(model.endog, prior_sd=None).loglike(results.params.to_numpy()))
    assert em.em_history["objective"].is_monotonic_increasing
    for found in (em, other):
        assert ((found.params - results.params) / results.bse).abs().max() < 0.02


def test_covariance_and_degrees_of_freedom_are_the_posteriors(fitted):
    model, centre, scale = fitted.model, fitted.params.to_numpy(), fitted.bse.to_numpy()
    hessian = approx_hess(np.zeros(15), lambda step: model.loglike(centre + scale * step), 1e-2) / np.outer(
        scale, scale
    )
    cov = np.linalg.inv(np.diag(precision(model)) - hessian)
    assert_allclose(fitted.bse, np.sqrt(cov.diagonal()), rtol=2e-3)
    assert fitted.df_model == pytest.approx(np.trace(cov @ -hessian), abs=1e-3) and fitted.df_model < 15
    assert fitted.aic == pytest.approx(2 * fitted.df_model - 2 * fitted.llf)
    assert "Prior std. dev.:" in str(fitted.summary())


@pytest.mark.parametrize("cov_type", ["whittle", "oim", "opg", "robust", "none"])
def test_a_tight_prior_decides_under_every_information(cov_type):
    results = se.EmbeddedVAR(FRAME, 2, obs_cov="zero", prior_sd=1e-4).fit(cov_type=cov_type)
    assert results.df_model == pytest.approx(5, abs=0.01) and np.abs(results.coefs[:, 0, 0]).max() < 1e-4
    assert cov_type == "none" or results.bse["L1.a.a"] == pytest.approx(1e-4, rel=1e-3)


def test_a_wide_prior_is_no_prior():
    wide, plain = (se.EmbeddedVAR(FRAME, 2, prior_sd=prior_sd).fit() for prior_sd in (1e4, None))
    assert_allclose(wide.zvalues, plain.zvalues, rtol=1e-3, atol=1e-4)
    assert wide.df_model == pytest.approx(plain.df_model) and isinstance(plain.df_model, int)


def test_units_do_not_matter(fitted):
    moved = se.EmbeddedVAR(FRAME * [1e5, 1e-7] + 3, 2, prior_sd=0.5).fit()
    assert_allclose(moved.rpdc(0.1).value, fitted.rpdc(0.1).value, rtol=1e-3)


def test_order_selection_counts_effective_degrees_of_freedom():
    table = se.select_order(FRAME, 4, prior_sd=0.5)
    assert table["bic"].idxmin() == 2 and (table["df_model"] < 7 + 4 * table.index).all()
    assert table.loc[3, "aic"] == pytest.approx(se.EmbeddedVAR(FRAME, 3, prior_sd=0.5).fit().aic, abs=1e-3)


def test_the_bootstrap_refits_under_the_prior():
    tight, plain = (se.EmbeddedVAR(FRAME["a"], 1, obs_cov="zero", prior_sd=prior_sd).fit() for prior_sd in (0.02, None))
    # The data drawn at a shrunk estimate are shrunk once more.
    assert tight.bootstrap(30).params["L1.a.a"].mean() < 0.3 * tight.params["L1.a.a"]
    assert plain.bootstrap(30).params["L1.a.a"].mean() == pytest.approx(plain.params["L1.a.a"], abs=0.02)


def test_saved_and_carried_results_keep_the_prior(fitted, tmp_path):
    applied = fitted.apply(monthly(100, seed=1))
    applied.save(tmp_path / "fit.zip")
    for results in (applied, se.load(tmp_path / "fit.zip"), fitted.extend(np.ones((1, 2)))):
        assert results.model.prior_sd == 0.5 and results.df_model == fitted.df_model
        assert results.test_causality("b").pvalue == fitted.test_causality("b").pvalue


def test_the_score_test_agrees_with_the_wald_test(fitted):
    wald, score = (fitted.test_causality("b", kind=kind) for kind in ("wald", "score"))
    assert score.df == wald.df == 2 and score.test_statistic == pytest.approx(wald.test_statistic, rel=0.2, abs=0.1)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "0.5", True, [0.5]])
def test_invalid_values_are_named(value):
    with pytest.raises((TypeError, ValueError), match="prior_sd"):
        se.EmbeddedVAR(FRAME, prior_sd=value)


@pytest.mark.slow
def test_surplus_lags_give_no_false_links_under_the_prior():
    fits = [
        se.EmbeddedVAR(se.simulate.noisy_var(EQ_42, 5000, 0.5, rng=seed), 10, prior_sd=0.5).fit() for seed in range(20)
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        flagged = sum(fit.test_causality("y2", "y1").pvalue < 0.05 for fit in fits)
    # Those that end without noise in a channel are the ones that would flag it, if that were taken as known.
    assert sum(fit.matrices.obs_cov.diagonal().min() < 1e-6 for fit in fits) >= 4
    assert flagged <= stats.binom.ppf(0.99, 20, 0.05)


def test_tests_on_a_weakly_identified_fit_warn_at_the_call(tmp_path):
    se.EmbeddedVAR(se.simulate.noisy_var(EQ_42, 5000, 0.5, rng=0), order=5).fit().save(tmp_path / "fit.zip")
    results = se.load(tmp_path / "fit.zip")
    for call in (results.rpdc, lambda: results.test_causality(1), lambda: results.test_causality(1, kind="f")):
        with pytest.warns(EstimationWarning, match="may be false.*prior_sd") as caught:
            call()
        assert caught[0].filename == __file__


def planted(eeg, seed):
    """Channels from different halves of a recording. The first is made to drive the second, then hidden by noise."""
    eeg, rng, rows = signal.decimate(eeg, 2, axis=0, ftype="fir")[20:-20], np.random.default_rng(seed), 3500
    firsts = rng.integers(0, len(eeg) // 2 - rows, 2) + np.array([0, len(eeg) // 2])
    u, v = (stats.zscore(eeg[first : first + rows, rng.integers(eeg.shape[1])]) for first in firsts)
    own = np.linalg.lstsq(np.c_[v[1:-1], v[:-2]], v[2:])[0]
    drive = signal.lfilter([0, 1, -1], np.r_[1, -own], u)
    clean = np.c_[u, v + 0.8 * drive / drive.std()]
    return clean, clean + rng.standard_normal(clean.shape) * [0.3**0.5, 0.05]


@pytest.mark.slow
def test_a_link_planted_in_eeg(eeg):
    flagged = np.zeros(4)
    for clean, noisy in (planted(eeg, seed) for seed in range(12)):
        results = se.EmbeddedVAR(noisy, 10, prior_sd=0.5).fit()
        tests = [one.test_causality(0, 1) for one in (results, VAR(clean).fit(10), VAR(noisy).fit(10))]
        flagged += [test.pvalue < 0.05 for test in (*tests, results.test_causality(1, 0))]
    ours, without_noise, least_squares, true_link = flagged
    assert ours <= without_noise + 3 < least_squares and true_link >= 11


@pytest.mark.slow
def test_the_score_test_has_an_answer_on_eeg(eeg):
    for seed in range(3):
        results = se.EmbeddedVAR(planted(eeg, seed)[1], 10).fit(cov_type="none", maxiter=100)
        assert all(0 <= results.test_causality(caused, kind="score").pvalue <= 1 for caused in (0, 1))
