"""Who drives whom in a constant VAR: its frequency-domain measures and Granger tests."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from statsmodels.tsa.vector_ar.hypothesis_test_results import HypothesisTestResults

from statespace_em.analysis.measures import Process, check_level
from statespace_em.estimation.regression import inverse_root
from statespace_em.models._statsmodels import unwrap
from statespace_em.models.inference import listing
from statespace_em.models.var_analysis import VARAnalysis

# With surplus lags, a fit can creep along a ridge for thousands of iterations that the score test does not need.
_ITERATIONS = 60


def _channels(model: Any, given: Any, argument: str) -> list[int]:
    """Return the positions of channels given by label or, failing that, by position."""
    labels = model._observations.labels
    columns, found = labels.columns.tolist(), []
    several = np.iterable(given) and not isinstance(given, str) and not (isinstance(given, tuple) and given in columns)
    for key in given if several else [given]:
        if not isinstance(key, Hashable) or (isinstance(key, bool | np.bool_) and labels.columns.dtype != bool):
            raise TypeError(f"{argument} holds {key!r}; give the labels or positions of channels, not a mask or table")
        if key in columns:
            found.append(columns.index(key))
        elif isinstance(key, int | np.integer) and 0 <= key < len(columns):
            found.append(int(key))
        else:
            raise ValueError(f"{argument} holds {key!r}, which is not one of the channels {listing(columns)}")
    return list(dict.fromkeys(found))


def score_statistic(model: Any, fixed: dict[int, float], tested: np.ndarray) -> tuple[float, int]:
    """Fit the model with the `tested` parameters at zero; return their score statistic and its degrees of freedom.

    The other parameters' scores are projected out (Neyman's C(alpha) form), so they need not vanish: an
    estimate on the boundary or part of the way along a ridge serves as well as the maximum.
    """
    null = model._applied(*model._observations.as_given(), {}, keep_start=True)
    held = fixed | dict.fromkeys(tested.tolist(), 0.0)
    with null.fix_params({null.param_names[i]: value for i, value in held.items()}):
        params = null.fit(cov_type="none", maxiter=_ITERATIONS, return_params=True, _muted=["ConvergenceWarning"])
    other = np.setdiff1d(np.arange(null.k_params), list(held))
    score, information = null.score(params), null.nobs * null.observed_information_matrix(params)

    def quadratic(which: np.ndarray) -> tuple[float, int]:
        root = inverse_root(information[np.ix_(which, which)], drop_below=1e-12)
        return float(np.sum((score[which] @ root) ** 2)), root.shape[1]

    (total, rank), (nuisance, nuisance_rank) = quadratic(np.r_[other, tested]), quadratic(other)
    if rank <= nuisance_rank:
        raise ValueError("the data do not identify the tested coefficients; fit a smaller model")
    if nuisance > stats.chi2.isf(1e-3, max(nuisance_rank, 1)):
        message = "The fit without the tested links stopped far from its maximum; the p-value is unreliable."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return max(total - nuisance, 0.0), rank - nuisance_rank


class Connectivity(VARAnalysis):
    """The analysis of `EmbeddedVARResults`."""

    @property
    def _coef_nobs(self: Any) -> int:
        return int(self._estimate.settings.get("nobs", self.nobs_effective))

    def _carried(self: Any, model: Any, refit: bool = False, fit_kwargs: dict[str, Any] | None = None) -> Any:
        """Carry the size of the fitted sample along with the covariance that it gave."""
        wrapped = super()._carried(model, refit, fit_kwargs)  # type: ignore[misc]
        if not refit:
            results = unwrap(wrapped)
            results.mle_settings = results.mle_settings | {"nobs": self._coef_nobs}
            results._estimate = replace(results._estimate, settings=results.mle_settings)
        return wrapped

    def _coef_cov(self: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return entries of the parameters' covariance, with zeros for those that are fixed."""
        cov, fixed = self.cov_params_default.copy(), list(self._estimate.fixed)
        cov[fixed, :] = cov[:, fixed] = 0
        if np.isnan(cov[rows, rows]).any():
            names = [self.model.param_names[i] for i in np.unique(rows[np.isnan(cov[rows, rows])])]
            remedy = 'Fit with another cov_type than "none"' if self.cov_type == "none" else "See summary()"
            raise ValueError(
                f"this test needs standard errors, and there are none for {listing(names)}. {remedy}, or use "
                'test_causality(..., kind="score")'
            )
        return cov[rows, columns]

    def _process(self: Any, stride: int, with_cov: bool = False) -> Process:
        index = self._coef_index.transpose(1, 2, 0)
        link_cov = self._coef_cov(index[..., :, None], index[..., None, :]) if with_cov else None
        names = self._labels.columns.tolist()
        return Process(self.coefs, self.sigma_u, self.matrices.obs_cov, names, link_cov=link_cov)

    def test_causality(
        self: Any, caused: Any, causing: Any = None, kind: str = "wald", signif: float = 0.05
    ) -> HypothesisTestResults:
        """Test that some channels' signals do not Granger-cause others': that their coefficients are all zero.

        Parameters
        ----------
        caused : label, position or list of them
            The targets.
        causing : label, position or list of them, optional
            The sources; by default all other channels.
        kind : {"wald", "f", "score"}
            ``"wald"`` uses the covariance of the estimates, and ``"f"`` refers the same statistic to an F
            distribution. ``"score"`` fits the model again without the links. Use it when the data are noisy and
            the order may be too high, where the other two, like `rpdc`, reject too often.
        signif : float
            The level of the test.

        Returns
        -------
        statsmodels.tsa.vector_ar.hypothesis_test_results.HypothesisTestResults
            With ``test_statistic``, ``pvalue``, ``df``, ``crit_value``, ``conclusion`` and ``summary()``.
        """
        if kind not in ("wald", "f", "score"):
            raise ValueError(f'kind must be "wald", "f" or "score", not {kind!r}')
        check_level(signif, "signif")
        model, fixed, names = self.model, self._estimate.fixed, self._labels.names
        targets = _channels(model, caused, "caused")
        others = [i for i in range(model.k_endog) if i not in targets]
        sources = others if causing is None else _channels(model, causing, "causing")
        if not targets or not sources:
            raise ValueError("caused and causing must each hold at least one channel")
        index = self._coef_index[:, targets][:, :, sources].ravel()
        tested = np.setdiff1d(index, list(fixed))
        if not len(tested) or any(fixed.get(i) for i in index):
            raise ValueError("fixed coefficients already decide this hypothesis; fit without fixing them")
        if kind == "score":
            statistic, count = score_statistic(model, fixed, tested)
        else:
            root = inverse_root(self._coef_cov(tested[:, None], tested))
            statistic, count = float(np.sum((self.params[tested] @ root) ** 2)), len(tested)
        df: Any = count
        law = stats.chi2(count)
        if kind == "f":
            df = (count, int(np.count_nonzero(~np.isnan(model.endog))) - self.df_model)
            statistic, law = statistic / count, stats.f(*df)
        sides = [", ".join(names[i] for i in side) for side in (sources, targets)]
        hypothesis = f"H_0: {sides[0]} {'does' if len(sources) == 1 else 'do'} not Granger-cause {sides[1]}"
        title = f"Granger causality {kind.capitalize()}-test"
        return HypothesisTestResults(statistic, law.isf(signif), law.sf(statistic), df, signif, kind, title, hypothesis)
