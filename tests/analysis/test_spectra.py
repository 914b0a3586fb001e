"""Frequency-domain measures from arrays, against closed forms and direct sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.stats.multitest import multipletests
from statsmodels.tsa.vector_ar.var_model import VARProcess

from statespace_em.analysis import measures, spectra
from statespace_em.analysis.frequencies import FrequencyRange, check_frequencies

COEFS = np.array([[[1.3, 0.3], [0, 1.7]], [[-0.8, 0], [0, -0.8]]])
SIGMA = np.array([[1, 0.3], [0.3, 2]])


def random_process(order, n=3):
    rng = np.random.default_rng(order)
    root = rng.standard_normal((n, n, order, order + 3))
    coefs = 0.3 / order * rng.standard_normal((order, n, n))
    return measures.Process(coefs, np.eye(n), np.eye(n), "abc"[:n], link_cov=0.004 / order**2 * root @ root.mT)


def test_spectrum_transforms_to_the_autocovariance():
    density = spectra.spectral_matrix(COEFS, SIGMA, np.arange(1024) / 1024)
    expected = VARProcess(COEFS, None, SIGMA).acf(5)
    assert_allclose(np.fft.ifft(density, axis=0)[:6], expected, rtol=1e-10)


def test_spectrum_in_hertz_matches_scipy_filter_response():
    process = measures.Process(COEFS[:, 1:, 1:], np.array([[2.0]]), np.array([[0.5]]), ["a"])
    hertz = check_frequencies(None, 200)
    gain = np.abs(signal.freqz(1, [1, -1.7, 0.8], worN=hertz, fs=200)[1]) ** 2
    assert_allclose(
        measures.frequency_measure("spectrum", process, hertz, FrequencyRange(200)).value[:, 0, 0], 2 * gain / 200
    )
    assert_allclose(
        measures.frequency_measure("spectrum", process, hertz, FrequencyRange(200), True).value[:, 0, 0],
        (2 * gain + 0.5) / 200,
    )


def test_coherence_and_pdc_of_a_single_link_have_closed_forms():
    cycles = np.linspace(0, 0.5, 11)
    z = np.exp(-2j * np.pi * cycles)
    share = 0.09 / (0.09 + np.abs(1 - 1.7 * z + 0.8 * z**2) ** 2)
    assert_allclose(spectra.coherence(spectra.spectral_matrix(COEFS, np.eye(2), cycles))[:, 0, 1], share)
    pdc = spectra.pdc(COEFS, cycles)
    assert_allclose(pdc[:, 0, 1] ** 2, share)
    assert not pdc[:, 1, 0].any()


@pytest.mark.parametrize("order", [1, 2, 5])
@pytest.mark.parametrize("frequency", [0, 0.07, 0.25, 0.4, 0.5])
def test_rpdc_is_the_wald_test_of_the_fourier_transform(order, frequency):
    process = random_process(order)
    angles = 2 * np.pi * frequency * np.arange(1, order + 1)
    contrast = np.array([np.cos(angles), np.sin(angles)])
    x, cov = contrast @ process.coefs[:, 0, 2], contrast @ process.link_cov[0, 2] @ contrast.T
    statistic, df = x @ np.linalg.pinv(cov, 1e-12) @ x, 1 if order == 1 or frequency in (0, 0.5) else 2
    found = measures.RenormalizedPDC(process, np.array([frequency * 250]), FrequencyRange(250), 100, None)
    assert found.df[0, 0, 2] == df
    assert_allclose(found.value[0, 0, 2], statistic / 100)
    assert_allclose(found.pvalue[0, 0, 2], stats.chi2.sf(statistic, df))
    assert_allclose(found.threshold(0.01)[0, 0, 2], stats.chi2.isf(0.01, df) / 100)


def test_rpdc_stays_accurate_next_to_zero_frequency():
    process = random_process(5)
    statistic, df = spectra.rpdc_statistic(process.coefs, process.link_cov, np.array([1e-5, 1e-11]))
    assert_allclose(statistic[1], statistic[0], rtol=1e-5)
    assert np.all(df == 2)


def test_fixed_coefficients_cost_degrees_of_freedom():
    link_cov = np.zeros((2, 2, 2, 2))
    link_cov[0, 1, 0, 0] = link_cov[0, 0, 0, 0] = 0.01
    process = measures.Process(COEFS, SIGMA, SIGMA, "ab", link_cov=link_cov)
    found = measures.RenormalizedPDC(process, np.array([0.1]), FrequencyRange(1), 1, None)
    assert_allclose(found.value[0], [[np.inf, 9], [0, np.inf]])
    assert_allclose(found.pvalue[0], [[0, stats.chi2.sf(9, 1)], [1, 0]])


@pytest.mark.parametrize("correction", measures.CORRECTIONS)
def test_corrections_cover_the_links_and_agree_with_the_threshold(correction):
    process, frequencies, links = random_process(5), np.linspace(0, 0.5, 9), ~np.eye(3, dtype=bool)
    raw = measures.RenormalizedPDC(process, frequencies, FrequencyRange(1), 100, None).pvalue
    found = measures.RenormalizedPDC(process, frequencies, FrequencyRange(1), 100, correction)
    assert_allclose(found.pvalue[:, links].ravel(), multipletests(raw[:, links].ravel(), method=correction)[1])
    assert_allclose(found.pvalue[:, ~links], raw[:, ~links])
    assert 0 < np.mean(found.pvalue[:, links] < 0.05) < 1
    assert np.array_equal(found.value > found.threshold(0.05), found.pvalue < 0.05)


@pytest.mark.parametrize(
    ("frequencies", "fs", "message"),
    [(10, 1, "Nyquist"), (-0.1, 1, "Nyquist"), (np.nan, 1, "nan"), ([], 1, "non-empty"), (None, 0, "`fs`")],
)
def test_bad_frequencies_are_refused(frequencies, fs, message):
    with pytest.raises(ValueError, match=message):
        check_frequencies(frequencies, fs)


def test_a_unit_root_is_an_error_not_a_nan():
    with pytest.raises(ValueError, match="unit root"):
        spectra.spectral_matrix(np.ones((1, 1, 1)), np.eye(1), np.zeros(1))
    with pytest.raises(ValueError, match="unit root"):
        spectra.pdc(np.ones((1, 1, 1)), np.zeros(1))


@pytest.mark.parametrize("ratio", 10.0 ** -np.arange(5, 9, 0.25))
def test_nearly_collinear_lags_are_not_taken_for_fixed_coefficients(ratio):
    root = np.array([[0.8, 0.6], [-0.6, 0.8]]) * [0.05, 0.05 * ratio]
    coefs = root @ [0.1, 2]
    statistic, df = spectra.rpdc_statistic(
        coefs.reshape(2, 1, 1), (root @ root.T).reshape(1, 1, 2, 2), np.array([0.05, 0.1, 0.3])
    )
    # A direction that rounding hides is left out, with its degree of freedom.
    assert_allclose(statistic, np.where(df == 2, 0.1**2 + 2**2, 0.1**2), rtol=0.01)
