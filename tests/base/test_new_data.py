"""Estimates on other rows, and the regressors of rows to come."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from cases import HELD_OUT, cases, every_model, reversed_columns
from examples import first_order, wide
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import optimize
from statsmodels.tools.sm_exceptions import ValueWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")
NOISE = np.random.default_rng(0).standard_normal((2, 400))
LINE, WALK = first_order()["a"].to_numpy() + 0.1 * np.arange(400), np.cumsum(0.1 + 0.1 * NOISE[0]) + NOISE[1]


@cases(lambda case: "Time" not in case.name)
def test_later_rows_forecast_as_the_whole_series_does(case):
    results, future = case.fitted, {"exog": np.ones((2, 2))} if case.has_exog else {}
    later, whole = (results.apply(**rows).get_forecast(2, **future) for rows in (case.rows(-45), case.rows()))
    assert_allclose((later.predicted_mean - whole.predicted_mean) / whole.se_mean, 0, atol=1e-3)


@cases(lambda case: "Time" in case.name)
def test_the_trend_carries_on_under_drifting_coefficients(case):
    # The first row only supplies a lag, so its forecast is the trend.
    const, slope = case.fitted.params.to_numpy()[:4].reshape(2, 2)
    rows = case.rows(200) | ({"exog": 0 * case.rows(200)["exog"]} if case.has_exog else {})
    assert_allclose(case.fitted.apply(**rows).fittedvalues.iloc[0], const + 201 * slope)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(400),
        pd.RangeIndex(1000, 3000, 5),
        pd.Index(np.arange(400) / 250),
        pd.date_range("2020-01-01", periods=400, tz="Europe/Berlin"),
        pd.date_range("2020-01-01", periods=400, freq="4ms"),
        pd.bdate_range("2020-01-01", periods=400),
        pd.date_range("1980-01-01", periods=400, freq="MS") + pd.Timedelta(days=14),
        pd.period_range("1920Q1", periods=400, freq="Q"),
        pd.to_timedelta(np.arange(400), "s"),
        pd.date_range("2020-01-01", periods=400).strftime("%d/%m/%Y"),
    ],
    ids=lambda index: str(index[1]),
)
def test_the_trend_carries_on_along_the_calendar(index):
    y, params = pd.Series(LINE, index), np.array([1, 0.1, 0.6, 1, 1])
    old = se.EmbeddedVAR(y.iloc[100:300], trend="ct").smooth(params, cov_type="none")
    for results in (old, old.extend(y.iloc[300:320])):
        for first in (0, 100, 150, 370):
            expected = se.EmbeddedVAR(y.iloc[first:], trend="ct").loglike(np.r_[1 + 0.1 * (first - 100), params[1:]])
            assert results.apply(y.iloc[first:]).llf == pytest.approx(expected, rel=1e-11)
    assert "counts from 1 again" in old.apply(LINE[370:]).notes[0]


def test_a_refit_counts_time_from_its_own_first_row():
    y = pd.Series(LINE)
    refit = se.EmbeddedVAR(y[:200], trend="ct", obs_cov="zero").fit().apply(y[250:], refit=True)
    assert_allclose(refit.params, se.EmbeddedVAR(y[250:], trend="ct", obs_cov="zero").fit().params, atol=1e-5)


def test_the_first_state_is_found_afresh_unless_copied(tmp_path):
    y = pd.Series(WALK, name="y")
    fitted = se.LinearStateSpace(y[:300], 1, transition="identity", state_intercept=["g"]).fit()
    later, (g, q, r, _) = fitted.apply(y[370:]), fitted.params
    # Generalized least squares on the dense covariance of the 30 rows.
    t = np.arange(1, 31)
    weights = np.linalg.solve(q * np.minimum.outer(t, t) + r * np.eye(30), np.ones(30))
    later.save(tmp_path / "fit")
    for one in (later, later.extend([40.0]), se.load(tmp_path / "fit")):
        assert_allclose(one.params, [g, q, r, weights @ (WALK[370:] - g * t) / weights.sum()])
        assert_allclose(one.bse, [*fitted.bse[:3], weights.sum() ** -0.5])
    assert_allclose(later.get_forecast().conf_int(), fitted.append(y[300:]).get_forecast().conf_int(), atol=0.1)
    assert fitted.apply(y[370:], copy_initialization=True).params.equals(fitted.params)
    assert fitted.apply(y).params.equals(fitted.params)


def test_wide_data_find_their_first_state_afresh():
    frame = wide()
    fitted = se.PenalizedLDS(frame[:40], 2).fit()
    later, copied = fitted.apply(frame[45:]), fitted.apply(frame[45:], copy_initialization=True)
    best = optimize.minimize(lambda mean: -copied.model.loglike(np.r_[fitted.params[:-2], mean]), [0, 0])
    assert_allclose(later.first_state[0], best.x, atol=1e-4)
    assert copied.params.equals(fitted.params) and later.llf > copied.llf


def test_what_cannot_be_carried_over_is_said():
    frame = first_order(200)
    known = se.EmbeddedVAR(frame[:150], obs_cov="zero", initial_state=([0, 0], 1)).fit()
    panels = se.EmbeddedVAR({"x": frame[:80], "y": frame[80:160]}, obs_cov="zero", trend="ct").fit()
    single = se.LinearStateSpace(frame, 2).fit()
    for results, data, message in [
        (known, frame[160:], "initial state is that of the old first row"),
        (known, frame[:150].set_axis(["B", "A"], axis=1), "matched by position"),
        (panels, {"x": frame[100:]}, "panels that start at other times"),
        (panels.panel("x"), [frame[:50], frame[50:]], "panels that start at other times"),
        (single, [frame[:50], frame[50:]], r"share one x\[0\]"),
    ]:
        with pytest.warns(ValueWarning, match=message):
            applied = results.apply(data)
        assert sum("Applied to" in note for note in applied.notes) == 1


@cases(lambda case: case.has_exog)
def test_future_regressors_are_matched_by_name(case):
    results, row = case.fitted, case.rows(-HELD_OUT, 1 - HELD_OUT)
    exog, expected = row["exog"], results.forecast(1, exog=row["exog"])
    for form in (exog.iloc[0], exog.iloc[0, ::-1], exog.to_numpy(), pd.DataFrame(exog.to_numpy())):
        assert_frame_equal(results.forecast(1, exog=form), expected)
    other = exog.set_axis(["V", "U"], axis=1)
    for call in (
        lambda: results.forecast(1, exog=other),
        lambda: results.forecast(1, exog=other.iloc[0]),
        lambda: results.simulate(1, anchor="end", exog=other),
        *(lambda carry=carry: carry(row["endog"], other) for carry in (results.apply, results.append, results.extend)),
    ):
        with pytest.raises(ValueError, match=r"lacks the columns \['u', 'v'\]"):
            call()


def test_one_regressor_and_regressors_without_names(tmp_path):
    y, u = first_order(51)["a"], pd.Series(NOISE[0, :51], first_order(51).index, name="u")
    named, plain = (se.EmbeddedVAR(y[:50], exog=exog).smooth([0, 2, 0.5, 1, 1]) for exog in (u[:50], NOISE[0, :50]))
    expected = named.forecast(1, exog=u[50:])
    plain.save(tmp_path / "fit")
    for results, exog in [
        (named, u.to_frame().iloc[50]),
        (named, u[50:].rename(None)),
        (se.load(tmp_path / "fit"), u[50:]),
    ]:
        assert results.forecast(1, exog=exog).equals(expected)
    with pytest.raises(ValueError, match=r"unexpected columns \['w'\]"):
        named.forecast(1, exog=u[50:].rename("w"))
    with pytest.raises(ValueError, match="must continue"):
        named.forecast(1, exog=u[:1].set_axis(["1920 Q1"]))
    with pytest.warns(ValueWarning, match="not used"):
        named.predict(exog=u[:50])


@every_model
def test_the_next_rows_must_have_the_same_channels(case):
    rows = case.rows(-HELD_OUT)
    for carry in (case.fitted.append, case.fitted.extend):
        with pytest.raises(ValueError, match="lacks the columns"):
            carry(**rows | {"endog": rows["endog"].iloc[:, ::-1].rename(columns=str.upper)})


@pytest.mark.usefixtures("any_doubts")
@pytest.mark.parametrize(
    "build",
    [
        lambda y: se.PenalizedLDS(y, 2),
        lambda y: se.LinearStateSpace(y, 2),
        lambda y: se.EmbeddedVAR(y, initial_state="estimated"),
        lambda y: se.ICLSS(y, (1, 1), initial_state="estimated"),
    ],
)
def test_a_first_state_that_the_data_hardly_tell_is_not_extrapolated(build):
    frame = se.simulate.noisy_var([[[0.5, 0.1], [0.0, 0.3]]], 300, 0.3, rng=0)
    fitted = build(frame[:200]).fit(n_starts=1)
    for gap in (1, 3, 10, 40, 200, 300, 500, 1000):
        new = frame[200:].reset_index(drop=True).reindex(range(-gap, 100))
        assert np.abs(fitted.apply(new).signal.to_numpy()).max() < 1.5 * np.abs(frame.to_numpy()).max()


def test_a_level_that_never_moved_is_still_found_afresh():
    model = se.LinearStateSpace(NOISE[0], 1, transition="identity")
    other = np.r_[np.full(10, np.nan), 50 + NOISE[1]]
    assert_allclose(model.smooth([0, 1, 0], cov_type="none").apply(other).signal, np.nanmean(other))


@pytest.mark.usefixtures("any_doubts")
@pytest.mark.parametrize("build", [se.EmbeddedVAR, lambda y, trend: se.PenalizedLDS(y, 1, trend=trend)])
def test_a_trend_across_a_long_gap_draws_a_warning(build):
    frame = first_order(100).set_axis(pd.date_range("2024-03-08", periods=100, freq="2s"))
    fitted = build(frame, trend="ct").fit(maxiter=3)
    for days in (7, -7):
        with pytest.warns(ValueWarning, match=r"gap of 302,300 rows, from a sample of 100.*to_numpy"):
            fitted.apply(frame.shift(days, "D"))
    assert not any("gap" in note for note in fitted.apply(frame.shift(200, "2s")).notes)
    assert fitted.apply(frame.shift(7, "D").to_numpy()).llf == pytest.approx(fitted.llf)


def test_drifting_coefficients_resume_from_a_variance_that_rounded_below_zero():
    model = se.TimeVaryingVAR(first_order(80))
    params = model.start_params
    mean, cov = (part.copy() for part in model._final_moments(params))
    cov[-1], cov[:, -1], cov[-1, -1] = 0, 0, -1.7e-18
    resumed = model._clone(np.full((2, 2), np.nan), None, {}, start=(mean, cov), offset=80)
    assert np.isfinite(resumed.smooth(params, cov_type="none").simulate(2, anchor="start", rng=0)).all()


TRENDING = [
    lambda y: se.EmbeddedVAR(y, trend="ct").smooth([1, 1, 0.1, 0.1, 0.6, 0, 0, 0.6, 1, 0, 1, 1, 1], cov_type="none"),
    lambda y: se.PenalizedLDS(y, 1, trend="ct").fit(maxiter=3),
]
MONTHS, LINES = pd.date_range("2000-01-01", periods=120, freq="MS"), pd.DataFrame(NOISE.T + LINE[:, None])[:120]
SUMMER = pd.date_range("2019-08-01", periods=120, tz="Europe/Berlin")


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
@pytest.mark.parametrize("fit", TRENDING)
@pytest.mark.parametrize(
    ("labels", "following"),
    [
        (MONTHS.strftime("%Y%m").astype(int), "2010-01"),
        (MONTHS.strftime("%d/%m/%Y"), "2010-01-01"),
        (pd.date_range("2000-01-07", periods=120).strftime("%d/%m/%Y"), "2000-05-06"),
        (pd.bdate_range(end="2000-06-16", periods=120).astype(str), "2000-06-19"),
        (SUMMER.astype(str), "2019-11-29 00:00"),
        (SUMMER.strftime("%d.%m.%Y %H:%M %Z"), "2019-11-29 00:00"),
        (pd.RangeIndex(199893, 200013), "200013"),
    ],
    ids=lambda value: str(value[0]),
)
def test_new_labels_are_read_as_the_old_ones_were(fit, labels, following, tmp_path):
    frame = LINES.set_axis(labels)
    old, plain = fit(frame[:80]), fit(LINES[:80])
    for first in (108, 118, 119):
        later = old.apply(frame.iloc[first:])
        later.save(tmp_path / "fit")
        for one in (later, se.load(tmp_path / "fit")):
            assert_allclose(one.forecast(1), plain.apply(LINES[first:]).forecast(1))
            assert str(one.forecast(1).index[0]).startswith(following)
    extended = old.extend(frame.iloc[80:108]).extend(frame.iloc[108:119]).extend(frame.iloc[119:])
    assert str(extended.forecast(1).index[0]).startswith(following)


@pytest.mark.usefixtures("any_doubts")
@pytest.mark.parametrize("fit", TRENDING)
def test_days_without_a_year_extend_one_at_a_time(fit):
    frame = LINES.set_axis(pd.date_range("2001-01-01", periods=120).strftime("%b %d"))
    results = old = fit(frame[:87])
    for row in range(87, 93):
        results = results.extend(frame[row : row + 1])
    assert_allclose(results.forecast(1), old.extend(frame[87:93]).forecast(1))
    assert results.forecast(1).index.tolist() == [1]


@pytest.mark.parametrize(
    "labels", [pd.RangeIndex(1900, 2020), MONTHS.strftime("%Y%m").astype(int), MONTHS, MONTHS.strftime("%b %Y")]
)
def test_the_labels_of_future_regressors_and_of_single_rows_are_checked(labels):
    y, u = LINES.set_axis(labels), pd.DataFrame({"u": NOISE[0, 200:320]}, labels)
    results = se.EmbeddedVAR(y[:100], exog=u[:100]).smooth([0, 0, 1, 1, *[0.3] * 4, 1, 0, 1, 1, 1], cov_type="none")
    expected = results.forecast(3, exog=u[100:103].to_numpy())
    for exog in (u[100:103], u[100:103].reset_index(drop=True)):
        assert_frame_equal(results.forecast(3, exog=exog), expected)
    assert results.extend(y.iloc[100], u.iloc[100]).llf == results.extend(y[100:101], u[100:101]).llf
    for call in (
        lambda: results.forecast(3, exog=u[105:108]),
        lambda: results.forecast(3, exog=u[100:103][::-1]),
        lambda: results.forecast(1, exog=u.iloc[105]),
        lambda: results.append(y.iloc[99], [1.0]),
        lambda: results.extend(y.iloc[105], [1.0]),
        lambda: results.extend(y.iloc[100], u.iloc[105]),
    ):
        with pytest.raises(ValueError, match=r"must continue|not in time order"):
            call()
    for steps, row in ((1, {"v": 1.0}), (2, {"u": 1.0, "v": 2.0})):
        with pytest.raises(ValueError, match=r"unexpected columns \['v'\]"):
            results.forecast(steps, exog=pd.Series(row))


@pytest.mark.parametrize("freq", ["MS", "ME"])
def test_regressors_may_name_the_months_of_a_model_on_dates(freq):
    y = pd.Series(LINE[:120], pd.date_range("2000-01-01", periods=120, freq=freq))
    results = se.EmbeddedVAR(y, exog=NOISE[0, :120]).smooth([0, 2, 0.5, 1, 1], cov_type="none")
    exog = pd.Series([1.0, 2.0], ["Jan 2010", "Feb 2010"])
    assert results.forecast(2, exog=exog).equals(results.forecast(2, exog=exog.to_numpy()))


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


@pytest.mark.slow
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
def test_new_data_must_have_the_same_channels(case):
    rows = case.rows()
    with pytest.raises(ValueError, match="lacks the columns"):
        case.fitted.apply(**rows | {"endog": rows["endog"].iloc[:, 1:]})


@pytest.mark.parametrize("build", [se.EmbeddedVAR, se.TimeVaryingVAR, partial(se.PenalizedLDS, k_states=1)])
def test_appended_panels_lie_one_after_another(build):
    y = se.simulate.noisy_var([0.8 * np.eye(2)], 180, rng=0).to_numpy().reshape(3, 60, 2)
    old = build(y[:, :50]).fit()
    new = old.append(y[:, 50:])
    assert_allclose(new.resid + new.fittedvalues, y.reshape(-1, 2), atol=1e-12)
    assert new.resid.index.is_monotonic_increasing


def test_appended_panels_keep_their_regressors_and_matrices():
    y, exog, design = np.random.default_rng(0).standard_normal((3, 3, 20, 1))
    options = {"transition": [[0.5]], "obs_exog": "full", "initial_state": "stationary"}

    def rows(span):
        return {"endog": y[:, span], "exog": exog[:, span], "design": list(design[:, span, :, None])}

    whole, old = (se.LinearStateSpace(k_states=1, **rows(span), **options) for span in (slice(20), slice(15)))
    params = np.ones(whole.k_params)
    assert_allclose(old.smooth(params).append(**rows(slice(15, 20))).signal, whole.smooth(params).signal, atol=1e-12)
