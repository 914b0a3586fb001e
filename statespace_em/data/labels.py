"""The labels of the user's data, and putting results back on them."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.spellings import readings
from statespace_em.data.time_faults import is_timed
from statespace_em.data.times import following, has_calendar, steps_after


def stack_index(keys: pd.Index, times: list[pd.Index]) -> pd.MultiIndex:
    """Return the index of panels laid end to end: the levels of `keys`, then time."""
    time, repeated = times[0].append(list(times[1:])), keys.repeat([len(time) for time in times])
    levels = [repeated.get_level_values(level) for level in range(keys.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, time], names=[*keys.names, times[0].name or "time"])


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
    """

    kind: str
    columns: pd.Index
    index: pd.Index
    times: list[pd.Index]
    keys: pd.Index | None = None
    rows: np.ndarray | None = None
    skipped: list[Any] = field(default_factory=list)
    earlier: pd.Index | None = None

    def past(self, panel: int = 0) -> pd.Index:
        """Return the times to continue a panel from. A lone row needs the one before it to show the step."""
        time = self.times[panel]
        has_step = len(time) > 1 or has_calendar(time) or isinstance(time, pd.RangeIndex)
        return time if has_step or self.earlier is None else self.earlier.append(time)

    def through(self, stop: int) -> pd.Index:
        """Return the times of the first panel, continued if they end before row `stop`."""
        time = self.times[0]
        return time.append(following(self.past(), stop - len(time))) if stop > len(time) else time

    def row_of(self, key: Any) -> Any:
        """Return the row of a time that is spelled like the index, in the same reading; any other key as it is."""
        time, index = self.times[0], self.index
        if not isinstance(key, str) or self.keys is not None or not is_timed(time) or is_timed(index):
            return key
        if key in index:
            return int(index.get_loc(key))
        with suppress(ValueError):
            for one in readings(pd.Index([*index, key]), "endog"):
                # An ISO date needs no help, and a part of one stands for a range of rows.
                steps = steps_after(time, one.times[-1:]) if one.times[:-1].equals(time) and key[4:5] != "-" else None
                if steps is not None and steps > 0:
                    return len(time) - 1 + steps
        return key

    def rows_before(self, new: "Labels") -> int | None:
        """Return how many rows after the first of one series the `new` one starts, if their labels tell."""
        if "array" in (self.kind, new.kind) or self.keys is not None or new.keys is not None:
            return None
        steps = steps_after(self.past(), new.times[0])
        return None if steps is None else len(self.times[0]) - 1 + steps

    def relabelled(self, keys: pd.Index | None, times: list[pd.Index]) -> "Labels":
        """Return the labels of the same channels in other rows: the `times` of the panels `keys`."""
        index = times[0] if keys is None else stack_index(keys, times).set_names(self.index.names)
        return Labels(self.kind, self.columns, index, times)

    @cached_property
    def starts(self) -> np.ndarray:
        """First stacked row of each panel, then the number of rows."""
        return np.cumsum([0, *map(len, self.times)])

    @cached_property
    def names(self) -> list[str]:
        """The channels as text, for parameter names and messages."""
        return ["_".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in self.columns]

    @property
    def panels(self) -> list[Any]:
        """The labels of the panels that are used."""
        return [] if self.keys is None else self.keys.tolist()

    def row_name(self, row: int) -> Any:
        """Return the label of a stacked row."""
        return self.index[row if self.rows is None else self.rows[row]]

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

    def to_stacked(self, values: np.ndarray) -> np.ndarray:
        """Select and order rows of the input as the model stacks them."""
        return values if self.rows is None else values[self.rows]

    def to_input(self, values: np.ndarray) -> np.ndarray:
        """Put stacked rows in the order of the input, with NaN for skipped panels."""
        if self.rows is None:
            return values
        out = np.full((len(self.index), *values.shape[1:]), np.nan)
        out[self.rows] = values
        return out

    def wrap(self, values: np.ndarray, columns: Any = None) -> Any:
        """Label stacked rows like the input; their columns are the channels unless `columns` names them."""
        values = self.to_input(values)
        if self.kind == "array":
            return values[:, 0] if columns is None and values.shape[1] == 1 else values
        if self.kind == "series" and columns is None:
            return pd.Series(values[:, 0], self.index, name=self.columns[0])
        return pd.DataFrame(values, self.index, self.columns if columns is None else columns)
