"""Bootstrap replicates of a linear model, generated through its innovations form."""

import copy
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from statespace_em.engine import Dataset
from statespace_em.estimation.ascent import Optimizer
from statespace_em.estimation.linear import LinearProblem
from statespace_em.estimation.parallel import count_workers, run_all
from statespace_em.estimation.problem import LARGE
from statespace_em.estimation.search import Plan, Search

T = TypeVar("T")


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


def refit(problem: LinearProblem, start: np.ndarray) -> np.ndarray:
    """Return the maximum near `start`, or NaN if the fit fails."""
    # A variance at exactly zero is a saddle in its root, so BFGS needs the Hessian check to leave it.
    try:
        check = len(start) <= LARGE or not problem.suits_scoring(start)
        ascent = Search(problem, 0, Optimizer(), check=check).run(Plan([start])).ascent
    except (ValueError, np.linalg.LinAlgError):
        return np.full(len(start), np.nan)
    return ascent.params if ascent.converged else np.full(len(start), np.nan)


def _run_batch(
    problem: LinearProblem,
    params: np.ndarray,
    errors: np.ndarray | None,
    statistic: Callable[[LinearProblem, np.ndarray], T],
    seeds: list[np.random.SeedSequence],
) -> list[T]:
    problem, data, out = copy.copy(problem), problem.data, []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        draws = rng.standard_normal(data.y.shape) if errors is None else resample_errors(errors, np.isnan(data.y), rng)
        sample = problem.engine.generate(problem.structure.pack(params), draws)
        out.append(statistic(problem.on(Dataset(sample, data.u, data.starts, data.varying)), params))
    return out


def replicate(
    problem: LinearProblem,
    params: np.ndarray,
    errors: np.ndarray | None,
    n_boot: int,
    rng: np.random.Generator,
    n_jobs: int | None = None,
    statistic: Callable[[LinearProblem, np.ndarray], T] = refit,  # type: ignore[assignment]
) -> list[T]:
    """Return ``statistic(problem on new data, params)`` for `n_boot` data sets drawn at `params`.

    The data come from resampled `errors`, or from Gaussian ones if that is None. Each replicate has a seed of
    its own, so the split into batches does not matter.
    """
    seeds = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(n_boot)
    size = max(min(n_boot // (4 * count_workers(n_jobs)), 16), 1)
    tasks = [(problem, params, errors, statistic, seeds[i : i + size]) for i in range(0, n_boot, size)]
    return [one for batch in run_all(_run_batch, tasks, n_jobs, "Bootstrap") for one in batch]
