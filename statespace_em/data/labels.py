"""The labels of the user's data, and putting results back on them."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.arguments import is_number
from statespace_em.data.continuation import is_ruled, locate, matches, read_beside, row_before
from statespace_em.data.positions import Positions
from statespace_em.data.readings import FIRST_CODED_DATE
from statespace_em.data.time_faults import is_timed
from statespace_em.data.times import following, has_calendar

# Keys of a frame's ``attrs``: its sampling rate, the labels of the rows after a break, the doubts about the object
# that it was made from, and whether that object had times of its own.
RATE, BREAKS, NOTES, HAS_TIMES = (f"statespace_em.{key}" for key in ("fs", "breaks", "notes", "has_times"))
# The keys of the electrodes' positions, and of the filters on record.
POSITIONS, FILTERS = "statespace_em.positions", "statespace_em.filters"
# Names of panels that are cut around events.
EPOCH_NAMES = ("epoch", "epochs", "trial", "trials")
# Sampling rates are the same within this share, since FIF files hold them in single precision.
_ROUNDED_RATE = 1e-6


class _OwnRate(float):
    """The default of ``fs``: the sampling rate that came with the data, or else 1."""


OWN_RATE: float = _OwnRate(1.0)


def is_same_rate(one: float | None, other: float | None) -> bool:
    """Return whether two sampling rates agree but for rounding, or are both unknown."""
    return one == other if one is None or other is None else abs(one - other) <= _ROUNDED_RATE * one


def stack_index(keys: pd.Index, times: list[pd.Index]) -> pd.MultiIndex:
    """Return the index of panels laid end to end: the levels of `keys`, then time."""
    time, repeated = times[0].append(list(times[1:])), keys.repeat([len(time) for time in times])
    levels = [repeated.get_level_values(level) for level in range(keys.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, time], names=[*keys.names, times[0].name or "time"])


def position_in(index: pd.Index, key: Any) -> int:
    """Return the one row of `index` that the argument ``at`` names.

    Where the labels are no numbers, an integer is a position. Among fractional times, the nearest serves.
    """
    found: Any = None
    if index.dtype.kind == "f" and is_number(key) and len(index) > 1:
        distances = np.abs(index.to_numpy() - key)
        found = distances.argmin() if distances.min() <= np.abs(np.diff(index)).min() / 2 else None
    elif isinstance(key, int | np.integer) and index.dtype.kind not in "iu":
        found = key % len(index) if -len(index) <= key < len(index) else None
    else:
        with suppress(KeyError, TypeError, pd.errors.InvalidIndexError):
            found = index.get_loc(key)
    rows = np.atleast_1d(np.arange(len(index))[[] if found is None or isinstance(key, bool) else found])
    if len(rows) != 1:
        raise ValueError(
            f"at must name one row from {index[0]} to {index[-1]}, but {key!r} names {len(rows) or 'none'}"
        )
    return int(rows[0])


@dataclass(frozen=True)
class Labels:
    """How the stacked rows of a model relate to the user's input.

    Attributes
    ----------
    kind : {"array", "series", "frame"}
        The type that results take. Panels always give frames.
    columns : Index
        The channels.
    index : Index
        The rows of the input.
    times : list of Index
        The regular time index of each panel that is used.
    keys : Index or None
        The labels of those panels; None for a single series.
    rows : ndarray or None
        The input row of each stacked row; None if they are the same.
    skipped : list
        Labels of the panels without any observation.
    earlier : Index or None
        The time before the first row, if that continues other data.
    fs : float or None
        The sampling rate, if one came with the data.
    breaks : tuple of int
        The stacked rows at which a panel starts afresh, as a recording does where two runs were joined.
    notes : tuple of str
        The doubts about the object that the data came in.
    positions : tuple
        The name and coordinates of each electrode, if a montage came with the data.
    filters : tuple
        The edges of the high-pass and the low-pass and the frequency of the mains, or 0, if the data record them.
    """

    kind: str
    columns: pd.Index
    index: pd.Index
    times: list[pd.Index]
    keys: pd.Index | None = None
    rows: np.ndarray | None = None
    skipped: list[Any] = field(default_factory=list)
    earlier: pd.Index | None = None
    fs: float | None = None
    breaks: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    positions: Positions = ()
    filters: tuple[float, ...] = ()

    def past(self, panel: int = 0) -> pd.Index:
        """Return the times to continue a panel from. A lone row needs the one before it to show the step."""
        time = self.times[panel]
        return time if len(time) > 1 or is_ruled(time) or self.earlier is None else self.earlier.append(time)

    def after(self, earlier: pd.Index | None) -> "Labels":
        """Return the labels read as following the time `earlier`. A few labels alone may suggest other times."""
        if earlier is None or self.keys is not None:
            return self
        time, index = self.times[0], self.index
        lacks_calendar = index.dtype == earlier.dtype and not has_calendar(index)
        if not is_timed(earlier) and not is_timed(index):
            time = index.astype(object)
        elif is_ruled(earlier) and (index.dtype.kind in "iuO" or lacks_calendar):
            expected = following(earlier, len(index)).rename(index.name)
            time = expected if any(matches(one, expected) for one in read_beside(earlier, index, "endog")) else time
        return replace(self, times=[time], earlier=earlier)

    def given(self, panel: int = 0) -> pd.Index:
        """Return the times of a panel as the user spelled them."""
        rows = slice(*self.starts[panel : panel + 2])
        return self.index.get_level_values(-1)[rows if self.rows is None else self.rows[rows]]

    def ahead(self, steps: int, panel: int = 0) -> pd.Index:
        """Return the `steps` times after a panel; row numbers after plain labels."""
        return following(self.past(panel) if is_timed(self.times[panel]) else self.times[panel], steps)

    def through(self, stop: int) -> pd.Index:
        """Return the times of the first panel, continued if they end before row `stop`."""
        time = self.times[0]
        return time.append(self.ahead(stop - len(time))) if stop > len(time) else time

    def row_of(self, key: Any) -> Any:
        """Return the row of a time that is spelled like the index, in the same reading; any other key as it is."""
        time, index = self.past(), self.index
        if self.keys is not None or not is_timed(time):
            return key
        # Numbers such as 200303 are dates if the index was given so. After `extend`, it holds their periods.
        is_coded = isinstance(time, pd.PeriodIndex) or (isinstance(time, pd.DatetimeIndex) and index.dtype.kind in "iu")
        is_code = is_coded and isinstance(key, int | np.integer) and key >= max(FIRST_CODED_DATE, len(index))
        if not is_code and not (isinstance(key, str) and not is_timed(index)):
            return key
        if not isinstance(index, pd.PeriodIndex) and key in index:
            return int(index.get_loc(key))
        # An ISO date needs no help, and a part of one stands for a range of rows.
        found = None if str(key)[4:5] == "-" else locate(time, pd.Index([key]), index)
        if found is not None and len(index) - 1 + found[0] >= 0:
            return len(index) - 1 + found[0]
        if is_code and index.dtype.kind in "iu" and len(str(key)) == len(str(index[0])):
            raise KeyError(f"{key} is no date on the calendar of the index, which starts at {index[0]}")
        return key

    def stacked_row(self, key: Any) -> int:
        """Return the stacked row that the argument ``at`` names."""
        if self.keys is None and isinstance(key, str) and not is_timed(self.index) and key not in self.index:
            return position_in(self.times[0], key)
        row = position_in(self.index, key)
        if self.rows is not None and row not in self.rows:
            raise ValueError(f"at={key!r} lies in a panel that has no observations and was skipped")
        return row if self.rows is None else int(np.argmax(self.rows == row))

    def _locate(self, new: "Labels") -> tuple[int, pd.Index] | None:
        if "array" in (self.kind, new.kind) or self.keys is not None or new.keys is not None:
            return None
        return locate(self.past(), new.index, self.index)

    def rows_before(self, new: "Labels") -> int | None:
        """Return how many rows after the first of one series the `new` one starts, if their labels tell."""
        found = None if self.breaks or new.breaks else self._locate(new)
        return None if found is None else len(self.times[0]) - 1 + found[0]

    def time_before(self, new: "Labels") -> pd.Index | None:
        """Return the time on this calendar before the `new` rows, if those need it to be read as these were."""
        past, time = self.past(), new.times[0]
        is_alike = type(time) is type(past) and getattr(time, "freq", None) == getattr(past, "freq", None)
        found = None if has_calendar(new.index) or (is_alike and len(time) > 2) else self._locate(new)
        return None if found is None else row_before(past, found[1])

    def relabelled(self, keys: pd.Index | None, times: list[pd.Index]) -> "Labels":
        """Return the labels of the same channels in other rows: the `times` of the panels `keys`."""
        index = times[0] if keys is None else stack_index(keys, times).set_names(self.index.names)
        return Labels(self.kind, self.columns, index, times, fs=self.fs, positions=self.positions, filters=self.filters)

    @cached_property
    def starts(self) -> np.ndarray:
        """First stacked row of each panel, then the number of rows."""
        return np.cumsum([0, *map(len, self.times)])

    @cached_property
    def runs(self) -> np.ndarray:
        """First stacked row of each stretch without a break, then the number of rows. The engine's panels are these."""
        return np.union1d(self.starts, np.array(self.breaks, dtype=self.starts.dtype))

    def of_panel(self, number: int) -> "Labels":
        """Return the labels of one panel as a single series."""
        first, stop = self.starts[number : number + 2].tolist()
        breaks = tuple(row - first for row in self.breaks if first < row < stop)
        return replace(self.relabelled(None, [self.times[number]]), breaks=breaks)

    @cached_property
    def names(self) -> list[str]:
        """The channels as text, for parameter names and messages."""
        return ["_".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in self.columns]

    @property
    def panels(self) -> list[Any]:
        """The labels of the panels that are used."""
        return [] if self.keys is None else self.keys.tolist()

    def row_name(self, row: int) -> str:
        """Return the label of a stacked row, for a message."""
        label = self.index[row if self.rows is None else self.rows[row]]
        return f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)

    def panel_number(self, key: Any) -> int:
        """Return the position of the panel labelled `key`."""
        if self.keys is None:
            raise ValueError("the model has no panels")
        if key in self.skipped:
            raise KeyError(f"panel {key!r} has no observations and was skipped")
        found = self.keys.get_loc(key) if key in self.keys else None
        if not isinstance(found, int | np.integer):
            raise KeyError(f"there is no panel {key!r}; the first is {self.keys.tolist()[0]!r}")
        return int(found)

    def require_single(self, what: str) -> None:
        """Refuse panels for the results' method `what`."""
        if self.keys is not None:
            raise ValueError(f"{what} belongs to one series; with panels use results.panel(label).{what}")

    def require_unbroken(self, what: str, remedy: str) -> None:
        """Refuse data with breaks for `what`."""
        if self.breaks:
            raise ValueError(
                f"{what} needs rows without a break, but runs were joined at {self.row_name(self.breaks[0])}; {remedy}"
            )

    def check_rate(self, new: "Labels") -> None:
        """Refuse `new` data that are known to have another sampling rate."""
        if self.fs is not None and new.fs is not None and not is_same_rate(self.fs, new.fs):
            raise ValueError(f"the new endog is sampled at {new.fs:.7g}, but the model at {self.fs:.7g}; resample it")

    def to_input(self, values: np.ndarray) -> np.ndarray:
        """Put stacked rows in the order of the input, with NaN for skipped panels."""
        if self.rows is None:
            return values
        out = np.full((len(self.index), *values.shape[1:]), np.nan, object if values.dtype == object else float)
        out[self.rows] = values
        return out

    def wrap(self, values: np.ndarray, columns: Any = None) -> Any:
        """Label stacked rows like the input; their columns are the channels unless `columns` names them."""
        values = self.to_input(values)
        if self.kind == "array":
            return values[:, 0] if columns is None and values.shape[1] == 1 else values
        if self.kind == "series" and columns is None:
            return self._marked(pd.Series(values[:, 0], self.index, name=self.columns[0]))
        return self._marked(pd.DataFrame(values, self.index, self.columns if columns is None else columns))

    def _marked(self, table: Any) -> Any:
        """Mark a table with the sampling rate and the breaks, so that a model made from it has those too."""
        if self.fs is not None and table.ndim > 1:
            table.attrs[RATE] = self.fs
        if self.breaks:
            rows = list(self.breaks)
            table.attrs[BREAKS] = tuple(self.index[rows if self.rows is None else self.rows[rows]].tolist())
        return table

    def as_given(self, values: np.ndarray) -> Any:
        """Label the data themselves, in a form that reads back to these labels."""
        table = self.wrap(values)
        if self.kind != "array":
            marks = {NOTES: self.notes, POSITIONS: self.positions, FILTERS: self.filters}
            table.attrs.update({key: value for key, value in marks.items() if value})
        return table

    def rate(self, fs: float) -> float:
        """Return the argument `fs`, or in place of its default the data's own sampling rate."""
        return self.fs if fs is OWN_RATE and self.fs is not None else fs
