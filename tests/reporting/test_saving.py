"""results.save and load."""

import io
import json
import os
import pickle
import re
import stat
import subprocess
import sys
import zipfile
from itertools import product

import numpy as np
import pandas as pd
import pytest
from dateutil.relativedelta import FR
from examples import monthly, with_gaps
from interface import SAVED
from numpy.testing import assert_allclose
from pandas.tseries.holiday import USFederalHolidayCalendar
from statsmodels.tools.sm_exceptions import ValueWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
FRAME = with_gaps(monthly(120))


@pytest.fixture(scope="module")
def fitted():
    return se.EmbeddedVAR(FRAME, order=2).fit()


def round_trip(results):
    buffer = io.BytesIO()
    results.save(buffer)
    buffer.seek(0)
    return se.load(buffer)


def assert_same(loaded, results):
    assert type(loaded.model) is type(results.model) and loaded.llf == pytest.approx(results.llf, rel=1e-13)
    assert loaded.mle_retvals == results.mle_retvals and loaded.em_history.equals(results.em_history)
    assert np.array_equal(loaded.params, results.params) and loaded.fixed_params == results.fixed_params
    assert_allclose(loaded.cov_params(), results.cov_params())
    assert loaded.notes == results.notes and type(loaded.signal) is type(results.signal)
    pd.testing.assert_frame_equal(pd.DataFrame(loaded.signal), pd.DataFrame(results.signal))


INDEXES = [
    pd.date_range("2021-03-01", periods=120, tz="Europe/Berlin", name="day"),
    pd.date_range("2021-03-01T00:00+05:30", periods=120, freq="h"),
    pd.bdate_range("2021-03-01", periods=120, freq="C", holidays=["2021-04-02", "2021-09-01"]),
    pd.date_range("2001-03-15", periods=120, freq=pd.DateOffset(months=1)),
    pd.period_range("1990Q1", periods=120, freq="Q"),
    pd.to_timedelta(4 * np.arange(120), unit="ms"),
    pd.Index(np.arange(120) / 250),
    pd.Index(pd.date_range("2021-03-01", periods=120).date),
    pd.MultiIndex.from_product([pd.CategoricalIndex(["x", "y"]), [1, 2], range(30)], names=["who", "run", "t"]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_labels_survive(fitted, index):
    results = fitted.apply(FRAME.set_axis(index).set_axis([3, ("b", 1)], axis=1))
    loaded = round_trip(results)
    assert_same(loaded, results)
    pd.testing.assert_frame_equal(loaded.forecast(15), results.forecast(15))


def test_every_kind_of_result_survives(fitted):
    rng = np.random.default_rng(0)
    panels = [FRAME[:50], FRAME[:9] * np.nan, FRAME[50:]]
    exog = [rng.standard_normal((len(panel), 1)) for panel in panels]
    trending = se.EmbeddedVAR(FRAME[:100], trend="ct", initial_state="estimated").fit(n_starts=2)
    for results in [
        fitted.model.fit_constrained({"L1.a.b": 0}, n_starts=2),
        fitted.model.fit_em(maxiter=3),
        fitted.model.smooth(fitted.params, cov_type="opg"),
        trending.extend(FRAME[100:]),
        se.EmbeddedVAR(FRAME["a"]).fit(n_starts=2),
        se.EmbeddedVAR(FRAME["a"].to_numpy(), initial_state=([0.0], [[2.0]])).fit(n_starts=2),
        se.LinearStateSpace(panels, 1, exog=exog, design=[[1], ["z"]]).fit(n_starts=2),
        se.LinearStateSpace(panels, 2, transition_scale=[rng.uniform(0.8, 1, (len(p), 2)) for p in panels]).fit(
            n_starts=2
        ),
    ]:
        assert_same(round_trip(results), results)


def test_a_failed_save_leaves_the_old_file(fitted, tmp_path, monkeypatch):
    fitted.save(path := tmp_path / "fit.ssem")
    before = path.read_bytes()

    def full_disk(*args, **kwargs):
        raise OSError("no space left")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="no space"):
        fitted.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_damaged_files(fitted, tmp_path):
    fitted.save(path := tmp_path / "fit.ssem")
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(b"\x93NUMPY") + 200] ^= 1
    for content in [*(whole[:size] for size in (0, 1, 100, len(whole) // 2, len(whole) - 1)), flipped]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"fit\.ssem is truncated or damaged"):
            se.load(path)


def rewritten(results, change):
    results.save(original := io.BytesIO())
    with zipfile.ZipFile(original) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(changed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    changed.seek(0)
    return changed


def test_a_newer_format(fitted):
    def raise_version(members):
        members["manifest.json"] = json.dumps(json.loads(members["manifest.json"]) | {"format_version": 5})

    with pytest.raises(ValueError, match=r"format version 5.*upgrade"):
        se.load(rewritten(fitted, raise_version))


@pytest.mark.slow
def test_every_flipped_byte_gives_the_same_results_or_the_documented_error():
    results = se.EmbeddedVAR(FRAME["a"][:8]).smooth([0, 0.5, 1, 1], cov_type="none")
    results.save(buffer := io.BytesIO())
    whole, outcomes = buffer.getvalue(), set()
    for place, mask in product(range(len(whole)), (1, 255)):
        flipped = bytearray(whole)
        flipped[place] ^= mask
        try:
            loaded = se.load(io.BytesIO(flipped))
        except ValueError as error:
            assert type(error) is ValueError and re.search("damaged|not written by", str(error)), place
            outcomes.add("refused")
        else:
            assert loaded.llf == results.llf and loaded.resid.equals(results.resid), place
            outcomes.add("same")
    assert outcomes == {"refused", "same"}


def header(shape):
    np.lib.format.write_array_header_1_0(out := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape})
    return out.getvalue()


def in_state(change):
    def rewrite(members):
        manifest = json.loads(members["manifest.json"])
        change(manifest["state"])
        members["manifest.json"] = json.dumps(manifest)

    return rewrite


LONG_RANGE = {"type": "range", "name": None, "limits": [0, 10**12, 1]}
OVERSIZED = {
    "declares the shape": lambda members: members.update({"0.npy": header((10**10,))}),
    "declares the shape (1000000000000, 0)": lambda members: members.update({"0.npy": header((10**12, 0))}),
    "nested more than 64": lambda members: members.update({"manifest.json": "[" * 10**5}),
    "over 100 times its own size": lambda members: members.update({"0.npy": header((10**7,)) + bytes(8 * 10**7)}),
    "longer than the data": in_state(lambda state: state["endog"].update(index=LONG_RANGE)),
    "above the limit of 3 GB": in_state(lambda state: state["options"]["values"].__setitem__(0, 1000)),
    "KeyError(0)": in_state(lambda state: state.update(exog=[state["endog"]["values"]] * 10**4)),
}
CAPPED = """
import resource, sys, statespace_em as se
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
before = peak()
for path in sys.argv[1:]:
    try:
        se.load(path)
    except ValueError as error:
        print(error)
print(peak() - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_oversized_files_are_refused_under_a_memory_cap(fitted, tmp_path):
    paths = [tmp_path / str(number) for number in range(len(OVERSIZED))]
    for path, change in zip(paths, OVERSIZED.values(), strict=True):
        path.write_bytes(rewritten(fitted, change).read())
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, cwd=tmp_path, env=environment
    )
    *messages, kilobytes = done.stdout.splitlines()
    assert [cause for cause, message in zip(OVERSIZED, messages, strict=True) if cause not in message] == []
    assert int(kilobytes) < 30_000


def test_a_file_beyond_the_memory_limit_is_not_called_damaged(fitted, monkeypatch):
    monkeypatch.setenv("STATESPACE_EM_MEMORY_GB", "1e-5")
    with pytest.raises(ValueError, match=r"^Opening the file needs about"):
        round_trip(fitted)


O = pd.offsets  # noqa: E741
HOLIDAYS = {"weekmask": "Mon Wed Thu", "holidays": ["2001-01-10", "2001-04-05", "2003-01-30"]}
OFFSETS = [
    *(cls(2) for name, cls in vars(O).items() if name in O.__all__ and name not in ("BaseOffset", "Tick", "Easter")),
    O.Easter(),
    O.BusinessHour(start="09:30", end="16:00"),
    O.BusinessHour(start=["08:00", "14:00"], end=["12:00", "18:00"]),
    *(cls(**HOLIDAYS) for cls in (O.CDay, O.CBMonthEnd, O.CBMonthBegin, O.CustomBusinessHour)),
    O.CDay(calendar=USFederalHolidayCalendar()),
    O.CDay(calendar=np.busdaycalendar("0110011")),
    O.BDay(normalize=True),
    O.Week(weekday=2),
    O.SemiMonthEnd(day_of_month=20),
    O.FY5253Quarter(weekday=4, startingMonth=6, qtr_with_extra_week=3, variation="last"),
    pd.DateOffset(months=1, day=1, weekday=FR(3)),
]


@pytest.mark.slow
@pytest.mark.parametrize("freq", OFFSETS, ids=repr)
def test_every_offset_survives_with_its_arguments(fitted, freq):
    index = pd.date_range("2001-01-01", periods=30, freq=freq, unit="ns")
    loaded = round_trip(fitted.apply(FRAME[:20].set_axis(index[:20])))
    assert loaded.signal.index.equals(index[:20]) and loaded.forecast(10).index.equals(index[20:])
    assert type(loaded.signal.index.freq) is type(freq)


def test_calendars_that_cannot_be_rebuilt_are_refused(fitted):
    class Own(pd.DateOffset):
        pass

    with pytest.raises(TypeError, match="cannot save the frequency"):
        round_trip(fitted.apply(FRAME.set_axis(pd.date_range("2001", periods=120, freq=Own(days=2)))))


@pytest.mark.parametrize(
    ("name", "message", "llf", "first", "forecast"),
    [
        (
            "hours",
            "does not hold the arguments of its calendar",
            -131.220028,
            pd.Timestamp("2001-01-01 09:30"),
            0.59026936,
        ),
        ("holidays", "does not hold the holidays", -131.220028, pd.Timestamp("2001-01-31"), 0.59026936),
        ("backwards", "not in time order", -131.220028, "09/02/2021", 0.59026936),
        (
            "wide-hours",
            "does not hold the arguments of its calendar",
            -133.070806,
            pd.Timestamp("2001-01-01 09:00"),
            0.61282515,
        ),
    ],
)
def test_version_1_files_with_unusable_calendars_open_and_warn(name, message, llf, first, forecast):
    with pytest.warns(ValueWarning, match=message):
        results = se.load(SAVED / f"{name}-v1.zip")
    for one in (results, round_trip(results)):
        assert one.llf == pytest.approx(llf) and one.signal.index[0] == first
        assert one.forecast(1).to_numpy()[0, 0] == pytest.approx(forecast)
    assert name == "wide-hours" or results.predict(38, 41).shape == (4, 2)


def test_a_version_3_file_keeps_its_holidays():
    results = se.load(SAVED / "holidays-v3.zip")
    assert results.llf == pytest.approx(-131.220028) and results.forecast(1).index[0] == pd.Timestamp("2004-05-28")


@pytest.mark.skipif(os.name != "posix", reason="these are POSIX's kinds of file")
def test_saving_over_a_file_keeps_what_it_is(fitted, tmp_path):
    fitted.save(path := tmp_path / "fit")
    (link := tmp_path / "link").symlink_to(path)
    for mode in (0o600, 0o664):
        path.chmod(mode)
        fitted.save(link)
        assert stat.S_IMODE(path.stat().st_mode) == mode and link.is_symlink() and se.load(path).llf == fitted.llf
    os.mkfifo(pipe := tmp_path / "pipe")
    for target in (pipe, tmp_path):
        with pytest.raises((ValueError, IsADirectoryError), match="not a regular file"):
            fitted.save(target)
    assert pipe.is_fifo() and len(list(tmp_path.iterdir())) == 3


def test_an_array_of_objects_is_not_unpickled(fitted):
    def use_objects(members):
        np.save(buffer := io.BytesIO(), np.array([{}], dtype=object))
        members["0.npy"] = buffer.getvalue()

    with pytest.raises(ValueError, match="allow_pickle=False"):
        se.load(rewritten(fitted, use_objects))


def test_other_files(fitted, tmp_path):
    with pytest.raises(ValueError, match=r"is a pickle.*pickle\.load"):
        se.load(io.BytesIO(pickle.dumps(fitted)))
    np.savez(tmp_path / "arrays.npz", x=np.ones(2))
    FRAME.to_csv(tmp_path / "table.csv")
    for name in ("arrays.npz", "table.csv"):
        with pytest.raises(ValueError, match="not written by statespace_em"):
            se.load(tmp_path / name)


# Each file's log-likelihood, number of parameters and summed size of the signal, when it was written.
VERSION_1 = {
    "EmbeddedVAR": (-384.102285, 17, 705.3413),
    "LinearStateSpace": (-408.474923, 7, 659.1037),
    "ICLSS": (-807.016559, 16, 1329.2499),
    "TimeVaryingVAR": (-530.938718, 11, 869.7061),
    "PenalizedLDS": (-396.435203, 38, 1463.454),
}


def test_a_version_2_file_opens_with_its_prior_and_factors():
    results = se.load(SAVED / "EmbeddedVAR-v2.zip")
    found = (results.llf, results.df_model, results.bse.sum(), results.test_causality(1).pvalue)
    assert results.model.prior_sd == 0.5 and found == pytest.approx((-405.157512, 14.957354, 1.230123, 0.0508204))


@pytest.mark.parametrize("name", VERSION_1)
def test_version_1_files_open_whole(name):
    results = se.load(SAVED / f"{name}-v1.zip")
    assert type(results.model) is getattr(se, name) and results.mle_retvals["converged"]
    assert (results.llf, len(results.params), np.nansum(np.abs(results.signal))) == pytest.approx(
        VERSION_1[name], abs=1e-3
    )
    assert len(results.em_history) > 1 and name in str(results.summary()).replace(" ", "")


def test_version_4_files_keep_their_breaks_and_what_is_still_diffuse():
    joined = se.load(SAVED / "EmbeddedVAR-joined-v4.zip")
    assert joined.llf == pytest.approx(se.EmbeddedVAR(np.split(joined.model.endog, [60])).loglike(joined.params))
    extended = se.load(SAVED / "LinearStateSpace-diffuse-v4.zip")
    options = {"transition": [[1, 1], [0, 1]], "design": [[1, 0]], "state_cov": "diagonal", "initial_state": "diffuse"}
    whole = se.LinearStateSpace(np.r_[2.0, extended.model.endog[:, 0]], 2, **options).smooth([1, 0.1, 1])
    np.testing.assert_allclose(extended.smoothed_state, whole.smoothed_state[:, 1:], atol=1e-9)


def test_a_version_4_file_keeps_its_prior():
    results = se.load(SAVED / "EmbeddedVAR-minnesota-v4.zip")
    assert results.model.prior == se.Prior.minnesota(0.3, noise_sd=1)
    np.testing.assert_allclose(results.model.fit().params, results.params, rtol=1e-4)


def test_a_version_4_file_keeps_its_subjects():
    results = se.load(SAVED / "MultilevelVAR-v4.zip")
    assert results.model.subjects.tolist() == list(range(1, 21)) and "between.z.L1.y1.y1" in results.params
    assert results.model.fit().llf == pytest.approx(results.llf, abs=0.05)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*VAR*-v4.zip")), ids=lambda path: path.stem)
def test_a_version_4_file_gives_the_likelihood_that_its_fit_found(path):
    results = se.load(path)
    # A multilevel search holds its points of integration, which the results adapt anew.
    tolerance = 1e-3 if isinstance(results.model, se.MultilevelVAR) else 1e-6
    assert results.model.loglike(results.params) == pytest.approx(results.maxima["llf"].iloc[0], abs=tolerance)
    assert round_trip(results).llf == pytest.approx(results.llf, rel=1e-13)
