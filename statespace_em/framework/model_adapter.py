"""Every use of statsmodels' private names: the bases that adapt MLEModel and MLEResults to the engine."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.tsa.base.tsa_model import TimeSeriesModelResults
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults, MLEResultsWrapper

from statespace_em.data.observations import Observations
from statespace_em.data.times import following, has_calendar


def read_flags(args: tuple[Any, ...], kwargs: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Merge options given by position, by keyword or, as statsmodels' optimisers do, in one dict."""
    given = args[0] if args and isinstance(args[0], dict) else dict(zip(defaults, args, strict=False))
    return defaults | given | kwargs


class ModelBase(MLEModel):
    """An MLEModel on checked observations, which it does not copy again."""

    def __init__(self, observations: Observations, k_states: int, k_posdef: int, options: dict[str, Any]) -> None:
        self._observations, self._options, labels = observations, options, observations.labels
        endog: Any = observations.y
        time = labels.times[0]
        # statsmodels can continue only ranges and calendars. It gets row numbers in place of other labels.
        self._numbered = labels.keys is not None or not (has_calendar(time) or isinstance(time, pd.RangeIndex))
        if labels.kind != "array":
            endog = pd.DataFrame(endog, None if self._numbered else time, labels.names, copy=False)
        super().__init__(endog, k_states, k_posdef=k_posdef, tolerance=0)
        columns = labels.columns.tolist()
        tuples = sum(isinstance(label, tuple) for label in columns)
        if tuples and (tuples < len(columns) or tuples == 1):  # statsmodels would take these apart
            columns = labels.names
        self.data.ynames = columns if len(columns) > 1 else columns[0]
        self.k_exog = len(observations.exog_columns)
        if self.k_exog:
            self.data.xnames = observations.exog_columns.tolist()
        self._init_keys = list(options)

    def prepare_data(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the model's own arrays."""
        return self._observations.y, self._observations.exog if self._observations.exog.size else None

    def _get_init_kwds(self) -> dict[str, Any]:
        return dict(self._options)

    @contextmanager
    def fix_params(self, params: Mapping[str, float]) -> Iterator[None]:
        """Hold parameters, by name, at given values within a ``with`` block. EM and BFGS both honour them."""
        for name, value in dict(params).items():
            if not (isinstance(value, Real) and np.isfinite(float(value))):
                raise ValueError(f"{name} must be fixed at a finite number, not {value!r}")
        with super().fix_params(dict(params)):
            self._free_params_index.sort()
            yield

    @property
    def _fixed(self) -> dict[int, float]:
        """The fixed parameters by position."""
        if not self._has_fixed_params:
            return {}
        return {int(i): float(v) for i, v in zip(self._fixed_params_index, self._fixed_params.values(), strict=True)}

    def _position(self, key: Any) -> int:
        """Return the row number of a date, a label or a possibly negative row number."""
        if isinstance(key, int | np.integer):
            return int(key) + self.nobs * (int(key) < 0)
        found = self._observations.labels.times[0].get_loc(key) if self._numbered else self._get_index_loc(key)[0]
        return int(found.start if isinstance(found, slice) else found)

    def _span(self, start: Any, end: Any) -> tuple[int, int]:
        """Return the first row and one past the last of a prediction."""
        if self._numbered:
            start, end = (None if key is None else self._position(key) for key in (start, end))
        first, last, beyond, _ = super()._get_prediction_index(0 if start is None else start, end)
        return int(first), int(last + beyond + 1)

    def _row_labels(self, first: int, stop: int) -> pd.Index | None:
        """Return the labels of rows that may lie beyond the sample; None for arrays."""
        return None if self._observations.labels.kind == "array" else self._get_prediction_index(first, stop - 1)[3]

    def _get_prediction_index(self, start: Any, end: Any, index: Any = None, silent: bool = False) -> Any:
        if self._numbered and index is None:
            start, stop = self._span(start, end)
            labels, end = self._observations.labels, stop - 1
            index = labels.times[0]
            index = (index.append(following(labels.past(), stop - len(index))) if stop > len(index) else index)[
                start:stop
            ]
        return super()._get_prediction_index(start, end, index, silent)


class _Lazy:
    """Stands for statsmodels' filter results, and runs its filter only for what the engine does not give."""

    filter_concentrated = False

    def __init__(self, results: "ResultsBase") -> None:
        self._owner = results

    @property
    def standardized_forecasts_error(self) -> np.ndarray:
        return self._owner.standardized_forecasts_error

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_owner":
            raise AttributeError(name)
        return getattr(self._owner.smoother_results, name)


class ResultsBase(MLEResults):
    """An MLEResults that runs no filter and computes no covariance until one is asked for."""

    loglikelihood_burn = 0

    def __init__(self, model: Any, params: np.ndarray, fixed: dict[int, float], k_diffuse_states: int) -> None:
        model.data.param_names = model.param_names
        TimeSeriesModelResults.__init__(self, model, params, normalized_cov_params=None)
        self._cache: dict[str, Any] = {}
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
    def filter_results(self) -> Any:
        """Statsmodels' filter output, computed on first use."""
        return _Lazy(self)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the arrays that are computed on demand."""
        lazy = {name for cls in type(self).__mro__ for name, v in vars(cls).items() if isinstance(v, cached_property)}
        return {name: value for name, value in self.__dict__.items() if name not in lazy} | {"_cache": {}}

    def _plot_diagnostics(self, variable: int, **options: Any) -> Any:
        labels = self.model._observations.labels
        view = SimpleNamespace(
            model=SimpleNamespace(endog_names=labels.names),
            data=self.data,
            nobs=self.nobs,
            nobs_diffuse=0,
            loglikelihood_burn=0,
            filter_results=self.filter_results,
        )
        acf_options = {"missing": "conservative"} | (options.pop("acf_kwargs") or {})
        return MLEResults.plot_diagnostics(view, variable, acf_kwargs=acf_options, **options)

    def _plain_summary(self, *args: Any, **kwargs: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # residual tests on a handful of rows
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


def unwrap(results: Any) -> Any:
    """Return the results object inside a wrapper."""
    return results._results if isinstance(results, wrapper.ResultsWrapper) else results
