"""Every model takes panels and each form of input, and names bad data."""

import numpy as np
import pandas as pd
import pytest
from cases import every_model, statsmodels_models
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
@every_model
def test_forms_of_input_give_the_clean_result_and_stay_as_they_were(case):
    rows = {name: (100 * table).round() for name, table in case.rows(0, 120).items()}
    expected, before = case.build(**rows).fit(n_starts=1), {name: table.copy() for name, table in rows.items()}
    forms = [
        lambda t: t.astype("Int64"),
        lambda t: t.astype("float32"),
        lambda t: t.set_axis(pd.period_range("2020", periods=len(t), freq="M")),
        pd.DataFrame.to_numpy,
    ]
    for form in forms:
        results = case.build(**{name: form(table) for name, table in rows.items()}).fit(n_starts=1)
        assert_allclose(case.own(results), case.own(expected), atol=1e-9)
    assert isinstance(results.signal, np.ndarray) and all(rows[name].equals(before[name]) for name in rows)


@statsmodels_models
def test_bad_data_are_named(case):
    rows = case.rows()
    for column, message in [(1.0, "'b' of endog is constant"), (rows["endog"]["a"], "duplicates")]:
        with pytest.raises(ValueError, match=message):
            case.build(**rows | {"endog": rows["endog"].assign(b=column)}).fit()
