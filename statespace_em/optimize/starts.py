"""The starting values of a search, drawn as they are needed."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.optimize.lockstep import begin_runs
from statespace_em.optimize.objective import Objective
from statespace_em.optimize.outcomes import Run


class Variations(NamedTuple):
    """Starts that keep most of a maximum.

    Attributes
    ----------
    make : callable
        Given a maximum and a count, returns so many starts as rows.
    needed : int
        How many the best maximum should withstand, if few starts reach it.
    """

    make: Callable[[np.ndarray, int], np.ndarray]
    needed: int


class Starts:
    """The feasible ones among a model's starting values.

    Parameters
    ----------
    objective : Objective
        What is to be maximised.
    source : callable, optional
        Returns the model's starting values, without end: those from the data first, then random ones.
    given : sequence of ndarray
        Feasible values of the user's, which go before the model's.
    fallback : callable
        Returns values to try if none of the model's is feasible, as can happen when parameters are fixed.
    baseline : callable
        Returns a point, or None, below which a default search must not end.
    variations : Variations, optional
        The model's, which a default search mixes with its random starts.
    """

    def __init__(
        self,
        objective: Objective,
        source: Callable[[], Iterator[np.ndarray]] = lambda: iter(()),
        given: Sequence[np.ndarray] = (),
        fallback: Callable[[], list[np.ndarray]] = list,
        baseline: Callable[[], np.ndarray | None] = lambda: None,
        variations: Variations | None = None,
    ) -> None:
        self.given, self.baseline, self.variations = list(given), baseline, variations
        self._objective, self._make_source, self._fallback = objective, source, fallback
        self._earliest: list[np.ndarray] = []

    @cached_property
    def _source(self) -> Iterator[np.ndarray]:
        return self._make_source()

    def first(self, count: int, n_from_data: int) -> list[np.ndarray]:
        """Return the feasible ones among the first `count`; if none is, among all `n_from_data` and the fallback."""
        count -= len(self.given)
        if count <= 0:
            return self.given
        found = self.take(count)
        found = found or self.take(max(n_from_data - count, 0)) + [run.params for run in self._begin(self._fallback())]
        if not found:
            try:
                self._objective.value_and_gradient(self._earliest[0])
            except Infeasible as error:
                raise ValueError(f"the likelihood does not exist at the starting parameters: {error}") from None
        return self.given + (found or self._earliest)

    def take(self, count: int) -> list[np.ndarray]:
        """Return the feasible ones among the next `count`."""
        return [run.params for run in self.begin(count)]

    def begin(self, count: int) -> list[Run]:
        """Return a run without iterations at each of those."""
        return self._begin(list(islice(self._source, count)))

    def _begin(self, points: list[np.ndarray]) -> list[Run]:
        self._earliest = self._earliest or points[:1]
        return begin_runs(self._objective, points)
