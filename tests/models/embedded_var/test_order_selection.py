"""What `select_order` says about doubtful orders."""

import numpy as np
import pytest
from examples import monthly
from statsmodels.tools.sm_exceptions import EstimationWarning

import statespace_em as se

pytestmark = pytest.mark.usefixtures("any_doubts")


def test_select_order_warns_of_the_last_order_and_shows_doubts():
    with pytest.warns(EstimationWarning, match="best order by aic, bic, hqic is the last one tried"):
        table = se.select_order(monthly(), 2)
    assert "No noise was found" in table["doubts"][1] and table["doubts"][2] == ""


def test_a_nearly_saturated_order_cannot_win():
    y = se.simulate.noisy_var([np.eye(2) * 0.5], 29, rng=0)
    with pytest.warns(EstimationWarning, match="Nearly saturated"):
        table = se.EmbeddedVAR(y).select_order(9, n_starts=2, maxiter=100)
    assert table["bic"].idxmin() == 1 and np.isinf(table.loc[4:, ["aic", "bic", "hqic"]]).all(axis=None)
    assert table["doubts"][9].startswith("Nearly saturated")
