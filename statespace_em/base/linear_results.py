"""What the exact linear models add to `Results`: the engine's own smoother, and a diffuse initial state."""

from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np

from statespace_em.base.results import Results
from statespace_em.base.results_adapter import floored
from statespace_em.engine import LOGLIKE, states_of
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.numerics.linalg import inverse_root
from statespace_em.reporting.notes import Note

# Leading missing rows bias a transition by about their share of all rows, which up to this one draws no warning.
_NEGLIGIBLE_GAPS = 0.005


class LinearResults(Results):
    """The results of a linear Gaussian model."""

    @property
    def _exact(self) -> LinearLikelihood:
        return cast(LinearLikelihood, self.model._likelihood())

    def _loglike(self) -> float:
        evaluation = self._exact.evaluate(self.params, LOGLIKE)
        self.engine_path = self.mle_retvals["engine_path"] = evaluation.path
        return evaluation.llf

    @property
    def _signal_var(self) -> np.ndarray:
        return self._traced("signal_var", check=False)

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        return type(self.model).__name__, [("Engine path:", self.engine_path)]

    def _model_notes(self) -> list[Note]:
        return self._regressor_notes() + self._leading_gap_notes()

    def _regressor_notes(self) -> list[Note]:
        if not self._spec.n_diffuse or "design" not in self._spec.dataset.varying:
            return []
        information = self._exact.engine.diffuse_information(self._spec.structure.pack(self.params))
        text = (
            "The data do not tell the diffuse states apart to within rounding, so the likelihood and those states are "
            "unreliable. A regressor in design is zero, repeats others, or lies far from zero: drop or centre it."
        )
        is_lost = inverse_root(information, drop_below=1e-10).shape[1] < len(information)
        return [Note(text, "EstimationWarning")] * is_lost

    def _leading_gap_notes(self) -> list[Note]:
        model = self.model
        diffuse = states_of("diffuse", self._spec.initial, model.k_states)
        if (self._spec.structure.patterns.transition[np.ix_(diffuse, diffuse)] < 0).all():
            return []
        gaps = [np.isnan(model.endog[start:stop]).argmin(axis=0).max() for start, stop in pairwise(self._labels.runs)]
        text = (
            "Some channels start with missing rows. Under a diffuse initial state each such row biases the estimated "
            'transition towards zero; drop those rows, or choose initial_state="estimated" or "stationary".'
        )
        return [Note(text, "EstimationWarning")] if sum(gaps) > max(_NEGLIGIBLE_GAPS * self.nobs, 1) else []

    @cached_property
    def nobs_diffuse(self) -> int:  # type: ignore[override]
        """Rows of a single series that only pin down a diffuse first state."""
        if not self._spec.n_diffuse or self._labels.keys is not None or self._labels.breaks:
            return 0
        return int(np.isnan(self._traced("standardized")[:, 0]).sum())

    @cached_property
    def smoothed_state(self) -> np.ndarray:
        """Smoothed states, with time last and panels end to end."""
        return self._traced("state").T

    @cached_property
    def smoothed_state_cov(self) -> np.ndarray:
        """Their covariances."""
        return floored(self._traced("state_cov").T)
