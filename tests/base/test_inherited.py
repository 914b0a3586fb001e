"""Every public name of statsmodels' MLEModel and MLEResults is tested here or refused. A new one fails."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from examples import drifting, first_order, mixture, monthly
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")
MODELS = {
    "EmbeddedVAR": lambda: se.EmbeddedVAR(monthly(200), 2),
    "LinearStateSpace": lambda: se.LinearStateSpace(first_order(200), 2, obs_cov="scalar", initial_state="stationary"),
    "ICLSS": lambda: se.ICLSS(mixture(200), trend="n", obs_cov="scalar"),
    "TimeVaryingVAR": lambda: se.TimeVaryingVAR(drifting(200), 2, coef_cov=1e-4),
}


class Twin(MLEModel):
    """statsmodels' own class on the matrices of one of our models."""

    _start = None

    def __init__(self, endog, ours):
        super().__init__(endog, ours.k_states, k_posdef=ours.ssm.k_posdef, tolerance=0)
        self.ours, self._param_names, self._state_names = ours, ours.param_names, ours.state_names
        self.transform_params, self.untransform_params = ours.transform_params, ours.untransform_params

    def clone(self, endog, exog=None):
        return Twin(endog, self.ours)

    def update(self, params, **flags):
        self.ours.update(super().update(params, **flags))
        for name in self.ssm.shapes.keys() - {"obs"}:
            setattr(self.ssm, name, getattr(self.ours.ssm, name))
        if self.ssm.initialization is self._start:  # extend brings its own
            self._start = self.ours.ssm.initialization
            self.ssm.initialize(self._start)


@cache
def pair(name):
    ours = MODELS[name]().fit()
    twin = Twin(ours.model.data.orig_endog, ours.model)
    return ours, twin.smooth(ours.params.to_numpy(), cov_type="none" if name == "TimeVaryingVAR" else "approx")


def point(results):
    return 0.99 * results.params.to_numpy()


def first(results):
    return np.eye(len(results.params))[0]


def blank(results):
    return np.zeros((2, results.model.k_endog))


def fixed_score(results):
    with results.model.fix_params({results.model.param_names[0]: point(results)[0]}):
        return results.model.score(point(results)[1:])


def drawn_states(results):
    results.model.update(results.params)
    smoother = results.model.simulation_smoother()
    smoother.simulate(rng=0)
    return smoother.simulated_state


def attributes(names):
    return {name: (lambda item, name=name: getattr(item, name)) for name in names.split()}


# Calls that must give statsmodels' numbers. TimeVaryingVAR, whose likelihood is another, must give finite ones.
MODEL_CALLS = {
    name: (lambda r, call=call: call(r.model))
    for name, call in attributes(
        "endog k_constant k_endog k_states nobs loglikelihood_burn tolerance initial_variance"
    ).items()
} | {
    "filter": lambda r: r.model.filter(point(r), cov_type="none").filtered_state,
    "smooth": lambda r: r.model.smooth(point(r), cov_type="none").smoothed_state,
    "loglike": lambda r: r.model.loglike(point(r)),
    "loglikeobs": lambda r: r.model.loglikeobs(point(r)),
    "score": lambda r: r.model.score(point(r)),
    "score_obs": lambda r: r.model.score_obs(point(r)),
    "hessian": lambda r: r.model.hessian(point(r)),
    "observed_information_matrix": lambda r: r.model.observed_information_matrix(point(r)),
    "opg_information_matrix": lambda r: r.model.opg_information_matrix(point(r)),
    "fix_params": fixed_score,
    "handle_params": lambda r: r.model.handle_params(r.model.untransform_params(point(r)), transformed=False),
    "clone": lambda r: r.model.clone(r.model.endog[:50]).nobs,
    "prepare_data": lambda r: r.model.prepare_data()[0],
    "simulate": lambda r: r.model.simulate(point(r), 5, rng=0),
    "impulse_responses": lambda r: r.model.impulse_responses(point(r), 4)[:4],
    "simulation_smoother": drawn_states,
}
RESULTS_CALLS = attributes(
    """aic aicc bic hqic llf llf_obs mae mse sse nobs nobs_effective nobs_diffuse k_diffuse_states df_model df_resid
    loglikelihood_burn params fittedvalues resid use_t fixed_params forecasts forecasts_error forecasts_error_cov
    standardized_forecasts_error filtered_state filtered_state_cov predicted_state predicted_state_cov smoothed_state
    smoothed_state_cov smoothed_state_autocov smoothed_state_disturbance smoothed_state_disturbance_cov
    smoothed_measurement_disturbance smoothed_measurement_disturbance_cov smoothing_error scaled_smoothed_estimator
    scaled_smoothed_estimator_cov bse tvalues zvalues pvalues cov_params_default cov_params_approx cov_params_oim
    cov_params_opg cov_params_robust cov_params_robust_approx cov_params_robust_oim scale k_constant"""
) | {
    "conf_int": lambda r: r.conf_int(0.1),
    "cov_params": lambda r: r.cov_params(),
    "t_test": lambda r: r.t_test(first(r)).tvalue,
    "f_test": lambda r: r.f_test(first(r)).fvalue,
    "wald_test": lambda r: r.wald_test(first(r), scalar=True).statistic,
    "info_criteria": lambda r: r.info_criteria("bic", method="lutkepohl"),
    "test_normality": lambda r: r.test_normality("jarquebera"),
    "test_heteroskedasticity": lambda r: r.test_heteroskedasticity("breakvar"),
    "test_serial_correlation": lambda r: r.test_serial_correlation("ljungbox"),
    "states": lambda r: r.states.smoothed,
    "filter_results": lambda r: r.filter_results.kalman_gain,
    "smoother_results": lambda r: r.smoother_results.smoothed_forecasts,
    "predict": lambda r: r.predict(190, 199, dynamic=4),
    "get_prediction": lambda r: r.get_prediction(190, information_set="smoothed").conf_int(),
    "simulate": lambda r: r.simulate(2, blank(r), np.ones((2, r.model.ssm.k_posdef)), np.ones(r.model.k_states), 3),
    "impulse_responses": lambda r: r.impulse_responses(4, cumulative=True)[:4],
    "get_smoothed_decomposition": lambda r: r.model.smooth(r.params, cov_type="none").get_smoothed_decomposition()[0],
}
# The twin of TimeVaryingVAR cannot pass its last row; test_predictions.py holds these to the model's own filter.
BEYOND_THE_SAMPLE = {
    "forecast": lambda r: r.forecast(3),
    "get_forecast": lambda r: r.get_forecast(3).conf_int(),
    "apply": lambda r: r.apply(r.model.endog[:50]).llf,
    "append": lambda r: r.append(blank(r)).llf,
    "extend": lambda r: r.extend(blank(r)).llf,
    "news": lambda r: r.news(r.append(blank(r)), start=199, end=201).update_impacts,
}
SAME_LABELS = {"model": ["endog_names", "exog_names", "param_names", "state_names", "exog"]}
SAME_LABELS["results"] = ["param_names", "predicted_diffuse_state_cov", "forecasts_error_diffuse_cov"]
# These configure model.ssm, and nothing that the engine computes.
SSM_SETTINGS = {
    "set_filter_method": "filter_univariate",
    "set_inversion_method": "solve_lu",
    "set_stability_method": "stability_force_symmetry",
    "set_conserve_memory": "memory_no_gain",
    "set_smoother_output": "smoother_disturbance",
}
REFUSED = {
    "model": {
        "from_formula": lambda m: m.from_formula("a ~ b", None),
        "predict": lambda m: m.predict(None),
        "information": lambda m: m.information(None),
        "initialization": lambda m: setattr(m, "initialization", "diffuse"),
        "initialize_known": lambda m: m.initialize_known(0, 1),
        "initialize_stationary": lambda m: m.initialize_stationary(),
        "initialize_approximate_diffuse": lambda m: m.initialize_approximate_diffuse(),
    },
    "results": {"t_test_pairwise": lambda r: r.t_test_pairwise("a")},
}
# Each is asserted on by a test below, or by one that runs on the models of cases.py.
OTHERS = {
    "model": """fit fit_constrained start_params transform_params untransform_params transform_jacobian update ssm data
    initialize initialize_statespace""",
    "results": "model data summary plot_diagnostics save load remove_data initialize normalized_cov_params "
    "cov_kwds cov_type wald_test_terms",
}


def public(item):
    return {name for name in dir(item) if not name.startswith("_")}


def test_every_inherited_name_is_listed():
    theirs = pair("EmbeddedVAR")[1]
    listed = {"model": {*MODEL_CALLS, *SSM_SETTINGS, "ours"}, "results": {*RESULTS_CALLS, *BEYOND_THE_SAMPLE}}
    for kind, item in (("model", theirs.model), ("results", theirs._results)):
        assert public(item) == {*listed[kind], *SAME_LABELS[kind], *REFUSED[kind], *OTHERS[kind].split()}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_numbers_are_statsmodels(model):
    ours, theirs = pair(model)
    for name, call in [*MODEL_CALLS.items(), *RESULTS_CALLS.items(), *BEYOND_THE_SAMPLE.items()]:
        if (model, name) == ("TimeVaryingVAR", "news"):
            continue  # refused
        found = np.asarray(call(ours), dtype=float)
        if model == "TimeVaryingVAR":
            assert np.isfinite(found[..., 2:] if found.ndim else found).all(), name
            continue
        expected = np.asarray(call(theirs), dtype=float)
        # statsmodels' second derivatives, and all that follows from them, are differences with a long step.
        is_rough = (
            name.startswith("cov_") or name.endswith(("values", "_test")) or name in ("bse", "hessian", "conf_int")
        )
        tolerance = (3e-3 if is_rough else 1e-7) * np.abs(expected).max(initial=0)
        assert_allclose(found, expected, rtol=0, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("model", MODELS)
def test_labels_are_statsmodels(model):
    ours, theirs = pair(model)
    for name in SAME_LABELS["model"]:
        assert getattr(ours.model, name) == getattr(theirs.model, name), name
    for name in SAME_LABELS["results"]:
        assert getattr(ours, name) == getattr(theirs, name), name
    assert ours.data is ours.model.data and ours.data.row_labels.equals(theirs.data.row_labels)
    assert ours._results.normalized_cov_params is None and ours.cov_type == "approx"
    assert ours.cov_kwds["description"] in str(ours.summary())


@pytest.mark.parametrize("model", MODELS)
def test_refusals(model):
    results = pair(model)[0]
    for call in [*REFUSED["model"].values(), lambda m: setattr(m, "loglikelihood_burn", 1)]:
        with pytest.raises(NotImplementedError):
            call(results.model)
    for call in REFUSED["results"].values():
        with pytest.raises(NotImplementedError, match="formula"):
            call(results)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_settings_of_statsmodels_filter_leave_the_results_alone(model):
    fitted, other = pair(model)[0], MODELS[model]()
    for method, flag in SSM_SETTINGS.items():
        value = not getattr(other.ssm, flag)
        getattr(other, method)(**{flag: value})
        assert getattr(other.ssm, flag) == value
    other.initialize()
    results = other.smooth(fitted.params)
    results.initialize(other, results.params.to_numpy())
    results.remove_data()
    assert results.llf == fitted.llf
    assert_allclose(results.filtered_state, fitted.filtered_state)
    other.initialize_statespace(k_posdef=other.ssm.k_posdef)
    other.update(fitted.params)
    assert other.ssm.loglike() == pytest.approx(fitted.smoother_results.llf)


@pytest.mark.parametrize("model", MODELS)
def test_parameters_and_constraints(model):
    results = pair(model)[0]
    model, params = results.model, results.params
    x = model.untransform_params(params)
    assert_allclose(model.transform_params(x), params)
    steps = [model.transform_params(x + step) - model.transform_params(x - step) for step in np.eye(len(x))]
    assert_allclose(model.transform_jacobian(x), np.transpose(steps) / 2, atol=1e-10)
    terms = results.wald_test_terms(combine_terms=["obs_var"], scalar=True).table["statistic"]
    noise = np.eye(len(x))[params.index.str.contains("obs_var")]
    assert_allclose(terms, [*results.zvalues**2, results.wald_test(noise, scalar=True).statistic])
    held = model.fit_constrained({params.index[0]: params.iloc[0]})
    assert held.fixed_params == [params.index[0]] and model.loglike(model.start_params) < results.llf
    pd.testing.assert_series_equal(held.params, params, atol=1e-4)
