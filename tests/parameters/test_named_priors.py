"""se.Prior, "weak" and "minnesota", against SciPy's densities and closed forms."""

import pickle

import numpy as np
import pytest
from examples import first_order, monthly, us_economy, with_gaps
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tsa.api import VAR

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
FRAME = monthly(150) * [1, 30] + [5, -100]
PATTERNS = {
    "default": {},
    "diagonal": {"state_cov": "diagonal", "obs_cov": "scalar", "trend": "ct"},
    "sums": {"state_cov": [["a", "c"], ["c", "a + b"]], "obs_cov": "full"},
    "estimated": {"initial_state": "estimated", "trend": "n"},
}


@pytest.fixture(scope="module")
def fitted():
    return se.EmbeddedVAR(FRAME, 2, prior="weak").fit()


def test_the_penalty_is_that_of_the_stated_densities():
    prior = se.Prior(coef_sd=0.4, lag_decay=2, own_lag=0.5, mean_sd=3, state_df=4, noise_sd=0.6)
    # Without noise, the Wishart's mean is the residual covariance itself.
    models = [se.EmbeddedVAR(FRAME, 2, prior=prior, obs_cov=name) for name in ("zero", "diagonal")]
    residual = VAR(FRAME.to_numpy()).fit(2).sigma_u
    scale = np.sqrt(residual.diagonal())

    def log_density(params):
        coefs, cov = params[2:10].reshape(2, 4), params[[10, 11, 11, 12]].reshape(2, 2)
        total = stats.norm.logpdf(coefs, 0.5 * np.eye(2, 4), 0.4 * np.outer(scale, 1 / np.r_[scale, 4 * scale])).sum()
        total += stats.norm.logpdf(params[:2], FRAME.mean(), 3 * FRAME.std(ddof=0)).sum()
        return total + stats.wishart.logpdf(cov, 5, residual / 5) + 1.5 * np.linalg.slogdet(cov)[1]

    start = models[0].start_params
    other = start * np.random.default_rng(0).uniform(0.9, 1.1, 13)
    penalty = models[0]._objective({}).penalty
    assert penalty(start) - penalty(other) == pytest.approx(log_density(other) - log_density(start), rel=1e-9)
    penalty, noise = models[1]._objective({}).penalty, np.array([[0.1, 50], [0.7, 900]])
    expected = np.diff(stats.halfnorm.logpdf(noise**0.5, scale=0.6 * scale).sum(axis=1))[0]
    assert penalty(np.r_[start, noise[0]]) - penalty(np.r_[start, noise[1]]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("fixed", [{}, {2: 0.3, 11: 0.01}], ids=["free", "fixed"])
@pytest.mark.parametrize("options", PATTERNS.values(), ids=PATTERNS)
def test_derivatives_and_the_batch_agree_with_the_penalty(options, fixed):
    model = se.EmbeddedVAR(with_gaps(monthly(80)), 2, prior="weak", **options)
    objective, params = model._objective(fixed), np.delete(model.start_params, list(fixed))
    terms = objective.prior_terms
    slope = approx_fprime(params, objective.penalty, 1e-6, centered=True)
    assert_allclose(terms.value_and_gradient(params)[1], slope, rtol=1e-5, atol=1e-6)
    curvature = approx_fprime(params, lambda at: terms.value_and_gradient(at)[1], 1e-7, centered=True)
    assert_allclose(terms.curvature(params).times(np.eye(len(params))), curvature, rtol=1e-4, atol=1e-4)
    value, gradient = objective.value_and_gradient(params)
    values, gradients = objective.batch.at_params(params[None])
    assert_allclose(np.r_[values, gradients[0]], np.r_[value, gradient], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("prior", ["weak", "minnesota"])
@pytest.mark.parametrize("options", [{}, {"obs_cov": "zero", "trend": "ct"}], ids=["noise", "none"])
def test_em_and_the_search_reach_the_same_mode(prior, options):
    model = se.EmbeddedVAR(with_gaps(FRAME), 2, prior=prior, **options)
    results = model.fit()
    em = model.fit_em(0.9 * results.params, 3000, 1e-13)
    assert results.mle_retvals["converged"] and em.em_history["objective"].is_monotonic_increasing
    assert ((em.params - results.params) / results.bse).abs().max() < 0.02
    assert results.llf == pytest.approx(model.clone(model.endog, prior=None).loglike(results.params.to_numpy()))


def test_em_moves_a_mean_whose_series_has_no_noise():
    results = se.EmbeddedVAR(us_economy(), 2, prior="weak").fit()
    em = results.model.fit_em(0.95 * results.params, 3000, 1e-13)
    assert results.params["obs_var.interest"] < 1e-9 and ((em.params - results.params) / results.bse).abs().max() < 0.02


def test_standard_errors_are_the_posteriors(fitted):
    objective, centre, scale = fitted.model._objective({}), fitted.params.to_numpy(), fitted.bse.to_numpy()
    hessian = approx_hess(np.zeros(15), lambda step: objective.value(centre + scale * step), 1e-3)
    assert_allclose(np.linalg.inv(-hessian).diagonal(), 1, rtol=2e-3)
    curvature = approx_hess(np.zeros(15), lambda step: objective.penalty(centre + scale * step), 1e-3)
    harvey, whittle = 150 * fitted.model.observed_information_matrix(centre), fitted.model._likelihood().spectrum
    for cov, of_data in (
        (fitted.cov_params_oim, harvey),
        (fitted.cov_params_whittle, whittle.whittle(centre, 128, whittle.rows).matrix()),
    ):
        expected = np.linalg.inv(of_data * np.outer(scale, scale) + curvature).diagonal()
        assert_allclose(np.diagonal(cov) / scale**2, expected, rtol=2e-3)


def test_scoring_finds_the_mode_of_a_large_model():
    y = se.simulate.noisy_var([0.6 * np.eye(9), -0.3 * np.eye(9), np.zeros((9, 9))], 900, 0.2, rng=0)
    results = se.EmbeddedVAR(y, 3, prior="weak").fit()
    polished = results.model.fit(results.params, method="lbfgs", cov_type="none")
    assert results.mle_settings["optimizer"] == "scoring" and results.mle_retvals["converged"]
    assert results.maxima["objective"][0] == pytest.approx(polished.maxima["objective"][0], abs=0.01)


def test_minnesota_without_noise_is_the_conjugate_regression():
    y, cov = first_order(60).to_numpy().cumsum(axis=0) * [1, 10], np.array([[2.0, 5], [5, 300]])
    known = (y[0], np.zeros((2, 2)))
    model = se.EmbeddedVAR(y[1:], prior="minnesota", trend="n", obs_cov="zero", state_cov=cov, initial_state=known)
    scale, x = np.sqrt(VAR(y[1:]).fit(1, trend="n").sigma_u.diagonal()), y[:-1]
    precision = np.diag((np.outer(1 / scale, scale).ravel() / 0.2) ** 2)
    information, score = np.kron(np.linalg.inv(cov), x.T @ x), np.linalg.solve(cov, y[1:].T @ x).ravel()
    expected = np.linalg.solve(information + precision, score + precision @ np.eye(2).ravel())
    assert_allclose(model.fit().params, expected, rtol=1e-5)


def test_the_weak_prior_keeps_the_shock_that_the_likelihood_loses():
    plain, weak = (se.EmbeddedVAR(us_economy(), 2, prior=prior).fit() for prior in (None, "weak"))
    assert plain.irf().orth_irfs[0, 2, 2] == 0 and any('prior="weak"' in note for note in plain.notes)
    assert weak.irf().orth_irfs[0, 2, 2] > 0.3 and not any("singular" in note for note in weak.notes)


def test_neither_units_nor_the_order_of_columns_matter(fitted):
    moved = se.EmbeddedVAR((FRAME * [1e5, 1e-4] + [1e9, 0]).iloc[:, ::-1], 2, prior="weak").fit()
    names = [name for name in fitted.params.index if name.startswith("L")]
    assert_allclose(moved.zvalues[names], fitted.zvalues[names], atol=2e-3)


def test_prior_sd_is_one_case():
    short, long = (
        se.EmbeddedVAR(FRAME, 2, **one) for one in ({"prior_sd": 0.5}, {"prior": se.Prior(coef_sd=0.5, units="series")})
    )
    assert short.prior == long.prior and short.fit().params.equals(long.fit().params)
    assert short.clone(FRAME, prior="weak").prior == se.Prior.weak() and long.clone(FRAME, prior_sd=None).prior is None


def test_the_summary_states_the_prior(fitted):
    text = " ".join(str(fitted.summary()).split())
    assert "Prior: weak" in text and "Wishart with 2 degrees of freedom" in text and fitted.df_model < 15
    custom = se.EmbeddedVAR(FRAME, prior=se.Prior.minnesota(0.1)).fit().summary()
    assert "custom" in str(custom) and "standard deviation 0.1 / lag^1" in str(custom)


def test_the_prior_goes_through_selection_tests_and_the_bootstrap(fitted):
    assert se.select_order(FRAME, 3, prior="weak")["bic"].idxmin() == 2
    for kind in ("wald", "score"):
        assert fitted.test_causality("a", kind=kind).pvalue < 0.01 < fitted.test_causality("b", kind=kind).pvalue
    found = fitted.surrogate_test(n_surrogates=19, band=(0, 0.5))
    assert found.n_failed == 0 and found.pvalue[0, 1] == 0.05
    covs = fitted.bootstrap(50).params.iloc[:, [10, 11, 11, 12]].to_numpy().reshape(-1, 2, 2)
    assert len(covs) == 50 and np.linalg.det(covs).min() > 0.01 * np.linalg.det(fitted.sigma_u)


@pytest.mark.parametrize("prior", ["weak", se.Prior.minnesota(0.3, noise_sd=None)], ids=["named", "custom"])
def test_saved_results_keep_the_prior(prior, tmp_path):
    results = se.EmbeddedVAR(FRAME, prior=prior).fit()
    results.save(tmp_path / "fit.zip")
    for other in (se.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(results))):
        assert other.model.prior == results.model.prior and other.df_model == results.df_model
        assert_allclose(other.model.fit().params, results.params)


def test_a_table_without_complete_rows_has_a_prior():
    frame = first_order(200)
    frame.iloc[::2, 0] = frame.iloc[1::2, 1] = np.nan
    assert se.EmbeddedVAR(frame, prior="weak").fit().mle_retvals["converged"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: se.EmbeddedVAR(FRAME, prior="strong"), '"weak", "minnesota"'),
        (lambda: se.EmbeddedVAR(FRAME, prior=0.5), '"weak", "minnesota"'),
        (lambda: se.EmbeddedVAR(FRAME, prior="weak", prior_sd=0.5), "not both"),
        (lambda: se.Prior(), "needs one of"),
        (lambda: se.Prior(state_df=0), "state_df must be positive"),
        (lambda: se.Prior(noise_sd=1, own_lag=1), "needs coef_sd"),
        (lambda: se.Prior.weak(own_lag="one"), "own_lag"),
        (lambda: se.Prior.weak(units="cm"), "units"),
        (lambda: se.Prior.minnesota(lag_decay=-1), "lag_decay"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
