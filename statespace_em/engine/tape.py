"""Reverse-mode differentiation (Griewank and Walther 2008) of NumPy code without branches, for batches of points."""

from collections.abc import Callable

import numpy as np

from statespace_em.engine._dispatch import _tape


def is_symbolic(values: np.ndarray) -> np.ndarray:
    """Return which entries of an array that is being recorded depend on the arguments."""
    return np.array([type(value) is _tape.Symbol for value in values.ravel().tolist()], dtype=bool).reshape(
        values.shape
    )


class Tape:
    """A function from vectors to vectors, recorded by one call on an array of `size` symbols and replayed in C.

    The function may use arithmetic, constant powers, ``exp``, ``sin`` and ``cos``. Anything else raises a TypeError.
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], size: int) -> None:
        steps, outputs = [(int(_tape.Operation.INPUT), i, i, 0.0) for i in range(size)], []
        for value in function(np.array([_tape.Symbol(steps, i) for i in range(size)], dtype=object)):
            if not isinstance(value, _tape.Symbol):
                steps.append((int(_tape.Operation.CONSTANT), 0, 0, float(value)))
            outputs.append(value.number if isinstance(value, _tape.Symbol) else len(steps) - 1)
        kept = _tape.needed(steps, outputs, size)
        table = np.array([steps[i] for i in kept.tolist()])
        code = table[:, :3].astype(np.intp)
        code[:, 1:] = kept.searchsorted(code[:, 1:])
        self._program = _tape.Program(code, table[:, 3].copy(), kept.searchsorted(outputs))
        self._size, self._n_outputs = size, len(outputs)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the function's values at each row of `points`."""
        if points.shape[1] != self._size:
            raise ValueError(f"the points must have {self._size} columns")
        return self._program.evaluate(points)

    def pullback(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Turn gradients with respect to the function's values into those with respect to its arguments."""
        if points.shape[1] != self._size or gradients.shape != (len(points), self._n_outputs):
            raise ValueError(f"the points and gradients must have {self._size} and {self._n_outputs} columns")
        return self._program.pullback(points, gradients)

    def matrix(self, point: np.ndarray) -> np.ndarray:
        """Return the Jacobian at one point."""
        return self.pullback(point[None].repeat(self._n_outputs, axis=0), np.eye(self._n_outputs))
