"""Predictions: the rows that are asked for, the news between two results, and several panels as one object."""

import inspect
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.statespace.mlemodel import MLEResults, PredictionResults
from statsmodels.tsa.statespace.news import NewsResults
from statsmodels.tsa.statespace.tools import get_impact_dates

from statespace_em.base.specification import Future, take_future
from statespace_em.data.labels import Labels
from statespace_em.reporting.markup import escaping

if TYPE_CHECKING:
    from statespace_em.base.model import Model
    from statespace_em.base.results import Results


class Request(NamedTuple):
    """Rows `first` to `stop` - 1, with their labels, predicted without the data from row `blind` on."""

    first: int
    stop: int
    blind: int | None
    labels: pd.Index | None
    future: Future


def read_request(
    model: "Model", start: Any, end: Any, dynamic: Any, index: pd.Index | None, kwargs: dict[str, Any]
) -> Request:
    """Turn the arguments of ``get_prediction`` into row numbers."""
    (first, stop), future = model._span(start, end), take_future(model, kwargs)
    if kwargs:
        raise TypeError(f"unexpected arguments {list(kwargs)}; only time-varying matrices take new values")
    if dynamic is None or isinstance(dynamic, bool | np.bool_):
        blind = first if dynamic else None
    else:
        is_offset = isinstance(dynamic, int | np.integer) and model._observations.labels.row_of(dynamic) == dynamic
        blind = first + int(dynamic) if is_offset else model._position(dynamic)
        if blind < 0:
            raise ValueError(f"dynamic={dynamic!r} lies before the first row")
    return Request(first, stop, blind, model._row_labels(first, stop) if index is None else index, future)


def news(results: "Results", comparison: Any, args: tuple, kwargs: dict[str, Any]) -> NewsResults:
    """Have statsmodels compare the two results on equal rows, which cover both samples and the impact dates."""
    options = inspect.signature(MLEResults.news).bind(results, comparison, *args, **kwargs).arguments
    given = options.pop("kwargs", {}) | {"exog": options.pop("exog", None)}
    previous, updated, is_data = results._in_order(comparison, options.get("comparison_type"), **given)
    dates = (options.pop(name, None) for name in ("impact_date", "start", "end", "periods"))
    first, last, _ = get_impact_dates(previous.model, updated.model, *dates)
    after = updated._covering(0, last + 1, take_future(updated.model, {} if is_data else given))[0]
    model, new = after.model, slice(previous.nobs, None)
    known = {name: values[new] for name, values in model._varying_options().items()}
    rows = Future(model.exog[new] if model.k_exog else None, known)
    before = previous._covering(0, after.nobs, rows)[0] if after.nobs > previous.nobs else previous
    details = options.get("revisions_details_start", False)
    if details is False or (isinstance(details, int) and details < 0):
        options["revisions_details_start"] = previous.nobs + details
    options |= {"self": before, "comparison": after, "comparison_type": "updated", "start": first, "end": last}
    found = MLEResults.news(**options)
    if not isinstance(found, NewsResults):
        return found
    found.__class__, found.model, found.previous, found.updated = _News, results, previous, updated
    if not (np.array_equal(before.params, after.params) and _same_inputs(before.model, after.model)):
        message = "The two results differ in their parameters or inputs, whose effect is in no update or revision."
        warnings.warn(message, ValueWarning, stacklevel=3)
    return found


def _same_inputs(*models: "Model") -> bool:
    one, other = ([model._dataset.u, *model._dataset.varying.values()] for model in models)
    return len(one) == len(other) and all(map(np.array_equal, one, other))


class _News(NewsResults):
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
        given: Any = kwargs.get(name)
        if isinstance(given, pd.DataFrame | pd.Series):
            if not isinstance(given.index, pd.MultiIndex):
                continue
            given = {key: part.droplevel(list(range(part.index.nlevels - 1))) for key, part in _groups(given)}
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


def _groups(table: Any) -> Any:
    depth = table.index.nlevels - 1
    return table.groupby(level=list(range(depth)) if depth > 1 else 0, sort=False, observed=True)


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
