"""Faults in the data, their level and units, and what statsmodels itself gets wrong."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning, ValueWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning",
    "ignore::statsmodels.tools.sm_exceptions.HessianInversionWarning",
)
MACRO = sm.datasets.macrodata.load_pandas().data
NOISE = np.random.default_rng(0).standard_normal(80)
WALK = np.cumsum(lfilter([1], [1, -0.6], NOISE))
SARIMAX, ARIMA, VARMAX = sm.tsa.SARIMAX, sm.tsa.ARIMA, sm.tsa.VARMAX


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (SARIMAX(np.full(50, np.nan)), "missing in every row"),
        (sm.tsa.UnobservedComponents(np.full(50, np.nan), "lltrend", use_exact_diffuse=True), "missing in every row"),
        (SARIMAX(pd.Series(np.r_[NOISE[:9], np.inf, NOISE[9:]], name="gdp")), "'gdp' of endog is infinite at 9"),
        (ARIMA(np.full(60, 7.0), order=(1, 0, 0)), "constant at 7"),
        (VARMAX(pd.DataFrame({"a": NOISE, "b": 1.0})), "'b' of endog is constant"),
        (VARMAX(pd.DataFrame({"a": NOISE, "b": NOISE})), "duplicates"),
        (VARMAX(pd.DataFrame({"a": NOISE, "b": WALK, "c": NOISE + WALK})), "collinear"),
        (VARMAX(NOISE[:26].reshape(13, 2), order=(4, 0)), "no start_params"),
        (sm.tsa.UnobservedComponents(np.arange(50.0), "lltrend"), "exactly the model's trend"),
        (ARIMA(NOISE[:5], order=(4, 1, 4)), "too few rows"),
        (SARIMAX(NOISE[:13], order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)), "too few rows"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused_by_name(model, words):
    with pytest.raises(ValueError, match=words):
        se.fit(model)


def test_a_smoother_that_would_not_fit_in_memory_is_refused_before_the_search(monkeypatch):
    monkeypatch.setenv("STATESPACE_EM_MEMORY_GB", "0.01")
    with pytest.raises(ValueError, match="smoother for 40 states and 80 rows needs"):
        se.fit(sm.tsa.UnobservedComponents(WALK, "llevel", seasonal=40))


@pytest.mark.parametrize("make", [pd.date_range, pd.period_range])
def test_dates_that_were_dropped_draw_a_warning(make):
    series = pd.Series(WALK, make("2000-01-01", periods=80, freq="D"))
    assert not se.fit(SARIMAX(series, order=(1, 1, 0))).mle_retvals["notes"]
    with pytest.warns(ValueWarning, match="consecutive steps"):
        se.fit(SARIMAX(series.drop(series.index[[9, 30]]), order=(1, 1, 0)))


def test_a_default_start_on_a_bound_is_moved_inside():
    options = {"cycle": True, "damped_cycle": True, "stochastic_cycle": True, "autoregressive": 1}
    model = sm.tsa.UnobservedComponents(MACRO["infl"], "strend", **options)
    assert se.fit(model).llf > -449.8


FAR = {
    "ARMA": lambda y: SARIMAX(y["infl"], order=(1, 0, 1), trend="c"),
    "seasonal": lambda y: SARIMAX(y["infl"], MACRO["unemp"], (2, 0, 0), (1, 0, 0, 4), trend="ct"),
    "VARMAX": lambda y: VARMAX(y.to_numpy(), order=(2, 0)),
    "regressor": lambda y: SARIMAX(MACRO["unemp"].diff()[1:].to_numpy(), y["infl"][1:].to_numpy(), trend="c"),
    "VARMAX, regressor": lambda y: VARMAX(np.c_[y["tbilrate"], MACRO["unemp"]], y["infl"].to_numpy()),
}


@pytest.mark.parametrize("build", FAR.values(), ids=FAR)
def test_only_the_intercept_depends_on_the_level(build):
    data = MACRO[["infl", "tbilrate"]]
    near, far = (se.fit(build(data + level)) for level in (0, np.array([1e6, 1e4])))
    rest = np.array(["intercept" not in name for name in near.model.param_names])
    assert far.mle_retvals["converged"] and far.llf == pytest.approx(near.llf, abs=1e-5)
    assert_allclose(far.params[rest], near.params[rest], atol=1e-4)
    assert_allclose(far.bse[rest], near.bse[rest], rtol=1e-3)
    assert_allclose(far.mle_retvals["maxima"]["params"][0], far.params)


def test_the_error_of_a_far_intercept_is_that_of_statsmodels_hessian():
    model = FAR["ARMA"](MACRO + 50)
    results = se.fit(model)
    assert_allclose(results.bse, model.smooth(results.params, cov_type="approx").bse, rtol=1e-3)
    assert se.fit(model, results.params, maxiter=0).llf == pytest.approx(results.llf)
    with model.fix_params({"ar.L1": 0.9}):
        held = se.fit(model)
        assert held.llf == pytest.approx(model.fit(held.params.drop("ar.L1"), disp=False).llf, abs=1e-5)
    assert held.params["ar.L1"] == 0.9 and np.isfinite(held.bse.drop("ar.L1")).all()


def test_a_model_that_was_changed_by_hand_keeps_its_own_likelihood():
    model = FAR["ARMA"](MACRO + 50)
    model.ssm["obs_cov", 0, 0] = 1.0
    results = se.fit(model)
    assert results.llf == pytest.approx(model.fit(results.params, disp=False).llf, abs=1e-5)


@pytest.mark.parametrize("is_exact", [False, True])
def test_the_advice_for_tiny_units_works(is_exact):
    def fit(y):
        return se.fit(SARIMAX(y, order=(1, 1, 0), use_exact_diffuse=is_exact))

    with pytest.raises(ValueError, match=r"Rescale them, for example by 1e\+06$"):
        fit(1e-6 * (200 + WALK))
    assert fit(200 + WALK).params[0] == pytest.approx(0.696, abs=1e-3)


def test_a_burn_in_that_is_spent_on_gaps_draws_a_warning_whose_remedies_work():
    gapped = np.r_[np.full(5, np.nan), 50_000 + WALK]
    with pytest.warns(EstimationWarning, match="Begin the data after the gap"):
        se.fit(SARIMAX(gapped, order=(1, 1, 0), concentrate_scale=True))
    for model in SARIMAX(gapped[5:], order=(1, 1, 0)), SARIMAX(gapped, order=(1, 1, 0), use_exact_diffuse=True):
        assert se.fit(model).params[0] == pytest.approx(0.696, abs=1e-3)


@pytest.mark.parametrize(
    ("build", "column"),
    [
        (lambda x: SARIMAX(WALK, x, (1, 1, 0)), np.ones(80)),
        (lambda x: SARIMAX(WALK, x, (1, 1, 0), simple_differencing=True), np.ones(80)),
        (lambda x: SARIMAX(WALK, x, (1, 2, 0)), np.arange(80.0)),
        (lambda x: SARIMAX(WALK, x, (1, 0, 0), (0, 1, 0, 4)), 1.0 * (np.arange(80) % 4 == 1)),
        (lambda x: sm.tsa.UnobservedComponents(WALK, "llevel", exog=x), np.ones(80)),
    ],
)
def test_a_regressor_that_differencing_removes_is_named(build, column):
    exog = pd.DataFrame({"kept": NOISE[::-1], "lost": column})
    with pytest.warns(SpecificationWarning, match="removes lost from exog"):
        se.fit(build(exog))
    assert not any("removes" in note for note in se.fit(build(exog[["kept"]])).mle_retvals["notes"])


@pytest.mark.parametrize(("build", "options"), [(ARIMA, {}), (SARIMAX, {"concentrate_scale": True})])
def test_extend_warns_where_statsmodels_gets_it_wrong(build, options):
    y = 0.05 * np.arange(80) + NOISE
    results = se.fit(build(y[:78], order=(1, 0, 0), trend="ct", **options))
    for one in (results, results.append(y[78:79])):
        with pytest.warns(ValueWarning, match="Use append"):
            one.extend(y[79:])
    saved = pickle.dumps(results)
    assert b"statespace_em" not in saved and pickle.loads(saved).append(y[78:]).nobs == 80


def test_extend_is_silent_where_it_is_right(recwarn):
    results = se.fit(ARIMA(NOISE[:79], order=(1, 0, 0)))
    assert_allclose(results.extend(NOISE[79:]).forecast(2), results.append(NOISE[79:]).forecast(2))
    assert not any("Use append" in str(one.message) for one in recwarn)


def test_extend_warns_under_simple_differencing():
    results = se.fit(SARIMAX(WALK[:70], order=(1, 1, 0), simple_differencing=True))
    with pytest.warns(ValueWarning, match="Use append"):
        results.extend(WALK[70:])


def test_a_concentrated_scale_has_one_maximum_at_any_level():
    results = se.fit(SARIMAX(50_000 + WALK, order=(1, 1, 0), concentrate_scale=True))
    assert len(results.mle_retvals["maxima"]) == 1 and results.params[0] == pytest.approx(0.696, abs=1e-3)
