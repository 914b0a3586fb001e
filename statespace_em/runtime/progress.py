"""One progress bar for a whole call, however deep the loops that report to it."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

# Seconds after which a call shows its progress unasked.
PATIENCE = 3.0


def _is_watched() -> bool:
    """Return whether standard error is a terminal or a notebook's cell."""
    stream = sys.stderr
    return type(stream).__module__.startswith("ipykernel") or bool(getattr(stream, "isatty", bool)())


class _Stage:
    def __init__(self, label: str, total: int | None) -> None:
        self.label, self.total, self.count = label, total, 0


class _Display:
    """The bar counts the outermost stage. The innermost, and its log-likelihood, stand beside it."""

    def __init__(self, asked: bool) -> None:
        self.asked, self.due = asked, time.monotonic() + (0 if asked else PATIENCE)
        self.stages: list[_Stage] = []
        self.bar: tqdm | None = None

    def draw(self, llf: float | None) -> None:
        if not self.stages or time.monotonic() < self.due:
            return
        outer, inner = self.stages[0], self.stages[-1]
        if self.bar is None:
            self.bar = tqdm(total=outer.total, initial=outer.count, desc=outer.label, leave=self.asked, miniters=0)
        words = [] if inner is outer else [f"{inner.label} {inner.count}"]
        self.bar.set_postfix_str(", ".join(words + ([] if llf is None else [f"llf={llf:.4f}"])), refresh=False)
        self.bar.update(outer.count - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None


_UNSET: Any = object()
_display: ContextVar[_Display | None] = ContextVar("statespace_em_progress", default=_UNSET)


@contextmanager
def showing(disp: bool | None) -> Iterator[None]:
    """Show the stages within: at once if `disp` is true, never if it is false, and if it is None once they take long.

    Within another such block, the outer one decides.
    """
    if _display.get() is not _UNSET:
        yield
        return
    token = _display.set(_Display(bool(disp)) if disp or (disp is None and _is_watched()) else None)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def stage(label: str, total: int | None = None) -> Iterator[None]:
    """Name the work within, of which `tick` counts `total` steps."""
    display = _display.get()
    if not isinstance(display, _Display):
        yield
        return
    display.stages.append(_Stage(label, total))
    try:
        display.draw(None)
        yield
    finally:
        display.stages.pop()
        if not display.stages:
            display.close()


def tick(llf: float | None = None, steps: int = 1) -> None:
    """Count `steps` of the innermost stage, which has reached the log-likelihood `llf`."""
    display = _display.get()
    if isinstance(display, _Display) and display.stages:
        display.stages[-1].count += steps
        display.draw(llf)
