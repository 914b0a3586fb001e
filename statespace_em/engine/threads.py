"""Control of BLAS threads, and of LAPACK calls that would keep Ctrl-C waiting."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
# From this size on a decomposition can take longer than a second.
_SLOW_SIZE = 600

_lock = threading.Lock()
_holders: list[Any] = []


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas(threads: int = 1) -> Iterator[None]:
    """Run BLAS on one thread. Small matrices are faster so, and results do not depend on the machine's load.

    The limit is process-wide, so it is set by the first thread to enter and lifted by the last to leave. That
    first one may ask for more `threads`.
    """
    with _lock:
        _holders.append(
            _holders[0] if _holders else _controller().limit(limits=min(threads, os.cpu_count() or 1), user_api="blas")
        )
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


def interruptibly(decompose: Callable[[np.ndarray], T], matrix: np.ndarray) -> T:
    """Return ``decompose(matrix)``. A large one runs in another thread, which Ctrl-C leaves to finish unheeded."""
    if min(matrix.shape[-2:]) < _SLOW_SIZE:
        return decompose(matrix)
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            outcome.set_result(decompose(matrix))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not outcome.done():
        wait([outcome], timeout=0.1)
    return outcome.result()
