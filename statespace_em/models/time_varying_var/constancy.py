"""The test of constant against drifting coefficients: a likelihood ratio, referred to its bootstrap."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statespace_em.engine import Dataset, serial_blas
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.optimize.multistart import search_from
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import SAME
from statespace_em.reporting.markup import ResampledTest
from statespace_em.resampling.replicates import generate, replicate, standardize

if TYPE_CHECKING:
    from statespace_em.models.time_varying_var.model import TimeVaryingVAR


@dataclass(frozen=True)
class _Ratio:
    """The statistic of any data set. The real data are fitted exactly as the replicates are, from the null's estimates.

    `start` holds those among the parameters of `drifting`, with small values in the step `variances`.
    """

    constant: StructuredObjective
    drifting: StructuredObjective
    start: np.ndarray
    variances: np.ndarray
    errors: np.ndarray | None

    def __call__(self, data: Dataset) -> float:
        request, start = Request(em_iter=0, purpose="start"), self.start.copy()
        try:
            null = search_from(self.constant.on(data), [start[~self.variances]], request)
            start[~self.variances] = null.params
            gain = search_from(self.drifting.on(data), [start], request).value - null.value
        except (ValueError, np.linalg.LinAlgError):
            return np.nan
        return 2 * gain if gain > SAME else 0.0

    def of_draws(self, rngs: list[np.random.Generator]) -> list[float]:
        """Return the statistic of the replicate that each generator draws."""
        return [self(data) for data in generate(self.drifting, self.start * ~self.variances, self.errors, rngs)]


def test_constancy(
    model: "TimeVaryingVAR",
    params: np.ndarray,
    fixed: dict[int, float],
    n_boot: int,
    signif: float,
    is_parametric: bool,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> ResampledTest:
    """Test that the step variances which are not `fixed` are zero, given the estimates `params`."""
    free, is_step = model._spec.free(fixed), model._drift.uses > 0
    if not is_step[free].any():
        raise ValueError("there is nothing to test: the model has no free step variance; see coef_cov")
    held = dict.fromkeys(free[is_step[free]].tolist(), 0.0) | fixed
    with serial_blas():
        fits = [model._preliminary(held, start) for start in (params * ~is_step, None)]
        null = min(fits, key=lambda fit: fit.record.retvals["fopt"]).params
        errors = None
        if not is_parametric:
            errors = standardize(model._trace(null, "standardized")["standardized"] + 0 * model.endog)
        start = (null + model._first_fits.slow_steps)[free]
        drifting = model._for_resampling(null, fixed)
        ratio = _Ratio(model._objective(held), drifting, start, is_step[free], errors)
        statistic = ratio(model._spec.dataset)
    if np.isnan(statistic):
        raise ValueError("the data cannot be fitted from the constant model's estimates; check the fit's summary()")
    replicates = np.array(replicate(ratio.of_draws, 1, n_boot, rng, n_jobs, "Bootstrap"))
    if failed := np.isnan(replicates).sum():
        text = f"{failed} of {n_boot} refits failed, and count as more extreme than the data."
        warnings.warn(text, ConvergenceWarning, stacklevel=3)
    title, hypothesis = "Likelihood-ratio test of constant coefficients", "H_0: the step variances are zero"
    return ResampledTest(statistic, replicates, int(is_step[free].sum()), signif, title, hypothesis)
