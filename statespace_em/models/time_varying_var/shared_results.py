"""The results of TimeVaryingVAR with one path for all trials."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statespace_em.analysis.baseline import BaselineTest
from statespace_em.analysis.measures import Process
from statespace_em.base.link_tests import LinkTests
from statespace_em.base.results import Results
from statespace_em.base.volatility import driving_covs
from statespace_em.data.arguments import check_count
from statespace_em.data.labels import OWN_RATE, position_in
from statespace_em.engine import Dataset, by_lag, serial_blas
from statespace_em.models.time_varying_var.refits import AroundBaseline, PathRefit
from statespace_em.models.time_varying_var.results import TimeVaryingVARResults
from statespace_em.models.time_varying_var.shared_likelihood import SharedLikelihood
from statespace_em.models.time_varying_var.trials import link_covariances, path_covariances
from statespace_em.reporting.notes import Note, announce
from statespace_em.resampling.link_tests import Measurement
from statespace_em.runtime.parallel import Seed
from statespace_em.runtime.progress import showing


def _window(baseline: Any, times: pd.Index, order: int) -> np.ndarray:
    """Return which of a trial's rows lie in the `baseline`."""
    ends = list(baseline) if isinstance(baseline, tuple | list | np.ndarray) else []
    expected = f"baseline must be (first, last) among the trials' times, {times[0]} to {times[-1]}, or None for an end"
    try:
        first, last = (default if end is None else end for end, default in zip(ends, times[[0, -1]], strict=True))
        is_beyond = False
        if times.dtype.kind in "iuf":
            # An end far outside the trial is in other units, such as rows or milliseconds. Times are rounded.
            step = times[1] - times[0]
            first, last = first - 1e-6 * step, last + 1e-6 * step
            is_beyond = first < times[0] - 1.5 * step or last > times[-1] + 1.5 * step
        inside = np.asarray((times >= first) & (times <= last))
    except (TypeError, ValueError):
        raise ValueError(f"{expected}; got {baseline!r}") from None
    if is_beyond:
        raise ValueError(f"{expected}; got {baseline!r}, which reaches beyond them")
    if not inside[order:].any() or inside[order:].all():
        raise ValueError(
            f"{expected}. After the first {order} rows, which only supply lags, some must lie inside it and some "
            f"outside; got {baseline!r}"
        )
    return inside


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

    def _refitter(self, anchor: Dataset | None = None, is_surrogate: bool = False) -> PathRefit:
        fixed = self._estimate.fixed
        if is_surrogate:
            # Surrogates have other spectra than the data, so no start and no curvature serves both.
            return PathRefit(self.model, fixed)
        if anchor is not None:
            return PathRefit(self.model, fixed).anchored(anchor)
        # Trials that are drawn twice would pass their noise for a rough path, so the step variances are held.
        return PathRefit(self.model, fixed | {i: self.params[i] for i in self._shared.variances.tolist()}, self.params)

    def compare_baseline(
        self,
        baseline: tuple[Any, Any],
        measure: str = "spectral_granger",
        band: Any = None,
        *,
        frequencies: ArrayLike | None = None,
        fs: float = OWN_RATE,
        correction: str = "max",
        n_boot: int = 199,
        n_jobs: int | None = None,
        rng: Seed = None,
        disp: bool | None = None,
    ) -> BaselineTest:
        """Test every link at every time for a change from its mean in a baseline window, by resampling the trials.

        Parameters
        ----------
        baseline : (first, last)
            The window's ends, both included, in the trials' own times; None stands for an end of the trial. A path
            smooths a change over the rows on both sides, so let it end well before the stimulus.
        measure, band, frequencies, fs, n_jobs, rng, disp
            As in `surrogate_test`.
        correction : {"max", "cluster"}
            Family-wise control over links, times and frequencies: by the largest standardized change, or by the largest
            sum of those within a connected region. Clusters find weak and broad changes sooner, but their edges do not
            say when or where a change begins.
        n_boot : int
            The smallest p-value is ``1 / (n_boot + 1)``.

        Returns
        -------
        BaselineTest
            Its ``value`` is the measure less its mean in the baseline, and the test is two-sided. The paths behind it
            differ a little from `coefs`, since every coefficient with a free step variance may move in them.

        Notes
        -----
        Each replicate finds the path and any volatility again. Every coefficient may then move by at least three cosine
        terms: if only those moved that the fit has picked, the test would reject too often. Each change is divided by
        its spread over the replicates, and that of the data is referred to Student's distribution, since the spread
        comes from few trials.
        """
        if not isinstance(correction, str) or correction not in ("max", "cluster"):
            raise ValueError(f'correction must be "max" or "cluster", not {correction!r}')
        inside = _window(baseline, self._path_index, self.model.order)
        is_path, count = np.arange(len(inside)) >= self.model.order, check_count("n_boot", n_boot, 2)
        statistic, own = self._statistic(measure, band, frequencies, fs, count, n_jobs)
        self._require_all_trials()
        announce(self._variance_notes(), 2)
        refit, windows = self._baseline_refit(), (inside & is_path, ~inside & is_path)
        with serial_blas(), showing(False):
            (found,) = refit([self._spec.dataset])
        if found is None:
            raise ValueError("no path was found in which every coefficient may move; check the fit's summary()")
        process, n_trials = replace(found, names=own.names, times=own.times), len(self._spec.dataset.lengths)
        fits = AroundBaseline(refit, process, windows[0])
        drawn = self._resample(Measurement(fits, statistic), fits.moved(process), count, n_jobs, rng, disp)[1:]
        return BaselineTest(statistic, process, statistic(process), *drawn, *windows, n_trials, correction)

    def _baseline_refit(self) -> PathRefit:
        """Return refits in which every coefficient may move, and of the parameters only a volatility is estimated.

        If only the coefficients moved whose noise the fit took for a change, the test would reject too often. An error
        in a parameter that is the same at all times hardly moves a change that is zero.
        """
        model, fixed, volatility = self.model, self._estimate.fixed, self._spec.volatility
        params = np.where(model._drift.uses > 0, np.maximum(self.params, model._first_fits.slow_steps), self.params)
        params[list(fixed)] = list(fixed.values())
        held = np.setdiff1d(np.arange(len(params)), volatility.index if volatility else -1).tolist()
        return PathRefit(model, {i: params[i] for i in held} | fixed, params)

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        evoked = "removed" if self.model.remove_evoked else "kept"
        return f"TimeVaryingVAR({self.model.order})", [
            ("Paths:", "shared"),
            ("Evoked mean:", evoked),
            *self._option_rows(),
        ]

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

    def _require_all_trials(self) -> None:
        if self._shared.known is not None:
            raise ValueError("bands and tests of a shared path belong to all the trials; ask the whole fit's results")

    @cached_property
    def _link_cov(self) -> np.ndarray:
        self._require_all_trials()
        with serial_blas(), showing(None):
            return self._held(link_covariances(self._shared, self.params, list(self._estimate.fixed)))

    def _row_at(self, date: Any) -> int:
        return self._n_times - 1 if date is None else position_in(self._path_index, date)

    def _coefs_covs(self, rows: list[int]) -> list[np.ndarray]:
        self._require_all_trials()
        wanted = [max(row - self.model.order, 0) for row in rows]
        with serial_blas(), showing(None):
            every = path_covariances(self._shared, self.params, list(self._estimate.fixed))
            found = {row: cov for row, cov in every if row in wanted}
        return [found[row] for row in wanted]

    @cached_property
    def coefs_se(self) -> np.ndarray:
        """The standard errors of `coefs`, with the step variances taken as known.

        Each row has the information of its local VAR, in the trials that observe the target and the source. The errors
        of the noise variances are allowed for.
        """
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
        sigma_u = self._driving_covs(np.arange(0, self._n_times, stride))
        return Process(self._stacked_coefs[::stride], sigma_u, self._system.obs_cov, names, times, link_cov)
