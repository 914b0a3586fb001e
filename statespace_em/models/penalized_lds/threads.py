"""Blocks of channels shared among threads, with results that do not depend on how many there are."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import joblib
from threadpoolctl import threadpool_info

from statespace_em.engine import serial_blas
from statespace_em.engine.threads import worker_blas
from statespace_em.runtime.parallel import count_workers

T = TypeVar("T")
# Cells of data below which threads cost more than they save.
_THREAD_CELLS = 1 << 21
_threads: ContextVar[int] = ContextVar("statespace_em_block_threads", default=0)


def count_threads(cells: int, n_jobs: int | None = None) -> int:
    """Return the threads for so many cells: those of an enclosing `using_threads`, `n_jobs`, or as many as BLAS has."""
    count = count_workers(n_jobs)
    if _threads.get() or cells < _THREAD_CELLS:
        return _threads.get() or 1
    if n_jobs is None and count == 1:
        count = min((pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1)
    return min(count, joblib.cpu_count())


@contextmanager
def using_threads(cells: int, n_jobs: int | None = None) -> Iterator[None]:
    """Give `each_block` its threads, and hold BLAS to one, since its own would change the rounding."""
    token = _threads.set(count_threads(cells, n_jobs))
    try:
        with serial_blas():
            yield
    finally:
        _threads.reset(token)


def each_block(function: Callable[[slice], T], blocks: Sequence[slice]) -> Iterator[T]:
    """Yield ``function(block)`` in order, with at most two results waiting for each thread."""
    count = min(_threads.get(), len(blocks))
    if count < 2:
        yield from map(function, blocks)
        return

    def work(block: slice) -> T:
        with worker_blas():
            return function(block)

    waiting: deque[Future[T]] = deque()
    with ThreadPoolExecutor(count) as pool:
        for block in blocks:
            waiting.append(pool.submit(work, block))
            if len(waiting) == 2 * count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def add_blocks(function: Callable[[slice], T], blocks: Sequence[slice], total: T) -> T:
    """Add ``function(block)`` to `total`, in order."""
    for part in each_block(function, blocks):
        total += part  # type: ignore[operator]
    return total
