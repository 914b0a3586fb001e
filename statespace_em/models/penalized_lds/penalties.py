"""Choosing the penalties by the forecast error on held-out rows."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statespace_em.data.arguments import is_number
from statespace_em.models.penalized_lds.channels import WideData
from statespace_em.models.penalized_lds.collapse import Collapser
from statespace_em.models.penalized_lds.parameters import Shape, WideParams, design_gram
from statespace_em.models.penalized_lds.results import PenalizedLDSResults
from statespace_em.models.penalized_lds.runs import Settings, run
from statespace_em.plotting.canvas import Figure
from statespace_em.plotting.states import plot_penalty_path


@dataclass(frozen=True, repr=False)
class PenaltySelection:
    """The outcome of `PenalizedLDS.select_penalty`.

    Attributes
    ----------
    transition_penalty, design_penalty : float
        The pair with the least error.
    table : DataFrame
        For each pair: ``mse``, the mean squared one-step forecast error of the held-out cells; ``nonzero``, the
        count in the transition; and ``converged``.
    results : PenalizedLDSResults
        The fit to all rows with the chosen pair.
    """

    transition_penalty: float
    design_penalty: float
    table: pd.DataFrame
    results: PenalizedLDSResults

    def __repr__(self) -> str:
        chosen = f"transition_penalty={self.transition_penalty:.4g}, design_penalty={self.design_penalty:.4g}"
        return f"PenaltySelection({chosen}, of {len(self.table)} pairs)"

    def plot(self, figsize: tuple[float, float] = (6.5, 4.0), *, ax: Any = None) -> Figure:
        """Draw the error against the transition penalty, with a line for each design penalty."""
        errors = self.table["mse"].unstack()
        return plot_penalty_path(errors.columns.to_numpy(), errors.index.to_numpy(), errors.to_numpy(), ax, figsize)


def check_penalty(name: str, value: float) -> float:
    """Return `value` as a float, or say why the argument `name` is not a penalty."""
    if not is_number(value):
        raise TypeError(f"{name} must be a number, not {value!r}; select_penalty() chooses one from the data")
    if not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value!r}")
    return float(value)


def check_grid(name: str, values: ArrayLike | None) -> np.ndarray | None:
    """Return the distinct penalties in rising order, or None for the default."""
    if values is None:
        return None
    grid = np.unique([check_penalty(f"each of {name}", value) for value in np.ravel(values).tolist()])
    if not len(grid):
        raise ValueError(f"{name} is empty")
    return grid


def training_lengths(lengths: np.ndarray, holdout: float) -> np.ndarray:
    """Return how many rows of each panel come before the held-out ones."""
    if not is_number(holdout):
        raise TypeError(f"holdout must be a share or a number of rows, not {holdout!r}")
    if isinstance(holdout, Integral):
        if not 0 < int(holdout) < lengths.min():
            raise ValueError(f"holdout must be from 1 to {lengths.min() - 1} rows, not {holdout}")
        return lengths - int(holdout)
    if not 0 < float(holdout) < 1:
        raise ValueError(f"holdout must be a share between 0 and 1, or a whole number of rows, not {holdout!r}")
    return np.maximum(lengths - np.maximum(np.round(float(holdout) * lengths).astype(int), 1), 1)


def default_grids(wide: WideData, start: WideParams) -> tuple[np.ndarray, np.ndarray]:
    """Return penalties, from zero up, on the scales at which each begins to matter.

    The score of a transition entry that is truly zero has a size of about sqrt(rows). The ridge penalty and the
    state equation both set the scale of the states; the penalty dominates from the order of rows times states.
    """
    rows = wide.seen_rows.sum()
    balance = rows * len(start.transition) / np.trace(design_gram(start.design, wide.channels.spread))
    return np.sqrt(rows) * np.r_[0.0, 2.0 ** np.arange(-2, 3)], balance * np.array([0.0, 0.1, 1.0])


def held_out_error(wide: WideData, params: WideParams, held: np.ndarray) -> float:
    """Return the mean squared one-step forecast error of the observed cells in the rows `held`."""
    predicted = Collapser(wide, len(params.transition)).smooth(params).predicted[held]
    total, cells = 0.0, 0
    for span in wide.spans:
        error = wide.block(span)[held] - predicted @ params.design[span].T - wide.u[held] @ params.trend[span].T
        seen = ~wide.missing(span)[held]
        total += (seen * error**2).sum(axis=0) @ wide.channels.spread[span] ** 2
        cells += int(seen.sum())
    return float(total / cells)


def follow_path(
    training: WideData,
    whole: WideData,
    held: np.ndarray,
    shape: Shape,
    start: np.ndarray,
    l1_grid: np.ndarray,
    l2: float,
    settings: Settings,
) -> tuple[list[dict[str, Any]], np.ndarray]:
    """Fit each transition penalty from the fit before. Return a row of the table for each, and the best fit."""
    rows, best, least = [], start, np.inf
    for l1 in l1_grid:
        found = run(training, shape.k_states, l1, l2, start, settings)[0]
        start, params = found.params, shape.view(found.params)
        error = held_out_error(whole, params, held)
        rows.append({"mse": error, "nonzero": np.count_nonzero(params.transition), "converged": found.converged})
        if error < least:
            best, least = start, error
    return rows, best
