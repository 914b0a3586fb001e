"""The long table of a study: its skipped prompts, its subjects, and their covariates."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statespace_em.data.adapters import adapted
from statespace_em.data.arguments import listing
from statespace_em.data.labels import Labels
from statespace_em.data.observations import Observations, are_default_names, read_observations
from statespace_em.data.panels import check_unique
from statespace_em.data.readings import FIRST_CODED_DATE
from statespace_em.data.values import as_numbers

# Whole numbers that would need more rows than this for each that is there are time stamps, not numbered prompts.
_MOST_FILLED = 20


def _days(index: pd.Index) -> tuple[pd.DataFrame, int] | None:
    """Return each day's ``first`` and ``last`` prompt and their common step, if they are numbered and in order."""
    time = index.get_level_values(-1)
    is_numbered = index.nlevels > 1 and len(time) and time.dtype.kind in "iu" and not time.hasnans
    if not is_numbered or time.max() >= FIRST_CODED_DATE:
        return None
    days, keys = index.droplevel(-1).factorize(use_na_sentinel=False)
    numbers = pd.Series(time.to_numpy(int)).groupby(days)
    if ((steps := numbers.diff().dropna().to_numpy(int)) <= 0).any():
        return None
    return numbers.agg(["first", "last"]).set_axis(keys), int(np.gcd.reduce(steps))


def _every_prompt(index: pd.Index, has_slope: bool, fitted: pd.Index | None, continues: bool) -> pd.Index:
    """Return the index with the prompts that lack a row."""
    if (found := _days(index)) is None:
        return index
    known = _days(fitted) if fitted is not None and fitted.nlevels == index.nlevels else None
    (days, step), (old, old_step) = found, known or found
    (first, last), step = days.to_numpy().T, max(int(np.gcd(step, old_step)), 1)
    start, lowest = first, old["first"].min()
    # A slope counts from a day's first prompt, answered or not, unless the numbers run on from day to day.
    if has_slope and old["first"].max() <= old["last"][old["first"] == lowest].max():
        start = np.full(len(days), lowest)
    if known and continues:
        places = old.index.get_indexer(days.index)
        start = np.where(places >= 0, old["last"].to_numpy()[places] + step, start)
    first = first - np.maximum(first - start, 0) // step * step
    counts = (last - first) // step + 1
    if not len(index) < counts.sum() <= _MOST_FILLED * (len(index) + (0 if fitted is None else len(fitted))):
        return index
    keys, within = days.index.repeat(counts), np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    levels = [keys.get_level_values(level) for level in range(keys.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, first.repeat(counts) + step * within], names=index.names)


def completed(
    endog: Any, exog: Any, has_slope: bool, fitted: pd.Index | None = None, continues: bool = False
) -> tuple[Any, Any]:
    """Give skipped prompts a row. A regressor that is missing in a row without data gets its mean.

    New data are numbered as the index `fitted` is. If the table `continues` that, its days go on from their last rows.
    """
    endog, exog = adapted(endog), adapted(exog, "exog")
    if not isinstance(endog, pd.DataFrame | pd.Series):
        return endog, exog
    if isinstance(exog, np.ndarray) and exog.ndim in (1, 2) and len(exog) == len(endog):
        exog = pd.DataFrame(exog, endog.index).rename(columns=lambda number: f"x{number + 1}")
    is_aligned = isinstance(exog, pd.DataFrame | pd.Series) and exog.index.equals(endog.index)
    if (index := _every_prompt(endog.index, has_slope, fitted, continues)) is not endog.index:
        endog, exog = endog.reindex(index), exog.reindex(index) if is_aligned else exog
    if is_aligned and pd.DataFrame(exog).isna().any(axis=None):
        values, is_blank = (
            np.array(as_numbers(pd.DataFrame(exog), "exog"), float),
            pd.DataFrame(endog).isna().all(axis=1),
        )
        means = np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)
        values = np.where(np.isnan(values) & is_blank.to_numpy()[:, None], means, values)
        exog = pd.DataFrame(values, exog.index, pd.DataFrame(exog).columns)
    return endog, exog


class Subjects(NamedTuple):
    """The `labels` of the subjects that have data; the number of each one's first panel, and then of the panels."""

    labels: pd.Index
    panels: np.ndarray

    @classmethod
    def of(cls, labels: Labels) -> "Subjects":
        """Return the subjects, which are the first level of the index. A single series is subject 0."""
        if labels.keys is None:
            return cls(pd.RangeIndex(1, name="subject"), np.arange(2))
        numbers, subjects = labels.keys.get_level_values(0).factorize()
        return cls(subjects.rename(labels.keys.names[0]), np.r_[0, np.bincount(numbers).cumsum()])

    def number(self, label: Any) -> int:
        """Return the position of a subject."""
        if label not in self.labels:
            raise KeyError(f"there is no subject {label!r} with data; the first is {self.labels.tolist()[0]!r}")
        return int(self.labels.get_loc(label))


def read_study(endog: Any, exog: Any, has_slope: bool) -> Observations:
    """Read the data, with each subject's panels next to one another."""
    found = read_observations(*completed(endog, exog, has_slope))
    labels = found.labels
    if labels.keys is None or (np.diff(numbers := labels.keys.get_level_values(0).factorize()[0]) >= 0).all():
        return found
    order = np.argsort(numbers, kind="stable")
    rows = np.concatenate([np.arange(*labels.starts[panel : panel + 2]) for panel in order])
    labels = replace(
        labels,
        times=[labels.times[panel] for panel in order],
        keys=labels.keys[order],
        rows=rows if labels.rows is None else labels.rows[rows],
        breaks=tuple(np.flatnonzero(np.isin(rows, labels.breaks)).tolist()),
    )
    return replace(found, y=found.y[rows], exog=found.exog[rows], labels=labels)


def read_between(between: Any, subjects: pd.Index) -> pd.DataFrame:
    """Return the covariates as numbers, with a row for each of the `subjects` and for any others that were given."""
    if between is None:
        return pd.DataFrame(index=subjects)
    if isinstance(between, pd.Series):
        between = between.to_frame("z1" if between.name is None else between.name)
    if not isinstance(between, pd.DataFrame):
        values = np.asarray(between)
        if values.ndim not in (1, 2) or len(values) != len(subjects):
            raise ValueError(
                f"between must be a table indexed by subject, or an array with a row for each of the {len(subjects)} "
                "subjects that have data"
            )
        between = pd.DataFrame(values, subjects).rename(columns=lambda number: f"z{number + 1}")
    between = between.infer_objects()
    check_unique(between.columns, "between")
    if between.index.nlevels > 1 or not between.index.is_unique:
        raise ValueError("between must have one row for each subject; from a long table take groupby(level=0).first()")
    if words := [name for name, kind in between.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]:
        raise ValueError(f"between holds {listing(words)} as text; code them with pd.get_dummies(..., drop_first=True)")
    if len(absent := subjects.difference(between.index, sort=False)):
        raise ValueError(f"between has no row for the subjects {listing(absent.tolist())}; pass their covariates")
    table = pd.DataFrame(between.to_numpy(float, na_value=np.nan), between.index, between.columns)
    if len(bad := subjects[~np.isfinite(table.loc[subjects]).all(axis=1)]):
        raise ValueError(f"between is missing or infinite for the subjects {listing(bad.tolist())}; fill or drop them")
    return table


def new_between(given: Any, fitted: pd.DataFrame) -> Any:
    """Return the covariates of new subjects with the columns of the `fitted` ones, by name if they have names."""
    if isinstance(given, pd.Series):
        given = given.to_frame("z1" if given.name is None else given.name)
    if not isinstance(given, pd.DataFrame):
        return given
    if are_default_names(given.columns, "z") and given.shape[1] == fitted.shape[1]:
        return given.set_axis(fitted.columns, axis=1)
    if set(given.columns) != set(fitted.columns):
        raise ValueError(f"between must have the model's columns {list(fitted.columns)}, not {list(given.columns)}")
    return given[fitted.columns]
