"""The search for the maximum of a statsmodels model.

One start is the model's own; the others are random, or suit its class. More follow if at most half reach the best
maximum, or if another lies within 10 of it. They get about the work of one ``model.fit()``, and the search then also
runs from where statsmodels' L-BFGS would stop, if that is higher.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from statespace_em.engine import LANES
from statespace_em.optimize.local import LocalSearch
from statespace_em.optimize.lockstep import begin_runs, run_together
from statespace_em.optimize.multistart import search
from statespace_em.optimize.objective import value_or_minus_inf
from statespace_em.optimize.optimizer import Optimizer, Request
from statespace_em.optimize.outcomes import SAME, TOLERANCE, Run, SearchResult, group_by_value
from statespace_em.optimize.random_starts import RandomSearch, budget
from statespace_em.optimize.starts import Starts
from statespace_em.optimize.strategy import Defaults, Strategy, choose_strategy
from statespace_em.statsmodels_fit.likelihood import LONG
from statespace_em.statsmodels_fit.objective import ModelObjective
from statespace_em.statsmodels_fit.starts import ModelStarts, as_statsmodels_would

# A recorded model fills the lanes of a batch with starts. On the general route the model's own code makes each one
# expensive, so three go first. A model with many parameters, or whose gradient takes milliseconds, gets two.
_RECORDED = Defaults(n_starts=LANES, em_iter=0)
_GENERAL = Defaults(n_starts=8, n_first=3, add_starts="if_different", em_iter=0)
_FEW, _FEW_ABOVE, _FEW_IF_COST = Defaults(n_starts=2, em_iter=0), 250, 30
# On a long series the likelihood at the starts tells them apart, and only so many are run.
_RUN_IF_LONG = 3
# A run that needs many more iterations than this is following a ridge. It goes on only if it ends highest.
_ITERATIONS_PER_PARAMETER = 10
# Where a run ends within this of the best, the likelihood is rough and may have higher maxima.
_NEAR = 10.0
# Further starts may take the work of so many of statsmodels' gradients, which is about what its whole fit takes.
_THEIR_GRADIENTS = 25
# A simplified objective is no guide to the maxima if the model's own log-likelihood is this much higher next to one.
_MISLEADING = 1.0


class _RepeatedRuns(LocalSearch):
    """Runs a second time from the lower ends. No EM has come first, and the curvature at a far start misjudges them."""

    def run(self, points: Sequence[np.ndarray], optimizer: Optimizer, merge: bool = False) -> list[Run]:
        runs = super().run(points, optimizer, merge)
        floor = max(run.value for run in runs) - SAME if optimizer is self.strategy.optimizer else -np.inf
        return [self.resume(run, optimizer) if run.converged and run.value < floor else run for run in runs]


@dataclass(frozen=True)
class _DefaultRuns(LocalSearch):
    """The default runs of a recorded model: the first together, and those of `more` if they leave a doubt."""

    objective: ModelObjective
    more: Starts

    def run(self, points: Sequence[np.ndarray], optimizer: Optimizer, merge: bool = False) -> list[Run]:
        objective, runs, is_long = self.objective, begin_runs(self.objective, points), self.objective.nobs > LONG
        runs = sorted(runs, key=lambda run: -run.value)[:_RUN_IF_LONG] if is_long else runs
        brief = replace(optimizer, maxiter=_ITERATIONS_PER_PARAMETER * (len(objective.start) + 5))
        runs = run_together(objective, runs, brief)
        bounded = [run for run in runs if self._is_bounded(run)]
        best, *lower = group_by_value(bounded) or [[]]
        is_rough = not best or any(group[0].value > best[0].value - _NEAR for group in lower)
        if 2 * len(best) > len(runs) and not is_rough:
            return runs
        if (most := budget(objective)) and (is_rough or not is_long):
            theirs = _THEIR_GRADIENTS * (len(objective.start) + 1) * (1 + objective.workload.cost)
            first = [] if best else begin_runs(objective, points[:1])
            further = RandomSearch(objective, brief, first, bounded, self._is_bounded)
            runs += further.run(self.more.begin, min(theirs, most) if best else most)
        floor = max(run.value for run in self.bounded(runs)) + TOLERANCE
        answer = begin_runs(objective, [as_statsmodels_would(objective)])
        return runs + [self.resume(run, optimizer) for run in answer if run.value > floor]

    def _is_bounded(self, run: Run) -> bool:
        return not self.unbounded(run)


def _search(objective: ModelObjective, request: Request, rng: np.random.Generator) -> tuple[SearchResult, Strategy]:
    maker, is_recorded = ModelStarts(objective, rng), objective.batch is not None
    is_default = is_recorded and request.n_starts is None
    starts = Starts(objective, maker.starts if is_default else maker.after_statsmodels)
    if not is_recorded:
        strategy = choose_strategy(objective, starts, _FEW if len(objective.start) > _FEW_ABOVE else _GENERAL, request)
        return search(_RepeatedRuns(objective, strategy), starts), strategy
    is_large = len(objective.start) > _FEW_ABOVE or objective.likelihood.cost_among_many > _FEW_IF_COST
    strategy = choose_strategy(objective, starts, _FEW if is_large else _RECORDED, request)
    if is_default and not (is_large or strategy.is_limited):
        return search(_DefaultRuns(objective, strategy, starts), starts), strategy
    return search(LocalSearch(objective, strategy), starts), strategy


def _carry_over(objective: ModelObjective, found: SearchResult, strategy: Strategy) -> SearchResult | None:
    """Give the runs of a simplified objective the model's own values, and finish the best. None if they mislead."""
    groups = group_by_value([found.best, *(run for run in found.runs if run is not found.best)])
    values = [value_or_minus_inf(objective, group[0].params) for group in groups]
    place = next(i for i, group in enumerate(groups) if any(run is found.best for run in group))
    best = LocalSearch(objective, strategy).finish(found.best.moved(found.best.params, values[place]))
    is_overtaken = max(values[place:]) > best.value + SAME
    if is_overtaken or not best.value - values[place] < _MISLEADING or best.converged < found.best.converged:
        return None
    values[place] = best.value
    runs = {id(run): replace(run, value=value) for group, value in zip(groups, values, strict=True) for run in group}
    return SearchResult(best, [best if run is found.best else runs[id(run)] for run in found.runs])


def search_model(
    objective: ModelObjective, request: Request, rng: np.random.Generator
) -> tuple[SearchResult, Strategy]:
    """Return the highest maximum, and how it was searched for: on the simplified objective, if there is one."""
    if objective.simplified:
        found, strategy = _search(objective.simplified, request, rng)
        if own := _carry_over(objective, found, strategy):
            return own, strategy
    found, strategy = _search(objective, request, rng)
    if objective.relearn(found.best.params):
        starts = Starts(objective, given=[found.best.params, *strategy.starts])
        strategy = choose_strategy(objective, starts, _FEW, replace(request, n_starts=None))
        found = search(_RepeatedRuns(objective, strategy), starts)
    return found, strategy
