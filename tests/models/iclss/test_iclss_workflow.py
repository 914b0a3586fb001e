"""The statsmodels workflow and the shared input path on ICLSS, pure and generalized."""

import numpy as np
import pandas as pd
import pytest
from examples import mixture, with_gaps
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_hess_cs
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from statsmodels.tsa.arima_process import arma_impulse_response

import statespace_em as se

strict = pytest.mark.filterwarnings("error")
tolerant = pytest.mark.filterwarnings("error", "ignore::statsmodels.tools.sm_exceptions.ModelWarning")
both_forms = pytest.mark.parametrize("generalized", [False, True], ids=["pure", "generalized"])


@pytest.fixture(scope="module")
def data():
    frame = with_gaps(mixture(), 0.03)
    exog = pd.DataFrame({"u": np.random.default_rng(1).standard_normal(400)}, frame.index)
    return frame + exog.to_numpy() * [1, 2, 0] + 0.01 * np.arange(400)[:, None], exog


@pytest.fixture(scope="module")
def fits(data):
    return [se.ICLSS(data[0][:380], exog=data[1][:380], trend="ct", generalized=form).fit() for form in (False, True)]


@both_forms
@strict
def test_sources_mixing_and_summary(fits, data, generalized):
    results = fits[generalized]
    assert_allclose(results.sources, results.smoother_results.smoothed_state[[0, 2]].T, atol=1e-8)
    assert results.sources.index.equals(data[0].index[:380]) and results.mixing.index.tolist() == list("abc")
    assert_allclose(results.params.filter(like="beta"), [1, 2, 0], atol=0.2)
    assert results.remove_sources("s1").isna().equals(data[0][:380].isna())
    assert isinstance(results.apply(data[0].to_numpy(), data[1].to_numpy()).contribution(0), np.ndarray)
    text = str(results.summary())
    assert "ICLSS(2, 2)" in text and "mixing.b.s2" in text and "nan" not in text
    assert results.em_history["llf"].is_monotonic_increasing and results.em_history["llf"].iloc[-1] <= results.llf


@strict
def test_both_forms_give_one_answer(fits):
    pure, general = fits
    assert general.llf == pytest.approx(pure.llf, abs=1e-8)
    for results in (general, general.to_pure()):
        assert_allclose(results.params[pure.params.index], pure.params, atol=1e-6)
        assert_allclose(results.bse[pure.params.index], pure.bse, rtol=1e-3)
    assert general.params["state_var.L1.s1"] == pytest.approx(general.params["ma.L1.s1"] ** 2)
    assert any("not identified" in note for note in general.notes)


@strict
def test_standard_errors_equal_complex_steps_through_statsmodels():
    results = se.ICLSS(mixture(300), trend="n", obs_cov="scalar").fit()
    hessian = approx_hess_cs(results.params.to_numpy(), results.model.loglike)
    assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=2e-3)


def test_impulse_responses_are_those_of_the_arma_source(fits):
    results = fits[0]
    own = arma_impulse_response(np.r_[1, -results.ar_coefs["s2"]], np.r_[1, results.ma_coefs["s2"]], 6)
    assert_allclose(results.impulse_responses(5, "s2"), np.outer(own, results.mixing["s2"]))


@both_forms
@strict
def test_panels(generalized):
    panels = {"x": mixture(300, 1), "y": with_gaps(mixture(150, 2)), "z": mixture(20, 3)}
    results = se.ICLSS(panels, generalized=generalized).fit()
    alone = {key: results.apply(panel) for key, panel in panels.items()}
    assert results.mle_retvals["converged"] and results.llf == pytest.approx(sum(one.llf for one in alone.values()))
    assert results.model.ssm.loglike() == pytest.approx(results.llf)
    assert_allclose(results.sources.loc["y"], alone["y"].sources)
    assert_allclose(results.forecast(2).loc["z"], alone["z"].forecast(2))
    assert_allclose(results.impulse_responses(3, "s2"), alone["x"].impulse_responses(3, "s2"))
    assert results.contribution(0).index.equals(results.sources.index) and results.plot_sources().axes


@pytest.mark.slow
@tolerant
@both_forms
@pytest.mark.parametrize(
    "fixed",
    [
        {"ma.L1.s2": 0.0},
        {"ma.L1.s1": 0.5},
        {"mixing.a.s2": 0.0},
        {"mixing.b.s1": 1.0},
        {"ar.L1.s2": 1.2, "obs_var.a": 0.4},
    ],
    ids=str,
)
def test_fixed_parameters(generalized, fixed):
    model = se.ICLSS(mixture(), generalized=generalized)
    free = model.fit()
    with model.fix_params(fixed):
        results, by_em = model.fit(), model.fit_em(maxiter=10, tol=0)
        assert np.abs(model.score(results.params, transformed=True))[-3:].max() < 0.05
    for one in (results, by_em):
        assert one.params[list(fixed)].to_dict() == fixed and one.bse[list(fixed)].isna().all()
    assert by_em.em_history["llf"].is_monotonic_increasing and results.mle_retvals["converged"]
    assert by_em.llf - 1e-3 <= results.llf <= free.llf + 1e-3


def test_a_restriction_that_holds_costs_nothing_whichever_source_it_names():
    model = se.ICLSS(mixture())
    free = model.fit()
    for name, value in [("ar.L1.s2", free.params["ar.L1.s1"]), ("mixing.a.s1", -free.params["mixing.a.s1"])]:
        assert model.fit_constrained({name: value}).llf == pytest.approx(free.llf, abs=1e-5)


@tolerant
def test_a_fixed_term_that_no_usual_start_survives():
    results = se.ICLSS(mixture()["a"], (2,)).fit_constrained({"ar.L1.s1": -1.9})
    assert results.params["ar.L1.s1"] == -1.9 and results.source_summary()["stable"].all()


@pytest.mark.slow
@both_forms
@strict
def test_bootstrap_agrees_with_the_hessian(generalized):
    results = se.ICLSS(mixture(1500), generalized=generalized).fit()
    draws = results.bootstrap(40, rng=0)
    assert draws.n_failed == 0 and (draws.params.filter(like="ma.").abs() <= 1 + 1e-9).all(axis=None)
    assert (draws.bse / results.bse).filter(regex="^(ar|mixing)").between(0.6, 1.6).all()


@pytest.mark.slow
@tolerant
@both_forms
@pytest.mark.parametrize("initial", ["diffuse", "estimated", (np.ones(4), 0.5)], ids=str)
def test_initial_states(initial, generalized):
    results = se.ICLSS(mixture(), generalized=generalized, initial_state=initial).fit()
    assert results.mle_retvals["converged"] and results.source_summary()["invertible"].all()
    assert results.model.ssm.loglike() == pytest.approx(results.llf, rel=1e-9)
    assert se.separation_error(results.sources, se.ICLSS(mixture()).fit().sources) < 0.1


@tolerant
@both_forms
def test_callback_and_iteration_limit(generalized):
    model, seen = se.ICLSS(mixture(), generalized=generalized), []
    with pytest.warns(ConvergenceWarning, match="maxiter=2"):
        results = model.fit(model.start_params, maxiter=2, callback=seen.append)
    assert not results.mle_retvals["converged"] and len(seen) == 2
    assert model.loglike(seen[-1], transformed=False) == pytest.approx(results.llf)


@tolerant
@pytest.mark.parametrize(
    "endog",
    [mixture(12), [mixture(4, seed) for seed in range(40)], with_gaps(mixture(120), 0.6)],
    ids=["short", "short panels", "sparse"],
)
def test_scarce_data_give_a_finite_fit(endog):
    results = se.ICLSS(endog, (2, 1)).fit()
    assert np.isfinite(results.llf) and results.sources.notna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"orders": 2}, TypeError, "one order for each source"),
        ({"orders": ()}, ValueError, "orders is empty"),
        ({"orders": (2, 0)}, ValueError, "orders must be at least 1"),
        ({"orders": (2, 1.5)}, TypeError, "orders must be an integer"),
        ({"orders": (100_000,)}, ValueError, "GB of memory"),
        ({"orders": (40, 40)}, ValueError, "too few rows"),
        ({"generalized": "yes"}, TypeError, "True or False"),
        ({"obs_cov": "zero"}, ValueError, "3 channels without noise"),
        ({"obs_cov": np.tile(np.eye(3), (60, 1, 1))}, ValueError, "constant"),
        ({"initial_state": (np.zeros(3), 1)}, ValueError, r"shapes \(4,\)"),
    ],
)
def test_bad_specifications(options, error, message):
    with pytest.raises(error, match=message):
        se.ICLSS(mixture(60), **options).fit()


@tolerant
@pytest.mark.parametrize(
    ("endog", "orders"),
    [(np.random.default_rng(0).standard_normal((300, 2)), (1,)), (se.simulate.galka_arma(300, rng=0).observed, (2, 2))],
    ids=["no source", "weak zeros"],
)
def test_an_unbounded_diffuse_likelihood_is_reported(endog, orders):
    model = se.ICLSS(endog, orders, initial_state="diffuse")
    with pytest.warns(ConvergenceWarning, match="grows without bound"):
        results = model.fit()
    assert not results.mle_retvals["converged"] and not any("zero state variance" in note for note in results.notes)
    assert results.llf == pytest.approx(model.loglike(se.ICLSS(endog, orders).fit().params), abs=0.01)


@tolerant
def test_a_regular_diffuse_maximum_is_found_on_integrated_data():
    endog = mixture().cumsum()
    model = se.ICLSS(endog, initial_state="diffuse")
    results = model.fit()
    assert results.mle_retvals["converged"] and results.bse.filter(like="ar.L").notna().all()
    assert results.llf >= model.loglike(se.ICLSS(endog).fit().params)


@tolerant
@pytest.mark.parametrize("value", [1.0, 2.0])
def test_a_large_fixed_covariance_in_a_generalized_block(value):
    model = se.ICLSS(mixture(), generalized=True)
    results = model.fit_constrained({"ma.L1.s1": value})
    # A noise of full rank with this first row still has the spectrum of the unrestricted fit.
    assert results.params["ma.L1.s1"] == value and results.llf == pytest.approx(model.fit().llf, abs=1e-3)
