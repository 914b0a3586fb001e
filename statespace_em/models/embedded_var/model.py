"""The EmbeddedVAR model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.analysis.dynamics import stationary_cov
from statespace_em.data.checks import check_size
from statespace_em.data.observations import check_trend, read_observations
from statespace_em.estimation.em import check_count
from statespace_em.models.embedded_var.results import EmbeddedVARResults
from statespace_em.models.embedded_var.starts import (
    N_STARTS,
    Start,
    lags_needed,
    least_squares_errors,
    noise_aware_starts,
)
from statespace_em.models.inference import Note
from statespace_em.models.linear import LinearModel, check_model_memory, regression_pattern, var_noise_patterns
from statespace_em.models.patterns import Parameters, fixed_pattern, padded, side_by_side
from statespace_em.models.selection import check_comparable, compare_fits, with_zeros
from statespace_em.models.storage import saveable


@saveable
class EmbeddedVAR(LinearModel):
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
    ) -> None:
        self.order, self.trend = check_count("order", order, 1), check_trend(trend)
        observations = read_observations(endog, exog)
        names, lags = observations.labels.names, range(1, self.order + 1)
        n, m = len(names), len(names) * self.order
        check_model_memory(observations, m, n * (m + (n + 1) // 2 + 2 + observations.exog.shape[1]))
        parameters = Parameters()
        regression, input_names = regression_pattern(parameters, observations, trend)
        coefs = parameters.free([[f"L{lag}.{source}.{target}" for lag in lags for source in names] for target in names])
        transition = padded(coefs, m)
        transition.base[:] = np.eye(m, k=-n)
        driving, noise = var_noise_patterns(parameters, state_cov, obs_cov, names)
        patterns = (
            side_by_side(transition, fixed_pattern(np.zeros((m, len(input_names))))),
            side_by_side(fixed_pattern(np.eye(n, m)), regression),
            padded(driving, m),
            noise,
        )
        self._noisy = bool(noise.index.max() >= 0 or noise.base.any())
        self._n_starts = N_STARTS if self._noisy else 1
        super().__init__(
            observations,
            {
                "order": self.order,
                "trend": trend,
                "state_cov": state_cov,
                "obs_cov": obs_cov,
                "initial_state": initial_state,
            },
            parameters,
            patterns,
            observations.inputs(trend, self._context.offset),
            input_names,
            names + [f"L{lag}.{name}" for lag in lags[:-1] for name in names],
            k_shocks=n,
        )

    def _check_data(self, n_free: int) -> None:
        super()._check_data(n_free)
        check_size(self.endog, n_free, self.order + 2)
        if self._dataset.lengths.max() <= self.order:
            raise ValueError(f"too few rows: no panel is longer than order={self.order}")

    def _params_of(self, start: Start) -> np.ndarray:
        n, system = self.k_endog, self._structure.system(np.zeros(self.k_params))
        system.transition[:n], system.obs_input[:] = start.coefs, self._dataset.centre
        system.state_cov[:n, :n], system.obs_cov[:] = start.state_cov, np.diag(start.obs_var)
        if self._context.random_start:
            system.initial_cov[:] = stationary_cov(system.transition, system.state_cov)
        return self._structure.nearest(system)

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        autocov = self._dataset.autocovariances(lags_needed(self.order, self._dataset.lengths.max()))
        return map(self._params_of, noise_aware_starts(autocov, self.order, self._noisy, rng))

    def _cautious_starts(self) -> list[np.ndarray]:
        variance = self._dataset.autocovariances(1)[0].diagonal()
        coefs = np.zeros((self.k_endog, self.k_states))
        return [self._params_of(Start(coefs, np.diag(share * variance), share * variance)) for share in (0.5, 50, 5e3)]

    def _covariance_notes(self, params: np.ndarray, cov: np.ndarray) -> list[Note]:
        n, m, coefs = self.k_endog, self.k_states, self._structure.patterns.transition[: self.k_endog]
        autocov = self._dataset.autocovariances(self.order + 1)
        errors, scale = np.sqrt(np.abs(cov.diagonal()))[coefs], np.sqrt(autocov[0].diagonal())
        if not (self._noisy and self.nobs > m and (scale > 0).all()):
            return []
        # Both large, and many times what least squares would claim: then the likelihood is far from quadratic.
        weak = (errors * np.tile(scale, self.order) / scale[:, None] > 0.2) & (
            errors > 10 * least_squares_errors(autocov, self.nobs)
        )
        text = (
            f"Noise and dynamics are weakly identified: {weak.sum()} of {n * m} coefficients have standard errors over "
            "10 times those of least squares, and Wald intervals may cover too seldom. The order may be too high; "
            "see select_order, or use the bootstrap."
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
            Indexed by order, with ``aic``, ``bic``, ``hqic``, ``llf``, ``df_model``, ``nobs`` and ``converged``.
            ``table["bic"].idxmin()`` is the order that BIC chooses.
        """
        orders = pd.RangeIndex(1, check_count("maxlags", maxlags, 1) + 1, name="order")
        check_comparable(self._options["initial_state"])
        models = [self.clone(*self._observations.as_given(), order=order) for order in orders]
        return compare_fits(models, orders, n_jobs, fit_options, embed=with_zeros)
