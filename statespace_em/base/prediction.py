"""Predictions, simulations and responses: the rows asked for, the values that new rows need, and several panels."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import PredictionResults
from statsmodels.tsa.statespace.news import NewsResults

from statespace_em.base.specification import Specification
from statespace_em.data.adapters import adapted
from statespace_em.data.labels import Labels
from statespace_em.reporting.markup import escaping

SIMULATE_ARGUMENTS = ("measurement_shocks", "state_shocks", "initial_state", "anchor", "repetitions", "exog")
# The matrices that carry a shock on to later rows.
_PROPAGATING = {"transition", "transition_scale", "design"}


class Future(NamedTuple):
    """What new rows need beside their data: regressors, and options such as matrices that vary, time first."""

    exog: Any
    options: dict[str, Any]


def take_future(paths: dict[str, np.ndarray], kwargs: dict[str, Any]) -> Future:
    """Take the new rows of `exog` and of the `paths` out of a call's keywords. Time may be last, as in statsmodels."""
    options = dict(kwargs.pop("extend_kwargs", None) or {})
    kwargs.pop("extend_model", None)
    for name, values in paths.items():
        if name in kwargs:
            given = np.asarray(kwargs.pop(name))
            is_time_last = given.shape[:-1] == values.shape[1:] != given.shape[1:]
            options[name] = np.moveaxis(given, -1, 0) if is_time_last else given
    return Future(kwargs.pop("exog", None), options)


def future_of_responses(
    spec: Specification, varying: Iterable[str], first: int, stop: int, given: dict[str, Any], is_orthogonalized: bool
) -> Future | None:
    """Return the new rows for responses from the row `first` to `stop`, or None if they need none.

    The matrices named in `varying` vary with time, and the user has `given` new values of some.
    """
    nobs, k_exog, paths = len(spec.dataset.y), len(spec.observations.exog_columns), spec.paths
    count, is_shock_new = stop - nobs, is_orthogonalized and first + 1 >= nobs and "state_cov" in paths
    if count <= 0 or not (is_shock_new or first >= nobs or _PROPAGATING.intersection(varying)):
        return None
    # Inputs and later noise do not move a response, so any values serve for their new rows.
    options = {name: values[[-1] * count] for name, values in paths.items() if name not in _PROPAGATING}
    options |= {name: values[:count] for name, values in given.items() if name in _PROPAGATING}
    if is_shock_new:
        del options["state_cov"]
        if "state_cov" in given:
            options["state_cov"] = given["state_cov"][np.minimum(np.arange(count), len(given["state_cov"]) - 1)]
    return Future(np.zeros((count, k_exog)) if k_exog else None, options)


class PredictionRows(NamedTuple):
    """Rows `first` to `stop` - 1, with their labels, predicted without the data from the row `unseen` on."""

    first: int
    stop: int
    unseen: int | None
    labels: pd.Index | None


class EscapedNews(NewsResults):
    """statsmodels' news, with summaries in which names stay text."""

    summary, summary_impacts = escaping(NewsResults.summary), escaping(NewsResults.summary_impacts)
    summary_details, summary_news = escaping(NewsResults.summary_details), escaping(NewsResults.summary_news)
    summary_revisions = escaping(NewsResults.summary_revisions)


def stack_panels(parts: list[pd.DataFrame | pd.Series], labels: Labels) -> pd.DataFrame | pd.Series:
    """Lay one labelled table for each panel end to end, under the panels' labels."""
    return pd.concat(parts, keys=labels.panels).rename_axis(labels.index.names)


def each_panel(kwargs: dict[str, Any], dimensions: dict[str, int], labels: Labels) -> list[dict[str, Any]]:
    """Split the arguments named in `dimensions`, which gives their number of axes for one panel.

    Such an argument is shared by all panels unless it is a MultiIndex frame, a dict, or has an entry for each.
    """
    keys = labels.panels
    out = [dict(kwargs) for _ in keys]
    for name, ndim in dimensions.items():
        given: Any = adapted(kwargs.get(name), name) if name == "exog" else kwargs.get(name)
        if isinstance(given, pd.DataFrame | pd.Series):
            if not isinstance(given.index, pd.MultiIndex):
                continue
            levels = list(range(given.index.nlevels - 1))
            groups = given.groupby(level=levels if len(levels) > 1 else 0, sort=False, observed=True)
            given = {key: part.droplevel(levels) for key, part in groups}
        elif isinstance(given, list | tuple | np.ndarray) and len(given):
            is_table = isinstance(given, list | tuple) and getattr(given[0], "ndim", 0) > 0
            if not (is_table or np.ndim(given[0]) == ndim):
                continue
            every = keys if len(given) == len(keys) else labels.index.droplevel(-1).unique().tolist()
            if len(given) != len(every):
                raise ValueError(f"{name} has {len(given)} entries, but there are {len(keys)} panels")
            given = dict(zip(every, given, strict=True))
        if isinstance(given, dict):
            for key, own in zip(keys, out, strict=True):
                if key not in given:
                    raise ValueError(f"{name} has no rows for panel {key!r}")
                own[name] = given[key]
    return out


class PanelPrediction:
    """The predictions of every panel, on a MultiIndex that ends in time."""

    def __init__(self, parts: list[PredictionResults], labels: Labels) -> None:
        self._parts, self._labels = parts, labels

    @property
    def predicted_mean(self) -> pd.DataFrame | pd.Series:
        """The means."""
        return stack_panels([part.predicted_mean for part in self._parts], self._labels)

    @property
    def se_mean(self) -> pd.DataFrame | pd.Series:
        """Their standard errors."""
        return stack_panels([part.se_mean for part in self._parts], self._labels)

    @property
    def var_pred_mean(self) -> np.ndarray:
        """Their covariances, with the rows first."""
        return np.concatenate([np.asarray(part.var_pred_mean) for part in self._parts])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals of level 1 - `alpha`."""
        return stack_panels([part.conf_int(alpha=alpha) for part in self._parts], self._labels)

    def summary_frame(self, endog: int = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean, standard error and interval of the channel at position `endog`."""
        return stack_panels([part.summary_frame(endog=endog, alpha=alpha) for part in self._parts], self._labels)
