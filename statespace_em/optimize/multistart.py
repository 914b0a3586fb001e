"""The one loop over starting values. `Strategy` says which to run, and `LocalSearch` runs each batch of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from statespace_em.engine import serial_blas
from statespace_em.optimize import random_starts
from statespace_em.optimize.local import LocalSearch, warm_start
from statespace_em.optimize.lockstep import begin_runs
from statespace_em.optimize.objective import Objective
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import SAME, TOLERANCE, Run, SearchResult
from statespace_em.optimize.starts import Starts
from statespace_em.optimize.strategy import Defaults, choose_strategy
from statespace_em.runtime.parallel import count_workers

# If the highest run is at no maximum, one this far below it may be returned instead. A likelihood ratio test of two
# parameters would not tell them apart.
_CAN_REPLACE = 3.0
# How many of the highest runs may fail their check before the search gives up. Each check takes several Hessians.
_MOST_FAILURES = 3
# So many runs, within this of one another, make the data-driven starts that were held back needless.
_AGREEING, _AGREEMENT = 3, 10 * TOLERANCE


def search(local: LocalSearch, starts: Starts) -> SearchResult:
    """Return the highest maximum that the strategy of `local` leads to."""
    strategy, workers = local.strategy, count_workers(local.strategy.n_jobs)
    local = local.copied(max(workers, local.objective.n_threads)) if workers > 1 else local
    with serial_blas():
        if not local.objective.coordinates.size:
            run = replace(
                warm_start(local.objective, strategy.starts[0], 0), converged=True, reason="no parameter is free"
            )
            return SearchResult(run, [run])
        if strategy.add_starts == "always":
            runs = _explore(local, starts, begin_runs(local.objective, strategy.starts), [])
            best, bounded = _select(local, local.bounded(runs))
        else:
            runs, n_held = local.run(strategy.starts, strategy.optimizer, strategy.merges_runs), strategy.n_held
            if n_held and not _agree(runs):
                runs, n_held = runs + local.run(starts.take(n_held), strategy.optimizer, strategy.merges_runs), 0
            best, bounded = _select(local, local.bounded(runs))
            if _needs_random_starts(local, best, bounded):
                more = _explore(local, starts, starts.begin(n_held), bounded)
                runs, (best, bounded) = runs + more, _select(local, local.bounded(bounded + more), best)
        count, baseline = len(runs), strategy.baseline
        if baseline is not None and local.objective.value(baseline) >= best.value + TOLERANCE:
            best = _select(local, local.run([baseline], strategy.optimizer))[0]
            count, bounded = count + 1, [*bounded, best]
    return local.conclude(SearchResult(best, bounded, count - len(bounded), count))


def search_from(objective: Objective, points: Sequence[np.ndarray], request: Request) -> Run:
    """Return the best run from some feasible `points`, for a caller that has no model to take starts from."""
    starts = Starts(objective, given=points)
    return search(LocalSearch(objective, choose_strategy(objective, starts, Defaults(), request)), starts).best


def _agree(runs: list[Run]) -> bool:
    return len(runs) >= _AGREEING and all(run.converged and abs(run.value - runs[0].value) < _AGREEMENT for run in runs)


def _select(local: LocalSearch, runs: list[Run], finished: Run | None = None) -> tuple[Run, list[Run]]:
    """Finish the highest runs in turn until one is a proper maximum. Return it, and all the runs as they now are.

    If none near the highest is, or the user's limit cut that short, the highest is returned.
    """
    now, waiting = dict(enumerate(runs)), list(range(len(runs)))
    failures: list[Run] = []
    while waiting and len(failures) < _MOST_FAILURES:
        top = max(now[i].value for i in waiting)
        # Of those at the top take the first, so that rounding does not choose among them.
        waiting.remove(place := next(i for i in waiting if now[i].value >= top - TOLERANCE))
        # Merged runs are one object, so the chosen one is made distinct from them.
        best = now[place] = replace(finished if now[place] is finished else local.finish(now[place]))
        if reason := local.unbounded(best):
            best = now[place] = best.failed(reason)
            if len(now) > 1:
                del now[place]
                continue
        if best.converged:
            return best, list(now.values())
        failures.append(best)
        floor = np.inf if local.strategy.is_limited else failures[0].value - _CAN_REPLACE
        waiting = [i for i in waiting if now[i].converged and floor < now[i].value < top - SAME]
    return failures[0], list(now.values())


def _needs_random_starts(local: LocalSearch, best: Run, runs: list[Run]) -> bool:
    objective, strategy = local.objective, local.strategy
    if not strategy.random_budget:
        return False
    if strategy.add_starts == "if_different":
        return random_starts.runs_differ(best, runs)
    # Random starts are far from any maximum of filtered data, whose lags are nearly collinear.
    if objective.stiffness(strategy.starts[0]) > 1:
        return False
    return random_starts.runs_differ(best, runs) or random_starts.is_doubtful(objective, best)


def _explore(local: LocalSearch, starts: Starts, first: list[Run], earlier: list[Run]) -> list[Run]:
    """Run from the data-driven starts `first` and from random ones, until they find nothing new."""
    strategy, earlier = local.strategy, [run for run in earlier if not local.unbounded(run)]
    first = first or ([] if earlier else begin_runs(local.objective, strategy.starts[:1]))
    search = random_starts.RandomSearch(
        local.objective,
        strategy.optimizer,
        local.warmed(first),
        earlier,
        lambda run: not local.unbounded(run),
        starts.variations,
    )
    return search.run(lambda count: local.warmed(starts.begin(count), are_first=False), strategy.random_budget)
