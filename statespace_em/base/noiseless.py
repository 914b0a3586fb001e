"""What to tell a user whose fit found no observation noise in some channels."""

from typing import TYPE_CHECKING

import numpy as np

from statespace_em.data.arguments import listing
from statespace_em.engine import Infeasible
from statespace_em.optimize.objective import LARGE
from statespace_em.optimize.optimizer import Ascent, Optimizer
from statespace_em.optimize.quasi_newton import climb
from statespace_em.reporting.record import Note

if TYPE_CHECKING:
    from statespace_em.base.model import Model


def quiet_channels(model: "Model", zeros: np.ndarray) -> str:
    """Return a sentence that names the channels whose noise variance is among the parameters `zeros`, if any is."""
    quiet = np.flatnonzero(np.isin(model._structure.multiples.obs_cov.diagonal(), zeros))
    names = [model._observations.labels.names[j] for j in quiet]
    return f"No noise was found in these channels: {listing(names, 20)}. " if names else ""


def noiseless_notes(model: "Model", starts: list[np.ndarray], fixed: dict[int, float]) -> list[Note]:
    """Return a note if the model without noise, fitted from `starts`, has a better BIC than the first of them."""
    structure = model._structure
    index, base = structure.patterns.obs_cov, structure.layout.unpack(structure.base).obs_cov
    noise = np.setdiff1d(index, [-1, *fixed])
    is_separate = np.isin(index, noise).sum() == structure.uses[noise].sum()
    if not is_separate or base.any() or any(fixed.get(i) for i in index.ravel().tolist()):
        return []
    held = fixed | dict.fromkeys(noise.tolist(), 0.0)
    problem, free = model._problem(held), np.setdiff1d(np.arange(model.k_params), list(held))
    heights = [problem.height(start[free]) for start in starts]
    best = Ascent(starts[np.argmax(heights)][free], max(heights))
    if best.llf > -np.inf and 0 < len(free) <= LARGE:
        try:
            best = climb(problem, best, Optimizer(maxiter=100, may_score=False))
            if problem.degeneracy(best.params, [starts[np.argmax(heights)][free]]):
                return []
        except Infeasible:
            return []
    gain = len(noise) * np.log(model.nobs) - 2 * (model._problem().height(starts[0]) - best.llf)
    text = f'With obs_cov="zero" the BIC is better by {"at least " * (not best.converged)}{gain:.1f}.'
    return [Note(text)] if 0 < gain < np.inf else []
