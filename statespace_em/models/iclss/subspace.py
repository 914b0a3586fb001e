"""The model on channels of short rank, which it explains within the subspace that they fill.

It keeps all its channels. The loadings of the dependent ones follow from the others', and the sensors' noise is
projected onto the subspace, as a change of reference projects it. The empty directions hold white noise of a tiny fixed
variance. That is independent of all else, so it keeps the likelihood finite without moving any estimate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from statespace_em.data.arguments import listing
from statespace_em.data.rank import null_space
from statespace_em.engine import Evaluation, Quadratic, System
from statespace_em.likelihood.em import LinearEM
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.likelihood.mstep import MStep
from statespace_em.parameters.patterns import Parameters, Pattern, fixed_pattern
from statespace_em.parameters.structure import Structure
from statespace_em.reporting.notes import Note

# The least variance of an empty direction, as a share of its channels' if all directions were empty. With less, the
# terms of the engine's lagged products would cancel.
_EMPTY = 3e-4


def find_subspace(y: np.ndarray, rank: int | None, n_sources: int, has_mean: bool) -> tuple[np.ndarray, ...]:
    """Return the fields of the `Subspace` of `y`, or none if its rank is full."""
    found = null_space(y, rank)
    # Sources that fill the subspace can leave the rest to the sensors' noise, which it may well be.
    if found is None or (rank is None and not found.is_exact and y.shape[1] - len(found.dependent) <= n_sources):
        return ()
    relations = found.relations / np.linalg.norm(found.relations, axis=0)
    null = relations @ np.linalg.inv(np.linalg.cholesky(relations.T @ relations)).T
    rows = y[~np.isnan(y).any(axis=1)]
    rows -= has_mean * rows.mean(axis=0)
    least = _EMPTY * null.shape[1] / len(null) * np.mean(rows**2, axis=0) @ null**2
    return null, np.maximum(np.mean((rows @ null) ** 2, axis=0), least), found.dependent


@dataclass(frozen=True, eq=False)
class Subspace:
    """The orthonormal empty directions, their variances, and as many channels that the others determine."""

    null: np.ndarray
    variances: np.ndarray
    dependent: np.ndarray

    @cached_property
    def kept(self) -> np.ndarray:
        """The other channels."""
        return np.delete(np.arange(len(self.null)), self.dependent)

    @cached_property
    def projector(self) -> np.ndarray:
        """The orthogonal projection onto the subspace."""
        return np.eye(len(self.null)) - self.null @ self.null.T

    @cached_property
    def lift(self) -> np.ndarray:
        """The matrix that adds to each dependent channel what the others imply for it."""
        lift, null = np.eye(len(self.null)), self.null
        lift[np.ix_(self.dependent, self.kept)] = -np.linalg.solve(null[self.dependent].T, null[self.kept].T)
        return lift

    def noise_pattern(self, parameters: Parameters, spec: Any, channels: list[str]) -> tuple[Pattern, bool]:
        """Return the pattern of `obs_cov`, and whether it is that of all sensors before the projection.

        It is, if it is diagonal and the projection leaves its variances apart. Otherwise it describes the kept
        channels alone, and the dependent ones inherit their noise.
        """
        whole = Parameters().covariance(spec, "obs_cov", channels)
        is_diagonal = not np.triu(whole.support, 1).any()
        if whole.varying is not None or (is_diagonal and np.linalg.eigvalsh(self.projector**2)[0] > 1e-4):
            return parameters.covariance(spec, "obs_cov", channels), True
        square, pattern = np.ix_(self.kept, self.kept), fixed_pattern(np.zeros(whole.base.shape))
        spec = spec if isinstance(spec, str) else np.array(spec, dtype=object)[square].tolist()
        own = parameters.covariance(spec, "obs_cov", [channels[i] for i in self.kept])
        pattern.index[square], pattern.base[square] = own.index, own.base
        return pattern, False

    def notes(self, y: np.ndarray, names: list[str]) -> list[Note]:
        """Say what is done about the rank and what the likelihood then means, and whether `y` leaves the subspace."""
        left = y[~np.isnan(y).any(axis=1)] @ self.null
        constant = -0.5 * len(left) * np.log(2 * np.pi * self.variances).sum()
        text = (
            f"The {len(names)} channels have rank {len(self.kept)}, so the sources and the noise are fitted within "
            f"that subspace. The loadings of {listing([names[i] for i in self.dependent])} follow from the others', "
            "and their trend and regressors count from what the others imply. llf is the log density in the subspace "
            f"plus up to {constant:.6g} for the empty directions: compare it only with other fits of these data at "
            "this rank."
        )
        outside = (
            "These data leave that subspace. The sources are found from the part within it, but llf and the "
            "residuals mean little; give the data the same reference and cleaning as those that were fitted."
        )
        is_outside = len(left) > 1 and bool((left.var(axis=0) > 10 * self.variances).any())
        return [Note(text)] + [Note(outside, "ValueWarning")] * is_outside


class ProjectedStructure(Structure):
    """A structure whose observation equation is carried into `subspace`, if there is one.

    The patterns describe it before that. In them a dependent channel has no loadings, and its trend and regressors
    are what it has beyond those that the other channels imply. `is_projected` is as from `Subspace.noise_pattern`.
    """

    is_plain = False

    def __init__(self, plain: Structure, subspace: Subspace | None = None, is_projected: bool = False) -> None:
        super().__init__(plain.layout, plain)
        self.subspace, self.is_projected = subspace, is_projected

    @cached_property
    def maps(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices that carry the coefficients and the noise of the patterns to the channels."""
        if (subspace := self.subspace) is None:
            return np.eye(self.layout.k_endog), np.eye(self.layout.k_endog)
        return subspace.lift, subspace.projector if self.is_projected else subspace.lift

    @cached_property
    def has_independent_noise(self) -> bool:
        """Whether the observation covariance is diagonal, which in a subspace it is not."""
        return self.subspace is None and super().has_independent_noise

    @property
    def kept(self) -> np.ndarray | slice:
        """The channels whose loadings are their own."""
        return slice(None) if self.subspace is None else self.subspace.kept

    def pack(self, params: np.ndarray) -> np.ndarray:
        """Return the packed matrices at `params`."""
        flat = super().pack(params)
        if (subspace := self.subspace) is not None:
            system, (lift, carry) = self.layout.unpack(flat), self.maps
            cov = carry @ system.obs_cov @ carry.T + (subspace.null * subspace.variances) @ subspace.null.T
            system.obs_coef[:], system.obs_cov[:] = lift @ system.obs_coef, (cov + cov.T) / 2
        return flat

    @cached_property
    def as_maps(self) -> tuple[Quadratic, ...] | None:
        """`pack`, for a `Batch`. Recordings of short rank have too many channels for one."""
        return super().as_maps if self.subspace is None else None

    def pullback(self, params: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient with respect to the packed matrices into the score."""
        if self.subspace is not None:
            system, (lift, carry) = self.layout.unpack(gradient := gradient.copy()), self.maps
            system.obs_coef[:], system.obs_cov[:] = lift.T @ system.obs_coef, carry.T @ system.obs_cov @ carry
        return self.total(gradient)

    def nearest(self, system: System) -> np.ndarray:
        """Return the parameters whose matrices are closest to `system`, within the subspace."""
        if (subspace := self.subspace) is not None:
            projector, coef = subspace.projector, system.obs_coef.copy()
            coef[subspace.dependent] -= subspace.lift[np.ix_(subspace.dependent, subspace.kept)] @ coef[subspace.kept]
            cov = projector @ system.obs_cov @ projector
            if self.is_projected:
                cov = np.diag(np.maximum(np.linalg.solve(projector**2, cov.diagonal()), 0))
            system = system._replace(obs_coef=coef, obs_cov=cov)
        return super().nearest(system)

    def fixing(self, fixed: dict[int, float]) -> "ProjectedStructure":
        """Return the structure of the remaining parameters when some are held at given values."""
        return ProjectedStructure(super().fixing(fixed), self.subspace, self.is_projected)


class _ProjectedStep(MStep):
    """The M-step with the noise before the projection as missing data. The dependent channels' means do not move."""

    structure: ProjectedStructure

    def __init__(self, structure: ProjectedStructure, n_rows: int, n_panels: int) -> None:
        super().__init__(structure, n_rows, n_panels)
        self._means = np.setdiff1d(np.delete(structure.patterns.obs_input, structure.kept, axis=0), -1)
        self.unmoved = np.union1d(self.unmoved, self._means)

    def __call__(self, params: np.ndarray, evaluation: Evaluation) -> np.ndarray:
        structure, new = self.structure, super().__call__(params, evaluation)
        index, carry = structure.patterns.obs_cov, structure.maps[1]
        cov = structure.layout.unpack(Structure.pack(structure, params)).obs_cov
        slope = carry.T @ structure.layout.unpack(evaluation.gradient).obs_cov @ carry
        change = np.bincount(index[index >= 0], (2 * cov @ slope @ cov)[index >= 0], len(params))
        own = np.setdiff1d(np.r_[index.ravel(), self._means], -1)
        new[own] = (params + change / self.counts[1] / np.maximum(structure.uses, 1))[own]
        return new


class _ProjectedEM(LinearEM):
    """Takes the information about the channels' terms back to the patterns."""

    structure: ProjectedStructure

    def shock_information(self, evaluation: Evaluation) -> list[np.ndarray]:
        weights = super().shock_information(evaluation)
        if (subspace := self.structure.subspace) is not None:
            weights[1] = subspace.lift.T @ weights[1] @ subspace.lift
        return weights

    def entry_information(self, evaluation: Evaluation, of_roots: bool) -> np.ndarray:
        information, structure = super().entry_information(evaluation, of_roots), self.structure
        if structure.is_projected:
            index, carry = structure.patterns.obs_cov.diagonal(), structure.maps[1]
            own = np.abs(np.diag(carry.T @ evaluation.obs_information @ carry) / self.nobs) ** (1 if of_roots else 2)
            information[index[index >= 0]] = np.bincount(index[index >= 0], own[index >= 0])[index[index >= 0]]
        return information


class ProjectedLikelihood(LinearLikelihood):
    """The likelihood of a `ProjectedStructure`."""

    structure: ProjectedStructure

    @cached_property
    def mstep(self) -> MStep:
        """The closed-form part of the M-step."""
        step = MStep if self.structure.subspace is None else _ProjectedStep
        return step(self.structure, self.nobs, len(self.data.lengths))

    @property
    def em(self) -> LinearEM:
        """The steps of EM."""
        return _ProjectedEM(self)
