"""The portmanteau test of a fit's forecast errors, and the degrees of freedom that the fit has taken from it."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
from scipy import stats

from statespace_em.analysis.whiteness import cross_correlations
from statespace_em.base.specification import Specification
from statespace_em.engine import Infeasible
from statespace_em.information.covariance import Covariance
from statespace_em.information.rowwise import Trace
from statespace_em.information.spectral import informative_rows
from statespace_em.numerics.jacobian import differentiate
from statespace_em.numerics.linalg import semidefinite_cholesky
from statespace_em.reporting.markup import HypothesisTest
from statespace_em.reporting.notes import Note

# With gaps, the degrees of freedom take a pass over the data for each parameter, up to this many.
_MOST_DIFFERENCED = 250
# The note on a low order needs a statistic this many times its mean, since on long data any misfit is significant;
# and this p-value, since every summary makes the test.
_CLEAR_EXCESS, _CLEAR_LEVEL = 1.5, 1e-6


def is_far_from_white(found: np.ndarray) -> bool:
    """Return whether standardized correlations are clearly too large, even with no degree of freedom taken off."""
    return bool(found @ found > _CLEAR_EXCESS * len(found) and stats.chi2.sf(found @ found, len(found)) < _CLEAR_LEVEL)


class Portmanteau:
    """The test of the standardized `errors` of a model that was fitted with the parameters `fixed`."""

    def __init__(self, spec: Specification, fixed: Iterable[int], errors: np.ndarray) -> None:
        self._spec, self._errors, patterns, n = spec, errors, spec.structure.patterns, errors.shape[1]
        parts = (patterns.transition, patterns.design, patterns.state_cov, patterns.obs_cov)
        coefs, every = (np.setdiff1d(np.concatenate(own, None), [-1, *fixed]) for own in (parts[:1], parts))
        # The free parameters that shape the autocorrelations: all but the means and the errors' covariance.
        self._count = max(len(every) - n * (n + 1) // 2, len(coefs))
        least = self._count // n**2 + 1
        self.default_lags = max(min(max(20, 2 * least), int(spec.dataset.lengths.max()) // 4), least)

    def _correlations(self, errors: np.ndarray, lags: int) -> np.ndarray:
        return cross_correlations(errors, self._spec.labels.runs[1:-1], min(lags, self._spec.dataset.lengths.max()))

    def test(
        self, lags: int, signif: float, params: np.ndarray, covariance: Callable[[], Covariance], trace: Trace
    ) -> HypothesisTest:
        """Return the test. With gaps, it needs the `covariance` of the estimates `params`, and the model's `trace`."""
        found, count = self._correlations(self._errors, lags), self._count
        if len(found) <= count:
            raise ValueError(
                f"nlags={lags} gives {len(found)} correlations, no more than the {count} parameters that were fitted "
                "to them; take more lags"
            )
        absorbed: float = count
        if count and not self._spec.dataset.is_complete:
            absorbed = self._absorbed(found, lags, params, covariance, trace)
        statistic, df = float(found @ found), round(len(found) - absorbed, 1)
        hypothesis = f"H_0: the forecast errors are uncorrelated up to lag {lags}"
        return HypothesisTest(statistic, df, signif, "portmanteau", "Portmanteau test of whiteness", hypothesis)

    def _absorbed(
        self, found: np.ndarray, lags: int, params: np.ndarray, covariance: Callable[[], Covariance], trace: Trace
    ) -> float:
        """Return the mean by which fitting has lowered the statistic of data with gaps.

        On complete rows that is one for each parameter. With gaps the parameters also learn from what the correlations
        do not hold, and it is the trace of G V G', for the correlations' slopes G and the parameters' covariance V.
        """
        data = self._spec.dataset

        def at(params: np.ndarray) -> np.ndarray:
            errors = trace(params, "standardized", check=False)["standardized"]
            return self._correlations(np.where(np.isnan(data.y), np.nan, errors), lags)

        if len(params) <= _MOST_DIFFERENCED and covariance().is_computed:
            root = semidefinite_cholesky(np.nan_to_num(covariance().whole()))
            with suppress(Infeasible):
                slopes = [differentiate(at, params, step, (1e-4, -1e-4), found) for step in root.T]
                return min(float(np.sum(np.square(slopes))), self._count)
        # Only complete rows that follow a whole set of complete lags are sure to count, which errs towards accepting.
        return self._count * informative_rows(self._spec.structure, data) / data.observed_rows

    def order_notes(self) -> list[Note]:
        """Return a note if the errors are far from white."""
        is_clear = is_far_from_white(self._correlations(self._errors, self.default_lags))
        text = (
            f"The forecast errors are far from white up to lag {self.default_lags}: see test_whiteness. The order is "
            "probably too low, and links may be false."
        )
        return [Note(text)] if is_clear else []
