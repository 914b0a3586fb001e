"""EmbeddedVAR with driving variances by regime, or smooth in time."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import statsmodels_loglike
from scipy import optimize

import statespace_em as se
from statespace_em.engine import Dataset
from statespace_em.parameters.structure import Ties
from statespace_em.parameters.volatility import Volatility

pytestmark = pytest.mark.filterwarnings("error")
ROWS, COEFS = 300, np.array([[0.8, 0.3], [-0.3, 0.7]])
REGIMES = np.where(np.arange(ROWS) < ROWS // 2, "loud", "calm")
SIZES = np.where(REGIMES[:, None] == "loud", [3.0, 2.0], 1.0)
both_kinds = pytest.mark.parametrize("kind", ["smooth", "regimes"])


def draw(sizes=SIZES, seed=0):
    rng = np.random.default_rng(seed)
    x = sizes * (rng.standard_normal(sizes.shape) @ [[1, 0.5], [0, 0.75**0.5]])
    for t in range(1, len(x)):
        x[t] += COEFS @ x[t - 1]
    index = pd.period_range("1950Q1", periods=len(x), freq="Q")
    return pd.DataFrame(x + 0.7 * rng.standard_normal(x.shape), index, ["a", "b"])


@cache
def fitted(kind, prior=None):
    return se.EmbeddedVAR(draw(), volatility={"smooth": "smooth", "regimes": REGIMES}[kind], prior=prior).fit()


def test_the_likelihood_is_statsmodels_with_each_rows_covariance():
    results, frame = fitted("regimes"), draw()
    params, system = results.params, results.model._spec.structure.system(results.params.to_numpy())
    ratios = np.exp(params[["volatility.calm.a", "volatility.calm.b"]].to_numpy() / 2)
    covs = np.where((REGIMES == "calm")[:, None, None], np.outer(ratios, ratios), 1) * system.state_cov
    data = Dataset(frame.to_numpy(), np.ones((ROWS, 1)), varying={"state_cov": covs})
    assert results.llf == pytest.approx(statsmodels_loglike(system, data, "stationary"))
    assert_allclose(results.matrices.state_cov, covs)
    assert_allclose(results.sigma_u, covs.mean(axis=0))


@pytest.mark.parametrize("initial_state", ["stationary", "diffuse", "estimated"])
@pytest.mark.parametrize("volatility", ["smooth", np.arange(50) // 20, np.arange(ROWS) // 70])
def test_the_gradient_is_the_objectives_slope(volatility, initial_state):
    rng, y = np.random.default_rng(0), draw().to_numpy(copy=True).reshape(6, 50, 2)
    y[1, 7, 0] = y[2, 20:23] = np.nan
    model = se.EmbeddedVAR(y, 2, volatility=volatility, prior="weak", initial_state=initial_state)
    params, objective = model.start_params + 1e-3, model._objective({})
    step = 1e-6 * params * rng.standard_normal(len(params))
    change = np.subtract(*(objective.value_and_gradient(params + one, check=False)[0] for one in (step, -step))) / 2
    assert objective.value_and_gradient(params, check=False)[1] @ step == pytest.approx(change, rel=1e-5)


def test_the_smoothness_is_that_of_the_best_marginal_likelihood():
    """Terms that are observed with normal errors have a marginal likelihood in closed form."""
    rates = np.arange(1, 21) ** 2
    seen = np.sqrt(1 / rates) + np.random.default_rng(0).standard_normal(20) / 10
    volatility = Volatility(Ties(np.zeros(20), np.arange(20), 20), 1, np.array([100.0]))
    found = optimize.minimize(lambda terms: 50 * np.sum((terms - seen) ** 2) + volatility.penalty(terms).value, seen)

    def deviance(log):
        return np.sum(np.log(variances := np.exp(log) / rates + 1 / 100) + seen**2 / variances)

    ratios = 100 * np.exp(optimize.minimize_scalar(deviance, bounds=(-9, 3)).x) / rates
    assert_allclose(found.x, seen * ratios / (1 + ratios), atol=3e-3)


@both_kinds
@pytest.mark.parametrize("prior", [None, "weak"])
def test_the_volatility_is_found_and_the_bands_follow_it(kind, prior):
    results = fitted(kind, prior)
    assert results.mle_retvals["converged"] and np.median(np.abs(results.volatility / SIZES - 1)) < 0.2
    inside = np.abs(results.resid) < results.get_prediction().se_mean.to_numpy()
    assert_allclose(inside.groupby(REGIMES).mean().mean(axis=1), 0.68, atol=0.06)
    assert results.llf == pytest.approx(results.smoother_results.llf) and results.df_model < 30
    assert "Volatility:" in str(results.summary()) and not any("changes with time" in one for one in results.notes)


def test_a_fit_without_it_says_so_and_constant_variances_stay_constant():
    assert any("changes with time in a" in note for note in se.EmbeddedVAR(draw(), prior="weak").fit().notes)
    frame = draw(0 * SIZES + 1)
    plain, smooth = (se.EmbeddedVAR(frame, volatility=one, prior="weak").fit() for one in (None, "smooth"))
    assert not any("changes with time" in note for note in plain.notes)
    assert_allclose(smooth.volatility, plain.volatility, rtol=0.15)
    assert se.EmbeddedVAR(frame, volatility=["one"] * ROWS, prior="weak").fit().llf == pytest.approx(plain.llf)


@both_kinds
def test_new_rows_and_saved_files_keep_it(kind, tmp_path):
    results, new = fitted(kind), np.array([[0.5, 1.0], [np.nan, -1], [2, 0]])
    labels = {"volatility": ["calm"] * 3} if kind == "regimes" else {}
    longer, extended = results.append(new, **labels), results.extend(new, **labels)
    assert_allclose(longer.llf_obs[-3:], extended.llf_obs)
    assert_allclose(longer.forecasts_error_cov[..., ROWS], results.get_forecast().var_pred_mean[0])
    assert results.append(new, refit=True, **labels).llf > longer.llf - 1 and np.isfinite(extended.aic)
    results.save(tmp_path / "fit.zip")
    for copy in (se.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(results))):
        assert (copy.llf, copy.aic) == pytest.approx((results.llf, results.aic), rel=1e-12)
        assert_allclose(copy.get_forecast(2).se_mean, results.get_forecast(2).se_mean)


@both_kinds
def test_responses_have_the_shocks_of_their_date(kind):
    results = fitted(kind)
    for date in ("1960Q1", "2010Q3"):
        row, irf = draw().index.get_loc(date), results.irf(3, at=date)
        assert_allclose(irf.orth_irfs[0], np.linalg.cholesky(results.matrices.state_cov[row]))
        assert_allclose(irf.orth_irfs[:, :, 0], results.impulse_responses(3, 0, True, anchor=row - 1)[:4])
    slopes = optimize.approx_fprime(
        results.params, lambda params: results.model.smooth(params).irf(3, at=date).orth_irfs.ravel(), 1e-7
    )
    errors = np.sqrt(np.sum(slopes @ results.cov_params().to_numpy() * slopes, axis=1))
    assert_allclose(irf.stderr(orth=True).ravel(), errors, atol=1e-5)
    with pytest.raises(ValueError, match="'1960' names 4"):
        results.fevd(at="1960")


@pytest.mark.slow
def test_the_bootstrap_the_posterior_and_the_informations_agree():
    results = fitted("regimes", "weak")
    terms = results.params.filter(like="volatility").index
    for draws in (results.bootstrap(40), results.sample(1000)):
        assert_allclose(draws.params[terms].mean(), results.params[terms], atol=0.15)
        assert_allclose(draws.bse[terms], results.bse[terms], rtol=0.35)
        calm, loud = (results.get_forecast(2, draws=draws, volatility=one).se_mean for one in ("calm", "loud"))
        assert_allclose(calm, results.get_forecast(2).se_mean, rtol=0.08)
        assert (loud > 1.4 * calm).all(axis=None)
    assert_allclose(np.sqrt(np.diag(results.cov_params_whittle)), results.bse, rtol=0.25)
    assert results.model.fit_em(maxiter=200).llf == pytest.approx(results.llf, abs=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
def test_tests_of_links_with_a_volatility():
    def condition(seeds):
        y = np.array([draw(SIZES[130:170], seed) for seed in seeds])
        return se.EmbeddedVAR(y, volatility=REGIMES[130:170], obs_cov="zero").fit()

    results, band = condition(range(10)), {"band": (0.05, 0.1)}
    assert results.surrogate_test(**band, n_surrogates=19).significant()[0, 1]
    own = results.spectral_granger(np.linspace(0.05, 0.1, 14)).band_average()
    assert_allclose(results.resample_trials(**band, n_boot=3).value, own, rtol=1e-3)
    assert not results.compare_conditions(condition(range(10, 20)), **band, n_permutations=4).n_failed
    assert results.test_causality(0, 1, kind="score").pvalue < 1e-6
    assert fitted("regimes").compare_lr_test(se.EmbeddedVAR(draw()).fit())[2] == 2
    with pytest.raises(ValueError, match="away from its volatility"):
        fitted("smooth").surrogate_test(**band)


def test_new_rows_take_their_labels_in_every_form():
    results, new = fitted("regimes"), draw(seed=1)[:4].set_axis(pd.period_range("2025Q1", periods=4, freq="Q"))
    labels = pd.Series("calm", new.index)
    gain = results.extend(new, volatility=["calm"] * 4).llf
    for given in (labels, labels.to_frame(), labels.to_numpy()[:, None], "calm"):
        assert results.append(new, volatility=given).llf == pytest.approx(results.llf + gain)
        assert results.extend(new, volatility=given).llf == pytest.approx(gain)
    with pytest.raises(ValueError, match="volatility has 3 rows, but endog has 4"):
        results.append(new, volatility=["calm"] * 3)
    with pytest.raises(ValueError, match="another index"):
        results.append(new, volatility=labels[::-1])
    with pytest.raises(TypeError, match="only if it has regimes"):
        fitted("smooth").forecast(2, volatility="calm")


def test_new_panels_take_their_labels_in_every_form():
    results, parts = fitted("regimes"), {key: draw(seed=seed) for seed, key in enumerate("abc")}
    first = results.apply({"a": parts["a"]}, volatility=REGIMES)
    whole, new = results.apply(parts, volatility=REGIMES).llf, {key: parts[key] for key in "bc"}
    for given in (REGIMES, REGIMES[:, None], [REGIMES] * 2, dict.fromkeys("cb", REGIMES), np.tile(REGIMES, 2)):
        assert first.append(new, volatility=given).llf == pytest.approx(whole)
