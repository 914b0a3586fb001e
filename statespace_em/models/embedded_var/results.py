"""The results of EmbeddedVAR."""

from functools import cached_property

import numpy as np

from statespace_em.analysis.dynamics import spectral_radius
from statespace_em.framework.inference import Note, covariance
from statespace_em.framework.linear_results import LinearResults
from statespace_em.models.embedded_var.connectivity import Connectivity


class EmbeddedVARResults(Connectivity, LinearResults):
    """The results of `EmbeddedVAR.fit`: everything of ``MLEResults``, and the VAR's own terms."""

    def _by_lag(self, rows: np.ndarray) -> np.ndarray:
        n = self.model.k_endog
        return rows[:n].reshape(n, -1, n).swapaxes(0, 1).copy()

    @property
    def coefs(self) -> np.ndarray:
        """The coefficients ``[lag, target, source]``, as in statsmodels' VAR."""
        return self._by_lag(self._system.transition)

    @property
    def _coef_index(self) -> np.ndarray:
        """The position in `params` of each entry of `coefs`."""
        return self._by_lag(self.model._structure.patterns.transition)

    @property
    def sigma_u(self) -> np.ndarray:
        """The covariance of the driving noise."""
        return self.matrices.state_cov

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        rows, prior_sd = super()._summary_rows()[1], self.model.prior_sd
        if prior_sd is not None:
            rows += [("Prior std. dev.:", f"{prior_sd:g}"), ("Effective df:", f"{self.df_model:.1f}")]
        return f"EmbeddedVAR({self.model.order})", rows

    @cached_property
    def df_model(self) -> float:
        """The number of free parameters and diffuse states, less what a prior decides in place of the data."""
        count, model, fixed = len(self._free_params_index) + self.k_diffuse_states, self.model, self._estimate.fixed
        if model.prior_sd is None:
            return count
        found = self._covariance
        if found.spread is None:
            cov_type = "whittle" if model._objective(fixed).is_spectral else "approx"
            found = covariance(model, self.params, fixed, cov_type)
        return count - found.shrinkage

    def _model_notes(self) -> list[Note]:
        notes, radius = super()._model_notes(), spectral_radius(self._system.transition)
        if self.model._initial == "stationary" and (1 - radius) * self.nobs < 3:
            text = (
                f"The largest root, {radius:.6f}, cannot be told from 1 in so few rows: the data may trend or "
                'explode. Difference them, use trend="ct", or choose initial_state="estimated".'
            )
            notes.append(Note(text, "EstimationWarning"))
        return notes
