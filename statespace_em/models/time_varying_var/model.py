"""The TimeVaryingVAR model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from statespace_em.data.arguments import check_count
from statespace_em.data.checks import check_memory, check_size, transpose_hint
from statespace_em.data.observations import check_trend, read_observations
from statespace_em.engine import Dataset, System, varying
from statespace_em.estimation.coordinates import semidefinite_cholesky
from statespace_em.estimation.structure import Ties
from statespace_em.framework.model import Model
from statespace_em.framework.patterns import Parameters, fixed_pattern, lag_names, regression_pattern, var_patterns
from statespace_em.framework.storage import saveable
from statespace_em.models.time_varying_var.paths import innovations, smoothed_paths
from statespace_em.models.time_varying_var.prior import (
    constant_fit,
    default_prior,
    lag_moments,
    read_initial_coefs,
    regression_on_lags,
)
from statespace_em.models.time_varying_var.problem import Prior, VaryingProblem, sweep
from statespace_em.models.time_varying_var.results import TimeVaryingVARResults

_COEF_WORDS = ("diagonal", "link", "scalar", "zero")


def _drift_pattern(parameters: Parameters, spec: Any, order: int, names: list[str]) -> Ties:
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
        return Ties(np.zeros(index.size), index.ravel(), len(parameters.names))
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
    ties = parameters.ties(pattern.base.ravel(), pattern.index.ravel())
    if ties.has_sums:
        raise ValueError("an entry of coef_cov is a number or one name; it takes no arithmetic")
    return ties


@saveable
class TimeVaryingVAR(Model[TimeVaryingVARResults]):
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
    _is_drifting = True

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
        patterns = var_patterns(parameters, fixed_pattern(np.zeros((n, m))), regression, state_cov, obs_cov, names)
        self._noisy = not patterns[3].is_zero
        self._drift = _drift_pattern(parameters, coef_cov, self.order, names)
        self._ordinary_zeros = np.setdiff1d(self._drift.index, -1)
        self._initial_coefs = None if initial_coefs is None else read_initial_coefs(initial_coefs, self.order, n)
        options = {"order": self.order, "trend": trend, "state_cov": state_cov, "obs_cov": obs_cov}
        options |= {"filter_type": filter_type, "coef_cov": coef_cov, "initial_coefs": initial_coefs}
        inputs, states = observations.inputs(trend, self._context.offset), lag_names(names, self.order)
        super().__init__(observations, options, parameters, patterns, inputs, input_names, states, k_shocks=n)

    def _check_memory(self, nobs: int, n: int, coef_cov: object) -> None:
        k = n * n * self.order
        n_variances = {"link": n * n, "scalar": 1, "zero": 0}.get(coef_cov, k) if isinstance(coef_cov, str) else k
        n_bytes = 8.0 * (8 * (n_variances + n * n) ** 2 + 4 * k * k + nobs * (4 * k + 4 * n * n))
        check_memory(
            n_bytes + varying.workspace_bytes(self.filter_type, nobs, n, self.order),
            f"a model with {k:,} coefficient paths of {nobs:,} rows",
            'Use fewer channels, lags or rows, filter_type="separated" or coef_cov="link".' + transpose_hint(nobs, n),
        )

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

    def _clone(self, endog: Any, exog: Any, options: dict[str, Any], **context: Any) -> Self:
        if exog is not None:
            raise ValueError("TimeVaryingVAR takes no exog; regress it out of the data first")
        if "prior" not in context:
            context["prior"] = None if {"order", "initial_coefs"} & options.keys() else tuple(self._prior)
        return super()._clone(endog, None, options, **context)

    def _make_problem(self, fixed: dict[int, float]) -> VaryingProblem:
        structure, drift = self._structure.fixing(fixed), self._drift.fixing(fixed)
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
        return self._structure.nearest(system) + self._drift.mean(drift)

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
        params = np.asarray(small.fit(cov_type="none", return_params=True, warn_convergence=False))
        system, drift = small._structure.system(params), np.zeros((n, self.k_states))
        drift[:, : n * lags] = small._drift.pack(params).reshape(n, -1)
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

    @property
    def _filter(self) -> VaryingProblem:
        return cast(VaryingProblem, self._problem())

    def _trace(self, params: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        return innovations(self._filter, params, check)

    def _final_moments(self, params: np.ndarray) -> tuple[np.ndarray, ...]:
        (run,) = self._filter.runs(params)
        final = sweep(varying.run_filter, run) if len(run.y) else run.system
        return final.mean, final.cov

    def _as_linear(self, params: np.ndarray) -> tuple[System, Dataset]:
        """Return the linear model that takes the smoothed coefficients as known."""
        if np.iscomplexobj(params):
            raise TypeError("the filter of TimeVaryingVAR takes no complex parameters; use score for derivatives")
        n, m, data, system = self.k_endog, self.k_states, self._dataset, self._structure.system(params)
        check_memory(8.0 * self.nobs * m * m, "a transition matrix for every row", "Use coefs instead.")
        transition = np.tile(system.transition, (self.nobs, 1, 1))
        transition[:, :n] = smoothed_paths(self._filter, params).coefs.swapaxes(1, 2).reshape(-1, n, m)
        resume = self._context.start
        system.initial_mean[:, 0] = 0 if resume is None else resume[0][-m:]
        system.initial_cov[:] = self._prior.lags_cov
        if resume is not None:
            root = semidefinite_cholesky(resume[1][-m:, -m:])  # a variance of zero may have rounded below it
            system.initial_cov[:] = root @ root.T
        return system, Dataset(data.y, data.u, data.starts, {"transition": transition})

    def _for_resampling(self, params: np.ndarray) -> Self:
        """Return a copy whose problem generates new data along the smoothed paths: new walks mostly explode."""
        other = self._like()
        system, other._dataset = self._as_linear(params)
        known = other._structure.layout.unpack(other._structure.base)
        known.initial_mean[:], known.initial_cov[:] = system.initial_mean, system.initial_cov
        return other

    def impulse_responses(self, params: ArrayLike, steps: int = 1, impulse: Any = 0, *args: Any, **kwargs: Any) -> Any:
        """Return the impact and `steps` further responses along the smoothed paths, from the row `anchor`."""
        return super().impulse_responses(params, check_count("steps", steps, 1) + 1, impulse, *args, **kwargs)
