"""The recorded route of ``se.fit``, against each model's own transform, update and log-likelihood."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import ARIMA, SARIMAX, VARMAX, DynamicFactor, DynamicFactorMQ, UnobservedComponents

import statespace_em as se
from statespace_em.statsmodels_fit.recording import RecordedObjective
from statespace_em.statsmodels_fit.routes import first_point, objectives

pytestmark = pytest.mark.filterwarnings("ignore")
US = macrodata.load_pandas().data.set_index(pd.period_range("1959", periods=203, freq="Q"))[:80]
GROWTH = 100 * np.log(US[["realgdp", "realcons", "realinv", "realdpi"]]).diff()[1:]
ONE, TWO, THREE, INPUT = GROWTH["realgdp"], GROWTH.iloc[:, :2], GROWTH.iloc[:, :3], GROWTH[["realdpi"]]
LEVEL, GAPS = ONE.cumsum(), THREE.mask(np.random.default_rng(0).random(THREE.shape) < 0.15)
MONTHLY = pd.DataFrame(GROWTH.to_numpy(), pd.period_range("2000-01", periods=79, freq="M"), list("abcd"))
QUARTERLY = MONTHLY.sum(axis=1).groupby(MONTHLY.index.asfreq("Q")).mean().to_frame("q")[:-1] + ONE.to_numpy()[:26, None]
# One series starts late, one ends early, and one has a gap.
RAGGED = GROWTH.assign(more=ONE.to_numpy()[::-1])
RAGGED.iloc[:5, 0] = RAGGED.iloc[-4:, 1] = RAGGED.iloc[30, 2] = np.nan
CYCLE = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
OPTIONS = {
    "arma": partial(SARIMAX, ONE, order=(3, 0, 2), trend="c"),
    "some-lags": partial(SARIMAX, GAPS["realgdp"], order=((1, 0, 1), 0, (0, 1))),
    "trend-and-input": partial(SARIMAX, LEVEL, INPUT, (1, 1, 1), trend="ct"),
    "seasonal": partial(SARIMAX, LEVEL, order=(1, 1, 1), seasonal_order=(2, 1, 1, 4)),
    "seasonal-exact": partial(SARIMAX, LEVEL, order=(0, 1, 1), seasonal_order=(0, 1, 1, 4), use_exact_diffuse=True),
    "hamilton": partial(
        SARIMAX, LEVEL, INPUT, (2, 1, 1), trend="ct", simple_differencing=True, hamilton_representation=True
    ),
    "not-enforced": partial(SARIMAX, ONE, order=(1, 0, 1), enforce_stationarity=False, enforce_invertibility=False),
    "noise": partial(SARIMAX, ONE, measurement_error=True),
    "concentrated": partial(SARIMAX, LEVEL, order=(1, 1, 0), trend="c", measurement_error=True, concentrate_scale=True),
    "state-regression": partial(SARIMAX, ONE, INPUT, mle_regression=False, time_varying_regression=True),
    "ARIMA": partial(ARIMA, LEVEL, INPUT, order=(2, 1, 0), trend="t"),
    "constant": partial(UnobservedComponents, ONE, "fixed intercept"),
    "irregular": partial(UnobservedComponents, ONE, "irregular"),
    "late-level": partial(UnobservedComponents, LEVEL.mask(np.arange(79) < 3), "lltrend"),
    "late-level-exact": partial(UnobservedComponents, LEVEL.mask(np.arange(79) < 3), "lltrend", use_exact_diffuse=True),
    "structural": partial(UnobservedComponents, LEVEL, "strend", seasonal=4, autoregressive=2, exog=INPUT, **CYCLE),
    "exact-cycle": partial(UnobservedComponents, LEVEL, "llevel", autoregressive=1, use_exact_diffuse=True, **CYCLE),
    "harmonics": partial(UnobservedComponents, LEVEL, "rwdrift", freq_seasonal=[{"period": 7, "harmonics": 2}]),
    "state-input": partial(UnobservedComponents, LEVEL, "llevel", exog=INPUT, mle_regression=False),
    "var": partial(VARMAX, THREE, order=(3, 0)),
    "varma": partial(VARMAX, TWO, order=(1, 2), trend="n", error_cov_type="diagonal"),
    "varx": partial(VARMAX, GAPS, INPUT, trend="ct", measurement_error=True),
    "var-not-enforced": partial(VARMAX, TWO, enforce_stationarity=False),
    "factors": partial(DynamicFactor, GAPS, 2, 2),
    "static-factor": partial(DynamicFactor, THREE, 1, 0, INPUT, error_cov_type="scalar"),
    "factor-ar": partial(DynamicFactor, THREE, 1, 1, error_order=2),
    "factor-var": partial(DynamicFactor, THREE, 1, 1, error_order=1, error_var=True),
    "factor-full": partial(DynamicFactor, GAPS, 1, 1, error_cov_type="unstructured"),
    "mixed": partial(DynamicFactorMQ, MONTHLY, endog_quarterly=QUARTERLY, factor_orders=2),
    "ragged-ar": partial(DynamicFactor, RAGGED, 1, 2, np.cos(np.arange(79.0)), error_order=1),
    "blocks": partial(
        DynamicFactorMQ,
        MONTHLY,
        factors={"a": ["f", "g"], "b": ["f", "g"], "c": ["f", "h"], "d": ["f", "h"]},
        factor_orders={("f", "g"): 2},
        idiosyncratic_ar1=False,
    ),
}


def objective_of(model):
    return next(objectives(model, first_point(model)))


def nearby(objective, count=8):
    """Return points around the start, at which no parameter has a special value."""
    return objective.start + 0.1 * objective.typical * np.random.default_rng(1).normal(
        size=(count, len(objective.start))
    )


def own_loglike(model, params):
    model.ssm.tolerance = 0
    return model.loglike(params, includes_fixed=True)


@pytest.mark.parametrize("name", OPTIONS)
def test_the_transform_and_the_likelihood_are_the_models_own(name):
    model = OPTIONS[name]()
    objective = objective_of(model)
    start = objective.start
    assert isinstance(objective, RecordedObjective)
    objective, points = pickle.loads(pickle.dumps(objective)), nearby(objective)
    model.update(objective.params_at(start))
    if isinstance(model, VARMAX):
        # The recorded transform is the model's where the noise has the covariance of the start.
        is_noise = np.char.startswith(model.param_names, "s")
        points[:, is_noise] = start[is_noise]
    expected = [model.transform_params(x[: len(model.param_names)]) for x in points]
    assert_allclose([objective.params_at(x) for x in points], expected, rtol=1e-9, atol=1e-12)
    for x, params in zip(points, expected, strict=True):
        if model.ssm.filter_concentrated:
            x[-1] = np.sqrt(model.filter(params, return_ssm=True).scale)
        assert objective.value(x) == pytest.approx(own_loglike(model, params), rel=1e-7)
    assert_allclose(objective.batch.at_params(points)[0], [objective.value(x) for x in points], rtol=1e-8)


@pytest.mark.parametrize("name", OPTIONS)
def test_the_gradient_is_that_of_finite_differences(name):
    model = OPTIONS[name]()
    objective = objective_of(model)
    x = (points := nearby(objective))[0]
    # A vague initial state leaves the likelihood some ten digits, so the steps are long and the formula of order four.
    steps = 2e-3 * np.diag(np.minimum(objective.scale(x), objective.typical))
    change = {
        k: np.array([objective.value(x + k * step) - objective.value(x - k * step) for step in steps]) for k in (1, 2)
    }
    expected = (8 * change[1] - change[2]) / 12
    for gradient in objective.value_and_gradient(x)[1], objective.batch.at_params(points)[1][0]:
        assert_allclose(steps @ gradient, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "fixed"),
    [
        ("arma", {"intercept": 0.2, "sigma2": 1.5}),
        ("structural", {"frequency.cycle": 0.4}),
        ("factors", {"loading.f2.realgdp": 0}),
    ],
)
def test_fixed_parameters_are_constants(name, fixed):
    model = OPTIONS[name]()
    with model.fix_params(fixed):
        objective = objective_of(model)
        params = objective.params_at(x := nearby(objective)[0])
        assert isinstance(objective, RecordedObjective) and len(x) == len(params) - len(fixed)
        assert [params[model.param_names.index(key)] for key in fixed] == list(fixed.values())
        assert objective.value(x) == pytest.approx(own_loglike(model, params), rel=1e-7)


def test_the_models_code_is_not_called_for_each_step(monkeypatch):
    calls, update = [], SARIMAX.update
    monkeypatch.setattr(SARIMAX, "update", lambda *args, **kwargs: calls.append(1) or update(*args, **kwargs))
    results = se.fit(OPTIONS["arma"]())
    assert results.mle_retvals.converged and len(calls) < 12 < len(results.mle_retvals.start_llfs)


@pytest.mark.parametrize("name", ["trend-and-input", "seasonal-exact", "concentrated", "late-level", "factor-ar"])
def test_a_subclass_takes_the_general_route_to_the_same_result(name):
    build = OPTIONS[name]
    model = type("Own", (build.func,), {})(*build.args, **build.keywords)
    assert not isinstance(objective_of(model), RecordedObjective)
    recorded = se.fit(build())
    general = se.fit(model, 0.99 * recorded.params)
    assert general.llf == pytest.approx(recorded.llf, abs=1e-3)
    # From the same point, so that the two Hessians are taken at the same point.
    general, recorded = (se.fit(one, recorded.params) for one in (model, build()))
    inside = [name for name in recorded.params.index if name not in " ".join(recorded.mle_retvals.notes)]
    assert_allclose(general.bse[inside], recorded.bse[inside], rtol=2e-3)


@pytest.mark.parametrize("change", [np.abs, lambda params: params * (2 if params.dtype == object else 1)])
def test_a_recording_that_fails_or_is_wrong_leaves_the_general_route(monkeypatch, change):
    expected, update = se.fit(UnobservedComponents(LEVEL, "llevel")), UnobservedComponents.update
    monkeypatch.setattr(UnobservedComponents, "update", lambda self, params, **kw: update(self, change(params), **kw))
    model = UnobservedComponents(LEVEL, "llevel")
    assert not isinstance(objective_of(model), RecordedObjective)
    assert se.fit(model).llf == pytest.approx(expected.llf)


@pytest.mark.parametrize("options", [{}, {"trend": "c"}, {"concentrate_scale": True}, {"use_exact_diffuse": True}])
def test_the_differences_of_a_seasonal_arima_have_its_likelihood(options):
    model = SARIMAX(LEVEL, INPUT, (1, 1, 1), (0, 1, 1, 12), **options)
    objective = objective_of(model)
    assert objective.simplified.likelihood.layout.k_states == model.k_states - 13
    own, differenced = (one.batch.at_params(nearby(objective))[0] for one in (objective, objective.simplified))
    # The rows that only tell of diffuse states add a constant.
    assert_allclose(own - own[0], differenced - differenced[0], atol=1e-3)


@pytest.mark.parametrize("level", [0, 1e5])
def test_a_search_on_the_differences_ends_at_the_models_own_maximum(level):
    """At a high level the model's initial state is not vague, and its maximum is not that of the differences."""
    build = partial(SARIMAX, level + LEVEL.mask(np.arange(79) == 40), order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))
    results, theirs = se.fit(build()), build().fit(disp=False)
    assert results.mle_retvals.converged and results.llf > theirs.llf - 1e-4
    table = results.mle_retvals.maxima
    assert_allclose(table["llf"], [own_loglike(build(), params) for params in table["params"]], rtol=1e-7)


def test_a_long_structural_model_ends_at_its_own_maximum():
    rng = np.random.default_rng(0)
    model = UnobservedComponents(rng.normal(size=5000).cumsum() + 2 * rng.normal(size=5000), "llevel")
    assert objective_of(model).simplified is not None
    results = se.fit(model)
    assert np.abs(model.score(results.params) * results.bse).max() < 1e-3
    assert_allclose(results.bse, model.smooth(results.params, cov_type="approx").bse, rtol=1e-3)


@pytest.mark.parametrize(("name", "saved"), [("ragged-ar", 3), ("mixed", 3)])
def test_a_series_own_autoregressive_error_takes_no_state(name, saved):
    model = OPTIONS[name]()
    assert objective_of(model).likelihood.layout.k_states == model.k_states - saved
