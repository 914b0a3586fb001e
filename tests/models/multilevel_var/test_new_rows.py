"""MultilevelVAR on new subjects and rows, and the methods that it inherits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
TABLE = se.simulate.multilevel_var([[[0.6, 0], [0.3, 0.4]]], 16, 10, n_days=3, rng=0).observed
PROMPT = TABLE.index.get_level_values("prompt")
BETWEEN = pd.DataFrame({"treated": np.arange(16) % 2 == 0, "age": np.linspace(-1, 1, 16)}, range(1, 17))


def fit(table=TABLE, **options):
    return se.MultilevelVAR(table, **{"random": "mean", "obs_cov": "zero"} | options).fit()


def blanked(is_kept):
    return TABLE.where(pd.Series(is_kept, TABLE.index), axis=0)


@pytest.mark.filterwarnings("error::statsmodels.tools.sm_exceptions.ValueWarning")
@pytest.mark.parametrize("trend", ["c", "ct"])
def test_new_data_are_numbered_as_the_fitted_are(trend):
    results, is_kept = fit(trend=trend), PROMPT % 2 == 0
    assert results.apply(TABLE[is_kept]).llf == pytest.approx(results.apply(blanked(is_kept)).llf)


def test_a_slope_counts_from_the_first_prompt_even_if_that_was_skipped():
    is_kept = TABLE.index.get_level_values("subject") % 4 < PROMPT
    assert_allclose(fit(TABLE[is_kept], trend="ct").params, fit(blanked(is_kept), trend="ct").params, atol=1e-6)


def test_appended_rows_may_skip_prompts():
    exog = pd.DataFrame({"u": np.sin(np.arange(len(TABLE)))}, TABLE.index)
    is_old, is_new = PROMPT <= 6, np.isin(PROMPT, [8, 10])
    results = fit(TABLE[is_old], exog=exog[is_old])
    whole = results.apply(blanked(is_old | is_new), exog)
    assert results.append(TABLE[is_new], exog[is_new]).llf == pytest.approx(whole.llf)


def test_covariates_of_new_subjects_are_matched_by_name():
    results, new = fit(TABLE.loc[:12], between=BETWEEN.loc[:12]), BETWEEN.loc[13:, ["age", "treated"]]
    whole = results.apply(TABLE, between=BETWEEN)
    assert_allclose(results.apply(TABLE.loc[13:], between=new).signal, whole.signal.loc[13:])
    assert results.append(TABLE.loc[13:], between=new).llf == pytest.approx(whole.llf)
    with pytest.raises(ValueError, match="the model's columns"):
        results.apply(TABLE.loc[13:], between=new.rename(columns={"age": "income"}))


def test_a_refit_describes_its_own_sample():
    refitted = fit(TABLE.loc[:8], between=BETWEEN).apply(TABLE, refit=True)
    assert_allclose(refitted.coefs, fit(between=BETWEEN).coefs, atol=1e-3)


def test_future_regressors_may_be_on_the_index_of_the_forecast():
    results = fit(exog=pd.Series(np.sin(np.arange(len(TABLE))), TABLE.index, name="u"))
    shared = results.get_forecast(2, exog=[1.0, 2.0])
    exog = pd.DataFrame({"u": [1.0, 2.0] * 16}, shared.predicted_mean.index)
    assert_allclose(results.forecast(2, exog=exog), shared.predicted_mean)
    assert_allclose(shared.summary_frame("y2")["mean"], shared.predicted_mean["y2"])


def test_random_means_are_tested_by_the_bound_for_several_variances():
    statistic, pvalue, df = fit().compare_lr_test(fit(random=()))
    assert df == 3 and pvalue == pytest.approx(stats.chi2.sf(statistic, [2, 3]).mean(), rel=1e-9, abs=0)


def test_what_would_ignore_the_subjects_or_an_argument_is_refused():
    results = fit()
    with pytest.raises(ValueError, match="cov_type of MultilevelVAR"):
        _ = results.cov_params_oim
    with pytest.raises(NotImplementedError, match="all rows at once"):
        results.get_prediction(None, None, False, "smoothed")
    with pytest.raises(ValueError, match="use signal"):
        _ = results.panel(1).smoother_results
