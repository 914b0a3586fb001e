"""What the fit of every model must give."""

import joblib
import pytest
from cases import CASES, HELD_OUT, every_model, statsmodels_models
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ModelWarning
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")


def test_every_model_has_a_case():
    """The cases are single series. MultilevelVAR needs subjects, and has these checks in its own folder."""
    models = {getattr(se, name) for name in se.__all__ if hasattr(getattr(se, name), "fit")}
    assert {case.build.func for case in CASES} == models - {se.MultilevelVAR}


@every_model
def test_a_fit_converges_and_is_labelled(case):
    results, endog = case.fitted, case.rows(None, -HELD_OUT)["endog"]
    assert results.mle_retvals["converged"] and "yes" in str(results.summary())
    assert results.params.index.tolist() == results.model.param_names
    assert results.model.loglike(results.params) == pytest.approx(results.llf, rel=1e-12)
    for table in (results.signal, results.fittedvalues, results.resid):
        assert table.index.equals(endog.index) and table.columns.equals(endog.columns)
    assert case.own(results).index.equals(endog.index) and results.signal.notna().all(axis=None)
    assert_frame_equal(results.fittedvalues + results.resid, endog)


@statsmodels_models
def test_is_a_statsmodels_model(case):
    results = case.fitted
    assert isinstance(results.model, MLEModel) and isinstance(results._results, MLEResults)
    results.model.update(results.params)
    assert not case.is_exact or results.model.ssm.loglike() == pytest.approx(results.llf, rel=1e-11)


@pytest.mark.slow
@every_model
def test_workers_do_not_change_the_result(case):
    with joblib.parallel_config("threading"):
        assert case.fitted.model.fit(n_jobs=2).params.equals(case.fitted.params)


@every_model
def test_a_stopped_fit_says_so(case):
    with pytest.warns(ModelWarning) as caught:
        results = case.fitted.model.fit(em_iter=1 - case.is_statsmodels, maxiter=1, cov_type="none")
    assert caught[0].category is ConvergenceWarning and "maxiter=1" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert not results.mle_retvals["converged"] and "NO" in str(results.summary())
