"""Which entries of a linear model's matrices are fixed, free or tied."""

from functools import cached_property

import numpy as np

from statespace_em.engine import Layout, System
from statespace_em.estimation.coordinates import Block, Coordinates, find_blocks

# The model as three regressions: the fields of System that hold the coefficients and the noise of each.
EQUATIONS = (("state_coef", "state_cov"), ("obs_coef", "obs_cov"), ("initial_mean", "initial_cov"))


class Ties:
    """The map from `size` parameters to a vector, whose entries are those at `index`, or `base` where that is -1."""

    def __init__(self, base: np.ndarray, index: np.ndarray, size: int) -> None:
        self.index, self.base, self.size = index, np.where(index < 0, base, 0.0), size
        self.positions = np.flatnonzero(index >= 0)
        self.owners = index[self.positions]
        self.uses = np.bincount(self.owners, minlength=self.size)

    def pack(self, params: np.ndarray) -> np.ndarray:
        """Return the vector at `params`."""
        flat = self.base.astype(params.dtype)
        flat[self.positions] = params[self.owners]
        return flat

    def total(self, flat: np.ndarray) -> np.ndarray:
        """Sum the entries of `flat` that belong to each parameter."""
        return np.bincount(self.owners, flat[self.positions], self.size)

    def mean(self, flat: np.ndarray) -> np.ndarray:
        """Return the parameters whose vector is closest to `flat`."""
        return self.total(flat) / np.maximum(self.uses, 1)

    def fixing(self, fixed: dict[int, float]) -> "Ties":
        """Return the map of the remaining parameters when some are held at given values."""
        values, number = np.zeros(self.size), np.full(self.size + 1, -1)
        values[list(fixed)] = list(fixed.values())
        free = np.setdiff1d(np.arange(self.size), list(fixed))
        number[free] = np.arange(len(free))
        return Ties(self.pack(values), number[self.index], len(free))


class Structure(Ties):
    """The map from parameters to the matrices that `layout` packs."""

    def __init__(self, layout: Layout, ties: Ties) -> None:
        super().__init__(ties.base, ties.index, ties.size)
        self.layout = layout

    def system(self, params: np.ndarray) -> System:
        """Return the matrices at `params`."""
        return self.layout.unpack(self.pack(params))

    def pull(self, params: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient with respect to the packed matrices at `params` into the score."""
        return self.total(gradient)

    def nearest(self, system: System) -> np.ndarray:
        """Return the parameters whose matrices are closest to `system`."""
        return self.mean(system.pack())

    def fixing(self, fixed: dict[int, float]) -> "Structure":
        """Return the structure of the remaining parameters."""
        return Structure(self.layout, super().fixing(fixed))

    @cached_property
    def patterns(self) -> System:
        """`index` as matrices."""
        return self.layout.unpack(self.index)

    @cached_property
    def active_rows(self) -> int:
        """Number of rows of the state equation, from the top, that hold all its parameters and noise."""
        base, index = self.layout.unpack(self.base), self.patterns
        active = (index.transition >= 0) | (index.state_cov >= 0) | (base.state_cov != 0)
        return int(np.flatnonzero(active.any(axis=1)).max(initial=-1)) + 1

    @cached_property
    def blocks(self) -> list[list[Block]]:
        """The covariance blocks of each equation. Ties to an unlike block or a coefficient make one general."""
        base = self.layout.unpack(self.base)
        found = [find_blocks(getattr(self.patterns, cov), getattr(base, cov)) for _, cov in EQUATIONS]
        homes: dict[int, set[bytes]] = {}
        for block in (block for blocks in found for block in blocks if block.kind != "fixed"):
            for param in block.index[block.index >= 0].tolist():
                homes.setdefault(param, set()).add(block.index.tobytes() + block.base.tobytes())
        shared = {param for param, places in homes.items() if len(places) > 1} | set(self.coefficients.tolist())
        return [
            [b if shared.isdisjoint(b.index.ravel().tolist()) else b._replace(kind="general") for b in blocks]
            for blocks in found
        ]

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The parameters that appear outside the covariances."""
        found = np.concatenate([getattr(self.patterns, coef).ravel() for coef, _ in EQUATIONS])
        return np.unique(found[found >= 0])

    @cached_property
    def coordinates(self) -> Coordinates:
        """Unconstrained coordinates of the parameters."""
        return Coordinates(self.size, [block for blocks in self.blocks for block in blocks])
