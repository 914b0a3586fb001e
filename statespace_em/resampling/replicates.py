"""Refits to many random data sets, and the bootstrap's data, generated through a model's innovations form."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from statespace_em.engine import Dataset
from statespace_em.likelihood.linear import LinearProblem
from statespace_em.optimize.multistart import Plan, Search
from statespace_em.optimize.objective import LARGE
from statespace_em.optimize.optimizer import Ascent, Optimizer
from statespace_em.optimize.scoring import climb_by_scoring
from statespace_em.runtime.parallel import count_workers, run_all

T = TypeVar("T")
D = TypeVar("D")
# The iterations after which scoring leaves a small model to BFGS and its Hessians.
_BRIEF = 100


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
    problem: LinearProblem, params: np.ndarray, errors: np.ndarray | None, rng: np.random.Generator
) -> LinearProblem:
    """Return the problem on data drawn at `params`: from resampled `errors`, or from Gaussian ones if that is None."""
    data = problem.data
    draws = rng.standard_normal(data.y.shape) if errors is None else resample_errors(errors, np.isnan(data.y), rng)
    # The copy has an engine of its own, so threads can share the problem.
    sample = copy.copy(problem).engine.generate(problem.structure.pack(params), draws)
    return problem.on(Dataset(sample, data.u, data.starts, data.varying))


def refit(problem: LinearProblem, start: np.ndarray, score_first: bool = False) -> np.ndarray:
    """Return the maximum near `start`, or NaN if the fit fails. With `score_first` a small model too tries scoring."""
    if score_first and 0 < len(start) <= LARGE and problem.can_score and problem.is_spectral:
        with suppress(ValueError, np.linalg.LinAlgError):
            if (ascent := climb_by_scoring(problem, Ascent(start, -np.inf), _BRIEF)).converged:
                return ascent.params
    # A variance at exactly zero is a saddle in its root, so BFGS needs the Hessian check to leave it.
    try:
        check = len(start) <= LARGE or not problem.suits_scoring(start)
        ascent = Search(problem, 0, Optimizer(), check=check).run(Plan([start])).ascent
    except (ValueError, np.linalg.LinAlgError):
        return np.full(len(start), np.nan)
    return ascent.params if ascent.converged else np.full(len(start), np.nan)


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
