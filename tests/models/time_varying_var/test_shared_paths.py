"""One coefficient path for many trials."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statespace_em as se
from statespace_em.analysis.baseline import _cluster_sums
from statespace_em.engine import GRADIENT, LOGLIKE, Dataset, Engine, Layout
from statespace_em.models.time_varying_var.shared_results import _window
from statespace_em.models.time_varying_var.walk import ConstantInformation, Walk, covariances, to_rows, to_terms

pytestmark = pytest.mark.filterwarnings("error")
ROWS = 60
PATH = np.tile([np.diag([0.9, 1.2]), -0.6 * np.eye(2)], (ROWS, 1, 1, 1))
PATH[:, 0, 0, 1] = 0.5 * np.sin(np.linspace(0, np.pi, ROWS)) ** 2


def trials(count=30, obs_var=0.5, path=PATH):
    rng = np.random.default_rng(0)
    return np.array([se.simulate.time_varying_var(path, obs_var=obs_var, rng=rng) for _ in range(count)])


def labelled(y):
    time = pd.Index(np.arange(y.shape[1]) / 100 - 0.2, name="time")
    return {f"t{i}": pd.DataFrame(one, time, ["a", "b"]) for i, one in enumerate(y)}


@cache
def fitted():
    """A fit to trials with an evoked response, scattered gaps in one and a gap in all."""
    y = trials() + 3 * np.sin(np.arange(ROWS) / 4)[:, None]
    y[0, ::7, 1] = y[:, 40:46] = np.nan
    return se.TimeVaryingVAR(labelled(y), 2, shared_paths=True, remove_evoked=True).fit()


def test_the_engine_gives_each_rows_gradient_of_a_shared_transition():
    rng, system = np.random.default_rng(0), Layout(3, 2, 0).zeros()
    y, transitions = rng.standard_normal((4, 9, 2)), 0.4 * rng.standard_normal((9, 3, 3))
    y[1, 3, 0] = np.nan
    system.design[:], system.obs_cov[:], system.initial_cov[:] = rng.standard_normal((2, 3)), np.eye(2), np.eye(3)
    system.state_cov[:2, :2] = [[1, 0.3], [0.3, 2]]

    def data(transitions):
        return Dataset(y.reshape(-1, 2), starts=9 * np.arange(5), varying={"transition": transitions})

    def unshared(transitions):
        return Engine(data(np.tile(transitions, (4, 1, 1))), 3).evaluate(system.pack(), LOGLIKE).llf

    slopes, step = np.zeros((9, 2, 3)), np.zeros((9, 3, 3))
    step[:, :2] = 1e-6 * rng.standard_normal(slopes.shape)
    engine = Engine(data(transitions), 3, active_rows=2)
    found = engine.evaluate(system.pack(), GRADIENT, out={"transition_gradient": slopes})
    assert engine.data.batches == [[0, 2, 3], [1]] and found.llf == pytest.approx(unshared(transitions), rel=1e-13)
    change = (unshared(transitions + step) - unshared(transitions - step)) / 2
    assert np.vdot(slopes, step[:, :2]) == pytest.approx(change, rel=1e-7)


def test_the_walks_algebra_is_that_of_the_joint_gaussian():
    rng, length, drift = np.random.default_rng(0), 30, np.array([0.1, 0, 0.02])
    information, cov = (np.cov(rng.standard_normal((3, 9))) for _ in range(2))
    walk, linear = Walk(ConstantInformation(information, cov, length), drift), rng.standard_normal((length, 3))
    steps, centring = np.minimum.outer(*[np.arange(length)] * 2), np.eye(length) - 1 / length
    prior = np.kron(np.ones((length, length)), cov) + np.kron(centring @ steps @ centring, np.diag(drift))
    system = np.eye(3 * length) + prior @ np.kron(np.eye(length), information)
    assert_allclose(to_rows(walk.solve(to_terms(linear))[0]).ravel(), np.linalg.solve(system, prior @ linear.ravel()))
    assert walk.complexity == pytest.approx(np.linalg.slogdet(system)[1] / 2)

    inverse = np.kron(np.eye(length), information) @ np.linalg.inv(system)
    slopes = [inverse @ np.kron(centring @ steps @ centring, np.diag(unit)) for unit in np.eye(3)]
    assert_allclose(walk.information(), [[np.trace(a @ b) / 2 for a in slopes] for b in slopes], rtol=0.01)

    weights = rng.uniform(0, 2, length)
    prior = np.kron(np.ones((length, length)), cov) + np.kron(steps + 1, np.diag(drift))
    exact = np.linalg.solve(np.eye(3 * length) + prior @ np.kron(np.diag(weights), information), prior)
    for row, found in covariances(lambda row: weights[row] * information, cov, drift, length):
        assert_allclose(found, exact[3 * row : 3 * row + 3, 3 * row : 3 * row + 3], rtol=1e-8)


def test_without_noise_it_is_a_regression_with_random_walk_coefficients():
    path = 0.6 * np.cos(np.linspace(0, 3, 40)).reshape(-1, 1, 1, 1)
    y, options = trials(25, 0, path)[..., 0], {"trend": "n", "obs_cov": "zero", "initial_coefs": (0, 1)}
    results = se.TimeVaryingVAR(list(y), shared_paths=True, **options).fit()
    (variance, drift), model = results.params, results.model
    steps, centring = np.minimum.outer(*[np.arange(39)] * 2), np.eye(39) - 1 / 39
    prior, design = 1 + drift * centring @ steps @ centring, np.vstack([np.diag(one[:-1]) for one in y])
    posterior = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / variance)
    assert_allclose(results.coefs[1:, 0, 0, 0], posterior @ design.T @ y[:, 1:].ravel() / variance, atol=1e-7)
    # The bands and the path's volume rest on the expected information, where the exact ones have the observed.
    assert np.median(results.coefs_se[1:, 0, 0, 0] / np.sqrt(posterior.diagonal())) == pytest.approx(1, abs=0.05)
    first = stats.norm.logpdf(
        y[:, 0], scale=np.sqrt(model._shared.reference.coefs**2 * model._prior.lags_cov + variance)
    )
    rest = stats.multivariate_normal.logpdf(y[:, 1:].ravel(), cov=design @ prior @ design.T + variance * np.eye(975))
    assert results.llf == pytest.approx(first.sum() + rest, abs=0.3)


def test_the_score_is_the_likelihoods_slope():
    model, params = fitted().model, fitted().params.to_numpy() + 1e-4
    step = 1e-6 * np.random.default_rng(0).uniform(size=len(params)) * params
    change = (model.loglike(params + 100 * step) - model.loglike(params - 100 * step)) / 200
    assert model.score(params) @ step == pytest.approx(change, rel=1e-4)


def test_the_path_is_found_and_its_bands_widen_in_a_gap():
    results = fitted()
    assert results.mle_retvals["converged"] and results.coefs.shape == results.coefs_se.shape == PATH.shape
    assert np.mean(np.abs(results.coefs - PATH) < 2 * results.coefs_se) > 0.85
    assert results.coef_var.argmax() == 1 and results.coefs_se[43, 0, 0, 1] > 1.2 * results.coefs_se[20, 0, 0, 1]
    rpdc = results.rpdc([10], fs=100, stride=10)
    assert_allclose(rpdc.times, np.arange(-0.2, 0.35, 0.1), atol=1e-12)
    assert rpdc.pvalue[3, 0, 0, 1] < 1e-6 and rpdc.pvalue[0, 0, 0, 1] > 0.01
    assert results.coefs_frame().index.equals(results.evoked.index) and len(results.plot_coefs().axes) == 4
    assert "shared" in str(results.summary()) and results.test_whiteness(10).pvalue > 0.01


def test_removing_the_evoked_mean_is_fitting_what_is_left():
    y = trials(12)
    whole = se.TimeVaryingVAR(y + np.arange(ROWS)[:, None], 2, shared_paths=True, remove_evoked=True, coef_cov="link")
    rest = se.TimeVaryingVAR(y - y.mean(axis=0), 2, shared_paths=True, coef_cov="link")
    whole, rest = whole.fit(), rest.fit()
    assert_allclose(whole.evoked, y.mean(axis=0) + np.arange(ROWS)[:, None])
    assert_allclose(whole.coefs, rest.coefs, atol=1e-3)
    assert_allclose(whole.signal - rest.signal, np.tile(whole.evoked, (12, 1)), atol=1e-2)


def test_a_trial_follows_the_shared_path_as_statsmodels_smoother_does():
    results, one = fitted(), fitted().panel("t0")
    assert_allclose(one.coefs, results.coefs)
    assert_allclose(one.signal, results.signal.loc["t0"])
    assert_allclose(one.states.smoothed[["a", "b"]] + results.evoked + results.params[:2].to_numpy(), one.signal)
    assert one.llf == pytest.approx(results.llf_obs[:ROWS].sum()) == one.smoother_results.llf
    longer = one.append(np.full((3, 2), np.nan))
    assert_allclose(one.get_forecast(3).var_pred_mean, longer.forecasts_error_cov.T[-3:])
    assert_allclose(results.forecast(3).loc["t0"], longer.fittedvalues.iloc[-3:])
    assert_allclose(one.extend(np.ones((2, 2))).coefs, results.coefs[[-1, -1]])
    assert results.plot(2, panel="t3").axes and results.simulate(4, rng=0).shape == (120, 2)
    with pytest.raises(ValueError, match="belong to all the trials"):
        one.rpdc()


def test_saving_and_pickling(tmp_path):
    for results in (fitted(), fitted().panel("t1")):
        results.save(tmp_path / "fit.zip")
        for copy in (se.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(results))):
            assert copy.llf == pytest.approx(results.llf, rel=1e-12)
            assert_allclose(copy.coefs, results.coefs, atol=1e-7)
            assert_frame_equal(copy.signal, results.signal, atol=1e-6)


@pytest.mark.usefixtures("any_doubts")
def test_other_ways_to_fit_agree():
    model = se.TimeVaryingVAR(trials(12), 2, shared_paths=True, coef_cov="scalar")
    results, by_hessian = model.fit(), model.fit(method="lbfgs", cov_type="approx")
    assert by_hessian.llf == pytest.approx(results.llf, abs=1e-3)
    assert_allclose(results.bse, by_hessian.bse, rtol=0.3)
    history = model.fit_em(1.3 * results.params, maxiter=15).em_history["llf"]
    assert history.is_monotonic_increasing and history.iloc[-1] == pytest.approx(results.llf, abs=0.05)
    assert model.fit_constrained({"obs_var.y1": 0.2}).llf < results.llf
    assert results.bootstrap(3).params.shape == (3, model.k_params)


def test_what_is_refused():
    y = trials(3)
    for endog, options, message in [
        ([y[0], y[1, 1:]], {}, "equally long panels, but 1 has 59 rows"),
        (y[0], {}, "at least two trials"),
        (y[:, :3], {}, "too few rows"),
        (y, {"shared_paths": False, "remove_evoked": True}, "needs shared_paths=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            se.TimeVaryingVAR(endog, 2, **{"shared_paths": True} | options).fit()
    with pytest.raises(TypeError, match="shared_paths must be True or False"):
        se.TimeVaryingVAR(y, shared_paths="yes")
    with pytest.raises(ValueError, match="cov_type must be one of 'whittle'"):
        fitted().model.fit(cov_type="opg")


@pytest.mark.slow
def test_surrogates_find_the_link_and_say_that_they_do_not_test_times():
    results = se.TimeVaryingVAR(trials(15), 2, shared_paths=True, remove_evoked=True, coef_cov="link").fit()
    with pytest.warns(ValueWarning, match="Times cannot be read"):
        test = results.surrogate_test("gpdc", (0.05, 0.15), n_surrogates=19)
    assert test.significant().any(axis=0)[0, 1] and not test.n_failed and "whole trials" in test.null_hypothesis
    # The data are fitted as the surrogates are: afresh, and so as they were.
    assert_allclose(test.value[30], results.gpdc(np.linspace(0.05, 0.15, 27)).band_average().loc[30], rtol=1e-3)


@cache
def switching():
    y = trials(20, path=se.simulate.switching_coupling(ROWS))
    return se.TimeVaryingVAR(labelled(y), 2, shared_paths=True, remove_evoked=True, prior="weak").fit()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"band": (5, 20)},
        {"band": {"low": (5, 12), "high": (12, 20)}, "correction": "cluster"},
        {"frequencies": [12, 5, 20], "correction": "cluster", "measure": "gpdc"},
    ],
)
def test_the_baseline_test_finds_when_a_link_begins(options):
    test = switching().compare_baseline((None, -0.05), fs=100, n_boot=19, **options)
    flagged = test.significant().reshape(ROWS, -1, 2, 2).any(axis=1)
    assert flagged[30:, 0, 1].mean() > 0.8 and not flagged[:20].any() and not flagged[:, 1, 0].any()
    assert len(test.baseline) == 14 and (test.pvalue[:16] == 1).all() and (test.pvalue <= 1).all()
    assert_allclose(test.value[2:16].mean(axis=0), 0, atol=1e-12)
    assert "Baseline test" in repr(test) and test.plot().axes and test.plot_matrix().axes
    assert test.replicates.shape == (19, *test.value.shape) and test.plot(target=0, source=1).axes[0].get_title()
    assert_allclose(test.replicates[:, 2:16].mean(axis=1), 0, atol=1e-12)


def test_clusters_join_neighbours_of_one_sign_and_link():
    z = np.zeros((4, 2, 2, 2))
    z[:, 0, 0, 1], z[0, 1, 0, 1], z[0, 0, 1, 0] = [2, 3, -4, 1], 5, 6
    assert_allclose(_cluster_sums(z, 2)[:, 0, 0, 1], [10, 10, 4, 0])
    assert _cluster_sums(z, 2)[0, 0, 1, 0] == 6
    # Bands are no neighbours.
    assert_allclose(_cluster_sums(z, 1)[:, 0, 0, 1], [5, 5, 4, 0])


def test_a_baseline_includes_ends_that_are_rounded():
    times = pd.Index(np.arange(60) / 100 - 0.3)
    for first in range(2, 40):
        window = tuple(times[[first, first + 10]].to_numpy().round(2))
        assert np.flatnonzero(_window(window, times, 2)).tolist() == list(range(first, first + 11))


def test_a_baseline_must_leave_rows_on_both_sides():
    for baseline in ((-1, -0.5), (None, None), 0.1, ("a", "b"), (0.1, 0), (0, 29), (-200, 0)):
        with pytest.raises(ValueError, match="baseline must be"):
            switching().compare_baseline(baseline)
    with pytest.raises(ValueError, match="correction must be"):
        switching().compare_baseline((None, 0), correction="fdr")


@pytest.mark.usefixtures("any_doubts")
@pytest.mark.parametrize("gain", [3, 10])
def test_a_refit_in_other_units_is_a_fresh_fit(gain):
    old, new = switching(), labelled(trials(20, path=se.simulate.switching_coupling(ROWS)) * [gain, 1])
    refit = old.apply(new, refit=True)
    assert refit.llf == pytest.approx(old.llf - 20 * ROWS * np.log(gain), abs=0.01)
    assert_allclose(refit.coefs[:, 0, 0, 1] / gain, old.coefs[:, 0, 0, 1], atol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
@pytest.mark.parametrize("volatility", ["smooth", np.arange(ROWS) >= 30])
def test_trials_with_a_volatility_and_a_regressor(volatility, tmp_path):
    rng, sizes = np.random.default_rng(0), np.where(np.arange(ROWS)[:, None] >= 30, [1, 0.5], 1)
    x, exog = sizes * rng.standard_normal((40, ROWS, 2)), rng.standard_normal((40, ROWS, 1)) + np.arange(ROWS)[:, None]
    for t in range(1, ROWS):
        x[:, t] += x[:, t - 1] @ np.array([[0.5, 0.4], [0, 0.8]]).T
    options = {"shared_paths": True, "remove_evoked": True, "obs_cov": "zero", "prior": "weak"}
    results = se.TimeVaryingVAR(x + exog * [2, 0], exog=exog, volatility=volatility, **options).fit()
    assert np.median(np.abs(results.volatility / sizes - 1)) < 0.05
    assert_allclose(results.params.filter(like="beta"), [2, 0], atol=0.06)
    assert_allclose(results.coefs[:, 0], np.tile([[0.5, 0.4], [0, 0.8]], (ROWS, 1, 1)), atol=0.06)
    one = results.panel(3)
    assert one.llf == pytest.approx(results.llf_obs[3 * ROWS : 4 * ROWS].sum()) == one.smoother_results.llf
    assert_allclose(results.get_forecast(exog=[[60.0]]).se_mean.loc[3], results.volatility[-1:])
    assert results.resample_trials("gpdc", (0.05, 0.15), n_boot=3).bse.shape == (ROWS, 2, 2)
    results.save(tmp_path / "fit.zip")
    assert_allclose(se.load(tmp_path / "fit.zip").volatility, results.volatility)


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
def test_a_path_that_takes_over_the_noise_is_no_converged_fit():
    """Copies of a trial share their noise, so a path can explain all of it."""
    results = se.TimeVaryingVAR(np.tile(trials(2), (6, 1, 1)), 2, shared_paths=True).fit(cov_type="none")
    assert not results.mle_retvals["converged"] and "path" in results.mle_retvals["reason"]


def test_responses_at_a_time_of_the_trials():
    results = fitted()
    irf = results.irf(2, at=0.1, n_draws=4000)
    assert_allclose(irf.irfs[1], results.coefs[30, 0])
    assert_allclose(irf.stderr()[1], results.coefs_se[30, 0], rtol=0.06)


@pytest.mark.usefixtures("any_doubts")
def test_a_path_without_steps_has_one_error_at_all_times():
    errors = se.TimeVaryingVAR(trials(8), shared_paths=True, coef_cov="zero").fit().coefs_se
    assert (errors > 0).all()
    assert_allclose(errors, np.broadcast_to(errors[-1], errors.shape), rtol=1e-6)
