"""The simpler fits from which a TimeVaryingVAR takes its priors and its starting values.

1. `EmbeddedVAR` is fitted at rising orders, and BIC picks one. Under the weak prior, or with many lagged values, these
   fits have a prior. Since they take further lags to mimic drift, time-varying fits then drop lags, down to two, for as
   long as that raises the objective.
2. The search starts from that fit's variances, and from a second start with little noise. It starts instead from a
   time-varying fit with the needed lags if step 1 made one, or if those are at most half of many lagged values.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from statespace_em.models.time_varying_var.prior import (
    PRIOR_SD,
    Constant,
    constant_fits,
    default_prior,
    lag_moments,
    regression_information,
    regression_on_lags,
    weak_prior,
)
from statespace_em.models.time_varying_var.steps import step_scales
from statespace_em.models.time_varying_var.trials import Pilot, constant_trials, mean_prior, pilot_fit
from statespace_em.parameters.volatility import BASIS

if TYPE_CHECKING:
    from statespace_em.models.time_varying_var.model import TimeVaryingVAR

# EM cannot leave a variance of zero, where an earlier fit may end, so each starts from this share of its channel's.
_LEAST_STARTING_SHARE = 0.02
# From this many lagged values on, a pass costs enough that a first fit with fewer lags pays.
_MANY_STATES = 12


class FirstFits:
    """Makes each of those fits for `model` when it is first needed."""

    def __init__(self, model: "TimeVaryingVAR") -> None:
        self._model, self._data, self._has_steps = model, model._spec.dataset, bool(model._drift.uses.any())
        # Needless lags put the maximum of a constant fit far out on a ridge.
        self._doubts_lags = model.prior is not None or model.k_states >= _MANY_STATES

    @cached_property
    def _constants(self) -> list[Constant]:
        """Fits with constant coefficients and variances, of which the last has the lags that such a model needs."""
        model, spec = self._model, self._model._spec
        model._check_data(0)
        options = {name: spec.options[name] for name in ("trend", "state_cov", "obs_cov")}
        if model.shared_paths:
            return [constant_trials(spec.structure, self._data, model.order, options, model.k_exog)]
        endog, exog = spec.observations.as_given()
        options |= {"exog": exog, "prior_sd": PRIOR_SD if self._doubts_lags else None}
        return constant_fits(endog, model.order, options, 1 if self._doubts_lags else None)

    def _fit_with_lags(self, lags: int) -> tuple[np.ndarray, float]:
        """Let so many lags drift around their constant fit. Return a start, and the objective on the model's rows."""
        model, spec, n = self._model, self._model._spec, self._model.k_endog
        options = spec.given_paths | {"order": lags, "coef_cov": "diagonal", "initial_coefs": None}
        small = model._clone(*spec.observations.as_given(), options)
        small._first_fits.constant, small._first_fits.from_fewer_lags = self._constants[lags - 1], None
        params, drift = small._preliminary({}, n_starts=1).params, np.zeros((n, model.k_states))
        drift[:, : n * lags] = small._drift.pack(params).reshape(n, -1)
        # The step variances come last among the parameters.
        start, others = model._drift.mean(drift.ravel()), small._drift.index.min()
        start[:others] = params[:others]
        counted = np.concatenate([np.arange(length) for length in self._data.lengths]) >= model.order
        return start, small._trace(params, "loglike")["loglike"][counted].sum() - small._objective({}).penalty(params)

    @cached_property
    def _needed(self) -> tuple[int, np.ndarray | None]:
        """How many of the constant fits are needed, and any start. They take more lags than that, to mimic drift."""
        lags = len(self._constants)
        if not (self._doubts_lags and self._has_steps and lags > 2):
            return lags, None
        best = self._fit_with_lags(lags)
        while lags > 2 and (fewer := self._fit_with_lags(lags - 1))[1] > best[1]:
            lags, best = lags - 1, fewer
        return lags, best[0]

    @cached_property
    def constant(self) -> Constant:
        """The constant fit with the lags that are needed."""
        return self._constants[self._needed[0] - 1]

    @cached_property
    def from_fewer_lags(self) -> np.ndarray | None:
        """The estimates with only those lags, if they are at hand or much cheaper than a whole fit."""
        model, (lags, start) = self._model, self._needed
        is_cheap = self._has_steps and model.k_states >= _MANY_STATES and 2 * lags <= model.order
        return self._fit_with_lags(lags)[0] if start is None and is_cheap else start

    @cached_property
    def _pilot(self) -> Pilot:
        """The first fit of a shared path."""
        model, constant, n = self._model, self.constant, self._model.k_endog
        prior = mean_prior(constant, model._initial_coefs, model.prior is not None)
        params = self._start(constant.system.state_cov[:n, :n], constant.system.obs_cov, 0 * model._drift.base, 0)
        return pilot_fit(model._maps(True), self._data, constant, prior, params)

    def prior(self) -> tuple:
        """Return the fields of the `PathPrior`, then those of any `Reference`."""
        model = self._model
        if model.shared_paths:
            return (*self._pilot.prior, *self._pilot.reference)
        if model._initial_coefs is not None:
            return (*model._initial_coefs, 0.0, lag_moments(self._data, model.order - 1))
        if model.prior:
            return tuple(weak_prior(self._data, model.order, len(self.constant.coefs), model._noisy))
        return tuple(default_prior(self.constant.coefs, self._data, model.order))

    def step_scales(self) -> np.ndarray:
        """Return the scale of the weak prior on each coefficient's step variance."""
        model, data = self._model, self.constant.data
        information = regression_information(data, model.order) * (len(data.lengths) if model.shared_paths else 1)
        return step_scales(information, data.lengths.mean(), model.k_endog)

    @property
    def slow_steps(self) -> np.ndarray:
        """Parameters with only step variances, at which a path that moved alone would keep three cosine terms."""
        return self._model._drift.mean(9 * self.step_scales())

    @cached_property
    def _volatility(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms that suit the constant fit's errors, and the factors that then belong on the driving covariance."""
        if (volatility := self._model._maps(True).volatility) is None:
            return np.zeros(self._model.k_params), np.ones(1)
        params, scales = volatility.start(self.constant.errors, self._data.varying[BASIS])
        return params, np.outer(scales, scales)

    def _start(
        self, state_cov: np.ndarray, obs_cov: np.ndarray, drift: np.ndarray, least_share: float = _LEAST_STARTING_SHARE
    ) -> np.ndarray:
        """Return the parameters nearest to these variances, with the constant fit's trend and volatility."""
        model, structure, n = self._model, self._model._spec.structure, self._model.k_endog
        system, regression = structure.system(np.zeros(model.k_params)), self.constant.system.obs_input
        least, (terms, factors) = least_share * (state_cov + obs_cov).diagonal(), self._volatility
        for out, cov in ((system.state_cov[:n, :n], state_cov), (system.obs_cov, obs_cov)):
            out[:] = cov + np.diag(np.maximum(least - cov.diagonal(), 0))
        system.state_cov[:n, :n] *= factors
        system.obs_input[:, : regression.shape[1]] = regression
        return structure.nearest(system) + model._drift.mean(drift) + terms

    def starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield starting values without end."""
        model, data = self._model, self._data
        if model.shared_paths:
            yield (start := self._pilot.params).copy()
            roots = model._shared.coordinates.roots
            while True:
                x = model.untransform_params(start)
                x[roots] *= 2 ** rng.uniform(-1, 1, len(roots))
                yield model.transform_params(x)
        if self.from_fewer_lags is not None:
            yield self.from_fewer_lags.copy()
        n, (coefs, constant, *_) = model.k_endog, self.constant
        # At this variance, a random walk over a panel has the variance of the default prior.
        unit = default_prior(coefs, data, model.order).cov.diagonal() / data.lengths.mean()
        yield self._start(constant.state_cov[:n, :n], constant.obs_cov, 3 * unit)
        # Where coefficients change sign, the constant fit can take nearly all of a channel for noise.
        residual = regression_on_lags(lag_moments(data, model.order), n)[1]
        share, drift = 0.3, 20 * unit
        while True:
            yield self._start((1 - share * model._noisy) * residual, share * np.diag(residual.diagonal()), drift)
            share, drift = rng.uniform(0.05, 0.9), unit * 10 ** rng.uniform(-2, 2, len(unit))
