"""Spectra and connectivity: the methods that the results of both VARs share."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import EstimationWarning

from statespace_em.analysis.frequencies import FrequencyRange
from statespace_em.analysis.geweke import doubt_magnitudes
from statespace_em.analysis.measures import FrequencyMeasure, Process, RenormalizedPDC, frequency_measure
from statespace_em.base.specification import Specification
from statespace_em.data.arguments import check_count
from statespace_em.data.checks import check_memory
from statespace_em.data.labels import OWN_RATE
from statespace_em.reporting.notes import Note, announce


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


class VARMeasures(ABC):
    """The base of results that hold a VAR. A subclass implements `_process` and `_coef_nobs`."""

    model: Any
    _spec: Specification

    @abstractmethod
    def _process(self, stride: int, with_cov: bool = False) -> Process:
        """Return the fitted VAR; if it varies, at every `stride`-th row."""

    @property
    @abstractmethod
    def _coef_nobs(self) -> int:
        """The number of rows behind the coefficients' covariance."""

    @property
    def _n_times(self) -> int:
        """The number of times at which the VAR is estimated."""
        return 1

    def _mixing_notes(self) -> list[Note]:
        """Return any note that the channels seem to mix the same sources."""
        return []

    def _filter_notes(self) -> list[Note]:
        """Return any note that the frequencies which were fitted hold a stop band or a line."""
        return []

    def _doubt_recording(self, stacklevel: int) -> None:
        """Warn the caller of a test that rests on the model. Outside recordings, correlated shocks are usual."""
        announce(self._filter_notes() + (self._mixing_notes() if self._spec.labels.fs else []), stacklevel + 1)

    def _frequency_range(self, fs: float) -> FrequencyRange:
        """Return the frequencies that the fit describes, given the user's argument `fs`."""
        return FrequencyRange(self._spec.labels.rate(fs))

    def _request(
        self, frequencies: ArrayLike | None, fs: float, stride: int, with_cov: bool = False
    ) -> tuple[Process, np.ndarray, FrequencyRange]:
        span = self._frequency_range(fs)
        grid, stride = span.grid(frequencies), check_count("stride", stride, 1)
        model = self.model
        n_times = -(-self._n_times // stride)
        check_memory(
            n_times * model.k_endog**2 * (32.0 * len(grid) + 16 * with_cov * model.order**2),
            f"a result of {n_times:,} times and {len(grid):,} frequencies",
            "Pass fewer frequencies or a larger stride.",
        )
        return replace(self._process(stride, with_cov), positions=self._spec.labels.positions), grid, span

    def spectrum(
        self,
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
        return _checked(frequency_measure("spectrum", *self._request(frequencies, fs, stride), observed))

    def coherence(
        self,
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
        return _checked(frequency_measure("coherence", *self._request(frequencies, fs, stride), observed))

    def imaginary_coherence(
        self,
        frequencies: ArrayLike | None = None,
        fs: float = OWN_RATE,
        *,
        observed: bool = False,
        stride: int = 1,
    ) -> FrequencyMeasure:
        """Return the imaginary part of coherency, which instantaneous mixing of unrelated sources leaves at zero.

        Parameters
        ----------
        frequencies, fs, observed, stride
            As in `spectrum`.

        Returns
        -------
        FrequencyMeasure
            Between -1 and 1, and of opposite sign in the two directions. It has the sign of the imaginary part of
            `spectrum`: negative where the target follows the source by less than half a cycle.
        """
        return _checked(frequency_measure("imaginary_coherence", *self._request(frequencies, fs, stride), observed))

    def pdc(self, frequencies: ArrayLike | None = None, fs: float = OWN_RATE, *, stride: int = 1) -> FrequencyMeasure:
        """Return partial directed coherence, between 0 and 1. It depends on the channels' units; `rpdc` does not.

        Parameters
        ----------
        frequencies, fs, stride
            As in `spectrum`.

        Returns
        -------
        FrequencyMeasure
        """
        return _checked(frequency_measure("pdc", *self._request(frequencies, fs, stride)))

    def gpdc(self, frequencies: ArrayLike | None = None, fs: float = OWN_RATE, *, stride: int = 1) -> FrequencyMeasure:
        """Return generalized PDC, between 0 and 1: PDC in units of the driving noise, so free of the channels' units.

        Parameters
        ----------
        frequencies, fs, stride
            As in `spectrum`.

        Returns
        -------
        FrequencyMeasure
        """
        return _checked(frequency_measure("gpdc", *self._request(frequencies, fs, stride)))

    def dtf(self, frequencies: ArrayLike | None = None, fs: float = OWN_RATE, *, stride: int = 1) -> FrequencyMeasure:
        """Return the directed transfer function, between 0 and 1. It counts indirect paths, and depends on units.

        Parameters
        ----------
        frequencies, fs, stride
            As in `spectrum`.

        Returns
        -------
        FrequencyMeasure
        """
        return _checked(frequency_measure("dtf", *self._request(frequencies, fs, stride)))

    def partial_coherence(
        self, frequencies: ArrayLike | None = None, fs: float = OWN_RATE, *, stride: int = 1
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
        return _checked(frequency_measure("partial_coherence", *self._request(frequencies, fs, stride)))

    def spectral_granger(
        self, frequencies: ArrayLike | None = None, fs: float = OWN_RATE, *, stride: int = 1
    ) -> FrequencyMeasure:
        """Return Geweke's Granger causality by frequency, given all other channels. It is free of units.

        Its mean over all frequencies is the magnitude of ``granger``, or less where the source's share has a zero
        outside the unit circle.

        Parameters
        ----------
        frequencies, fs, stride
            As in `spectrum`.

        Returns
        -------
        FrequencyMeasure
        """
        process, grid, span = self._request(frequencies, fs, stride)
        measure = frequency_measure("spectral_granger", process, grid, span)
        doubt_magnitudes(process.sigma_u, 2)
        return _checked(measure)

    def rpdc(
        self,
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
        found = RenormalizedPDC(*self._request(frequencies, fs, stride, True), self._coef_nobs, correction)
        self._doubt_recording(2)
        return found
