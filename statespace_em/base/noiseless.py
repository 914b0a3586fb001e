"""The comparison of a fit that found no observation noise in some channels with the model that has none at all."""

from collections.abc import Callable

import numpy as np

from statespace_em.engine import Infeasible
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.optimize.lockstep import run_together
from statespace_em.optimize.objective import value_or_minus_inf, why_unbounded
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import Run
from statespace_em.optimize.strategy import choose_optimizer
from statespace_em.reporting.notes import Note

# Iterations of the fit without noise. It starts next to its maximum, and a lower bound on the gain serves.
_ITERATIONS = 100


def noiseless_notes(
    likelihood: Callable[[dict[int, float]], StructuredObjective], starts: list[np.ndarray], fixed: dict[int, float]
) -> list[Note]:
    """Return a note if the model without noise, fitted from `starts`, has a better BIC than the first of them.

    `likelihood` returns the model's with the given parameters held.
    """
    whole = likelihood({})
    structure = whole.structure
    index, base = structure.patterns.obs_cov, structure.layout.unpack(structure.base).obs_cov
    noise = np.setdiff1d(index, [-1, *fixed])
    is_separate = np.isin(index, noise).sum() == structure.uses[noise].sum()
    if not is_separate or base.any() or any(fixed.get(i) for i in index.ravel().tolist()):
        return []
    objective, is_noise = likelihood(fixed), np.delete(np.isin(np.arange(structure.size), noise), list(fixed))
    points = [np.where(is_noise, 0.0, np.delete(start, list(fixed))) for start in starts]
    best = first = max(
        (Run(point, value_or_minus_inf(objective, point)) for point in points), key=lambda run: run.value
    )
    optimizer = choose_optimizer(objective, Request(maxiter=_ITERATIONS))
    if best.value > -np.inf and not is_noise.all() and optimizer.affords_hessians:
        try:
            # No step of this metric moves the noise.
            (best,) = run_together(objective, [first], optimizer, objective.metric(first.params) * ~is_noise[:, None])
        except Infeasible:
            return []
        if why_unbounded(objective, best.params, [first.params]):
            return []
    gain = len(noise) * np.log(whole.nobs) - 2 * (value_or_minus_inf(whole, starts[0]) - best.value)
    text = f'With obs_cov="zero" the BIC is better by {"at least " * (not best.converged)}{gain:.1f}.'
    return [Note(text)] if 0 < gain < np.inf else []
