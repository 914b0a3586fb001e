"""Impulse responses that reach past the last row."""

import numpy as np
import pandas as pd
import pytest
from examples import first_order
from numpy.testing import assert_allclose

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")
Y = first_order(43)["a"]


def test_impulse_responses_use_the_new_matrices():
    transition, state_cov = np.random.default_rng(0).uniform(0.5, 2, (2, 46, 1, 1))
    moving = se.LinearStateSpace(Y[:40], 1, transition=transition[:40]).smooth([1, 1, 0])
    for given in (transition[40:42], transition[40:42].T, transition[40:]):
        assert_allclose(moving.impulse_responses(3, anchor=38, transition=given), [1, *transition[40:42].cumprod()])
    with pytest.raises(ValueError, match="transition varies with time"):
        moving.impulse_responses(3, anchor=38)
    noisy = se.LinearStateSpace(Y[:40], 1, state_cov=state_cov[:40], exog=np.arange(40.0)).smooth([0.5, 3, 1, 0])
    found = noisy.impulse_responses(2, orthogonalized=True, anchor="end", state_cov=state_cov[40:41])
    assert_allclose(found, np.sqrt(state_cov[40, 0]) * [1, 0.5, 0.25])
    assert_allclose(noisy.impulse_responses(2, anchor="end"), [1, 0.5, 0.25])


def test_responses_of_a_constant_model_need_no_dates():
    years = Y.set_axis(pd.date_range("1950", periods=43, freq="YS", unit="ns"))
    assert_allclose(se.EmbeddedVAR(years).smooth([0, 0.9, 1, 1]).impulse_responses(400), 0.9 ** np.arange(401))
