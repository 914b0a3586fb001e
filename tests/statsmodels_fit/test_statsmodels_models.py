"""``se.fit`` on statsmodels' own models."""

import pickle
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from published_models import MODELS
from statsmodels.datasets import elnino, macrodata, nile
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, PrecisionWarning
from statsmodels.tsa.api import SARIMAX, VARMAX, DynamicFactorMQ, UnobservedComponents
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.mlemodel import MLEModel

import statespace_em as se
from statespace_em.statsmodels_fit.inference import start_bias

US = macrodata.load_pandas().data.set_index(pd.period_range("1959", periods=203, freq="Q"))
GROWTH = 100 * np.log(US[["realgdp", "realcons", "realinv", "realdpi"]]).diff()[1:]
NILE = nile.load_pandas().data["volume"]


class Level(MLEModel):
    """A local level, with a hook for what a user's own `update` might do."""

    start_params, param_names = np.array([1e4, 1e3]), ["noise", "step"]

    def __init__(self, endog, also=lambda model, params: None):
        super().__init__(endog, k_states=1, initialization="diffuse")
        self["design", 0, 0] = self["transition", 0, 0] = self["selection", 0, 0] = 1
        self.also = also

    def transform_params(self, unconstrained):
        return np.exp(unconstrained)

    def untransform_params(self, constrained):
        return np.log(constrained)

    def update(self, params, **kwargs):
        params = super().update(params, **kwargs)
        self["obs_cov", 0, 0], self["state_cov", 0, 0] = params
        self.also(self, params)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", MODELS)
def test_published_maxima_are_reached(name):
    """Two starts keep this quick; test_default_search.py has the default search."""
    build, published = MODELS[name]
    results = se.fit(build(), n_starts=2)
    # Stata holds its data in single precision.
    assert results.llf > published - 1e-3
    if name == "DynamicFactor-dfm2":
        # It has no maximum: the likelihood levels off as the transition grows without bound.
        assert np.isnan(results.bse.filter(like="L1.")).any() and "do not identify" in str(results.summary())
    else:
        assert results.mle_retvals.converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_fit_goes_on_where_statsmodels_stops_short():
    build = MODELS["DynamicFactor-dfm_exog2"][0]
    assert se.fit(build()).llf > build().fit(disp=False).llf + 100


OTHERS = {
    "trend-and-regressors": partial(SARIMAX, GROWTH["realcons"], GROWTH[["realdpi"]], (1, 0, 1), trend="ct"),
    "state-regression": partial(
        SARIMAX, GROWTH["realcons"], GROWTH[["realdpi"]], time_varying_regression=True, mle_regression=False
    ),
    "concentrated": partial(SARIMAX, GROWTH["realgdp"], order=(1, 0, 1), trend="c", concentrate_scale=True),
    "concentrated-burn": partial(SARIMAX, US["unemp"], order=(1, 1, 0), concentrate_scale=True),
    "ARIMA": partial(ARIMA, US["unemp"], order=(2, 1, 0), trend="t"),
    "VARX": partial(VARMAX, GROWTH.iloc[:, :2], GROWTH["realdpi"], enforce_stationarity=False),
    "smoothing": partial(ExponentialSmoothing, NILE),
    "late-start": partial(UnobservedComponents, NILE.mask(NILE.index < 3), "llevel"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", OTHERS)
def test_the_maximum_and_errors_are_statsmodels_own(name):
    results = se.fit(model := OTHERS[name](), n_starts=2)
    assert results.model is model and results.mle_retvals.converged
    theirs = MLEModel.fit(OTHERS[name](), disp=False)
    assert type(results) is type(theirs) and results.llf > theirs.llf - 1e-6
    expected = model.smooth(results.params, cov_type="approx")
    if not results.mle_retvals.notes:
        assert_allclose(results.bse, expected.bse, rtol=2e-3)
    assert_allclose(results.fittedvalues, expected.fittedvalues)


@pytest.mark.filterwarnings("error")
def test_a_users_own_model_and_its_results():
    results = se.fit(Level(NILE))
    assert_allclose(results.params, [15099, 1469.1], rtol=1e-3)
    assert results.cov_type == "approx" and "Hessian" in str(results.summary())
    assert results.mle_retvals.maxima["llf"].tolist() == [pytest.approx(results.llf)]
    assert se.fit(Level(NILE), cov_type="opg").cov_type == "opg"


def test_neither_workers_nor_an_earlier_fit_change_the_result():
    used = Level(NILE)
    used.fit(disp=False)
    assert se.fit(used).params.equals(se.fit(Level(NILE)).params)
    # Its initial state is a parameter, which a copy must not share with the filter that has run.
    (smoothing := ExponentialSmoothing(NILE)).fit(disp=False)
    assert se.fit(smoothing).llf == pytest.approx(se.fit(ExponentialSmoothing(NILE)).llf)
    with joblib.parallel_config("threading"):
        assert se.fit(Level(NILE), n_jobs=2).params.equals(se.fit(Level(NILE)).params)


@pytest.mark.filterwarnings("error")
def test_code_that_takes_no_complex_step():
    def also(model, params):
        model["obs_cov", 0, 0] = abs(params[0])

    assert_allclose(se.fit(Level(NILE, also)).bse, se.fit(Level(NILE)).bse, rtol=1e-3)


@pytest.mark.filterwarnings("error")
def test_fixed_parameters_and_what_follows_a_fit():
    model = SARIMAX(GROWTH["realgdp"][:-2], order=(2, 0, 0), trend="c")
    with model.fix_params({"intercept": 0.3}):
        results, theirs = se.fit(model), model.fit(disp=False, cov_type="approx")
    assert results.params["intercept"] == 0.3 and results.fixed_params == ["intercept"] and results.df_model == 3
    assert_allclose(results.bse, theirs.bse, rtol=1e-3)
    later = pickle.loads(pickle.dumps(results)).append(GROWTH["realgdp"][-2:])
    assert_allclose(later.bse, results.bse)
    assert results.news(later, periods=1, start="2009Q4").total_impacts.shape == (1, 1)


@pytest.mark.filterwarnings("ignore")
def test_mixed_frequencies():
    monthly = se.simulate.noisy_var([[[0.8]]], 90, 0.0, rng=0).to_numpy() + np.random.default_rng(0).normal(
        size=(90, 4)
    )
    monthly = pd.DataFrame(monthly, pd.period_range("2000-01", periods=90, freq="M")).add_prefix("m")
    quarterly = monthly.pop("m3").to_frame().groupby(monthly.index.asfreq("Q")).mean()
    model = DynamicFactorMQ(monthly, endog_quarterly=quarterly, idiosyncratic_ar1=False)
    results = se.fit(model, n_starts=1)
    assert results.llf > model.loglike(model.fit(disp=False).params) and "m3" in str(results.summary())


def test_doubts_are_warnings_and_in_the_summary():
    with pytest.warns(EstimationWarning, match="boundary.*sigma2.irregular") as caught:
        results = se.fit(UnobservedComponents(US["unemp"], "llevel"))
    assert caught.pop(EstimationWarning).filename == __file__ and "sigma2.irregular. Wald" in str(results.summary())
    with pytest.warns(ConvergenceWarning, match="maxiter=1"):
        stopped = se.fit(Level(NILE), [1, 1e6], maxiter=1, cov_type="none")
    assert not stopped.mle_retvals.converged and "did not converge" in str(stopped.summary())


def test_what_the_engine_cannot_reproduce_is_refused():
    class Penalized(Level):
        def loglike(self, params, *args, **kwargs):
            return super().loglike(params, *args, **kwargs) - 1e-4 * params[1]

    def scaled(model, params):
        model["obs_cov"] = params[0] * np.linspace(1, 2, 100)[None, None]

    def fading(model, params):
        model["obs_intercept"] = 100 * np.cos(np.arange(100) * params[1] / 1e3)[None]

    for model, message in [
        (Penalized(NILE), "own log-likelihood is"),
        (Level(NILE, scaled), "obs_cov both varies with time and depends on the parameters"),
        (Level(NILE, fading), "not as a regression"),
        (Level(NILE[:2]), "too few rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            se.fit(model)
    for start, message in [([1.0], "has 2 parameters"), ([1, -1], "transform allows, among step")]:
        with pytest.raises(ValueError, match=message):
            se.fit(Level(NILE), start)
    for wrong in (NILE, se.EmbeddedVAR(NILE)):
        with pytest.raises(TypeError, match=r"MLEModel|its own fit"):
            se.fit(wrong)


def test_small_units_change_nothing_or_warn():
    def level(endog):
        return se.fit(UnobservedComponents(endog, "llevel", use_exact_diffuse=True))

    with pytest.warns(PrecisionWarning, match="stops its covariance recursion too soon"):
        small = level(1e-6 * NILE)
    assert_allclose(1e6 * small.get_forecast(2).conf_int(), level(NILE).get_forecast(2).conf_int(), rtol=1e-5)
    with pytest.raises(ValueError, match="Rescale them"):
        se.fit(SARIMAX(1e-8 * NILE, order=(0, 1, 1)))


def test_a_kink_between_the_start_and_the_maximum():
    class Kinked(Level):
        def update(self, params, **kwargs):
            super().update(params, **kwargs)
            self["obs_cov", 0, 0] = params[0] if params[0].real < 14e3 else 14e3 + (params[0] - 14e3) / 2

    results, plain = se.fit(Kinked(NILE), [1e3, 1e3]), se.fit(Level(NILE))
    assert results.llf == pytest.approx(plain.llf) and results.bse["noise"] == pytest.approx(
        2 * plain.bse["noise"], 1e-2
    )


def test_errors_at_a_unit_root_are_the_hessians():
    model = SARIMAX(np.random.default_rng(0).standard_normal(100), order=(0, 1, 1))
    with pytest.warns(EstimationWarning, match="unit root is: ma.L1"):
        results = se.fit(model)
    hessian = approx_hess(results.params, model.loglike)
    assert_allclose(results.bse, np.sqrt(np.linalg.inv(-hessian).diagonal()), rtol=1e-2)


def test_a_start_that_is_not_vague_in_large_units_warns():
    build = partial(SARIMAX, order=(1, 1, 0), trend="c")
    with pytest.warns(EstimationWarning, match="to be vague.*use_exact_diffuse"):
        se.fit(build(100 * US["realgdp"]))
    plain, exact = se.fit(build(US["realgdp"])), se.fit(build(100 * US["realgdp"], use_exact_diffuse=True))
    assert plain.params["ar.L1"] == pytest.approx(exact.params["ar.L1"], abs=0.1 * exact.bse["ar.L1"])
    assert plain.mle_retvals.notes == exact.mle_retvals.notes == []


def test_large_seasonal_and_regression_states_warn_too():
    sea = elnino.load_pandas().data.iloc[:12, 1:].to_numpy().ravel()
    for model in (
        UnobservedComponents(1e4 * (sea - sea[0]), "llevel", seasonal=12),
        UnobservedComponents(US["realgdp"], "llevel", exog=US["unemp"] / 100, mle_regression=False),
    ):
        with pytest.warns(EstimationWarning) as caught:
            se.fit(model, n_starts=1)
        assert any("to be vague" in str(one.message) for one in caught)


def test_the_pull_of_a_start_is_its_distance_from_the_exact_diffuse_one():
    vague, exact = (
        UnobservedComponents(30 * NILE, "lltrend", use_exact_diffuse=is_exact).smooth([1e7, 1e6, 1e4], return_ssm=True)
        for is_exact in (False, True)
    )
    apart = vague.smoothed_state[:, 0] - exact.smoothed_state[:, 0]
    expected = np.sqrt(apart @ np.linalg.solve(exact.smoothed_state_cov[..., 0], apart))
    assert start_bias(vague, vague.initialization) == pytest.approx(expected, rel=1e-6)
