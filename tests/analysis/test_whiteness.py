"""The test of whiteness."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from examples import monthly, with_gaps

import statespace_em as se
from statespace_em.analysis.whiteness import cross_correlations

pytestmark = pytest.mark.usefixtures("any_doubts")


def test_whiteness_equals_statsmodels_on_its_residuals():
    peer = sm.tsa.VAR(monthly().to_numpy()).fit(2)
    found = cross_correlations(peer.resid, np.empty(0, dtype=int), 12)
    theirs, ours = peer.test_whiteness(12, adjusted=True), se.EmbeddedVAR(monthly(), 2, obs_cov="zero").fit()
    assert found @ found == pytest.approx(theirs.test_statistic) and len(found) == 48
    assert ours.test_whiteness(12).df == theirs.df
    assert ours.test_whiteness(12).test_statistic == pytest.approx(theirs.test_statistic, rel=0.1)
    with pytest.raises(ValueError, match="take more lags"):
        ours.test_whiteness(2)


@pytest.mark.slow
def test_whiteness_has_its_mean_with_gaps_and_panels():
    ratios = []
    for seed in range(30):
        panels = [with_gaps(monthly(60, 10 * seed + panel), 0.2, 10 * seed + panel) for panel in range(8)]
        test = se.EmbeddedVAR(panels, 2).fit(n_starts=1).test_whiteness(10)
        ratios.append((test.test_statistic - test.df) / np.sqrt(2 * test.df))
    assert abs(np.mean(ratios)) < 3 / np.sqrt(30) and 0.6 < np.std(ratios) < 1.4


def test_summary_says_when_the_order_is_too_low(eeg, chain):
    results = se.EmbeddedVAR(pd.DataFrame(eeg[:8000, :24:6]), 5, prior_sd=0.5).fit()
    assert results.test_whiteness(20).pvalue < 1e-20 and "order is probably too low" in str(results.summary())
    assert not any("too low" in note for note in chain.notes)


@pytest.mark.slow
def test_the_correlations_of_a_long_series_need_no_copy_of_it():
    errors = np.random.default_rng(0).standard_normal((1_000_000, 3))
    tracemalloc.start()
    found = cross_correlations(errors, np.array([400_000]), 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < errors.nbytes and len(found) == 180 and found.std() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("seed", range(5))
def test_errors_that_are_collinear_to_rounding_give_finite_correlations(seed):
    rng = np.random.default_rng(seed)
    errors = rng.standard_normal((200, 2)) @ rng.standard_normal((2, 4)) * [1, 1e8, 1, 1]
    assert np.abs(cross_correlations(errors, np.empty(0, int), 5)).max() < 100
