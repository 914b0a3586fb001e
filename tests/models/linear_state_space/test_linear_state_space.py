"""LinearStateSpace: patterns, inputs, time-varying matrices and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from examples import monthly, with_gaps
from numpy.testing import assert_allclose
from oracles import random_cov
from scipy import optimize
from statsmodels.tools.sm_exceptions import HessianInversionWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore:Variance on the boundary")
T = 250


@pytest.fixture(scope="module")
def data():
    """Three channels of two AR(1) states, with an input in each equation."""
    rng = np.random.default_rng(0)
    u = pd.DataFrame(rng.standard_normal((T, 2)), columns=["rain", "heat"])
    x = rng.multivariate_normal([0.3, 0.3], [[1, 0.4], [0.4, 1]], T) + np.outer(u["rain"], [1, 0])
    for t in range(1, T):
        x[t] += x[t - 1] * [0.8, 0.6]
    y = x @ [[1, 0, 0.5], [0, 1, 0.5]] + np.outer(u["heat"], [1, 1, 1]) + 0.7 * rng.standard_normal((T, 3))
    return with_gaps(pd.DataFrame(y, columns=list("abc"))), u


BASE = {
    "design": [[1, 0], [0, 1], ["z", "z"]],
    "state_exog": "full",
    "state_intercept": "equal",
    "obs_exog": [[0, "h"]] * 3,
}
PATTERNS = {
    "tied": {"transition": [["p", 0.1], [0, "p"]], "state_cov": "equal", "obs_cov": "scalar"},
    "tied across matrices": {
        "transition": [["z", 0], ["t", "s"]],
        "state_cov": [["v", 0], [0, "w"]],
        "obs_cov": [["v", 0, 0], [0, "v", 0], [0, 0, "r"]],
    },
    "banded": {"transition": "diagonal", "obs_cov": [["r", "c", 0], ["c", "s", "c"], [0, "c", 0.5]]},
    "band of distinct entries": {"transition": "diagonal", "obs_cov": [["r", "c", 0], ["c", "s", "d"], [0, "d", "t"]]},
    "anchored": {"state_cov": [["q", "c"], ["c", 1.0]], "obs_cov": "equal"},
    "coefficient is a variance": {"transition": [["k", 0], [0, "p"]], "state_cov": [["k", 0], [0, "q"]]},
    "deterministic state": {"transition": [["p", 0], ["d", 0.5]], "state_cov": [["q", 0], [0, 0]]},
    "channel without noise": {"transition": "diagonal", "obs_cov": [["r", 0, 0], [0, "s", 0], [0, 0, 0]]},
    "full noise": {"transition": "diagonal", "obs_cov": "full", "state_cov": "diagonal"},
}


@pytest.mark.slow
@pytest.mark.parametrize("initial", ["estimated", "stationary"])
@pytest.mark.parametrize("name", PATTERNS)
def test_em_and_bfgs_honour_constraints_and_meet(data, name, initial):
    options = BASE | PATTERNS[name]
    model = se.LinearStateSpace(data[0], 2, exog=data[1], initial_state=initial, **options)
    best = model.fit()
    assert best.mle_retvals["converged"] and model.ssm.loglike() == pytest.approx(best.llf, rel=1e-10)
    em = model.fit_em(0.9 * best.params, maxiter=3000, tol=1e-11)
    assert em.em_history["llf"].is_monotonic_increasing and em.llf == pytest.approx(best.llf, abs=0.01)
    for results in (best, em):
        for matrix in ("transition", "design", "state_cov", "obs_cov"):
            if not isinstance(spec := options.get(matrix, ""), str):
                expected = [[results.params[e] if isinstance(e, str) else e for e in row] for row in spec]
                assert np.array_equal(getattr(results.matrices, matrix), expected)


def test_a_general_optimiser_on_statsmodels_filter_finds_nothing_higher(data):
    model = se.LinearStateSpace(data[0], 2, exog=data[1], **BASE, **PATTERNS["tied"])
    best = model.fit()

    def objective(x):
        model.update(x, transformed=False)
        return -model.ssm.loglike()

    found = optimize.minimize(objective, 0.9 * model.untransform_params(best.params), method="L-BFGS-B")
    assert best.llf - 0.01 < -found.fun <= best.llf + 1e-8


def test_inputs_act_in_their_own_row():
    u, blank = np.array([0, 0, 1.0, 0, 0]), np.full(5, np.nan)
    options = {"transition": [[0.5]], "state_exog": [[2.0]], "obs_exog": [[10.0]], "state_intercept": [1.0]}
    model = se.LinearStateSpace(
        blank, 1, exog=u, state_cov=[[1]], obs_cov=[[1]], initial_state=([4.0], [[0]]), **options
    )
    results, expected = model.smooth([]), [3, 2.5, 14.25, 3.125, 2.5625]
    for found in (results.signal, results.fittedvalues, results.predict()):
        assert_allclose(found, expected)
    assert_allclose(results.forecast(2, exog=[1.0, 0]), [14.28125, 3.140625])
    assert_allclose(results.simulate(2, [0, 0], [0, 0], [0.0], "end", exog=[0, 1.0]), [0, 13])


def test_local_linear_trend_equals_statsmodels():
    rng = np.random.default_rng(1)
    y = np.cumsum(np.cumsum(0.2 * rng.standard_normal(200)) + rng.standard_normal(200)) + rng.standard_normal(200)
    ours = se.LinearStateSpace(y, 2, transition=[[1, 1], [0, 1]], state_cov="diagonal", initial_state="diffuse").fit()
    theirs = sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True).smooth(ours.params[[2, 0, 1]])
    assert ours.llf == pytest.approx(theirs.llf, rel=1e-10) and ours.aic == pytest.approx(theirs.aic)
    assert ours.nobs_diffuse == theirs.nobs_diffuse == 2
    assert np.abs(theirs.model.score(theirs.params) * theirs.params).max() < 1e-4
    assert_allclose(ours.get_forecast(4).conf_int(), theirs.get_forecast(4).conf_int())


@pytest.fixture(scope="module")
def varying(data):
    rng = np.random.default_rng(2)
    return {
        "design": np.array([[1, 0], [0, 1], [0.5, 0.5]]) + 0.2 * rng.standard_normal((T, 3, 2)),
        "obs_cov": np.array([random_cov(rng, 3) + 0.3 * np.eye(3) for _ in range(T)]),
        "transition_scale": rng.uniform(0.5, 1.2, (T, 2)),
        "state_intercept": rng.standard_normal((T, 2)),
        "obs_exog": rng.standard_normal((T, 3, 2)) * 0.2,
    }


def test_time_varying_matrices_through_the_workflow(data, varying):
    frame, u = data
    head, tail = ({name: values[rows] for name, values in varying.items()} for rows in (slice(240), slice(240, None)))
    model = se.LinearStateSpace(frame[:240], 2, exog=u[:240], state_exog="full", **head)
    results = model.fit()
    assert results.mle_retvals["converged"] and model.ssm.loglike() == pytest.approx(results.llf, rel=1e-10)
    assert model.fit_em(tol=1e-11).llf == pytest.approx(results.llf, abs=1e-3)
    assert_allclose(results.matrices.design, head["design"])
    whole = results.apply(frame, exog=u, **varying)
    assert results.append(frame[240:], u[240:], **tail).llf == pytest.approx(whole.llf)
    assert results.llf + results.extend(frame[240:], u[240:], **tail).llf == pytest.approx(whole.llf)
    blank = results.apply(frame[:240].reindex(frame.index), exog=u, **varying)
    forecast = results.get_forecast(10, exog=u[240:], **tail)
    assert_allclose(forecast.conf_int(), blank.get_prediction(240).conf_int())
    with pytest.raises(ValueError, match="varies with time"):
        results.forecast(10, exog=u[240:])


def test_transition_scale_is_a_time_varying_transition(data, varying):
    A, scale = np.array([[0.7, 0.2], [-0.1, 0.5]]), varying["transition_scale"]
    scaled = se.LinearStateSpace(data[0][["a", "b"]], 2, transition=A, transition_scale=pd.DataFrame(scale))
    spelled = se.LinearStateSpace(data[0][["a", "b"]], 2, transition=np.array([A @ np.diag(row) for row in scale]))
    assert scaled.fit().llf == pytest.approx(spelled.fit().llf, abs=1e-7)


def test_unidentified_parameters_are_named(data):
    # The loading and the state's variance can trade off freely.
    model = se.LinearStateSpace(data[0]["a"], 1, design=[["z"]], state_cov=[["q"]], initial_state="stationary")
    with pytest.warns(HessianInversionWarning, match="do not identify z, q\\."):
        results = model.fit()
    identified = se.LinearStateSpace(data[0]["a"], 1, initial_state="stationary").fit()
    assert results.bse[["z", "q"]].isna().all() and "singular" in str(results.summary())
    assert_allclose(results.bse.dropna(), identified.bse.iloc[[0, 2]], rtol=1e-3)


def test_a_parameter_without_effect_is_named():
    model = se.LinearStateSpace(
        monthly()["a"], 2, transition="diagonal", state_cov="diagonal", initial_state="stationary"
    )
    with pytest.warns(HessianInversionWarning, match="identify transition.state2.state2, state_var.state2\\."):
        model.fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transition": "lower"}, "transition must be one of"),
        ({"transition": [["a", 0]]}, r"transition must .* shape \(2, 2\)"),
        ({"transition": [["a", None], [0, 1]]}, "transition holds None"),
        ({"transition": [["a", np.nan], [0, 1]]}, "transition holds nan"),
        ({"state_cov": [["a", "b"], ["c", "d"]]}, "state_cov must be symmetric"),
        ({"state_cov": [[1, 2], [2, 1]]}, "state_cov must be positive semidefinite"),
        ({"state_cov": [[0, "c"], ["c", "q"]]}, "state_cov fixes variance 0"),
        ({"state_cov": "zero", "obs_cov": "zero"}, "both zero"),
        ({"state_cov": [["q", 0], [0, 0]], "obs_cov": "zero", "transition": "diagonal"}, "zero variance"),
        ({"transition": "identity", "initial_state": "stationary"}, "unit circle"),
        ({"transition_scale": np.ones((400, 2)), "initial_state": "stationary"}, "transition_scale varies"),
        ({"transition_scale": np.ones((399, 2))}, "transition_scale has 399 rows"),
        ({"transition_scale": np.ones((400, 3))}, "transition_scale must have a column"),
        ({"design": np.full((400, 2, 2), np.inf)}, "design is missing or infinite"),
        ({"transition": [["a", "-a*a"], [0, 1]]}, "'-a.a' .* reads as arithmetic"),
        ({"transition": [["a", "1-a^2"], [0, 1]]}, "reads as arithmetic"),
        ({"transition": [["a", "2*a*b"], [0, 1]]}, "reads as arithmetic"),
        ({"transition_scale": monthly()[::-1]}, "transition_scale is on another index"),
        ({"state_exog": "full"}, "no exog"),
        ({"exog": np.arange(400), "obs_exog": "zero"}, "exog has no effect"),
        ({"initial_state": (np.zeros(3), np.eye(3))}, "initial_state"),
        ({"initial_state": (np.zeros(2), -np.eye(2))}, "initial_state must be positive semidefinite"),
        ({"k_states": 1}, "needs a state for each"),
    ],
)
def test_impossible_specifications_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        se.LinearStateSpace(monthly(), **({"k_states": 2} | options)).fit()
