"""xarray's dimensions, and the tables of polars, pyarrow and NumPy: each is read as its pandas equivalent."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import statespace_em as se

pytestmark = pytest.mark.usefixtures("any_doubts")
VALUES = np.random.default_rng(0).standard_normal((3, 60, 2))
DAYS = pd.date_range("2000", periods=60)
FRAME = pd.DataFrame(VALUES[0] * [1, 10], columns=["a", "b"])
TABLES = {
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
    "records": lambda frame: frame.to_records(index=False),
    "dataset": lambda frame: xr.Dataset({name: ("row", column) for name, column in frame.items()}),
}
every_table = pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)


def read(endog, **options):
    model = se.EmbeddedVAR(endog, **options)
    return model.smooth(model.start_params)


@pytest.mark.parametrize("dim", ["time", "year", "valid_time", "index", "trial", "region", "variable"])
def test_the_variables_of_a_dataset_are_channels(dim):
    model = se.EmbeddedVAR(FRAME.rename_axis(dim).to_xarray())
    assert model.endog_names == ["a", "b"]
    assert_array_equal(model.endog, FRAME)


def test_datasets_with_more_dimensions():
    def dataset(*dims):
        return xr.Dataset({"a": (dims, VALUES[..., 0]), "b": (dims, VALUES[..., 1])})

    for dims in [("country", "time"), ("subject", "year")]:
        assert_array_equal(se.EmbeddedVAR(dataset(*dims).transpose()).endog, VALUES.reshape(-1, 2))
    assert se.EmbeddedVAR(dataset("channel", "time")).endog_names == [(name, j) for name in "ab" for j in range(3)]
    with pytest.raises(ValueError, match="is time is unclear"):
        se.EmbeddedVAR(dataset("country", "year"))
    with pytest.raises(ValueError, match=r"'crs' .* drop_vars"):
        se.EmbeddedVAR(dataset("country", "time").assign(crs=0))


@pytest.mark.parametrize(
    ("dims", "coords"),
    [
        (("sample", "time", "channel"), {}),
        (("date", "time", "channel"), {"date": DAYS[:3]}),
        (("sample", "valid_time", "channel"), {"valid_time": DAYS}),
        (("session", "sample", "channel"), {"session": DAYS[:3]}),
        (("subject", "step", "channel"), {}),
    ],
)
def test_time_is_found_in_any_order(dims, coords):
    array = xr.DataArray(VALUES, coords, dims)
    for order in [(0, 1, 2), (1, 2, 0), (2, 0, 1)]:
        assert_array_equal(se.EmbeddedVAR(array.transpose(*np.take(dims, order))).endog, VALUES.reshape(-1, 2))


@pytest.mark.parametrize("dims", [("night", "sample", "channel"), ("day", "t", "channel")])
def test_dates_may_label_the_panels(dims):
    assert_array_equal(se.EmbeddedVAR(xr.DataArray(VALUES, {dims[0]: DAYS[:3]}, dims)).endog, VALUES.reshape(-1, 2))


def test_durations_may_label_the_channels():
    array = xr.DataArray(VALUES[0], {"maturity": pd.to_timedelta([30, 90], unit="D")}, ("obs", "maturity"))
    assert_array_equal(se.EmbeddedVAR(array).endog, VALUES[0])


def test_arrays_that_say_nothing_are_read_by_position():
    assert read(xr.DataArray(VALUES)).signal.index.names == ["panel", "dim_1"]
    for dims in [("row", "column"), ("trial", "measure"), ("year", "subject")]:
        assert_array_equal(se.EmbeddedVAR(xr.DataArray(VALUES[0], dims=dims)).endog, VALUES[0])


@pytest.mark.parametrize(
    "array",
    [
        xr.DataArray(VALUES, {"issued": DAYS[:3], "valid": DAYS}, ["issued", "valid", "channel"]),
        xr.DataArray(VALUES, dims=["channel", "x", "y"]),
        xr.DataArray(VALUES, dims=["x", "y", "trial"]),
        xr.DataArray(VALUES[0].T, dims=["country", "year"]),
    ],
)
def test_an_unclear_time_is_refused(array):
    with pytest.raises(ValueError, match="is time is unclear"):
        se.EmbeddedVAR(array)


def test_stacked_dimensions(tmp_path):
    grid = xr.DataArray(VALUES, {"valid_time": DAYS, "lon": [5.0, 6.0]}, ["lat", "valid_time", "lon"]).transpose(
        "valid_time", ...
    )
    with pytest.raises(ValueError, match=r"stack\(channel=\['lat', 'lon'\]\)"):
        se.EmbeddedVAR(grid)
    results = read(grid.stack(channel=["lat", "lon"]))
    assert results.signal.columns.names == ["lat", "lon"] and results.forecast(1).index[0] == pd.Timestamp("2000-03-01")
    assert_array_equal(results.model.endog, grid.to_numpy().reshape(60, 6))
    results.save(tmp_path / "fit.zip")
    assert_allclose(se.load(tmp_path / "fit.zip").apply(grid.stack(space=["lat", "lon"])[:, ::-1]).llf, results.llf)
    trials = xr.DataArray(VALUES[None], dims=["subject", "run", "time", "channel"])
    for stacked in (
        trials.stack(trial=["subject", "run"]),
        trials.stack(row=["subject", "run", "time"]),
        trials.stack(row=["time", "subject", "run"]),
    ):
        results = read(stacked)
        assert results.signal.index.names == ["subject", "run", "time"]
        assert_array_equal(results.panel((0, 1)).model.endog, VALUES[1])
    months = xr.DataArray(VALUES[0].reshape(5, 12, 2), dims=["year", "month", "channel"]).stack(time=["year", "month"])
    assert read(months).llf == read(VALUES[0]).llf


@pytest.mark.parametrize("dim", ["time", "when"])
@pytest.mark.parametrize("shape", [lambda one: one, lambda one: one.expand_dims("channel"), xr.DataArray.to_dataset])
def test_dates_are_checked_like_those_of_a_series(dim, shape):
    def part(name, first, stop):
        return shape(xr.DataArray(FRAME[name].to_numpy(), {dim: DAYS}, name=name)[first:stop])

    results = read(part("a", 0, 40), exog=part("b", 0, 40))
    assert results.append(part("a", 40, 50), exog=part("b", 40, 50)).signal.index.equals(DAYS[:50])
    assert_allclose(results.forecast(5, exog=part("b", 40, 45)), results.forecast(5, exog=FRAME["b"].to_numpy()[40:45]))
    assert se.EmbeddedVAR(part("a", 0, 40), exog=FRAME["b"][:40]).nobs == 40
    for call in (
        lambda: se.EmbeddedVAR(part("a", 0, 40), exog=part("b", 5, 45)),
        lambda: se.EmbeddedVAR(part("a", 0, 40), exog=FRAME["b"].set_axis(DAYS)[5:45]),
        lambda: se.EmbeddedVAR(FRAME["a"].set_axis(DAYS)[:40], exog=part("b", 5, 45)),
        lambda: results.apply(part("a", 0, 40), exog=part("b", 5, 45)),
        lambda: results.append(part("a", 45, 50), exog=part("b", 45, 50)),
        lambda: results.extend(part("a", 45, 50), exog=part("b", 45, 50)),
        lambda: results.forecast(5, exog=part("b", 45, 50)),
    ):
        with pytest.raises(ValueError, match=r"another index|must continue"):
            call()


def test_one_row_of_an_array_is_matched_by_name_and_time():
    array = xr.DataArray(FRAME.to_numpy(), {"time": DAYS, "channel": ["a", "b"]})
    results = read(array[:50])
    for row in (array[50, ::-1], array[50].to_dataset("channel")[["b", "a"]], array[50].drop_vars(["time", "channel"])):
        assert_array_equal(results.append(row).model.endog, FRAME[:51])
    with pytest.raises(ValueError, match="must continue"):
        results.append(array[55])


def test_future_regressors_of_panels():
    array = xr.DataArray(VALUES, {"trial": list("pqr"), "time": DAYS}, ["trial", "time", "channel"])
    results = read(array[:, :50, :1], exog=array[:, :50, 1:])
    assert_allclose(results.forecast(10, exog=array[::-1, 50:, 1:]), results.forecast(10, exog=VALUES[:, 50:, 1:]))
    for one in (array, array.drop_vars("time")):
        with pytest.raises(ValueError, match="another index"):
            se.EmbeddedVAR(one[..., :1], exog=one[::-1, :, 1:])


@pytest.mark.slow
@every_table
@pytest.mark.parametrize("kind", [se.EmbeddedVAR, se.LinearStateSpace, se.TimeVaryingVAR, se.PenalizedLDS, se.ICLSS])
def test_tables_are_matched_by_name_in_every_model(convert, kind):
    size = (2, 2) if kind is se.ICLSS else 2 if kind is se.LinearStateSpace else 1
    results, turned = kind(convert(FRAME), size).fit(maxiter=2), convert(FRAME[["b", "a"]])
    assert results.signal.columns.tolist() == ["a", "b"]
    assert_allclose(results.apply(turned).llf, results.llf)
    assert_allclose(results.apply({"p": FRAME, "q": turned}).llf, results.apply([FRAME, FRAME]).llf)
    for method in (results.append, results.extend):
        assert_allclose(method(turned).llf, method(FRAME.to_numpy()).llf)
        with pytest.raises(ValueError, match="lacks the columns"):
            method(convert(FRAME.rename(columns={"b": "c"})))


@every_table
def test_tables_of_regressors_are_matched_by_name_and_their_rows_by_position(convert):
    y, turned = pd.Series(VALUES[1, :, 0], DAYS), convert(FRAME[["b", "a"]])
    results = read(y, exog=convert(FRAME))
    assert_allclose(results.apply(y, exog=turned).llf, results.llf)
    assert_allclose(results.forecast(60, exog=turned), results.forecast(60, exog=FRAME))
    assert se.EmbeddedVAR(convert(FRAME), exog=y).nobs == 60
    with pytest.raises(ValueError, match="lacks the columns"):
        results.forecast(60, exog=convert(FRAME.rename(columns={"b": "c"})))


def test_nulls_dates_and_single_columns_of_tables():
    columns = {"a": [1, None, 3], "b": [True, False, None]}
    for table in (pl.DataFrame(columns), pa.table(columns)):
        assert_array_equal(se.EmbeddedVAR(table).endog, [[1, 1], [np.nan, 0], [3, np.nan]])
        assert_array_equal(se.EmbeddedVAR([table["a"], table["b"]]).endog[:, 0], [1, np.nan, 3, 1, 0, np.nan])
    dated = pl.from_pandas(FRAME.assign(day=DAYS))
    with pytest.raises(TypeError, match=r"to_pandas\(\).set_index"):
        se.EmbeddedVAR(dated)
    with pytest.raises(TypeError, match="collect"):
        se.EmbeddedVAR(dated.lazy())
    results = read(dated.to_pandas().set_index("day")[:40])
    with pytest.raises(ValueError, match="must continue"):
        results.append(pa.Table.from_pandas(FRAME.set_axis(DAYS)[45:]))
