"""The results of TimeVaryingVAR with one path for all trials."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from statespace_em.analysis.measures import Process
from statespace_em.base.estimate import Estimate
from statespace_em.base.link_tests import LinkTests
from statespace_em.base.model import Model
from statespace_em.base.results import Results
from statespace_em.base.volatility import driving_covs
from statespace_em.engine import Dataset, by_lag, serial_blas
from statespace_em.models.time_varying_var.results import TimeVaryingVARResults
from statespace_em.models.time_varying_var.shared_likelihood import SharedLikelihood
from statespace_em.models.time_varying_var.trials import link_covariances
from statespace_em.reporting.notes import Note
from statespace_em.runtime.progress import showing

if TYPE_CHECKING:
    from statespace_em.models.time_varying_var.model import TimeVaryingVAR


@dataclass(frozen=True)
class _PathRefit:
    """Fits any trials with the prior of `model`, from `start`."""

    model: Model
    fixed: dict[int, float]
    start: np.ndarray | None
    n_together = 1

    def fit(self, data: Dataset, **context: Any) -> tuple[Model, Estimate]:
        model = self.model._clone(np.split(data.y, data.starts[1:-1]), None, {}, **context)
        return model, model._preliminary(self.fixed, self.start)

    def __call__(self, datasets: list[Dataset]) -> list[Process | None]:
        return [self._process(data) for data in datasets]

    def _process(self, data: Dataset) -> Process | None:
        try:
            model, estimate = self.fit(data)
            results = SharedPathResults(cast("TimeVaryingVAR", model), estimate)
            return None if estimate.record.has_failed else results._process(1)
        except (ValueError, np.linalg.LinAlgError):
            return None


class SharedPathResults(TimeVaryingVARResults, LinkTests):
    """The results of ``TimeVaryingVAR(..., shared_paths=True)``: `coefs` and the measures have one trial's rows.

    ``llf`` allows for the uncertainty of the path. The signal, residuals, `llf_obs`, forecasts and ``panel`` take the
    path as known, and hold its last value beyond the end of a trial. The signal includes the evoked mean.
    """

    # Given the path the model is linear, so these need no linearised filter.
    signal, forecasts_error_cov, _predict = Results.signal, Results.forecasts_error_cov, Results._predict

    @property
    def _shared(self) -> SharedLikelihood:
        return cast(SharedLikelihood, self._drifting)

    def _refitter(self, anchor: Dataset | None = None, is_surrogate: bool = False) -> _PathRefit:
        if anchor is None:
            # Trials that are drawn twice would pass their noise for a rough path, so the step variances are held.
            held = {i: self.params[i] for i in self._shared.variances.tolist()}
            return _PathRefit(self.model, self._estimate.fixed | held, self.params)
        model, first = _PathRefit(self.model, self._estimate.fixed, None).fit(anchor, learnt={})
        return _PathRefit(model, first.fixed, first.params)

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        evoked = "removed" if self.model.remove_evoked else "kept"
        return f"TimeVaryingVAR({self.model.order})", [("Paths:", "shared"), ("Evoked mean:", evoked), *self._option_rows()]

    def _likelihood_notes(self) -> list[Note]:
        is_known = self._shared.known is not None
        how = "takes the shared path as known" if is_known else "integrates the shared path out by Laplace's method"
        return [Note(f"The likelihood {how}.")]

    @cached_property
    def _path_index(self) -> pd.Index:  # type: ignore[override]
        """The trials' own times if they agree, and otherwise the rows since their start."""
        first, *others = self._labels.times
        return first if all(first.equals(time) for time in others) else pd.RangeIndex(len(first), name="time")

    def _row_name(self, row: int) -> Any:
        return self._path_index[row]

    def _held(self, values: np.ndarray) -> np.ndarray:
        """Give the rows that only supply lags the values of the first row after them."""
        return np.concatenate([np.repeat(values[:1], len(self._path_index) - len(values), axis=0), values])

    @cached_property
    def _stacked_coefs(self) -> np.ndarray:  # type: ignore[override]
        rows, before = self._shared.rows(self.params), 0 if self._shared.known is None else self._spec.context.offset
        return by_lag(self._held(rows[min(max(self.model.order - before, 0), len(rows) - 1) :]))

    @cached_property
    def coefs(self) -> np.ndarray:
        """The most probable path ``[time, lag, target, source]``, on the rows of one trial."""
        return self._stacked_coefs.copy()

    @cached_property
    def _link_cov(self) -> np.ndarray:
        if self._shared.known is not None:
            raise ValueError("bands and rPDC of a shared path belong to all the trials; ask the whole fit's results")
        with serial_blas(), showing(None):
            return self._held(link_covariances(self._shared, self.params, list(self._estimate.fixed)))

    @cached_property
    def coefs_se(self) -> np.ndarray:
        """The standard errors of `coefs`, with the step variances taken as known."""
        return np.sqrt(np.einsum("tijll->tlij", self._link_cov))

    @property
    def evoked(self) -> pd.DataFrame:
        """What ``remove_evoked`` took out of each row of a trial; zeros without it."""
        return pd.DataFrame(self.model._evoked[:, : self.model.k_endog].copy(), self._path_index, self._labels.columns)

    @property
    def volatility(self) -> pd.DataFrame:
        """The standard deviation of each channel's driving noise in each row of a trial."""
        covs = driving_covs(self._spec, self.params)[: self._n_times]
        return pd.DataFrame(np.sqrt(np.diagonal(covs, axis1=1, axis2=2)), self._path_index, self._labels.columns)

    def _process(self, stride: int, with_cov: bool = False) -> Process:
        names, times = self._labels.columns.tolist(), self._path_index[::stride]
        link_cov = self._link_cov[::stride] if with_cov else None
        sigma_u = self._driving_cov(np.arange(0, self._n_times, stride))
        return Process(self._stacked_coefs[::stride], sigma_u, self._system.obs_cov, names, times, link_cov)
