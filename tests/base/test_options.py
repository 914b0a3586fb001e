"""statsmodels' options are honoured or refused."""

import numpy as np
import pytest
from cases import cases, every_model, statsmodels_models
from examples import first_order
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.statespace.kalman_filter import FILTER_CONCENTRATED, FILTER_UNIVARIATE

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")
one_of_each = cases(lambda case: case.is_statsmodels and not case.name.endswith(("dual", "separated", "generalized")))


@statsmodels_models
def test_what_the_engine_would_ignore_is_refused(case):
    model, params = case.fitted.model, case.fitted.params
    methods = [model.loglike, model.loglikeobs, model.score, model.score_obs, model.hessian, model.filter, model.smooth]
    for method in [*methods, model.opg_information_matrix, model.observed_information_matrix]:
        with pytest.raises(NotImplementedError, match="loglikelihood_burn"):
            method(params, loglikelihood_burn=5)
        with pytest.raises(TypeError, match="unexpected option 'transfromed'"):
            method(params, transfromed=False)
    bounds = [(0, 1)] * len(params)
    for call, message in [
        (lambda: model.fit(method="lbfgs", bounds=bounds), "bounds cannot be honoured"),
        (lambda: model.fit(method="minimize", min_method="TNC", bounds=bounds), "bounds cannot be honoured"),
        (lambda: model.fit(method="basinhopping", minimizer={"bounds": bounds}), "bounds cannot be honoured"),
        (lambda: model.fit(flags={"loglikelihood_burn": 2}), "loglikelihood_burn"),
        (lambda: model.fit(cov_kwds={"maxlags": 3}), "unexpected option 'maxlags'"),
        (lambda: model.loglike(params, filter_method=FILTER_CONCENTRATED), "filter_concentrated"),
        (lambda: model.set_filter_method(filter_concentrated=True), "filter_concentrated"),
        (lambda: model.__setitem__("obs_cov", np.eye(model.k_endog)), "would not see this matrix"),
        (lambda: case.fitted.apply(**case.rows(), fit_kwargs={"maxiter": 3}), "refit=True"),
    ]:
        with pytest.raises((NotImplementedError, TypeError, ValueError), match=message):
            call()
    assert model.loglike(params, loglikelihood_burn=0, filter_method=FILTER_UNIVARIATE) == case.fitted.llf


def test_an_option_that_the_method_lacks_draws_a_warning():
    model = se.EmbeddedVAR(first_order())
    expected = model.fit().params
    assert_array_equal(model.fit(retall=True, skip_hessian=True, bounds=None).params, expected)
    for name, value in {"tol": 1e-6, "maxfun": 500, "n_start": 30}.items():
        with pytest.warns(ValueWarning, match=f"Without effect: {name}.*'bfgs' are gtol") as caught:
            assert_array_equal(model.fit(**{name: value}).params, expected)
        assert [one.filename for one in caught] == [__file__]


@every_model
def test_saving_says_that_the_data_stay(case, tmp_path):
    with pytest.warns(ValueWarning, match="in spite of remove_data"):
        case.fitted.save(tmp_path / "fit", remove_data=True)


def test_further_starts_join_a_given_one_and_fixed_values_are_not_dropped():
    model = se.EmbeddedVAR(first_order())
    assert len(model.fit(model.start_params, n_starts=3).mle_retvals["start_llfs"]) == 3
    with model.fix_params({"L1.a.b": 0}), pytest.raises(ValueError, match="cannot honour fix_params"):
        model.select_order(2)


@pytest.mark.usefixtures("any_doubts")
@pytest.mark.parametrize("seed", range(6))
def test_newton_reaches_the_maximum(seed):
    y = se.simulate.noisy_var([[[0.6, 0.2], [-0.1, 0.5]]], 200, 0.25, rng=seed) + 1
    for model in (se.LinearStateSpace(y["y1"], 1, obs_intercept="full"), se.EmbeddedVAR(y), se.ICLSS(y, (1,))):
        results = model.fit(model.start_params, method="newton")
        assert results.mle_retvals["converged"] and results.llf >= model.fit(model.start_params).llf - 1e-3


@one_of_each
def test_a_simulation_smoother_follows_the_parameters_last_used(case):
    model, params = case.fitted.model.clone(**case.rows(0, 80)), case.fitted.params
    model.update(0.9 * params)
    smoother, draws = model.simulation_smoother(), []
    for use in (model.update, model.smooth, model.loglike):
        model.update(0.9 * params)
        use(params)
        smoother.simulate(rng=0)
        draws.append(smoother.simulated_state)
    assert_allclose(draws[1:], [draws[0]] * 2)
