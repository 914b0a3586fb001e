"""The covariance of the estimates: held whole, or in factors where the whole would not fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from statespace_em.data.checks import check_memory
from statespace_em.information.coefficients import CoefficientCovariance
from statespace_em.reporting.notes import Note

_no_positions = partial(np.empty, 0, dtype=int)


@dataclass(frozen=True)
class Covariance:
    """The covariance of `size` estimates, NaN for those that have none, with what casts doubt on it.

    Attributes
    ----------
    dense : ndarray or None
        The covariance of the parameters that are not in `index`; None if no covariance was computed.
    index, coefs : optional
        A matrix of parameters that are independent of the others but for `extra`, and their covariance.
    extra : ndarray, optional
        Columns whose outer products are added to all that.
    of_zeros : ndarray, optional
        Further such columns, which it would have if the variances at zero were not taken as known.
    boundary, flat, rising : ndarray
        Variances that are zero, or whose block is singular; parameters in a direction without curvature; and those in
        one where the likelihood curves upward.
    shrinkage : float
        The degrees of freedom that a prior takes. The covariance is then the posterior's.
    notes : sequence of Note
        The doubts, as the user reads them.
    """

    size: int
    dense: np.ndarray | None = None
    index: np.ndarray | None = None  # type: ignore[assignment]
    coefs: CoefficientCovariance | None = None
    extra: np.ndarray | None = None
    of_zeros: np.ndarray | None = None
    boundary: np.ndarray = field(default_factory=_no_positions)
    flat: np.ndarray = field(default_factory=_no_positions)
    rising: np.ndarray = field(default_factory=_no_positions)
    shrinkage: float = 0.0
    notes: Sequence[Note] = ()

    @classmethod
    def missing(cls, size: int, cause: Exception) -> "Covariance":
        """Return no covariance, with a note that gives the `cause`."""
        return cls(size, notes=[Note(f"There are no standard errors: {cause}.", "HessianInversionWarning")])

    @property
    def is_computed(self) -> bool:
        """Whether there is a covariance. Without one, all its entries are NaN."""
        return self.dense is not None

    @property
    def _dense(self) -> np.ndarray:
        return np.broadcast_to(np.nan, (self.size, self.size)) if self.dense is None else self.dense

    @property
    def _extra(self) -> np.ndarray:
        return np.empty((self.size, 0)) if self.extra is None else self.extra

    @cached_property
    def _others(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.size), [] if self.index is None else self.index)

    @cached_property
    def _entries(self) -> np.ndarray:
        """Each parameter's place in `index`, or -1."""
        assert self.index is not None
        places = np.full(self.size, -1)
        places[self.index.ravel()] = np.arange(self.index.size)
        return places

    @cached_property
    def variances(self) -> np.ndarray:
        """The diagonal."""
        out = np.empty(self.size)
        out[self._others] = self._dense.diagonal()
        if self.coefs is not None:
            out[self.index] = self.coefs.variances
        return out + np.einsum("ij,ij->i", self._extra, self._extra)

    def block(self, which: np.ndarray) -> np.ndarray:
        """Return the covariance of some parameters, which are all in `index` if there is one."""
        own = self._dense[np.ix_(which, which)] if self.coefs is None else self.coefs.block(self._entries[which])
        return own + self._extra[which] @ self._extra[which].T

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return the covariance times a vector or columns, leaving out the parameters that have none."""
        out, known = np.zeros(vector.shape), np.flatnonzero(~np.isnan(self._dense.diagonal()))
        for first in range(0, len(known), 256):
            rows = known[first : first + 256]
            out[self._others[rows]] = np.nan_to_num(self._dense[rows], copy=False) @ vector[self._others]
        if self.coefs is not None:
            out.T[..., self.index] = self.coefs.times(vector.T[..., self.index])
        return out + self._extra @ (self._extra.T @ vector)

    def whole(self) -> np.ndarray:
        """Return the covariance as one array."""
        if self.dense is None or self.index is not None:
            advice = "bse, conf_int, rpdc and test_causality do without it."
            check_memory(16.0 * self.size**2, f"the covariance matrix of {self.size:,} parameters", advice)
        if self.index is None and self.extra is None:
            return self._dense.copy() if self.dense is None else self.dense
        out, unknown = self._extra @ self._extra.T, np.isnan(self.variances)
        if self.index is None:
            out += self._dense
            return out
        out[np.ix_(self._others, self._others)] += self._dense
        out[np.ix_(self.index.ravel(), self.index.ravel())] = self.block(self.index.ravel())
        out[unknown, :] = out[:, unknown] = np.nan
        return out

    def among(self, free: np.ndarray, size: int) -> "Covariance":
        """Return the same as the parameters `free` of `size`, of which the rest are fixed."""
        if len(free) == size:
            return self
        index = None if self.index is None else free[self.index]
        others = np.setdiff1d(np.arange(size), [] if index is None else index)
        places, matrix = np.searchsorted(others, free[self._others]), np.full((len(others), len(others)), np.nan)
        matrix[np.ix_(places, places)] = self._dense
        extra = np.zeros((size, self._extra.shape[1]))
        extra[free] = self._extra
        positions = {name: free[getattr(self, name)] for name in ("boundary", "flat", "rising")}
        return Covariance(size, matrix, index, self.coefs, None if self.extra is None else extra, **positions)

    def with_zeros_unknown(self) -> "Covariance":
        """Return the covariance that does not take the variances at zero as known."""
        if self.of_zeros is None:
            return self
        return replace(self, extra=np.hstack([self._extra, self.of_zeros]), of_zeros=None)

    def zeros(self, params: np.ndarray) -> np.ndarray:
        """Return the positions of the variances that are estimated as zero: within a tenth of a standard error."""
        return self.boundary[~(params[self.boundary] ** 2 > 0.01 * self.variances[self.boundary])]

    def with_block(self, which: np.ndarray, block: np.ndarray) -> "Covariance":
        """Return the covariance in which the parameters `which` have `block`, and are independent of the others."""
        if self.dense is None:
            return self
        matrix = self.whole().copy()
        matrix[which, :] = matrix.T[which, :] = 0 * matrix.diagonal()
        matrix[np.ix_(which, which)] = block
        return replace(self, dense=matrix, index=None, coefs=None, extra=None)

    def saved(self) -> dict[str, Any]:
        """Return the arrays as a saved file holds them."""
        if self.dense is None:
            return {}
        parts = {"matrix": self.dense} | {name: getattr(self, name) for name in ("extra", "shrinkage", "boundary")}
        return parts if self.coefs is None else parts | {"index": self.index} | self.coefs.saved()

    @classmethod
    def restored(cls, parts: dict[str, Any] | np.ndarray, size: int, notes: list[Note]) -> "Covariance":
        """Invert `saved`. Format version 1 holds the matrix alone."""
        given: dict[str, Any] = {"matrix": parts} if isinstance(parts, np.ndarray) else parts
        coefs = CoefficientCovariance.restored(given) if given.get("kronecker") else None
        rest = {name: given[name] for name in ("index", "extra", "shrinkage", "boundary") if name in given}
        return cls(size, given.get("matrix"), coefs=coefs, notes=notes, **rest)


class CovarianceEstimator(Protocol):
    """An approximate information that gives a covariance, and roughly the memory that this needs."""

    @property
    def covariance_bytes(self) -> float: ...  # noqa: D102

    def covariance(self, params: np.ndarray) -> Covariance: ...  # noqa: D102
