"""The two-loop recursion of limited-memory BFGS (Nocedal and Wright 2006, Algorithm 7.4)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def lbfgs_direction(
    gradient: np.ndarray,
    pairs: Sequence[tuple[np.ndarray, np.ndarray]],
    solve: Callable[[np.ndarray], np.ndarray],
    inner: Callable[[np.ndarray, np.ndarray], Any] = np.dot,
) -> np.ndarray:
    """Return the step that `solve`, an inverse curvature, gives for `gradient` after the secant updates.

    Each of `pairs`, oldest first, holds a step and the fall in the gradient over it. ``inner(step, gradient)`` is the
    product of the two kinds of vector.
    """
    shares = []
    for step, fall in reversed(pairs):
        shares.append(inner(step, gradient) / inner(step, fall))
        gradient = gradient - shares[-1] * fall
    direction = solve(gradient)
    for (step, fall), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - inner(direction, fall) / inner(step, fall)) * step
    return direction
