"""Entries that are linear in the parameters, names of states, and specifications that may not be what was meant."""

import numpy as np
import pytest
import statsmodels.api as sm
from examples import monthly
from oracles import derivative
from scipy import optimize
from statsmodels.tools.sm_exceptions import SpecificationWarning

import statespace_em as se

Y = monthly(200)


@pytest.mark.parametrize(
    ("entry", "value"),
    [
        ("2*a", 0.6), ("-a", -0.3), ("1 - a", 0.7), ("1-a", 0.7), ("a + 0.5*b", 0.4), ("a/2", 0.15), ("a*2 - b", 0.4),
        ("(a + b)/2", 0.25), ("1e-1*a - -b", 0.23), ("2*3", 6), ("a - a", 0), ("+a", 0.3),
    ],
)  # fmt: skip
def test_an_entry_has_its_value(entry, value):
    model = se.LinearStateSpace(Y, 2, transition=[["a", 0], [0, "b"]], state_intercept=[entry, 0], initial_state=(0, 1))
    assert model.k_params == 7
    assert model.smooth([0.3, 0.2, 1, 0, 1, 1, 1]).state_intercept[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("a*b", "not linear"), ("a^2", r"'\^' is out of place"), ("1 / a", "not linear"), ("a/0", "by zero"),
        ("1 +", "ends too early"), ("2*(a", "not closed"), ("1 + 2a", "'a' is out of place"), ("1e999*a", "not finite"),
        ("-" * 99 + "a", "too deeply"), ("2*print('x')", "out of place"),
    ],
)  # fmt: skip
def test_other_arithmetic_is_refused(entry, cause):
    with pytest.raises(ValueError, match=f"reads as arithmetic, but .*{cause}"):
        se.LinearStateSpace(Y, 2, transition=[[entry, 0], [0, 1]])


@pytest.mark.parametrize("name", ["2a", "exp(a)", "b-a", "a/b", "1 \u2212 a", "1 \u2013 a", "\u2212a", "2\u00d7a"])
def test_a_name_that_looks_like_arithmetic_works_and_warns(name):
    with pytest.warns(SpecificationWarning, match="look like arithmetic"):
        results = se.LinearStateSpace(Y, 2, transition=[["a", 0], [0, name]]).fit(n_starts=1)
    assert results.params[name] != results.params["a"]


SPECIFICATIONS = {
    "rotation": {"transition": [["c", "s"], ["-s", "c"]], "state_cov": "scalar"},
    "weights": {"transition": [["a", "0.9 - a"], [0, "0.5*a + 0.5*lambda"]], "state_cov": "diagonal"},
    "ratio": {"transition": "diagonal", "state_cov": [["q", 0], [0, "2*q"]], "obs_cov": [["0.1*q", 0], [0, "r"]]},
    "shared noise": {"transition": "diagonal", "state_cov": [["c + u", "c"], ["c", "c + v"]], "obs_cov": "zero"},
    "shares": {"transition": "diagonal", "design": "diagonal", "state_cov": [["p", 0], [0, "1 - p"]]},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_em_and_bfgs_reach_the_maximum_of_statsmodels_filter(name, any_doubts, tmp_path):
    model = se.LinearStateSpace(Y - Y.mean(), 2, initial_state="stationary", **SPECIFICATIONS[name])
    start, results = model.start_params, model.fit()
    direction = 0.01 * np.random.default_rng(0).standard_normal(len(start))
    assert model.score(start) @ direction == pytest.approx(derivative(model.loglike, start, direction), rel=1e-6)
    model.update(results.params)
    assert model.ssm.loglike() == pytest.approx(results.llf, abs=1e-7) and results.mle_retvals["converged"]
    onward = optimize.minimize(lambda params: -model.loglike(params), results.params, method="Nelder-Mead")
    assert -onward.fun < results.llf + 1e-4
    history = model.fit_em(maxiter=300).em_history["llf"]
    assert (np.diff(history) > -1e-8).all() and history.iloc[-1] > results.llf - 0.5
    results.save(tmp_path / "fit.zip")
    assert se.load(tmp_path / "fit.zip").llf == results.llf


def test_a_term_can_be_fixed(any_doubts):
    summed = se.LinearStateSpace(Y, 2, transition=[["a + b", 0], [0, "a - b"]], initial_state=(0, 1))
    tied = se.LinearStateSpace(Y, 2, transition=[["0.5 + b", 0], [0, "0.5 - b"]], initial_state=(0, 1))
    assert summed.fit_constrained({"a": 0.5}).llf == pytest.approx(tied.fit().llf, abs=1e-4)
    assert summed.fit().llf == pytest.approx(summed.clone(Y, transition="diagonal").fit().llf, abs=1e-4)


@pytest.mark.parametrize("build", [se.EmbeddedVAR, se.ICLSS, se.TimeVaryingVAR])
def test_the_other_models_take_sums_in_their_noise(build, any_doubts):
    model = build(Y, 2 if build is not se.ICLSS else (2, 2), obs_cov=[["r", 0], [0, "2*r"]])
    results = model.fit(n_starts=1)
    assert np.diag(results.matrices.obs_cov) == pytest.approx(results.params["r"] * np.array([1, 2]))
    other = results.params.copy()
    other["r"] = 1.05 * other["r"] + 1e-3
    assert results.mle_retvals["converged"] and model.loglike(other) < results.llf


def test_state_names(any_doubts):
    results = se.LinearStateSpace(Y, 2, state_names=["fast", "slow"]).fit(n_starts=1)
    assert {"transition.fast.slow", "state_var.slow", "initial_state.fast"} < set(results.params.index)
    assert results.apply(Y[:50]).states.smoothed.columns.tolist() == ["fast", "slow"]
    assert [axes.get_ylabel() for axes in results.plot_states().axes] == ["fast", "slow"]
    with pytest.raises(ValueError, match="2 different names"):
        se.LinearStateSpace(Y, 2, state_names=["fast", "fast"])


def test_state_exog_beside_the_default_obs_exog_warns(any_doubts, tmp_path):
    options = {"exog": np.random.default_rng(0).standard_normal(len(Y)), "state_exog": "full"}
    with pytest.warns(SpecificationWarning, match='obs_exog="zero"'):
        results = se.LinearStateSpace(Y, 2, **options).fit(n_starts=1)
    chosen = se.LinearStateSpace(Y, 2, obs_exog="full", **options).fit(n_starts=1)
    assert chosen.llf == results.llf and chosen.notes == results.notes[1:]
    results.save(tmp_path / "fit.zip")
    assert se.load(tmp_path / "fit.zip").notes == results.notes


def test_sums_at_a_singular_covariance_do_not_pass_as_converged(any_doubts):
    levels = sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons"]]
    options = {"transition": "diagonal", "state_cov": [["a + b", "a"], ["a", "a + c"]], "initial_state": "stationary"}
    model = se.LinearStateSpace(100 * np.log(levels).diff()[1:101], 2, **options)
    for results in (model.fit_em(), model.fit(n_starts=1)):
        assert not results.mle_retvals["converged"] and "state_cov has become singular" in results.notes[0]
