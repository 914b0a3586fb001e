"""Models from statsmodels' installed test results, with the log-likelihoods of Stata, KFAS, and Kim and Nelson."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import SARIMAX, VARMAX, DynamicFactor, UnobservedComponents
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.tests.results import (
    results_dynamic_factor,
    results_kalman_filter,
    results_sarimax,
    results_structural,
    results_varmax,
)
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate, unconstrain_stationary_univariate

FOLDER = Path(results_sarimax.__file__).parent


class Clark(MLEModel):
    """Clark's (1987) trend and cycle, as Kim and Nelson (1999) start it and with standard deviations as parameters."""

    start_params = np.array([0.01, 0.01, 0.001, 1.0, -0.2])
    param_names = ["sd.trend", "sd.cycle", "sd.drift", "ar.L1", "ar.L2"]

    def __init__(self, endog):
        super().__init__(endog, k_states=4, loglikelihood_burn=results_kalman_filter.uc_uni["start"])
        self["design"], self["selection"] = [1, 1, 0, 0], np.eye(4)
        self["transition"] = [[1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]]

    def transform_params(self, unconstrained):
        return np.r_[unconstrained[:3], constrain_stationary_univariate(unconstrained[3:])]

    def untransform_params(self, constrained):
        return np.r_[constrained[:3], unconstrain_stationary_univariate(constrained[3:])]

    def update(self, params, **kwargs):
        params = super().update(params, **kwargs)
        self["transition", 1, 1:3] = params[3:]
        self["state_cov"] = np.diag(np.insert(params[:3], 2, 0) ** 2)
        self.ssm.initialize_known(np.zeros(4), 100 * self["transition"] @ self["transition"].T)


def _stata_arima():
    own, wpi, hamilton = results_sarimax, results_sarimax.wpi1_data, {"hamilton_representation": True}
    differenced, air = {"simple_differencing": True} | hamilton, np.log(own.air2_data)
    money = np.c_[np.ones(len(own.friedman2_mle["data"]["m2"])), own.friedman2_mle["data"]["m2"]]
    airline = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
    for name, true, endog, options in [
        ("wpi", own.wpi1_stationary, wpi, {"order": (1, 1, 1), "trend": "c"} | differenced),
        ("wpi-seasonal", own.wpi1_seasonal, np.log(wpi), {"order": (1, 1, (1, 0, 0, 1)), "trend": "c"} | differenced),
        ("airline", own.air2_stationary, air, airline | differenced),
        ("airline-in-levels", own.air2_stationary, air, airline),
        ("regressors", own.friedman2_mle, own.friedman2_mle["data"]["consump"], {"order": (1, 0, 1), "exog": money}),
    ]:
        yield f"SARIMAX-{name}", partial(SARIMAX, np.asarray(endog), **options), true["loglike"]


def _stata_multivariate():
    levels = pd.DataFrame(results_varmax.lutkepohl_data, pd.period_range("1960", periods=92, freq="Q"))
    german, ones = np.log(levels).diff()[1:76].add_prefix("y"), np.ones((75, 1))
    line = np.c_[ones, np.arange(75) + 2]
    industry = pd.read_stata(FOLDER / "manufac.dta")[["lncaputil", "lnhours"]].astype(float).diff()[1:].to_numpy()
    for name, endog, options in [
        ("lutkepohl_var1", german, {}),
        ("lutkepohl_var1_diag", german, {"error_cov_type": "diagonal"}),
        ("lutkepohl_var1_diag_meas", german, {"error_cov_type": "diagonal", "measurement_error": True}),
        ("lutkepohl_var2", german.iloc[:, :2], {"order": (2, 0)}),
        ("fred_varma11", industry, {"order": (1, 1), "error_cov_type": "diagonal"}),
        ("fred_vma1", industry, {"order": (0, 1), "error_cov_type": "diagonal"}),
    ]:
        yield f"VARMAX-{name}", partial(VARMAX, endog, trend="n", **options), getattr(results_varmax, name)["loglike"]
    for name, factors, order, options in [
        ("dfm", 1, 2, {}),
        ("dfm2", 2, 1, {}),
        ("dfm_exog1", 1, 1, {"exog": ones}),
        ("dfm_exog2", 1, 1, {"exog": line}),
        ("dfm_ar2", 1, 1, {"error_order": 2}),
        ("dfm_scalar", 1, 1, {"exog": ones, "error_cov_type": "scalar"}),
        ("sfm", 1, 0, {}),
    ]:
        true = getattr(results_dynamic_factor, f"lutkepohl_{name}")["loglike"]
        yield f"DynamicFactor-{name}", partial(DynamicFactor, german, factors, order, **options), true


def _kfas():
    us = macrodata.load_pandas().data.set_index(pd.period_range("1959", periods=203, freq="Q"))
    for name in (
        "local_level",
        "local_linear_trend",
        "cycle",
        "seasonal",
        "reg",
        "rtrend_ar1",
        "lltrend_cycle_seasonal_reg_ar1",
    ):
        true = getattr(results_structural, name)
        options = true["models"][0] | {"exog": np.log(us["realgdp"]) if "exog" in true["models"][0] else None}
        build = partial(UnobservedComponents, us["unemp"], use_exact_diffuse=True, **options)
        diffuse = build().k_states - options.get("autoregressive", 0)
        # KFAS leaves the constant of the normal density out of each row that only tells of a diffuse state.
        yield f"Unobserved-{name}", build, true["llf"] - diffuse * results_structural.LOG2PI


def _with_gaps():
    endog = np.diff(pd.read_csv(FOLDER / "results_wpi1_ar3_stata.csv")["wpi"])
    endog[9:20], kfas = np.nan, pd.read_csv(FOLDER / "results_smoothing3_R.csv")
    llf = -0.5 * (np.log(2 * np.pi * kfas["F"]) + kfas["v"] ** 2 / kfas["F"])[~np.isnan(endog)].sum()
    yield "SARIMAX-gaps", partial(SARIMAX, endog, order=(3, 0, 0), hamilton_representation=True), llf


MODELS = {name: (build, llf) for name, build, llf in (*_stata_arima(), *_stata_multivariate(), *_kfas(), *_with_gaps())}
MODELS["Clark"] = partial(Clark, np.log(results_kalman_filter.uc_uni["data"])), results_kalman_filter.uc_uni["loglike"]
