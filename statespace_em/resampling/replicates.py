"""Refits to many random data sets, and the bootstrap's data, generated through a model's innovations form."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from statespace_em.engine import Dataset
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.optimize.multistart import search_from
from statespace_em.optimize.objective import Objective
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import Run
from statespace_em.optimize.scoring import run_scoring
from statespace_em.optimize.strategy import may_try_scoring
from statespace_em.runtime.parallel import count_workers, run_all

T = TypeVar("T")
D = TypeVar("D")
ObjectiveT = TypeVar("ObjectiveT", bound=StructuredObjective)
# The iterations after which scoring leaves a small model to BFGS and its Hessians.
_SCORING_ITERATIONS = 100


def resample_errors(errors: np.ndarray, missing: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw standardized errors for every observed cell from `errors`, which are NaN where unusable.

    Whole rows are drawn, so that channels keep any dependence beyond correlation. A cell that the drawn row
    lacks comes from its channel's other rows.
    """
    usable = ~np.isnan(errors)
    draws = errors[rng.choice(np.flatnonzero(usable.any(axis=1)), len(errors))]
    for channel, (own, seen) in enumerate(zip(errors.T, usable.T, strict=True)):
        lacking = np.isnan(draws[:, channel]) & ~missing[:, channel]
        draws[lacking, channel] = (
            rng.choice(own[seen], lacking.sum()) if seen.any() else rng.standard_normal(lacking.sum())
        )
    return np.nan_to_num(draws)


def generated(
    objective: ObjectiveT, params: np.ndarray, errors: np.ndarray | None, rng: np.random.Generator
) -> ObjectiveT:
    """Return the objective on data drawn at `params`: from resampled `errors`, or Gaussian ones if that is None."""
    structure, data = objective.structure, objective.data
    draws = rng.standard_normal(data.y.shape) if errors is None else resample_errors(errors, np.isnan(data.y), rng)
    # The engine is a new one, so threads can share the objective.
    sample = LinearLikelihood(structure, data, objective.initial).engine.generate(structure.pack(params), draws)
    return objective.on(Dataset(sample, data.u, data.starts, data.varying))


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


def _run_batch(
    draw: Callable[[np.random.Generator], D], statistic: Callable[[D], T], seeds: list[np.random.SeedSequence]
) -> list[T]:
    return [statistic(draw(np.random.default_rng(seed))) for seed in seeds]


def replicate(
    draw: Callable[[np.random.Generator], D],
    statistic: Callable[[D], T],
    count: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    label: str,
) -> list[T]:
    """Return ``statistic(draw(generator))`` `count` times, as a stage named `label`. Both functions must pickle.

    Each replicate has a seed of its own, so the split into batches does not matter.
    """
    seeds, workers = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(count), count_workers(n_jobs)
    size = max(min(count // (4 * workers), 16), 1) if workers > 1 else 1
    tasks = [(draw, statistic, seeds[i : i + size]) for i in range(0, count, size)]
    return [one for batch in run_all(_run_batch, tasks, n_jobs, label) for one in batch]
