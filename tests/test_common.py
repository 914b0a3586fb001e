"""What every model must do."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from cases import CASES, HELD_OUT, cases, every_model, exact_models, statsmodels_models
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ModelWarning
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")


def reversed_columns(rows):
    return {name: table.iloc[:, ::-1] for name, table in rows.items()}


def test_every_model_has_a_case():
    assert {case.build.func for case in CASES} == {getattr(se, name) for name in se.__all__ if name[0].isupper()}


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


@every_model
def test_append_extend_and_apply_agree(case):
    results, new = case.fitted, case.rows(-HELD_OUT)
    whole, extended = results.apply(**reversed_columns(case.rows())), results.extend(**new)
    assert results.apply(**case.rows(None, -HELD_OUT)).llf == results.llf
    assert results.append(**new).llf == whole.llf
    assert results.llf + extended.llf == pytest.approx(whole.llf, rel=1e-13)
    assert_frame_equal(extended.fittedvalues, whole.fittedvalues[-HELD_OUT:])
    assert_frame_equal(case.own(extended), case.own(whole)[-HELD_OUT:])
    if case.is_statsmodels:
        assert_series_equal(extended.bse, results.bse)
    refit, objective = results.append(**new, refit=True), "llf" if case.is_statsmodels else "objective"
    assert getattr(refit, objective) > getattr(whole, objective)


@every_model
def test_extending_one_row_at_a_time(case):
    whole, current = case.fitted.apply(**case.rows()), case.fitted
    for t in range(-HELD_OUT, 7 - HELD_OUT):
        row, before = case.rows(t, t + 1), current
        future = {name: table for name, table in row.items() if name != "endog"}
        assert_allclose(current.forecast(1, **future), whole.fittedvalues[t : t + 1])
        forms = [row, {name: table.to_numpy()[0] for name, table in row.items()}]
        forms.append({name: table.iloc[0] for name, table in row.items()})
        current = current.extend(**forms[t % 3])
        assert current.signal.index.equals(row["endog"].index) and len(case.own(current)) == 1
        assert_allclose(current.fittedvalues, before.forecast(1, **future))
        assert not case.is_statsmodels or current.llf == pytest.approx(whole.llf_obs[t], rel=1e-7)
    assert_allclose(current.append(**case.rows(t + 1)).fittedvalues, whole.fittedvalues[t:])
    same = case.fitted.apply(**case.rows(None, t + 1))
    future = {name: table for name, table in case.rows(t + 1, t + 5).items() if name != "endog"}
    assert_allclose(case.own(current), case.own(same)[-1:], atol=1e-12)
    assert_frame_equal(
        current.get_forecast(4, **future).conf_int(), same.get_forecast(4, **future).conf_int(), rtol=1e-7
    )


@every_model
def test_a_forecast_is_the_fit_to_blank_rows(case):
    results, rows, future = case.fitted, case.rows(), case.future(HELD_OUT)
    blank = results.apply(**rows | {"endog": rows["endog"][:-HELD_OUT].reindex(rows["endog"].index)})
    forecast = results.get_forecast(HELD_OUT, **reversed_columns(future))
    assert_frame_equal(forecast.predicted_mean, blank.fittedvalues[-HELD_OUT:], rtol=1e-7)
    if case.is_statsmodels:
        assert_allclose(forecast.var_pred_mean, blank.forecasts_error_cov.T[-HELD_OUT:])
        assert_allclose(
            results.predict(results.nobs - 10, blank.nobs - 1, **future), blank.fittedvalues[-HELD_OUT - 10 :]
        )
    with pytest.raises(ValueError, match="steps must be at least 1"):
        results.forecast(0)


@cases(lambda case: case.has_exog)
def test_forecasts_need_the_right_regressors(case):
    for future, message in [
        ({}, "exog"),
        (case.future(2), "exog has 2 rows"),
        ({"exog": case.rows(0, 3)["exog"]}, "must continue the model's index"),
    ]:
        with pytest.raises(ValueError, match=message):
            case.fitted.forecast(3, **future)


@exact_models
def test_simulations_have_the_forecast_distribution(case):
    results, future = case.fitted, case.future(3)
    paths = results.simulate(3, anchor="end", repetitions=2000, rng=0, **future)
    forecast = results.get_forecast(3, **future)
    assert paths.index.equals(future["exog"].index)
    for name, se_mean in forecast.se_mean.items():
        assert_allclose((paths[name].mean(axis=1) - forecast.predicted_mean[name]) / se_mean, 0, atol=0.1)
        assert_allclose(paths[name].std(axis=1), se_mean, rtol=0.07)


@statsmodels_models
def test_simulations_are_seeded_and_reach_past_the_sample(case):
    results, model = case.fitted, case.fitted.model
    assert model.simulate(results.params, model.nobs + 3, rng=1, **case.future(3)).shape == (
        model.nobs + 3,
        model.k_endog,
    )
    assert_frame_equal(results.simulate(5, rng=3), results.simulate(5, rng=3))


@every_model
def test_saving_and_pickling(case, tmp_path):
    results, path = case.fitted, tmp_path / "fit.zip"
    results.save(path)
    calls = [case.own, lambda r: r.resid, lambda r: r.em_history, lambda r: r.forecast(3, **case.future(3))]
    for copy in (se.load(path), results.load(path), pickle.loads(pickle.dumps(results))):
        assert (copy.llf, copy.mle_retvals, copy.notes) == (results.llf, results.mle_retvals, results.notes)
        assert copy.model.loglike(copy.params) == results.model.loglike(results.params)
        assert copy.model._options == results.model._options
        assert_series_equal(copy.params, results.params)
        for call in calls + [lambda r: r.conf_int(), lambda r: r.bse.to_frame()] * case.is_statsmodels:
            assert_frame_equal(call(copy), call(results), check_exact=True)


@every_model
def test_panels_are_independent_series(case):
    spans, index = {"x": (0, 35), "y": (20, 58), "z": (0, 1)}, case.rows()["endog"].index
    parts = {
        key: {name: table.set_axis(index[: len(table)]) for name, table in case.rows(*span).items()}
        for key, span in spans.items()
    }
    long = {
        name: pd.concat({key: part[name] for key, part in parts.items()}).sort_index(level=1) for name in case.rows()
    }
    # Copying the start gives every panel the same x[0], if that was estimated.
    copied = {"copy_initialization": True}
    results, singles = (
        case.fitted.apply(**long, **copied),
        {key: case.fitted.apply(**parts[key], **copied) for key in parts},
    )
    future = {"exog": np.ones((3, 2))} if case.has_exog else {}
    assert results.llf == pytest.approx(sum(one.llf for one in singles.values()), rel=1e-12)
    assert results.signal.index.equals(long["endog"].index)
    for key, single in singles.items():
        assert results.panel(key).llf == pytest.approx(single.llf, rel=1e-12)
        for call in (case.own, lambda r: r.signal, lambda r: r.forecast(3, **future)):
            assert_allclose(call(results).loc[key], call(single), atol=1e-10)
    with pytest.raises(ValueError, match=r"results.panel\(label\).extend"):
        results.extend(**case.rows(-1))


@pytest.mark.usefixtures("any_doubts")
@every_model
def test_forms_of_input_give_the_clean_result_and_stay_as_they_were(case):
    rows = {name: (100 * table).round() for name, table in case.rows(0, 120).items()}
    expected, before = case.build(**rows).fit(), {name: table.copy() for name, table in rows.items()}
    forms = [
        lambda t: t.astype("Int64"),
        lambda t: t.astype("float32"),
        lambda t: t.set_axis(pd.period_range("2020", periods=len(t), freq="M")),
        pd.DataFrame.to_numpy,
    ]
    for form in forms:
        results = case.build(**{name: form(table) for name, table in rows.items()}).fit()
        assert_allclose(case.own(results), case.own(expected), atol=1e-9)
    assert isinstance(results.signal, np.ndarray) and all(rows[name].equals(before[name]) for name in rows)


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


@statsmodels_models
def test_bad_data_are_named(case):
    rows = case.rows()
    for column, message in [(1.0, "'b' of endog is constant"), (rows["endog"]["a"], "duplicates")]:
        with pytest.raises(ValueError, match=message):
            case.build(**rows | {"endog": rows["endog"].assign(b=column)}).fit()


@every_model
def test_new_data_must_have_the_same_channels(case):
    rows = case.rows()
    with pytest.raises(ValueError, match="lacks the columns"):
        case.fitted.apply(**rows | {"endog": rows["endog"].iloc[:, 1:]})


@statsmodels_models
def test_diagnostics_with_gaps(case):
    figure = case.fitted.plot_diagnostics("b")
    assert len(figure.axes) == 4 and "b" in figure.axes[0].get_title()
    assert all(axes.get_xlabel() for axes in figure.axes)
    assert np.isfinite(case.fitted.test_serial_correlation("ljungbox")).all() and np.isfinite(case.fitted.mse)
