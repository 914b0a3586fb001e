"""Spectra and connectivity: functions that the results of both VAR models take as their methods."""

import warnings
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import EstimationWarning

from statespace_em.analysis import measures
from statespace_em.analysis.measures import FrequencyMeasure, Process, RenormalizedPDC
from statespace_em.analysis.spectra import is_singular
from statespace_em.base.model import Model
from statespace_em.data.arguments import check_count
from statespace_em.data.checks import check_memory
from statespace_em.data.labels import OWN_RATE


class VARResults(Protocol):
    """What these functions need. `_coef_nobs` is the number of rows behind the coefficients' covariance."""

    @property
    def model(self) -> Model: ...  # noqa: D102

    @property
    def _coef_nobs(self) -> int: ...

    def _process(self, stride: int, with_cov: bool = False) -> Process:
        """Return the fitted VAR; if it varies, at every `stride`-th row."""


def _request(
    self: VARResults, frequencies: ArrayLike | None, fs: float, stride: int, with_cov: bool = False
) -> tuple[Process, np.ndarray, float]:
    fs = self.model._observations.labels.rate(fs)
    grid, stride = measures.check_frequencies(frequencies, fs), check_count("stride", stride, 1)
    model = self.model
    n_times = -(-model._n_times // stride)
    check_memory(
        n_times * model.k_endog**2 * (32.0 * len(grid) + 16 * with_cov * model.order**2),
        f"a result of {n_times:,} times and {len(grid):,} frequencies",
        "Pass fewer frequencies or a larger stride.",
    )
    return self._process(stride, with_cov), grid, float(fs)


def _checked(measure: FrequencyMeasure) -> FrequencyMeasure:
    unstable = ~measure.stable
    if unstable.any():
        where = ""
        if measure.times is not None:
            where = f" at {unstable.sum()} of {len(unstable)} times, first at {measure.times[unstable][0]}"
        warnings.warn(
            f"The VAR is explosive{where}, so it has no {measure.name} there. The values are those of the "
            "formula for a stable VAR; `.stable` marks where they hold.",
            EstimationWarning,
            stacklevel=3,
        )
    return measure


def doubt_magnitudes(sigma_u: np.ndarray, stacklevel: int) -> None:
    """Warn if Geweke's measures can mislead, with `stacklevel` counted from the caller."""
    if is_singular(sigma_u):
        warnings.warn(
            "The driving covariance is singular, so the Granger magnitude of a strong link can be zero, and that of a "
            "weak one large. Read the coefficients instead, or try another order.",
            EstimationWarning,
            stacklevel=stacklevel + 1,
        )


def spectrum(
    self: VARResults,
    frequencies: ArrayLike | None = None,
    fs: float = OWN_RATE,
    *,
    observed: bool = False,
    stride: int = 1,
) -> FrequencyMeasure:
    """Return the spectral matrix: a two-sided density, whose integral over +-fs/2 is the covariance.

    Parameters
    ----------
    frequencies : float or array_like, optional
        Between 0 and ``fs / 2``; by default 129 that span this range.
    fs : float
        The sampling rate: by default the one that came with the data, or else 1, which gives cycles per row.
    observed : bool
        Whether to include the observation noise. By default this is the spectrum of the signal.
    stride : int
        For a time-varying model, the rows from one evaluated time to the next.

    Returns
    -------
    FrequencyMeasure
        With complex ``value[..., frequency, target, source]``.
    """
    return _checked(measures.spectrum(*_request(self, frequencies, fs, stride), observed))


def coherence(
    self: VARResults,
    frequencies: ArrayLike | None = None,
    fs: float = OWN_RATE,
    *,
    observed: bool = False,
    stride: int = 1,
) -> FrequencyMeasure:
    """Return the magnitude-squared coherence, which has no direction.

    Parameters
    ----------
    frequencies, fs, observed, stride
        As in `spectrum`.

    Returns
    -------
    FrequencyMeasure
    """
    return _checked(measures.coherence(*_request(self, frequencies, fs, stride), observed))


def pdc(
    self: VARResults, frequencies: ArrayLike | None = None, fs: float = OWN_RATE, *, stride: int = 1
) -> FrequencyMeasure:
    """Return partial directed coherence, between 0 and 1. It depends on the channels' units; `rpdc` does not.

    Parameters
    ----------
    frequencies, fs, stride
        As in `spectrum`.

    Returns
    -------
    FrequencyMeasure
    """
    return _checked(measures.of_coefs("pdc", *_request(self, frequencies, fs, stride)))


def gpdc(
    self: VARResults, frequencies: ArrayLike | None = None, fs: float = OWN_RATE, *, stride: int = 1
) -> FrequencyMeasure:
    """Return generalized PDC, between 0 and 1: PDC in units of the driving noise, so free of the channels' units.

    Parameters
    ----------
    frequencies, fs, stride
        As in `spectrum`.

    Returns
    -------
    FrequencyMeasure
    """
    return _checked(measures.of_coefs("gpdc", *_request(self, frequencies, fs, stride)))


def dtf(
    self: VARResults, frequencies: ArrayLike | None = None, fs: float = OWN_RATE, *, stride: int = 1
) -> FrequencyMeasure:
    """Return the directed transfer function, between 0 and 1. It counts indirect paths, and depends on units.

    Parameters
    ----------
    frequencies, fs, stride
        As in `spectrum`.

    Returns
    -------
    FrequencyMeasure
    """
    return _checked(measures.of_coefs("dtf", *_request(self, frequencies, fs, stride)))


def partial_coherence(
    self: VARResults, frequencies: ArrayLike | None = None, fs: float = OWN_RATE, *, stride: int = 1
) -> FrequencyMeasure:
    """Return the magnitude-squared coherence of each pair given all other channels. It has no direction.

    Parameters
    ----------
    frequencies, fs, stride
        As in `spectrum`.

    Returns
    -------
    FrequencyMeasure
    """
    return _checked(measures.of_coefs("partial_coherence", *_request(self, frequencies, fs, stride)))


def spectral_granger(
    self: VARResults, frequencies: ArrayLike | None = None, fs: float = OWN_RATE, *, stride: int = 1
) -> FrequencyMeasure:
    """Return Geweke's Granger causality by frequency, given all other channels. It is free of units.

    Parameters
    ----------
    frequencies, fs, stride
        As in `spectrum`.

    Returns
    -------
    FrequencyMeasure
    """
    process, grid, fs = _request(self, frequencies, fs, stride)
    measure = measures.of_coefs("spectral_granger", process, grid, fs)
    doubt_magnitudes(process.sigma_u, 2)
    return _checked(measure)


def rpdc(
    self: VARResults,
    frequencies: ArrayLike | None = None,
    fs: float = OWN_RATE,
    *,
    correction: str | None = None,
    stride: int = 1,
) -> RenormalizedPDC:
    """Return renormalized partial directed coherence, with p-values from the coefficients' own covariance.

    It measures the evidence for a link. For its strength see `spectral_granger` or `gpdc`.

    Parameters
    ----------
    frequencies, fs, stride
        As in `spectrum`.
    correction : {None, "bonferroni", "holm", "fdr_bh", "fdr_by"}
        Adjust the p-values for testing all the links, frequencies and times that are returned.

    Returns
    -------
    RenormalizedPDC
        ``pvalue[..., frequency, target, source]`` tests that the source has no direct influence on the target.
    """
    return RenormalizedPDC(*_request(self, frequencies, fs, stride, True), self._coef_nobs, correction)
