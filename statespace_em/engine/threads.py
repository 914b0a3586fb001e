"""Control of BLAS threads."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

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
