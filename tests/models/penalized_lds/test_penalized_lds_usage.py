"""PenalizedLDS in a user's hands: forms of input, refusals, awkward data, labels and saving."""

import pickle
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import wide
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, ModelWarning, ValueWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")
SAVED = Path(__file__).parents[2] / "saved" / "PenalizedLDS-v1.zip"


@pytest.fixture
def frame():
    return wide()


def fit(endog, k_states=2, **options):
    return se.PenalizedLDS(endog, k_states, **({"transition_penalty": 4.0} | options)).fit()


FORMS = {
    "nullable": lambda f: f.astype("Int64"),
    "arrow": lambda f: f.astype("float64[pyarrow]"),
    "integers": lambda f: f.astype("int16"),
    "float32": lambda f: f.astype("float32"),
    "objects": lambda f: f.astype(object),
    "masked": lambda f: np.ma.masked_invalid(f.to_numpy()),
    "strided": lambda f: np.repeat(f.to_numpy(), 2, axis=1)[:, ::2],
    "tuples as names": lambda f: f.set_axis(pd.MultiIndex.from_product([range(2), range(7)]), axis=1),
    "time zone": lambda f: f.tz_localize("Europe/Berlin"),
    "periods": lambda f: f.set_axis(pd.period_range("2020-01", periods=60, freq="M")),
    "no frequency": lambda f: f.set_axis(pd.DatetimeIndex(f.index.to_numpy())),
    "one panel": lambda f: [f],
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_input_give_the_clean_result_and_survive_saving(frame, form, tmp_path):
    expected, results = fit(frame), fit(FORMS[form](frame))
    assert results.llf == pytest.approx(expected.llf, rel=1e-12)
    np.testing.assert_allclose(results.forecast(2), expected.forecast(2), atol=1e-7)
    results.save(tmp_path / "fit")
    assert str(se.load(tmp_path / "fit").summary()) == str(results.summary())


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_a_memory_mapped_float32_file_is_never_copied_whole(tmp_path, gaps):
    y = se.simulate.sparse_lds(30_000, 2, 300, smooth=False, dtype="float32", rng=0).endog
    y[::50, ::1000] = np.nan if gaps else 0
    np.save(tmp_path / "y.npy", y)
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    tracemalloc.start()
    try:
        # Each thread holds a block, and by default there is one for each core.
        results = se.PenalizedLDS(mapped, 2).fit_em(maxiter=2, tol=0, n_jobs=2)
        bands, text = results.get_forecast(2).conf_int(), str(results.summary())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.6 * y.nbytes
    assert bands.shape == (2, 60_000)
    assert len(text.splitlines()) < 30


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_constant_and_empty_channels_are_set_aside_and_keep_their_place(frame, trend):
    padded = frame.assign(outside=0.0, level=0.1, empty=np.nan).sort_index(axis=1)
    padded.iloc[3, padded.columns.get_loc("level")] = np.nan
    with pytest.warns(ValueWarning) as caught:
        results = fit(padded, trend=trend)
    assert "2 constant channels were set aside: level, outside" in str(caught[0].message)
    assert "level, outside" in str(results.summary())
    assert (list(results.constant_channels), list(results.empty_channels)) == (["level", "outside"], ["empty"])
    expected, forecast = fit(frame, trend=trend), results.get_forecast(3)
    assert results.llf == pytest.approx(expected.llf, rel=1e-10)
    pd.testing.assert_frame_equal(results.signal[frame.columns], expected.signal, atol=1e-5)
    assert results.signal.columns.equals(padded.columns)
    assert results.loadings.index.equals(padded.columns)
    assert (results.loadings.loc["level"] == 0).all()
    assert (results.signal["level"] == 0.1).all()
    assert forecast.summary_frame("level").iloc[0].tolist() == [0.1, 0, 0.1, 0.1]
    assert forecast.summary_frame("empty").isna().all(axis=None)


def test_results_are_labelled(frame):
    before = frame.copy()
    results = fit(frame)
    assert results.states.index.equals(frame.index)
    assert list(results.transition) == list(results.loadings) == ["state1", "state2"]
    assert results.forecast(3).index.equals(pd.bdate_range(frame.index[-1], periods=4)[1:])
    assert results.get_forecast(3).conf_int().columns[[0, 14]].tolist() == ["lower v0", "upper v0"]
    assert results.params["design.v3.state2"] == results.loadings.loc["v3", "state2"]
    assert results.params["obs_var.v5"] == pytest.approx(results.obs_var["v5"])
    np.testing.assert_allclose(results.model.smooth(results.params).signal, results.signal)
    for figure in (results.plot_scree(), results.plot_connectivity()):
        assert figure.axes[0].get_xlabel()
        assert all(axes.get_ylabel() for axes in figure.axes)
    pd.testing.assert_frame_equal(frame, before)


def test_the_order_origin_and_units_of_channels_do_not_matter(frame):
    expected, units = fit(frame), np.geomspace(1e-8, 1e8, 14)
    shuffled = fit(frame.sample(frac=1, axis=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.fittedvalues[frame.columns], expected.fittedvalues, atol=1e-5)
    pd.testing.assert_frame_equal(shuffled.states, expected.states, atol=1e-5)
    assert fit(frame + 1e9).llf == pytest.approx(expected.llf, abs=1e-5)
    pd.testing.assert_frame_equal(fit(frame * units).signal / units, expected.signal, atol=1e-5)


@pytest.mark.parametrize("trend", ["c", "ct"])
def test_a_refit_starts_from_the_estimates(frame, trend):
    results = fit(frame[:50], trend=trend)
    whole = results.apply(frame.iloc[:, ::-1])
    start = results.apply(frame, refit=True, fit_kwargs={"maxiter": 0, "tol": 0})
    assert start.llf == pytest.approx(whole.llf, abs=1e-9)
    assert results.apply(frame, refit=True).objective == pytest.approx(fit(frame, trend=trend).objective, abs=1e-2)
    with pytest.raises(ValueError, match="13 columns, but the model has 14"):
        results.apply(frame.to_numpy()[:, 1:])


def test_panels_match_columns_by_name_and_keep_their_index(frame):
    panels = {"a": frame[:35], "b": frame[35:].iloc[:, ::-1], "c": frame[:3] * np.nan}
    with pytest.warns(ValueWarning, match="empty panels were skipped: c"):
        results = fit(panels)
    assert results.llf == pytest.approx(fit([frame[:35], frame[35:]]).llf)
    assert results.states.index.equals(pd.concat(panels).index)
    assert results.forecast(2).loc["a"].index.equals(frame.index[35:37])
    chosen = se.PenalizedLDS([frame[:35], frame[35:]], 2).select_penalty([0, 3], 0)
    assert len(chosen.results.states) == 60


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (None, {"k_states": 15}, ValueError, "more than the data can carry.*at most k_states=14"),
        (lambda f: f[:8], {"k_states": 7}, ValueError, "more than the data can carry.*at most k_states=5"),
        (lambda f: np.tile(f.iloc[:, :2], 4), {"k_states": 3}, ValueError, "combinations of only 2 series"),
        (lambda f: f[:2], {}, ValueError, "too few rows"),
        (lambda f: f * 0, {}, ValueError, "every column of endog is constant"),
        (None, {"k_states": 0}, ValueError, "k_states must be at least 1"),
        (None, {"k_states": 2.5}, TypeError, "k_states must be an integer"),
        (None, {"k_states": "best"}, ValueError, 'k_states must be "auto"'),
        (None, {"transition_penalty": -1}, ValueError, "transition_penalty must be finite and not negative"),
        (None, {"design_penalty": np.nan}, ValueError, "design_penalty must be finite and not negative"),
        (None, {"design_penalty": "auto"}, TypeError, "select_penalty"),
        (None, {"trend": "t"}, ValueError, "trend must be"),
        (lambda f: f.assign(v3=f.v3.mask(f.index == "2020-01-03", np.inf)), {}, ValueError, "'v3'.*inf.*2020-01-03"),
        (lambda f: f.assign(v3=f.v3 * 1e200), {}, ValueError, "'v3'.*rescale"),
        (lambda f: f.assign(site="x"), {}, TypeError, "'site'.*not numeric"),
        (lambda f: f[::-1], {}, ValueError, "not in time order"),
        (lambda f: f.drop(f.index[8]), {}, ValueError, "not evenly spaced"),
        (lambda f: f.T, {}, ValueError, "transpose"),
    ],
)
def test_bad_input_is_refused_by_name(frame, change, options, error, message):
    with pytest.raises(error, match=message):
        fit(change(frame) if change else frame, **options)


def test_bad_arguments_are_refused_by_name(frame):
    model = se.PenalizedLDS(frame, 2)
    for call, message in [
        (lambda: model.fit(np.ones(3)), "start_params has shape"),
        (lambda: model.fit(-model.start_params), "noise variance that is not positive"),
        (lambda: model.fit(fit(frame, 1)), "start_params has .channels, states"),
        (lambda: model.fit(cov_type="opg"), "no standard errors"),
        (lambda: model.fit(tol=-1), "tol must be"),
        (lambda: model.select_penalty([-1]), "transition_penalties must be finite"),
        (lambda: model.select_penalty(holdout=1.5), "holdout must be"),
        (lambda: model.select_penalty(holdout=57), "without its held-out rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_model_too_large_for_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("STATESPACE_EM_MEMORY_GB", "1")
    with pytest.raises(ValueError, match=r"needs about [\d.]+ GB of memory, above the limit of 1 GB"):
        se.PenalizedLDS(np.broadcast_to(np.float32(1), (5000, 100_000)), 500)


def test_a_fit_that_stops_on_a_fault_is_not_converged(frame, monkeypatch):
    model = se.PenalizedLDS(frame, 2)

    def fail(*_):
        raise np.linalg.LinAlgError("broken")

    monkeypatch.setattr("statespace_em.models.penalized_lds.transition.StateRegression.solve", fail)
    with pytest.warns(ConvergenceWarning, match="broken"):
        results = model.fit()
    assert not results.mle_retvals["converged"]
    assert results.llf == pytest.approx(model.loglike(model.start_params))


def test_a_duplicated_channel_is_reported(frame):
    with pytest.warns(EstimationWarning, match="reproduce 2 channels exactly.*v0, twin"):
        fit(frame.iloc[:, :5].assign(twin=frame.v0))


@pytest.mark.parametrize("kind", ["explosive", "trending", "long gap", "alternate rows", "one series", "noiseless"])
def test_awkward_data_give_finite_results_and_a_rising_objective(frame, kind):
    time, y = np.arange(60.0)[:, None], frame.to_numpy(copy=True)
    y += {"explosive": 1.3**time, "trending": 100 * time}.get(kind, 0) * np.linspace(1, 2, 14)
    y[{"long gap": slice(1, 35), "alternate rows": slice(0, None, 2)}.get(kind, slice(0))] = np.nan
    y = {"one series": y[:, 0], "noiseless": y[:, :2] @ y[:2]}.get(kind, y)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        results = se.PenalizedLDS(y, 1 if kind == "one series" else 2).fit(maxiter=50)
    assert (np.diff(results.em_history["objective"]) >= 0).all()
    assert np.isfinite(results.signal).all()
    assert np.isfinite(results.get_forecast(3).conf_int()).all()
    assert kind != "explosive" or any("grow without bound" in note for note in results.notes)


def test_saving_and_pickling_panels_of_two_types(frame, tmp_path):
    frame.iloc[5, 3] = np.nan
    results = fit({"a": frame[:30].astype("float32"), "b": frame[30:]}, trend="ct", design_penalty=0.01)
    for kept in (results, results.panel("a").extend(frame[30:33])):
        kept.save(tmp_path / "fit")
        for back in (se.load(tmp_path / "fit"), pickle.loads(pickle.dumps(kept))):
            assert (back.llf, back.mle_retvals, back.notes) == (kept.llf, kept.mle_retvals, kept.notes)
            pd.testing.assert_series_equal(back.params, kept.params)
            for name in ("resid", "states", "em_history"):
                pd.testing.assert_frame_equal(getattr(back, name), getattr(kept, name))
            pd.testing.assert_frame_equal(back.forecast(2), kept.forecast(2))


def test_a_version_1_file_still_loads():
    results = se.load(SAVED)
    assert results.llf == pytest.approx(results.em_history["llf"].iloc[-1], abs=1e-9)
    assert list(results.constant_channels) == ["outside"]
    assert results.forecast(1).index[0] == pd.Timestamp("2020-01-31")


@pytest.mark.parametrize("panels", [False, True])
def test_labelled_parameters_follow_shuffled_channels(frame, panels):
    def form(data):
        return [data[:30], data[30:]] if panels else data

    results = se.PenalizedLDS(form(frame), 2).fit(maxiter=3, tol=0)
    model = se.PenalizedLDS(form(frame.iloc[:, ::-1]), 2)
    assert model.loglike(results.params) == pytest.approx(results.llf, rel=1e-10)
    assert model.smooth(results.params).llf == pytest.approx(results.llf, rel=1e-10)
    assert model.fit(results.params, maxiter=0, tol=0).llf == pytest.approx(results.llf, rel=1e-10)


def test_summary_frame_finds_one_channel_or_says_how(frame):
    forecast = fit(frame.set_axis(range(100, 114), axis=1)).get_forecast(2)
    pd.testing.assert_frame_equal(forecast.summary_frame(103), forecast.summary_frame(3))
    for unknown in ("v3", 14, [1, 2]):
        with pytest.raises(ValueError, match="endog must be one channel's name, or a position from 0 to 13"):
            forecast.summary_frame(unknown)


def test_refusals_name_the_real_remedy(frame):
    with pytest.raises(ValueError, match="Use longer panels"):
        se.PenalizedLDS(frame.to_numpy()[:, None, :], 1)
    with pytest.raises(ValueError, match="remove any level or trend"):
        fit(frame + 1e10, trend="n")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_straight_line_is_set_aside_in_either_precision(frame, dtype):
    with pytest.warns(ValueWarning, match="1 constant channels"):
        results = fit(frame.assign(ramp=3 + 0.1 * np.arange(60)).astype(dtype), trend="ct")
    assert results.llf == pytest.approx(fit(frame, trend="ct").llf, rel=1e-9)


def test_states_that_the_ridge_removed_are_reported(frame):
    with pytest.warns(EstimationWarning, match="2 of the 2 states have no loadings"):
        results = fit(frame, design_penalty=1e9)
    assert "Lower design_penalty" in str(results.summary())
    assert not fit(frame, design_penalty=0.01).notes


def test_a_drift_left_out_of_the_trend_gets_its_remedy(frame):
    drifting = frame + 10 * np.outer(np.arange(60), np.random.default_rng(0).standard_normal(14))
    with pytest.warns(ModelWarning) as caught:
        se.PenalizedLDS(drifting, 3).fit(maxiter=30)
    assert any('use trend="ct"' in str(warning.message) for warning in caught)
    assert se.PenalizedLDS(drifting, 2, trend="ct").fit().mle_retvals["converged"]


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_new_values_in_channels_set_aside_are_not_ignored_in_silence(frame, trend):
    masked = (frame - frame.mean()).assign(still=0.1, empty=np.nan)
    with pytest.warns(ValueWarning):
        results = fit(masked[:50], trend=trend)
    changed = masked[50:].assign(still=np.arange(10.0), empty=np.arange(10.0) ** 2)
    for carry in (results.apply, results.append, results.extend):
        assert not any("ignored" in note for note in carry(masked[50:]).notes)
        with pytest.warns(ValueWarning, match="ignored: still, empty. Use refit=True"):
            carried = carry(changed)
        assert not any("ignored" in note for note in carried.apply(masked).notes)
