"""outliers(), against generalized least squares in a dense Gaussian, and the published outliers of the Nile."""

import numpy as np
import pandas as pd
import pytest
from examples import first_order, with_gaps
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.datasets import nile

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
COEFS = np.array([[0.8, 0.2], [-0.3, 0.8]])


def disturbed(kind, row=100, size=12.0):
    frame = first_order(200)
    effect = [size * np.linalg.matrix_power(COEFS, k)[:, 1] for k in range(200 - row if kind == "shock" else 1)]
    frame.iloc[row : row + len(effect)] += np.array(effect)
    return frame


@pytest.mark.parametrize("noise", [[0.5, 2], [0, 0]], ids=["noise", "none"])
def test_the_sequence_is_that_of_dense_least_squares(noise):
    frame, rows = with_gaps(first_order(21), 0.15), 21
    found = se.EmbeddedVAR(frame).smooth(np.r_[1, -1, COEFS.ravel(), 1, 0.3, 2, noise]).outliers(4)
    shocks = np.array([[1, 0.3], [0.3, 2]])
    powers = [[np.linalg.matrix_power(COEFS, t - s) * (t >= s) for s in range(rows)] for t in range(rows)]
    carry, first = np.block(powers), linalg.solve_discrete_lyapunov(COEFS, shocks)
    cov = carry @ linalg.block_diag(first, *[shocks] * (rows - 1)) @ carry.T + np.diag(noise * rows)
    seen = frame.notna().to_numpy().ravel()
    errors, precision = (frame - [1, -1]).to_numpy().ravel()[seen], np.linalg.inv(cov[seen][:, seen])
    effects = np.hstack([np.eye(2 * rows), carry, carry @ np.kron(np.eye(rows), shocks / shocks.diagonal())])[seen]
    information, expected = np.sum(effects * (precision @ effects), axis=0) + 1e-300, []
    for _ in range(4):
        z = errors @ precision @ effects / np.sqrt(information)
        best = np.abs(z).argmax()
        expected.append((z[best], z[best] / np.sqrt(information[best]), best % (2 * rows) // 2))
        errors = errors - expected[-1][1] * effects[:, best]
    z, size, places = np.transpose(sorted(expected, key=lambda one: -abs(one[0])))
    assert_allclose(found[["z", "size"]], np.c_[z, size])
    assert found.index.equals(frame.index[places.astype(int)])


@pytest.mark.parametrize(("kind", "advice"), [("cell", "NaN"), ("shock", "two panels")])
def test_a_bad_cell_is_told_from_a_large_shock(kind, advice):
    results = se.EmbeddedVAR(disturbed(kind, size=20)).fit()
    table, (note,) = results.outliers(), [text for text in results.notes if "outliers()" in text]
    assert (table.index[0], *table.iloc[0, :2]) == (pd.Period("1945Q1"), kind, "b") and len(table) == 10
    assert table["size"].iloc[0] == pytest.approx(20, abs=5) and (table["pvalue"].iloc[1:] > 0.01).all()
    assert f"a {kind} of b at 1945Q1" in note and advice in note and "1945Q1" in str(results.summary())


def test_a_shock_to_all_series_at_once_is_found():
    """The fit takes it for a high correlation, given which neither shock is large."""
    frame = first_order(200)
    frame.iloc[100:] += np.array([np.linalg.matrix_power(COEFS, k) @ [25, 25] for k in range(100)])
    results = se.EmbeddedVAR(frame).fit()
    table = results.outliers(2)
    assert (table.index[0], table["kind"].iloc[0]) == (pd.Period("1945Q1"), "shock")
    assert table["z"].iloc[0] > 8
    assert table["size"].iloc[0] == pytest.approx(25, abs=5) and table["pvalue"].iloc[1] > 0.01
    assert any("a shock of" in note and "1945Q1" in note for note in results.notes)


def test_the_advice_for_a_shock_keeps_a_trend_whole():
    time = pd.DataFrame({"time": np.arange(1.0, 201)}, first_order(200).index)
    frame = disturbed("shock", size=20) + time.to_numpy()
    assert any('time in exog, with trend="c"' in note for note in se.EmbeddedVAR(frame, trend="ct").fit().notes)
    mended = se.EmbeddedVAR([frame[:100], frame[101:]], exog=[time[:100], time[101:]]).fit()
    assert_allclose(mended.coefs[0], COEFS, atol=0.15)


def test_the_last_row_does_not_tell_them_apart():
    results = se.EmbeddedVAR(disturbed("cell", 199, 20)).fit()
    assert any("a cell or shock of b at 1969Q4" in note for note in results.notes)


def test_clean_and_mended_data_have_no_note():
    mended = disturbed("cell")
    mended.iloc[100, 1] = np.nan
    for frame in (first_order(200), mended):
        assert not any("outliers()" in note for note in se.EmbeddedVAR(frame).fit().notes)


def test_panels_keep_their_labels_in_any_order_of_rows():
    frame = pd.concat({"x": first_order(60), "y": disturbed("cell", 3, 25)[:60]}, names=["site", "time"])
    for given in (frame, frame.sort_index(level="time")):
        table = (results := se.EmbeddedVAR(given).fit()).outliers(1)
        assert any("of b at (y, 1920Q4)" in note for note in results.notes)
        assert table.index.tolist() == [("y", pd.Period("1920Q4"))] and table.index.names == ["site", "time"]


def test_the_nile_has_its_break_and_its_two_outliers():
    """de Jong and Penzer (1998) find a shift of level in 1899, and outliers in 1877 and 1913."""
    volume = nile.load_pandas().data["volume"].set_axis(pd.period_range("1871", periods=100, freq="Y"))
    model = se.LinearStateSpace(volume, 1, transition="identity", design="identity", initial_state="diffuse")
    table = model.fit().outliers(3)
    assert list(zip(table.index.year, table["kind"], strict=True)) == [(1899, "shock"), (1913, "cell"), (1877, "cell")]


def test_a_regime_for_the_rows_of_a_shock_restores_a_var():
    frame, rows = first_order(200), np.arange(200)
    usual = se.EmbeddedVAR(frame).fit()
    for row, shock in ((100, [-40, -30]), (101, [30, 20])):
        frame = frame + np.array([np.linalg.matrix_power(COEFS, max(k, 0)) @ shock * (k >= 0) for k in rows - row])
    spoilt = se.EmbeddedVAR(frame).fit()
    mended = se.EmbeddedVAR(frame, volatility=(rows >= 100) & (rows < 103)).fit()
    assert any("volatility=" in note and "outliers()" in note for note in spoilt.notes)
    assert np.abs(mended.coefs - usual.coefs).max() < 0.1 < np.abs(spoilt.coefs - usual.coefs).max()
    assert_allclose(mended.volatility.iloc[0], usual.volatility.iloc[0], rtol=0.15)
