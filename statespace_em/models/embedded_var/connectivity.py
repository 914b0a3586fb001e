"""Who drives whom in a constant VAR: its frequency-domain measures and Granger tests."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import EstimationWarning
from statsmodels.tsa.vector_ar.hypothesis_test_results import HypothesisTestResults

from statespace_em.analysis.measures import Process, check_level
from statespace_em.estimation.spread import Spread
from statespace_em.framework.inference import listing
from statespace_em.framework.model_adapter import unwrap
from statespace_em.framework.var import VARAnalysis
from statespace_em.models.embedded_var.granger import resolved, score_statistic, wald_statistic

WEAK = "Noise and dynamics are weakly identified"
FILTERED = "The data seem to be low-pass filtered"
_UNFILTER = "Fit before filtering, or downsample until the band fills the spectrum."


def _doubt_links(cause: str, advice: str, stacklevel: int) -> None:
    message = f"{cause}, so links that this test finds may be false. {advice}"
    warnings.warn(message, EstimationWarning, stacklevel=stacklevel + 1)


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

    def _spread(self: Any, which: np.ndarray, stacklevel: int) -> Spread:
        """Return the covariance for a test of the free parameters `which`, with a warning if it is in doubt."""
        found = self._covariance
        unknown = which[np.isnan(found.variances[which])]
        if found.spread is None or len(unknown):
            names = listing([self.model.param_names[i] for i in np.sort(unknown)])
            remedy = 'Fit with another cov_type than "none"' if self.cov_type == "none" else "See summary()"
            remedy += "" if self.model.prior_sd or self.cov_type == "none" else " and fit with prior_sd=0.5"
            raise ValueError(
                f"this test needs standard errors, and there are none for {names}. {remedy}, or use "
                'test_causality(..., kind="score")'
            )
        stopped = self.mle_settings["optimizer"] is not None and not self.mle_retvals["converged"]
        if stopped or any(note.text.startswith(WEAK) for note in found.notes):
            cause = "The fit did not converge" if stopped else WEAK
            advice = (
                "See summary()." if (self.model.prior_sd or 1) <= 0.5 else "Fit with prior_sd=0.5, or a lower order."
            )
            _doubt_links(cause, advice, stacklevel)
        if any(note.text.startswith(FILTERED) for note in found.notes):
            _doubt_links(FILTERED, _UNFILTER, stacklevel)
        return found.spread

    def _process(self: Any, stride: int, with_cov: bool = False) -> Process:
        index = self._coef_index.transpose(1, 2, 0)
        free = ~np.isin(index, list(self._estimate.fixed))
        link_cov = np.zeros((*index.shape, index.shape[-1])) if with_cov else None
        if link_cov is not None and free.any():
            spread = self._spread(index[free], 5)
            for link in zip(*np.nonzero(free.any(axis=2)), strict=True):
                link_cov[link][np.ix_(free[link], free[link])] = resolved(spread.block(index[link][free[link]]))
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
            distribution. ``"score"`` fits the model again without the links. On a weakly identified fit the other
            two, like `rpdc`, reject too often and warn; ``prior_sd`` is the remedy.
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
            statistic, count = score_statistic(self, tested)
            if model._has_stop_band:
                _doubt_links(FILTERED, _UNFILTER, 2)
        else:
            statistic, count = wald_statistic(self.params[tested], self._spread(tested, 3), tested)
        df: Any = count
        law = stats.chi2(count)
        if kind == "f":
            df = (count, int(np.count_nonzero(~np.isnan(model.endog))) - self.df_model)
            statistic, law = statistic / count, stats.f(*df)
        sides = [", ".join(names[i] for i in side) for side in (sources, targets)]
        hypothesis = f"H_0: {sides[0]} {'does' if len(sources) == 1 else 'do'} not Granger-cause {sides[1]}"
        title = f"Granger causality {kind.capitalize()}-test"
        return HypothesisTestResults(statistic, law.isf(signif), law.sf(statistic), df, signif, kind, title, hypothesis)
