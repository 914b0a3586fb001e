"""The errors of a statsmodels model's estimates: their covariance, and the bias from a start that is not vague."""

from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from statespace_em.data.arguments import listing
from statespace_em.engine import Infeasible
from statespace_em.information.covariance import Covariance
from statespace_em.information.inversion import invert_information
from statespace_em.optimize.curvature import Hessian, Neighbourhood
from statespace_em.optimize.outcomes import Run
from statespace_em.reporting.notes import Note, identification_notes
from statespace_em.statsmodels_fit.objective import StatsmodelsLikelihood
from statespace_em.statsmodels_fit.translation import Translation, start_kinds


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
    def at(cls, translation: Translation, x: np.ndarray, found: Covariance) -> Self:
        """Judge by how far each parameter moves, a tenth of its coordinate's standard error ahead and behind."""
        centre, moves = translation.constrain(x), np.zeros((2, len(translation.free)))
        steps = np.diag(np.nan_to_num(np.sqrt(found.variances))) / 10
        for j, own in enumerate(translation.free):
            with suppress(Infeasible):
                moves[:, j] = [translation.constrain(x + sign * steps[j])[own] - centre[own] for sign in (1, -1)]
        ahead, behind = np.where(np.isfinite(moves).all(axis=0), moves, 0.0)
        turns = ahead * behind > 0
        return cls(turns, ~turns & (abs(ahead + behind) > abs(ahead - behind) / 2), (50 * (ahead + behind)) ** 2)


def _invert(objective: StatsmodelsLikelihood, hessian: Hessian) -> tuple[Covariance, _Ends]:
    """Return the covariance of the coordinates, and the ends that they are at."""
    (near, information, _), found = hessian, invert_information(*hessian)
    ends = _Ends.at(objective.translation, near.params, found)
    if len(found.flat) or not ends.levels.any():
        return found, ends
    # Where a transform levels off, what is left of the slope passes for curvature.
    bend = objective.transform_curvature(near.params, np.flatnonzero(ends.levels))
    straight = invert_information(near, information + near.root.T @ bend @ near.root / objective.nobs)
    return found if len(straight.rising) > len(found.rising) else straight, ends


def covariance(objective: StatsmodelsLikelihood, run: Run) -> tuple[np.ndarray, list[Note]]:
    """Carry the inverse Hessian through the model's transform, at the point where that Hessian was taken."""
    translation = objective.translation
    names, free = np.array(translation.model.param_names), translation.free
    try:
        near = run.hessian.near if run.hessian else Neighbourhood(objective, run.params)
        found, ends = _invert(objective, run.hessian or Hessian(near, near.hessian_information()))
    except Infeasible as error:
        missing = Covariance.missing(len(names), error)
        return missing.whole(), list(missing.notes)
    jacobian = objective.transform.matrix(translation.constrain, near.params)[: len(names)]
    cov = jacobian @ (jacobian @ found.whole()).T
    turns = ends.turns & (cov[free, free] < ends.spread)
    cov[free, free] += np.where(turns, ends.spread, 0.0)
    fixed, edge = np.delete(np.arange(len(names)), free), free[turns | ends.levels]
    cov[fixed, :] = cov[:, fixed] = np.nan
    flat, rising = (
        names[abs(jacobian) @ np.isin(np.arange(len(near.x)), which) > 0] for which in (found.flat, found.rising)
    )
    text = (
        f"On the boundary, as a variance of zero or a unit root is: {listing(names[edge].tolist(), 20)}. Wald tests do "
        "not hold."
    )
    return cov, [Note(text, "EstimationWarning")] * bool(len(edge)) + identification_notes(flat, rising, "Hessian")


def start_pull(smoothed: Any, start: Any) -> float:
    """Return by how many standard errors an approximately diffuse `start` has moved the first `smoothed` states.

    Where a share s of the start's variance is left after smoothing, the data alone would move the state 1 / (1 - s)
    times as far from the start's mean, and leave it a variance of s / (1 - s).
    """
    vague = np.flatnonzero(start_kinds(start) == "approximate_diffuse")
    if not len(vague) or smoothed.smoothed_state is None or smoothed.smoothed_state_cov is None:
        return 0.0
    scale = np.sqrt(smoothed.predicted_state_cov[vague, vague, 0]) + 1e-150
    shares, directions = np.linalg.eigh(smoothed.smoothed_state_cov[vague[:, None], vague, 0] / np.outer(scale, scale))
    moves = (smoothed.smoothed_state[vague, 0] - smoothed.predicted_state[vague, 0]) / scale @ directions
    shares = shares.clip(0, 1 - 1e-14)
    return float(np.sqrt(moves**2 @ (shares / (1 - shares))))
