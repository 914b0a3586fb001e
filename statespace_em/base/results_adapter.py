"""statsmodels' MLEResults, whose arrays are computed when first used, by the engine where it gives them."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from statsmodels.base import wrapper
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import WaldTestResults
from statsmodels.tsa.base.tsa_model import TimeSeriesModelResults
from statsmodels.tsa.statespace.kalman_smoother import SmootherResults
from statsmodels.tsa.statespace.mlemodel import MLEResults, MLEResultsWrapper, PredictionResults

from statespace_em.analysis.whiteness import portmanteau
from statespace_em.base.model_adapter import ModelAdapter
from statespace_em.data.labels import Labels
from statespace_em.plotting.canvas import Figure, literal
from statespace_em.reporting.notes import Note
from statespace_em.reporting.storage import without_cache
from statespace_em.runtime.warning_filters import filtering

T = TypeVar("T")


class _Lazy:
    """Stands for statsmodels' filter results, and runs its filter only for what the engine does not give."""

    filter_concentrated = False

    def __init__(self, results: "ResultsAdapter") -> None:
        self._owner = results

    @property
    def standardized_forecasts_error(self) -> np.ndarray:
        return self._owner.standardized_forecasts_error

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_owner":
            raise AttributeError(name)
        return getattr(self._owner.smoother_results, name)


class _States:
    """Labelled states, as in statsmodels: ``predicted``, ``filtered`` and ``smoothed``, each also with ``_cov``."""

    def __init__(self, results: "ResultsAdapter", labels: Labels) -> None:
        self._results, self._labels = results, labels

    def __dir__(self) -> list[str]:
        return [kind + part for kind in ("predicted", "filtered", "smoothed") for part in ("", "_cov")]

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dir__():
            raise AttributeError(name)
        results, (kind, _, cov) = self._results, name.partition("_")
        labels, names = self._labels, results.model.state_names
        values = np.moveaxis(getattr(results, f"{kind}_state{'_cov' if cov else ''}"), -1, 0)
        if labels.kind == "array":
            return values
        values = labels.to_input(values)
        index = labels.through(len(values)) if len(values) > len(labels.index) else labels.index
        if not cov:
            return pd.DataFrame(values, index, names)
        rows = index.repeat(len(names))
        levels = [np.tile(names, len(index)), *(rows.get_level_values(i) for i in range(rows.nlevels))]
        return pd.DataFrame(values.reshape(-1, len(names)), pd.MultiIndex.from_arrays(levels), names)


def floored(covs: np.ndarray) -> np.ndarray:
    """Return covariances, with time last, in which a variance that has rounded below zero is zero."""
    is_negative = (covs < 0) & np.eye(len(covs), dtype=bool)[:, :, None]
    return np.where(is_negative, 0.0, covs) if is_negative.any() else covs


def _smoother_output(name: str) -> cached_property:
    def compute(self: "ResultsAdapter") -> np.ndarray | None:
        parts: list = [getattr(one, name, None) for one in self._passes]
        if parts[0] is None:
            return None
        if len(parts) > 1:
            parts = [np.concatenate([part[..., : one.nobs] for part, one in zip(parts, self._passes, strict=True)], -1)]
        return floored(parts[0]) if name.endswith("_cov") else parts[0]

    compute.__doc__ = f"``{name}`` of statsmodels' smoother, with time last and panels end to end."
    return cached_property(compute)


class ResultsAdapter(MLEResults):
    """An MLEResults that runs no filter and computes no covariance until one is asked for."""

    model: ModelAdapter
    loglikelihood_burn = nobs_diffuse = 0

    def __init__(self, model: ModelAdapter, params: np.ndarray, fixed: dict[int, float], k_diffuse_states: int) -> None:
        model.data.param_names = model.param_names
        TimeSeriesModelResults.__init__(self, model, params, normalized_cov_params=None)
        self._cache: dict[str, object] = {}
        self._spec = model._spec
        self._labels = self._spec.labels
        self._has_fixed_params, self._fixed_params_index = bool(fixed), sorted(fixed)
        self._free_params_index = [i for i in range(len(params)) if i not in fixed]
        self._fixed_params = {model.param_names[i]: fixed[i] for i in sorted(fixed)}
        self.fixed_params = list(self._fixed_params)
        self.param_names = [name + " (fixed)" * (i in fixed) for i, name in enumerate(model.param_names)]
        self.nobs = self.nobs_effective = model.nobs
        self.k_diffuse_states = k_diffuse_states
        # Doubts about the covariance are stated by our own notes, which name the parameters.
        self._rank = len(params)

    @cached_property
    def df_model(self) -> float:
        """The number of free parameters and diffuse states."""
        return len(self._free_params_index) + self.k_diffuse_states

    @cached_property
    def df_resid(self) -> float:
        """The rows that count, less `df_model`."""
        return self.nobs_effective - self.df_model

    @property
    def _zeros(self) -> np.ndarray:
        """The positions of the variances that are estimated as zero."""
        raise NotImplementedError

    def _known_notes(self) -> list[Note]:
        """Return the doubts that need no further computing."""
        raise NotImplementedError

    @property
    def zvalues(self) -> np.ndarray:
        """The estimates over their standard errors; NaN for a variance at zero, where no such test holds."""
        with np.errstate(all="ignore"):
            ratios = self.params / self.bse
        ratios[self._zeros] = np.nan
        return ratios

    tvalues = zvalues

    def _profile_limits(self, alpha: float) -> np.ndarray:
        """Return the profile-likelihood intervals."""
        raise NotImplementedError

    def conf_int(self, alpha: float = 0.05, *args: Any, method: str = "wald", **kwargs: Any) -> np.ndarray:
        """Return intervals for the parameters, with the lower limits in column 0.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - `alpha`.
        method : {"wald", "profile"}
            ``"wald"`` takes multiples of the standard errors, and starts at 0 for a variance at zero. ``"profile"``
            gives the values that a likelihood-ratio test does not reject, with all other parameters fitted again. Such
            an interval follows a skewed likelihood, spans any other maxima that are high enough, and is infinite along
            a ridge. Under a prior it is the profile of the posterior density.
        *args, **kwargs
            Passed to statsmodels' own method.
        """
        if method not in ("wald", "profile"):
            raise ValueError(f'method must be "wald" or "profile", not {method!r}')
        if method == "profile":
            return self._profile_limits(alpha)
        limits = np.array(super().conf_int(alpha, *args, **kwargs))
        limits[self._zeros, 0] = 0
        return limits

    @property
    def filter_results(self) -> _Lazy:
        """Statsmodels' filter output, computed on first use."""
        return _Lazy(self)

    def __getstate__(self) -> dict[str, Any]:
        return without_cache(self) | {"_cache": {}}

    def remove_data(self) -> None:
        """Free the arrays that were computed on demand. The data stay, since every other result needs them."""
        self.__dict__ = self.__getstate__()

    def _traced(self, name: str, check: bool = True) -> np.ndarray:
        return self.model._trace(self.params, name, check=check)[name]

    @cached_property
    def forecasts(self) -> np.ndarray:
        """One-step forecasts, channels by rows."""
        return self._traced("forecast").T

    @cached_property
    def forecasts_error(self) -> np.ndarray:
        """One-step forecast errors, channels by rows, NaN where the data are missing."""
        return self.model.endog.T - self.forecasts

    @cached_property
    def standardized_forecasts_error(self) -> np.ndarray:
        """Whitened forecast errors, channels by rows, NaN where missing or still diffuse."""
        errors = self._traced("standardized")
        errors[np.isnan(self.model.endog)] = np.nan
        return errors.T

    @cached_property
    def llf_obs(self) -> np.ndarray:
        """Each row's term of the log-likelihood."""
        return self._traced("loglike")

    @cached_property
    def fittedvalues(self) -> Any:
        """One-step forecasts, labelled like `endog`."""
        return self._labels.wrap(self.forecasts.T)

    @cached_property
    def resid(self) -> Any:
        """One-step forecast errors, labelled like `endog`."""
        return self._labels.wrap(self.forecasts_error.T)

    @property
    def sse(self) -> float:
        """Sum of the squared forecast errors of the observed cells."""
        return float(np.nansum(self.forecasts_error**2))

    @property
    def mse(self) -> float:
        """Mean squared forecast error of each channel's observed cells, summed over the channels."""
        errors = np.ma.masked_invalid(self.forecasts_error**2)
        return float(np.ma.filled(errors.mean(axis=1).sum(), np.nan))

    @property
    def mae(self) -> float:
        """Mean absolute forecast error of the observed cells."""
        return float(np.nanmean(np.abs(self.forecasts_error)))

    @cached_property
    def _passes(self) -> list[SmootherResults]:
        return self._smooth()

    def _smooth(self) -> list[SmootherResults]:
        """Run statsmodels' smoother on each panel."""
        raise NotImplementedError

    @property
    def smoother_results(self) -> SmootherResults:
        """Statsmodels' smoother output, computed on first use."""
        if self._labels.keys is not None:
            raise ValueError(
                "this needs statsmodels' smoother, which takes one series; call it on results.panel(label)"
            )
        return self._passes[0]

    smoothed_state = _smoother_output("smoothed_state")
    smoothed_state_cov = _smoother_output("smoothed_state_cov")
    filtered_state = _smoother_output("filtered_state")
    filtered_state_cov = _smoother_output("filtered_state_cov")
    predicted_state = _smoother_output("predicted_state")
    predicted_state_cov = _smoother_output("predicted_state_cov")
    predicted_diffuse_state_cov = _smoother_output("predicted_diffuse_state_cov")
    forecasts_error_cov = _smoother_output("forecasts_error_cov")
    forecasts_error_diffuse_cov = _smoother_output("forecasts_error_diffuse_cov")
    scaled_smoothed_estimator = _smoother_output("scaled_smoothed_estimator")
    scaled_smoothed_estimator_cov = _smoother_output("scaled_smoothed_estimator_cov")
    smoothing_error = _smoother_output("smoothing_error")
    smoothed_state_autocov = _smoother_output("smoothed_state_autocov")
    smoothed_measurement_disturbance = _smoother_output("smoothed_measurement_disturbance")
    smoothed_state_disturbance = _smoother_output("smoothed_state_disturbance")
    smoothed_state_disturbance_cov = _smoother_output("smoothed_state_disturbance_cov")

    @property
    def states(self) -> _States:
        """Labelled ``predicted``, ``filtered`` and ``smoothed`` states, and each with ``_cov``."""
        return _States(self, self._labels)

    def test_serial_correlation(
        self, method: str | None, df_adjust: bool = False, lags: ArrayLike | None = None
    ) -> np.ndarray:
        """Ljung-Box or Box-Pierce tests as in statsmodels, counting only pairs observed in one panel.

        Returns
        -------
        ndarray
            Channels by (statistic, p-value) by lags.
        """
        if method not in (None, "ljungbox", "boxpierce"):
            raise ValueError(f'method must be "ljungbox" or "boxpierce", not {method!r}')
        lags = max(min(10, (self.nobs - self.nobs_diffuse) // 5), 1) if lags is None else lags
        chosen = np.asarray(lags) if np.ndim(lags) else np.arange(np.asarray(lags).item()) + 1
        freedom = chosen - df_adjust * max(self.df_model - self.k_diffuse_states - 1, 0)
        ends, errors = self._labels.runs[1:-1], self.standardized_forecasts_error
        statistics = np.array([portmanteau(own, ends, chosen.max(), method)[chosen - 1] for own in errors])
        return np.stack([statistics, stats.chi2.sf(statistics, freedom)], axis=1)

    def plot_diagnostics(
        self, variable: Any = 0, lags: int = 10, fig: Figure | None = None, figsize: Any = None, **kwargs: Any
    ) -> Figure:
        """Draw statsmodels' four residual plots for one channel, given by name or position."""
        if not isinstance(variable, int | np.integer):
            variable = self._labels.columns.get_loc(variable)
        view = SimpleNamespace(data=self.data, nobs=self.nobs, nobs_diffuse=0, loglikelihood_burn=0)
        view.model = SimpleNamespace(endog_names=list(map(literal, self._labels.names)))
        view.filter_results = self.filter_results
        kwargs["acf_kwargs"] = {"missing": "conservative"} | (kwargs.get("acf_kwargs") or {})
        figure = MLEResults.plot_diagnostics(view, variable, lags, fig, figsize, **kwargs)
        labels = [("time", "residual"), ("residual", "density"), None, ("lag", "autocorrelation")]
        for axes, pair in zip(figure.axes[-4:], labels, strict=True):
            if pair:
                axes.set(xlabel=pair[0], ylabel=pair[1])
        return figure

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """Return the covariance of the estimates, or of contrasts. Only those that lack a standard error are NaN."""
        if r_matrix is None or column is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        cov = np.asarray(super().cov_params(scale=scale, cov_p=cov_p))
        found = super().cov_params(r_matrix, cov_p=np.nan_to_num(cov), other=other)
        sides = (r_matrix, r_matrix if other is None else other)
        left, right = ((np.asarray(side) != 0) @ np.isnan(cov.diagonal()) for side in sides)
        return np.where(np.logical_or.outer(left, right), np.nan, found)[()]

    def t_test_pairwise(self, *args: object, **kwargs: object) -> None:
        """Not available: it needs a model made from a formula."""
        raise NotImplementedError("this model has no formula, and so no factors to compare; use t_test")

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> WaldTestResults:
        """Test each parameter, and groups of them, as statsmodels does the terms of a regression."""
        view = SimpleNamespace(params=self.params, use_t=self.use_t, wald_test=self.wald_test)
        view.model = SimpleNamespace(exog_names=self.model.param_names, data=self.data)
        return MLEResults.wald_test_terms(view, *args, **kwargs)

    def _in_order(self, comparison: Any, comparison_type: str | None, **kwargs: Any) -> tuple[Self, Self, bool]:
        """Return the previous and the updated results of `news`, and whether `comparison` was data."""
        previous, updated, is_data = self._get_previous_updated(comparison, comparison_type=comparison_type, **kwargs)
        return unwrap(previous), unwrap(updated), is_data

    def _plain_prediction(self, *args: Any) -> PredictionResults:
        prediction = MLEResults.get_prediction(self, *args)
        inner = unwrap(prediction)
        variances = inner._var_pred_mean
        inner._var_pred_mean = np.maximum(variances, 0) if variances.ndim == 1 else floored(variances.T).T
        return prediction

    def _plain_summary(self, *args: Any, **kwargs: Any) -> Summary:
        _ = self.standardized_forecasts_error
        with filtering("ignore", Warning):  # residual tests on a handful of rows
            return MLEResults.summary(self, *args, **kwargs)


class ResultsWrapper(MLEResultsWrapper):
    """Attaches parameter names to arrays. Series of results label themselves, since they may be panels."""

    _wrap_attrs = {name: how for name, how in MLEResultsWrapper._wrap_attrs.items() if how != "rows"}
    _wrap_methods = {name: how for name, how in MLEResultsWrapper._wrap_methods.items() if how != "dates"}

    def __getattribute__(self, name: str) -> Any:
        if name in ("predict", "forecast", "save", "load"):
            return getattr(object.__getattribute__(self, "_results"), name)
        return super().__getattribute__(name)


wrapper.populate_wrapper(ResultsWrapper, MLEResults)
ResultsWrapper.conf_int = wrapper.make_wrapper(ResultsAdapter.conf_int, "columns")


def unwrap(results: T) -> T:
    """Return the results object inside a wrapper."""
    return results._results if isinstance(results, wrapper.ResultsWrapper) else results
