"""How a fit went, and the doubts about it, in one form for all models."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from statespace_em.optimize.convergence import is_on_boundary
from statespace_em.optimize.objective import Objective
from statespace_em.optimize.optimizer import Optimizer
from statespace_em.optimize.outcomes import SAME, Run, SearchResult
from statespace_em.reporting.notes import Note

# Another maximum this close would pass a likelihood ratio test of one parameter.
_CLOSE = 2.0
# The columns of the table of maxima, in the order in which a saved file holds them.
MAXIMA_COLUMNS = ["llf", "penalty", "n_starts", "boundary", "params"]
# Made once, since making an index of strings is a good part of the time of a small fit.
_LLF = pd.Index(["llf"])


def _search_notes(maxima: list[tuple[Run, int]], reached: list[float], n_unbounded: int, table: str) -> list[Note]:
    top, *others = (run.value for run, _ in maxima)
    close, best, notes = [top - one for one in others if one > top - _CLOSE], maxima[0][1], []
    if close:
        count = f"{len(close)} other maxima lie" if len(close) > 1 else "Another maximum lies"
        notes.append(f"{count} within {_CLOSE:g} of this log-likelihood, the nearest {close[0]:.2f} below it.")
    if best <= min(max(2, 0.1 * len(reached)), len(reached) / 3):
        notes.append(f"Only {best} of {len(reached)} starts reached this maximum; more n_starts may find a higher one.")
    if n_unbounded:
        notes.append(f"From {n_unbounded} of the starts the likelihood rose without bound; those are left out.")
    text = (
        f"A run rose {max(reached, default=top) - top:.2f} above this log-likelihood without coming to a maximum, as "
        "on an endless ridge. This is the highest proper one; likelihood ratios and criteria may be off by as much."
    )
    higher = [Note(text, "EstimationWarning")] if max(reached, default=top) > top + SAME else []
    return ([Note(" ".join([*notes, f"See results.{table}."]))] if notes else []) + higher


def _em_history(run: Run, is_penalized: bool) -> pd.DataFrame:
    """Return the log-likelihood at the starting values, row 0, and after each iteration, with any penalty."""
    table = pd.DataFrame(np.array(run.em_llf, float), pd.RangeIndex(len(run.em_llf), name="iteration"), _LLF.copy())
    return table.assign(penalty=run.em_penalty, objective=table["llf"] - run.em_penalty) if is_penalized else table


def maximum_row(objective: Objective, run: Run, optimizer: Optimizer, n_starts: int, params: np.ndarray) -> tuple:
    """Return the `MAXIMA_COLUMNS` of the point where `run` ended. `params` is that point as the user sees it."""
    penalty = objective.penalty(run.params)
    return run.value + penalty, penalty, n_starts, is_on_boundary(objective, run, optimizer), params


@dataclass(frozen=True)
class FitRecord:
    """What results show as ``em_history``, ``mle_retvals`` and ``mle_settings``, the fit's notes, and its maxima."""

    history: pd.DataFrame = field(default_factory=lambda: pd.DataFrame({"llf": []}))
    retvals: dict[str, Any] = field(default_factory=lambda: {"converged": False, "reason": "not fitted"})
    settings: dict[str, Any] = field(default_factory=lambda: {"optimizer": None})
    notes: list[Note] = field(default_factory=list)
    maxima: list[tuple] = field(default_factory=list)

    @classmethod
    def of(cls, run: Run, is_penalized: bool, settings: dict[str, Any], advice: str = "", **retvals: object) -> Self:
        """Record a run, with further `retvals`. The note on a failure ends with the `advice`."""
        own = {"converged": run.converged, "reason": run.reason, "iterations": run.iterations}
        retvals = own | {"em_iterations": run.em_iterations} | retvals
        text = f"The fit did not converge: {retvals['reason']}. These are the last good estimates."
        as_asked = settings.get("tol") == 0 and run.iterations == settings["maxiter"]
        notes = [] if retvals["converged"] else [Note(text) if as_asked else Note(text + advice, "ConvergenceWarning")]
        return cls(_em_history(run, is_penalized), retvals, settings, notes)

    @classmethod
    def of_search(cls, found: SearchResult, settings: dict[str, Any], nobs: int, table: str = "maxima") -> Self:
        """Record a search, with the doubts that its other runs raise. Those refer the user to the `table`."""
        best, reached = found.best, [run.value for run in found.runs]
        retvals: dict[str, Any] = {"fopt": -best.value / nobs, "start_llfs": reached, "n_unbounded": found.n_unbounded}
        record = cls.of(best, any(best.em_penalty), settings, **retvals)
        notes = _search_notes(found.maxima(), reached, found.n_unbounded, table) if best.converged else []
        return record.noting(*notes)

    @property
    def has_failed(self) -> bool:
        """Whether there was a fit, and it did not converge."""
        return self.settings["optimizer"] is not None and not self.retvals["converged"]

    @property
    def verdict(self) -> str:
        """Whether the fit converged, as a summary says it."""
        return "NO" if self.has_failed else "not fitted" if self.settings["optimizer"] is None else "yes"

    def noting(self, *notes: Note) -> Self:
        """Return the record with those of `notes` that it lacks."""
        return replace(self, notes=list(dict.fromkeys([*self.notes, *notes])))

    def without(self, opening: str) -> Self:
        """Return the record without the notes that begin with `opening`."""
        return replace(self, notes=[note for note in self.notes if not note.text.startswith(opening)])

    def saved(self) -> dict[str, object]:
        """Return the record's entries in a saved file."""
        shown = {"em_history": self.history, "mle_retvals": self.retvals, "mle_settings": self.settings}
        return shown | {"notes": self.notes, "maxima": self.maxima}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Invert `saved`."""
        notes, maxima = [Note(*note) for note in state["notes"]], [tuple(one) for one in state.get("maxima", ())]
        return cls(state["em_history"], state["mle_retvals"], state["mle_settings"], notes, maxima)
