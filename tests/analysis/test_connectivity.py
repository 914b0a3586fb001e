"""Connectivity on fitted constant VARs, against the paper's formulas and statsmodels' VAR."""

import numpy as np
import pytest
from examples import EQ_37, EQ_42
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tsa.api import VAR

import statespace_em as se


@pytest.fixture(scope="module")
def clean():
    frame = se.simulate.noisy_var(EQ_37, 50_000, 0, sigma_u=[[1, 0.4], [0.4, 2]], rng=0)
    return frame, se.EmbeddedVAR(frame, 3, obs_cov="zero").fit(), VAR(frame).fit(3)


@pytest.fixture(scope="module")
def noisy():
    frame = se.simulate.noisy_var(EQ_42, 5000, 1, rng=0).set_axis(["cortex", "thalamus"], axis=1)
    return se.EmbeddedVAR(frame, 2).fit()


def test_rpdc_without_noise_is_the_papers_eq_6_and_7(clean):
    frame, results, least_squares = clean
    lags = np.hstack([frame.shift(lag).iloc[3:] for lag in (1, 2, 3)])
    inverse = np.linalg.inv(np.cov(lags.T)).reshape(3, 2, 3, 2)
    frequencies = np.array([0.01, 0.1, 0.25, 0.45])
    found = results.rpdc(frequencies).value
    for f, target, source in np.ndindex(found.shape):
        angles = 2 * np.pi * frequencies[f] * np.arange(1, 4)
        waves = np.array([np.cos(angles), np.sin(angles)])
        v = waves @ inverse[:, source, :, source] @ waves.T * least_squares.sigma_u.iloc[target, target]
        x = waves @ least_squares.coefs[:, target, source]
        assert_allclose(found[f, target, source], x @ np.linalg.solve(v, x), rtol=2e-3)


@pytest.mark.parametrize("kind", ["wald", "f"])
def test_causality_without_noise_matches_statsmodels(clean, kind):
    ours, theirs = (results.test_causality("y1", "y2", kind=kind) for results in clean[1:])
    assert_allclose([ours.test_statistic, ours.crit_value], [theirs.test_statistic, theirs.crit_value], rtol=2e-3)
    assert ours.h0 == theirs.h0 and ours.conclusion == "reject"


def test_score_test_without_noise_is_the_regression_score_test():
    frame = se.simulate.noisy_var(EQ_42 * [[1, 0.02], [1, 1]], 20_000, 0, rng=0)
    results = se.EmbeddedVAR(frame, 2, trend="n", obs_cov="zero", state_cov="diagonal").fit()
    y, lags = frame["y1"].to_numpy()[2:], np.hstack([frame.shift(lag).iloc[2:] for lag in (1, 2)])
    restricted, full = (np.linalg.lstsq(x, y)[1][0] for x in (lags[:, ::2], lags))
    found = results.test_causality("y1", kind="score")
    assert found.df == 2
    assert_allclose(found.test_statistic, len(y) * (1 - full / restricted), rtol=0.02)


def test_noise_misleads_least_squares_but_not_rpdc(noisy):
    assert VAR(noisy.model.endog).fit(2).test_causality(1, 0).pvalue < 1e-6
    table = noisy.rpdc([10, 24], fs=200).to_frame()["pvalue"]
    assert table[10, "cortex", "thalamus"] < 1e-6 and table[24, "thalamus", "cortex"] > 0.05
    assert_allclose(noisy.test_causality("thalamus", 0).pvalue, table[24, "thalamus", "cortex"])


def test_observed_spectrum_and_coherence_match_welch(noisy):
    y = noisy.model.endog - noisy.model.endog.mean(axis=0)
    options = {"fs": 200, "nperseg": 100, "detrend": False}
    hertz, cross = signal.csd(y[:, 1], y[:, 0], **options)
    ours = noisy.spectrum(hertz, 200, observed=True).value
    assert abs(np.mean(signal.welch(y[:, 0], **options)[1] / (2 * ours[:, 0, 0].real)) - 1) < 0.05
    assert_allclose(cross[3:7].sum(), 2 * ours[3:7, 0, 1].sum(), rtol=0.15)
    coherence = noisy.coherence(hertz, 200, observed=True).value[:, 0, 1]
    assert np.mean(np.abs(signal.coherence(*y.T, **options)[1] - coherence)) < 0.03


def test_a_link_fixed_at_zero_is_absent(noisy):
    with noisy.model.fix_params({"L1.cortex.thalamus": 0, "L2.cortex.thalamus": 0}):
        results = noisy.model.fit()
    assert np.all(results.rpdc().pvalue[:, 1, 0] == 1) and not results.pdc().value[:, 1, 0].any()
    with pytest.raises(ValueError, match="already decide"):
        results.test_causality("thalamus")


def test_bad_requests_are_named(noisy):
    with pytest.raises(ValueError, match="'pons'"):
        noisy.test_causality("pons")
    with pytest.raises(ValueError, match="kind"):
        noisy.test_causality(0, kind="chi2")
    with pytest.raises(ValueError, match="correction"):
        noisy.rpdc(correction="sidak")
    with pytest.raises(ValueError, match="needs standard errors"):
        noisy.model.fit(cov_type="none").rpdc()


def test_the_grid_shows_spectra_and_rpdc_with_its_threshold(noisy):
    rpdc = noisy.rpdc(fs=200)
    own, link, _, corner = rpdc.plot().axes
    assert link.get_title() == "thalamus → cortex" and corner.get_xlabel() == "frequency (Hz)"
    assert_allclose([line.get_ydata() for line in link.lines], [rpdc.value[:, 0, 1], rpdc.threshold()[:, 0, 1]])
    assert_allclose(own.lines[0].get_ydata(), noisy.spectrum(fs=200).value[:, 0, 0].real)
    for measure in (noisy.spectrum(), noisy.coherence(), noisy.pdc()):
        assert all(axes.get_ylabel() for axes in measure.plot().axes)


def test_rpdc_stays_that_of_the_fit_on_other_data(noisy, tmp_path):
    rows = se.simulate.noisy_var(EQ_42, 300, 1, rng=1).set_axis(["cortex", "thalamus"], axis=1)
    later, expected = rows.set_axis(range(5000, 5300)), noisy.rpdc(0.1)
    noisy.apply(rows).save(tmp_path / "applied.zip")
    carried = [noisy.append(later), noisy.extend(later), noisy.apply([rows, rows]).panel(1)]
    for results in (*carried, se.load(tmp_path / "applied.zip")):
        assert_allclose(results.rpdc(0.1).value, expected.value)
        assert_allclose(results.rpdc(0.1).threshold(), expected.threshold())
    assert noisy.apply(rows).apply(rows, refit=True).rpdc(0.1).nobs == 300


@pytest.mark.parametrize("fs", [0.3, 0.7, np.float32(0.3)])
def test_nyquist_in_single_precision_is_nyquist(noisy, fs):
    for frequency in (np.float32(fs / 2), round(float(fs) / 2, 2)):
        assert_allclose(noisy.rpdc([frequency], fs).pvalue, noisy.rpdc(0.5).pvalue)


def test_arguments_of_the_wrong_type_are_named(noisy):
    for name, call in {
        "observed": lambda: noisy.spectrum(observed=2),
        "frequencies": lambda: noisy.pdc(np.array([0.1j])),
        "fs": lambda: noisy.coherence(0.1, True),
        "alpha": lambda: noisy.rpdc(0.1).threshold("5%"),
        "caused": lambda: noisy.test_causality([True, False], 0),
        "causing": lambda: noisy.test_causality(0, [np.arange(2)]),
    }.items():
        with pytest.raises((TypeError, ValueError), match=name):
            call()
