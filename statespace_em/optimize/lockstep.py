"""BFGS from many starts at once. In each round, every unfinished run has one trial point evaluated."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress

import numpy as np

from statespace_em.engine import BFGSRuns, Infeasible, RunStatus
from statespace_em.optimize.objective import Objective, batch_of, penalty_at, value_or_minus_inf, why_unbounded
from statespace_em.optimize.optimizer import Optimizer
from statespace_em.optimize.outcomes import LOCKSTEP, TOLERANCE, Run
from statespace_em.optimize.quasi_newton import settling_iterations
from statespace_em.runtime.progress import stage, tick

# Given the coordinates of some runs' trial points and the numbers of those runs, the values and the gradients.
Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# The most that a first step may promise, for each row. Starts share one metric, which may suit some of them badly.
_FIRST_RISE = 1.0
# A run ends once its quasi-Newton step promises less than this. The Hessian there is then that at the maximum to about
# four digits, and on a ridge, where the step is far too short, the run does not end early.
_PROMISE = 1e-4 * TOLERANCE
# Most runs that are held at once, each with its inverse Hessian.
MOST_RUNS = 256
_REASONS: dict[int, str] = {
    RunStatus.CONVERGED: "the gradient vanished",
    RunStatus.STALLED: "bfgs found no higher point",
    RunStatus.INFEASIBLE: "the likelihood does not exist at the start",
    RunStatus.DROPPED: "the run was dropped",
}


class Lockstep:
    """Up to `capacity` runs of BFGS on `objective`. No run depends on the others.

    Parameters
    ----------
    objective : Objective
        Its coordinates and its number of rows are those of every run.
    root : ndarray
        The metric that the runs share at first: its columns are steps of about unit information per row.
    optimizer : Optimizer
        Only its `maxiter` and `callback` are used.
    capacity : int
        Most runs.
    evaluate : callable, optional
        Replaces the objective's batch, so that each run can have an objective of its own.

    Attributes
    ----------
    state : BFGSRuns
        The point, value, status and counts of each run.
    count : int
        The number of runs begun.
    active : ndarray
        The numbers of those that have not ended.
    """

    def __init__(
        self,
        objective: Objective,
        root: np.ndarray,
        optimizer: Optimizer,
        capacity: int,
        evaluate: Evaluate | None = None,
    ) -> None:
        self.objective, self.optimizer, self._inverse = objective, optimizer, root @ root.T / objective.nobs
        self.state = BFGSRuns(capacity, len(root), _FIRST_RISE * objective.nobs, _PROMISE, optimizer.maxiter)
        self.count, self.active, batch = 0, np.empty(0, dtype=np.intp), batch_of(objective)
        self._can_diverge = objective.degeneracy is not None
        self._evaluate = evaluate or (lambda x, _: batch.at_coordinates(x))

    def add(self, x: np.ndarray, has_own_metric: Sequence[bool] = ()) -> None:
        """Begin a run at each row of the coordinates `x`: in the shared metric, or in the objective's at that row."""
        new = np.arange(self.count, self.count + len(x))
        if not self.count:
            self._first = x[0]
        self.state.trial[new], self.state.inverse[new] = x, self._inverse
        for number in compress(new, has_own_metric):
            with suppress(Infeasible):
                root = self.objective.metric(self.objective.coordinates.constrain(self.state.trial[number]))
                self.state.inverse[number] = root @ root.T / self.objective.nobs
        self.count, self.active = self.count + len(x), np.concatenate([self.active, new])

    def advance(self, rounds: float = np.inf) -> None:
        """Take so many rounds, or fewer if all runs end."""
        state, callback = self.state, self.optimizer.callback
        while rounds > 0 and len(active := self.active):
            before = None if callback is None else state.iterations[active]
            if state.advance(active, *self._evaluate(state.trial[active], active)):
                self.active = active[state.status[active] == 0]
            if callback is not None:
                for x in state.x[active[state.iterations[active] > before]]:
                    callback(x)
            rounds -= 1
            if self._can_diverge:
                self._stop_diverging()
            tick()

    def _stop_diverging(self) -> None:
        """Now and then, end the runs that are on their way to an unbounded likelihood, before anything overflows."""
        state, constrain = self.state, self.objective.coordinates.constrain
        is_due = state.evaluations[self.active] % settling_iterations(len(self._inverse)) == 0
        for place, number in zip(np.flatnonzero(is_due), self.active[is_due], strict=True):
            with suppress(Infeasible):
                is_due[place] = bool(
                    why_unbounded(self.objective, constrain(state.x[number]), [constrain(self._first)])
                )
        self.end(is_due, RunStatus.DROPPED)

    def end(self, which: np.ndarray, status: int) -> None:
        """End the `active` runs for which this mask is true."""
        self.state.status[self.active[which]] = status
        self.active = self.active[~which]

    def result(self, number: int, begun: Run) -> Run:
        """Return how far a run has come, which began at `begun`."""
        state, status = self.state, int(self.state.status[number])
        reason = _REASONS.get(status, f"bfgs reached maxiter={self.optimizer.maxiter}")
        params, value = self.objective.coordinates.constrain(state.x[number]), float(state.value[number])
        if status == RunStatus.STALLED:
            # Rounding has stopped it, and may have raised its value.
            value = value_or_minus_inf(self.objective, params)
        if value == -np.inf:
            return begun.failed(reason)
        iterations, converged = begun.iterations + int(state.iterations[number]), status == RunStatus.CONVERGED
        return Run(params, value, iterations, converged, reason, LOCKSTEP, begun.em_llf, begun.em_penalty, None, True)


def begin_runs(objective: Objective, points: Sequence[np.ndarray]) -> list[Run]:
    """Return a run without iterations at each of the `points` where the likelihood exists."""
    values = batch_of(objective).at_params(np.array(points))[0].tolist() if len(points) else []
    begun = [
        (at, value, penalty_at(objective, at)) for at, value in zip(points, values, strict=True) if value > -np.inf
    ]
    return [Run(at, value, em_llf=[value + penalty], em_penalty=[penalty]) for at, value, penalty in begun]


def coordinates_of(objective: Objective, runs: Sequence[Run]) -> np.ndarray:
    """Return the coordinates of each run's point, as rows."""
    return objective.coordinates.unconstrain(np.reshape([run.params for run in runs], (-1, objective.coordinates.size)))


def run_together(
    objective: Objective, runs: Sequence[Run], optimizer: Optimizer, root: np.ndarray | None = None
) -> list[Run]:
    """Carry all the `runs` on to their ends, in the metric `root`, which by default is that of the first."""
    root, found = objective.metric(runs[0].params) if root is None else root, []
    with stage("BFGS"):
        for first in range(0, len(runs), MOST_RUNS):
            some = runs[first : first + MOST_RUNS]
            lockstep = Lockstep(objective, root, optimizer, len(some))
            lockstep.add(coordinates_of(objective, some))
            lockstep.advance()
            found += [lockstep.result(number, run) for number, run in enumerate(some)]
    return found
