"""What MNE's objects mean: joins, annotations, channel types, projectors, rates, and dependent epochs."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from statsmodels.tools.sm_exceptions import ValueWarning

import statespace_em as se

pytestmark = pytest.mark.usefixtures("no_doubts", "quiet_mne")
MODELS = {
    "var": lambda y, **more: se.EmbeddedVAR(y, 2, **more),
    "linear": lambda y, **more: se.LinearStateSpace(y, 2, design="lower", state_cov="identity"),
    "iclss": lambda y, **more: se.ICLSS(y, (2, 2), **more),
    "varying": lambda y, **more: se.TimeVaryingVAR(y, 1, **more),
    "wide": lambda y, **more: se.PenalizedLDS(y, 1, **more),
}
every_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)


@pytest.fixture
def quiet_mne():
    with mne.use_log_level("error"):
        yield


def noise(shape, seed=0):
    return lfilter([1], [1, -0.8], np.random.default_rng(seed).standard_normal((*shape[:-1], shape[-1] + 50)))[..., 50:]


def recording(rows=600, types=("eeg", "eeg"), seed=0, rate=100.0, **options):
    info = mne.create_info([f"{kind}{j}" for j, kind in enumerate(types)], rate, list(types))
    return mne.io.RawArray(noise((len(types), rows), seed), info, **options)


def joined(runs):
    return mne.concatenate_raws([run.copy() for run in runs])


def at_start(model):
    return model.smooth(model.start_params)


@pytest.fixture
def runs():
    return [recording(rows, seed=rows, first_samp=rows) for rows in (120, 90, 150)]


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("trend", ["c", "ct"])
def test_joined_runs_are_fitted_like_a_list_but_stay_one_series(build, trend, runs, tmp_path, any_doubts):
    raw, more = joined(runs), recording(40, seed=1)
    results, listed = (build(data, trend=trend).fit(maxiter=3) for data in (raw, runs))
    assert results.llf == listed.llf and results.signal.index.equals(pd.Index(raw.times))
    assert_allclose(results.signal, listed.signal)
    assert_allclose(results.forecast(3), listed.panel(2).forecast(3))
    assert_allclose(results.get_forecast(3).se_mean, listed.panel(2).get_forecast(3).se_mean)
    assert_allclose(results.forecast(3).index, [3.6, 3.61, 3.62])
    assert_allclose(results.extend(more).llf, listed.panel(2).extend(more).llf)
    assert_allclose(results.append(more).llf, results.llf + results.extend(more).llf)
    longer = [*runs[:2], np.r_[runs[2].get_data().T, runs[0].get_data().T], runs[1]]
    assert_allclose(results.append(joined(runs[:2])).llf, listed.apply(longer).llf)
    assert_allclose(results.apply(joined(runs[::-1])).llf, listed.apply(runs[::-1]).llf)
    nested = results.apply({"a": runs[0], "b": joined(runs[1:])})
    assert_allclose([nested.llf, nested.panel("b").llf], [results.llf, listed.apply(runs[1:]).llf])
    assert_allclose(nested.forecast(3).loc["b"], results.forecast(3))
    for one in (results, nested):
        one.save(tmp_path / "fit.zip")
        assert_allclose(se.load(tmp_path / "fit.zip").llf, results.llf)
    with pytest.raises(ValueError, match=r"joined at 4\.8; use append"):
        results.extend(joined(runs))
    results.summary()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["var", "linear", "iclss", "varying"])
def test_predictions_restart_at_a_join_and_the_process_does_not(name, runs, any_doubts):
    results, listed = (at_start(MODELS[name](data)) for data in (joined(runs), runs))
    for kind in ("predicted", "smoothed"):
        ours, theirs = (one.get_prediction(information_set=kind) for one in (results, listed))
        assert_allclose(ours.predicted_mean, theirs.predicted_mean, atol=1e-8)
        assert_allclose(ours.se_mean, theirs.se_mean, atol=1e-8)
    assert_allclose(results.predict(300, 362), listed.panel(2).predict(90, 152))
    assert_allclose(results.test_serial_correlation("ljungbox"), listed.test_serial_correlation("ljungbox"))
    options = {"steps": 5, "orthogonalized": True}
    assert_allclose(results.impulse_responses(**options), listed.impulse_responses(**options))
    assert np.abs(np.asarray(results.impulse_responses(5, anchor=118))[-1]).max() > 0
    assert_allclose(results.simulate(5, anchor="end", rng=0), listed.panel(2).simulate(5, anchor="end", rng=0))
    assert results.simulate(400, rng=0).shape == (400, 2)


def test_joins_survive_a_file_a_crop_and_the_results(runs, tmp_path, any_doubts):
    joined(runs).save(tmp_path / "a_raw.fif", fmt="double")
    results = at_start(se.EmbeddedVAR(runs, obs_cov="zero"))
    again = results.apply(mne.io.read_raw_fif(tmp_path / "a_raw.fif"))
    assert_allclose([again.llf, results.apply(again.signal).llf], results.llf)
    assert_allclose(results.apply(joined(runs).crop(1.2)).llf, results.apply(runs[1:]).llf)
    assert results.apply(again.signal.reset_index(drop=True)).llf == results.apply(again.signal.to_numpy()).llf
    pd.testing.assert_frame_equal(*(se.select_order(data, 2, obs_cov="zero") for data in (joined(runs), runs)))


@pytest.mark.parametrize(("text", "onset"), [("boundary", 1.005), ("New Segment/", 1.01), ("EDGE boundary", 1.01)])
def test_the_joins_of_other_formats(text, onset):
    raw = recording().set_annotations(mne.Annotations([0, onset, 3], [0, 0.5, 0], [text, text, "edge_left"]))
    results = at_start(se.EmbeddedVAR(raw))
    assert results.llf == results.apply(np.split(raw.get_data().T, [101])).llf


def test_joins_are_refused_where_they_cannot_be_kept(runs):
    results = at_start(se.EmbeddedVAR(runs[0].get_data().T))
    with pytest.raises(ValueError, match="use apply"):
        results.append(joined(runs))
    assert results.apply(joined(runs)).llf == results.apply(runs).llf
    with pytest.raises(ValueError, match="pass Epochs"):
        se.TimeVaryingVAR(joined(runs), shared_paths=True)


def test_a_run_that_is_bad_throughout_adds_nothing(runs):
    raw = joined(runs)
    raw.annotations.append(raw.first_time + 1.2, 0.9, "BAD_run")
    results = at_start(se.EmbeddedVAR(runs[::2]))
    assert_allclose(results.apply(raw).llf, results.llf)


def test_an_annotation_of_one_channel_is_a_gap_in_that_channel():
    raw = recording(first_samp=77).set_annotations(mne.Annotations([1, 3], [1, 0.1], "bad", ch_names=[["eeg0"], []]))
    assert np.isnan(se.EmbeddedVAR(raw).endog).sum(axis=0).tolist() == [110, 10]
    assert np.isfinite(raw.get_data()).all()
    raw.annotations.delete(0)
    assert_array_equal(se.EmbeddedVAR(raw).endog, raw.get_data(reject_by_annotation="NaN").T)


@every_model
def test_channels_that_are_not_data(build):
    raw = recording(types=["eeg", "eeg", "eog", "chpi", "stim"])
    with pytest.warns(ValueWarning, match=r"not data channels.*: eog2, chpi3\."):
        build(raw)
    assert build(raw.copy().pick("data")).k_endog == 2
    assert build(raw.set_channel_types({"eog2": "eeg", "chpi3": "eeg"})).k_endog == 4
    build(recording(types=["misc", "emg"]))


@pytest.mark.slow
@every_model
def test_a_projector_that_is_not_applied(build, tmp_path, any_doubts):
    raw = recording(200, ["eeg"] * 3).set_eeg_reference(projection=True)
    with pytest.warns(ValueWarning, match="Average EEG reference"):
        results = build(raw).fit(maxiter=2)
    results.save(tmp_path / "fit.zip")
    plain = raw.copy().del_proj()
    for one in (results, se.load(tmp_path / "fit.zip"), results.append(plain)):
        assert sum("apply_proj" in note for note in one.notes) == 1
    assert not any("apply_proj" in note for note in results.apply(plain).notes)
    for method in (results.apply, results.append, results.extend):
        with pytest.warns(ValueWarning, match="apply_proj"):
            method(raw)


def test_the_remedies_for_a_projector():
    raw = recording(types=["eeg", "eeg", "eeg", "mag"]).set_eeg_reference(projection=True)
    with pytest.warns(ValueWarning, match="apply_proj"):
        se.EmbeddedVAR(mne.make_fixed_length_epochs(raw, 1, proj=False))
    for data in (raw.copy().apply_proj().drop_channels("eeg0"), raw.copy().del_proj(), raw.copy().pick("mag")):
        # An average reference does mix the channels, and a note says so.
        assert all("within a row" in note for note in se.EmbeddedVAR(data, obs_cov="zero").fit().notes)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda epochs: epochs,
        lambda epochs: epochs[::-1].apply_baseline((0, 0.2)),
        lambda epochs: epochs.decimate(3, verbose="error"),
        lambda epochs: epochs.resample(40),
        lambda epochs: epochs.filter(1, 20, method="iir").subtract_evoked(),
    ],
)
def test_epochs_that_overlap(prepare):
    raw = recording(3000)
    epochs = prepare(mne.make_fixed_length_epochs(raw, 2, overlap=1, preload=True))
    with pytest.warns(ValueWarning, match=r"overlap: 4\d%"):
        se.EmbeddedVAR(epochs)
    se.EmbeddedVAR(epochs.crop(0, 0.99))
    se.EmbeddedVAR(prepare(mne.make_fixed_length_epochs(raw, 2, preload=True)))


def test_events_that_are_made_up_or_share_one_sample_are_no_overlap():
    raw = recording(3000)
    se.EmbeddedVAR(mne.Epochs(raw, mne.make_fixed_length_events(raw), tmin=0, tmax=1, baseline=None))
    for step in (1, 10, 60):
        events = np.c_[step * np.arange(30), np.zeros(30, int), np.ones(30, int)]
        se.EmbeddedVAR(mne.EpochsArray(noise((30, 2, 100)) + 9 * np.hanning(100), raw.info, events))


WAVE = np.array([np.pad(np.hanning(20), (30, 21)), np.pad(np.hanning(20), (35, 16))])


def responding(size=5.0, count=12, seed=0):
    return mne.EpochsArray(noise((count, 2, 71), seed) + size * WAVE, mne.create_info(["a", "b"], 100, "eeg"))


@pytest.mark.slow
@every_model
def test_an_evoked_response(build, any_doubts):
    epochs = responding()
    with pytest.warns(ValueWarning, match=r"evoked response.* in a, b\."):
        build(epochs).fit(maxiter=2)
    assert not any("evoked" in note for note in build(epochs.subtract_evoked()).fit(maxiter=2).notes)


@pytest.mark.slow
def test_a_response_that_the_model_accounts_for_draws_no_warning(any_doubts):
    def is_flagged(model):
        return any("evoked" in note for note in at_start(model).notes)

    epochs = responding()
    assert is_flagged(se.TimeVaryingVAR(epochs, shared_paths=True))
    assert not is_flagged(se.TimeVaryingVAR(epochs, shared_paths=True, remove_evoked=True))
    assert not is_flagged(se.EmbeddedVAR(epochs, exog=WAVE.T))
    assert is_flagged(se.EmbeddedVAR(epochs.to_data_frame(index=["epoch", "time"])[["a", "b"]]))
    with pytest.warns(ValueWarning, match="evoked"):
        se.select_order(epochs, 2, obs_cov="zero")


@pytest.mark.slow
def test_epochs_without_a_response_seldom_draw_the_warning():
    results = se.EmbeddedVAR(responding(0), obs_cov="zero").fit()
    alarms = [any("evoked" in note for note in results.apply(responding(0, 20, seed)).notes) for seed in range(100)]
    assert sum(alarms) <= 2


def test_repeated_epochs_are_panels_of_their_own():
    epochs = mne.make_fixed_length_epochs(recording(1200), 1, preload=True)
    results = se.EmbeddedVAR(epochs[[3, 3, 1, *range(12), 3, 3, 3, 3, 3]], obs_cov="zero").fit()
    assert results.signal.index.unique("epoch")[:4].tolist() == [3, 12, 1, 0] and results.nobs == 2000
    assert_array_equal(results.panel(12).model.endog, epochs.get_data()[3].T)
    assert "8 of the epochs repeat" in results.notes[0] and not any("evoked" in note for note in results.notes)


@pytest.mark.slow
@every_model
def test_a_rate_rounded_by_fif_is_the_same(build, tmp_path, any_doubts):
    raw = recording(200, rate=1000 / 3)
    raw.save(tmp_path / "a_raw.fif", fmt="double")
    again, results = mne.io.read_raw_fif(tmp_path / "a_raw.fif"), build(raw).fit(maxiter=2)
    assert again.info["sfreq"] != raw.info["sfreq"] and build([raw, again]).nobs == 400
    for method in (results.apply, results.append, results.extend):
        assert_allclose(method(again).llf, method(raw).llf)
        with pytest.raises(ValueError, match="sampled at 333, but"):
            method(recording(200, rate=333.0))


def test_a_trigger_is_a_regressor():
    raw = recording(types=["eeg", "stim", "eog"]).set_annotations(mne.Annotations([1], [0.5], "BAD"))
    brain, inputs = raw.copy().pick("eeg"), raw.copy().pick(["stim", "eog"])
    results = at_start(se.EmbeddedVAR(brain, exog=inputs))
    assert results.model.exog_names == ["stim1", "eog2"] and results.append(brain, exog=inputs).nobs == 1200
    assert_array_equal(results.model.exog, inputs.get_data().T)
    assert_allclose(results.forecast(600, exog=inputs), results.forecast(600, exog=inputs.get_data().T))
    assert results.apply(brain, exog=pd.DataFrame(inputs.get_data().T)).llf == results.llf
    epochs, triggers = (mne.make_fixed_length_epochs(one, 1, preload=True) for one in (brain, inputs))
    assert se.EmbeddedVAR(epochs, exog=triggers).k_exog == 2
    with pytest.raises(ValueError, match="another index"):
        se.EmbeddedVAR(epochs[:2], exog=triggers[1:3])


def test_responses_that_differ_by_condition_need_a_mean_each():
    events = np.c_[200 * np.arange(24), np.zeros(24, int), 1 + np.arange(24) % 2]
    values = noise((24, *WAVE.shape)) + 5 * WAVE * (events[:, 2] == 1)[:, None, None]
    epochs = mne.EpochsArray(values, mne.create_info(2, 100.0, "eeg"), events).subtract_evoked()
    with pytest.warns(ValueWarning, match="conditions have different evoked responses"):
        se.EmbeddedVAR(epochs)
    mended = mne.concatenate_epochs([epochs[name].subtract_evoked() for name in epochs.event_id])
    assert not any("evoked" in note for note in se.EmbeddedVAR(mended, obs_cov="zero").fit().notes)


def test_a_row_that_is_blank_in_every_epoch_hides_no_response():
    values = noise((12, *WAVE.shape)) + 5 * WAVE
    values[..., 3] = np.nan
    with pytest.warns(ValueWarning, match="share an evoked response"):
        se.EmbeddedVAR(mne.EpochsArray(values, mne.create_info(2, 100.0, "eeg")), obs_cov="zero").fit()
