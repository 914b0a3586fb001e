"""The EmbeddedVAR model."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.analysis.dynamics import companion, spectral_radius, stationary_cov
from statespace_em.base.comparison import check_comparable, compare_fits
from statespace_em.base.fitting import VAST
from statespace_em.base.linear_model import LinearModel, check_model_memory
from statespace_em.data.arguments import check_count, is_number
from statespace_em.data.checks import check_size
from statespace_em.data.observations import check_trend, read_observations
from statespace_em.engine import TOO_NARROW, Infeasible, interruptibly
from statespace_em.likelihood.linear import LinearProblem
from statespace_em.models.embedded_var.granger import FILTERED, WEAK
from statespace_em.models.embedded_var.least_squares import Regression, least_squares
from statespace_em.models.embedded_var.results import EmbeddedVARResults
from statespace_em.models.embedded_var.starts import (
    N_STARTS,
    VARStart,
    definite,
    lags_needed,
    least_squares_errors,
    noise_aware_starts,
    yule_walker,
)
from statespace_em.optimize.multistart import Maximum, Plan, Search
from statespace_em.optimize.objective import LARGE
from statespace_em.optimize.optimizer import TOLERANCE
from statespace_em.optimize.starts import plan_starts
from statespace_em.parameters.patterns import Parameters, lag_names, regression_pattern, var_patterns
from statespace_em.parameters.prior import Ridge
from statespace_em.reporting.record import Note
from statespace_em.reporting.storage import saveable
from statespace_em.runtime.parallel import Seed


def _check_prior(prior_sd: float | None) -> float | None:
    if prior_sd is not None and not is_number(prior_sd):
        raise TypeError(f"prior_sd must be a number such as 0.5, or None for no prior, not {prior_sd!r}")
    if prior_sd is not None and not 1e-50 < float(prior_sd) < 1e50:
        raise ValueError(f"prior_sd must be positive and finite, such as 0.5, or None for no prior, not {prior_sd!r}")
    return None if prior_sd is None else float(prior_sd)


@saveable
class EmbeddedVAR(LinearModel[EmbeddedVARResults]):
    """A vector autoregression seen through white observation noise (Mader et al. 2014).

    ::

        x[t] = coefs[0] @ x[t-1] + ... + coefs[order-1] @ x[t-order] + w[t],   w ~ N(0, state_cov)
        y[t] = x[t] + const + trend * t + beta @ exog[t] + v[t],               v ~ N(0, obs_cov)

    Parameters
    ----------
    endog : DataFrame, Series, array or panels of them
        Time down the rows, NaN for missing cells. Panels share the parameters: a list, a dict, a 3-D array, or
        a DataFrame whose MultiIndex ends in time.
    order : int
        Number of lags.
    exog : array_like, optional
        Regressors in the observation equation, in the form of `endog`.
    trend : {"c", "n", "ct"}
        A constant, nothing, or a constant and a slope in each channel.
    state_cov, obs_cov : str or nested list
        ``"full"``, ``"diagonal"``, ``"scalar"``, ``"equal"``, ``"identity"`` or ``"zero"``; or a list in which
        numbers are fixed and equal strings are one parameter.
    initial_state : {"stationary", "diffuse", "estimated"} or (mean, cov)
        The start of the stacked lags ``(x[0], ..., x[1-order])``.
    prior_sd : float, optional
        The standard deviation of a normal prior with mean 0 on every coefficient, in units where each channel has
        variance 1. Use 0.5 for real recordings, whose plain likelihood has its maximum far out on a ridge, where
        tests find false links. ``llf`` stays the log-likelihood.

    Notes
    -----
    The coefficient ``L2.a.b`` is the effect of channel ``a``, two rows back, on channel ``b``.

    Examples
    --------
    >>> results = EmbeddedVAR(frame, order=2).fit()  # doctest: +SKIP
    >>> results.coefs, results.signal  # doctest: +SKIP
    """

    _results_class = EmbeddedVARResults
    _n_scouts = 3
    # Its starts are near enough that a step of scoring gains more than one of EM, and costs less.
    _em_iter_before_scoring = 0
    _loosens_zeros = True

    def __init__(
        self,
        endog: Any,
        order: int = 1,
        *,
        exog: Any = None,
        trend: str = "c",
        state_cov: Any = "full",
        obs_cov: Any = "diagonal",
        initial_state: Any = "stationary",
        prior_sd: float | None = None,
    ) -> None:
        self.prior_sd = _check_prior(prior_sd)
        self.order, self.trend = check_count("order", order, 1), check_trend(trend)
        observations = read_observations(endog, exog)
        names, lags = observations.labels.names, range(1, self.order + 1)
        n, m = len(names), len(names) * self.order
        check_model_memory(observations, m, n * (m + (n + 1) // 2 + 2 + observations.exog.shape[1]))
        parameters = Parameters()
        regression, input_names = regression_pattern(parameters, observations, trend)
        coefs = parameters.free([[f"L{lag}.{source}.{target}" for lag in lags for source in names] for target in names])
        patterns = var_patterns(parameters, coefs, regression, state_cov, obs_cov, names)
        self._noisy = not patterns[3].is_zero
        self._n_starts = self._count_starts(len(parameters.names))
        options = {"order": self.order, "trend": trend, "state_cov": state_cov, "obs_cov": obs_cov}
        options |= {"initial_state": initial_state, "prior_sd": self.prior_sd}
        inputs, states = observations.inputs(trend, self._context.offset), lag_names(names, self.order)
        super().__init__(observations, options, parameters, patterns, inputs, input_names, states, k_shocks=n)

    def _count_starts(self, size: int) -> int:
        """Return the default number of starts. Large models can afford fewer, and under a prior they need fewer."""
        return N_STARTS if self._noisy and size <= (VAST if self.prior_sd is None else LARGE) else 1

    @cached_property
    def _ridge(self) -> Ridge | None:
        if self.prior_sd is None:
            return None
        scale = np.nanstd(self._dataset.centred(0, self.nobs), axis=0)
        scale = np.where(scale > 0, scale, 1.0)
        return Ridge(self.prior_sd * scale, np.tile(scale, self.order))

    def _penalized(self, fixed: dict[int, float]) -> LinearProblem:
        return LinearProblem(self._problem(fixed).structure, self._dataset, self._initial, self._ridge)

    def _objective(self, fixed: dict[int, float]) -> LinearProblem:
        return self._problem(fixed) if self.prior_sd is None else self._kept("posterior", fixed, self._penalized)

    def _check_data(self, n_free: int) -> None:
        super()._check_data(n_free)
        check_size(self.endog, n_free, self.order + 2)
        if self._dataset.lengths.max() <= self.order:
            raise ValueError(f"too few rows: no panel is longer than order={self.order}")

    def _params_of(self, start: VARStart, shift: np.ndarray | float = 0.0) -> np.ndarray:
        n, system = self.k_endog, self._structure.system(np.zeros(self.k_params))
        system.transition[:n], system.obs_input[:] = start.coefs, self._dataset.centre + shift
        system.state_cov[:n, :n], system.obs_cov[:] = start.state_cov, np.diag(start.obs_var)
        if self._context.random_start:
            system.initial_cov[:] = stationary_cov(system.transition, system.state_cov)
        return self._structure.nearest(system)

    @cached_property
    def _regression(self) -> Regression | None:
        return least_squares(self._dataset, self.order, self._ridge)

    @cached_property
    def _regression_root(self) -> complex:
        """The largest root of the least-squares VAR, or 0 if there are too few rows for one."""
        found = self._regression
        return 0 if found is None else max(interruptibly(np.linalg.eigvals, companion(found.coefs)), key=abs)

    def _outdoes_autocovariances(self, found: Regression | None) -> bool:
        """Return whether a regression forecasts so much better than the autocovariances can that they make no start."""
        autocov = self._dataset.autocovariances(self.order + 1)
        scale = np.sqrt(autocov[0].diagonal())
        if found is None or not (scale > 0).all() or self.nobs < 20 * self.k_states:
            return False
        units = np.outer(scale, scale)
        blunt = yule_walker(definite(autocov / units, self.order + 1), self.order, 0 * scale).state_cov
        return np.linalg.slogdet(blunt)[1] - np.linalg.slogdet(found.state_cov / units)[1] > 0.5 * self.k_endog

    @cached_property
    def _is_blunted(self) -> bool:
        return self._outdoes_autocovariances(self._regression)

    @cached_property
    def _has_stop_band(self) -> bool:
        """Whether the lags are as collinear, and the data as predictable, as only a filter makes them."""
        plain = self._regression if self.prior_sd is None else least_squares(self._dataset, self.order)
        return plain is not None and plain.condition > 1e4 and self._outdoes_autocovariances(plain)

    @cached_property
    def _least_squares_start(self) -> np.ndarray | None:
        """The least-squares VAR without noise, if the likelihood exists there."""
        found = self._regression
        if found is None or (self._context.random_start and spectral_radius(companion(found.coefs)) >= 1):
            return None
        params = self._params_of(VARStart(found.coefs, found.state_cov, np.zeros(self.k_endog)), found.shift)
        try:
            self._objective({}).score(params)
        except Infeasible as error:
            # Explosive data have collinear lags too.
            lost = self.prior_sd is None and found.condition > 1e9 and spectral_radius(companion(found.coefs)) < 1.01
            if self._is_blunted and (lost or str(error) == TOO_NARROW):
                raise ValueError(f"no VAR of order {self.order} can be fitted: {TOO_NARROW}") from None
            return None
        return params

    @cached_property
    def _is_filtered(self) -> bool:
        """Whether least squares is the only start worth having: it is far ahead, and its lags nearly collinear."""
        start = self._least_squares_start if self._is_blunted else None
        return start is not None and self._problem().stiffness(start) > 1

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        if (not self._noisy or self._is_filtered) and self._least_squares_start is not None:
            yield self._least_squares_start.copy()
        autocov = self._dataset.autocovariances(lags_needed(self.order, self._dataset.lengths.max()))
        starts = noise_aware_starts(autocov, self.order, self._noisy, self.k_params > LARGE, rng)
        yield from map(self._params_of, starts)

    def _plan(self, n_starts: int | None, rng: Seed) -> Plan:
        return (
            plan_starts(self, 1, rng, True) if n_starts is None and self._is_filtered else super()._plan(n_starts, rng)
        )

    def _maximize(self, search: Search[LinearProblem], plan: Plan) -> Maximum:
        """Search, and if a default search ends below least squares, go on from there."""
        found = search.run(plan)
        floor = self._least_squares_start if plan.is_default and self._noisy and not self._fixed else None
        if floor is None or search.problem.loglike(floor) < found.ascent.llf + TOLERANCE:
            return found
        higher = search.run(Plan([floor]))
        return higher._replace(others=[found.ascent, *found.others], reached=[*found.reached, *higher.reached])

    def _noiseless_starts(self) -> list[np.ndarray]:
        return [] if self._least_squares_start is None else [self._least_squares_start]

    def _cautious_starts(self) -> list[np.ndarray]:
        variance = self._dataset.autocovariances(1)[0].diagonal()
        coefs = np.zeros((self.k_endog, self.k_states))
        return [
            self._params_of(VARStart(coefs, np.diag(share * variance), share * variance)) for share in (0.5, 50, 5e3)
        ]

    def _covariance_notes(self, params: np.ndarray, variances: np.ndarray) -> list[Note]:
        text = f"{FILTERED}. No VAR describes a stop band well, so tests of links reject too often."
        return ([Note(text)] if self._has_stop_band else []) + self._identification_notes(variances)

    def _identification_notes(self, variances: np.ndarray) -> list[Note]:
        n, m, coefs = self.k_endog, self.k_states, self._structure.patterns.transition[: self.k_endog]
        autocov = self._dataset.autocovariances(self.order + 1)
        errors, scale = np.sqrt(np.abs(variances))[coefs], np.sqrt(autocov[0].diagonal())
        if not (self._noisy and self.nobs > m and (scale > 0).all()) or (self.prior_sd or 1) <= 0.5:
            return []
        plain = (
            self._regression.errors
            if self._regression and self._is_blunted
            else least_squares_errors(autocov, self.nobs)
        )
        # Both large, and many times what least squares would claim: then the likelihood is far from quadratic.
        weak = (errors * np.tile(scale, self.order) / scale[:, None] > 0.2) & (errors > 10 * plain)
        text = (
            f"{WEAK}: {weak.sum()} of {n * m} coefficients have standard errors over 10 times those of least squares. "
            "Wald intervals may cover too seldom, and tests find false links. Fit with prior_sd=0.5, or see "
            "select_order for a lower order."
        )
        return [Note(text, "EstimationWarning")] if weak.any() else []

    def select_order(self, maxlags: int = 6, *, n_jobs: int | None = None, **fit_options: Any) -> pd.DataFrame:
        """Fit every order from 1 to `maxlags`, with this model's other options, and compare them.

        The exact likelihood uses every row at every order, so the sample is common to all.

        Parameters
        ----------
        maxlags : int
            The highest order.
        n_jobs : int, optional
            Workers, through joblib. The result does not depend on it.
        **fit_options
            Passed to `fit`.

        Returns
        -------
        DataFrame
            Indexed by order, with ``aic``, ``bic``, ``hqic``, ``llf``, ``df_model``, ``nobs``, ``converged``,
            ``aicc_cells`` and each fit's ``doubts``. ``table["bic"].idxmin()`` is the order that BIC chooses; a nearly
            saturated fit has infinite criteria. Under a prior the degrees of freedom are effective.
        """
        orders = pd.RangeIndex(1, check_count("maxlags", maxlags, 1) + 1, name="order")
        check_comparable(self)
        models = [self.clone(*self._observations.as_given(), order=order) for order in orders]
        return compare_fits(models, orders, n_jobs, fit_options)
