"""The errors of a statsmodels model's estimates: their covariance, and the bias from a start that is not vague."""

from typing import Any, NamedTuple, Self

import numpy as np

from statespace_em.data.arguments import listing
from statespace_em.engine import Infeasible
from statespace_em.information.covariance import Covariance
from statespace_em.optimize.convergence import hessian_at
from statespace_em.optimize.curvature import FLAT, Curvatures, Hessian, Neighbourhood
from statespace_em.optimize.outcomes import Run
from statespace_em.reporting.notes import Note, identification_notes
from statespace_em.statsmodels_fit.objective import ModelObjective
from statespace_em.statsmodels_fit.translation import initial_kinds

# A parameter takes part in a direction that moves it by this share of what the local coordinates can.
_INVOLVED = 1e-3


class _Ends(NamedTuple):
    """Which free parameters are at the end of their transform.

    Attributes
    ----------
    turns, levels : ndarray
        Where it turns back, as a square does, and where it levels off, as that of an MA root does.
    spread : ndarray
        For one that turns, the square of its move over a standard error of its coordinate.
    """

    turns: np.ndarray
    levels: np.ndarray
    spread: np.ndarray

    @classmethod
    def at(cls, objective: ModelObjective, x: np.ndarray, variances: np.ndarray) -> Self:
        """Judge by how far each parameter moves, a tenth of its coordinate's standard error ahead and behind."""
        free, steps = objective.free, np.diag(np.sqrt(variances)) / 10
        moved = [objective.transform(x + sign * steps)[np.arange(len(free)), free] for sign in (1, -1)]
        moves = moved - objective.params_at(x)[free]
        ahead, behind = np.where(np.isfinite(moves).all(axis=0), moves, 0.0)
        turns = ahead * behind > 0
        return cls(turns, ~turns & (abs(ahead + behind) > abs(ahead - behind) / 2), (50 * (ahead + behind)) ** 2)


def _inverse(near: Neighbourhood, curvatures: Curvatures) -> np.ndarray:
    """Return the covariance of the coordinates along the directions in which the likelihood curves down."""
    is_curved = curvatures.values > FLAT
    steps = near.root @ curvatures.vectors[:, is_curved] / np.sqrt(near.objective.nobs * curvatures.values[is_curved])
    return steps @ steps.T


def _involved(directions: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return which parameters move along some local `vectors`, given their change along each local coordinate."""
    moves = directions @ (vectors / np.linalg.norm(vectors, axis=0))
    return np.linalg.norm(moves, axis=1) > _INVOLVED * np.linalg.norm(directions, axis=1)


def _decompose(objective: ModelObjective, hessian: Hessian) -> tuple[Curvatures, _Ends]:
    """Return the curvatures in the coordinates, and the ends that those are at."""
    near, information, found = hessian
    found = found or Curvatures.of(information)
    ends = _Ends.at(objective, near.params, _inverse(near, found).diagonal())
    if found.flat.size or not ends.levels.any():
        return found, ends
    # Where a transform levels off, what is left of the slope passes for curvature.
    bend = objective.transform_curvature(near.params, np.flatnonzero(ends.levels))
    straight = Curvatures.of(information + near.root.T @ bend @ near.root / objective.nobs)
    return found if straight.upward.size > found.upward.size else straight, ends


def covariance(objective: ModelObjective, run: Run) -> tuple[np.ndarray, list[Note]]:
    """Carry the inverse Hessian through the model's transform, at the point where that Hessian was taken."""
    names, free = np.array(objective.names), objective.free
    try:
        hessian = run.hessian or hessian_at(objective, run.params)
        near, (curvatures, ends) = hessian.near, _decompose(objective, hessian)
    except Infeasible as error:
        missing = Covariance.missing(len(names), error)
        return missing.whole(), list(missing.notes)
    jacobian = objective.transform.matrix(near.params)[: len(names)]
    cov = jacobian @ _inverse(near, curvatures) @ jacobian.T
    # A direction may be flat only in the coordinates, which can run off while the model's own parameters stay put.
    flat, rising = (_involved(jacobian @ near.root, vectors) for vectors in (curvatures.flat, curvatures.upward))
    cov[flat | rising, :] = cov[:, flat | rising] = np.nan
    turns = ends.turns & (cov[free, free] < ends.spread)
    cov[free, free] += np.where(turns, ends.spread, 0.0)
    # So far out that no curvature is left, a transform shows that it has levelled off by its slope.
    slopes = np.abs(jacobian[free, np.arange(len(free))]) * np.maximum(np.abs(near.params[: len(free)]), 1)
    is_level = flat[free] & (slopes < _INVOLVED * np.abs(objective.params_at(near.params)[free]))
    fixed, edge = np.delete(np.arange(len(names)), free), free[turns | ends.levels | is_level]
    cov[fixed, :] = cov[:, fixed] = np.nan
    text = (
        f"On the boundary, as a variance of zero or a unit root is: {listing(names[edge].tolist(), 20)}. Wald tests do "
        "not hold."
    )
    notes = [Note(text, "EstimationWarning")] if len(edge) else []
    return cov, notes + identification_notes(names[flat], names[rising], "Hessian")


def start_bias(smoothed: Any, start: Any) -> float:
    """Return by how many standard errors an approximately diffuse `start` has moved the first `smoothed` states.

    Where a share s of the start's variance is left after smoothing, the data alone would move the state 1 / (1 - s)
    times as far from the start's mean, and leave it a variance of s / (1 - s).
    """
    vague = np.flatnonzero(initial_kinds(start) == "approximate_diffuse")
    if not len(vague) or smoothed.smoothed_state is None or smoothed.smoothed_state_cov is None:
        return 0.0
    scale = np.sqrt(smoothed.predicted_state_cov[vague, vague, 0]) + 1e-150
    shares, directions = np.linalg.eigh(smoothed.smoothed_state_cov[vague[:, None], vague, 0] / np.outer(scale, scale))
    moves = (smoothed.smoothed_state[vague, 0] - smoothed.predicted_state[vague, 0]) / scale @ directions
    shares = shares.clip(0, 1 - 1e-14)
    return float(np.sqrt(moves**2 @ (shares / (1 - shares))))
