"""TimeVaryingVAR with a volatility, the weak prior and regressors; its order, and the test of constancy."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tools.sm_exceptions import EstimationWarning

import statespace_em as se
from statespace_em.engine import varying

pytestmark = pytest.mark.filterwarnings("error")
ROWS = 240
REGIMES = np.where(np.arange(ROWS) < ROWS // 2, "loud", "calm")
SIZES = np.where(REGIMES == "loud", 3.0, 1.0)[:, None] * np.ones(2)


def draw(link=0.3, sizes=SIZES, seed=0, noise=0.3):
    """A VAR(1) in which b drives a by `link`, a number or a path."""
    rng = np.random.default_rng(seed)
    x = sizes * rng.standard_normal(sizes.shape)
    for t, now in enumerate(np.broadcast_to(link, len(x))[1:], 1):
        x[t] += [0.6 * x[t - 1, 0] + now * x[t - 1, 1], 0.8 * x[t - 1, 1]]
    index = pd.period_range("1960Q1", periods=len(x), freq="Q")
    return pd.DataFrame(x + noise * rng.standard_normal(x.shape), index, ["a", "b"])


@cache
def fitted(kind):
    volatility = {"smooth": "smooth", "regimes": REGIMES}[kind]
    return se.TimeVaryingVAR(draw(), volatility=volatility, prior="weak", obs_cov=0.09 * np.eye(2)).fit()


both_kinds = pytest.mark.parametrize("kind", ["smooth", "regimes"])


def test_without_noise_it_is_a_joint_gaussian_regression_with_each_rows_covariance():
    y, late = draw(noise=0).to_numpy()[105:135], np.arange(30) >= 15
    options = {"trend": "n", "obs_cov": "zero", "coef_cov": "scalar", "initial_coefs": (0, 0.2)}
    results = se.TimeVaryingVAR(y, volatility=late, **options).smooth([4, 1, 6, -1.5, -2, 0.003])
    scales = np.exp(np.outer(late, [-1.5, -2]) / 2)[1:]
    noise = linalg.block_diag(*(np.outer(one, one) * [[4, 1], [1, 6]] for one in scales))
    prior = np.kron(0.2 + 0.003 * np.minimum.outer(*[np.arange(29)] * 2), np.eye(4))
    design = linalg.block_diag(*(np.kron(np.eye(2), lags) for lags in y[:-1]))
    variance = design @ prior @ design.T + noise
    assert results.llf == pytest.approx(stats.multivariate_normal.logpdf(y[1:].ravel(), cov=variance))
    gain = np.linalg.solve(variance, design @ prior).T
    assert_allclose(results.coefs[1:].ravel(), gain @ y[1:].ravel(), atol=1e-10)
    posterior, (panel,) = prior - gain @ design @ prior, results.model._filter.panels(results.params)
    for row in (0, 17):
        own = slice(4 * row, 4 * row + 4)
        assert_allclose(varying.coefs_cov(panel.system, panel.y, row), posterior[own, own], atol=1e-10)


@pytest.mark.parametrize("volatility", ["smooth", np.arange(40) // 14])
@pytest.mark.parametrize("options", [{}, {"filter_type": "separated"}, {"shared_paths": True, "remove_evoked": True}])
def test_the_gradient_is_the_objectives_slope(volatility, options):
    rng, y = np.random.default_rng(0), draw().to_numpy(copy=True).reshape(6, 40, 2)
    y[1, 7, 0] = y[2, 20:23] = np.nan
    exog = rng.standard_normal((6, 40, 1))
    model = se.TimeVaryingVAR(y, 2, exog=exog, volatility=volatility, prior="weak", **options)
    params, objective = model.start_params + 1e-3, model._objective({})
    objective.tolerance, step = 1e-15, 1e-5 * params * rng.standard_normal(len(params))
    change = (objective.value(params + step) - objective.value(params - step)) / 2
    assert objective.value_and_gradient(params)[1] @ step == pytest.approx(change, rel=1e-5)


def test_a_fit_without_volatility_says_that_the_variance_changes():
    with pytest.warns(EstimationWarning, match=r"variance of the forecast errors changes with time in a, b"):
        results = se.TimeVaryingVAR(draw(), obs_cov="zero", coef_cov="scalar").fit()
    assert 'volatility="smooth"' in str(results.summary())
    steady = se.TimeVaryingVAR(draw(sizes=0 * SIZES + 1), obs_cov="zero", coef_cov="scalar").fit()
    assert not any("changes with time" in note for note in steady.notes)
    assert_allclose(steady.volatility, np.tile(np.sqrt(steady.sigma_u.diagonal()), (ROWS, 1)))


@both_kinds
def test_the_volatility_is_found_and_the_bands_follow_it(kind):
    results = fitted(kind)
    assert results.mle_retvals["converged"] and results.volatility.index.equals(draw().index)
    assert np.median(np.abs(results.volatility / SIZES - 1)) < 0.15 and "Volatility:" in str(results.summary())
    inside = np.abs(results.resid) < results.get_prediction().se_mean.to_numpy()
    assert_allclose(inside.groupby(REGIMES).mean().mean(axis=1), 0.68, atol=0.07)
    assert_allclose(results.get_forecast().se_mean.iloc[0], np.hypot(results.volatility.iloc[-1], 0.3), rtol=0.08)
    power = results.spectrum([0.1]).value[:, 0, 1, 1].real
    assert power[40] / power[200] == pytest.approx(9, rel=0.5)
    assert results.df_model < results.model.k_params


@both_kinds
def test_new_rows_continue_the_volatility(kind):
    results, new = fitted(kind), np.array([[0.5, 1.0], [np.nan, -1], [2, 0]])
    labels = {"volatility": ["calm"] * 3} if kind == "regimes" else {}
    longer, extended = results.append(new, **labels), results.extend(new, **labels)
    assert_allclose(longer.volatility[-3:], results.volatility.iloc[[-1] * 3])
    assert_allclose(longer.llf_obs[-3:], extended.llf_obs)
    assert_allclose(longer.forecasts_error_cov[..., ROWS], results.get_forecast().var_pred_mean[0])
    part = results.apply(draw()[100:], **({"volatility": REGIMES[100:]} if labels else {}))
    assert_allclose(part.volatility, results.volatility[100:])
    drawn = results.simulate(ROWS, rng=0, repetitions=20)["b"].diff().std(axis=1)
    assert drawn[10:100].mean() / drawn[140:].mean() == pytest.approx(3, rel=0.25)


def test_a_forecast_can_name_its_regimes():
    results = fitted("regimes")
    calm, loud = (results.get_forecast(2, volatility=one).se_mean for one in ("calm", "loud"))
    assert_allclose(results.get_forecast(2).se_mean, calm)
    assert_allclose(results.get_forecast(2, volatility=["calm", "loud"]).se_mean.iloc[0], calm.iloc[0])
    assert (loud > 2 * calm).all(axis=None)
    with pytest.raises(ValueError, match="has variances only for the regimes 'loud', 'calm'"):
        results.forecast(2, volatility="wild")
    with pytest.raises(ValueError, match="volatility varies with time; pass its values"):
        results.append(np.ones((2, 2)))


@both_kinds
def test_saving_and_pickling(kind, tmp_path):
    (results := fitted(kind)).save(tmp_path / "fit.zip")
    for copy in (se.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(results))):
        assert (copy.llf, copy.aic) == pytest.approx((results.llf, results.aic), rel=1e-12)
        assert_allclose(copy.volatility, results.volatility)
        assert_allclose(copy.get_forecast(2).se_mean, results.get_forecast(2).se_mean)


@pytest.mark.usefixtures("any_doubts")
def test_the_bootstrap_keeps_the_regimes_and_em_finds_the_same_maximum():
    results = fitted("regimes")
    replicates = results.bootstrap(8).params.filter(like="volatility")
    assert_allclose(replicates.mean(), results.params.filter(like="volatility"), atol=0.3)
    by_em = results.model.fit_em(results.params * [1, 1, 0.5, 1, 2, 0, 0, 0, 0, 0, 0], maxiter=30)
    assert by_em.llf == pytest.approx(results.llf, abs=0.01)


def test_bad_arguments_are_refused():
    frame = draw()
    for options, error, message in [
        ({"volatility": "garch"}, ValueError, 'must be None, "smooth", or a regime'),
        ({"volatility": True}, TypeError, 'must be None, "smooth", or a regime'),
        ({"volatility": REGIMES[1:]}, ValueError, "volatility has 239 rows"),
        ({"volatility": SIZES}, ValueError, r"array of shape \(240, 2\)"),
        ({"volatility": [None, *REGIMES[1:]]}, ValueError, "no label at 1960Q1"),
        ({"volatility": frame["a"]}, ValueError, "240 distinct labels"),
        ({"volatility": pd.Series(REGIMES, frame.index + 1)}, ValueError, "on another index"),
        ({"prior": "minnesota"}, ValueError, 'None or "weak"'),
    ]:
        with pytest.raises(error, match=message):
            se.TimeVaryingVAR(frame, **options)
    with pytest.raises(ValueError, match="every trial the same labels"):
        se.TimeVaryingVAR(frame.to_numpy().reshape(4, 60, 2), shared_paths=True, volatility=REGIMES)


@pytest.mark.usefixtures("any_doubts")
def test_under_the_weak_prior_only_a_coefficient_that_moves_has_steps():
    link = np.repeat([0, 0.7], 300)
    frame = draw(link, np.ones((600, 2)))
    plain, weak = (se.TimeVaryingVAR(frame, 3, prior=prior).fit(cov_type="none") for prior in (None, "weak"))
    assert np.flatnonzero(weak.coef_var > 1e-6).tolist() == [1] and weak.llf == weak.model.loglike(weak.params)
    truth = np.zeros(weak.coefs.shape)
    truth[:, 0], truth[:, 0, 0, 1] = np.diag([0.6, 0.8]), link
    assert np.mean((weak.coefs - truth) ** 2) < np.mean((plain.coefs - truth) ** 2)
    units = se.TimeVaryingVAR(frame * [1e3, 1], 3, prior="weak").fit(cov_type="none")
    assert_allclose(units.coefs[:, 0, 0, 1] / 1e3, weak.coefs[:, 0, 0, 1], atol=2e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
def test_scoring_reaches_the_maximum_of_bfgs():
    frame = se.simulate.time_varying_var(se.simulate.changing_network()[::10], 0.05, rng=0)
    model = se.TimeVaryingVAR(frame, 2, prior="weak")
    results = model.fit()
    onward = model.fit(results.params, gtol=1e-7, cov_type="approx")
    assert (results.mle_settings["optimizer"], onward.mle_settings["optimizer"]) == ("scoring", "bfgs")
    assert onward.mle_retvals["fopt"] == pytest.approx(results.mle_retvals["fopt"], abs=1e-3 / 500)
    assert np.median(results.bse[:18] / onward.bse[:18]) == pytest.approx(1, abs=0.15)


def test_regressors_are_taken_out_of_the_observations():
    frame, steady = draw(sizes=0 * SIZES + 1), {"coef_cov": "scalar", "obs_cov": "zero"}
    exog = pd.DataFrame({"u": np.random.default_rng(1).standard_normal(ROWS)}, frame.index)
    results = se.TimeVaryingVAR(frame + exog.to_numpy() * [2, -1], exog=exog, **steady).fit()
    beta = results.params.filter(like="beta").to_numpy()
    assert_allclose(beta, [2, -1], atol=0.15)
    rest = results.model.endog - exog.to_numpy() * beta
    plain = se.TimeVaryingVAR(rest, initial_coefs=results.initial_coefs, **steady)
    plain = plain.smooth(results.params.drop(["beta.u.a", "beta.u.b"]).to_numpy())
    assert plain.llf == pytest.approx(results.llf)
    assert_allclose(results.forecast(2, exog=[[1], [3]]), plain.forecast(2) + np.outer([1, 3], beta))
    with pytest.raises(ValueError, match="exog"):
        results.forecast(2)


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
def test_select_order_models_the_same_rows_at_every_order():
    frame = se.simulate.time_varying_var(se.simulate.switching_coupling(300), rng=0)
    options = {"obs_cov": "zero", "coef_cov": "link", "volatility": np.arange(300) > 100}
    table = se.TimeVaryingVAR(frame, **options).select_order(3)
    assert table["bic"].idxmin() == 2 and table["converged"].all()
    second = se.TimeVaryingVAR(frame[1:], 2, **options | {"volatility": options["volatility"][1:]}).fit()
    assert second.nobs_effective == 297 and table.loc[2, "llf"] == pytest.approx(second.llf, abs=1e-3)
    assert any("far from white" in note for note in se.TimeVaryingVAR(frame, 1, **options).fit().notes)
    with pytest.raises(ValueError, match="belong to one order"):
        se.TimeVaryingVAR(frame, initial_coefs=(0, 1)).select_order(2)


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
def test_the_test_of_constancy():
    options = {"volatility": REGIMES, "obs_cov": "zero", "coef_cov": "link"}
    constant, drifting = (se.TimeVaryingVAR(draw(link, noise=0), **options).fit() for link in (0.3, SIZES[:, 0] / 4))
    kept, rejected = constant.test_constancy(19), drifting.test_constancy(19, method="parametric")
    assert (kept.conclusion, rejected.conclusion, rejected.pvalue) == ("fail to reject", "reject", 0.05)
    assert kept.pvalue == (1 + np.sum(kept.replicates >= kept.test_statistic)) / 20 and "H_0" in str(kept.summary())
    null = drifting.model.clone(draw(SIZES[:, 0] / 4, noise=0), volatility=REGIMES, coef_cov="zero").fit()
    assert rejected.test_statistic == pytest.approx(2 * (drifting.llf - null.llf), abs=0.01)
    assert_allclose(constant.test_constancy(3, n_jobs=2).replicates, kept.replicates[:3], atol=1e-6)
    with pytest.raises(ValueError, match="no free step variance"):
        null.test_constancy()


@pytest.mark.usefixtures("any_doubts")
def test_responses_at_dates_are_those_of_the_local_var():
    link = np.repeat([0, 0.7], ROWS // 2)
    results = se.TimeVaryingVAR(draw(link), volatility=REGIMES, prior="weak", obs_cov="zero").fit()
    dates, rows = ["1970Q1", "2010Q1"], [40, 200]
    irf, fevd = results.irf(4, dates, n_draws=4000), results.fevd(4, dates)
    assert_allclose(irf.irfs[:, 2], results.coefs[rows, 0] @ results.coefs[rows, 0])
    assert_allclose(irf.orth_irfs[:, 0], np.linalg.cholesky(results.matrices.state_cov[rows]))
    assert_allclose(irf["2010Q1"].stderr()[1], results.coefs_se[200, 0], rtol=0.06)
    # The standard error of a standard deviation from 120 rows.
    assert irf["2010Q1"].stderr(orth=True)[0, 0, 0] == pytest.approx(240**-0.5, rel=0.25)
    lower, upper = irf.conf_int(0.01)
    assert (lower[:, 1, 0, 1] < link[rows]).all() and (link[rows] < upper[:, 1, 0, 1]).all()
    assert fevd.conf_int()[1][0, 0, 3, 1] < fevd.conf_int()[0][1, 0, 3, 1]
    assert_allclose(results.irf(4).irfs, results.irf(4, -1).irfs)
    assert irf.summary_frame().index.names == ["date", "horizon", "target", "source"]
    for figure in (irf.plot(orth=True), fevd.plot()):
        assert [text.get_text() for text in figure.legends[0].texts] == dates
    for date in ("1900Q1", "1970", [], 500):
        with pytest.raises(ValueError, match=r"^at "):
            results.irf(at=date)


def test_the_responses_of_panels_have_a_table_by_date():
    results, dates = fitted("regimes"), [("v", "1970Q1"), ("u", "2000Q1")]
    panels = results.apply({"u": draw(), "v": draw(seed=1)}, volatility=REGIMES)
    for found in (panels.irf(2, dates, n_draws=10), panels.fevd(2, dates, n_draws=10)):
        table, own = found.summary_frame(), found[dates[1]].summary_frame()
        assert table.index.get_level_values("date").unique().tolist() == dates
        assert_allclose(table.iloc[len(own) :], own)
