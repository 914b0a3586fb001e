"""The default search on real tables, and the table of maxima."""

import joblib
import numpy as np
import pytest
import statsmodels.api as sm
from examples import monthly

import statespace_em as se

pytestmark = pytest.mark.usefixtures("any_doubts")
GERMAN = 100 * sm.datasets.interest_inflation.load_pandas().data[["Dp", "R"]]


@pytest.fixture(scope="module")
def rough():
    return se.EmbeddedVAR(GERMAN, 1).fit()


def test_the_default_goes_beyond_the_maximum_of_the_first_start(rough):
    assert rough.llf > rough.model.fit(n_starts=1).llf + 7
    assert rough.llf > rough.model.fit(n_starts=40, rng=1).llf - 1e-3


def test_each_row_of_the_maxima_is_a_maximum(rough):
    table = rough.maxima
    assert table.columns.tolist() == ["llf", "n_starts", "boundary", "params"] and len(table) > 1
    assert table["llf"][0] == pytest.approx(rough.llf) and (np.diff(table["llf"]) < -0.01).all()
    assert table["n_starts"].sum() <= len(rough.mle_retvals["start_llfs"])
    for row in table.itertuples():
        again = rough.model.fit(row.params)
        assert again.llf == pytest.approx(row.llf, abs=0.01)
        assert row.boundary == any("boundary" in note for note in again.notes)


def test_the_maxima_are_saved_and_do_not_depend_on_workers(rough, tmp_path):
    rough.save(tmp_path / "fit.zip")
    with joblib.parallel_config(backend="threading"):
        spread = rough.model.fit(n_jobs=2)
    for other in (se.load(tmp_path / "fit.zip"), spread):
        assert other.maxima.drop(columns="params").equals(rough.maxima.drop(columns="params"))
        assert np.array_equal(np.stack(other.maxima["params"]), np.stack(rough.maxima["params"]))


def test_results_without_a_search_have_one_row(rough):
    for results in (rough.model.fit_em(maxiter=5), rough.apply(GERMAN[:50])):
        assert results.maxima["llf"].tolist() == pytest.approx([results.llf])


def test_under_a_prior_the_maxima_have_an_objective():
    results = se.EmbeddedVAR(GERMAN, 2, prior_sd=0.5).fit()
    assert results.maxima["llf"][0] == pytest.approx(results.llf) and results.maxima["objective"].argmax() == 0


def test_a_well_identified_series_stops_after_three_starts():
    results = se.EmbeddedVAR(monthly(2000), 2).fit()
    assert results.maxima["n_starts"].tolist() == [3] and not results.notes
