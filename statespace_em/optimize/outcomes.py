"""The result of one optimisation run, and that of a search from many starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from statespace_em.optimize.curvature import Hessian

# A run has converged when a Newton step would raise the objective by less than this, which is the gain of a move by
# 0.014 standard errors.
TOLERANCE = 1e-4
# Runs that end this close in value count as one maximum. On a flat ridge they stop much further apart than TOLERANCE.
SAME = 0.01
# The `Run.optimizer` of a run that has been advanced together with others, and not yet by itself.
LOCKSTEP = "lockstep"


@dataclass(frozen=True)
class Run:
    """How far the optimisation from one start has come.

    Attributes
    ----------
    params, value
        The last good point, and the objective there.
    optimizer, iterations, converged, reason
        The method that ran last, the iterations since EM handed over, and whether and why it stopped.
    em_llf, em_penalty : sequence of float
        The log-likelihood and the penalty at the start, and after each iteration of EM.
    in_lockstep : bool
        Whether it was advanced together with others.
    hessian : Hessian, optional
        That of the convergence check. The last Newton steps take no new one, so its point may lie short of `params`:
        within the tolerance in value, but far in a coordinate that levels off.
    """

    params: np.ndarray
    value: float
    iterations: int = 0
    converged: bool = False
    reason: str = "no iterations were run"
    optimizer: str | None = None
    em_llf: Sequence[float] = ()
    em_penalty: Sequence[float] = ()
    hessian: Hessian | None = None
    in_lockstep: bool = False

    @property
    def em_iterations(self) -> int:
        """Number of iterations of EM."""
        return len(self.em_llf) - 1

    def failed(self, reason: str) -> "Run":
        """Return the same point as not converged."""
        return replace(self, converged=False, reason=reason)

    def moved(self, params: np.ndarray, value: float, **changes: Any) -> "Run":
        """Return the run at another point, which has not been judged unless `changes` say so."""
        return replace(replace(self, params=params, value=value, converged=False, hessian=None), **changes)


@dataclass(frozen=True)
class SearchResult:
    """The chosen run; the `runs` that stayed bounded, that one included; how many did not; and how many were made."""

    best: Run
    runs: Sequence[Run]
    n_unbounded: int = 0
    n_starts: int = 1

    def failed(self, reason: str) -> "SearchResult":
        """Return the search with another `reason` why its best run has not converged."""
        best = self.best.failed(reason)
        return replace(self, best=best, runs=[best if run is self.best else run for run in self.runs])

    def maxima(self) -> list[tuple[Run, int]]:
        """Return the chosen run and each lower maximum, highest first, with the number of starts that reached it."""
        value, others = self.best.value, [run for run in self.runs if run is not self.best]
        lower = group_by_value([run for run in others if run.converged and run.value < value - SAME])
        count = 1 + sum(abs(run.value - value) <= SAME for run in others)
        return [(self.best, count), *((group[0], len(group)) for group in lower)]


def group_by_value(runs: Sequence[Run]) -> list[list[Run]]:
    """Group the runs that ended at one value, highest first."""
    groups: list[list[Run]] = []
    for run in sorted(runs, key=lambda run: -run.value):
        if not groups or groups[-1][0].value - run.value > SAME:
            groups.append([])
        groups[-1].append(run)
    return groups
