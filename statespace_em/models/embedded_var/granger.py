"""Statistics for the hypothesis that some coefficients are zero, with their degrees of freedom."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statespace_em.engine import TOO_NARROW, Infeasible, serial_blas
from statespace_em.estimation.problem import LARGE
from statespace_em.estimation.regression import inverse_root
from statespace_em.estimation.spread import Spread
from statespace_em.estimation.whittle_errors import whittle_uncertainty

# With surplus lags, a fit can creep along a ridge for thousands of iterations that the score test does not need.
_ITERATIONS = 60


def resolved(cov: np.ndarray) -> np.ndarray:
    """Return the covariance of some coefficients, unless rounding has swallowed its smallest variances."""
    scale = np.sqrt(np.abs(cov.diagonal())) + 1e-150
    values = np.linalg.eigvalsh(cov / np.outer(scale, scale))
    if abs(values).min() < 2e-14 * values[-1]:
        raise ValueError(f"these coefficients cannot be tested: {TOO_NARROW}, or fit with prior_sd=0.5")
    return cov


def wald_statistic(estimates: np.ndarray, spread: Spread, tested: np.ndarray) -> tuple[float, int]:
    """Return the Wald statistic of the `estimates` of the parameters `tested`, and its degrees of freedom."""
    return float(np.sum((estimates @ inverse_root(resolved(spread.block(tested)))) ** 2)), len(tested)


def _fit_without(results: Any, null: Any, tested: np.ndarray) -> np.ndarray:
    """Return the estimates of the model `null` with the `tested` coefficients at zero."""
    held, start = results._estimate.fixed | dict.fromkeys(tested.tolist(), 0.0), None
    if null.k_params > LARGE:
        start = results.params.copy()
        start[tested] = 0
        # Cutting links may leave the rest explosive. Each lag is damped once more than the one before.
        for _ in range(1000):
            if null.loglike(start) > -np.inf:
                break
            start[results._coef_index] *= 0.98 ** np.arange(1, null.order + 1)[:, None, None]
    options = {"cov_type": "none", "maxiter": _ITERATIONS, "return_params": True, "_muted": ["ConvergenceWarning"]}
    with null.fix_params({null.param_names[i]: value for i, value in held.items()}):
        return null.fit(start, **options)


def _by_harvey(
    null: Any, problem: Any, params: np.ndarray, free: np.ndarray, tested: np.ndarray
) -> tuple[float, int, float]:
    score = problem.score(params[free])[1]
    information = null.nobs * null.observed_information_matrix(params)[np.ix_(free, free)] + np.diag(problem.precision)
    other = np.setdiff1d(np.arange(len(free)), tested)
    whole, rest = (inverse_root(part, drop_below=1e-12) for part in (information, information[np.ix_(other, other)]))
    if whole.shape[1] <= rest.shape[1]:
        raise ValueError("the data do not identify the tested coefficients; fit a smaller model")
    nuisance = float(np.sum((score[other] @ rest) ** 2))
    statistic = max(float(np.sum((score @ whole) ** 2)) - nuisance, 0.0)
    return statistic, whole.shape[1] - rest.shape[1], nuisance


def _by_spectrum(problem: Any, params: np.ndarray, tested: np.ndarray) -> tuple[float, int, float]:
    """Take one step of scoring from the null: the Wald statistic of that step is the score statistic."""
    found, score = whittle_uncertainty(problem, params), problem.score(params)[1]
    if np.isin(tested, found.flat).any():
        raise ValueError("the data do not identify the tested coefficients; fit a smaller model")
    loosened = replace(found.cov, extra=found.loose)
    statistic, df = wald_statistic(loosened.times(score)[tested], loosened, tested)
    score[found.boundary] = 0
    step = found.cov.times(score)
    return statistic, df, float(score @ step) - wald_statistic(step[tested], found.cov, tested)[0]


def score_statistic(results: Any, tested: np.ndarray) -> tuple[float, int]:
    """Fit the model with the `tested` parameters at zero; return their score statistic and its degrees of freedom.

    The other parameters' scores are projected out (Neyman's C(alpha) form), so they need not vanish: an
    estimate on the boundary or part of the way along a ridge serves as well as the maximum.
    """
    model, fixed = results.model, results._estimate.fixed
    null = model._applied(*model._observations.as_given(), {}, keep_start=True)
    params, problem = _fit_without(results, null, tested), null._objective(fixed)
    free = np.setdiff1d(np.arange(null.k_params), list(fixed))
    places = np.searchsorted(free, tested)
    try:
        with serial_blas():
            if problem.is_spectral and (len(free) > LARGE or problem.stiffness(params[free]) > 1):
                null._check_covariance(problem, "whittle")
                statistic, df, nuisance = _by_spectrum(problem, params[free], places)
            else:
                null._check_covariance(problem, "oim")
                statistic, df, nuisance = _by_harvey(null, problem, params, free, places)
    except Infeasible as error:
        raise ValueError(
            f"the score test has no answer, because without the tested links {error}. Fit with prior_sd=0.5, or a "
            "lower order"
        ) from None
    if nuisance > stats.chi2.isf(1e-3, max(len(free) - len(tested), 1)):
        message = "The fit without the tested links stopped far from its maximum; the p-value is unreliable."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return statistic, df
