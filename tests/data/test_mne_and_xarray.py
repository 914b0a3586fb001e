"""MNE's and xarray's objects, arrays in MNE's order, and channels of low rank."""

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import monthly
from numpy.testing import assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import statespace_em as se

pytestmark = pytest.mark.usefixtures("any_doubts")
VOLTS = 1e-6 * monthly(600).to_numpy()


@pytest.fixture
def raw():
    info = mne.create_info(["Fz", "Cz", "Pz", "STI"], 100.0, ["eeg"] * 3 + ["stim"])
    info["bads"] = ["Cz"]
    raw = mne.io.RawArray(np.c_[VOLTS[:, 0], np.ones(600), VOLTS[:, 1], np.zeros(600)].T, info, verbose="error")
    return raw.set_annotations(mne.Annotations([1.2], [0.3], ["BAD_blink"]))


def cut(raw, **options):
    events = np.c_[np.arange(10, 510, 100), np.zeros(5, int), np.ones(5, int)]
    return mne.Epochs(raw, events, tmin=-0.1, tmax=0.89, baseline=None, verbose="error", **options)


def test_raw_leaves_out_what_is_marked_bad_and_keeps_its_rate(raw, tmp_path):
    expected = VOLTS.copy()
    expected[120:150] = np.nan
    results = se.EmbeddedVAR(raw, 2).fit()
    assert_array_equal(results.model.endog, expected)
    assert results.signal.columns.tolist() == ["Fz", "Pz"] and results.forecast(1).index[0] == pytest.approx(6)
    results.save(tmp_path / "fit.zip")
    for one in (results, se.load(tmp_path / "fit.zip"), results.apply(VOLTS), results.append(raw)):
        assert one.pdc().frequencies[-1] == 50 and one.pdc(fs=1.0).frequencies[-1] == 0.5
    assert se.EmbeddedVAR(expected, 2).smooth(results.params.to_numpy()).pdc().frequencies[-1] == 0.5
    with pytest.raises(ValueError, match="sampled at 50"):
        results.apply(raw.copy().resample(50, verbose="error"))


def test_epochs_are_panels_and_stay_as_they_were(raw):
    epochs = cut(raw)
    results = se.EmbeddedVAR(epochs, 2).fit()
    assert epochs.selection.tolist() == [0, 1, 2, 3, 4] and not epochs.preload
    assert results.signal.index.unique("epoch").tolist() == [0, 2, 3, 4]
    assert_array_equal(results.panel(2).model.endog, VOLTS[200:300])
    assert results.panel(2).signal.index[0] == pytest.approx(-0.1) and results.panel(2).dtf().fs == 100
    evoked = se.EmbeddedVAR(epochs.average(), 2)
    np.testing.assert_allclose(evoked.endog, VOLTS[:500].reshape(5, 100, 2)[[0, 2, 3, 4]].mean(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda y: se.LinearStateSpace(y, 2),
        lambda y: se.ICLSS(y, (2, 2)),
        lambda y: se.TimeVaryingVAR(y, 1),
        lambda y: se.PenalizedLDS(y, 1),
    ],
)
def test_every_model_takes_epochs(raw, build, tmp_path):
    epochs = cut(raw, preload=True)
    results = build(epochs).fit(maxiter=3)
    assert results.llf == build(epochs.get_data(["Fz", "Pz"]).swapaxes(1, 2)).fit(maxiter=3).llf
    results.save(tmp_path / "fit.zip")
    assert se.load(tmp_path / "fit.zip").signal.columns.tolist() == ["Fz", "Pz"]
    if hasattr(results, "source_spectra"):
        assert results.source_spectra().index[-1] == 50


@pytest.mark.parametrize("order", [("trial", "time", "lead"), ("trial", "lead", "time"), ("lead", "time", "trial")])
def test_xarray_goes_by_the_names_of_its_dimensions(order):
    coords = {"trial": list("abc"), "time": np.arange(200) / 250, "lead": ["Fz", "Pz"]}
    array = xr.DataArray(VOLTS.reshape(3, 200, 2), coords, list(coords), attrs={"sfreq": 250}).transpose(*order)
    model = se.EmbeddedVAR(array, 2)
    assert_array_equal(model.endog, VOLTS)
    assert model.endog_names == ["Fz", "Pz"] and model.smooth(model.start_params).coherence().fs == 1
    for one in (array.sel(trial="b"), array.sel(trial="b").to_dataset("lead")):
        assert_array_equal(se.EmbeddedVAR(one).endog, VOLTS[200:400])


@pytest.mark.slow
def test_other_layouts_of_xarray():
    array = xr.DataArray(VOLTS.reshape(3, 200, 2), dims=["epoch", "time", "lead"]).transpose("epoch", "lead", "time")
    assert_array_equal(se.EmbeddedVAR(array.to_dataset(name="eeg")).endog, VOLTS)
    assert_array_equal(se.EmbeddedVAR(array[:, :1], exog=array[:, 1:]).exog, VOLTS[:, 1:])
    assert_array_equal(se.EmbeddedVAR(array[:, 0]).endog, VOLTS[:, :1])
    results = se.EmbeddedVAR(array[0]).fit(n_starts=1)
    assert_array_equal(results.append(array[1]).model.endog, VOLTS[:400])


@pytest.mark.slow
def test_a_second_run_of_epochs_is_not_taken_for_more_of_the_first(raw):
    epochs = cut(raw, preload=True)
    results = se.EmbeddedVAR(epochs[:2]).fit(n_starts=1)
    assert results.append(epochs[2:]).nobs == 400
    for call in (lambda: results.append(epochs), lambda: se.EmbeddedVAR([epochs, epochs])):
        with pytest.raises(ValueError, match="concatenate_epochs"):
            call()


def test_unclear_dimensions_are_refused():
    with pytest.raises(ValueError, match='rename it to "channel"'):
        se.EmbeddedVAR(xr.DataArray(np.zeros((2, 3, 50)), dims=["a", "b", "time"]))


def test_an_array_in_the_order_of_mne_is_detected(eeg, monkeypatch, no_doubts):
    epochs = eeg[: 40 * 128, ::4].reshape(40, 128, -1)
    se.EmbeddedVAR(epochs)
    with pytest.warns(ValueWarning, match=r"swapaxes\(1, 2\)"):
        se.EmbeddedVAR(epochs.swapaxes(1, 2))
    monkeypatch.setenv("STATESPACE_EM_MEMORY_GB", "0.05")
    with pytest.warns(ValueWarning), pytest.raises(ValueError, match="swapaxes") as refusal:
        se.EmbeddedVAR(epochs.swapaxes(1, 2), 5)
    assert "PenalizedLDS" not in str(refusal.value)


@pytest.mark.parametrize("decimals", [None, 1])
def test_the_rank_is_stated_with_channels_to_drop(eeg, decimals):
    y = eeg[:5000, :32:2] - eeg[:5000, :32:2].mean(axis=1, keepdims=True)
    components = np.linalg.svd(y, full_matrices=False)[2][:2]
    y = pd.DataFrame(y - y @ components.T @ components)
    y = y if decimals is None else y.round(decimals)
    expected = pytest.raises(ValueError) if decimals is None else pytest.warns(ValueWarning)
    with expected as caught:
        se.EmbeddedVAR(y, obs_cov="zero").fit(cov_type="none", maxiter=1)
    text = str(caught.value if decimals is None else caught[0].message)
    assert "16 channels have rank 13" in text
    dropped = map(int, text.split("Drop 3, such as ")[1].split(".")[0].split(", "))
    results = se.EmbeddedVAR(y.drop(columns=list(dropped)), obs_cov="zero").fit()
    assert results.mle_retvals["converged"] and not any("rank" in note for note in results.notes)
