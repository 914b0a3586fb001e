"""Control of BLAS threads, and of LAPACK calls that would keep Ctrl-C waiting."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

T = TypeVar("T")
# From this size on a decomposition can take longer than a second.
_SLOW_SIZE = 600

_lock = threading.Lock()
# For each block that is open in any thread: the number of threads, and the old limits that the first has changed.
_holders: list[tuple[int, list[tuple[LibController, int]]]] = []


@cache
def _controllers() -> tuple[ThreadpoolController, ThreadpoolController]:
    """Return all BLAS libraries, and those whose limit holds only in the thread that sets it."""
    every = ThreadpoolController().select(user_api="blas")
    return every, every.select(internal_api="mkl", threading_layer="openmp")


@contextmanager
def worker_blas() -> Iterator[None]:
    """Make a limit that another thread has set hold in this one too, as it otherwise would not under MKL or OpenMP."""
    own, holders = _controllers()[1], _holders[:1]
    with own.limit(limits=holders[0][0]) if holders and len(own) else nullcontext():
        yield


def _set_limits(limits: list[tuple[LibController, int]]) -> None:
    """Set limits that any thread can change again.

    From version 3.8, threadpoolctl ignores other threads until the one that set a limit has left a ``with`` block.
    """
    if limits:
        with _controllers()[0].select(user_api=[]).limit():
            for library, count in limits:
                library.set_num_threads(count)


@contextmanager
def serial_blas(threads: int = 1) -> Iterator[None]:
    """Run BLAS on one thread. Small matrices are faster so, and results do not depend on the machine's load.

    Most libraries have one limit for the process, which the first thread to enter sets and the last to leave lifts.
    That first one may ask for more `threads`.
    """
    threads, (every, own) = min(threads, os.cpu_count() or 1), _controllers()
    with _lock:
        mine = [(library, library.num_threads) for library in own.lib_controllers]
        if not _holders:
            changed = [(one, one.num_threads) for one in every.lib_controllers if one.num_threads != threads]
            _set_limits([(library, threads) for library, _ in changed])
        _holders.append(_holders[0] if _holders else (threads, changed))
    try:
        with worker_blas():
            yield
    finally:
        with _lock:
            threads, changed = _holders.pop()
            # A limit that the user has set in the meantime stays.
            _set_limits([pair for pair in changed if not _holders and pair[0].num_threads == threads] + mine)


def interruptibly(decompose: Callable[[np.ndarray], T], matrix: np.ndarray) -> T:
    """Return ``decompose(matrix)``. A large one runs in another thread, which Ctrl-C leaves to finish on its own."""
    if min(matrix.shape[-2:]) < _SLOW_SIZE:
        return decompose(matrix)
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            with worker_blas():
                outcome.set_result(decompose(matrix))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not outcome.done():
        wait([outcome], timeout=0.1)
    return outcome.result()
