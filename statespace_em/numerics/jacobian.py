"""Derivatives of a function that is only known by its values: along one direction, or its sparse Jacobian."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import sparse

from statespace_em.engine import Infeasible

Function = Callable[[np.ndarray], np.ndarray]


def differentiate(
    function: Function,
    params: np.ndarray,
    direction: np.ndarray,
    steps: Iterable[float],
    value: np.ndarray | None = None,
) -> np.ndarray:
    """Difference `function` by the first of `steps` at which it exists: centrally, or forwards from its `value`."""
    for step in steps:
        try:
            ahead = function(params + step * direction)
            if value is not None:
                return (ahead - value) / step
            return (ahead - function(params - step * direction)) / (2 * step)
        except Infeasible:
            continue
    raise Infeasible("the estimate is at the edge of the region where the likelihood exists")


class Jacobian:
    """Learns at two generic `points` which entries are not zero, and which columns are constant.

    The other columns are found afresh each time, together where they share no row: by a complex step, or by
    central differences. `typical` holds a size for each argument, for when its value is near zero.
    """

    def __init__(self, function: Function, points: Sequence[np.ndarray], typical: np.ndarray, is_complex: bool) -> None:
        self._typical, self.is_complex = typical, is_complex
        rows, values, self.groups = [], [], list[list[int]]()
        taken: list[np.ndarray] = []
        for column in range(len(typical)):
            first, second = (self._slopes(function, at, [column]) / self._steps(at)[column] for at in points)
            rows.append(own := np.flatnonzero((first != 0) | (second != 0)))
            values.append(first[own])
            if np.abs(first - second).max(initial=0) > 1e-12 * np.abs(first).max(initial=0):
                group = next((i for i, used in enumerate(taken) if not used[own].any()), len(taken))
                if group == len(taken):
                    taken.append(np.zeros(len(first), bool))
                    self.groups.append([])
                taken[group][own] = True
                self.groups[group].append(column)
        self.rows, self._values = np.concatenate(rows), np.concatenate(values)
        self._columns, self._size = np.repeat(np.arange(len(rows)), list(map(len, rows))), len(first)
        self._entries = [np.flatnonzero(np.isin(self._columns, group)) for group in self.groups]

    @property
    def moving(self) -> set[int]:
        """The columns that are not constant."""
        return {column for group in self.groups for column in group}

    def at_points(self, function: Function, points: Sequence[np.ndarray]) -> "Jacobian":
        """Return the Jacobian as it is learnt at other `points`."""
        return Jacobian(function, points, self._typical, self.is_complex)

    def _steps(self, at: np.ndarray) -> np.ndarray:
        # Not the usual tiny step: a Schur decomposition mixes rounding errors into the imaginary part.
        return 1e-6 * np.maximum(np.abs(at), 0.01 * self._typical)

    def _slopes(self, function: Function, at: np.ndarray, columns: list[int]) -> np.ndarray:
        step = np.zeros(len(at))
        step[columns] = self._steps(at)[columns]
        return function(at + 1j * step).imag if self.is_complex else (function(at + step) - function(at - step)) / 2

    def _at(self, function: Function, at: np.ndarray) -> np.ndarray:
        values, steps = self._values.copy(), self._steps(at)
        for group, own in zip(self.groups, self._entries, strict=True):
            values[own] = self._slopes(function, at, group)[self.rows[own]] / steps[self._columns[own]]
        return values

    def pullback(self, function: Function, at: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient with respect to the function's values into one with respect to its arguments."""
        return np.bincount(self._columns, self._at(function, at) * gradient[self.rows], len(at))

    def matrix(self, function: Function, at: np.ndarray) -> sparse.csr_array:
        """Return the Jacobian, whose zeros do not spread NaN in a product."""
        return sparse.csr_array((self._at(function, at), (self.rows, self._columns)), (self._size, len(at)))
