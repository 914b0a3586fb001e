"""Independent fits through joblib, with results that do not depend on the backend."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, TypeVar

import joblib
import numpy as np

from statespace_em.engine import serial_blas
from statespace_em.runtime.progress import stage, tick

T = TypeVar("T")
Seed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | np.random.RandomState | None


def count_workers(n_jobs: int | None) -> int:
    """Return how many workers joblib would use for `n_jobs` under the active configuration."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0, not {n_jobs!r}")
    return joblib.effective_n_jobs(n_jobs)


def as_generator(rng: Seed) -> np.random.Generator:
    """Return a generator for a seed, a generator or None, which stands for seed 0."""
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31, size=4).tolist()
    try:
        return np.random.default_rng(0 if rng is None else rng)
    except (TypeError, ValueError) as error:
        raise ValueError(f"rng must be None, a seed that is not negative or a Generator, not {rng!r}") from error


def _call(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    with serial_blas():
        return function(*arguments)


def run_all(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    label: str,
    sizes: Sequence[int] = (),
) -> list[T]:
    """Return ``function(*task)`` for each task, in order, as a stage named `label` in which they count as `sizes`."""
    if count_workers(n_jobs) == 1:
        results: Any = (_call(function, task) for task in tasks)
    else:
        streaming = joblib.parallel.get_active_backend()[0].supports_return_generator
        pool = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streaming else "list")
        results = pool(joblib.delayed(_call)(function, task) for task in tasks)
    out, sizes = [], sizes or [1] * len(tasks)
    if sum(sizes) == 1:
        return list(results)
    with stage(label, sum(sizes)):
        for result, size in zip(results, sizes, strict=True):
            out.append(result)
            tick(steps=size)
    return out
