"""Filters and lines, as a spectrum shows them; and the zeros of a model's spectrum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import statespace_em as se
from statespace_em.analysis.dynamics import spectral_zeros
from statespace_em.analysis.filters import Filters, find_filters
from statespace_em.engine import Dataset, System

FS = 250


def brown(seed=0):
    return signal.lfilter([1], [1, -0.97], np.random.default_rng(seed).standard_normal((20_000, 3)), axis=0)


def found_in(y, fs=FS):
    return find_filters(Dataset(y, np.ones((len(y), 1))), fs)


@pytest.mark.parametrize("band", [(None, 30), (None, 70), (1, 40), (8, 45)])
@pytest.mark.parametrize("kind", ["fir", "butterworth"])
def test_the_edges_lie_where_the_filter_has_taken_little(band, kind):
    edges = [edge for edge in band if edge]
    if kind == "fir":
        taps = signal.firwin(825 if band[0] else 101, edges, pass_zero=not band[0], fs=FS)
        y = signal.fftconvolve(brown(), taps[:, None], "valid", axes=0)
    else:
        sections = signal.butter(4, np.squeeze(edges), "bandpass" if band[0] else "low", fs=FS, output="sos")
        y = signal.sosfiltfilt(sections, brown(), axis=0)
    low, high, lines, stop = found_in(y)
    assert band[1] < stop * FS < 1.5 * band[1]
    assert 0.7 * band[1] < high * FS < 1.05 * band[1] and not lines
    assert low is None if band[0] is None else 0.75 * band[0] < low * FS < 1.6 * band[0]


def test_lines_and_notches_are_found():
    time = np.arange(20_000)[:, None] / FS
    hum = found_in(brown() + np.sin(2 * np.pi * 50 * time) + 0.5 * np.sin(2 * np.pi * 100 * time))
    assert {round(FS * np.mean(line)) for line in hum.lines} == {50, 100}
    notched = signal.filtfilt(*signal.iirnotch(60, 30, FS), brown(), axis=0)
    assert {round(FS * np.mean(line)) for line in found_in(notched).lines} == {60}
    assert found_in(brown() + 3 * np.sin(0.9 * FS * time), None).lines


@pytest.mark.parametrize("rows", [400, 1500, 20_000])
@pytest.mark.parametrize(
    "coefs", [[[[0.99, 0], [0.5, 0.99]]], [[[1.7, 0], [0.3, 1.3]], -0.8 * np.eye(2)], [[[-0.9, 0], [0, 0]]], [[[0]]]]
)
def test_autoregressions_are_no_filters(coefs, rows):
    for seed in range(5):
        y = np.reshape(se.simulate.noisy_var(coefs, rows, noise_ratio=0, rng=seed).to_numpy(), (rows, -1))
        assert found_in(y, None) == Filters()


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("mirror", [1, -1])
def test_two_close_resonances_are_no_filter(noise, mirror):
    # The autoregression of Percival and Walden (1993), whose spectrum spans 65 dB.
    polynomial = np.array([1, -2.7607, 3.8106, -2.6535, 0.9238]) * mirror ** np.arange(5)
    for rng in map(np.random.default_rng, range(5)):
        y = signal.lfilter([1], polynomial, rng.standard_normal((4500, 1)), axis=0)[500:]
        assert found_in(y + noise * y.std() * rng.standard_normal(y.shape), None)[:2] == (None, None)


def test_few_rows_show_nothing():
    assert found_in(brown()[:300]) is None


def test_the_zeros_are_those_of_the_equivalent_moving_average():
    # An autoregression of order 1 behind noise is an ARMA(1, 1), whose root follows from two autocovariances.
    coef, shock, noise = 0.9, 0.01, 2.0
    system = System(*(np.array([[value]]) for value in (coef, 1.0, shock, noise, 0.0, 0.0)))
    roots = np.roots([-coef * noise, shock + noise * (1 + coef**2), -coef * noise])
    assert_allclose(spectral_zeros(system), roots.min(), rtol=1e-7)
