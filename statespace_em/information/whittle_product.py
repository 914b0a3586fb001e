"""Whittle's information times a step, from the factors of the spectrum's change. Scoring spends its time here."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

# Bytes of a temporary array that should stay in the cache.
IN_CACHE = 1 << 18


class Effect(NamedTuple):
    """How one matrix moves the whitened spectrum.

    Attributes
    ----------
    index : ndarray
        The parameter of each entry, or -1, by lag, row and column.
    left, right : ndarray
        The factors l and r, by frequency.
    phases : ndarray
        By frequency and lag, the number that multiplies that lag's step.
    """

    index: np.ndarray  # type: ignore[assignment]
    left: np.ndarray
    right: np.ndarray
    phases: np.ndarray


def adjoint(stack: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose of each matrix."""
    return np.ascontiguousarray(stack.conj().swapaxes(1, 2))


def sharing_left(effects: Mapping[str, Effect]) -> list[list[str]]:
    """Return the names of the effects in groups that have the same left factor."""
    pairs = (("transition", "state_cov"), ("design", "obs_cov"))
    return [names for pair in pairs if (names := [name for name in pair if name in effects])]


def _sizes(stack: np.ndarray, axis: int) -> np.ndarray:
    return np.abs(stack).max(axis=(0, axis)) + 1e-150


class SpectralProduct:
    """The `effects` of `size` parameters at frequencies with these `weights`, held in the complex type `dtype`.

    Their factors are scaled to about 1, so that single precision holds them in any units.
    """

    def __init__(self, effects: Mapping[str, Effect], weights: np.ndarray, size: int, dtype: type) -> None:
        self._size, self._dtype = size, dtype
        self._real: np.dtype = np.empty(0, dtype).real.dtype
        self._effects = effects
        self._weights: np.ndarray = weights[:, None, None].astype(self._real)
        # For each left factor and each right one: itself and its adjoint.
        self._lefts: list[tuple[np.ndarray, np.ndarray, list[str]]] = []
        self._rights: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self._scales: dict[str, np.ndarray] = {}
        for names in sharing_left(effects):
            rows = _sizes(left := effects[names[0]].left, 1)
            self._lefts.append((left := (left / rows).astype(dtype), adjoint(left), names))
            for name in names:
                columns, phases = _sizes(right := effects[name].right, 2), effects[name].phases
                right, self._scales[name] = (right / columns[:, None]).astype(dtype), np.outer(rows, columns)
                self._rights[name] = right, adjoint(right), phases.astype(dtype) if np.iscomplexobj(phases) else phases

    def times(self, step: np.ndarray) -> np.ndarray:
        """Return the information times `step`."""
        values = np.append(step, 0.0)
        steps = {name: values[effect.index] * self._scales[name] for name, effect in self._effects.items()}
        largest = max((np.abs(own).max() for own in steps.values()), default=0) or 1.0
        scaled = {name: (own / largest).astype(self._real) for name, own in steps.items()}
        return largest * self.pullback(partial(self._change, scaled))

    def _change(self, steps: dict[str, np.ndarray], part: slice) -> np.ndarray:
        """Return the change in the whitened spectrum at some frequencies, for `steps` in the matrices."""

        def right_part(name: str) -> np.ndarray:
            (right, _, phases), step = self._rights[name], steps[name]
            if not np.iscomplexobj(phases):
                return (step[0] @ right[part].view(self._real)).view(self._dtype)
            return (phases[part] @ step.reshape(len(step), -1)).reshape(-1, *step.shape[1:]) @ right[part]

        half = reduce(np.add, (left[part] @ reduce(np.add, map(right_part, names)) for left, _, names in self._lefts))
        return half + half.conj().mT

    def pullback(self, change: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Return the gradient of the weighted sum of tr(df c) / 2, where `change` gives c at some frequencies."""
        sums = {name: np.zeros(effect.index.shape) for name, effect in self._effects.items()}
        widest = max((max(left.shape[1:]) for left, _, _ in self._lefts), default=1)
        count = max(IN_CACHE // (4 * self._real.itemsize * widest**2), 1)
        for part in (slice(first, first + count) for first in range(0, len(self._weights) if sums else 0, count)):
            weighted = change(part) * self._weights[part]
            for _, back, names in self._lefts:
                projected = back[part] @ weighted
                for name in names:
                    right, other, phases = self._rights[name]
                    if np.iscomplexobj(phases):
                        product = (projected @ other[part]).reshape(len(projected), -1)
                        sums[name] += (phases[part].conj().T @ product).real.reshape(sums[name].shape)
                    else:
                        sums[name] += (projected.view(self._real) @ right[part].view(self._real).mT).sum(axis=0)
        out = np.zeros(self._size + 1)
        for name, own in sums.items():
            out += np.bincount(self._effects[name].index.ravel() + 1, (own * self._scales[name]).ravel(), len(out))
        return out[1:]
