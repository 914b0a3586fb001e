"""The results of an EmbeddedVAR that was fitted to a pass band."""

from typing import Any, NoReturn, cast

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.tsa.statespace.mlemodel import MLEResults

from statespace_em.analysis.frequencies import weighted
from statespace_em.analysis.geweke import by_frequency
from statespace_em.analysis.passband import Passband
from statespace_em.base.estimate import Estimate
from statespace_em.base.mixing import mixing_notes
from statespace_em.base.results import Matrices
from statespace_em.base.whiteness import is_far_from_white
from statespace_em.data.arguments import check_count, check_level
from statespace_em.models.embedded_var.passband.likelihood import BandLikelihood, refuse
from statespace_em.models.embedded_var.passband.periodogram import whitened
from statespace_em.models.embedded_var.results import EmbeddedVARResults
from statespace_em.reporting.markup import HypothesisTest
from statespace_em.reporting.notes import Note

# Losing more than this share of the observed cells to gaps draws a note.
_MUCH_UNUSED = 0.25
# The test of whiteness reads the lags of which smoothing has left this share.
_RESOLVED = 0.5


class PassbandResults(EmbeddedVARResults):
    """The results of `EmbeddedVAR.fit` with a ``passband``.

    Measures and tests keep to its frequencies. Whatever needs the others is refused: forecasts, residuals, the smoothed
    signal, impulse responses and simulations. ``llf`` is Whittle's log-likelihood of the band, and ``nobs_effective``
    the rows that were used times the band's share of all frequencies. The ``magnitude`` of `granger` is the mean of
    `spectral_granger` over the band.
    """

    def __init__(self, model: Any, estimate: Estimate) -> None:
        super().__init__(model, estimate)
        self.nobs_effective = round(self._band.periodogram.weights.sum())

    @property
    def _band(self) -> BandLikelihood:
        return cast(BandLikelihood, self.model._likelihood())

    @property
    def _n_cells(self) -> float:
        return self.nobs_effective * self.model.k_endog

    def _loglike(self) -> float:
        self.engine_path = self.mle_retvals["engine_path"] = "spectral"
        return self._band.value(self.params)

    def _frequency_range(self, fs: float) -> Passband:
        return self._band.passband.at_rate(self._labels.rate(fs))

    @property
    def matrices(self) -> Matrices:
        """Copies of ``transition``, ``design``, ``selection``, ``state_cov`` and ``obs_cov`` at the estimates."""
        system = self._system
        return Matrices(system.transition, system.design, *self.model._shocks(self.params), system.obs_cov)

    def _magnitudes(self) -> np.ndarray:
        span = self._band.passband
        grid = span.grid(None)
        return weighted(span.weights(grid), by_frequency(self.coefs, self.sigma_u, grid / span.fs))

    def _misfit(self, terms: int) -> np.ndarray:
        """Return the whitened periodogram's departures from the identity along cosines, in standard errors."""
        point = self._band.at(self.params)
        weights = point.whittle.weights
        terms = min(terms, len(weights) - 1)
        cosines = np.cos(np.pi * np.outer((np.cumsum(weights) - weights / 2) / weights.sum(), np.arange(terms + 1)))
        basis = np.linalg.qr(cosines * np.sqrt(weights)[:, None])[0] * np.sqrt(weights / 2)[:, None]
        kept = self._band.periodogram.kept * np.sqrt(self._band.periodogram.clustering)
        basis /= np.interp(np.arange(terms + 1) / self._band.passband.share, np.arange(len(kept)), kept)
        # The real part is symmetric and the imaginary one antisymmetric, so their sum keeps all of both.
        return np.tensordot(basis.T, point.excess.real + point.excess.imag, 1).ravel()

    @property
    def _default_lags(self) -> int:
        return min(max(20, 3 * self.model.order), self._most_lags)

    @property
    def _most_lags(self) -> int:
        """The number of cosines that the periodogram resolves."""
        resolved = np.count_nonzero(self._band.periodogram.kept > _RESOLVED) * self._band.passband.share
        return max(int(resolved), self.model.order + 1)

    def test_whiteness(self, nlags: int | None = None, signif: float = 0.05) -> HypothesisTest:
        """Test that the model whitens the data within the pass band, within and across channels.

        The whitened periodogram is expanded in cosines across the band. Over all frequencies their weights would be the
        errors' correlations, so this is the portmanteau test of a band. It allows for errors whose size changes.

        Parameters
        ----------
        nlags : int, optional
            The number of cosines. By default 20 or three times the order, as far as the periodogram resolves them.
        signif : float
            The level of the test.

        Returns
        -------
        statsmodels.tsa.vector_ar.hypothesis_test_results.HypothesisTestResults
        """
        check_level(signif, "signif")
        lags = self._default_lags if nlags is None else check_count("nlags", nlags, self.model.order + 1)
        if lags > self._most_lags:
            raise ValueError(f"the periodogram of this pass band resolves at most nlags={self._most_lags}, not {lags}")
        found = self._misfit(lags)
        hypothesis = f"H_0: the forecast errors are white from {self._band.passband}"
        if (df := round(len(found) - self.df_model, 1)) <= 0:
            raise ValueError(
                f"the model's {self.df_model:.0f} parameters leave no degree of freedom in the {len(found)} terms "
                "that are tested; lower the order, or raise nlags if the periodogram resolves more"
            )
        return HypothesisTest(
            float(found @ found), df, signif, "portmanteau", "Portmanteau test of whiteness", hypothesis
        )

    def _mixing_notes(self) -> list[Note]:
        coefs, errors = whitened(self._spec.dataset)
        return mixing_notes(self._spec, errors, len(coefs))

    def _slow_notes(self) -> list[Note]:
        text = (
            "The forecast errors are far from white within the pass band: see test_whiteness. The order is probably "
            "too low, and links may be false."
        )
        return [Note(text)] * is_far_from_white(self._misfit(self._default_lags)) + self._mixing_notes()

    def _model_notes(self) -> list[Note]:
        used = self._band.periodogram.weights.sum() / self._band.passband.share / self._spec.dataset.observed_rows
        text = (
            f"Only {used:.0%} of the observed cells were used: a pass band counts complete rows that follow complete "
            "rows. Drop the channels with many gaps, or use longer epochs."
        )
        return [Note(text, "ValueWarning")] * bool(used < 1 - _MUCH_UNUSED)

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        name, rows = super()._summary_rows()
        return name, [("Likelihood:", "Whittle"), *rows[1:]]

    def _summary_lines(self) -> list[str]:
        text = (
            f"The likelihood is Whittle's, from {self._band.passband} only. It does not compare with that of another "
            "band, and the parameters say nothing of other frequencies."
        )
        return [text, *super()._summary_lines()]

    def _plain_summary(self, *args: Any, **kwargs: Any) -> Summary:
        return MLEResults.summary(self, *args, **kwargs | {"display_diagnostics": False})

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: it needs a model of all frequencies."""
        refuse(self._band.passband)

    irf = fevd = long_run_effects = test_inst_causality = bootstrap = _refuse  # type: ignore[assignment]
