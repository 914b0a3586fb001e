"""Time reversal, imaginary coherence and the note on mixing."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning
from statsmodels.tsa.api import VAR

import statespace_em as se
from statespace_em.analysis import geweke

LEAK = np.array([[1, 0.3], [0.3, 1]])


def sources(strength, rng=0, rows=2400):
    """Two oscillators, of which the first may drive the second."""
    coefs = [[[1.4, 0], [strength, 0.5]], [[-0.8, 0], [0, -0.4]]]
    return se.simulate.noisy_var(coefs, rows, 0, rng=rng).to_numpy()


def fit(y, order=3, **options):
    return se.EmbeddedVAR(y, order, obs_cov="zero", **options).fit()


def with_gaps(y):
    y = y.copy()
    y[300:420], y[1000:1003], y[1500:1600, 1] = np.nan, np.nan, np.nan
    return y


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
@pytest.mark.parametrize("form", [np.asarray, with_gaps, lambda y: y.reshape(24, 100, 2)])
def test_only_the_driving_direction_is_flagged_behind_leakage_and_noise(form):
    noise = np.random.default_rng(0).standard_normal((2400, 2)) * [1, 0.1]
    test = se.EmbeddedVAR(form(sources(0.3) @ LEAK + noise), 3, prior_sd=0.5).fit().time_reversed_granger()
    assert test.significant().tolist() == [[False, False], [True, False]] and test.pvalue[0, 1] == 1
    assert test.band == (0, 0.5) and test.replicates.shape == (30, 2, 2) and "Time-reversal" in repr(test)


@pytest.mark.slow
def test_mixed_sources_mislead_the_wald_test_but_not_time_reversal():
    fits = [fit(sources(0, seed) @ LEAK) for seed in range(30)]
    assert all(one.granger()["pvalue"].min() < 0.001 for one in fits)
    # A valid test flags more than 4 of 30 in under 2% of such studies.
    assert sum(one.time_reversed_granger((0.05, 0.15)).significant().any() for one in fits) <= 4


def test_the_value_and_its_error_are_those_of_statsmodels_regressions_on_reversed_rows():
    y = np.c_[sources(0.3, rows=602) @ LEAK, sources(0, 1, 602)[:, 0]]
    y, cycles = y - y.mean(axis=0), np.array([0.1, 0.3])

    def contrast(rows):
        fits = [VAR(one).fit(2, trend="n") for one in (rows, rows[::-1])]
        forwards, backwards = (geweke.by_frequency(one.coefs, one.sigma_u, cycles) for one in fits)
        return forwards - forwards.mT - backwards + backwards.mT

    test = fit(y, 2, trend="n").time_reversed_granger(frequencies=cycles, n_blocks=10, correction="bonferroni")
    assert_allclose(test.value, contrast(y), atol=1e-8)
    assert_allclose(test.replicates[[0, -1]], [contrast(y[60:]), contrast(y[:-60])], atol=1e-8)
    pseudo = (10 * test.value - 9 * test.replicates)[:, 0, 1, 0]
    pvalue = 2 * stats.t.sf(test.value[0, 1, 0] / stats.sem(pseudo), 9)
    assert_allclose([test.pvalue[0, 1, 0], test.pvalue_corrected[0, 1, 0]], [pvalue, 6 * pvalue])


def test_units_regressors_and_the_order_of_epochs_do_not_matter():
    y, x = sources(0.3) @ LEAK, np.random.default_rng(0).standard_normal((2400, 1))
    bands = {"low": (5, 15), "high": (20, 40)}
    expected = fit(y, exog=x).time_reversed_granger(bands, fs=100)
    found = fit((y + 7 + x * [3, -2]) * [1e-6, 1e3], exog=x).time_reversed_granger(bands, fs=100)
    assert_allclose(found.replicates, expected.replicates, atol=1e-7)
    assert found.to_frame().index.names == ["band", "target", "source"]
    epochs = y.reshape(24, 100, 2)
    assert_allclose(*(fit(one).time_reversed_granger().value for one in (epochs, epochs[::-1])))


def test_what_time_reversal_refuses():
    y = sources(0.3, rows=400)
    results, holes, flat = fit(y), y.copy(), y.copy()
    holes[::3, 0], flat[8:, 0] = np.nan, 0
    for message, call in {
        "n_blocks must be at least 5": lambda: results.time_reversed_granger(n_blocks=2),
        "correction must be": lambda: results.time_reversed_granger(correction="max"),
        "pass the sampling rate": lambda: results.time_reversed_granger((8, 12)),
        "two channels": lambda: fit(y[:, 0]).time_reversed_granger(),
        "at least 60 complete rows": lambda: results.apply(holes).time_reversed_granger(),
        "a channel is flat": lambda: results.apply(flat).time_reversed_granger(),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_imaginary_coherence_matches_welch_and_ignores_mixing():
    y = sources(0.3, rows=40_000)
    hertz, cross = signal.csd(y[:, 0], y[:, 1], 100, nperseg=128, detrend=False)
    expected = cross.imag / np.sqrt(np.prod(signal.welch(y.T, 100, nperseg=128, detrend=False)[1], axis=0))
    found = fit(y, 2).imaginary_coherence(hertz, 100)
    assert np.abs(found.value[:, 1, 0] - expected).mean() < 0.025 and found.value[13, 1, 0] < -0.3
    assert_array_equal(found.value, -found.value.mT)
    mixed = fit(sources(0, rows=40_000) @ LEAK, 2)
    assert np.abs(mixed.imaginary_coherence().value).max() < 0.03 and mixed.coherence().value[:, 1, 0].max() > 0.5


def test_surrogates_warn_of_mixing_unless_the_measure_allows_for_it(no_doubts):
    options, mixed = {"band": (0.08, 0.12), "n_surrogates": 19}, fit(sources(0) @ LEAK)
    with pytest.warns(SpecificationWarning, match="time_reversed_granger") as caught:
        assert "volume conduction" in repr(mixed.surrogate_test("coherence", **options))
    assert caught[0].filename == __file__
    assert not mixed.surrogate_test("imaginary_coherence", **options).significant().any()
    linked = fit(sources(0.3) @ LEAK).surrogate_test("imaginary_coherence", **options)
    assert linked.significant()[[0, 1], [1, 0]].all() and linked.value[1, 0] < 0


def test_the_note_needs_correlation_within_a_row(no_doubts):
    y = sources(0) @ LEAK
    assert "most in y1 and y2 (0.5" in " ".join(str(fit(with_gaps(y)).summary()).split())
    # The first rows of short epochs are correlated by the lagged link, and few rows by chance.
    for other in (sources(0.9).reshape(-1, 8, 2), *(sources(0, seed, 25) for seed in range(5))):
        results = se.EmbeddedVAR(other, 2, obs_cov="zero")
        assert not results.smooth(results.start_params)._mixing_notes()
    table, recording = fit(y), fit(mne.io.RawArray(y.T, mne.create_info(2, 100, "eeg"), verbose="error"))
    for run in (lambda one: one.granger(), lambda one: one.test_causality(0), lambda one: one.rpdc()):
        run(table)
        with pytest.warns(SpecificationWarning, match="within a row") as caught:
            run(recording)
        assert caught[0].filename == __file__
