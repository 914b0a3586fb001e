"""The TimeVaryingVAR model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from statespace_em.data.checks import check_memory, check_size, transpose_hint
from statespace_em.data.observations import check_trend, read_observations
from statespace_em.engine import Dataset, System, varying
from statespace_em.estimation.em import check_count
from statespace_em.framework.linear_model import LinearModel, regression_pattern, var_noise_patterns
from statespace_em.framework.patterns import Parameters, Pattern, fixed_pattern, padded, side_by_side
from statespace_em.framework.representation import panel_representations, write_representation
from statespace_em.framework.storage import saveable
from statespace_em.models.time_varying_var.paths import innovations, smoothed_paths
from statespace_em.models.time_varying_var.prior import (
    constant_fit,
    default_prior,
    lag_moments,
    read_initial_coefs,
    regression_on_lags,
)
from statespace_em.models.time_varying_var.problem import Drift, Prior, VaryingProblem
from statespace_em.models.time_varying_var.results import TimeVaryingVARResults

_COEF_WORDS = ("diagonal", "link", "scalar", "zero")


def _drift_pattern(parameters: Parameters, spec: Any, order: int, names: list[str]) -> Drift:
    """Read `coef_cov`, with the coefficients in the filter's order: target, lag, source."""
    shape = (order, len(names), len(names))
    entries = [(lag, f"{source}.{target}") for target in names for lag in range(1, order + 1) for source in names]
    if isinstance(spec, str) and spec in _COEF_WORDS:
        index = np.full((len(names), order, len(names)), -1)
        if spec == "diagonal":
            index.flat[:] = [parameters.new(f"coef_var.L{lag}.{link}") for lag, link in entries]
        elif spec == "link":
            index[:] = parameters.free([[f"coef_var.{j}.{i}" for j in names] for i in names]).index[:, None]
        elif spec == "scalar":
            index[:] = parameters.new("coef_var")
        return Drift(index.ravel(), np.zeros(index.size))
    try:
        listed = np.broadcast_to(np.array(spec, dtype=object), shape)
    except ValueError:
        listed = None
    if listed is None or isinstance(spec, str):
        raise ValueError(
            f"coef_cov must be one of {', '.join(map(repr, _COEF_WORDS))}, or variances and names that broadcast to "
            f"{shape} as [lag, target, source]; got {spec!r}"
        )
    taken = len(parameters.names)
    pattern = parameters.vector(listed.swapaxes(0, 1).ravel().tolist(), "coef_cov", [link for _, link in entries])
    if pattern.base.min() < 0:
        raise ValueError("coef_cov holds a negative variance")
    if ((pattern.index >= 0) & (pattern.index < taken)).any():
        raise ValueError("coef_cov cannot share a parameter's name with state_cov or obs_cov")
    return Drift(pattern.index.ravel(), pattern.base.ravel())


@saveable
class TimeVaryingVAR(LinearModel):
    """A vector autoregression with random-walk coefficients, seen through noise (Sommerlade et al. 2012).

    ::

        coefs[t] = coefs[t-1] + e[t],                                            e ~ N(0, diag(coef_var))
        x[t] = coefs[t, 0] @ x[t-1] + ... + coefs[t, order-1] @ x[t-order] + w[t],   w ~ N(0, state_cov)
        y[t] = x[t] + const + trend * t + v[t],                                  v ~ N(0, obs_cov)

    The parameters are the trend and the variances; the coefficient paths are smoothed, like the signal.

    Parameters
    ----------
    endog : DataFrame, Series, array or panels of them
        Time down the rows, NaN for missing cells. Panels share the parameters, and each has its own paths.
    order : int
        Number of lags.
    trend : {"c", "n", "ct"}
        A constant, nothing, or a constant and a slope in each channel.
    state_cov, obs_cov : str or nested list
        As in `EmbeddedVAR`.
    filter_type : {"joint", "dual", "separated"}
        Which covariances the filter keeps: all; all but those between coefficients and signal, as the paper's
        improved dual filter; or also none between equations. Each is faster and less accurate than the last.
    coef_cov : str or array_like
        The variances of the coefficients' steps: ``"diagonal"`` (one each), ``"link"`` (one for all lags of a
        source and target), ``"scalar"`` (one in all, for channels in like units) or ``"zero"``. Or entries that
        broadcast to ``[lag, target, source]``, where numbers are fixed and equal strings are one parameter.
    initial_coefs : (mean, cov), optional
        The coefficients at row `order`: a mean and variances that broadcast to ``[lag, target, source]``, or
        the covariance of ``mean.ravel()``. By default a wide distribution around the constant-coefficient fit.

    Notes
    -----
    The likelihood is the filter's, given the first `order` rows. It is approximate, because the filter
    linearises the product of coefficients and signal, unless ``obs_cov="zero"``, no cell is missing and the
    filter is not ``"separated"``. `ssm` is the linear model of the signal with the smoothed paths taken as known.

    Examples
    --------
    >>> results = TimeVaryingVAR(frame, order=2).fit()  # doctest: +SKIP
    >>> results.coefs, results.rpdc(fs=200, stride=10).plot()  # doctest: +SKIP
    """

    _results_class = TimeVaryingVARResults
    _em_iter = 30

    def __init__(
        self,
        endog: Any,
        order: int = 1,
        *,
        trend: str = "c",
        state_cov: Any = "full",
        obs_cov: Any = "diagonal",
        filter_type: str = "joint",
        coef_cov: Any = "diagonal",
        initial_coefs: Any = None,
    ) -> None:
        self.order, self.trend, self.filter_type = check_count("order", order, 1), check_trend(trend), filter_type
        if not isinstance(filter_type, str) or filter_type not in varying.FILTER_TYPES:
            raise ValueError(f'filter_type must be "joint", "dual" or "separated", not {filter_type!r}')
        observations = read_observations(endog)
        names, parameters = observations.labels.names, Parameters()
        n, m = len(names), len(names) * self.order
        self._check_memory(len(observations.y), n, coef_cov)
        regression, input_names = regression_pattern(parameters, observations, trend)
        driving, noise = var_noise_patterns(parameters, state_cov, obs_cov, names)
        self._noisy = bool(noise.index.max() >= 0 or noise.base.any())
        self._drift = _drift_pattern(parameters, coef_cov, self.order, names)
        self._ordinary_zeros = np.setdiff1d(self._drift.index, -1)
        self._initial_coefs = None if initial_coefs is None else read_initial_coefs(initial_coefs, self.order, n)
        patterns = (
            fixed_pattern(np.pad(np.eye(m, k=-n), [(0, 0), (0, len(input_names))])),
            side_by_side(fixed_pattern(np.eye(n, m)), regression),
            padded(driving, m),
            noise,
        )
        options = {"order": self.order, "trend": trend, "state_cov": state_cov, "obs_cov": obs_cov}
        options |= {"filter_type": filter_type, "coef_cov": coef_cov, "initial_coefs": initial_coefs}
        super().__init__(
            observations,
            options,
            parameters,
            patterns,
            observations.inputs(trend, self._context.offset),
            input_names,
            names + [f"L{lag}.{name}" for lag in range(1, self.order) for name in names],
            k_shocks=n,
        )

    def _check_memory(self, nobs: int, n: int, coef_cov: Any) -> None:
        k = n * n * self.order
        n_variances = {"link": n * n, "scalar": 1, "zero": 0}.get(coef_cov, k) if isinstance(coef_cov, str) else k
        n_bytes = 8.0 * (8 * (n_variances + n * n) ** 2 + 4 * k * k + nobs * (4 * k + 4 * n * n))
        check_memory(
            n_bytes + varying.workspace_bytes(self.filter_type, nobs, n, self.order),
            f"a model with {k:,} coefficient paths of {nobs:,} rows",
            'Use fewer channels, lags or rows, filter_type="separated" or coef_cov="link".' + transpose_hint(nobs, n),
        )

    def _initial_patterns(self, choice: Any, parameters: Parameters) -> tuple[Pattern, Pattern]:
        self._initial = "known"
        return fixed_pattern(np.zeros((self.k_states, 1))), fixed_pattern(np.zeros((self.k_states, self.k_states)))

    def _check_data(self, n_free: int) -> None:
        super()._check_data(n_free)
        check_size(self.endog, n_free + len(self._drift.base), 2 * self.order + 2)
        if self._dataset.lengths.max() <= self.order:
            raise ValueError(f"too few rows: no panel is longer than order={self.order}")

    @cached_property
    def _constant(self) -> tuple[np.ndarray, System]:
        """The coefficients and the matrices of the constant-coefficient fit."""
        self._check_data(0)
        options = {name: self._options[name] for name in ("trend", "state_cov", "obs_cov")}
        fit = constant_fit(self._observations.as_given()[0], self.order, options)
        return fit.coefs, fit._system

    @property
    def _prior(self) -> Prior:
        """The start of the paths. It is found on first use and kept in the context, for clones and saved files."""
        if self._context.prior is None:
            if self._initial_coefs is None:
                prior = default_prior(self._constant[0], self._dataset, self.order)
            else:
                prior = Prior(*self._initial_coefs, 0.0, lag_moments(self._dataset, self.order - 1))
            self._context = replace(self._context, prior=tuple(prior))
        return Prior(*self._context.prior)  # type: ignore[misc]

    def _applied(self, endog: Any, exog: Any, options: dict[str, Any], keep_start: bool = False) -> Self:
        model = super()._applied(endog, exog, options, keep_start)
        if not {"order", "initial_coefs"} & options.keys():
            model._context = replace(model._context, prior=tuple(self._prior))
        return model

    def _clone(self, endog: Any, exog: Any, options: dict[str, Any], context: Any) -> Self:
        if exog is not None:
            raise ValueError("TimeVaryingVAR takes no exog; regress it out of the data first")
        if context is self._context:
            context = replace(context, prior=tuple(self._prior))
        keeps_prior = not {"order", "initial_coefs"} & options.keys()
        return super()._clone(endog, None, options, context if keeps_prior else replace(context, prior=None))

    def _make_problem(self, fixed: dict[int, float]) -> VaryingProblem:
        structure, drift = self._structure.fixing(fixed), self._drift.fixing(fixed, self.k_params)
        return VaryingProblem(structure, self._dataset, drift, self.filter_type, self._prior, self._context.start)

    def _start(self, state_cov: np.ndarray, obs_cov: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """Return the parameters nearest to these variances, with the constant fit's trend."""
        n, system = self.k_endog, self._structure.system(np.zeros(self.k_params))
        # EM cannot leave a variance of zero, where an earlier fit may have ended.
        least = 0.02 * (state_cov + obs_cov).diagonal()
        system.state_cov[:n, :n], system.obs_cov[:] = (
            cov + np.diag(np.maximum(least - cov.diagonal(), 0)) for cov in (state_cov, obs_cov)
        )
        system.obs_input[:] = self._constant[1].obs_input
        counts = np.maximum(self._drift.total(np.ones(len(drift)), self.k_params), 1)
        return self._structure.nearest(system) + self._drift.total(drift, self.k_params) / counts

    @property
    def _has_surplus_lags(self) -> bool:
        """Whether the constant fit needs so few lags that a fit with only those is much cheaper."""
        return len(self._ordinary_zeros) > 0 and self.k_states >= 12 and 2 * len(self._constant[0]) <= self.order

    @property
    def _n_starts(self) -> int:  # type: ignore[override]
        return 1 if self._has_surplus_lags else 2

    def _start_from_fewer_lags(self) -> np.ndarray:
        n, lags = self.k_endog, len(self._constant[0])
        options = {"order": lags, "coef_cov": "diagonal", "initial_coefs": None}
        small = self.clone(self._observations.as_given()[0], **options)
        small._constant = self._constant
        params = small.fit(cov_type="none", return_params=True, _muted=["ConvergenceWarning"])
        system, drift = small._structure.system(params), np.zeros((n, self.k_states))
        drift[:, : n * lags] = small._drift.at(params).reshape(n, -1)
        return self._start(system.state_cov[:n, :n], system.obs_cov, drift.ravel())

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        if self._has_surplus_lags:
            yield self._start_from_fewer_lags()
        n, (coefs, constant) = self.k_endog, self._constant
        # At this variance, a path wanders as far over the data as the default prior is wide.
        pace = default_prior(coefs, self._dataset, self.order).cov.diagonal() / self._dataset.lengths.mean()
        yield self._start(constant.state_cov[:n, :n], constant.obs_cov, 3 * pace)
        # Where coefficients change sign, the constant fit can take nearly all of a channel for noise.
        residual, share, drift = regression_on_lags(lag_moments(self._dataset, self.order), n)[1], 0.3, 20 * pace
        while True:
            yield self._start((1 - share * self._noisy) * residual, share * np.diag(residual.diagonal()), drift)
            share, drift = rng.uniform(0.05, 0.9), pace * 10 ** rng.uniform(-2, 2, len(pace))

    def _cautious_starts(self) -> list[np.ndarray]:
        start = next(self._starts(np.random.default_rng(0)))
        start[self._drift.index[self._drift.index >= 0]] = 0
        return [start]

    def _trace(self, params: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        problem: Any = self._problem()
        return innovations(problem, params, check)

    def _given_paths(self, params: np.ndarray) -> tuple[System, Dataset]:
        """Return the linear model that takes the smoothed coefficients as known."""
        if np.iscomplexobj(params):
            raise TypeError("the filter of TimeVaryingVAR takes no complex parameters; use score for derivatives")
        problem: Any = self._problem()
        n, m, data, system = self.k_endog, self.k_states, self._dataset, self._structure.system(params)
        check_memory(8.0 * self.nobs * m * m, "a transition matrix for every row", "Use coefs instead.")
        transition = np.tile(system.transition, (self.nobs, 1, 1))
        transition[:, :n] = smoothed_paths(problem, params).coefs.swapaxes(1, 2).reshape(-1, n, m)
        resume = self._context.start
        system.initial_mean[:, 0] = 0 if resume is None else resume[0][-m:]
        system.initial_cov[:] = self._prior.lags_cov if resume is None else resume[1][-m:, -m:]
        return system, Dataset(data.y, data.u, data.starts, {"transition": transition})

    def _along_paths(self, params: np.ndarray) -> Self:
        """Return a copy whose problem generates new data along the smoothed paths."""
        other = self._applied(*self._observations.as_given(), {}, keep_start=True)
        system, other._dataset = self._given_paths(params)
        known = other._structure.layout.unpack(other._structure.base)
        known.initial_mean[:], known.initial_cov[:] = system.initial_mean, system.initial_cov
        return other

    def _representations(self, params: np.ndarray) -> list[Any]:
        system, data = self._given_paths(params)
        return panel_representations(system, self._shocks(params), data, "known")

    def _write_ssm(self, ssm: Any, params: np.ndarray) -> None:
        system, data = self._given_paths(params)
        write_representation(ssm, system, self._shocks(params), data, "known")

    def _state_before(self, params: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        filtered = self._representations(params)[0].filter()
        return filtered.predicted_state[:, row], filtered.predicted_state_cov[:, :, row]

    def impulse_responses(self, params: Any, steps: int = 1, impulse: Any = 0, *args: Any, **kwargs: Any) -> Any:
        """Return the impact and `steps` further responses along the smoothed paths, from the row `anchor`."""
        model = self if self._observations.labels.keys is None else self._panel(0)
        first = model._anchor(kwargs.pop("anchor", None))
        beyond = first + check_count("steps", steps, 1) + 2 - model.nobs
        model = model._appended(model._blank(beyond), None, {}) if beyond > 0 else model
        return LinearModel.impulse_responses(model, params, steps + 1, impulse, *args, anchor=first, **kwargs)

    def _depends_on_time(self) -> bool:
        return True
