"""How a fit went, and the doubts about it, in one form for all five models."""

import warnings
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.tools import sm_exceptions

from statespace_em.data.arguments import listing
from statespace_em.data.checks import clock_columns
from statespace_em.data.labels import Labels
from statespace_em.data.times import doubt_about
from statespace_em.optimize.em import EMRun
from statespace_em.optimize.outcomes import SAME, Peak

# A rival maximum this close would pass a likelihood ratio test of one parameter.
_CLOSE = 2.0


class Note(NamedTuple):
    """A line for `summary()`, and the name of the statsmodels warning class that announces it, if any."""

    text: str
    warning: str | None = None


def announce(notes: Iterable[Note], stacklevel: int, muted: Container[str] = ()) -> None:
    """Raise the notes' warnings, with `stacklevel` counted from the caller."""
    for note in notes:
        if note.warning and note.warning not in muted:
            warnings.warn(note.text, getattr(sm_exceptions, note.warning), stacklevel=stacklevel + 1)


def counted(labels: Sequence[object], text: str) -> list[Note]:
    """Return a note that counts and names `labels`, of which `text` is true, if there are any."""
    return [Note(f"{len(labels)} {text}: {listing(labels)}.", "ValueWarning")] if len(labels) else []


def input_notes(labels: Labels, panel: np.ndarray, channels: Container[int] | None = None) -> list[Note]:
    """Return the doubts about the time labels, and about those `channels` of a `panel` that count time."""
    clocks = [labels.names[j] for j in clock_columns(panel, labels.names) if channels is None or j in channels]
    text = (
        f"These columns count time, but are fitted as channels: {listing(clocks)}. Drop them, or move them to the "
        "index with set_index."
    )
    doubts = [next(filter(None, map(doubt_about, labels.times)), None), text if clocks else None]
    return [Note(doubt, "ValueWarning") for doubt in doubts if doubt]


def _search_notes(maxima: list[Peak], reached: list[float], n_unbounded: int, table: str) -> list[Note]:
    top, *others = (peak.llf - peak.penalty for peak in maxima)
    close, best, notes = [top - one for one in others if one > top - _CLOSE], maxima[0].n_starts, []
    if close:
        count = f"{len(close)} other maxima lie" if len(close) > 1 else "Another maximum lies"
        notes.append(f"{count} within {_CLOSE:g} of this log-likelihood, the nearest {close[0]:.2f} below it.")
    if best <= min(max(2, 0.1 * len(reached)), len(reached) / 3):
        notes.append(f"Only {best} of {len(reached)} starts reached this maximum; more n_starts may find a higher one.")
    if n_unbounded:
        notes.append(f"From {n_unbounded} of the starts the likelihood rose without bound; those are left out.")
    text = (
        f"A climb rose {max(reached, default=top) - top:.2f} above this log-likelihood without coming to a maximum, as "
        "on an endless ridge. This is the highest proper one; likelihood ratios and criteria may be off by as much."
    )
    higher = [Note(text, "EstimationWarning")] if max(reached, default=top) > top + SAME else []
    return ([Note(" ".join([*notes, f"See results.{table}."]))] if notes else []) + higher


def em_history(run: EMRun, is_penalized: bool) -> pd.DataFrame:
    """Return the log-likelihood at the start, row 0, and after each iteration, with any penalty."""
    table = pd.DataFrame({"llf": run.llf}, pd.RangeIndex(len(run.llf), name="iteration"))
    return table.assign(penalty=run.penalty, objective=table["llf"] - run.penalty) if is_penalized else table


@dataclass(frozen=True)
class FitRecord:
    """What results show as ``em_history``, ``mle_retvals`` and ``mle_settings``, and the fit's own notes."""

    history: pd.DataFrame = field(default_factory=lambda: pd.DataFrame({"llf": []}))
    retvals: dict[str, Any] = field(default_factory=lambda: {"converged": False, "reason": "not fitted"})
    settings: dict[str, Any] = field(default_factory=lambda: {"optimizer": None})
    notes: list[Note] = field(default_factory=list)
    maxima: list[Peak] = field(default_factory=list)

    @classmethod
    def of(cls, run: EMRun, is_penalized: bool, settings: dict[str, Any], advice: str = "", **retvals: object) -> Self:
        """Record a run of EM; `retvals` replace its verdict if an optimiser followed. A failure gets the `advice`."""
        own = {"converged": run.converged, "reason": run.reason, "iterations": run.iterations}
        retvals = own | {"em_iterations": run.iterations} | retvals
        text = f"The fit did not converge: {retvals['reason']}. These are the last good estimates."
        as_asked = settings.get("tol") == 0 and run.iterations == settings["maxiter"]
        notes = [] if retvals["converged"] else [Note(text) if as_asked else Note(text + advice, "ConvergenceWarning")]
        return cls(em_history(run, is_penalized), retvals, settings, notes)

    @property
    def has_failed(self) -> bool:
        """Whether there was a fit, and it did not converge."""
        return self.settings["optimizer"] is not None and not self.retvals["converged"]

    @property
    def verdict(self) -> str:
        """Whether the fit converged, as a summary says it."""
        return "NO" if self.has_failed else "not fitted" if self.settings["optimizer"] is None else "yes"

    def with_maxima(self, maxima: list[Peak], table: str = "maxima") -> Self:
        """Return the record of a search with the `maxima` that it met, and with the doubts that they raise."""
        notes = _search_notes(maxima, self.retvals["start_llfs"], self.retvals["n_unbounded"], table)
        return replace(self.noting(*notes) if self.retvals["converged"] else self, maxima=maxima)

    def noting(self, *notes: Note) -> Self:
        """Return the record with those of `notes` that it lacks."""
        return replace(self, notes=list(dict.fromkeys([*self.notes, *notes])))

    def without(self, opening: str) -> Self:
        """Return the record without the notes that begin with `opening`."""
        return replace(self, notes=[note for note in self.notes if not note.text.startswith(opening)])

    def saved(self) -> dict[str, object]:
        """Return the record's entries in a saved file."""
        return dict(zip((*_SAVED, "maxima"), vars(self).values(), strict=True))

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Invert `saved`."""
        history, retvals, settings, notes = (state[name] for name in _SAVED)
        return cls(
            history, retvals, settings, [Note(*note) for note in notes], [Peak(*one) for one in state.get("maxima", ())]
        )


_SAVED = ("em_history", "mle_retvals", "mle_settings", "notes")
