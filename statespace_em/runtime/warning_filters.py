"""Filters of warnings that hold in one thread and one block.

``warnings.catch_warnings`` saves and restores the filters of the whole process, and pandas calls it for every index.
Where two threads' blocks overlap, one puts the other's filter back for good, and the user would lose warnings.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal


class _InThread(type):
    """A class of this type matches the warnings of its `category`, as long as its `thread` is the running one."""

    category: type[Warning]
    thread: int | None

    def __subclasscheck__(cls, other: type) -> bool:
        return cls.thread == threading.get_ident() and issubclass(other, cls.category)


@contextmanager
def filtering(action: Literal["ignore", "error"], category: type[Warning]) -> Iterator[None]:
    """Apply `action` to this thread's warnings of a `category`. A copy of the filter does nothing after the block."""
    matching = _InThread(category.__name__, (Warning,), {"category": category, "thread": threading.get_ident()})
    warnings.simplefilter(action, matching)  # type: ignore[arg-type]
    try:
        yield
    finally:
        matching.thread = None
        with suppress(ValueError):
            warnings.filters.remove((action, None, matching, None, 0))  # type: ignore[attr-defined]
