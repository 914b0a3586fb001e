"""The TimeVaryingVAR model."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from statespace_em.base.model import Model
from statespace_em.data.arguments import check_count, listing
from statespace_em.data.checks import check_memory, check_size, transpose_hint
from statespace_em.data.observations import Observations, check_trend, read_observations
from statespace_em.engine import Dataset, System, varying
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.models.time_varying_var.likelihood import DriftLikelihood, PathPrior, VaryingLikelihood, sweep
from statespace_em.models.time_varying_var.paths import innovations, smoothed_paths
from statespace_em.models.time_varying_var.prior import (
    constant_fit,
    default_prior,
    lag_moments,
    read_initial_coefs,
    regression_on_lags,
)
from statespace_em.models.time_varying_var.results import TimeVaryingVARResults
from statespace_em.models.time_varying_var.shared_likelihood import ROUGH, Reference, SharedLikelihood
from statespace_em.models.time_varying_var.shared_results import SharedPathResults
from statespace_em.models.time_varying_var.trials import Pilot, check_trials, evoked_mean, pilot_fit
from statespace_em.numerics.linalg import semidefinite_cholesky
from statespace_em.optimize.strategy import Defaults
from statespace_em.parameters.patterns import (
    Parameters,
    fixed_pattern,
    lag_names,
    regression_pattern,
    side_by_side,
    var_patterns,
)
from statespace_em.parameters.structure import Ties
from statespace_em.reporting.storage import saveable

_COEF_WORDS = ("diagonal", "link", "scalar", "zero")
# EM cannot leave a variance of zero, where an earlier fit may end, so each starts from this share of its channel's.
_LEAST_STARTING_SHARE = 0.02
# From this many lagged values on, a pass costs enough that a first fit with fewer lags pays.
_MANY_STATES = 12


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


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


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
        Time down the rows, NaN for missing cells. Panels share the parameters.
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
    shared_paths : bool
        Whether the panels are equally long trials that follow one path, on the time since their first row. Otherwise
        each has its own. `filter_type` then has no effect, and `initial_coefs` describes the path's mean over time:
        by default zero, with a standard deviation of 0.5 in units where each channel has variance 1.
    remove_evoked : bool
        With `shared_paths`, whether to take the mean over trials out of each row, and model what is left.

    Notes
    -----
    The likelihood is the filter's, given the first `order` rows. It is approximate, because the filter
    linearises the product of coefficients and signal, unless ``obs_cov="zero"``, no cell is missing and the
    filter is not ``"separated"``. `ssm` is the linear model of the signal with the smoothed paths taken as known.
    A shared path needs no linearisation; it is integrated out by Laplace's method.

    Examples
    --------
    >>> results = TimeVaryingVAR(frame, order=2).fit()  # doctest: +SKIP
    >>> results.coefs, results.rpdc(fs=200, stride=10).plot()  # doctest: +SKIP
    """

    _results_class = TimeVaryingVARResults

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
        shared_paths: bool = False,
        remove_evoked: bool = False,
    ) -> None:
        self.shared_paths = _flag("shared_paths", shared_paths)
        self.remove_evoked = _flag("remove_evoked", remove_evoked)
        if remove_evoked and not shared_paths:
            raise ValueError("remove_evoked needs shared_paths=True, which puts the trials on one time axis")
        self.order, self.trend, self.filter_type = check_count("order", order, 1), check_trend(trend), filter_type
        if not isinstance(filter_type, str) or filter_type not in varying.FILTER_TYPES:
            raise ValueError(f'filter_type must be "joint", "dual" or "separated", not {filter_type!r}')
        observations = read_observations(endog)
        names, parameters = observations.labels.names, Parameters()
        n, m = len(names), len(names) * self.order
        self._check_memory(observations, coef_cov)
        regression, input_names = regression_pattern(parameters, observations, trend)
        inputs, states = observations.inputs(trend, self._inherited.offset), lag_names(names, self.order)
        if shared_paths:
            self._results_class = SharedPathResults
            if "path" not in self._inherited.learnt:
                check_trials(observations.labels, self.order)
        if remove_evoked:
            # The evoked mean is an input to its own channel, with a coefficient of one.
            count, known = len(observations.labels.times), self._known(1, len(observations.y))
            evoked = np.tile(evoked_mean(observations.y, count), (count, 1)) if known is None else known
            inputs, input_names = np.hstack([inputs, evoked]), [*input_names, *(f"evoked.{name}" for name in names)]
            regression = side_by_side(regression, fixed_pattern(np.eye(n)))
        patterns = var_patterns(parameters, fixed_pattern(np.zeros((n, m))), regression, state_cov, obs_cov, names)
        self._noisy = not patterns[3].is_zero
        self._drift = _drift_pattern(parameters, coef_cov, self.order, names)
        self._ordinary_zeros = np.setdiff1d(self._drift.index, -1)
        self._initial_coefs = None if initial_coefs is None else read_initial_coefs(initial_coefs, self.order, n)
        options = {"order": self.order, "trend": trend, "state_cov": state_cov, "obs_cov": obs_cov}
        options |= {"filter_type": filter_type, "coef_cov": coef_cov, "initial_coefs": initial_coefs}
        options |= {"shared_paths": self.shared_paths, "remove_evoked": self.remove_evoked}
        super().__init__(observations, options, parameters, patterns, inputs, input_names, states, k_shocks=n)

    def _known(self, which: int, nobs: int) -> np.ndarray | None:
        """Return the coefficients (0) or evoked mean (1) of one trial's rows, if known. The last value is held."""
        if "path" not in self._inherited.learnt:
            return None
        values = self._inherited.learnt["path"][which]
        return values[np.minimum(self._inherited.offset + np.arange(nobs), len(values) - 1)]

    def _check_memory(self, observations: Observations, coef_cov: object) -> None:
        (nobs, n), length = observations.y.shape, len(observations.labels.times[0])
        k = n * n * self.order
        n_variances = {"link": n * n, "scalar": 1, "zero": 0}.get(coef_cov, k) if isinstance(coef_cov, str) else k
        if self.shared_paths:
            m, trials = n * self.order, nobs // length
            n_bytes = 8.0 * ((60 + 4 * length**0.5) * k * k + length * (80 * k + 3 * m * m + 2 * trials * (m + 4 * n)))
            return check_memory(n_bytes, f"a shared path of {k:,} coefficients", "Use fewer channels or lags.")
        n_bytes = 8.0 * (8 * (n_variances + n * n) ** 2 + 4 * k * k + nobs * (4 * k + 4 * n * n))
        check_memory(
            n_bytes + varying.workspace_bytes(self.filter_type, nobs, n, self.order),
            f"a model with {k:,} coefficient paths of {nobs:,} rows",
            'Use fewer channels, lags or rows, filter_type="separated" or coef_cov="link".' + transpose_hint(nobs, n),
        )

    def _check_data(self, n_free: int) -> None:
        if self.shared_paths and len(self._spec.dataset.lengths) < 2:
            raise ValueError("shared_paths needs at least two trials, given as panels; for one series leave it False")
        super()._check_data(n_free)
        check_size(self.endog, n_free + len(self._drift.base), 2 * self.order + 2)
        if self._spec.dataset.lengths.max() <= self.order:
            raise ValueError(f"too few rows: no panel is longer than order={self.order}")

    @cached_property
    def _constant(self) -> tuple[np.ndarray, System]:
        """The coefficients and the matrices of the constant-coefficient fit."""
        self._check_data(0)
        options = {name: self._spec.options[name] for name in ("trend", "state_cov", "obs_cov")}
        return constant_fit(self._spec.observations.as_given()[0], self.order, options)

    @cached_property
    def _pilot(self) -> Pilot:
        """The first fit of a shared path."""
        self._check_data(0)
        options = {name: self._spec.options[name] for name in ("trend", "state_cov", "obs_cov")}
        structure, data = self._spec.structure, self._spec.dataset
        return pilot_fit(structure, data, self._drift, self.order, options, self._initial_coefs)

    @property
    def _found(self) -> tuple:
        """The fields of the `PathPrior`, then those of any `Reference`. Clones and saved files keep them."""
        if "prior" not in self._spec.context.learnt:
            found: tuple
            if self.shared_paths:
                found = (*self._pilot.prior, *self._pilot.reference)
            elif self._initial_coefs is None:
                found = default_prior(self._constant[0], self._spec.dataset, self.order)
            else:
                found = (*self._initial_coefs, 0.0, lag_moments(self._spec.dataset, self.order - 1))
            self._spec.context = self._spec.context.knowing(prior=tuple(found))
        return self._spec.context.learnt["prior"]

    @property
    def _prior(self) -> PathPrior:
        """The initial distribution of the paths."""
        return PathPrior(*self._found[:4])

    def _clone(self, endog: Any, exog: Any, options: dict[str, Any], **context: Any) -> Self:
        if exog is not None:
            raise ValueError("TimeVaryingVAR takes no exog; regress it out of the data first")
        if "learnt" not in context:
            is_other = {"order", "initial_coefs", "shared_paths", "remove_evoked"} & options.keys()
            context["learnt"] = {} if is_other else {**self._spec.context.learnt, "prior": self._found}
        return super()._clone(endog, None, options, **context)

    def _panel(self, number: int, params: np.ndarray, **context: Any) -> Self:
        if self.shared_paths and "path" not in self._inherited.learnt:
            context["learnt"] = {"path": (self._shared.rows(params), self._evoked), "prior": self._found}
        return super()._panel(number, params, **context)

    @property
    def _evoked(self) -> np.ndarray:
        """What is taken out of each row of a trial."""
        rows, n = self._spec.dataset.lengths[0], self.k_endog
        return self._spec.dataset.u[:rows, -n:] if self.remove_evoked else np.zeros((rows, n))

    def _make_likelihood(self, fixed: dict[int, float]) -> DriftLikelihood:
        structure, drift, prior = self._spec.structure.fixing(fixed), self._drift.fixing(fixed), self._prior
        data, resume = self._spec.dataset, self._spec.context.start
        if not self.shared_paths:
            return VaryingLikelihood(structure, data, drift, self.filter_type, prior, resume)
        reference, known = Reference(*self._found[4:]), self._known(0, data.lengths[0])
        return SharedLikelihood(structure, data, drift, prior, reference, resume, known)

    def _objective(self, fixed: dict[int, float]) -> StructuredObjective:
        if not self.shared_paths:
            return self._likelihood(fixed)
        likelihood = cast(SharedLikelihood, self._kept("objective", fixed, self._make_likelihood))
        likelihood.tolerance, likelihood.failures = ROUGH, 0
        return likelihood

    def _check_cov_type(self, given: str | None) -> str | None:
        allowed = ("approx", "none") if self._spec.structure.has_sums else ("whittle", "approx", "none")
        if self.shared_paths and given is not None and given not in allowed:
            raise ValueError(
                f"with shared_paths, cov_type must be one of {listing([*map(repr, allowed)])}, not {given!r}"
            )
        return super()._check_cov_type(given)

    def _start(self, state_cov: np.ndarray, obs_cov: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """Return the parameters nearest to these variances, with the constant fit's trend."""
        n, system = self.k_endog, self._spec.structure.system(np.zeros(self.k_params))
        least = _LEAST_STARTING_SHARE * (state_cov + obs_cov).diagonal()
        for out, cov in ((system.state_cov[:n, :n], state_cov), (system.obs_cov, obs_cov)):
            out[:] = cov + np.diag(np.maximum(least - cov.diagonal(), 0))
        system.obs_input[:] = self._constant[1].obs_input
        return self._spec.structure.nearest(system) + self._drift.mean(drift)

    @property
    def _has_surplus_lags(self) -> bool:
        """Whether the constant fit needs so few lags that a fit with only those is much cheaper."""
        is_large = self.k_states >= _MANY_STATES
        return len(self._ordinary_zeros) > 0 and is_large and 2 * len(self._constant[0]) <= self.order

    @property
    def _defaults(self) -> Defaults:  # type: ignore[override]
        return Defaults(1 if self.shared_paths or self._has_surplus_lags else 2, em_iter=30, em_iter_before_scoring=0)

    def _start_from_fewer_lags(self) -> np.ndarray:
        n, lags = self.k_endog, len(self._constant[0])
        options = {"order": lags, "coef_cov": "diagonal", "initial_coefs": None}
        small = self.clone(self._spec.observations.as_given()[0], **options)
        small._constant = self._constant
        params = small._preliminary({}).params
        system, drift = small._spec.structure.system(params), np.zeros((n, self.k_states))
        drift[:, : n * lags] = small._drift.pack(params).reshape(n, -1)
        return self._start(system.state_cov[:n, :n], system.obs_cov, drift.ravel())

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        if self.shared_paths:
            yield (start := self._pilot.params).copy()
            roots = self._shared.coordinates.roots
            while True:
                x = self.untransform_params(start)
                x[roots] *= 2 ** rng.uniform(-1, 1, len(roots))
                yield self.transform_params(x)
        if self._has_surplus_lags:
            yield self._start_from_fewer_lags()
        n, (coefs, constant) = self.k_endog, self._constant
        # At this variance, a random walk over a panel has the variance of the default prior.
        unit = default_prior(coefs, self._spec.dataset, self.order).cov.diagonal() / self._spec.dataset.lengths.mean()
        yield self._start(constant.state_cov[:n, :n], constant.obs_cov, 3 * unit)
        # Where coefficients change sign, the constant fit can take nearly all of a channel for noise.
        residual = regression_on_lags(lag_moments(self._spec.dataset, self.order), n)[1]
        share, drift = 0.3, 20 * unit
        while True:
            yield self._start((1 - share * self._noisy) * residual, share * np.diag(residual.diagonal()), drift)
            share, drift = rng.uniform(0.05, 0.9), unit * 10 ** rng.uniform(-2, 2, len(unit))

    def _fallback_starts(self) -> list[np.ndarray]:
        start = next(self._starts(np.random.default_rng(0)))
        start[self._drift.index[self._drift.index >= 0]] = 0
        return [start]

    @property
    def _filter(self) -> VaryingLikelihood:
        return cast(VaryingLikelihood, self._likelihood())

    @property
    def _shared(self) -> SharedLikelihood:
        return cast(SharedLikelihood, self._likelihood())

    def _trace(self, params: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        if self.shared_paths:
            return self._shared.trace(params, *names, check=check)
        return innovations(self._filter, params, check)

    def _final_moments(self, params: np.ndarray) -> tuple[np.ndarray, ...]:
        if self.shared_paths:
            last = self._trace(params, "final")
            return last["final_state"][0], last["final_cov"][0]
        *_, panel = self._filter.panels(params)
        final = sweep(varying.run_filter, panel) if len(panel.y) else panel.system
        return final.mean, final.cov

    def _as_linear(self, params: np.ndarray) -> tuple[System, Dataset]:
        """Return the linear model that takes the smoothed coefficients as known."""
        if np.iscomplexobj(params):
            raise TypeError("the filter of TimeVaryingVAR takes no complex parameters; use score for derivatives")
        n, m, data, system = self.k_endog, self.k_states, self._spec.dataset, self._spec.structure.system(params)
        check_memory(8.0 * self.nobs * m * m, "a transition matrix for every row", "Use coefs instead.")
        transition = np.tile(system.transition, (self.nobs, 1, 1))
        if self.shared_paths:
            transition[:, :n] = np.tile(self._shared.rows(params), (len(data.lengths), 1, 1))
            return self._shared.system(params), Dataset(data.y, data.u, data.starts, {"transition": transition})
        transition[:, :n] = smoothed_paths(self._filter, params).coefs.swapaxes(1, 2).reshape(-1, n, m)
        resume = self._spec.context.start
        system.initial_mean[:, 0] = 0 if resume is None else resume[0][-m:]
        system.initial_cov[:] = self._prior.lags_cov
        if resume is not None:
            root = semidefinite_cholesky(resume[1][-m:, -m:])  # a variance of zero may have rounded below it
            system.initial_cov[:] = root @ root.T
        return system, Dataset(data.y, data.u, data.starts, {"transition": transition})

    def _for_resampling(self, params: np.ndarray, fixed: dict[int, float]) -> StructuredObjective:
        """Return an objective that generates new data along the smoothed paths: new walks mostly explode."""
        other = self._like()
        system, other._spec.dataset = self._as_linear(params)
        known = other._spec.structure.layout.unpack(other._spec.structure.base)
        known.initial_mean[:], known.initial_cov[:] = system.initial_mean, system.initial_cov
        return other._objective(fixed)

    def impulse_responses(self, params: ArrayLike, steps: int = 1, impulse: Any = 0, *args: Any, **kwargs: Any) -> Any:
        """Return the impact and `steps` further responses along the smoothed paths, from the row `anchor`."""
        return super().impulse_responses(params, check_count("steps", steps, 1) + 1, impulse, *args, **kwargs)
