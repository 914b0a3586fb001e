"""The likelihood of a small linear model at many points at once, and on many data sets."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from statespace_em.engine import LANES, Batch, Dataset, Layout, Quadratic, Scores, StillDiffuse, states_of
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.optimize.objective import OneByOne
from statespace_em.parameters.prior import Penalty

# The batch stores every row's covariance. Beyond this many bytes its sweeps wait for memory, and the engine is faster.
_MOST_BYTES = 1 << 27
# What the engine takes beyond its `Workload`: for the Python around a pass, and for each row amid scattered gaps.
_CALL_COST, _STREAMED_ROW_COST = 0.3, 2e-3


def batch_cost(objective: StructuredObjective) -> float:
    """Return roughly the `Workload` of one gradient in a batch, or infinity if the engine is the better choice."""
    structure, data = objective.structure, objective.data
    (rows, n), m = data.y.shape, structure.layout.k_states
    if data.varying or not structure.size or structure.as_maps is None or isinstance(objective.initial, StillDiffuse):
        return np.inf
    links = np.sum((structure.patterns.transition >= 0) | (structure.layout.unpack(structure.base).transition != 0))
    m += 0 if structure.has_independent_noise else n
    series = 1 + 2 * states_of("diffuse", objective.initial, structure.layout.k_states).sum()
    # Nanoseconds for a row, fitted to timings. Complete rows soon have steady gains, which cost no covariances.
    covariances, means = 0.7 * m * max(m * n, links), series * (8 + 2 * (m * n + links))
    cost = (rows * means + (min(rows, 120) if data.is_complete else rows) * covariances) / 1e5
    fits = 8 * LANES * data.lengths.max() * (m + series) * (m + n) < _MOST_BYTES
    of_engine = objective.workload.cost + _CALL_COST + (0 if data.has_whole_rows else _STREAMED_ROW_COST * rows)
    return cost if fits and cost < of_engine else np.inf


def _with_penalty(matrices: Quadratic, penalty: Penalty) -> list[Quadratic]:
    """Return the maps to the `matrices` and, as a further output, to minus the polynomial part of the penalty."""
    size, own, linear = matrices.n_in, np.flatnonzero(penalty.precision), np.flatnonzero(penalty.rate)
    # The distances from the centre are formed first. Expanding their squares would lose digits.
    base, sources = np.r_[np.zeros(size), -penalty.centre[own]], np.r_[:size, own]
    shift, distances = Quadratic.affine(size, base, np.arange(len(base)), sources, 1.0), np.arange(size, len(base))
    last, out = matrices._replace(n_in=len(base), n_out=matrices.n_out + 1), matrices.n_out
    last = last.plus(out, distances, distances, -penalty.precision[own] / 2)
    return [shift, last.plus(out, linear, -1, -penalty.rate[linear]).plus(out, -1, -1, -penalty.offset)]


class _WithDeterminant(Batch):
    """A batch that adds the Wishart prior's multiple of log det Q. The other arguments are those of `Batch`.

    A second batch gives it for any pattern: the log-likelihood of one row of zeros with the covariance Q is
    ``-log det(2 pi Q) / 2``.
    """

    def __init__(self, penalty: Penalty, layout: Layout, initial: Any, maps: list[Quadratic], *data: Any) -> None:
        super().__init__(layout, initial, maps, *data)
        n, last, places = len(penalty.positions), maps[-1], np.full(maps[-1].n_out, -1)
        small, self._power, self._constant = Layout(n, n, 0), penalty.power, n * np.log(2 * np.pi)
        at = small.unpack(np.arange(small.size))
        places[penalty.positions] = at.state_cov
        kept = places[last.target] >= 0
        cov = Quadratic(last.n_in, small.size, places[last.target[kept]], *(field[kept] for field in last[3:]))
        self._row = Batch(small, "known", [*maps[:-1], cov.plus(at.design.diagonal(), -1, -1, 1.0)], np.zeros((1, n)))

    def evaluate(
        self, params: np.ndarray, sets: np.ndarray | None = None, gradient: bool = True, check: bool = True
    ) -> Scores:
        """Evaluate each row of `params`."""
        found, row = super().evaluate(params, sets, gradient, check), self._row.evaluate(params, None, gradient, False)
        exists = np.isfinite(found.llf + row.llf)
        values = np.where(
            exists, found.llf - self._power * (2 * np.where(exists, row.llf, 0) + self._constant), -np.inf
        )
        return Scores(values, (found.gradient - 2 * self._power * row.gradient) * exists[:, None], found[2])


class LinearBatch:
    """The `Batched` part of `objective`: on its own data, or on `datasets` with the same rows and panels."""

    def __init__(self, objective: StructuredObjective, cost: float, datasets: Sequence[Dataset] = ()) -> None:
        self.objective, self.cost, self._datasets = objective, cost, datasets or [objective.data]

    @cached_property
    def _maps(self) -> list[Quadratic]:
        """From the parameters to the matrices and, as a further output, to what the prior adds."""
        maps, penalty = list(self.objective.structure.as_maps or ()), self.objective.prior_terms
        return maps if penalty is None else _with_penalty(maps[0], penalty)

    def _batch(self, maps: list[Quadratic]) -> Batch:
        objective, (y, u) = self.objective, zip(*((data.y, data.u) for data in self._datasets), strict=True)
        given = (objective.structure.layout, objective.initial, maps, np.array(y), np.array(u), objective.data.starts)
        penalty = objective.prior_terms
        return _WithDeterminant(penalty, *given) if penalty is not None and penalty.power else Batch(*given)

    @cached_property
    def of_params(self) -> Batch:
        """The batch whose inputs are the parameters."""
        return self._batch(self._maps)

    @cached_property
    def of_coordinates(self) -> Batch:
        """The batch whose inputs are the unconstrained coordinates."""
        return self._batch([self.objective.coordinates.as_map, *self._maps])

    def at_coordinates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and their gradients in the coordinates. Ill-conditioned points have lost digits."""
        return self.of_coordinates.evaluate(x, check=not self.objective.coordinates.is_safe)[:2]

    def at_params(self, params: np.ndarray, check: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and their gradients. The engine takes the ill-conditioned points."""
        values, gradients, is_ill = self.of_params.evaluate(params, check=check)
        # The powers of a stable transition can overflow, if it is ill-conditioned enough.
        is_ill |= np.isinf(values)
        if is_ill.any():
            values[is_ill], gradients[is_ill] = OneByOne(self.objective).at_params(params[is_ill], check)
        return values, gradients


class PanelBatch:
    """The likelihood at one point, with a panel in each lane. That serves short panels with gaps of their own."""

    def __init__(self, objective: StructuredObjective) -> None:
        structure, data = objective.structure, objective.data
        # Blank rows after a panel's end change nothing.
        is_inside = np.arange(data.lengths.max()) < data.lengths[:, None]
        y, u = (np.full((*is_inside.shape, one.shape[1]), fill) for one, fill in ((data.y, np.nan), (data.u, 0.0)))
        y[is_inside], u[is_inside] = data.y, data.u
        self._batch, self._panels = Batch(structure.layout, objective.initial, structure.as_maps or (), y, u), len(y)

    @staticmethod
    def pays(data: Dataset) -> bool:
        """Return whether the panels fill the lanes, and too few are alike for the engine to share their covariances."""
        count = len(data.lengths)
        is_even = data.lengths.max() * count < 2 * len(data.y)
        return (
            count >= LANES
            and is_even
            and len(data.batches) > count / 2
            and data.runs[:, 1].sum() < 200 * len(data.runs)
        )

    def evaluate(self, params: np.ndarray, check: bool) -> tuple[float, np.ndarray] | None:
        """Return the log-likelihood and its gradient, or None if a panel has none or is ill-conditioned."""
        found = self._batch.evaluate(np.tile(params, (self._panels, 1)), np.arange(self._panels), check=check)
        llf = float(found.llf.sum())
        return None if llf == -np.inf or found.ill_conditioned.any() else (llf, found.gradient.sum(axis=0))
