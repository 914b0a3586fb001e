"""A fitted VAR fitted again without some links, for the score and likelihood-ratio tests."""

import numpy as np

from statespace_em.base.model import Model
from statespace_em.data.arguments import listing
from statespace_em.models.embedded_var.fitted import FittedVAR
from statespace_em.optimize.objective import value_or_minus_inf
from statespace_em.optimize.outcomes import SAME
from statespace_em.reporting.notes import Note

# Above this many parameters, the fit without the links starts only from that with them: more would take too long.
_SEARCH_UP_TO = 250
# With surplus lags, a fit can follow a flat ridge for thousands of iterations that the score test does not need.
_ITERATIONS_FOR_SCORE = 60
# The factor by which the roots of explosive starting values shrink at a time: near 1, to change them little.
_DAMPING = 0.98


def _held(fit: FittedVAR, tested: np.ndarray) -> dict[int, float]:
    return fit.estimate.fixed | dict.fromkeys(tested.tolist(), 0.0)


def _near(fit: FittedVAR, null: Model, tested: np.ndarray) -> np.ndarray:
    """Return the estimates with the `tested` ones at zero, and the roots shrunk while that improves the fit."""
    start, likelihood = fit.params.copy(), null._likelihood()
    start[tested] = 0
    # Each lag is damped once more than the one before.
    powers, factors = np.arange(1, len(fit.coefs) + 1)[:, None, None], np.ones(len(start))
    factors[fit.coef_index] = _DAMPING**powers
    factors[list(fit.estimate.fixed)], value = 1, value_or_minus_inf(likelihood, start)
    for _ in range(1000):
        if (damped := value_or_minus_inf(likelihood, start * factors)) <= value > -np.inf:
            break
        start, value = start * factors, damped
    return start


def roughly_without(fit: FittedVAR, null: Model, tested: np.ndarray) -> np.ndarray:
    """Return parameters of `null`, a copy of the model, near their maximum with the `tested` ones at zero."""
    start = _near(fit, null, tested) if null.k_params > _SEARCH_UP_TO else None
    return null._preliminary(_held(fit, tested), start, maxiter=_ITERATIONS_FOR_SCORE).params


def likelihood_ratio(fit: FittedVAR, null: Model, tested: np.ndarray) -> tuple[float, list[Note]]:
    """Return twice what the likelihood, times any prior, loses with the `tested` parameters at zero; and doubts.

    Without a strong link the fit moves far, and may end at a lower maximum. That adds to an already large statistic.
    """
    fixed, held = fit.estimate.fixed, _held(fit, tested)
    objective, free = null._objective(fixed), fit.spec.free(fixed)
    fits = [null._preliminary(held, _near(fit, null, tested))]
    # Where runs are cheap enough to go in lockstep, the usual search is made too.
    if objective.batch is not None and null.k_params <= _SEARCH_UP_TO:
        fits.append(null._preliminary(held))
    without = max(fits, key=lambda one: objective.value(one.params[free]))
    loss = objective.value(fit.params[free]) - objective.value(without.params[free])
    names = listing([fit.param_names[i] for i in tested])
    texts = [
        f"The fit without {names} is better than the full fit, which has therefore missed its highest maximum. Fit "
        "again with more n_starts."
    ] * (loss < -SAME)
    if fit.estimate.record.has_failed or without.record.has_failed:
        texts.append(f"The fit with or without {names} did not converge, so the p-value is unreliable.")
    return max(2 * loss, 0.0), [Note(text, "ConvergenceWarning") for text in texts]
