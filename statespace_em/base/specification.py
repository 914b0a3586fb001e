"""Carrying a model past its last row: onto new data, or onto blank rows for forecasts and their kin."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from statespace_em.data.observations import concatenate, read_following

if TYPE_CHECKING:
    from statespace_em.base.model import Model

ModelT = TypeVar("ModelT", bound="Model")


@dataclass(frozen=True)
class Context:
    """What a clone inherits beyond the constructor's arguments.

    Attributes
    ----------
    offset : int
        Rows that came before the first, for the trend.
    start : tuple of ndarray, optional
        The moments that the filter had reached then; they replace the initial state.
    random_start : bool, optional
        Whether an estimated initial state has a covariance, so that clones keep the parameters.
    earlier : Index, optional
        The time of the last of the earlier rows.
    prior : tuple, optional
        A prior that the model found from its first data.
    path : tuple, optional
        What the model takes as known for each row, because it was found from other panels too.
    subspace : tuple, optional
        The subspace that the model's first data filled; empty if their rank was full.
    is_lenient : bool
        Whether the rows are those of a saved file, whose index would be refused today.
    """

    offset: int = 0
    start: tuple[np.ndarray, ...] | None = None
    random_start: bool | None = None
    earlier: pd.Index | None = None
    prior: tuple | None = None
    is_lenient: bool = False
    path: tuple | None = None
    subspace: tuple | None = None


# The fields of a `Context` on data that do not continue the old rows.
UNRELATED: dict[str, Any] = {"offset": 0, "start": None, "earlier": None, "is_lenient": False}


class Future(NamedTuple):
    """What new rows need beside their data: regressors, and options such as matrices that vary, time first."""

    exog: Any
    options: dict[str, Any]


def take_future(model: "Model", kwargs: dict[str, Any]) -> Future:
    """Take the values for new rows out of a call's keywords. A matrix may have time last, as in statsmodels."""
    options = dict(kwargs.pop("extend_kwargs", None) or {})
    kwargs.pop("extend_model", None)
    for name, values in model._varying_options().items():
        if name in kwargs:
            given = np.asarray(kwargs.pop(name))
            options[name] = (
                np.moveaxis(given, -1, 0) if given.shape[:-1] == values.shape[1:] != given.shape[1:] else given
            )
    return Future(kwargs.pop("exog", None), options)


def appended(model: ModelT, endog: Any, future: Future) -> ModelT:
    """Return the model on its own data followed by new rows."""
    observations, options = model._observations, dict(future.options)
    old, new = observations.as_given(), read_following(observations, endog, future.exog, keeps_text=True)
    for name, values in model._varying_options().items():
        if name in options:
            more = np.concatenate(options[name]) if np.ndim(options[name][0]) == values.ndim else options[name]
            options[name] = np.concatenate(
                [observations.labels.to_input(values), np.reshape(more, (-1, *values.shape[1:]))]
            )
    return model._clone(concatenate(old[0], new[0]), concatenate(old[1], new[1]), options)


def resumed(model: ModelT, params: np.ndarray, endog: Any, future: Future) -> ModelT:
    """Return the model on new rows alone, starting from what its filter knows at `params` after the last row."""
    observations, start, offset = model._observations, model._final_moments(params), model._context.offset + model.nobs
    new, earlier = read_following(observations, endog, future.exog), observations.labels.times[0][-1:]
    return model._clone(*new, future.options, offset=offset, start=start, earlier=earlier)


def covering(model: ModelT, params: np.ndarray, first: int, stop: int, future: Future) -> tuple[ModelT, int]:
    """Return the model with blank rows up to `stop`, and how many rows before `first` it could leave out.

    Forecasts, predictions, simulations, impulse responses and news all work within the sample of this model.
    """
    if stop <= model.nobs:
        if future.exog is not None or future.options:
            message = "No row beyond the sample is asked for, so the new values of exog or of a matrix are not used."
            warnings.warn(message, ValueWarning, stacklevel=2)
        return model, 0
    blank = np.full((stop - model.nobs, model.k_endog), np.nan)
    if first >= model.nobs:
        return resumed(model, params, blank, future), model.nobs
    return appended(model, blank, future), 0
