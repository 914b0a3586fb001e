"""The check of a run against the Hessian. It carries on from a slope or a saddle at which the optimiser stopped."""

from dataclasses import replace

import numpy as np

from statespace_em.engine import Batch, Infeasible
from statespace_em.optimize.curvature import CENTRAL_STEP, FLAT, Curvatures, Hessian, Neighbourhood
from statespace_em.optimize.objective import Objective, value_or_minus_inf
from statespace_em.optimize.optimizer import Optimizer
from statespace_em.optimize.outcomes import LOCKSTEP, TOLERANCE, Run
from statespace_em.optimize.quasi_newton import maximize, run_statsmodels, settling_iterations

# Most Hessians in one check. A run that needs more is following an endless ridge.
_MOST_HESSIANS = 21
# Along a curved ridge, the gradient that is left shows up as a curvature of up to about this many times its size.
_CURVATURE_PER_GRADIENT = 30
# A standard deviation that the last Newton steps change by this share is moving onto its boundary.
_MOVED = 0.02
# The gradient down to which BFGS goes on where a curvature is in doubt. Rounding usually ends it sooner.
_EXACT_GRADIENT = 1e-10
# A point that gains less than this moves by a thousandth of a standard error, so its Hessian is still good.
_UNMOVED = 0.01 * TOLERANCE
# Newton steps after the last Hessian. Each gains several digits.
_NEWTON_STEPS = 4
# One Newton step leaves a root that belongs at zero below this, in units of one row's noise.
_ZERO_AFTER_ONE_STEP = 1e-5
# Lengths, in units of one row's noise, of the straight steps from a saddle, and of those from which BFGS starts again.
_SADDLE_STEPS, _RIDGE_STEPS = np.outer(4.0 ** -np.arange(8), (1, -1)).ravel(), (0.25, -0.25, 0.05, -0.05)


def check_maximum(objective: Objective, run: Run, optimizer: Optimizer) -> Run:
    """Return the run with the Hessian's verdict, after carrying on for as long as that finds a higher point.

    A run that only the lockstep has advanced is first given to the optimiser, preconditioned by the same Hessian.
    """
    is_polished = False
    for hessians_left in reversed(range(_MOST_HESSIANS)):
        try:
            check = _Check(objective, run, optimizer)
        except Infeasible as error:
            return run.failed(str(error))
        if run.optimizer == LOCKSTEP and (run := check.refine()).value > check.near.value + _UNMOVED:
            continue
        higher = check.leave_saddle()
        is_maximum = check.is_stationary and higher is None
        run, again = check.accept(is_polished) if is_maximum else check.carry_on(higher, hessians_left)
        if not again:
            break
        is_polished = is_maximum
    return run


def hessian_at(objective: Objective, params: np.ndarray) -> Hessian:
    """Return the Hessian at a point that no check has seen, judged as a check would if the gradient vanishes there."""
    near = Neighbourhood(objective, params)
    information = near.hessian_information()
    curvatures = Curvatures.of(information + near.transform_curvature)
    is_stationary = objective.nobs * curvatures.gain(near.gradient) < TOLERANCE
    return Hessian(near, information, _judged(near, information, curvatures) if is_stationary else None)


def _judged(near: Neighbourhood, information: np.ndarray, curvatures: Curvatures) -> Curvatures:
    """Return the decomposition for standard errors, with zeros for those of the `curvatures` that are not resolved."""
    if (unresolved := near.unresolved(curvatures)).any():
        return Curvatures(np.where(unresolved, 0.0, curvatures.values), curvatures.vectors)
    return curvatures if len(near.boundary) else near.curvatures(information)


def check_together(
    objective: Objective, batch: Batch, x: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take a Newton step from each row of the coordinates `x`, on the data set of `batch` that has its number.

    Return the new points, and which of the old are maxima by the rule of `check_maximum`. `root` is the metric.
    """
    count, size = x.shape
    offsets = CENTRAL_STEP * np.vstack([root.T, -root.T, np.zeros(size)])
    found = batch.evaluate((x[:, None] + offsets).reshape(-1, size), np.arange(count).repeat(len(offsets)), check=False)
    is_exact = (np.isfinite(found.llf) & ~found.ill_conditioned).reshape(count, -1).all(axis=1)
    gradients = found.gradient.reshape(count, -1, size) @ root / objective.nobs
    slopes = (gradients[:, size:-1] - gradients[:, :size]) / (4 * CENTRAL_STEP)
    values, vectors = Curvatures.of(slopes + slopes.swapaxes(1, 2))
    along = gradients[:, -1:] @ vectors
    lengths = along / np.maximum(values[:, None], FLAT)
    is_stationary = objective.nobs * np.sum(along * lengths, axis=(1, 2)) / 2 < TOLERANCE
    x = x + ((lengths * (values[:, None] > FLAT)) @ vectors.swapaxes(1, 2) @ root.T)[:, 0]
    roots = objective.coordinates.roots
    x[:, roots] *= np.abs(x[:, roots]) > _ZERO_AFTER_ONE_STEP * np.linalg.norm(root[roots], axis=1)
    return x, is_exact & is_stationary & (values[:, 0] >= -FLAT)


def is_on_boundary(objective: Objective, run: Run, optimizer: Optimizer) -> bool:
    """Return whether a variance is zero, or a covariance singular, where `run` ended."""
    coordinates = objective.coordinates
    if not coordinates.unconstrain(run.params)[coordinates.roots].all():
        return True
    if run.hessian is None and not (coordinates.size and optimizer.affords_hessians):
        return False
    try:
        return len((run.hessian.near if run.hessian else Neighbourhood(objective, run.params)).boundary) > 0
    except Infeasible:
        return True


class _Check:
    """The Hessian where a run ended. `accept` and `carry_on` return the run, and whether it needs another check."""

    def __init__(self, objective: Objective, run: Run, optimizer: Optimizer) -> None:
        self.objective, self.optimizer, self.near = objective, optimizer, Neighbourhood(objective, run.params)
        self.information = self.near.hessian_information()
        self.run = replace(run, hessian=Hessian(self.near, self.information))
        self.curvatures = Curvatures.of(self.information + self.near.transform_curvature)
        self.is_stationary = objective.nobs * self.curvatures.gain(self.near.gradient) < TOLERANCE
        self.may_be_saddle = self.curvatures.values[0] < -FLAT
        self.iterations_left = optimizer.maxiter - run.iterations

    def refine(self) -> Run:
        """Return the run after the optimiser has had it. If that gains next to nothing, this check still holds."""
        near, optimizer, run = self.near, self.optimizer, replace(self.run, value=self.near.value)
        if self.is_stationary and self.iterations_left > 0:
            onward = run_statsmodels(
                near, self.curvatures.whitening(near.gradient), optimizer, run, self.iterations_left
            )
        else:
            onward = maximize(self.objective, replace(run, optimizer=optimizer.method), optimizer)
        self.run = replace(run, iterations=onward.iterations, optimizer=onward.optimizer)
        return onward

    def leave_saddle(self) -> Run | None:
        """Return a higher point near a saddle, if this is one."""
        if not (self.is_stationary and self.may_be_saddle):
            return None
        objective, near, upward = self.objective, self.near, self.curvatures.vectors[:, 0]
        points = (near.params_at(length * upward) for length in _SADDLE_STEPS)
        best = max((Run(params, value_or_minus_inf(objective, params)) for params in points), key=lambda run: run.value)
        if best.value > near.value + TOLERANCE:
            return best
        if self.iterations_left <= 0 or not self.optimizer.affords_hessians:
            return None
        # A straight step soon leaves a curved ridge, so BFGS is given the chance to return to it.
        brief = replace(
            self.optimizer, method="bfgs", options={}, callback=None, maxiter=settling_iterations(len(upward))
        )
        runs = (maximize(objective, Run(near.params_at(length * upward), -np.inf), brief) for length in _RIDGE_STEPS)
        return next((run for run in runs if run.value > near.value + 0.01 * TOLERANCE), None)

    def accept(self, is_polished: bool) -> tuple[Run, bool]:
        """Judge a point where the gradient vanishes, and polish it once."""
        near, curvatures, coordinates = self.near, self.curvatures, self.objective.coordinates
        judged = _judged(near, self.information, curvatures)
        curves_up = self.may_be_saddle and len(near.involved(judged.upward)) > 0
        reason = "where the Hessian is not that of a maximum" if curves_up else "at a maximum"
        hessian = Hessian(near, self.information, judged)
        run = replace(self.run, converged=not curves_up, reason=f"the gradient vanished {reason}", hessian=hessian)
        if is_polished or self.iterations_left <= 0:
            return run, False
        if not judged.values.all():
            # A curvature may be in doubt only because the run stopped early, where Newton's steps overshoot.
            exact = replace(self.optimizer, method="bfgs", options={"gtol": _EXACT_GRADIENT}, callback=None)
            limit = min(settling_iterations(len(near.x)), self.iterations_left)
            onward = run_statsmodels(near, curvatures.whitening(near.gradient), exact, run, limit)
            return replace(run, params=onward.params, value=onward.value), True
        params, value = self._polish()
        is_blurred = curvatures.values[0] < _CURVATURE_PER_GRADIENT * np.linalg.norm(near.gradient @ curvatures.vectors)
        roots = np.setdiff1d(coordinates.roots, [] if self.optimizer.affords_hessians else near.boundary)
        moved = np.abs(coordinates.unconstrain(params) - near.x)[roots] > _MOVED * np.abs(near.x[roots])
        return replace(run, params=params, value=value), bool(is_blurred or moved.any())

    def carry_on(self, higher: Run | None, hessians_left: int) -> tuple[Run, bool]:
        """Go on from the `higher` point, or else along the gradient, if iterations and Hessians remain."""
        run, near, optimizer = self.run, self.near, self.optimizer
        if self.iterations_left <= 0:
            return optimizer.exhausted(run), False
        if not hessians_left:
            onward = run
        elif higher is None:
            onward = run_statsmodels(
                near, self.curvatures.whitening(near.gradient), optimizer, run, self.iterations_left
            )
        else:
            onward = maximize(
                self.objective, run.moved(higher.params, higher.value, iterations=run.iterations + 1), optimizer
            )
        if onward.value - run.value < 1e-3 * TOLERANCE:
            return run.failed(f"{optimizer.method} stopped where the likelihood still rises"), False
        return onward, True

    def _polish(self) -> tuple[np.ndarray, float]:
        """Take Newton steps while they shrink the gradient, which outlasts the likelihood's own precision.

        A variance that they take to zero within rounding becomes exactly zero.
        """
        objective, near, curvatures = self.objective, self.near, self.curvatures
        best, offset, gradient = (near.params, near.value), np.zeros(len(near.x)), near.gradient
        for _ in range(_NEWTON_STEPS):
            offset = offset + curvatures.newton(gradient)
            x = near.x + near.root @ offset
            x[near.boundary] *= np.abs(x[near.boundary]) > 1e-7 * np.linalg.norm(near.root[near.boundary], axis=1)
            params = objective.coordinates.constrain(x)
            try:
                value, score = objective.value_and_gradient(params)
            except Infeasible:
                break
            following = near.local_gradient(x, score)
            if curvatures.gain(following) >= curvatures.gain(gradient) or value < best[1] - 1e-2 * TOLERANCE:
                break
            best, gradient = (params, value), following
        return best
