"""A fit depends neither on the origin of the data nor on the order of their columns."""

import numpy as np
import pandas as pd
import pytest
from examples import monthly, with_gaps
from numpy.testing import assert_allclose

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.mark.parametrize(
    "build",
    [
        lambda y: se.EmbeddedVAR(y),
        lambda y: se.LinearStateSpace(y, 1, transition="identity"),
        lambda y: se.LinearStateSpace(y, 1, transition="identity", initial_state="diffuse"),
    ],
)
def test_51_to_58_fits_as_well_as_1_to_8(build):
    low, high = (build(first + np.arange(8.0)).fit() for first in (1, 51))
    assert high.llf == pytest.approx(low.llf, abs=1e-4)
    assert_allclose(high.signal - 50, low.signal, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [lambda y: se.EmbeddedVAR(y, order=2), lambda y: se.LinearStateSpace(y, 4, obs_cov="scalar")]
)
def test_shuffling_columns_changes_nothing(build):
    frame = with_gaps(pd.concat([monthly(600, 1), monthly(600, 2).set_axis(["c", "d"], axis=1)], axis=1), 0.02)
    plain, shuffled = build(frame).fit(), build(frame[["c", "a", "d", "b"]]).fit()
    assert shuffled.llf == pytest.approx(plain.llf, abs=1e-7)
    assert_allclose(shuffled.fittedvalues[frame.columns], plain.fittedvalues, atol=1e-4)
    common = plain.params.index.intersection(shuffled.params.index)
    assert_allclose(shuffled.bse[common], plain.bse[common], rtol=1e-3)
