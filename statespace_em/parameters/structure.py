"""Which entries of a linear model's matrices are fixed, free or tied."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from statespace_em.engine import Layout, Quadratic, System
from statespace_em.parameters.coordinates import Block, Coordinates, find_blocks

# The model as three regressions: the fields of System that hold the coefficients and the noise of each.
EQUATIONS = (("state_coef", "state_cov"), ("obs_coef", "obs_cov"), ("initial_mean", "initial_cov"))


# In a vector this long, the zeros beside a diagonal are left untouched, and so take neither time nor memory.
_SPARSE_FROM = 1 << 14


class Terms(NamedTuple):
    """The terms of the entries that are sums: each adds a weight times a parameter, its owner, at a position."""

    positions: np.ndarray = np.empty(0, dtype=int)
    owners: np.ndarray = np.empty(0, dtype=int)
    weights: np.ndarray = np.empty(0)


class Ties:
    """The map from `size` parameters to a vector, whose entries are those at `index`, or `base` where that is -1.

    An entry with `terms` is `base` plus their sum, and its `index` is that of one of them.

    Attributes
    ----------
    uses : ndarray
        The number of entries of each parameter. A term counts twice, so 1 means one entry that is the parameter.
    """

    def __init__(self, base: np.ndarray, index: np.ndarray, size: int, terms: Terms | None = None) -> None:
        self.terms = terms = terms or Terms()
        self.index, self.size = index.copy(), size
        self.index[terms.positions] = -1
        self.base, self.positions = np.where(self.index < 0, base, 0.0), np.flatnonzero(self.index >= 0)
        self.owners, self._given = index[self.positions], np.flatnonzero(self.base)
        self.index[terms.positions], self.has_sums = terms.owners, bool(len(terms.owners))
        self.uses = np.bincount(np.r_[self.owners, terms.owners, terms.owners], minlength=self.size)

    def pack(self, params: np.ndarray) -> np.ndarray:
        """Return the vector at `params`."""
        if len(self.base) < _SPARSE_FROM:
            flat = self.base.astype(params.dtype)
        else:
            flat = np.zeros(len(self.base), params.dtype)
            flat[self._given] = self.base[self._given]
        flat[self.positions] = params[self.owners]
        if self.has_sums:
            np.add.at(flat, self.terms.positions, self.terms.weights * params[self.terms.owners])
        return flat

    def total(self, flat: np.ndarray, power: int = 1) -> np.ndarray:
        """Sum the entries of `flat` that belong to each parameter, each times a `power` of its weight."""
        total = np.bincount(self.owners, flat[self.positions], self.size)
        if not self.has_sums:
            return total
        return total + np.bincount(self.terms.owners, self.terms.weights**power * flat[self.terms.positions], self.size)

    def mean(self, flat: np.ndarray) -> np.ndarray:
        """Return the parameters whose vector is closest to `flat`, or to each of its rows."""
        if flat.ndim > 1 and self.has_sums:
            return np.array([self.mean(row) for row in flat])
        if flat.ndim > 1:
            owners = self.owners + self.size * np.arange(len(flat))[:, None]
            totals = np.bincount(owners.ravel(), flat[:, self.positions].ravel(), len(flat) * self.size)
            return totals.reshape(len(flat), self.size) / np.maximum(self.uses, 1)
        params = self.total(flat - self.base) / np.maximum(self.uses, 1)
        if self.has_sums:
            summed = np.unique(self.terms.owners)
            columns = np.array([self.pack(1.0 * (np.arange(self.size) == one)) - self.base for one in summed])
            params[summed] = np.linalg.lstsq(columns.T, flat - self.base, rcond=None)[0]
        return params

    def fixing(self, fixed: dict[int, float]) -> "Ties":
        """Return the map of the remaining parameters when some are held at given values."""
        values, number = np.zeros(self.size), np.full(self.size + 1, -1)
        values[list(fixed)] = list(fixed.values())
        free = np.setdiff1d(np.arange(self.size), list(fixed))
        number[free] = np.arange(len(free))
        terms = self.terms._replace(owners=number[self.terms.owners])
        terms = Terms(*(part[terms.owners >= 0] for part in terms))
        return Ties(self.pack(values), number[self.index], len(free), terms)


class Structure(Ties):
    """The map from parameters to the matrices that `layout` packs. A subclass that changes `pack` is not `is_plain`."""

    is_plain = True

    def __init__(self, layout: Layout, ties: Ties) -> None:
        super().__init__(ties.base, ties.index, ties.size, ties.terms)
        self.layout = layout

    def system(self, params: np.ndarray) -> System:
        """Return the matrices at `params`."""
        return self.layout.unpack(self.pack(params))

    def pullback(self, params: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient with respect to the packed matrices at `params` into the score."""
        return self.total(gradient)

    @cached_property
    def as_maps(self) -> tuple[Quadratic, ...] | None:
        """`pack`, for a `Batch`; or None where it cannot be written so."""
        linear = Quadratic.affine(self.size, self.base, self.positions, self.owners, 1.0)
        return (linear.plus(self.terms.positions, self.terms.owners, -1, self.terms.weights),)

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
    def multiples(self) -> System:
        """`patterns` with -1 for the sums that are not a positive multiple of one parameter."""
        positions, index = self.terms.positions, self.index.copy()
        is_other = (np.bincount(positions)[positions] > 1) | (self.terms.weights < 0) | (self.base[positions] != 0)
        index[positions[is_other]] = -1
        return self.layout.unpack(index)

    @cached_property
    def summed(self) -> np.ndarray:
        """The parameters that are terms of a sum, or that share a covariance block with one."""
        found = [self.terms.owners]
        found += [b.index.ravel() for own in self._blocks_alone for b in own if np.isin(b.index, found[0]).any()]
        return np.setdiff1d(np.concatenate(found), -1)

    @cached_property
    def active_rows(self) -> int:
        """Number of rows of the state equation, from the top, that hold all its parameters and noise."""
        base, index = self.layout.unpack(self.base), self.patterns
        active = (index.transition >= 0) | (index.state_cov >= 0) | (base.state_cov != 0)
        return int(np.flatnonzero(active.any(axis=1)).max(initial=-1)) + 1

    @cached_property
    def _blocks_alone(self) -> list[list[Block]]:
        base = self.layout.unpack(self.base)
        return [find_blocks(getattr(self.patterns, cov), getattr(base, cov)) for _, cov in EQUATIONS]

    @cached_property
    def blocks(self) -> list[list[Block]]:
        """The covariance blocks of each equation. Ties to an unlike block or coefficient, or sums, make one general."""
        found = self._blocks_alone
        homes: dict[int, set[bytes]] = {}
        for block in (block for blocks in found for block in blocks if block.kind != "fixed"):
            for param in block.index[block.index >= 0].tolist():
                homes.setdefault(param, set()).add(block.index.tobytes() + block.base.tobytes())
        shared = {param for param, places in homes.items() if len(places) > 1} | set(self.coefficients.tolist())
        shared |= set(self.summed.tolist())

        def general(block: Block, cov: str) -> Block:
            return block._replace(kind="general", index=getattr(self.multiples, cov)[np.ix_(block.rows, block.rows)])

        return [
            [b if shared.isdisjoint(b.index.ravel().tolist()) else general(b, cov) for b in blocks]
            for blocks, (_, cov) in zip(found, EQUATIONS, strict=True)
        ]

    @cached_property
    def free_blocks(self) -> dict[str, tuple[np.ndarray, np.ndarray, list[Block]]]:
        """For each of the two noises: the rows of its free lone variances, their parameters, and its larger blocks."""
        out = {}
        for name, blocks in zip(("state_cov", "obs_cov"), self.blocks, strict=False):
            free = [block for block in blocks if block.kind != "fixed"]
            lone = np.array([(b.rows[0], b.index[0, 0]) for b in free if len(b.rows) == 1], dtype=int).reshape(-1, 2)
            out[name] = (lone[:, 0], lone[:, 1], [block for block in free if len(block.rows) > 1])
        return out

    @cached_property
    def has_independent_noise(self) -> bool:
        """Whether the observation covariance is diagonal."""
        return len(self.blocks[1]) == self.layout.k_endog

    @cached_property
    def loaded(self) -> np.ndarray:
        """The states that the design may show."""
        return np.flatnonzero(((self.patterns.design >= 0) | (self.layout.unpack(self.base).design != 0)).any(axis=0))

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The parameters that appear outside the covariances."""
        found = np.concatenate([getattr(self.patterns, coef).ravel() for coef, _ in EQUATIONS])
        return np.unique(found[found >= 0])

    @cached_property
    def coordinates(self) -> Coordinates:
        """Unconstrained coordinates of the parameters."""
        return Coordinates(self.size, [block for blocks in self.blocks for block in blocks])
