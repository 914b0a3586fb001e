"""The EM loop."""

import numpy as np

from statespace_em.data.arguments import check_stopping
from statespace_em.optimize.acceleration import ACCELERATIONS, Point, Stalled
from statespace_em.optimize.objective import EMSteps
from statespace_em.optimize.outcomes import Run
from statespace_em.runtime.progress import stage, tick

# The scales that weigh an extrapolation change slowly, so they are renewed only after this many iterations.
_RESCALE_EVERY = 16


def run_em(
    steps: EMSteps,
    params: np.ndarray,
    maxiter: int,
    tol: float,
    criterion: str = "loglike",
    acceleration: str | None = "squarem",
) -> Run:
    """Iterate EM from `params`, where the likelihood must exist.

    Parameters
    ----------
    steps : EMSteps
        The model's two steps.
    params : ndarray
        The starting values.
    maxiter : int
        Most iterations.
    tol : float
        Stop when an iteration changes the criterion by less; 0 never stops early.
    criterion : {"loglike", "params"}
        The gain in the objective per row, or the largest change in a parameter in units of its scale. Neither
        depends on the units of the data.
    acceleration : {"squarem", "overrelaxed", None}
        How to lengthen the steps.
    """
    check_stopping(maxiter, tol)
    if criterion not in ("loglike", "params"):
        raise ValueError(f'criterion must be "loglike" or "params", not {criterion!r}')
    if acceleration not in ACCELERATIONS:
        raise ValueError(f'acceleration must be "squarem", "overrelaxed" or None, not {acceleration!r}')
    point = Point(params, steps.e_step(params), steps.penalty(params))
    iterate = ACCELERATIONS[acceleration](steps, steps.scale(params, point.expectation))
    llf, penalty = [point.expectation.llf], [point.penalty]
    converged, reason = False, f"EM reached maxiter={maxiter}"
    with stage("EM", maxiter):
        for iteration in range(1, maxiter + 1):
            previous = point
            try:
                point = iterate(previous)
            except (Stalled, np.linalg.LinAlgError) as error:
                reason = f"EM could not continue at iteration {iteration}: {error}"
                break
            llf.append(point.expectation.llf)
            penalty.append(point.penalty)
            tick(point.objective)
            if criterion == "params" or iteration % _RESCALE_EVERY == 0:
                iterate.scale = steps.scale(point.params, point.expectation)
            if criterion == "params":
                change = np.max(np.abs(point.params - previous.params) / iterate.scale, initial=0.0)
            else:
                change = (point.objective - previous.objective) / steps.nobs
            if change < tol:
                converged, reason = True, f"the change in {criterion} fell below tol={tol:g}"
                break
    return Run(point.params, point.objective, len(llf) - 1, converged, reason, "em", llf, penalty)
