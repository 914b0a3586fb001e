"""PenalizedLDS against statsmodels, scikit-learn, LinearStateSpace and the conditions for an optimum."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Lasso
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import SpecificationWarning
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import statespace_em as se
from statespace_em.models.penalized_lds import channels, starts
from statespace_em.models.penalized_lds.starts import profile_likelihood
from statespace_em.models.penalized_lds.transition import lasso

GAPS = ["none", "rows", "cells", "few cells"]


def sample(p=12, m=3, n=80, gaps="none", level=2, **options):
    rng = np.random.default_rng(0)
    y = se.simulate.sparse_lds(p, m, n, **({"smooth": False, "radius": 0.8} | options), rng=rng).endog
    y = (y + rng.normal(0, level, p)) * rng.uniform(0.5, 2, p)
    if gaps in ("rows", "cells"):
        y[[0, 17, 18, n - 1]] = np.nan
    if gaps == "cells":
        y[:, 2:][rng.random((n, p - 2)) < 0.2] = np.nan
        y[30, 1:] = np.nan
    if gaps == "few cells":
        y[rng.random((n, p)) < 0.02] = np.nan
    return y


def oracle(results, y):
    """statsmodels' smoother on the full channels, built from public results alone."""
    matrices, coefs = results.matrices, results.trend_coefs.to_numpy()
    ssm = KalmanSmoother(y.shape[1], len(matrices.transition), tolerance=0)
    ssm.bind(np.ascontiguousarray(y))
    for name in ("transition", "design", "selection", "state_cov"):
        ssm[name] = getattr(matrices, name)
    ssm["obs_cov"] = matrices.obs_cov.toarray()
    ssm["obs_intercept"] = coefs @ np.arange(1.0, len(y) + 1) ** np.arange(coefs.shape[1])[:, None]
    ssm.initialize_known(*results.first_state)
    return ssm.smooth()


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_likelihood_states_and_forecasts_equal_statsmodels(gaps, trend):
    y = sample(gaps=gaps)
    results = se.PenalizedLDS(y, 3, transition_penalty=3, design_penalty=0.2, trend=trend).fit_em(maxiter=4, tol=0)
    expected = oracle(results, np.vstack([y, np.full((5, 12), np.nan)]))
    assert results.llf == pytest.approx(expected.llf, abs=1e-9, rel=0)
    assert results.em_history["llf"].iloc[-1] == pytest.approx(expected.llf, abs=1e-9, rel=0)
    assert results.model.loglike(results.params) == pytest.approx(expected.llf, abs=1e-9, rel=0)
    np.testing.assert_allclose(results.states, expected.smoothed_state.T[:80], atol=1e-9)
    signal = results.matrices.design @ expected.smoothed_state + expected.obs_intercept
    np.testing.assert_allclose(results.signal, signal.T[:80], atol=1e-9)
    np.testing.assert_allclose(results.fittedvalues, expected.forecasts.T[:80], atol=1e-9)
    np.testing.assert_allclose(results.resid, y - expected.forecasts.T[:80], atol=1e-9)
    forecast, mean = results.get_forecast(5), expected.forecasts.T[80:]
    spread = np.sqrt(np.diagonal(expected.forecasts_error_cov)[80:])
    np.testing.assert_allclose(forecast.predicted_mean, mean, atol=1e-9)
    np.testing.assert_allclose(forecast.se_mean, spread, atol=1e-9)
    np.testing.assert_allclose(forecast.conf_int(0.1), np.hstack(stats.norm.interval(0.9, mean, spread)), atol=1e-9)


@pytest.mark.parametrize("gaps", GAPS)
def test_panels_add_their_likelihoods(gaps):
    panels = np.split(sample(n=120, gaps=gaps), [40, 80, 119] if gaps == "none" else [40, 80])
    results = se.PenalizedLDS(panels, 3, transition_penalty=2, trend="ct").fit_em(maxiter=5, tol=0)
    expected = [oracle(results, np.vstack([panel, np.full((2, 12), np.nan)])) for panel in panels]
    assert results.llf == pytest.approx(sum(part.llf for part in expected), abs=1e-9, rel=0)
    assert results.panel(1).llf == pytest.approx(expected[1].llf, abs=1e-9, rel=0)
    forecast = results.get_forecast(2)
    np.testing.assert_allclose(forecast.predicted_mean.loc[1], expected[1].forecasts.T[-2:], atol=1e-9)
    np.testing.assert_allclose(forecast.se_mean.loc[2] ** 2, np.diagonal(expected[2].forecasts_error_cov)[-2:])


@pytest.mark.slow
@pytest.mark.parametrize("gaps", ["none", "cells"])
@pytest.mark.parametrize("penalties", [(0, 0), (5, 0), (0, 2), (8, 0.5), (1e4, 100)])
@pytest.mark.parametrize("n_panels", [1, 3])
def test_the_objective_never_worsens_even_without_the_loops_guard(gaps, penalties, n_panels, monkeypatch):
    l1, l2 = penalties
    y = np.split(sample(n=90, gaps=gaps), n_panels)
    model = se.PenalizedLDS(y, 3, transition_penalty=l1, design_penalty=l2, trend="ct")
    for acceleration in ("squarem", "overrelaxed"):
        history = model.fit_em(maxiter=8, tol=0, acceleration=acceleration).em_history
        assert (np.diff(history["objective"]) >= 0).all()
    monkeypatch.setattr("statespace_em.optimize.acceleration.Plain.approach", lambda self, _, new: self.attempt(new))
    results = model.fit_em(maxiter=25, tol=0)
    assert np.diff(results.em_history["objective"]).min() > -1e-9
    stated = results.llf - l1 * np.abs(results.matrices.transition).sum() - l2 * (results.matrices.design**2).sum()
    assert results.em_history["objective"].iloc[-1] == pytest.approx(stated, abs=1e-8)
    assert results.objective == pytest.approx(stated, abs=1e-8)


def sklearn_lasso(x, targets, penalty):
    return Lasso(penalty / len(x), fit_intercept=False, tol=1e-14, max_iter=100_000).fit(x, targets).coef_


@pytest.mark.parametrize("penalty", [0.1, 10.0, 60.0, 1e5])
def test_fista_equals_scikit_learn(penalty):
    x = se.simulate.sparse_lds(1, 9, 150, zeros=0.6, rng=1).states * np.geomspace(0.3, 5, 9)
    found = lasso(x[:-1].T @ x[:-1], x[1:].T @ x[:-1], penalty, np.zeros((9, 9)))
    expected = sklearn_lasso(x[:-1], x[1:], penalty)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    np.testing.assert_array_equal(found == 0, expected == 0)


def test_the_fitted_transition_is_the_lasso_on_statsmodels_smoothed_moments():
    y = sample(40, 5, 200, zeros=0.6)
    results = se.PenalizedLDS(y, 5, transition_penalty=15, design_penalty=0.05).fit(tol=1e-15)
    smoothed = oracle(results, y)
    x, cov, lag_cov = smoothed.smoothed_state.T, smoothed.smoothed_state_cov, smoothed.smoothed_state_autocov
    root = np.linalg.cholesky(x[:-1].T @ x[:-1] + cov[..., :-1].sum(axis=2))
    cross = x[1:].T @ x[:-1] + lag_cov[..., :-1].sum(axis=2)
    expected = sklearn_lasso(root.T, np.linalg.solve(root, cross.T), 15)
    np.testing.assert_allclose(results.transition, expected, atol=1e-6)
    np.testing.assert_array_equal(results.transition == 0, expected == 0)
    assert 5 < np.count_nonzero(expected) < 20


@pytest.mark.slow
@pytest.mark.parametrize(("gaps", "trend"), [("none", "c"), ("rows", "n"), ("cells", "ct"), ("few cells", "c")])
def test_the_fit_is_a_stationary_point_of_the_stated_objective(gaps, trend):
    y = sample(10, 2, 100, gaps, level=0 if trend == "n" else 2)
    model = se.PenalizedLDS(y, 2, transition_penalty=6, design_penalty=0.5, trend=trend)
    params = model.fit(tol=1e-15, maxiter=2000).params
    score = approx_fprime(params, model.loglike, 1e-5, centered=True)
    links, on = params[:4], params[:4] != 0
    score[4:24] -= 2 * 0.5 * params[4:24]
    assert np.abs(score[4:]).max() < 1e-3
    np.testing.assert_allclose(score[:4][on], 6 * np.sign(links[on]), atol=1e-3)
    assert (np.abs(score[:4][~on]) <= 6).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(("gaps", "n_panels"), [("none", 1), ("few cells", 1), ("none", 12)])
def test_without_penalties_it_reaches_the_maximum_of_linear_state_space(gaps, n_panels):
    y = sample(8, 2, 240, gaps, zeros=0)
    y = y if n_panels == 1 else np.split(y, n_panels)
    general = se.LinearStateSpace(y, 2, design="lower", state_cov="identity", obs_intercept="full").fit(n_starts=3)
    # The covariance of the panels' first states has its maximum on the boundary, which EM nears slowly.
    results = se.PenalizedLDS(y, 2).fit(**({"tol": 1e-10} if n_panels > 1 else {}))
    assert results.mle_retvals["converged"]
    assert results.llf == pytest.approx(general.llf, abs=1e-3)
    assert results.df_model == general.df_model
    np.testing.assert_allclose(results.signal, general.signal, atol=5e-3)
    np.testing.assert_allclose(results.obs_var, np.diag(general.matrices.obs_cov), rtol=5e-3)


def test_the_penalty_finds_the_rotation_with_the_smallest_transition():
    rng = np.random.default_rng(0)
    # Rotations keep the trace, so this one is known to have the least L1 norm. Not every sparse matrix has.
    transition = np.diag([0.95, 0.75, 0.55, 0.35, 0.15])
    x, design = rng.standard_normal((2000, 5)), rng.standard_normal((60, 5))
    for t in range(1, len(x)):
        x[t] += transition @ x[t - 1]
    y = x @ design.T + rng.standard_normal((2000, 60))
    sparse = se.PenalizedLDS(y, 5, transition_penalty=150).fit(n_starts=4)
    dense = se.PenalizedLDS(y, 5).fit()
    assert se.matrix_distance(design, sparse.loadings) < 0.05 < se.matrix_distance(design, dense.loadings)
    assert np.array_equal(sparse.transition != 0, np.eye(5))
    assert sparse.objective == pytest.approx(max(sparse.mle_retvals["start_objectives"]))
    for results in (sparse, dense):
        assert (np.diff(np.linalg.norm(results.loadings, axis=0)) <= 0).all()


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("shape", [(70, 40), (40, 70)])
def test_results_do_not_depend_on_the_blocks(gaps, shape, monkeypatch):
    y = sample(shape[0], 3, shape[1], gaps)
    y[:, [5, 21, 22]] = 4.0

    def fit():
        with pytest.warns(UserWarning, match="3 constant channels"):
            return se.PenalizedLDS([y[:25], y[25:]], 3, design_penalty=0.1, trend="ct").fit_em(maxiter=4, tol=0)

    whole = fit()
    expected = whole.signal, whole.get_forecast(2).se_mean, whole.model.scree
    monkeypatch.setattr(channels, "BLOCK_CELLS", 64)
    cut = fit()
    np.testing.assert_allclose(cut.em_history, whole.em_history, rtol=1e-11)
    for found, wanted in zip((cut.signal, cut.get_forecast(2).se_mean, cut.model.scree), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-8)


@pytest.mark.parametrize("shape", [(200, 60), (30, 200)])
def test_auto_finds_the_number_of_states_from_the_scree(shape):
    # The method presumes that the leading eigenvalues are alike, so the four components get equal strength.
    rng = np.random.default_rng(0)
    design, states = (np.linalg.qr(rng.standard_normal((size, 4)))[0] * size**0.5 for size in shape)
    y = states @ design.T + rng.standard_normal(shape[::-1])
    model = se.PenalizedLDS(y)
    values = np.linalg.svd(y - y.mean(axis=0), compute_uv=False) ** 2 / (len(y) - 1)
    np.testing.assert_allclose(model.scree["eigenvalue"], values[: len(y) - 1])
    assert model.k_states == 4


def test_auto_says_when_one_component_hides_the_later_elbows(tmp_path):
    rng = np.random.default_rng(0)
    design, states = (np.linalg.qr(rng.standard_normal((size, 9)))[0] * size**0.5 for size in (200, 100))
    noise = rng.standard_normal((100, 200))
    model = se.PenalizedLDS(states * np.repeat([20, 3, 1], [1, 3, 5]) @ design.T + noise)
    assert model.scree.query("elbow > 0")["elbow"].to_dict() == {1: 1, 4: 2, 9: 3}
    assert "elbows: 1, 4, 9" in model.plot_scree().axes[0].get_legend_handles_labels()[1]
    for fit in (model.fit, lambda: model.select_penalty([0], [0]).results):
        with pytest.warns(SpecificationWarning, match="one component dominates, with 92%.*k_states=4 or 9"):
            fit().save(tmp_path / "fit")
        assert sum("dominates" in note for note in se.load(tmp_path / "fit").notes) == 1
    lone = se.PenalizedLDS(20 * states[:, :1] @ design[:, :1].T + noise)
    assert (lone.k_states, lone.fit().notes) == (1, [])


def test_the_elbows_of_real_fmri(outside_folder):
    bold = pd.read_csv(outside_folder / "nitime_fmri.csv")
    values, found = np.linalg.eigvalsh(bold.cov())[::-1], [0]
    for _ in range(3):
        rest = values[found[-1] :]
        within = [q * rest[:q].var() + (len(rest) - q) * rest[q:].var() for q in range(1, len(rest))]
        found.append(found[-1] + 1 + np.argmin(within))
    model = se.PenalizedLDS(bold)
    assert list(model.scree.query("elbow > 0").index) == found[1:] == [1, 4, 9]
    with pytest.warns(SpecificationWarning, match="65% of the variance.*k_states=4 or 9"):
        model.fit()
    assert not any("dominates" in note for note in se.PenalizedLDS(bold, 1).fit().notes)


def test_profile_likelihood_is_that_of_two_normal_samples():
    values = np.sort(np.random.default_rng(0).exponential(5, 15))[::-1]
    expected = []
    for q in range(1, 15):
        errors = np.r_[values[:q] - values[:q].mean(), values[q:] - values[q:].mean()]
        expected.append(stats.norm.logpdf(errors, scale=np.sqrt(errors @ errors / 13)).sum())
    np.testing.assert_allclose(profile_likelihood(values), expected)


def test_the_iterative_svd_of_large_data_agrees_with_the_exact_one(monkeypatch):
    y = sample(150, 4, 120)
    exact = se.PenalizedLDS(y, 4)
    llf, scree = exact.loglike(exact.start_params), exact.scree["eigenvalue"]
    monkeypatch.setattr(starts, "EXACT_UP_TO", 50)
    monkeypatch.setattr(starts, "SCREE_LENGTH", 30)
    model = se.PenalizedLDS(y, 4)
    assert model.loglike(model.start_params) == pytest.approx(llf, rel=1e-9)
    np.testing.assert_allclose(model.scree["eigenvalue"], scree[:30], rtol=0.01)


def test_selection_scores_held_out_rows_and_does_not_depend_on_the_workers():
    y = pd.DataFrame(sample(30, 4, 100, "rows", zeros=0.6))
    grids = {"transition_penalties": [8, 0, 1e4], "design_penalties": [0, 0.05], "holdout": 25, "tol": 1e-5}
    chosen = se.PenalizedLDS(y, 4).select_penalty(**grids)
    errors = se.PenalizedLDS(y[:75], 4).fit(tol=1e-5).extend(y[75:]).resid
    assert chosen.table.loc[(0, 0), "mse"] == pytest.approx(np.nanmean(errors**2), rel=1e-9)
    assert chosen.table.loc[(0, 1e4), "nonzero"] == 0
    assert (chosen.design_penalty, chosen.transition_penalty) == chosen.table["mse"].idxmin()
    assert chosen.results.nobs == 100
    assert chosen.results.model.transition_penalty == chosen.transition_penalty
    with joblib.parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(se.PenalizedLDS(y, 4).select_penalty(**grids, n_jobs=2).table, chosen.table)
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in chosen.plot().axes)


@pytest.mark.slow
def test_selection_beats_no_penalty_and_the_start_when_the_transition_is_overfitted():
    errors = []
    for seed in range(3):
        y = se.simulate.sparse_lds(100, 16, 400, zeros=0.9, radius=0.7, smooth=False, rng=seed).endog
        model = se.PenalizedLDS(y[:60], 16)
        fits = model.select_penalty().results, model.fit(), model.fit(maxiter=0, tol=0)
        errors.append([np.mean(fit.extend(y[60:]).resid ** 2) for fit in fits])
    selected, unpenalised, start = np.log(errors).mean(axis=0)
    assert selected < min(unpenalised, start)


def test_matrix_distance_and_amari_error():
    first = np.random.default_rng(0).standard_normal((6, 4))
    same = first[:, [2, 0, 3, 1]] * [2, -1, 0.1, 5]
    assert se.matrix_distance(first, same) == pytest.approx(0, abs=1e-14)
    assert se.amari_error(first, same) == pytest.approx(0, abs=1e-12)
    # The columns' correlations are [[1, 1/2], [1/2, 1/2]] in size, so the best mean is 3/4.
    assert se.matrix_distance(np.eye(3)[:, :2], np.eye(3)[:, [0, 2]]) == pytest.approx(np.log(4 / 3))
    assert se.amari_error(np.eye(2), [[1, 0.5], [0, 2]]) == pytest.approx(0.5 + 0.25)
    assert se.matrix_distance(first, np.zeros((6, 4))) == np.inf
    assert se.amari_error(first, np.zeros((6, 4))) == 24
    with pytest.raises(ValueError, match="rank 1"):
        se.amari_error(np.ones((2, 2)), np.eye(2))
    with pytest.raises(ValueError, match="one shape"):
        se.matrix_distance(first, first.T)


def test_the_simulation_has_the_papers_form():
    drawn = se.simulate.sparse_lds(rng=0)
    assert (drawn.transition == 0).mean() == 0.2
    assert np.abs(np.linalg.eigvals(drawn.transition)).max() == pytest.approx(0.95)
    assert (np.diff(drawn.design, axis=0) >= 0).all()
    assert (drawn.endog - drawn.states @ drawn.design.T).var() == pytest.approx(1, abs=0.03)
