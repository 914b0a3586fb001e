"""The results of EmbeddedVAR."""

import numpy as np

from statespace_em.analysis.dynamics import spectral_radius
from statespace_em.models.embedded_var.connectivity import Connectivity
from statespace_em.models.inference import Note
from statespace_em.models.linear_results import LinearResults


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
        return f"EmbeddedVAR({self.model.order})", super()._summary_rows()[1]

    def _model_notes(self) -> list[Note]:
        notes, radius = super()._model_notes(), spectral_radius(self._system.transition)
        if self.model._initial == "stationary" and (1 - radius) * self.nobs < 3:
            text = (
                f"The largest root, {radius:.6f}, cannot be told from 1 in so few rows: the data may trend or "
                'explode. Difference them, use trend="ct", or choose initial_state="estimated".'
            )
            notes.append(Note(text, "EstimationWarning"))
        return notes
