"""results.save and load."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import monthly, with_gaps
from numpy.testing import assert_allclose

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
    trending = se.EmbeddedVAR(FRAME[:100], trend="ct", initial_state="estimated").fit()
    for results in [
        fitted.model.fit_constrained({"L1.a.b": 0}),
        fitted.model.fit_em(maxiter=3),
        fitted.model.smooth(fitted.params, cov_type="opg"),
        trending.extend(FRAME[100:]),
        se.EmbeddedVAR(FRAME["a"]).fit(),
        se.EmbeddedVAR(FRAME["a"].to_numpy(), initial_state=([0.0], [[2.0]])).fit(),
        se.LinearStateSpace(panels, 1, exog=exog, design=[[1], ["z"]]).fit(),
        se.LinearStateSpace(panels, 2, transition_scale=[rng.uniform(0.8, 1, (len(p), 2)) for p in panels]).fit(),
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
    with zipfile.ZipFile(changed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    changed.seek(0)
    return changed


def test_a_newer_format(fitted):
    def raise_version(members):
        members["manifest.json"] = json.dumps(json.loads(members["manifest.json"]) | {"format_version": 3})

    with pytest.raises(ValueError, match=r"format version 3.*upgrade"):
        se.load(rewritten(fitted, raise_version))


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
    results = se.load(Path(__file__).parent / "saved" / "EmbeddedVAR-v2.zip")
    found = (results.llf, results.df_model, results.bse.sum(), results.test_causality(1).pvalue)
    assert results.model.prior_sd == 0.5 and found == pytest.approx((-405.157512, 14.957354, 1.230123, 0.0508204))


@pytest.mark.parametrize("name", VERSION_1)
def test_version_1_files_open_whole(name):
    results = se.load(Path(__file__).parent / "saved" / f"{name}-v1.zip")
    assert type(results.model) is getattr(se, name) and results.mle_retvals["converged"]
    assert (results.llf, len(results.params), np.nansum(np.abs(results.signal))) == pytest.approx(
        VERSION_1[name], abs=1e-3
    )
    assert len(results.em_history) > 1 and name in str(results.summary()).replace(" ", "")
