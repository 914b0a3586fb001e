"""A start for each state, and the diffuse phase, against statsmodels and finite differences."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import assert_close, derivative
from statsmodels.tools.sm_exceptions import EstimationWarning
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.tests.results.results_kalman_filter import uc_uni

import statespace_em as se

UNEMPLOYMENT = sm.datasets.macrodata.load_pandas().data["unemp"]
TREND_AND_AR = {
    "transition": [[1, 1, 0], [0, 1, 0], [0, 0, "phi"]],
    "design": [[1, 0, 1]],
    "state_cov": [[0, 0, 0], [0, "q", 0], [0, 0, "s"]],
    "obs_cov": "zero",
}
MIXED = ["diffuse", "diffuse", "stationary"]
OUTPUT = np.log(uc_uni["data"])
CLARK = {
    "transition": [[1, 0, 0, 1], [0, "p1", "p2", 0], [0, 1, 0, 0], [0, 0, 0, 1]],
    "design": [[1, 1, 0, 0]],
    "state_cov": [["v", 0, 0, 0], [0, "e", 0, 0], [0, 0, 0, 0], [0, 0, 0, "w"]],
    "obs_cov": "zero",
}


@pytest.mark.parametrize("gaps", [[], [0, 2, 50, 51, 202]])
def test_trend_and_cycle_equal_unobserved_components(gaps):
    y = UNEMPLOYMENT.mask(UNEMPLOYMENT.index.isin(gaps))
    peer = sm.tsa.UnobservedComponents(y, "rtrend", autoregressive=1, use_exact_diffuse=True)
    peer.ssm.tolerance = 0
    theirs = peer.smooth([0.06, 0.01, 0.9], cov_type="none")
    ours = se.LinearStateSpace(y, 3, initial_state=MIXED, **TREND_AND_AR).smooth([0.9, 0.06, 0.01])
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-8)
    assert (ours.nobs_diffuse, ours.df_model) == (theirs.nobs_diffuse, theirs.df_model)
    for name in ("llf_obs", "smoothed_state", "smoothed_state_cov", "filtered_state"):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-8)
    assert_close(*(one.get_forecast(4).conf_int().to_numpy() for one in (ours, theirs)), 1e-8)


def test_trend_and_cycle_reach_the_value_of_kfas(no_doubts):
    results = se.LinearStateSpace(UNEMPLOYMENT, 3, initial_state=MIXED, **TREND_AND_AR).fit()
    assert results.llf == pytest.approx(-32.994, abs=5e-4) and results.mle_retvals["converged"]
    # The likelihood is nearly flat in phi, and KFAS stops at 0.9592.
    assert results.llf >= results.model.loglike([0.9592, 0.0609, 0.0097]) and results.params["phi"] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("start", ["diffuse", "estimated"])
def test_a_start_that_degenerates_names_the_list(start):
    with pytest.warns(EstimationWarning, match=r'Use initial_state=\["diffuse", "diffuse", "stationary"\]'):
        se.LinearStateSpace(UNEMPLOYMENT, 3, initial_state=start, **TREND_AND_AR).fit()


def test_clark_with_a_diffuse_trend(any_doubts):
    words = ["diffuse", "stationary", "stationary", "diffuse"]
    results = se.LinearStateSpace(OUTPUT, 4, initial_state=words, **CLARK).fit()
    peer = sm.tsa.UnobservedComponents(
        100 * OUTPUT, level=True, trend=True, stochastic_level=True, stochastic_trend=True, autoregressive=2,
        use_exact_diffuse=True,
    )  # fmt: skip
    peer.ssm.tolerance, percent = 0, (len(OUTPUT) - 2) * np.log(100)
    p1, p2, v, e, w = results.params
    assert results.llf == pytest.approx(peer.loglike([1e4 * v, 1e4 * w, 1e4 * e, p1, p2]) + percent, abs=1e-8)
    assert results.llf >= peer.fit(disp=False).llf + percent - 1e-6 and results.mle_retvals["converged"]
    assert 0.02 < np.abs(results.smoothed_state[1]).max() < 0.1


def test_clark_with_a_wide_start(any_doubts):
    assert se.LinearStateSpace(OUTPUT, 4, initial_state=(0, 100), **CLARK).fit().llf == pytest.approx(617.133, abs=1e-3)


def entangled(y, initial_state, **options):
    """Stationary states 0 and 2 drive the others, and share their noise."""
    transition = [["a", 0, "b", 0], ["c", 1, 0, "d"], ["e", 0, "f", 0], ["g", 0, 0, "h"]]
    return se.LinearStateSpace(
        y, 4, transition=transition, design="full", state_intercept="full", initial_state=initial_state, **options
    )


def draw(model, seed):
    rng = np.random.default_rng(seed)
    return model.transform_params(0.3 * rng.uniform(0.5, 1.5, model.k_params) * rng.choice([-1, 1], model.k_params))


@pytest.mark.parametrize("last", ["diffuse", "estimated"])
@pytest.mark.parametrize("panels", [1, 3])
def test_scattered_states_have_the_likelihood_of_a_wide_prior_and_an_exact_score(last, panels):
    rng = np.random.default_rng(0)
    y = np.where(rng.random((panels, 40, 2)) < 0.1, np.nan, rng.standard_normal((panels, 40, 2)))
    model = entangled(y if panels > 1 else y[0], ["stationary", "diffuse", "stationary", last])
    params, direction = draw(model, 1), 0.1 * rng.standard_normal(model.k_params)
    results = model.smooth(params, cov_type="none")
    A, Q, system = results.matrices.transition, results.matrices.state_cov, results._system
    own, mean, cov = np.ix_([0, 2], [0, 2]), system.initial_mean[:, 0].copy(), system.initial_cov.copy()
    mean[[0, 2]] = np.linalg.solve(np.eye(2) - A[own], results.state_intercept[[0, 2]])
    cov[own] = np.linalg.solve(np.eye(4) - np.kron(A[own], A[own]), Q[own].ravel()).reshape(2, 2)
    wide, total = 1e8 * np.array([0, 1, 0, last == "diffuse"]), 0.0
    for panel in y:
        ssm = sm.tsa.statespace.MLEModel(panel, 4, tolerance=0).ssm
        ssm["design"], ssm["obs_cov"], ssm["state_intercept"] = system.design, system.obs_cov, results.state_intercept
        ssm["transition"], ssm["state_cov"], ssm["selection"] = A, Q, np.eye(4)
        ssm.initialize_known(A @ mean + results.state_intercept, A @ cov @ A.T + Q + np.diag(wide))
        total += ssm.loglike() + 0.5 * np.log(wide[wide > 0]).sum()
    assert results.llf == pytest.approx(total, abs=1e-3)
    assert results.llf_obs.sum() == pytest.approx(results.llf, abs=1e-7)
    assert model.score(params) @ direction == pytest.approx(derivative(model.loglike, params, direction), rel=1e-6)
    assert (np.diff(model.fit_em(params, 10, tol=0).em_history["llf"]) > -1e-9).all()


@pytest.mark.parametrize("kind", ["known", "approximate_diffuse"])
def test_an_initialization_of_statsmodels(kind, tmp_path):
    given, y = Initialization(3), np.random.default_rng(0).standard_normal((50, 2)).cumsum(axis=0)
    given.set(0, "diffuse")
    given.set(1, kind, constant=[0.5], **({"stationary_cov": [[2.0]]} if kind == "known" else {}))
    given.set(2, "stationary")
    transition = [[1, "a", 0], [0, "b", "c"], [0, 0, "d"]]
    model = se.LinearStateSpace(y, 3, transition=transition, design="full", initial_state=given, state_intercept="full")
    params, direction = draw(model, 2), np.random.default_rng(3).standard_normal(model.k_params) / 10
    results, ssm = model.smooth(params, cov_type="none"), sm.tsa.statespace.MLEModel(y, 3, tolerance=0).ssm
    for name, value in results.matrices._asdict().items():
        ssm[name] = value
    ssm["state_intercept"] = results.state_intercept
    ssm.initialize(given)
    assert results.llf == pytest.approx(ssm.loglike(), abs=1e-6)
    assert_close(results.smoothed_state, ssm.smooth().smoothed_state, 1e-6)
    assert_close(results.filtered_state, ssm.smooth().filtered_state, 1e-6)
    assert model.score(params) @ direction == pytest.approx(derivative(model.loglike, params, direction), rel=1e-5)
    results.save(tmp_path / "fit.zip")
    assert se.load(tmp_path / "fit.zip").llf == results.llf


def test_a_list_of_equal_words_is_that_word():
    one, other = (se.EmbeddedVAR(UNEMPLOYMENT, 2, initial_state=start) for start in (["stationary"] * 2, "stationary"))
    assert one.loglike(other.start_params) == other.loglike(other.start_params)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (["diffuse", "stationary"], "each of the 3 states"),
        (["diffuse", "diffuse", "steady"], "must hold one of"),
        (["stationary", "diffuse", "stationary"], r'impossible for state1.*\["diffuse", "diffuse", "stationary"\]'),
        ("stationary", r'\["diffuse", "diffuse", "stationary"\]'),
        (Initialization(3), "initialize each"),
    ],
)
def test_impossible_starts_are_refused(start, message):
    with pytest.raises(ValueError, match=message):
        se.LinearStateSpace(UNEMPLOYMENT, 3, initial_state=start, **TREND_AND_AR)


def test_a_stationary_state_cannot_depend_on_a_diffuse_one():
    with pytest.raises(ValueError, match="b cannot start as stationary, since it depends on a"):
        se.LinearStateSpace(UNEMPLOYMENT, 2, initial_state=["diffuse", "stationary"], state_names=["a", "b"])


def drifting_regression(scale, offset):
    rng = np.random.default_rng(0)
    x = np.cumsum(50 + 20 * rng.standard_normal(150))
    y = np.cumsum(0.3 * rng.standard_normal(150)) + 2 * x / x.std() + rng.standard_normal(150)
    design = np.c_[np.ones(150), scale * (x + offset)][:, None]
    options = {"transition": "identity", "state_cov": [["q", 0], [0, 0]], "initial_state": "diffuse"}
    return se.LinearStateSpace(y, 2, design=design, **options).fit()


@pytest.mark.parametrize(("scale", "offset"), [(1, 2e4), (1e-12, 0), (1e12, 0), (1e6, -1e6), (1e-6, 1e6)])
def test_the_diffuse_phase_is_indifferent_to_the_units_of_a_regressor(scale, offset, no_doubts):
    plain, moved = drifting_regression(0.01, 0), drifting_regression(scale, offset)
    assert moved.nobs_diffuse == plain.nobs_diffuse == 2 and moved.mle_retvals["converged"]
    assert moved.llf + np.log(100 * scale) == pytest.approx(plain.llf, abs=1e-6)
    assert moved.llf_obs.sum() == pytest.approx(moved.llf, abs=1e-5)
    assert_close(moved.get_prediction().se_mean[2:], plain.get_prediction().se_mean[2:], 1e-4)
    assert_close(moved.standardized_forecasts_error[:, 2:], plain.standardized_forecasts_error[:, 2:], 1e-4)


def test_a_late_intervention_keeps_the_phase_open_until_it_acts():
    y = pd.Series(np.random.default_rng(0).standard_normal(400).cumsum())
    design = np.c_[np.ones(400), np.zeros(400), np.arange(400) >= 300][:, None]
    options = {"transition": [[1, 1, 0], [0, 1, 0], [0, 0, 1]], "state_cov": np.diag([1, 0.01, 0])}
    results = se.LinearStateSpace(y, 3, design=design, initial_state="diffuse", **options).smooth([1.0])
    assert results.nobs_diffuse == 301 and results.llf_obs.sum() == pytest.approx(results.llf, abs=1e-8)


def test_a_variance_at_zero_is_no_degeneracy(any_doubts):
    data = sm.datasets.macrodata.load_pandas().data
    design = np.c_[np.ones(len(data)), data["pop"]][:, None, :]
    options = {"transition": "identity", "state_cov": "diagonal", "initial_state": "diffuse"}
    results = se.LinearStateSpace(data["realcons"], 2, design=design, **options).fit()
    # Nelder-Mead on statsmodels' filter gives this value.
    assert results.mle_retvals["converged"] and results.llf == pytest.approx(-983.566015, abs=1e-5)


def level_and_regressor(x):
    design, options = np.c_[np.ones(80), x][:, None], {"transition": "identity", "state_cov": [["q", 0], [0, 0]]}
    return se.LinearStateSpace(UNEMPLOYMENT[:80], 2, design=design, initial_state="diffuse", **options)


def test_a_regressor_that_grows_over_many_orders():
    results = level_and_regressor(np.exp(0.25 * np.arange(80))).smooth([0.5, 1.0], cov_type="none")
    assert results.nobs_diffuse == 2 and results.llf_obs.sum() == pytest.approx(results.llf, abs=1e-7)


@pytest.mark.parametrize("offset", [1e7, 1.7e9])
def test_a_regressor_that_rounding_hides_is_named(offset):
    with pytest.warns(EstimationWarning, match="drop or centre it"):
        level_and_regressor(offset + np.arange(80)).fit(n_starts=1)


def test_a_level_a_regressor_and_a_cycle_equal_unobserved_components():
    x = np.random.default_rng(0).standard_normal(len(UNEMPLOYMENT))
    options = {"autoregressive": 1, "exog": x, "mle_regression": False, "use_exact_diffuse": True}
    peer = sm.tsa.UnobservedComponents(UNEMPLOYMENT, "llevel", **options)
    model = se.LinearStateSpace(
        UNEMPLOYMENT,
        3,
        transition=[[1, 0, 0], [0, "phi", 0], [0, 0, 1]],
        design=np.c_[np.ones((len(x), 2)), x][:, None],
        state_cov=[["q", 0, 0], [0, "s", 0], [0, 0, 0]],
        initial_state=["diffuse", "stationary", "diffuse"],
    )
    assert model.loglike([0.8, 0.1, 0.2, 0.3]) == pytest.approx(peer.loglike([0.3, 0.1, 0.2, 0.8]), abs=1e-8)
