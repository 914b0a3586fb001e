"""The EM loop."""

from dataclasses import dataclass

import numpy as np

from statespace_em.data.arguments import check_stopping
from statespace_em.optimize.acceleration import ACCELERATIONS, Point, Stalled
from statespace_em.optimize.objective import EMProblem
from statespace_em.runtime.progress import stage, tick


@dataclass(frozen=True)
class EMRun:
    """The outcome of `run_em`.

    Attributes
    ----------
    params : ndarray
        The last good estimate.
    llf, penalty : list of float
        Their values at the start and after each iteration.
    converged : bool
        Whether the criterion was met.
    reason : str
        Why the loop stopped.
    """

    params: np.ndarray
    llf: list[float]
    penalty: list[float]
    converged: bool
    reason: str

    @property
    def iterations(self) -> int:
        """Number of iterations taken."""
        return len(self.llf) - 1

    @property
    def objective(self) -> float:
        """The last log-likelihood less its penalty."""
        return self.llf[-1] - self.penalty[-1]


def run_em(
    problem: EMProblem,
    params: np.ndarray,
    maxiter: int,
    tol: float,
    criterion: str = "loglike",
    acceleration: str | None = "squarem",
) -> EMRun:
    """Iterate EM from `params`, where the likelihood must exist.

    Parameters
    ----------
    problem : EMProblem
        The model.
    params : ndarray
        The start.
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
    point = Point(params, problem.e_step(params), problem.penalty(params))
    iterate = ACCELERATIONS[acceleration](problem, problem.scale(params, point.expectation))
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
            if criterion == "params" or iteration % 16 == 0:
                iterate.scale = problem.scale(point.params, point.expectation)
            if criterion == "params":
                change = np.max(np.abs(point.params - previous.params) / iterate.scale, initial=0.0)
            else:
                change = (point.objective - previous.objective) / problem.nobs
            if change < tol:
                converged, reason = True, f"the change in {criterion} fell below tol={tol:g}"
                break
    return EMRun(point.params, llf, penalty, converged, reason)
