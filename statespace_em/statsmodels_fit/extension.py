"""A warning on statsmodels' own ``extend``, for the models whose results it gets wrong."""

import warnings
from functools import partial
from typing import Any

from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.arima.model import ARIMA

from statespace_em.base.results_adapter import unwrap
from statespace_em.statsmodels_fit.translation import has_scale


class _Watched:
    """A method of `results` that returns other results, which are watched in their turn."""

    def __init__(self, results: Any, name: str, warning: str | None) -> None:
        self._method, self._warning = partial(getattr(type(results), name), results), warning
        self.__doc__ = self._method.func.__doc__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._warning:
            warnings.warn(self._warning, ValueWarning, stacklevel=2)
        return watch_extend(self._method(*args, **kwargs))

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds statsmodels' method, so that it opens without this package.
        return partial, (self._method.func, *self._method.args)


def watch_extend(results: Any) -> Any:
    """Return the `results`, whose ``extend`` now warns if it would be wrong."""
    own, model = unwrap(results), results.model
    if isinstance(model, ARIMA) and any(model._spec_arima.trend_terms):
        fault = "starts the trend of an ARIMA again at the first new row"
    elif has_scale(model):
        fault = "estimates a concentrated scale again from the new rows alone"
    elif getattr(model, "simple_differencing", False) and (model.k_diff or model.k_seasonal_diff):
        fault = "differences the new rows by themselves under simple_differencing, and loses the first"
    else:
        return results
    warning = f"statsmodels' extend {fault}, so its forecasts are wrong. Use append, which keeps the old rows."
    for name in ("extend", "append", "apply"):
        setattr(own, name, _Watched(own, name, warning if name == "extend" else None))
    return results
