"""Times in the spellings that people have: the clean result and its checks, or a message that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest
from cases import every_model
from examples import first_order
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statespace_em as se
from statespace_em.data.times import lenient

pytestmark = pytest.mark.filterwarnings("error")
ROWS = 60
FRAME = first_order(ROWS + 3).reset_index(drop=True)
PARAMS = [0, 0, 0.8, 0.2, -0.3, 0.8, 1, 0, 1, 0.5, 0.5]
DAYS, MONTHS = (pd.date_range("2019-12-01", periods=ROWS + 3, freq=freq) for freq in ("D", "MS"))
QUARTERS, WEEKS = (pd.period_range("2019-10-01", periods=ROWS + 3, freq=freq) for freq in ("Q", "W"))
HOURS = pd.date_range("2021-10-30", periods=ROWS + 3, freq="h", tz="Europe/Berlin")
GERMAN = ["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"]
OLD = pd.period_range("1996-11", periods=ROWS + 3, freq="M")
NAIVE, YEARS = HOURS.tz_convert(None), pd.period_range("1960", periods=ROWS + 3, freq="Y")
FRENCH = ["lun", "mar", "mer", "jeu", "ven", "sam", "dim"]
THIRDS, DECEMBERS = (pd.date_range("1950-12-01", periods=ROWS + 3, freq=freq) for freq in ("3MS", "12MS"))
FORTNIGHTS = pd.date_range("2019-01-07", periods=ROWS + 3, freq="2W-MON")
OLD_WEEKS = pd.period_range("2018-06-04", periods=ROWS + 3, freq="W")
EPOCH = pd.timedelta_range("-200ms", periods=ROWS + 3, freq="4ms")
# The labels, and the times that they stand for; None where they lack a year or a day.
SPELLINGS = {
    "day first": (DAYS.strftime("%d/%m/%Y"), DAYS),
    "month first": (DAYS.strftime("%m/%d/%Y"), DAYS),
    "dots, short year": (DAYS.strftime("%d.%m.%y"), DAYS),
    "monthly, day first": (MONTHS.strftime("%d/%m/%Y"), MONTHS),
    "month names": (DAYS.strftime("%d-%b-%Y"), DAYS),
    "weekday": (DAYS.strftime("%A, %B %d, %Y"), DAYS),
    "German": ([f"{day.day}. {GERMAN[day.month - 1]} {day.year}" for day in DAYS], DAYS),
    "compact": (DAYS.strftime("%Y%m%d"), DAYS),
    "compact numbers": (MONTHS.strftime("%Y%m").astype(int), MONTHS.to_period()),
    "2019M12": (MONTHS.strftime("%YM%m"), MONTHS.to_period()),
    "2019:12": (MONTHS.strftime("%Y:%m"), MONTHS.to_period()),
    "Dec-19": (MONTHS.strftime("%b-%y"), MONTHS.to_period()),
    "across a century": (OLD.strftime("%b-%y"), OLD),
    "2019 Q4": (QUARTERS.strftime("%Y Q%q"), QUARTERS),
    "Q4 2019": (QUARTERS.strftime("Q%q %Y"), QUARTERS),
    "2019:4": (QUARTERS.strftime("%Y:%q"), QUARTERS),
    "weeks": (WEEKS.to_timestamp().strftime("%G-W%V"), WEEKS),
    "seasons": (
        [f"{year}/{(year + 1) % 100:02}" for year in range(1960, 1963 + ROWS)],
        pd.period_range("1960", periods=ROWS + 3, freq="Y"),
    ),
    "years": ([str(year) for year in range(1900, 1903 + ROWS)], pd.RangeIndex(1900, 1903 + ROWS)),
    "clock change": (HOURS.astype(str), HOURS),
    "zone names": (HOURS.strftime("%d.%m.%Y %H:%M %Z"), HOURS),
    "midnights, clock change": (
        pd.date_range("2021-10-01", periods=ROWS + 3, tz="Europe/Berlin").astype(str),
        pd.date_range("2021-10-01", periods=ROWS + 3),
    ),
    "AM and PM": (HOURS.tz_convert(None).strftime("%m/%d/%Y %I:%M %p"), HOURS.tz_convert(None)),
    "durations": (pd.to_timedelta(np.arange(ROWS + 3), "h").astype(str), pd.to_timedelta(np.arange(ROWS + 3), "h")),
    "ctime": (DAYS.strftime("%a %b %d %H:%M:%S %Y"), DAYS),
    "compact with a T": (DAYS.strftime("%Y%m%dT%H%M%S"), DAYS),
    "compact with a clock": (NAIVE.strftime("%Y%m%d %H%M"), NAIVE),
    "compact hours": (NAIVE.strftime("%Y%m%d%H"), NAIVE),
    "underscores": (DAYS.strftime("%Y_%m_%d"), DAYS),
    "11 PM": (NAIVE.strftime("%m/%d/%Y %I %p"), NAIVE),
    "clock first": (NAIVE.strftime("%H:%M %d/%m/%Y"), NAIVE),
    "French weekday": ([f"{FRENCH[day.day_of_week]}. {day:%d/%m/%Y}" for day in DAYS], DAYS),
    "long and short years": ([day.strftime("%m/%d/%Y" if day.day < 13 else "%m/%d/%y") for day in DAYS], DAYS),
    "fiscal years": (YEARS.strftime("FY%Y"), YEARS),
    "two full years": ([f"{year}-{year + 1}" for year in YEARS.year], YEARS),
    "weeks as spans": (WEEKS.astype(str), WEEKS.start_time),
    "weeks from the first Monday": (OLD_WEEKS.start_time.strftime("%Y-W%W"), OLD_WEEKS),
    "every third month": (THIRDS.strftime("%b %Y"), THIRDS),
    "every third month in digits": (THIRDS.strftime("%m/%Y"), THIRDS),
    "Decembers": (DECEMBERS.strftime("%b %Y"), DECEMBERS),
    "every second week": (FORTNIGHTS.strftime("%G-W%V"), FORTNIGHTS),
    "negative durations": (EPOCH.astype(str), EPOCH),
    "stopwatch": ([f"{90 + i // 2}:{30 * (i % 2):02}" for i in range(ROWS + 3)], None),
    "business days, no year": (pd.bdate_range("2019-01-01", periods=ROWS + 3).strftime("%b %d"), None),
    "no year": (DAYS.strftime("%b %d"), None),
    "no day": (pd.date_range("2021-01-01 23:30", periods=ROWS + 3, freq="min").strftime("%H:%M"), None),
}


def smoothed(frame):
    return se.EmbeddedVAR(frame).smooth(PARAMS, cov_type="none")


def read(text):
    return pd.read_csv(io.StringIO(text), index_col=0, parse_dates=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", SPELLINGS)
def test_spelled_times_are_kept_and_continued(name, tmp_path):
    labels, times = SPELLINGS[name]
    frame = FRAME.set_axis(labels)
    results, clean = smoothed(frame.iloc[:ROWS]), smoothed(FRAME)
    results.save(tmp_path / "fit")
    expected = list(range(ROWS, ROWS + 3)) if times is None else times[ROWS:].tolist()
    for one in (results, se.load(tmp_path / "fit")):
        assert one.signal.index.tolist() == list(labels[:ROWS]) and not one.notes
        assert one.forecast(3).index.tolist() == expected
    appended = results.append(frame.iloc[ROWS:])
    assert appended.llf == clean.llf and appended.signal.index.tolist() == list(labels)
    assert results.append(FRAME.to_numpy()[ROWS:]).llf == clean.llf
    assert results.llf + results.extend(frame.iloc[ROWS:]).llf == pytest.approx(clean.llf)
    if isinstance(labels[3], str):
        assert_allclose(results.predict(labels[3], labels[5], dynamic=labels[4]), clean.predict(3, 5, dynamic=1))
    with pytest.raises(ValueError, match=r"must continue|not evenly spaced"):
        results.append(frame.iloc[ROWS + 1 :])


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelled_times_are_checked(name):
    frame = FRAME.set_axis(SPELLINGS[name][0]).iloc[:ROWS]
    total = pd.concat([frame, frame.sum().to_frame("Total").T])
    for faulty, message in [
        (frame.iloc[::-1], r"not in time order.*newest first"),
        (frame.drop(frame.index[40]), f"not evenly spaced.*{frame.index[39]}".replace("+", r"\+")),
        (pd.concat([frame.iloc[:30], frame.iloc[29:]]), "more than once"),
        (total, "'Total', which is no date"),
    ]:
        with pytest.raises(ValueError, match=message):
            se.EmbeddedVAR(faulty)


@every_model
def test_every_model_refuses_text_dates_newest_first(case):
    days = pd.date_range("2021-01-01", periods=50).strftime("%d/%m/%Y")[::-1]
    with pytest.raises(ValueError, match=r"18/02/2021 follows 19/02/2021.*to_datetime"):
        case.build(**{name: table.set_axis(days) for name, table in case.rows(0, 50).items()})


@pytest.mark.parametrize(
    "labels",
    [
        [f"scan {i}" for i in range(9, -1, -1)],
        [f"1.{i}.2" for i in range(10)],
        list("qwertyuiop"),
        *([f"{word}{i}" for i in range(95, 105)] for word in ("gen", "Set ", "Out ", "Mar")),
        [f"gen{i}" for i in (*range(1, 10), 60)],
        [f"2019-{7 * i}" for i in range(10)],
    ],
)
def test_other_labels_are_left_alone(labels):
    assert smoothed(FRAME[:10].set_axis(labels)).forecast(1).index.tolist() == [10]


def test_ambiguous_days_and_months_are_said_to_be():
    frame = FRAME.set_axis([f"01/07/{year}" for year in range(1950, 1953 + ROWS)])
    with pytest.warns(ValueWarning, match="ambiguous.*1950-07-01 or 1950-01-07"):
        results = se.EmbeddedVAR(frame, obs_cov="zero").fit()
    assert results.forecast(1).index.tolist() == [ROWS + 3] and "ambiguous" in str(results.summary())
    with pytest.raises(ValueError, match=r"not evenly spaced.*Day and month are ambiguous"):
        se.EmbeddedVAR(frame.drop("01/07/1960"))


def test_errors_point_at_the_cause():
    monthly, local = FRAME.set_axis(MONTHS), FRAME.set_axis(HOURS.tz_localize(None))
    lines = monthly.round(3).to_csv(index_label="date").splitlines(keepends=True)
    for frame, message in [
        (read(monthly.to_csv(date_format="%d/%m/%Y")), "swapped.*dayfirst=True"),
        (read(monthly[::-1].to_csv(date_format="%d/%m/%Y")).sort_index(), "swapped.*dayfirst=True"),
        (
            monthly.set_axis(
                pd.DatetimeIndex(np.array([f"0001-{day.month:02}-{day.year % 100}" for day in MONTHS], "M8[s]"))
            ),
            "year 1.*%b-%y",
        ),
        (
            monthly.set_axis(pd.to_datetime((MONTHS - pd.DateOffset(years=52)).strftime("%b-%y"), format="%b-%y")),
            "wrong century",
        ),
        (local, "clocks seem to have changed.*tz_localize"),
        (pd.read_csv(io.StringIO(monthly.to_csv(sep=";")), index_col=0), 'no columns.*sep=";"'),
        (pd.read_csv(io.StringIO(monthly.to_csv(sep="\t"))), r'sep="\\t"'),
        (pd.read_csv(io.StringIO("".join(lines))), "Dates belong in the index"),
        (pd.read_csv(io.StringIO("".join([lines[0], ",m,kg\n", *lines[1:]])), index_col=0), "header or units"),
        (monthly.astype(object).mask(monthly > 4, "#N/V"), r"na_values=\['#N/V'\]"),
        ((monthly + 1000).map("{:,.2f}".format), 'thousands=","'),
        (monthly.set_axis(MONTHS.strftime("%YM%m")).T, "transpose"),
        (pd.concat({"x": FRAME, "y": FRAME}).rename(dict(enumerate(DAYS.astype(str)))).swaplevel(), "swaplevel"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            se.EmbeddedVAR(frame)


def test_business_hours_are_inferred_with_their_times():
    hours = pd.date_range("2021-01-04", periods=ROWS + 3, freq=pd.offsets.BusinessHour(start="08:00", end="16:00"))
    assert smoothed(FRAME[:56].set_axis(pd.DatetimeIndex(hours[:56].to_numpy()))).forecast(2).index.equals(hours[56:58])


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
@every_model
def test_a_clock_among_the_channels_draws_a_warning(case):
    rows = case.rows(0, 60)
    with pytest.warns(ValueWarning, match="count time, but are fitted as channels: Year"):
        results = case.build(**rows | {"endog": rows["endog"].iloc[:, 1:].assign(Year=1990 + np.arange(60) // 12)}).fit(
            maxiter=1, em_iter=1
        )
    assert "count time" in str(results.summary())


@pytest.mark.parametrize(
    ("name", "values", "is_clock"),
    [
        ("time", np.arange(60) / 128 - 0.2, True),
        ("time", np.tile(np.round(np.arange(20) / 0.128), 3), True),
        ("Month", np.arange(60) % 12 + 1, True),
        ("Unnamed: 0", np.arange(60), True),
        ("time", np.random.default_rng(0).gamma(9, size=60), False),
        ("T", np.round(15 + 0.6 * np.cumsum(np.random.default_rng(0).normal(size=60))), False),
        ("T_air", np.round(0.06 * np.cumsum(0.5 + np.random.default_rng(0).normal(size=60)), 1), False),
        ("day_off", 1.0 * (np.arange(60) % 7 > 4), False),
        ("day_after", 1.0 * (np.arange(60) > 30), False),
        ("hour_rain", 2.0 * (np.arange(60) % 11 == 3), False),
        ("quarter", np.arange(60) % 4 + 1, True),
        ("population", np.exp(np.arange(60) / 200), False),
    ],
)
def test_which_columns_are_clocks(name, values, is_clock):
    notes = smoothed(FRAME[["a"]][:60].assign(**{name: values})).notes
    assert any("count time" in note for note in notes) == is_clock


def test_bare_week_numbers_are_checked():
    frame = FRAME[:52].set_axis([f"2018-{week:02}" for week in range(1, 53)])
    assert smoothed(frame).forecast(1).index[0] == pd.Period("2018-12-31", "W")
    with pytest.raises(ValueError, match="newest first"):
        se.EmbeddedVAR(frame[::-1])


@pytest.mark.parametrize("spelling", ["%Y年%m月%d日", "X%Y.%m.%d", "%Y day %j"])
def test_unread_labels_that_run_backwards_draw_a_warning(spelling):
    frame = FRAME.set_axis(DAYS.strftime(spelling))
    assert not any("newest first" in note for note in smoothed(frame).notes)
    for backwards in (frame[::-1], frame[:30][::-1]):
        assert "newest first" in smoothed(backwards).notes[0]


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.Index(np.arange(201001, 201013)), pd.Period("2011-01")),
        (pd.RangeIndex(201001, 201013), pd.Period("2011-01")),
        (pd.Index(np.arange(20100101, 20100132)), pd.Timestamp("2010-02-01")),
        (pd.RangeIndex(200001, 200021), 200021),
        (pd.Index(np.arange(198012, 200012, 100)), 200012),
    ],
)
def test_numbers_within_one_year_or_month_are_dates(index, following):
    assert smoothed(FRAME[: len(index)].set_axis(index)).forecast(1).index[0] == following


def test_predict_takes_dates_as_numbers():
    frame = FRAME.set_axis(MONTHS.strftime("%Y%m").astype(int))
    results, clean = smoothed(frame[:ROWS]), smoothed(FRAME[:ROWS])
    assert_allclose(results.predict(202003, 202006, dynamic=202004), clean.predict(3, 6, dynamic=1))
    for one in (results, results.extend(frame[ROWS:])):
        assert one.predict(202412, 202504).index.equals(pd.period_range("2024-12", "2025-04", freq="M"))
    with pytest.raises(KeyError, match="202013 is no date"):
        results.predict(202003, 202013)


def test_the_advice_works():
    hours = pd.date_range("2019-04-06", periods=ROWS + 3, freq="h", tz="Australia/Sydney")
    local = FRAME.set_axis(hours.strftime("%d.%m.%Y %H:%M %Z"))
    with pytest.raises(ValueError, match=r"to_datetime, a format and exact=False.*tz_localize"):
        se.EmbeddedVAR(local)
    local.index = pd.to_datetime(local.index, format="%d.%m.%Y %H:%M", exact=False)
    assert smoothed(local.tz_localize("Australia/Sydney", ambiguous="infer")).llf == smoothed(FRAME).llf
    coded = FRAME.set_axis(MONTHS.strftime("%Y%m").astype(int)).drop(202105)
    with pytest.raises(ValueError, match=r'first convert.*astype\(str\), format="%Y%m"\).to_period\("M"\)'):
        se.EmbeddedVAR(coded)
    coded.index = pd.to_datetime(coded.index.astype(str), format="%Y%m").to_period("M")
    assert se.EmbeddedVAR(coded.reindex(pd.period_range(*coded.index[[0, -1]]))).nobs == len(FRAME)


def test_names_that_resemble_dates_are_accepted():
    steps = FRAME.set_axis([f"t{i}" for i in range(len(FRAME))])
    for columns in (["Out1", "Out2", "Out3"], ["SEPT2", "SEPT7", "MARCH1"], ["Mar 2020", "Jun 2020", "Sep 2020"]):
        se.EmbeddedVAR(steps.assign(c=steps["a"] ** 2).set_axis(columns, axis=1))
    se.EmbeddedVAR(pd.concat({"2019-01-05": steps, "2019-02-07": steps}))
    se.EmbeddedVAR(pd.concat(dict.fromkeys(DAYS.astype(str), FRAME[:3].set_axis(["morning", "noon", "evening"]))))
    with pytest.warns(ValueWarning, match="Unless this is meant.*swaplevel"):
        se.EmbeddedVAR(pd.concat(dict.fromkeys(DAYS.astype(str), FRAME[:2].set_axis(["Chad", "Peru"]))))
    with pytest.warns(ValueWarning, match="Unless this is meant.*transpose"):
        se.PenalizedLDS(pd.DataFrame(np.eye(len(steps), 12), steps.index, MONTHS[:12].strftime("%b %Y")), 1)


@pytest.mark.usefixtures("any_doubts")
@pytest.mark.parametrize("build", [se.EmbeddedVAR, lambda y: se.PenalizedLDS(y, 1)])
def test_files_with_labels_that_are_now_refused_open_with_a_warning(build, tmp_path):
    backwards = FRAME.set_axis(DAYS.strftime("%d/%m/%Y")[::-1])
    with lenient():
        fitted = build({"x": backwards, "y": backwards[::-1] + 1}).fit(maxiter=2)
    fitted.save(tmp_path / "fit")
    with pytest.warns(ValueWarning, match="taken as consecutive steps"):
        loaded = se.load(tmp_path / "fit")
    assert_allclose(loaded.panel("x").forecast(1), loaded.forecast(1).loc["x"])
    assert loaded.panel("x").append(np.ones((1, 2))).nobs == len(FRAME) + 1


def test_a_saved_layout_that_is_now_refused_opens(tmp_path):
    swapped = pd.concat({"x": FRAME, "y": FRAME}).rename(dict(enumerate(DAYS.astype(str)))).swaplevel()
    with lenient(), pytest.warns(ValueWarning, match="swaplevel"):
        results = smoothed(swapped)
    results.save(tmp_path / "fit")
    with pytest.warns(ValueWarning, match="swaplevel"):
        assert se.load(tmp_path / "fit").llf == results.llf
