"""Frames as they come in the wild: the clean frame's result, or an error that names the cause and the remedy."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
from examples import monthly, with_gaps
from numpy.testing import assert_allclose

import statespace_em as se

pytestmark = pytest.mark.usefixtures("no_doubts")
ROWS = 200
# Whole numbers, so that every dtype holds them exactly.
CLEAN = with_gaps((10 * monthly(ROWS)).round(), 0.03)
DAYS = pd.date_range("2021-01-04", periods=ROWS)


@pytest.fixture(scope="module")
def reference():
    return se.EmbeddedVAR(CLEAN, order=2).fit(n_starts=1)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


VALUES = {
    "nullable float": lambda f: f.astype("Float64"),
    "nullable integer": lambda f: f.astype("Int32"),
    "arrow": lambda f: f.astype("Float64").astype({"a": "double[pyarrow]", "b": "int64[pyarrow]"}),
    "float32": lambda f: f.astype("float32"),
    "objects": lambda f: f.astype(object).where(f.notna(), None),
    "decimals": lambda f: f.map(lambda v: decimal.Decimal(int(v)), na_action="ignore"),
    "numeric text": lambda f: f.map(str, na_action="ignore"),
    "object array": lambda f: f.to_numpy().astype(object),
    "masked": lambda f: np.ma.masked_equal(f.fillna(9999).to_numpy(dtype=int), 9999),
    "read-only": lambda f: read_only(f.to_numpy()),
    "strided": lambda f: np.repeat(np.repeat(f.to_numpy(), 2, axis=0), 3, axis=1)[::2, ::3],
    "fortran": lambda f: np.asfortranarray(f),
    "big-endian": lambda f: f.to_numpy().astype(">f8"),
    "nested lists": lambda f: f.to_numpy().tolist(),
    "integer names": lambda f: f.set_axis([0, 1], axis=1),
    "tuple names": lambda f: f.set_axis(pd.MultiIndex.from_tuples([("x", 1), ("x", 2)]), axis=1),
    "names that print alike": lambda f: f.set_axis([1, "1"], axis=1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VALUES)
def test_value_types(reference, name):
    endog = VALUES[name](CLEAN)
    before = repr(endog)
    results = se.EmbeddedVAR(endog, order=2).fit(n_starts=1)
    assert np.array_equal(results.params, reference.params) and repr(endog) == before
    assert_allclose(results.forecast(2), reference.forecast(2))
    assert "Log Likelihood" in str(results.summary()) and results.get_forecast(2).conf_int().shape == (2, 4)
    if isinstance(endog, pd.DataFrame):
        assert results.signal.columns.equals(endog.columns)
        assert results.forecast(1).columns.tolist() == endog.columns.tolist()


def test_the_model_keeps_its_own_copy():
    values = CLEAN.to_numpy(copy=True)
    model = se.EmbeddedVAR(values, order=2)
    values[:] = 0
    assert np.array_equal(model.endog, CLEAN, equal_nan=True)


LONG = ROWS + 2
INDEXES = {
    "time zone": pd.date_range("2021-01-04", periods=LONG, tz="Europe/Berlin"),
    "time zone, no frequency": pd.DatetimeIndex(
        list(pd.date_range("2021-03-25", periods=LONG, freq="h", tz="Europe/Berlin"))
    ),
    "periods": pd.period_range("1970Q1", periods=LONG, freq="Q"),
    "no frequency": pd.DatetimeIndex(pd.date_range("2000-01-31", periods=LONG, freq="ME").to_numpy()),
    "business days": pd.DatetimeIndex(pd.bdate_range("2021-01-04", periods=LONG).to_numpy()),
    "mid-month": pd.date_range("2000-01-01", periods=LONG, freq="MS") + pd.Timedelta(days=14),
    "durations": pd.to_timedelta(4 * np.arange(LONG), unit="ms"),
    "years": pd.Index(np.arange(1800, 1800 + LONG)),
    "seconds": pd.Index(np.arange(LONG) / 4),
}


@pytest.mark.parametrize("name", INDEXES)
def test_indexes_are_kept_and_continued(reference, name):
    index = INDEXES[name]
    results = se.EmbeddedVAR(CLEAN.set_axis(index[:ROWS]), order=2).fit(n_starts=1)
    assert np.array_equal(results.params, reference.params) and results.resid.index.equals(index[:ROWS])
    assert results.forecast(2).index.equals(index[ROWS:]) and results.predict(ROWS - 1, ROWS).index.equals(index[-3:-1])
    assert results.extend(pd.DataFrame(1.0, index[ROWS : ROWS + 1], CLEAN.columns)).forecast(1).index.equals(index[-1:])
    assert results.append(pd.DataFrame(1.0, index[ROWS:], CLEAN.columns)).signal.index.equals(index)
    assert results.states.predicted.index.equals(index[:-1]) and "Sample" in str(results.summary())


@pytest.mark.parametrize("index", [DAYS.date, DAYS.strftime("%Y-%m-%d"), [f"scan {i}" for i in range(ROWS)]])
def test_labels_held_as_objects(reference, index):
    results = se.EmbeddedVAR(CLEAN.set_axis(index), order=2).fit(n_starts=1)
    assert results.signal.index.tolist() == list(index)
    assert_allclose(results.forecast(2), reference.forecast(2))


DAILY = CLEAN.set_axis(DAYS)
FULL = DAILY.interpolate(limit_direction="both")
FAULTS = {
    "date column": (DAILY.reset_index(names="day"), r"column 'day'.*set_index"),
    "date objects": (DAILY.assign(day=[datetime.date(2020, 1, 1)] * ROWS), r"column 'day'.*set_index"),
    "text column": (DAILY.assign(site="north"), r"column 'site'.*'north'.*Drop"),
    "decimal commas": (DAILY.assign(b="1,5"), r"column 'b'.*2021-01-04.*decimal=\",\""),
    "complex": (DAILY.assign(b=1j), r"column 'b'.*complex"),
    "infinite": (DAILY.assign(b=np.where(DAYS == "2021-02-01", np.inf, 1.0)), r"column 'b'.*infinite at 2021-02-01"),
    "constant": (DAILY.assign(c=3.0), r"column 'c'.*constant"),
    "all missing": (DAILY.assign(c=np.nan), r"column 'c'.*missing in every row"),
    "duplicated": (DAILY.assign(c=DAILY["a"]), r"'a' and 'c'.*duplicates"),
    "average reference": (FULL.assign(c=5 - FULL["a"] - FULL["b"]), r"\['a', 'b', 'c'\] are collinear"),
    "too few rows": (DAILY[:5], "too few rows"),
    "one row": (DAILY[:1], "too few rows"),
    "no rows": (DAILY[:0], "no rows"),
    "newest first": (DAILY[::-1], r"2021-07-21.* follows 2021-07-22.*sort_index"),
    "shuffled": (DAILY.sample(frac=1, random_state=0), "sort_index"),
    "shuffled text dates": (DAILY.set_axis(DAYS.strftime("%Y-%m-%d"))[::-1], "sort_index"),
    "duplicate dates": (pd.concat([DAILY[:50], DAILY[49:]]), "2021-02-22.* more than once"),
    "missing date": (DAILY.set_axis(DAYS.where(DAYS != "2021-01-09")), "no time in row 5"),
    "duplicate names": (DAILY.set_axis(["a", "a"], axis=1), "duplicate column name 'a'"),
    "dropped day": (DAILY.drop("2021-03-01"), r"2021-02-28.* is followed by 2021-03-02.*asfreq"),
    "dropped month": (CLEAN.drop("1985-02-01"), r"1985-01-01.* is followed by 1985-03-01.*asfreq"),
    "dropped period": (CLEAN.to_period().drop("1985-02"), "1985-01 is followed by 1985-03.*reindex"),
    "dropped business day": (
        CLEAN.set_axis(pd.bdate_range("2021-01-04", periods=ROWS)).drop("2021-03-03"),
        r"2021-03-02.* is followed by 2021-03-04.*asfreq\(\"B\"\)",
    ),
    "dropna": (CLEAN.reset_index(drop=True).dropna(), "not evenly spaced.*NaN"),
    "transposed frame": (DAILY.T, "transpose"),
    "transposed array": (FULL.to_numpy().T[:, :40], "transpose"),
    "transposed long array": (np.ones((3, 50_000)), "transpose"),
    "panel with other names": ([DAILY, DAILY.rename(columns={"b": "B"})], r"panel 1.*\['b'\].*\['B'\]"),
    "panel with other width": ([DAILY.to_numpy(), DAILY[["a"]].to_numpy()], "panel 1 of endog has 1 columns"),
    "panel with dropped row": ({"x": DAILY, "y": DAILY.drop("2021-03-01")}, "panel 'y'.*2021-02-28"),
    "time before panel": (pd.concat({"x": DAILY, "y": DAILY}).swaplevel(), "swaplevel"),
    "not data": ("data.csv", "must be a DataFrame"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_named(name):
    endog, message = FAULTS[name]
    with pytest.raises((ValueError, TypeError), match=message):
        se.EmbeddedVAR(endog, order=2).fit()


U = pd.Series(np.sin(np.arange(ROWS)), DAYS, name="u")
EXOG_FAULTS = {
    "shifted": (U.shift(1, freq="D"), r"2021-01-05.* where endog has 2021-01-04.*reindex"),
    "reversed": (U[::-1], "another index"),
    "no dates": (U.reset_index(drop=True), "another index"),
    "shorter": (U[1:], "exog has 199 rows"),
    "gap": (U.where(DAYS != "2021-02-01"), r"column 'u' of exog is missing.* at 2021-02-01.*fill"),
    "constant": (U.to_frame().assign(one=2.0), r"\['const', 'one'\] are collinear"),
    "ramp": (U.to_frame().assign(year=2000 + np.arange(ROWS) / 12), r"\['const', 'trend', 'year'\] are collinear"),
    "zero": (U.to_frame().assign(never=0), "'never' of exog is zero"),
    "text": (U.to_frame().assign(site="north"), "column 'site' of exog is not numeric"),
    "a channel": (FULL["a"].rename("copy"), r"\['a', 'copy'\] are collinear"),
}


@pytest.mark.parametrize("name", EXOG_FAULTS)
def test_exog_faults_are_named(name):
    exog, message = EXOG_FAULTS[name]
    with pytest.raises((ValueError, TypeError), match=message):
        se.EmbeddedVAR(DAILY, order=2, exog=exog, trend="ct").fit()


def test_new_rows_must_follow_on(reference):
    later = pd.DataFrame(1.0, pd.date_range("2010-01-01", periods=3, freq="MS"), ["a", "b"])
    for method in (reference.append, reference.extend):
        with pytest.raises(ValueError, match="expected 1996-09-01"):
            method(later)
        with pytest.raises(ValueError, match="has 3 columns"):
            method(np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"lacks the columns \['b'\]"):
        reference.apply(later.rename(columns={"b": "c"}))


def test_a_model_too_large_for_memory_is_refused_at_once(monkeypatch):
    wide = np.zeros((2000, 600))
    for build in (lambda: se.EmbeddedVAR(wide, order=20), lambda: se.LinearStateSpace(wide, 5000)):
        with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB of memory, above the limit of [\d,.]+ GB"):
            build()
    monkeypatch.setenv("STATESPACE_EM_MEMORY_GB", "0.01")
    with pytest.raises(ValueError, match=r"limit of 0\.01 GB"):
        se.EmbeddedVAR(wide[:, :16], order=5)
