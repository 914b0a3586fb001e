"""The engine's log-likelihood, less that of a burn-in, as a function of some entries of the matrices."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from statespace_em.engine import (
    GRADIENT,
    LANES,
    LOGLIKE,
    MOMENTS,
    Batch,
    Dataset,
    Engine,
    Infeasible,
    Initial,
    Layout,
    Quadratic,
    System,
    WideEngine,
    collapsing_pays,
)

# From this many rows on, the engine's constant gains are faster than a lane of a batch.
LONG = 1000
# Up to this cost, a batch is faster than the engine even for one point, since it takes less Python.
_SMALL = 1.0
# The largest workspace of a batch.
_MOST_BYTES = 1 << 28


def has_constant_gains(data: Dataset, initial: Initial) -> bool:
    """Return whether the series is long, and the engine's cost does not grow with it."""
    return isinstance(initial, str) and len(data.y) > LONG and data.is_complete and not data.varying


@dataclass
class Likelihood:
    """The log-likelihood of `data`, given their first `burn` rows. Use it from one thread; a copy has its own engines.

    Attributes
    ----------
    base : ndarray
        The matrices packed as `layout` says, followed by a term that is added to the log-likelihood.
    positions : ndarray
        The places in `base` that the entries take.
    is_free : ndarray
        Which places of `base` need a gradient.
    may_batch : bool
        Whether to take several points at once in the lanes of a `Batch`, where that pays.
    """

    data: Dataset
    layout: Layout
    initial: Initial
    base: np.ndarray
    positions: np.ndarray
    is_free: np.ndarray
    burn: int = 0
    may_batch: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self))

    @cached_property
    def cost(self) -> float:
        """Roughly the cost of a gradient, where that on a small table is 1."""
        rows = 200 if has_constant_gains(self.data, self.initial) else len(self.data.y)
        cells = np.count_nonzero(~np.isnan(self.data.y)) / len(self.data.y)
        return rows * (cells + 2) * (self.layout.k_states + 2) ** 2 / 4e4

    @property
    def cost_among_many(self) -> float:
        """The same for one of the points of `evaluate_many`, with the Python around it."""
        return self.cost / 6 + 0.05 if self._batch else self.cost + 0.5

    @property
    def is_small(self) -> bool:
        """Whether an evaluation is mostly the time of calling it."""
        return self.cost <= _SMALL

    @cached_property
    def _batch(self) -> Batch | None:
        data = self.data
        if not self.may_batch or data.varying or has_constant_gains(data, self.initial):
            return None
        maps = [Quadratic.entries(self.base, self.positions)]
        batch = Batch(self.layout, self.initial, maps, data.y, data.u, burn=self.burn)
        return batch if batch.nbytes <= _MOST_BYTES else None

    def _engine_on(self, data: Dataset) -> Engine | WideEngine:
        """Return an engine that is asked only for the gradients that the entries need."""
        size, is_free = self.layout.k_states, self.is_free
        free, used = self.layout.unpack(is_free), self.layout.unpack(is_free | (self.base != 0))
        is_active = (free.transition | used.state_cov).any(axis=1) | ("state_cov" in data.varying)
        active = int(np.flatnonzero(is_active).max(initial=-1)) + 1
        if collapsing_pays(data, size, int(used.design.any(axis=0).sum())) and not np.triu(used.obs_cov, 1).any():
            return WideEngine(data, size, self.initial, active)
        return Engine(data, size, self.initial, active_rows=active, free_design=bool(free.design.any()))

    @cached_property
    def _engine(self) -> Engine | WideEngine:
        return self._engine_on(self.data)

    @cached_property
    def _burn_engine(self) -> Engine | WideEngine:
        varying = {name: values[: self.burn] for name, values in self.data.varying.items()}
        return self._engine_on(Dataset(self.data.y[: self.burn], self.data.u[: self.burn], varying=varying))

    @cached_property
    def is_input(self) -> np.ndarray:
        """Which entries are coefficients of the inputs."""
        found = np.zeros(len(self.base), dtype=bool)
        self.layout.unpack(found).state_input[:] = self.layout.unpack(found).obs_input[:] = True
        return found[self.positions]

    def system(self, entries: np.ndarray) -> System:
        """Return the matrices."""
        return self.layout.unpack(self._packed(entries))

    def _packed(self, entries: np.ndarray) -> np.ndarray:
        packed = self.base.copy()
        packed[self.positions] = entries
        return packed

    def evaluate(self, entries: np.ndarray, level: int = GRADIENT) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient, or raise `Infeasible`. Covariances are not checked."""
        if self.is_small and self._batch:
            found = self._batch.evaluate(entries[None], gradient=level != LOGLIKE, check=False)
            if found.llf[0] > -np.inf and not found.ill_conditioned[0]:
                return found.llf[0], found.gradient[0]
        packed = self._packed(entries)
        llf, _, gradient, *_ = self._engine.evaluate(packed[:-1], level, check=False)
        if self.burn:
            burnt = self._burn_engine.evaluate(packed[:-1], level, check=False)
            llf, gradient = llf - burnt.llf, gradient - burnt.gradient
        return llf + packed[-1], np.append(gradient, 1.0)[self.positions]

    def evaluate_many(self, entries: np.ndarray, is_exact: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Do as `evaluate` for each row. One without a likelihood gets -inf, and a gradient of zero.

        Unless the results are to be exact, ill-conditioned rows may have lost digits.
        """
        if (self.is_small or 2 * len(entries) > LANES) and self._batch:
            llf, gradients, is_left = self._batch.evaluate(entries, check=False)
            if not is_exact:
                return llf, gradients
        else:
            llf, gradients, is_left = np.zeros(len(entries)), np.zeros(entries.shape), np.ones(len(entries), bool)
        for i in is_left.nonzero()[0]:
            try:
                llf[i], gradients[i] = self.evaluate(entries[i])
            except Infeasible:
                llf[i], gradients[i] = -np.inf, 0.0
        return llf, gradients

    def information(self, entries: np.ndarray) -> np.ndarray:
        """Return roughly the information in one row about each entry, were the states known."""
        found, rows = self._engine.evaluate(self._packed(entries)[:-1], MOMENTS, check=False), len(self.data.y)
        state, obs, first, before, now = (np.abs(part.diagonal()) / rows for part in found[3:8])
        pairs = ((state, before), (obs, now), (state, state), (obs, obs), (first, np.ones(1)), (first, first * rows))
        return np.concatenate([*(left[:, None] * right for left, right in pairs), 0.0], axis=None)[self.positions]
