"""The backtracking line search of every method that has no line search of statsmodels' own."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from statespace_em.engine import Infeasible

T = TypeVar("T")


class Step(NamedTuple, Generic[T]):
    """The accepted point, or None; the last length that was tried; and why the last refused point was infeasible."""

    point: T | None
    length: float
    obstacle: str | None


def backtrack(point_at: Callable[[float], T], accepts: Callable[[T], bool], shrink: float, tries: int) -> Step[T]:
    """Try the lengths 1, `shrink`, ``shrink**2``, ... until a point is accepted. One that is `Infeasible` is not."""
    obstacle = None
    for length in shrink ** np.arange(tries):
        try:
            if accepts(point := point_at(length)):
                return Step(point, length, obstacle)
            obstacle = None
        except Infeasible as error:
            obstacle = str(error)
    return Step(None, length, obstacle)
