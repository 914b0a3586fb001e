"""Panels in every input form."""

import numpy as np
import pandas as pd
import pytest
from examples import monthly, with_gaps
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statespace_em as se

pytestmark = pytest.mark.usefixtures("no_doubts")


@pytest.fixture(scope="module")
def frames():
    return {
        name: with_gaps(monthly(rows, seed), 0.05, seed)
        for seed, (name, rows) in enumerate([("x", 150), ("y", 90), ("z", 120)])
    }


@pytest.fixture(scope="module")
def fitted(frames):
    return se.EmbeddedVAR(pd.concat(frames, names=["trial", "date"]), order=2).fit()


@pytest.mark.parametrize(
    "initial", ["stationary", "diffuse", (np.zeros(4), np.eye(4))], ids=["stationary", "diffuse", "known"]
)
def test_likelihood_is_the_sum_over_panels(frames, fitted, initial):
    model = se.EmbeddedVAR(list(frames.values()), order=2, initial_state=initial)
    singles = [se.EmbeddedVAR(frame, order=2, initial_state=initial) for frame in frames.values()]
    expected = sum(one.smooth(fitted.params, return_ssm=True).llf for one in singles)
    assert model.loglike(fitted.params) == pytest.approx(expected, rel=1e-11)
    assert model.loglikeobs(fitted.params).sum() == pytest.approx(expected, rel=1e-11)
    if not isinstance(initial, str) or initial != "diffuse":
        assert model.ssm.loglike() == pytest.approx(expected, rel=1e-11)


def test_every_form_gives_one_fit(frames):
    equal = [frame[:90] for frame in frames.values()]
    stacked = pd.concat(equal, keys=range(3))
    forms = [
        stacked,
        stacked.sort_index(level=1),
        np.stack(equal),
        [frame.to_numpy() for frame in equal],
        [equal[0], equal[1][["b", "a"]], equal[2]],
        dict(zip("pqr", equal, strict=True)),
        [group for _, group in stacked.groupby(level=0)],
    ]
    reference = se.EmbeddedVAR(equal, order=2).fit(n_starts=1)
    for form in forms:
        results = se.EmbeddedVAR(form, order=2).fit(n_starts=1)
        assert np.array_equal(results.params, reference.params)
        assert np.array_equal(results.signal.sort_index(), reference.signal)
        assert not isinstance(form, pd.DataFrame) or results.signal.index.equals(form.index)


def test_results_come_per_panel(frames, fitted):
    assert fitted.nobs == 360 and fitted.bic == pytest.approx(-2 * fitted.llf + 15 * np.log(360))
    forecast, prediction = fitted.get_forecast(3), fitted.predict(2, 10)
    assert forecast.predicted_mean.index.names == ["trial", "date"]
    for name, frame in frames.items():
        single = se.EmbeddedVAR(frame, order=2).smooth(fitted.params)
        for value in (lambda r: r.signal, lambda r: r.resid, lambda r: r.states.smoothed, lambda r: r.states.filtered):
            assert value(fitted).loc[name].index.equals(frame.index)
            assert_allclose(value(fitted).loc[name], value(single), atol=1e-9)
        assert_allclose(forecast.conf_int().loc[name], single.get_forecast(3).conf_int())
        assert forecast.predicted_mean.loc[name].index.equals(single.forecast(3).index)
        assert_allclose(prediction.loc[name], single.predict(2, 10))
        assert fitted.panel(name).llf == pytest.approx(single.llf)
    assert fitted.simulate(4, rng=0).shape == (12, 2) and fitted.impulse_responses(3).shape == (4, 2)
    assert "No. Panels" in str(fitted.summary()) and len(fitted.plot_diagnostics().axes) == 4


def test_append_continues_panels_and_adds_new_ones(frames, fitted):
    first = fitted.apply({"x": frames["x"][:100], "y": frames["y"]})
    assert first.append({"x": frames["x"][100:], "z": frames["z"]}).llf == pytest.approx(fitted.llf)


def test_exog_and_trend_in_each_form(frames):
    rng = np.random.default_rng(0)
    exog = {name: pd.DataFrame({"u": rng.standard_normal(len(frame))}, frame.index) for name, frame in frames.items()}
    results = se.EmbeddedVAR(frames, order=2, exog=exog, trend="ct").fit()
    for endog, u in [
        (pd.concat(frames), pd.concat(exog)),
        (list(frames.values()), [u.to_numpy() for u in exog.values()]),
    ]:
        assert se.EmbeddedVAR(endog, order=2, exog=u, trend="ct").loglike(results.params) == pytest.approx(results.llf)
    future = [np.full((2, 1), value) for value in (0.0, 1.0, 2.0)]
    single = se.EmbeddedVAR(frames["z"], order=2, exog=exog["z"], trend="ct").smooth(results.params)
    assert_allclose(results.forecast(2, exog=future).loc["z"], single.forecast(2, exog=future[2]))
    assert_allclose(results.forecast(2, exog=future[2]).loc["z"], single.forecast(2, exog=future[2]))
    with pytest.raises(ValueError, match="one entry for each panel"):
        se.EmbeddedVAR(list(frames.values()), exog=list(exog.values())[::-1])


def test_empty_panels_are_skipped_and_reported(frames, fitted):
    padded = {"none": frames["x"][:0], **frames, "blank": frames["y"] * np.nan}
    with pytest.warns(ValueWarning, match="2 empty panels were skipped: none, blank"):
        results = se.EmbeddedVAR(padded, order=2).fit()
    assert results.skipped_panels == ["none", "blank"] and "skipped" in str(results.summary())
    assert (results.llf, results.nobs, results.bic) == (fitted.llf, fitted.nobs, fitted.bic)
    assert results.signal.loc["blank"].isna().all(axis=None) and results.signal.loc["z"].notna().all(axis=None)


def test_common_initial_mean_and_covariance():
    rng = np.random.default_rng(0)
    walks = rng.normal(5, 2, (400, 1, 1)) + np.cumsum(0.5 * rng.standard_normal((400, 12, 1)), axis=1)
    model = se.LinearStateSpace(walks + rng.standard_normal(walks.shape), 1, transition="identity")
    results = model.fit()
    truth = pd.Series({"state_var.y": 0.25, "obs_var.y": 1, "initial_state.y": 5, "initial_var.y": 4})
    assert ((results.params - truth).abs() < 3.5 * results.bse).all()
    assert model.fit_em(tol=1e-12).llf == pytest.approx(results.llf, abs=1e-5)
    assert results.panel(7).params.index.equals(results.params.index)


def test_time_varying_design_shared_or_per_panel():
    rng = np.random.default_rng(1)
    design, y = rng.uniform(0.5, 2, (30, 1, 1)), rng.standard_normal((4, 30, 1))
    params = [0.5, 1.0, 1.0, 0.2, 1.0]
    forms = (design, np.tile(design, (4, 1, 1)), [design] * 4, np.stack([design] * 4))
    values = {se.LinearStateSpace(y, 1, design=form).loglike(params) for form in forms}
    single = {"design": design, "initial_state": ([0.2], [[1.0]])}
    assert list(values) == pytest.approx([sum(se.LinearStateSpace(one, 1, **single).loglike(params[:3]) for one in y)])


def test_threads_give_the_same_fit():
    panels = [with_gaps(monthly(250, seed), 0.1, seed) for seed in range(16)]
    model = se.EmbeddedVAR(panels, order=2)
    one, two = (model.fit_em(maxiter=3, tol=0, n_jobs=jobs, return_params=True) for jobs in (1, 2))
    assert np.array_equal(one, two)
