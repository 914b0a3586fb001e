"""The local search of a factor model with many channels, where a whole run costs as much as EM from ten starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from statespace_em.engine import Dataset
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.models.linear_state_space.rotation import identifying_order, reordered
from statespace_em.optimize.local import LocalSearch
from statespace_em.optimize.optimizer import Optimizer
from statespace_em.optimize.outcomes import Run
from statespace_em.optimize.quasi_newton import maximize

# Two iterations of EM leave a run within this of its maximum, for each observed cell, on real panels. One that is then
# further below the best cannot overtake it.
RANKING_ITERATIONS, _MOST_GAIN = 2, 0.005
# Runs lead to the same maximum if no channel's share of noise differs by this much, and their values by the above.
_SAME_NOISE = 0.1


@dataclass(frozen=True)
class FactorSearch(LocalSearch):
    """Carries on only the runs that EM leaves near the highest, and of those that are alike only one."""

    objective: StructuredObjective

    def run(self, points: Sequence[np.ndarray], optimizer: Optimizer, merge: bool = False) -> list[Run]:
        """Return the run from each of `points`."""
        if self.strategy.em_iter < RANKING_ITERATIONS or not points:
            return super().run(points, optimizer, merge)
        structure, data = self.objective.structure, self.objective.data
        warm = self.each(FactorSearch._warm_start, points)
        floor = max(run.value for run in warm) - _MOST_GAIN * data.n_cells
        # Unlike the loadings, the noise does not depend on how the factors are turned.
        noise = np.array([structure.system(run.params).obs_cov.diagonal() for run in warm]) / np.nanvar(data.y, axis=0)
        owners: dict[int, int] = {}
        for number in sorted((i for i, run in enumerate(warm) if run.value >= floor), key=lambda i: -warm[i].value):
            alike = (i for i in owners.values() if np.abs(noise[number] - noise[i]).max() < _SAME_NOISE)
            owners[number] = next(alike, number)
        distinct = sorted(set(owners.values()))
        ends = self.each(partial(FactorSearch.resume, optimizer=optimizer), [warm[i] for i in distinct])
        reason = "it was dropped, far below the best"
        return [ends[distinct.index(owners[i])] if i in owners else run.failed(reason) for i, run in enumerate(warm)]

    def resume(self, run: Run, optimizer: Optimizer) -> Run:
        """Carry a run on with the channels that identify its factors best in front, if the model allows that."""
        structure, data, coordinates = self.objective.structure, self.objective.data, self.objective.coordinates
        order = identifying_order(structure.system(run.params))
        start = None if data.varying else reordered(structure, run.params, order)
        if start is None:
            return super().resume(run, optimizer)

        def restored(params: np.ndarray) -> np.ndarray | None:
            return reordered(structure, params, np.argsort(order), like=run.params)

        def report(x: np.ndarray) -> None:
            if optimizer.callback is not None and (params := restored(coordinates.constrain(x))) is not None:
                optimizer.callback(coordinates.unconstrain(params))

        objective = self.objective.on(Dataset(data.y[:, order], data.u, data.starts))
        inner = optimizer if optimizer.callback is None else replace(optimizer, callback=report)
        end = maximize(objective, run.moved(start, run.value), inner)
        params = restored(end.params)
        return super().resume(run, optimizer) if params is None else replace(end, params=params, hessian=None)
