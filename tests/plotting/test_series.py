"""The figure of data, signal and forecast."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES
from examples import monthly
from oracles import assert_close

import statespace_em as se

pytestmark = pytest.mark.usefixtures("any_doubts")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_model_draws_data_signal_and_forecast(case):
    results, endog = case.fitted, case.rows()["endog"]
    (axes,) = results.plot(5, endog.columns[1], **case.future(5)).axes
    data, signal, forecast = axes.lines
    np.testing.assert_array_equal(data.get_ydata(), endog.iloc[: results.nobs, 1])
    assert_close(signal.get_ydata(), results.signal.iloc[:, 1], 1e-12)
    assert_close(forecast.get_ydata(), results.forecast(5, **case.future(5)).iloc[:, 1], 1e-12)
    assert len(axes.collections) == 2 and forecast.get_xdata()[0] > signal.get_xdata()[-1]


def test_the_band_is_that_of_the_smoother_and_years_are_whole():
    nile = sm.datasets.nile.load_pandas().data
    y = pd.Series(nile["volume"].to_numpy(), nile["year"].astype(int), name="flow")
    results = se.LinearStateSpace(y, 1, transition="identity", initial_state="diffuse").fit()
    (axes,) = results.plot(2, start=-3).axes
    assert axes.lines[2].get_xdata().tolist() == [1971, 1972] and (axes.get_xticks() % 1 == 0).all()
    peer = results.get_prediction(97, information_set="smoothed", signal_only=True).conf_int()
    assert_close(np.unique(axes.collections[0].get_paths()[0].vertices[:, 1]), np.unique(peer), 1e-9)
    panels = se.EmbeddedVAR({"one": monthly(100), "two": monthly(80, 1)}, 2).fit(n_starts=1)
    assert len(panels.plot(1, panel="two").axes[0].lines[0].get_xdata()) == 80
