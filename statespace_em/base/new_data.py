"""Parameters on other data: where the trend stands there, where the states start, and what is in doubt."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from statespace_em.base.specification import UNRELATED
from statespace_em.data.labels import Labels
from statespace_em.data.observations import are_default_names, check_widths
from statespace_em.reporting.record import Note, announce

if TYPE_CHECKING:
    from statespace_em.base.results import Results

ResultsT = TypeVar("ResultsT", bound="Results")
APPLIED = "Applied to these data"


def starts_alike(old: np.ndarray, new: np.ndarray) -> bool:
    """Return whether two series are equal up to and in their first row with an observation."""
    first = next((t for t, row in enumerate(old) if not np.isnan(row).all()), 0)
    return np.array_equal(old[: first + 1], new[: first + 1], equal_nan=True)


def applied_notes(old: Labels, new: Labels, has_slope: bool, keeps_start: bool, offset: int = 0) -> list[Note]:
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
    if is_moved and (has_slope or keeps_start):
        notes.append("panels that start at other times restart the trend and the first state. Take each by itself")
    elif keeps_start and before:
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


def apply(
    results: ResultsT,
    data: tuple[Any, Any],
    options: dict[str, Any],
    copy_start: bool,
    refit: bool,
    fit_kwargs: dict[str, Any] | None,
) -> ResultsT:
    """Do the work of ``results.apply``, where `data` holds ``endog`` and ``exog``."""
    old, context = results.model, {"earlier": None} if copy_start else UNRELATED
    model = old._clone(*data, options, **context)
    if (earlier := results._labels.time_before(model._observations.labels)) is not None:
        context = context | {"earlier": earlier}
        model = old._clone(*data, options, **context)
    check_widths(old._observations, model._observations)
    labels, has_slope = model._observations.labels, model._options.get("trend") == "ct"
    before = results._labels.rows_before(labels) if has_slope else None
    shift = 0 if before is None else old._context.offset + before - model._context.offset
    estimate = results._estimate
    if model.k_params != len(estimate.params):
        return results._carried(model)  # which refuses
    if shift and refit:
        # A new fit counts time from its own first row, so only its start moves along the trend.
        const, slope = model._structure.patterns.obs_input[:, :2].T
        estimate = replace(
            estimate, params=estimate.params + shift * np.bincount(const, estimate.params[slope], model.k_params)
        )
    elif shift:
        model = old._clone(*data, options, **(context | {"offset": model._context.offset + shift}))
    is_same = old._context.start is None and labels.keys is None and starts_alike(old.endog, model.endog)
    is_afresh = not (copy_start or is_same) and results._labels.keys is None
    first = model._first_state(estimate.params, estimate.fixed, results) if is_afresh else None
    if first is not None:
        estimate = replace(estimate, params=first.params, first_state=first, covariance=None, source=results)
    keeps_start = not copy_start and first is None and model._initial == "known" and "initial_state" in model._options
    keeps_start &= "initial_state" not in options
    notes = applied_notes(results._labels, labels, has_slope, keeps_start, old._context.offset)
    if first is not None and labels.keys is not None and not model._context.random_start:
        notes.append(Note(f"{APPLIED}, all panels share one x[0]. Apply the results to each in turn.", "ValueWarning"))
    announce([] if refit else notes, 3)
    return results._carried(
        model, refit, fit_kwargs, replace(estimate, record=estimate.record.without(APPLIED).noting(*notes))
    )
