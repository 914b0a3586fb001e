"""News, against statsmodels' own models and by hand."""

import numpy as np
import pandas as pd
import pytest
from cases import HELD_OUT, cases, exact_models
from examples import first_order
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.statespace.sarimax import SARIMAX

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")
Y = first_order(43)["a"]


def test_news_with_a_dummy_that_switches_on_equals_sarimax():
    for on in (41, 43):
        dummy = pd.DataFrame({"d": 1.0 * (np.arange(44) >= on)}, pd.period_range("1920Q1", periods=44, freq="Q"))
        ours = se.EmbeddedVAR(Y[:40], exog=dummy[:40], trend="n")
        theirs = SARIMAX(Y[:40], dummy[:40], order=(1, 0, 0), measurement_error=True, tolerance=0)
        olds = (model.smooth([10, 0.5, 1, 1]) for model in (ours, theirs))
        found = [old.news(old.append(Y[40:], dummy[40:43]), start=39, end=43, exog=dummy[43:]) for old in olds]
        for name in ("prev_impacted_forecasts", "post_impacted_forecasts", "news"):
            assert_allclose(*(getattr(news, name) for news in found), atol=1e-9)
        # Past the sample a weight decays with the signal. statsmodels' own does not, and its impacts do not add up.
        weights = found[1].weights.to_numpy()[:, :4]
        assert_allclose(found[0].weights, np.c_[weights, 0.5 * weights[:, 3]])


@exact_models
def test_news_adds_up_to_the_change_in_forecasts(case):
    old, n = case.fitted, case.fitted.nobs
    rows = case.rows(None, 2 - HELD_OUT)
    rows["endog"] = rows["endog"] + (np.arange(n + 2) == n - 2)[:, None]
    new, later = old.apply(**rows), case.future(5)["exog"][2:]
    for news in (old.news(new, start=n, periods=5, exog=later), new.news(old, start=n, end=n + 4, exog=later)):
        assert_allclose(news.prev_impacted_forecasts, old.forecast(5, **case.future(5)))
        assert_allclose(news.post_impacted_forecasts[2:], new.forecast(3, exog=later))
        assert_allclose(news.update_impacts + news.revision_impacts, news.total_impacts, atol=1e-9)
        assert news.previous.nobs == n and news.updated.nobs == n + 2
    with pytest.warns(ValueWarning, match="differ in their parameters or inputs"):
        old.news(new.model.smooth(0.99 * new.params))


@cases(lambda case: "Time" in case.name)
def test_news_is_refused_where_impacts_do_not_add(case):
    with pytest.raises(NotImplementedError, match="do not add up"):
        case.fitted.news(case.fitted.append(**case.rows(-HELD_OUT)))


def test_news_with_a_varying_transition():
    transition = np.random.default_rng(0).uniform(-1, 1, (44, 1, 1))
    old = se.LinearStateSpace(Y[:40], 1, transition=transition[:40]).smooth([1, 1, 0])
    news = old.news(old.append(Y[40:], transition=transition[40:43]), start=40, end=43, transition=transition[43:])
    assert_allclose(news.prev_impacted_forecasts["a"], old.filtered_state[0, -1] * transition[40:].cumprod())
    assert_allclose(news.update_impacts, news.total_impacts)
