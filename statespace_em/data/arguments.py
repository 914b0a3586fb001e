"""Checks of single numbers that users pass."""

from collections.abc import Hashable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats


def is_number(value: object) -> bool:
    """Return whether `value` is a real number, which True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_count(name: str, value: object, least: int = 0) -> int:
    """Return `value` as an int, or say why the argument `name` is not a valid count."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_level(level: float, name: str = "alpha") -> None:
    """Refuse a significance level that is not a probability."""
    if not is_number(level) or not 0 < level < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.05, not {level!r}")


def critical_value(alpha: float) -> float:
    """Return the standard errors from the middle to the end of an interval of level 1 - `alpha`."""
    check_level(alpha)
    return float(stats.norm.isf(alpha / 2))


def check_stopping(maxiter: int, tol: float) -> None:
    """Refuse limits of EM that are no count and no tolerance."""
    check_count("maxiter", maxiter)
    if not isinstance(tol, Real) or not tol >= 0:
        raise ValueError(f"tol must be a number that is not negative, not {tol!r}")


def listing(names: Sequence[object], most: int = 8) -> str:
    """Return the first few names, and how many more there are."""
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def read_channels(labels: pd.Index, given: Any, argument: str) -> list[int]:
    """Return the positions of channels given by label or, failing that, by position."""
    columns, found = labels.tolist(), []
    several = np.iterable(given) and not isinstance(given, str) and not (isinstance(given, tuple) and given in columns)
    for key in given if several else [given]:
        if not isinstance(key, Hashable) or (isinstance(key, bool | np.bool_) and labels.dtype != bool):
            raise TypeError(f"{argument} holds {key!r}; give the labels or positions of channels, not a mask or table")
        if key in columns:
            found.append(columns.index(key))
        elif isinstance(key, int | np.integer) and 0 <= key < len(columns):
            found.append(int(key))
        else:
            raise ValueError(f"{argument} holds {key!r}, which is not one of the channels {listing(columns)}")
    return list(dict.fromkeys(found))
