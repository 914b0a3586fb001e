"""What the exact linear models add to `Results`: the engine's own smoother, and a diffuse initial state."""

from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd

from statespace_em.base.outliers import is_cheap, outlier_notes, outlier_table, search_bytes
from statespace_em.base.prediction import take_future
from statespace_em.base.predictive import PredictiveForecast, forecast_mixture
from statespace_em.base.results import Results
from statespace_em.base.results_adapter import floored
from statespace_em.base.subjects import subject_notes
from statespace_em.data.arguments import check_count
from statespace_em.data.checks import check_memory
from statespace_em.engine import LOGLIKE, serial_blas, states_of
from statespace_em.likelihood.auxiliary import OutlierSearch
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.numerics.linalg import inverse_root
from statespace_em.reporting.notes import Note
from statespace_em.resampling.draws import Draws, read_draws
from statespace_em.runtime.progress import showing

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
        return self._regressor_notes() + self._leading_gap_notes() + self._subject_notes

    @property
    def _is_own_maximum(self) -> bool:
        """Whether the parameters were fitted to these data. At others, large residuals say little of the data."""
        return bool(self.mle_retvals["converged"]) and not self._is_carried

    @cached_property
    def _subject_notes(self) -> list[Note]:
        # A diffuse initial state gives each panel a level of its own.
        if self._labels.keys is None or self._spec.n_diffuse or not self._is_own_maximum:
            return []
        return subject_notes(*self.model._as_linear(self.params), self._spec.initial, self._labels)

    def _slow_notes(self) -> list[Note]:
        return (
            outlier_notes(self._outlier_search(), self._spec) if self._is_own_maximum and is_cheap(self._spec) else []
        )

    def _outlier_search(self) -> OutlierSearch:
        system, data = self.model._as_linear(self.params)
        return OutlierSearch(system, data, self._spec.initial, self.model._shocks(self.params)[0])

    def outliers(self, count: int = 10) -> pd.DataFrame:
        """Return the cells and shocks with the largest auxiliary residuals (Harvey and Koopman 1992).

        A bad cell is off in one row alone, while the dynamics carry a large shock on. One event makes several
        residuals large, so the effect of each outlier is taken from the data before the next is sought. A shock
        that hit several correlated series at once is listed under the one that shows it best.

        Parameters
        ----------
        count : int
            The number of outliers.

        Returns
        -------
        DataFrame
            Indexed by time, largest first. ``kind`` is ``"cell"`` or ``"shock"``, and ``name`` its channel or state.
            ``size`` is the estimated excess in the units of the data, and ``z`` that over its standard error.
            ``pvalue`` allows for the number of cells and shocks, by Bonferroni's rule. ``z_other`` is the largest
            ``abs(z)`` of the other kind in that row; where it is nearly as large, the data do not tell the two apart.
        """
        count = check_count("count", count, 1)
        check_memory(search_bytes(self._spec), "outliers", "Call it on results.apply of fewer rows.")
        return outlier_table(self._outlier_search(), self._spec, count)

    def get_forecast(
        self, steps: Any = 1, signal_only: bool = False, *, draws: Draws | None = None, **kwargs: Any
    ) -> Any:
        """Forecast with variances; with panels, from the end of each.

        Parameters
        ----------
        steps : int or date
            The number of rows, or the last one.
        signal_only : bool
            Whether to leave out the observation's intercept and noise, as in statsmodels.
        draws : optional
            What ``sample`` or ``bootstrap`` returned. The errors and intervals are then those of the predictive
            distribution, which allows for the uncertainty of the parameters too.
        **kwargs
            The new rows of ``exog``, and of any matrix that varies with time.
        """
        if draws is None or self._labels.keys is not None:
            return super().get_forecast(steps, signal_only, **kwargs, **({} if draws is None else {"draws": draws}))
        values = read_draws(draws, self.model.param_names, self.params)
        plain = super().get_forecast(steps, signal_only, **kwargs)
        stop, given = self.nobs + len(plain.predicted_mean), take_future(self._spec.paths, kwargs)
        future = self.model._covering(self.params, self.nobs, stop, given)[0]._likelihood()
        with showing(None), serial_blas():
            mixture = forecast_mixture(self._exact, cast(LinearLikelihood, future), values, signal_only)
        return PredictiveForecast(plain, mixture)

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
