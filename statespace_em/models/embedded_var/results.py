"""The results of EmbeddedVAR."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tsa.vector_ar.hypothesis_test_results import HypothesisTestResults

from statespace_em.analysis.dynamics import spectral_radius
from statespace_em.analysis.geweke import doubt_magnitudes, magnitudes
from statespace_em.analysis.measures import Process
from statespace_em.base.inference import check_covariance
from statespace_em.base.linear_results import LinearResults
from statespace_em.base.link_tests import LinkTests
from statespace_em.base.mixing import TimeReversal
from statespace_em.base.shocks import vanished_notes
from statespace_em.base.volatility import VolatilityResults, variance_notes
from statespace_em.data.arguments import check_count
from statespace_em.engine import Dataset, interruptibly
from statespace_em.models.embedded_var import granger
from statespace_em.models.embedded_var.fitted import FittedVAR
from statespace_em.models.embedded_var.prior import describe, prior_name
from statespace_em.models.embedded_var.refits import Refit, refitter
from statespace_em.models.embedded_var.responses import ImpulseResponses, VarianceDecomposition, read_var_order
from statespace_em.optimize.strategy import cheapest_cov_type
from statespace_em.reporting.notes import Note, announce, circle_advice, is_near_circle
from statespace_em.resampling.draws import Draws, read_draws
from statespace_em.resampling.posterior import FEWEST_DRAWS, PosteriorResults, sample_posterior
from statespace_em.runtime.parallel import Seed
from statespace_em.runtime.progress import showing

if TYPE_CHECKING:
    from statespace_em.models.embedded_var.model import EmbeddedVAR

# Errors whose size changes by less than this leave the level of the bands about right.
_HARMFUL_RATIO = 1.3
# Data with this many rows may be a recording. Eighty years of months are fewer.
_RECORDING_ROWS = 1000


class EmbeddedVARResults(LinearResults, LinkTests, TimeReversal, VolatilityResults):
    """The results of `EmbeddedVAR.fit`: everything of ``MLEResults``, and the VAR's own terms."""

    model: "EmbeddedVAR"

    @property
    def coefs(self) -> np.ndarray:
        """The coefficients ``[lag, target, source]``, as in statsmodels' VAR."""
        return self._fitted.coefs

    @property
    def _fitted(self) -> FittedVAR:
        return FittedVAR(self._spec, self._estimate, self._covariance, self.model.param_names)

    @property
    def sigma_u(self) -> np.ndarray:
        """The covariance of the driving noise; with a volatility, its mean over the rows."""
        return self._fitted.sigma_u

    @property
    def _coef_nobs(self) -> int:
        return int(self.mle_settings.get("nobs") or self.nobs_effective)

    def _process(self, stride: int, with_cov: bool = False) -> Process:
        index = self._fitted.coef_index.transpose(1, 2, 0)
        free = ~np.isin(index, list(self._estimate.fixed))
        link_cov = np.zeros((*index.shape, index.shape[-1])) if with_cov else None
        if link_cov is not None and free.any():
            cov = granger.checked_covariance(self._fitted, index[free], 5)
            for link in zip(*np.nonzero(free.any(axis=2)), strict=True):
                own = free[link]
                link_cov[link][np.ix_(own, own)] = granger.resolved(cov.block(index[link][own]))
        names = self._labels.columns.tolist()
        return Process(self.coefs, self.sigma_u, self._system.obs_cov, names, link_cov=link_cov)

    def _refitter(self, anchor: Dataset | None = None, is_surrogate: bool = False) -> Refit:
        return refitter(self.model, self._estimate, anchor, is_surrogate)

    def test_causality(
        self, caused: Any, causing: Any = None, kind: str = "wald", signif: float = 0.05
    ) -> HypothesisTestResults:
        """Test that some channels' signals do not Granger-cause others': that their coefficients are all zero.

        Parameters
        ----------
        caused : label, position or list of them
            The targets.
        causing : label, position or list of them, optional
            The sources; by default all other channels.
        kind : {"wald", "f", "score", "lr"}
            ``"wald"`` uses the covariance of the estimates, and ``"f"`` refers the same statistic to an F
            distribution. On a weakly identified fit both, like `rpdc`, reject too often and warn; a prior is the
            remedy. ``"score"`` and ``"lr"``, the ratio of the likelihoods times any prior, fit the model again without
            the links.
        signif : float
            The level of the test.

        Returns
        -------
        statsmodels.tsa.vector_ar.hypothesis_test_results.HypothesisTestResults
            With ``test_statistic``, ``pvalue``, ``df``, ``crit_value``, ``conclusion`` and ``summary()``.
        """
        if kind == "lr":
            self._require_own_data('kind="lr"')
        options = (caused, causing, kind, signif)
        found = granger.test_causality(self._fitted, self.model._like, *options, lambda: self._n_cells - self.df_model)
        self._doubt_recording(2)
        return found

    @property
    def _n_cells(self) -> float:
        """The number of observations in the likelihood."""
        return self._spec.dataset.n_cells

    def granger(self, kind: str = "wald", *, n_jobs: int | None = None, disp: bool | None = None) -> pd.DataFrame:
        """Measure and test every link, given all other channels.

        Parameters
        ----------
        kind : {"wald", "lr"}
            The test, as in `test_causality`. ``"lr"`` takes a fit for each link.
        n_jobs : int, optional
            Workers for those fits, through joblib. The result does not depend on it.
        disp : bool, optional
            Whether to show progress. By default a terminal or notebook shows it after three seconds.

        Returns
        -------
        DataFrame
            Indexed by ``(target, source)``. ``magnitude`` is Geweke's log ratio of the variances with which the
            target's signal is forecast without and with the source. ``statistic``, ``df`` and ``pvalue`` are those
            of the test, uncorrected for their number.
        """
        if kind == "lr":
            self._require_own_data('kind="lr"')
        with showing(disp):
            table = granger.every_link(self._fitted, self.model._like, kind, n_jobs)
        table.insert(0, "magnitude", self._magnitudes()[~np.eye(self.model.k_endog, dtype=bool)])
        doubt_magnitudes(self.sigma_u, 2)
        self._doubt_recording(2)
        return table

    def _magnitudes(self) -> np.ndarray:
        return magnitudes(self.coefs, self.sigma_u)

    def _filter_notes(self) -> list[Note]:
        return self.model._filter_notes

    def _slow_notes(self) -> list[Note]:
        errors = self.standardized_forecasts_error.T
        changes = variance_notes(self._spec, errors, _HARMFUL_RATIO, "its bands and tests are off")
        # In a short table without a sampling rate, correlated shocks are usual and no sign of sensors.
        changes += self._mixing_notes() if self._labels.fs or self.nobs >= _RECORDING_ROWS else []
        # Where the panels' means differ, that and not the order is why the errors are not white.
        return super()._slow_notes() + ([] if self._subject_notes else self._portmanteau.order_notes()) + changes

    def test_inst_causality(self, causing: Any, signif: float = 0.05) -> HypothesisTestResults:
        """Test by Wald that the shocks to some channels are uncorrelated with the shocks to all the others.

        Parameters
        ----------
        causing : label, position or list of them
            One of the two groups. The test has no direction.
        signif : float
            The level of the test.

        Returns
        -------
        statsmodels.tsa.vector_ar.hypothesis_test_results.HypothesisTestResults
        """
        return granger.test_inst_causality(self._fitted, causing, signif)

    @property
    def roots(self) -> np.ndarray:
        """The roots of the lag polynomial, largest first, as in statsmodels: stable ones are outside the circle."""
        values = np.linalg.eigvals(self._system.transition)
        return np.divide(1, values, out=np.full_like(values, np.inf), where=values != 0)[np.argsort(np.abs(values))]

    def is_stable(self) -> bool:
        """Return whether all the roots lie outside the unit circle."""
        return bool(spectral_radius(self._system.transition) < 1)

    def _for_responses(
        self, periods: int, at: Any, var_order: Any, draws: Draws | None
    ) -> tuple[FittedVAR, int, np.ndarray, np.ndarray | None]:
        periods = check_count("periods", periods, 1)
        order, names = read_var_order(var_order, self._labels), self._labels.names
        fit = self._fitted._replace(row=None if at is None else self._labels.stacked_row(at))
        announce(vanished_notes(fit.sigma_u[np.ix_(order, order)], [names[i] for i in order]), 3)
        return fit, periods, order, None if draws is None else read_draws(draws, self.model.param_names, self.params)

    def irf(
        self, periods: int = 10, *, at: Any = None, var_order: Any = None, draws: Draws | None = None
    ) -> ImpulseResponses:
        """Return the signal's impulse responses.

        Parameters
        ----------
        periods : int
            The last horizon.
        at : label, optional
            With a volatility, the row whose shocks are orthogonalized. By default they have their mean covariance.
        var_order : list of labels or positions, optional
            The order in which shocks are orthogonalized: a shock moves on impact its own channel and the later ones.
            By default that of the columns.
        draws : optional
            What `sample` or `bootstrap` returned. The bands are then its percentiles, and otherwise by the delta
            method, which covers too seldom on a few hundred rows.

        Returns
        -------
        ImpulseResponses
            With ``irfs``, ``orth_irfs``, ``lr_effects``, ``stderr``, ``conf_int``, ``summary_frame`` and ``plot``.
        """
        return ImpulseResponses(*self._for_responses(periods, at, var_order, draws))

    def fevd(
        self, periods: int = 10, *, at: Any = None, var_order: Any = None, draws: Draws | None = None
    ) -> VarianceDecomposition:
        """Return the decomposition of the signal's forecast variance, 1 to `periods` rows ahead.

        The arguments are those of `irf`. Only `draws` give it bands.
        """
        return VarianceDecomposition(*self._for_responses(periods, at, var_order, draws))

    def long_run_effects(self) -> np.ndarray:
        """Return the summed responses ``[target, source]`` to a unit shock over all horizons, as statsmodels does."""
        return ImpulseResponses(self._fitted, 1, read_var_order(None, self._labels), None).lr_effects

    def sample(
        self, draws: int = 2000, *, rng: Seed = None, n_jobs: int | None = None, disp: bool | None = None
    ) -> PosteriorResults:
        """Draw from the posterior by Hamiltonian Monte Carlo. The model needs a prior.

        A smooth volatility keeps the smoothness that the fit chose.

        Parameters
        ----------
        draws : int
            Number of draws, at least 128. They come from 16 chains, which first warm up.
        rng : int or numpy.random.Generator, optional
            Seed; 0 by default.
        n_jobs : int, optional
            Workers, through joblib. They share the independent runs, of which there are two from 8,000 draws on and
            three from 18,000. The result depends on `rng` alone.
        disp : bool, optional
            Whether to show progress. By default a terminal or notebook shows it after three seconds.

        Returns
        -------
        PosteriorResults
            It can be passed as ``draws`` to `irf`, `fevd` and `get_forecast`. Poor diagnostics raise a
            ``ConvergenceWarning``.
        """
        count, model, fixed = check_count("draws", draws, FEWEST_DRAWS), self.model, self._estimate.fixed
        if model.prior is None:
            raise ValueError('sample needs a prior: fit with prior="weak". Without one, use bootstrap')
        if not len(free := self._spec.free(fixed)):
            raise ValueError("there is nothing to sample: every parameter is fixed")
        self._require_own_data("sample")
        check_covariance(objective := model._objective(fixed), "approx")
        if objective.volatility is not None:
            objective = objective.under(objective.prior)
            objective.volatility = objective.volatility and objective.volatility.held_at(self.params[free])
        estimate = pd.Series(self.params, model.param_names)
        with showing(disp):
            found, notes = sample_posterior(objective, estimate, free, self._modes, count, n_jobs, rng)
        announce(notes, 2)
        return found

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        rows, model = super()._summary_rows()[1], self.model
        if model.prior is not None:
            first = (
                ("Prior std. dev.:", f"{model.prior_sd:g}") if model.prior_sd else ("Prior:", prior_name(model.prior))
            )
            rows += [first, ("Effective df:", f"{self.df_model:.1f}")]
        return f"EmbeddedVAR({self.model.order})", rows + self._volatility_rows()

    def _summary_lines(self) -> list[str]:
        return super()._summary_lines() + ([describe(self.model.prior, self.model.k_endog)] if self.model.prior else [])

    @cached_property
    def df_model(self) -> float:
        """The number of free parameters and diffuse states, less what a prior decides in place of the data."""
        count, model, fixed = len(self._free_params_index) + self.k_diffuse_states, self.model, self._estimate.fixed
        volatility = model._volatility
        smoothed = volatility.fixing(fixed).shrinkage(self.params[self._free_params_index]) if volatility else 0
        if model.prior is None:
            return count - smoothed
        found = self._covariance()
        if not found.is_computed:
            found = model._covariance(self.params, fixed, cheapest_cov_type(model._objective(fixed)))
        return count - smoothed - found.shrinkage

    def _model_notes(self) -> list[Note]:
        if self._spec.initial != "stationary":
            return super()._model_notes()
        values = interruptibly(np.linalg.eigvals, self._system.transition)
        # The largest root of each kind: the trend, and each period.
        doubts = {
            circle_advice(root, self.nobs): f"A root of modulus {abs(root):.6f} cannot be told from 1 in so few rows"
            for root in sorted(values[is_near_circle(np.abs(values), self.nobs)], key=abs)[-6:]
        }
        # Where a fit has failed, its own roots may be anywhere.
        if self._estimate.record.has_failed and abs(root := self.model._regression_root) > 1:
            doubts.setdefault(circle_advice(root, self.nobs), f"Least squares finds a root of modulus {abs(root):.6f}")
        notes = [Note(f"{text}: {advice}", "EstimationWarning") for advice, text in doubts.items()]
        return super()._model_notes() + notes
