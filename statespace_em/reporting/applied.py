"""The doubts about parameters that are applied to other data."""

import numpy as np

from statespace_em.data.labels import Labels
from statespace_em.data.observations import are_default_names
from statespace_em.reporting.notes import Note

APPLIED = "Applied to these data"


def starts_alike(old: np.ndarray, new: np.ndarray) -> bool:
    """Return whether two series are equal up to and in their first row with an observation."""
    first = next((t for t, row in enumerate(old) if not np.isnan(row).all()), 0)
    return np.array_equal(old[: first + 1], new[: first + 1], equal_nan=True)


def applied_notes(old: Labels, new: Labels, has_slope: bool, keeps_initial: bool, offset: int = 0) -> list[Note]:
    """Return the doubts about parameters on the rows `new`. Their own rows are `old`, after `offset` earlier ones."""
    notes, before = [], old.rows_before(new)
    is_named = len(old.columns) > 1 and not any(are_default_names(one.columns, "y") for one in (old, new))
    if is_named and set(old.columns).isdisjoint(new.columns):
        notes.append("the channels have other names, and are matched by position")
    if old.keys is None:
        is_moved = new.keys is not None and any(old.rows_before(new.relabelled(None, [time])) for time in new.times)
    else:
        firsts = {key: time[0] for key, time in zip(old.panels, old.times, strict=True)}
        is_moved = any(firsts.get(key, time[0]) != time[0] for key, time in zip(new.panels, new.times, strict=False))
    if is_moved and (has_slope or keeps_initial):
        notes.append("panels that start at other times restart the trend and the first state. Take each by itself")
    elif keeps_initial and before:
        notes.append("the initial state is that of the old first row, but these data start at another time")
    span = old.starts[-1] + max(offset, 0)
    gap = 0 if before is None else max(before - old.starts[-1], -before - max(offset, 0) - new.starts[-1])
    if has_slope and gap > span:
        notes.append(
            f"the trend is extrapolated across a gap of {gap:,} rows, from a sample of {span:,}. If they are another "
            "session, pass endog.to_numpy() to count the trend from 1 again, or use refit=True"
        )
    restart = Note(f"{APPLIED}, whose labels do not continue the old ones, the trend counts from 1 again.")
    is_restarted = has_slope and new.keys is None and before is None
    return [Note(f"{APPLIED}, {text}.", "ValueWarning") for text in notes] + [restart] * is_restarted
