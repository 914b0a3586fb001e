"""Refits to many random data sets, and the bootstrap's data, generated through a model's innovations form."""

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from statespace_em.engine import Dataset, Infeasible, serial_blas
from statespace_em.likelihood.batched import LinearBatch
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.optimize.convergence import check_together
from statespace_em.optimize.curvature import Curvatures, Neighbourhood
from statespace_em.optimize.lockstep import Lockstep
from statespace_em.optimize.multistart import search_from
from statespace_em.optimize.objective import Objective, why_unbounded
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import Run
from statespace_em.optimize.scoring import run_scoring
from statespace_em.optimize.strategy import choose_optimizer, may_try_scoring
from statespace_em.parameters.volatility import linear_model
from statespace_em.runtime.parallel import count_workers, run_all
from statespace_em.runtime.progress import stage

T = TypeVar("T")
# The iterations after which scoring leaves a small model to BFGS and its Hessians.
_SCORING_ITERATIONS = 100
# Replicates in lockstep, enough to fill the lanes while the slowest finish; and others in one task of a worker.
_TOGETHER, _PER_TASK = 128, 16
# A root at zero has no gradient, so a refit starts this far from it, in units of one row's noise.
_OFF_BOUNDARY = 0.1


def standardize(errors: np.ndarray) -> np.ndarray:
    """Return the errors with mean 0 and variance 1 in each channel. Those that are missing stay NaN."""
    own = np.ma.masked_invalid(errors)
    return ((own - own.mean(axis=0)) / own.std(axis=0)).filled(np.nan)


def resample_errors(errors: np.ndarray, missing: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw standardized errors for every observed cell from `errors`, which are NaN where unusable.

    Whole rows are drawn, so that channels keep any dependence beyond correlation. A cell that the drawn row
    lacks comes from its channel's other rows.
    """
    usable = ~np.isnan(errors)
    draws = errors[rng.choice(np.flatnonzero(usable.any(axis=1)), len(errors))]
    if usable.all():
        return draws
    for channel, (own, seen) in enumerate(zip(errors.T, usable.T, strict=True)):
        lacking = np.isnan(draws[:, channel]) & ~missing[:, channel]
        draws[lacking, channel] = (
            rng.choice(own[seen], lacking.sum()) if seen.any() else rng.standard_normal(lacking.sum())
        )
    return np.nan_to_num(draws)


def generate(
    objective: StructuredObjective, params: np.ndarray, errors: np.ndarray | None, rngs: Sequence[np.random.Generator]
) -> list[Dataset]:
    """Return a data set drawn at `params` for each generator: from resampled `errors`, or else from Gaussian ones."""
    data, structure = objective.data, objective.structure
    system, linear = linear_model(structure.system(params), data, objective.volatility, params)
    # The engine is a new one, so threads can share the objective.
    engine = LinearLikelihood(structure, linear, objective.initial).engine
    flat, missing = system.pack(), np.isnan(data.y)
    draws = (
        rng.standard_normal(data.y.shape) if errors is None else resample_errors(errors, missing, rng) for rng in rngs
    )
    return [Dataset(engine.generate(flat, one), data.u, data.starts, data.varying) for one in draws]


def refit(objective: Objective, start: np.ndarray, score_first: bool = False) -> np.ndarray:
    """Return the maximum near `start`, or NaN if the fit fails. With `score_first` a small model too tries scoring."""
    if score_first and may_try_scoring(objective):
        with suppress(ValueError, np.linalg.LinAlgError):
            if (run := run_scoring(objective, Run(start, -np.inf), _SCORING_ITERATIONS)).converged:
                return run.params
    try:
        run = search_from(objective, [start], Request(em_iter=0, purpose="replicate"))
    except (ValueError, np.linalg.LinAlgError):
        return np.full(len(start), np.nan)
    return run.params if run.converged else np.full(len(start), np.nan)


class Refitter:
    """Finds the maximum of `objective` near `start` on other data sets. It pickles, and threads can share it.

    A small model runs them in lockstep and checks their Hessians in one batch. Only those that fail go on to `refit`.

    Attributes
    ----------
    n_together : int
        How many data sets are worth passing at once. The results do not depend on it.
    """

    def __init__(self, objective: StructuredObjective, start: np.ndarray, score_first: bool = False) -> None:
        self.objective, self.start, self._score_first, self.n_together = objective, start, score_first, 1
        self._optimizer = optimizer = choose_optimizer(objective, Request())
        if objective.batch is None or not optimizer.affords_hessians:
            return
        with suppress(Infeasible), serial_blas():
            if objective.stiffness(start) <= 1:
                near = Neighbourhood(objective, start)
                curvatures = Curvatures.of(near.hessian_information(central=False) + near.transform_curvature)
                # A replicate's maximum is about a standard error away, where flat directions may be curved.
                self._root = near.root @ curvatures.whitening(np.full(len(start), objective.nobs**-0.5))
                self._x, self._metric, self.n_together = near.x.copy(), near.root, _TOGETHER
                self._x[near.boundary] += _OFF_BOUNDARY * np.linalg.norm(near.root[near.boundary], axis=1)

    def __call__(self, datasets: Sequence[Dataset]) -> np.ndarray:
        """Return the parameters for each data set as a row, which is NaN if the fit fails."""
        found, starts = np.full((len(datasets), len(self.start)), np.nan), self.objective.data.starts
        rows = [row for row, data in enumerate(datasets) if self.n_together > 1 and np.array_equal(data.starts, starts)]
        if rows:
            found[rows] = self._together([datasets[row] for row in rows])
        for row in np.flatnonzero(np.isnan(found).any(axis=1)).tolist():
            found[row] = refit(self.objective.on(datasets[row]), self.start, self._score_first)
        return found

    def _together(self, datasets: list[Dataset]) -> np.ndarray:
        objective, optimizer = copy.copy(self.objective), self._optimizer
        batch = LinearBatch(objective, 0.0, datasets).of_coordinates
        lockstep = Lockstep(
            objective, self._root, optimizer, len(datasets), lambda x, runs: batch.evaluate(x, runs)[:2]
        )
        lockstep.add(np.tile(self._x, (len(datasets), 1)))
        with stage("BFGS"):
            lockstep.advance()
        x, is_maximum = check_together(objective, batch, lockstep.state.x, self._metric)
        found = np.array([objective.coordinates.constrain(row) for row in x])
        for row in np.flatnonzero(is_maximum).tolist() if objective.degeneracy else ():
            is_maximum[row] = not why_unbounded(objective.on(datasets[row]), found[row], [self.start])
        return np.where(is_maximum[:, None], found, np.nan)


def _run_some(work: Callable[[list[np.random.Generator]], Iterable[T]], seeds: list[np.random.SeedSequence]) -> list[T]:
    return list(work([np.random.default_rng(seed) for seed in seeds]))


def replicate(
    work: Callable[[list[np.random.Generator]], Iterable[T]],
    n_together: int,
    count: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    label: str,
) -> list[T]:
    """Return `count` replicates, as a stage named `label`. `work` makes one from each generator, and must pickle.

    It is given about `n_together` at once. Each replicate has a seed of its own, so that split does not matter.
    """
    seeds, workers = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(count), count_workers(n_jobs)
    size = max(min(count // (4 * workers), max(n_together, _PER_TASK)), 1) if workers > 1 else n_together
    tasks = [(work, seeds[i : i + size]) for i in range(0, count, size)]
    return [one for some in run_all(_run_some, tasks, n_jobs, label, [len(own) for _, own in tasks]) for one in some]
