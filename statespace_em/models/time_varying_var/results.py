"""The results of TimeVaryingVAR."""

import warnings
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning
from statsmodels.tsa.statespace.mlemodel import PredictionResults, PredictionResultsWrapper

from statespace_em.analysis.dynamics import largest_root
from statespace_em.analysis.measures import Process
from statespace_em.base.estimate import Estimate
from statespace_em.base.prediction import Future, PredictionRows
from statespace_em.base.results import Results
from statespace_em.base.results_adapter import floored
from statespace_em.base.shocks import vanished_notes
from statespace_em.base.var_measures import VARMeasures
from statespace_em.base.volatility import VolatilityResults, driving_cov, driving_covs, variance_notes
from statespace_em.data.arguments import check_count, check_level, critical_value
from statespace_em.engine import LOGLIKE, Dataset, Engine, by_lag
from statespace_em.models.embedded_var.fitted import FittedVAR
from statespace_em.models.embedded_var.responses import ImpulseResponses, VarianceDecomposition, read_var_order
from statespace_em.models.time_varying_var import constancy
from statespace_em.models.time_varying_var.likelihood import DriftLikelihood, VaryingLikelihood
from statespace_em.models.time_varying_var.paths import Paths, coefs_cov, innovations, smoothed_paths
from statespace_em.models.time_varying_var.responses import DecompositionsByDate, ResponsesByDate, local_draws
from statespace_em.plotting import grids
from statespace_em.plotting.canvas import Figure
from statespace_em.reporting.markup import ResampledTest
from statespace_em.reporting.notes import Note, announce
from statespace_em.runtime.parallel import Seed, as_generator
from statespace_em.runtime.progress import showing

if TYPE_CHECKING:
    from statespace_em.models.time_varying_var.model import TimeVaryingVAR

# The note on explosive rows looks at about this many; the paths move little from one to the next.
_CHECKED_ROWS = 500
# Behind noise, shocks that halve can change the size of the errors by no more than this, and still move the paths.
_HARMFUL_RATIO = 1.1


class TimeVaryingVARResults(Results, VARMeasures, VolatilityResults):
    """The results of `TimeVaryingVAR.fit`: everything of ``MLEResults``, and the coefficient paths.

    The likelihood, residuals, forecasts, `signal` and the paths come from the filter, and allow for the
    uncertainty of the coefficients. `matrices`, `states`, statsmodels' smoother arrays, filtered and smoothed
    predictions, simulations and impulse responses take the smoothed paths as known. So does the `bootstrap`. The
    paths are smoother than the truth, so its replicates of the coefficients' variances are too low.
    """

    model: "TimeVaryingVAR"

    def __init__(self, model: "TimeVaryingVAR", estimate: Estimate) -> None:
        super().__init__(model, estimate)
        if self._spec.context.start is None and not model.shared_paths:
            burn = np.minimum(self._spec.dataset.lengths, model.order)
            self.loglikelihood_burn, self.nobs_effective = int(burn[0]), self.nobs - int(burn.sum())

    def _linear_llf(self) -> float:
        system, data = self.model._as_linear(self.params)
        return Engine(data, self.model.k_states).evaluate(system.pack(), LOGLIKE, check=False).llf

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        return f"TimeVaryingVAR({self.model.order})", [("Filter:", self.model.filter_type), *self._option_rows()]

    def _option_rows(self) -> list[tuple[str, str]]:
        return [("Prior:", "weak")] * bool(self.model.prior) + self._volatility_rows()

    @cached_property
    def df_model(self) -> float:
        """The number of free parameters, less step variances that the prior holds at zero and smoothed-out terms."""
        maps, free = self.model._maps(True).fixing(self._estimate.fixed), self.params[self._free_params_index]
        at_zero = 0 if maps.step_scales is None else np.count_nonzero(free[maps.drift.uses > 0] == 0)
        return len(free) - at_zero - (maps.volatility.shrinkage(free) if maps.volatility else 0)

    @property
    def _drifting(self) -> DriftLikelihood:
        return cast(DriftLikelihood, self.model._likelihood())

    @property
    def _filter(self) -> VaryingLikelihood:
        return cast(VaryingLikelihood, self._drifting)

    @property
    def _n_times(self) -> int:
        return len(self._path_index)

    @cached_property
    def _paths(self) -> Paths:
        return smoothed_paths(self._filter, self.params)

    @cached_property
    def signal(self) -> Any:
        """The smoothed series without observation noise, trend included, labelled like `endog`."""
        return self._labels.wrap(self._paths.signal.copy())

    @cached_property
    def coefs(self) -> np.ndarray:
        """The smoothed coefficients ``[time, lag, target, source]``, on the rows of `endog`."""
        return self._labels.to_input(self._paths.coefs.copy())

    @cached_property
    def coefs_se(self) -> np.ndarray:
        """The standard errors of `coefs`, with the parameters taken as known."""
        return self._labels.to_input(np.sqrt(self._paths.coefs_var))

    @property
    def _path_index(self) -> pd.Index:
        """The labels of the rows of `coefs`."""
        return self._labels.index

    @property
    def coef_var(self) -> np.ndarray:
        """The variance of each coefficient's step, ``[lag, target, source]``."""
        return by_lag(self._drifting.drift.pack(self.params).reshape(self.model.k_endog, -1))

    @property
    def initial_coefs(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean ``[lag, target, source]`` and covariance from which the paths start, as the model takes them."""
        n, prior, drift = self.model.k_endog, self._drifting.path_prior, self._drifting.drift.pack(self.params)
        order = by_lag(np.arange(len(drift)).reshape(n, -1)).ravel()
        return by_lag(prior.mean.reshape(n, -1)).copy(), (prior.cov + np.diag(prior.lead * drift))[np.ix_(order, order)]

    @property
    def sigma_u(self) -> np.ndarray:
        """The covariance of the driving noise; with a volatility, its mean over the rows."""
        return driving_cov(self._spec, self.params)

    def _driving_covs(self, rows: np.ndarray) -> np.ndarray:
        """Return the driving covariance or, if it changes, that in each of some stacked `rows`."""
        return self.sigma_u if self._spec.volatility is None else driving_covs(self._spec, self.params)[rows]

    def coefs_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficient paths with pointwise bands.

        Parameters
        ----------
        alpha : float
            The bands have level 1 - `alpha`.

        Returns
        -------
        DataFrame
            On the rows of `coefs`. The columns' levels are the quantity (``coef``, ``se``, ``lower`` or
            ``upper``), ``lag``, ``target`` and ``source``.
        """
        coefs, margin = self.coefs, critical_value(alpha) * self.coefs_se
        channels = pd.Index(self._labels.columns.tolist(), tupleize_cols=False)
        levels = [["coef", "se", "lower", "upper"], range(1, self.model.order + 1), channels, channels]
        values = np.stack([coefs, self.coefs_se, coefs - margin, coefs + margin], axis=1)
        codes = np.indices(values.shape[1:]).reshape(4, -1)
        columns = pd.MultiIndex(levels, codes, names=["quantity", "lag", "target", "source"])
        return pd.DataFrame(values.reshape(len(values), -1), self._path_index, columns)

    def plot_coefs(
        self, lags: Any = None, alpha: float = 0.05, *, ax: Any = None, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Draw the coefficient paths with pointwise bands, with sources in columns and targets in rows.

        Parameters
        ----------
        lags : int or list of int, optional
            Which lags to draw, counted from 1; by default the first three.
        alpha : float
            The bands have level 1 - `alpha`.
        ax : Axes or array of them, optional
            Where to draw: one for each panel, row by row.
        figsize : tuple of float, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        order = self.model.order
        chosen = range(1, min(order, 3) + 1) if lags is None else np.atleast_1d(lags).tolist()
        if not chosen or max(check_count("lags", lag, 1) for lag in chosen) > order:
            raise ValueError(f"lags must lie between 1 and the order, {order}; got {lags!r}")
        margin = critical_value(alpha) * self.coefs_se
        return grids.paths(self.coefs, margin, chosen, self._path_index, self._labels.names, ax, figsize)

    @property
    def _coef_nobs(self) -> int:
        return max(self.nobs_effective, 1)

    def _process(self, stride: int, with_cov: bool = False) -> Process:
        labels = self._labels
        rows = np.arange(self.nobs) if labels.rows is None else np.argsort(labels.rows)
        within = np.concatenate([np.arange(len(time)) for time in labels.times])
        rows = rows[within[rows] % stride == 0]
        paths = smoothed_paths(self._filter, self.params, rows) if with_cov else self._paths
        times = labels.index[rows if labels.rows is None else labels.rows[rows]]
        link_cov = paths.link_cov if with_cov else None
        sigma_u, names = self._driving_covs(rows), labels.columns.tolist()
        return Process(paths.coefs[rows], sigma_u, self._system.obs_cov, names, times, link_cov)

    @cached_property
    def _explosive_rows(self) -> tuple[np.ndarray, int]:
        rows = np.unique(np.linspace(0, len(self._stacked_coefs) - 1, _CHECKED_ROWS).astype(int))
        return rows[largest_root(self._stacked_coefs[rows]) >= 1], len(rows)

    @property
    def _stacked_coefs(self) -> np.ndarray:
        return self._paths.coefs

    def _row_name(self, row: int) -> Any:
        return self._labels.row_name(row)

    def _likelihood_notes(self) -> list[Note]:
        model = self.model
        noisy = self._system.obs_cov.any() or not self._spec.dataset.is_complete
        is_rough = noisy or (model.filter_type == "separated" and model.k_endog > 1)
        return [Note(f"The likelihood is the {model.filter_type} filter's approximation.")] * bool(is_rough)

    def _model_notes(self) -> list[Note]:
        notes = self._likelihood_notes()
        if np.setdiff1d(self._drifting.variances, list(self._estimate.fixed)).size:
            text = "A coefficient whose step variance is zero is constant. Wald tests do not hold at or near zero."
            notes.append(Note(text))
        rows, checked = self._explosive_rows
        if len(rows):
            text = (
                f"The local VAR is explosive in {len(rows) / checked:.1%} of the rows checked, first at "
                f"{self._row_name(rows[0])}. It has no spectrum there, and its forecasts grow without bound."
            )
            notes.append(Note(text, "EstimationWarning"))
        return notes + self._variance_notes()

    def _variance_notes(self) -> list[Note]:
        errors = self.standardized_forecasts_error.T
        return variance_notes(self._spec, errors, _HARMFUL_RATIO, "the coefficients seem to move with it")

    def _slow_notes(self) -> list[Note]:
        return self._portmanteau.order_notes()

    def _row_at(self, date: Any) -> int:
        """Return the row of the paths that a date names; by default the last."""
        return len(self._stacked_coefs) - 1 if date is None else self._labels.stacked_row(date)

    def _coefs_covs(self, rows: list[int]) -> list[np.ndarray]:
        """Return the covariance of all the coefficients in each of some rows, in the filter's order."""
        return [coefs_cov(self._filter, self.params, row) for row in rows]

    def _at_dates(self, one: type, several: type, periods: int, at: Any, var_order: Any, count: int, rng: Seed) -> Any:
        periods, count = check_count("periods", periods, 1), check_count("n_draws", count, 2)
        is_several = isinstance(at, list | range | np.ndarray | pd.Index | pd.Series)
        dates, generator = list(at) if is_several else [at], as_generator(rng)
        order = read_var_order(var_order, self._labels)
        if not (rows := [self._row_at(date) for date in dates]):
            raise ValueError("at names no date")
        fit, parts = FittedVAR(self._spec, self._estimate, self._covariance, self.model.param_names), {}
        notes = vanished_notes(fit.sigma_u[np.ix_(order, order)], [self._labels.names[i] for i in order])
        for date, row, cov in zip(dates, rows, self._coefs_covs(rows), strict=True):
            local, draws = local_draws(fit._replace(row=row), self._stacked_coefs[row], cov, count, generator)
            parts[date] = one(local, periods, order, draws)
            text = f"The local VAR is explosive at {self._row_name(row)}: its responses grow without bound."
            notes += [Note(text, "EstimationWarning")] * bool(largest_root(local.coefs) >= 1)
        announce(notes, 3)
        return several(parts, fit) if is_several else parts[at]

    def irf(
        self, periods: int = 10, at: Any = None, *, var_order: Any = None, n_draws: int = 1000, rng: Seed = None
    ) -> ImpulseResponses | ResponsesByDate:
        """Return the signal's impulse responses at some dates, as if the VAR stayed as it is there.

        The bands are percentiles of draws from the coefficients' smoothed distribution at the date and, if the fit has
        standard errors, from that of the driving covariance. They take the step variances as known.

        Parameters
        ----------
        periods : int
            The last horizon.
        at : label or list of labels, optional
            Rows of `coefs`; by default the last. With panels that have paths of their own, ``(panel, time)``.
        var_order : list of labels or positions, optional
            The order in which shocks are orthogonalized; by default that of the columns.
        n_draws : int
            Draws for the bands.
        rng : int or numpy.random.Generator, optional
            Their seed; 0 by default.

        Returns
        -------
        ImpulseResponses or ResponsesByDate
            For one date, what `EmbeddedVAR`'s results return. For a list, a mapping from the dates to those, whose
            arrays have the dates first and whose ``plot`` compares them.
        """
        return self._at_dates(ImpulseResponses, ResponsesByDate, periods, at, var_order, n_draws, rng)

    def fevd(
        self, periods: int = 10, at: Any = None, *, var_order: Any = None, n_draws: int = 1000, rng: Seed = None
    ) -> VarianceDecomposition | DecompositionsByDate:
        """Return the decomposition of the signal's forecast variance at some dates, with the arguments of `irf`."""
        return self._at_dates(VarianceDecomposition, DecompositionsByDate, periods, at, var_order, n_draws, rng)

    def test_constancy(
        self,
        n_boot: int = 199,
        signif: float = 0.05,
        *,
        method: str = "innovations",
        n_jobs: int | None = None,
        rng: Seed = None,
        disp: bool | None = None,
    ) -> ResampledTest:
        """Test that the coefficients are constant, against their drifting as this model allows.

        The statistic is twice the gain in log-likelihood, less any priors' penalty, from the free step variances.
        Zero is their boundary, so it has no chi-squared distribution. It is referred to data that are generated from
        the constant fit, with its volatility, gaps and regressors.

        Parameters
        ----------
        n_boot : int
            The smallest p-value is ``1 / (n_boot + 1)``. Each replicate takes two fits.
        signif : float
            The level of the test.
        method, n_jobs, rng, disp
            As in `bootstrap`.

        Returns
        -------
        statsmodels.tsa.vector_ar.hypothesis_test_results.HypothesisTestResults
            With the statistic's ``replicates`` too. ``df`` is the number of step variances.
        """
        count, generator = check_count("n_boot", n_boot, 2), as_generator(rng)
        check_level(signif, "signif")
        if method not in ("innovations", "parametric"):
            raise ValueError(f'method must be "innovations" or "parametric", not {method!r}')
        self._require_own_data("test_constancy")
        announce(self._variance_notes(), 2)
        options = (count, signif, method == "parametric", generator, n_jobs)
        with showing(disp):
            return constancy.test_constancy(self.model, self.params, self._estimate.fixed, *options)

    @cached_property
    def forecasts_error_cov(self) -> np.ndarray:
        """Covariances of the one-step forecast errors, with time last."""
        return self._traced("forecast_cov").T

    def news(self, comparison: Any, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: new rows move the coefficients too, so their impacts on a forecast are not a sum."""
        raise NotImplementedError(
            "TimeVaryingVAR has no news: new rows also move the coefficients, so their impacts do not add up. For the "
            "whole change, compare the two results' forecasts; for its parts, use EmbeddedVAR"
        )

    def _predict(
        self, rows: PredictionRows, future: Future, information_set: str, signal_only: bool
    ) -> PredictionResults:
        """Predict from the past by the filter, which allows to first order for the coefficients' error and drift."""
        if information_set != "predicted":
            return super()._predict(rows, future, information_set, signal_only)
        first, stop, unseen, index = rows
        if future.exog is not None and not self.model.k_exog:
            raise TypeError("unexpected arguments ['exog']; the model has no regressors")
        if stop > self.nobs and largest_root(self._paths.coefs[-1]) >= 1:
            message = "The last local VAR is explosive: forecasts grow without bound."
            warnings.warn(message, EstimationWarning, stacklevel=3)
        data = self.model._covering(self.params, 0, stop, future)[0]._spec.dataset
        y = data.y[:stop].copy()
        y[stop if unseen is None else unseen :] = np.nan
        starts, varying = np.r_[data.starts[data.starts < stop], stop], {k: v[:stop] for k, v in data.varying.items()}
        found = innovations(self._filter.on(Dataset(y, data.u[:stop], starts, varying)), self.params)
        part = {name: values[first:].T for name, values in found.items()}
        output = SimpleNamespace(
            endog=y[first:].T,
            results=SimpleNamespace(memory_no_forecast_mean=False, memory_no_forecast_cov=False),
            forecasts=part["forecast"],
            forecasts_error_cov=floored(part["forecast_cov"]),
            predicted_signal=part["predicted"],
            predicted_signal_cov=floored(part["predicted_cov"]),
        )
        return PredictionResultsWrapper(PredictionResults(self, output, index, signal_only=signal_only))
