"""The portmanteau test of a fit's forecast errors, and the degrees of freedom that the fit has taken from it."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from statespace_em.analysis.whiteness import cross_correlations
from statespace_em.data.arguments import check_count, check_level
from statespace_em.engine import Infeasible
from statespace_em.optimize.curvature import differentiate
from statespace_em.optimize.objective import LARGE
from statespace_em.parameters.coordinates import semidefinite_cholesky
from statespace_em.reporting.markup import HypothesisTest
from statespace_em.reporting.record import Note

if TYPE_CHECKING:
    from statespace_em.base.results import Results


def _dynamic_count(results: "Results") -> int:
    """Count the free parameters that shape the autocorrelations: all but the means and the errors' covariance."""
    patterns, n = results.model._structure.patterns, results.model.k_endog
    parts = (patterns.transition, patterns.design, patterns.state_cov, patterns.obs_cov)
    coefs, every = (
        np.setdiff1d(np.concatenate(own, None), [-1, *results._estimate.fixed]) for own in (parts[:1], parts)
    )
    return max(len(every) - n * (n + 1) // 2, len(coefs))


def _default_lags(results: "Results") -> int:
    least = _dynamic_count(results) // results.model.k_endog**2 + 1
    return max(min(max(20, 2 * least), int(results.model._dataset.lengths.max()) // 4), least)


def _correlations(results: "Results", errors: np.ndarray, lags: int) -> np.ndarray:
    return cross_correlations(errors, results._labels.starts[1:-1], min(lags, results.model._dataset.lengths.max()))


def _absorbed(results: "Results", correlations: np.ndarray, lags: int) -> float:
    """Return the mean by which fitting has lowered the statistic.

    On complete rows that is one for each parameter. With gaps the parameters also learn from what the correlations do
    not hold, and it is the trace of G V G', for the correlations' slopes G and the parameters' covariance V.
    """
    model, count = results.model, _dynamic_count(results)
    if model._dataset.is_complete or not count:
        return count

    def at(params: np.ndarray) -> np.ndarray:
        errors = model._trace(params, "standardized", check=False)["standardized"]
        return _correlations(results, np.where(np.isnan(model.endog), np.nan, errors), lags)

    if len(results.params) <= LARGE and results._covariance.spread is not None:
        root = semidefinite_cholesky(np.nan_to_num(results.cov_params_default))
        try:
            slopes = [differentiate(at, results.params, step, (1e-4, -1e-4), correlations) for step in root.T]
            return min(float(np.sum(np.square(slopes))), count)
        except Infeasible:
            pass
    # Only complete rows that follow a whole set of complete lags are sure to count, which errs towards accepting.
    problem = model._problem()
    return count * problem.informative_rows / problem.observed_rows


def test_whiteness(self: "Results", nlags: int | None = None, signif: float = 0.05) -> HypothesisTest:
    """Test that the forecast errors are uncorrelated, within and across channels, at all lags up to `nlags`.

    This is statsmodels' adjusted portmanteau test, counting only the pairs that were observed in one panel. With gaps
    the degrees of freedom are not whole.

    Parameters
    ----------
    nlags : int, optional
        By default 20 or about twice the order, within a quarter of the longest panel.
    signif : float
        The level of the test.

    Returns
    -------
    statsmodels.tsa.vector_ar.hypothesis_test_results.HypothesisTestResults
    """
    check_level(signif, "signif")
    lags = _default_lags(self) if nlags is None else check_count("nlags", nlags, 1)
    found = _correlations(self, self.standardized_forecasts_error.T, lags)
    if len(found) <= (count := _dynamic_count(self)):
        raise ValueError(
            f"nlags={lags} gives {len(found)} correlations, no more than the {count} parameters that were fitted to "
            "them; take more lags"
        )
    statistic, df = float(found @ found), round(len(found) - _absorbed(self, found, lags), 1)
    law, hypothesis = stats.chi2(df), f"H_0: the forecast errors are uncorrelated up to lag {lags}"
    title = "Portmanteau test of whiteness"
    return HypothesisTest(statistic, law.isf(signif), law.sf(statistic), df, signif, "portmanteau", title, hypothesis)


def order_notes(results: "Results") -> list[Note]:
    """Return a note if the errors are far from white, even with no degree of freedom taken off for the fit."""
    lags = _default_lags(results)
    found = _correlations(results, results.standardized_forecasts_error.T, lags)
    is_clear = found @ found > 1.5 * len(found) and stats.chi2.sf(found @ found, len(found)) < 1e-6
    text = (
        f"The forecast errors are far from white up to lag {lags}: see test_whiteness. The order is probably too low, "
        "and links may be false."
    )
    return [Note(text)] if is_clear else []
