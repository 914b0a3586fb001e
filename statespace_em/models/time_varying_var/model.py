"""The TimeVaryingVAR model."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statespace_em.base.comparison import compare_fits
from statespace_em.base.model import Model
from statespace_em.base.volatility import read_volatility
from statespace_em.data.arguments import check_count, listing
from statespace_em.data.checks import check_memory, check_size, transpose_hint
from statespace_em.data.observations import Observations, check_trend, read_observations
from statespace_em.engine import Dataset, System, varying
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.models.time_varying_var.likelihood import (
    DriftLikelihood,
    Maps,
    PathPrior,
    VaryingLikelihood,
    sweep,
)
from statespace_em.models.time_varying_var.paths import innovations, smoothed_paths
from statespace_em.models.time_varying_var.prior import read_initial_coefs
from statespace_em.models.time_varying_var.results import TimeVaryingVARResults
from statespace_em.models.time_varying_var.shared_likelihood import ROUGH, Reference, SharedLikelihood
from statespace_em.models.time_varying_var.shared_results import SharedPathResults
from statespace_em.models.time_varying_var.starts import FirstFits
from statespace_em.models.time_varying_var.steps import drift_pattern
from statespace_em.models.time_varying_var.trials import check_trials, evoked_mean
from statespace_em.numerics.linalg import semidefinite_cholesky
from statespace_em.optimize.objective import value_or_minus_inf
from statespace_em.optimize.strategy import Defaults
from statespace_em.parameters.patterns import (
    Parameters,
    fixed_pattern,
    lag_names,
    regression_pattern,
    side_by_side,
    var_patterns,
)
from statespace_em.parameters.volatility import common_basis, linear_model
from statespace_em.reporting.storage import saveable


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
        y[t] = x[t] + const + trend * t + beta @ exog[t] + v[t],                 v ~ N(0, obs_cov)

    The parameters are the trend and the variances; the coefficient paths are smoothed, like the signal.

    Parameters
    ----------
    endog : DataFrame, Series, array or panels of them
        Time down the rows, NaN for missing cells. Panels share the parameters.
    order : int
        Number of lags.
    exog : array_like, optional
        Regressors in the observation equation, in the form of `endog`. Their coefficients are constant.
    trend : {"c", "n", "ct"}
        A constant, nothing, or a constant and a slope in each channel.
    state_cov, obs_cov : str or nested list
        As in `EmbeddedVAR`.
    volatility : None, "smooth" or labels
        Whether the driving variances are constant, change smoothly with time, or differ between the regimes that a
        label for each row names. Without it, a change in them is read as a change in the coefficients.
    prior : None or "weak"
        ``"weak"`` shrinks the step variances, so that a coefficient moves only on evidence, and the first coefficients,
        both more at higher lags. It is recommended. ``llf`` stays the log-likelihood.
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

    With n channels and order p, the work for a row is ``n^3 (n + 1)^2 p^2`` in the joint filter, ``n^5 p^2`` in the
    dual one and ``n^3 p^2`` in the separated one. ``append``, ``extend`` and ``apply`` keep the fitted initial
    distribution of the paths; ``refit=True`` and `clone` find a new one. With `remove_evoked`, regressors lose their
    mean over trials too, and the variances run low by one part in the number of trials. A shared path has only the
    ``cov_type`` ``"whittle"``, ``"approx"`` or ``"none"``.

    Examples
    --------
    >>> results = TimeVaryingVAR(frame, order=2, prior="weak", volatility="smooth").fit()  # doctest: +SKIP
    >>> results.coefs, results.rpdc(fs=200, stride=10).plot()  # doctest: +SKIP
    """

    _results_class = TimeVaryingVARResults
    _relearnt = (*Model._relearnt, "prior", "step_scales")

    def __init__(
        self,
        endog: Any,
        order: int = 1,
        *,
        exog: Any = None,
        trend: str = "c",
        state_cov: Any = "full",
        obs_cov: Any = "diagonal",
        volatility: Any = None,
        prior: str | None = None,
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
        if prior is not None and not (isinstance(prior, str) and prior == "weak"):
            raise ValueError(
                f'the prior of TimeVaryingVAR must be None or "weak", not {prior!r}; see also initial_coefs'
            )
        self.prior, observations = prior, read_observations(endog, exog)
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
            # The evoked mean is an input to its own channel, with a coefficient of one. It holds the regressors' mean
            # effect, so they lose their mean too.
            count, known = len(observations.labels.times), self._known(1, len(observations.y))
            both = np.hstack([observations.y, observations.exog])
            evoked = np.tile(evoked_mean(both, count), (count, 1)) if known is None else known
            inputs = np.hstack([inputs, evoked[:, :n]])
            input_names = [*input_names, *(f"evoked.{name}" for name in names)]
            inputs[:, inputs.shape[1] - both.shape[1] : -n] -= evoked[:, n:]
            regression = side_by_side(regression, fixed_pattern(np.eye(n)))
        patterns = var_patterns(parameters, fixed_pattern(np.zeros((n, m))), regression, state_cov, obs_cov, names)
        self._noisy = not patterns[3].is_zero
        changing = read_volatility(volatility, endog, observations.labels, parameters, self._inherited)
        self._drift = drift_pattern(parameters, coef_cov, self.order, names)
        self._ordinary_zeros = np.setdiff1d(self._drift.index, -1)
        self._initial_coefs = None if initial_coefs is None else read_initial_coefs(initial_coefs, self.order, n)
        options = {"order": self.order, "trend": trend, "state_cov": state_cov, "obs_cov": obs_cov}
        options |= {"filter_type": filter_type, "coef_cov": coef_cov, "initial_coefs": initial_coefs}
        options |= {"shared_paths": self.shared_paths, "remove_evoked": self.remove_evoked}
        options |= {"volatility": changing.option, "prior": prior}
        super().__init__(observations, options, parameters, patterns, inputs, input_names, states, n, changing.varying)
        changing.install(self._spec)
        if shared_paths and changing.kind and len(common_basis(self._spec.dataset)) > self._spec.dataset.lengths[0]:
            raise ValueError("with shared_paths, volatility must give every trial the same labels, as one trial's do")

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
    def _first_fits(self) -> FirstFits:
        return FirstFits(self)

    @property
    def _found(self) -> tuple:
        """The fields of the `PathPrior`, then those of any `Reference`."""
        return self._learn("prior", self._first_fits.prior)

    @property
    def _prior(self) -> PathPrior:
        """The initial distribution of the paths."""
        return PathPrior(*self._found[:4])

    def _maps(self, is_penalized: bool) -> Maps:
        """Return what the parameters stand for: for the likelihood, or with the priors for the objective."""
        if not is_penalized:
            return Maps(self._spec.structure, self._drift, self._spec.volatility)
        volatility = self._smoothed_volatility(lambda: self._first_fits.constant.system)
        scales = self._learn("step_scales", self._first_fits.step_scales) if self.prior else None
        return Maps(self._spec.structure, self._drift, volatility, scales)

    @property
    def _learnt(self) -> dict[str, Any]:
        """All that the model finds from its first data."""
        _ = self._found, self._maps(True)
        return dict(self._spec.context.learnt)

    @property
    def _lasting(self) -> dict[str, Any]:
        """The part of that which decides what the parameters are."""
        return {name: one for name, one in self._spec.context.learnt.items() if name in ("n_terms", "regimes")}

    def _clone(self, endog: Any, exog: Any, options: dict[str, Any], **context: Any) -> Self:
        if "learnt" not in context:
            is_other = {"order", "initial_coefs", "shared_paths", "remove_evoked", "prior"} & options.keys()
            context["learnt"] = self._lasting if is_other else self._learnt
        return super()._clone(endog, exog, options, **context)

    def _afresh(self) -> Self:
        return self if "path" in self._inherited.learnt else super()._afresh()

    def _refit_start(self, params: np.ndarray) -> np.ndarray:
        """Return the better of `params` and the model's own start. In other units, the first can lead far astray."""
        own = self._complete(self._first_start(self._fixed))
        return max((params, own), key=partial(value_or_minus_inf, self._objective({})))

    def _panel(self, number: int, params: np.ndarray, **context: Any) -> Self:
        if self.shared_paths and "path" not in self._inherited.learnt:
            context["learnt"] = self._learnt | {"path": (self._shared.rows(params), self._evoked)}
        return super()._panel(number, params, **context)

    @property
    def _evoked(self) -> np.ndarray:
        """What is taken out of each row of a trial: of the channels, and then of the regressors."""
        observations, rows = self._spec.observations, self._spec.dataset.lengths[0]
        both, known = np.hstack([observations.y, observations.exog]), self._known(1, rows)
        if not self.remove_evoked:
            return np.zeros((rows, both.shape[1]))
        return evoked_mean(both, len(both) // rows) if known is None else known

    def _make_likelihood(self, fixed: dict[int, float], is_penalized: bool = False) -> DriftLikelihood:
        maps, data, resume = self._maps(is_penalized).fixing(fixed), self._spec.dataset, self._spec.context.start
        if not self.shared_paths:
            return VaryingLikelihood(maps, data, self.filter_type, self._prior, resume)
        reference, known = Reference(*self._found[4:]), self._known(0, data.lengths[0])
        return SharedLikelihood(maps, data, self._prior, reference, resume, known)

    def _objective(self, fixed: dict[int, float]) -> StructuredObjective:
        objective = self._kept("objective", fixed, partial(self._make_likelihood, is_penalized=True))
        if isinstance(objective, SharedLikelihood):
            objective.tolerance, objective.failures = ROUGH, 0
        return objective

    def _check_cov_type(self, given: str | None) -> str | None:
        allowed = ("approx", "none") if self._spec.structure.has_sums else ("whittle", "approx", "none")
        if self.shared_paths and given is not None and given not in allowed:
            raise ValueError(
                f"with shared_paths, cov_type must be one of {listing([*map(repr, allowed)])}, not {given!r}"
            )
        return super()._check_cov_type(given)

    @property
    def _defaults(self) -> Defaults:  # type: ignore[override]
        is_near = self.shared_paths or self._first_fits.from_fewer_lags is not None
        return Defaults(1 if is_near else 2, em_iter=30, em_iter_before_scoring=0)

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return self._first_fits.starts(rng)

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

    def _along_paths(self, params: np.ndarray) -> tuple[System, Dataset]:
        """Return the matrices, and the data with the smoothed coefficients beside any basis of the volatility."""
        if np.iscomplexobj(params):
            raise TypeError("the filter of TimeVaryingVAR takes no complex parameters; use score for derivatives")
        n, m, data, system = self.k_endog, self.k_states, self._spec.dataset, self._spec.structure.system(params)
        check_memory(8.0 * self.nobs * m * m, "a transition matrix for every row", "Use coefs instead.")
        transition = np.tile(system.transition, (self.nobs, 1, 1))
        if self.shared_paths:
            transition[:, :n] = np.tile(self._shared.rows(params), (len(data.lengths), 1, 1))
            system = self._shared.system(params)
        else:
            transition[:, :n] = smoothed_paths(self._filter, params).coefs.swapaxes(1, 2).reshape(-1, n, m)
            resume = self._spec.context.start
            system.initial_mean[:, 0] = 0 if resume is None else resume[0][-m:]
            system.initial_cov[:] = self._prior.lags_cov
            if resume is not None:
                root = semidefinite_cholesky(resume[1][-m:, -m:])  # a variance of zero may have rounded below it
                system.initial_cov[:] = root @ root.T
        return system, Dataset(data.y, data.u, data.starts, data.varying | {"transition": transition})

    def _as_linear(self, params: np.ndarray) -> tuple[System, Dataset]:
        """Return the linear model that takes the smoothed coefficients as known."""
        return linear_model(*self._along_paths(params), self._spec.volatility, params)

    def _for_resampling(self, params: np.ndarray, fixed: dict[int, float]) -> StructuredObjective:
        """Return an objective that generates new data along the smoothed paths: new walks mostly explode."""
        other = self._like()
        system, other._spec.dataset = self._along_paths(params)
        known = other._spec.structure.layout.unpack(other._spec.structure.base)
        known.initial_mean[:], known.initial_cov[:] = system.initial_mean, system.initial_cov
        return other._objective(fixed)

    def _at_order(self, order: int, skipped: int) -> Self:
        """Return the model at another order, without the first `skipped` rows of each stretch of the data."""
        spec, exog = self._spec, self._spec.observations.exog
        if not skipped:
            return self.clone(*spec.observations.as_given(), **spec.given_paths, order=order)
        parts = [
            slice(first + skipped, stop) for first, stop in pairwise(spec.dataset.starts) if stop > first + skipped
        ]
        endog = [pd.DataFrame(self.endog[rows], columns=spec.labels.columns) for rows in parts]
        regressors = [pd.DataFrame(exog[rows], columns=spec.observations.exog_columns) for rows in parts]
        paths = {name: [values[rows] for rows in parts] for name, values in spec.paths.items()}
        return self.clone(endog, regressors if self.k_exog else None, **paths, order=order)

    def select_order(self, maxlags: int = 6, *, n_jobs: int | None = None, **fit_options: Any) -> pd.DataFrame:
        """Fit every order from 1 to `maxlags`, with this model's other options, and compare them.

        Leading rows are left out at the lower orders, so that all model the same rows. The coefficients are integrated
        out, so ``llf`` itself falls with needless lags, and ``df_model`` counts only the parameters.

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
            As from `EmbeddedVAR.select_order`. ``table["bic"].idxmin()`` is the order that BIC chooses.
        """
        orders = pd.RangeIndex(1, check_count("maxlags", maxlags, 1) + 1, name="order")
        if self._fixed or self._initial_coefs is not None or np.ndim(self._spec.options["coef_cov"]) > 2:
            raise ValueError(
                "select_order cannot honour fix_params, initial_coefs or a coef_cov by lag, which belong to one order"
            )
        if self._spec.dataset.lengths.max() <= maxlags:
            raise ValueError(f"too few rows: no panel is longer than maxlags={maxlags}")
        # The likelihood of a shared path counts every row.
        models = [self._at_order(order, 0 if self.shared_paths else maxlags - order) for order in orders]
        return compare_fits(models, orders, n_jobs, {"cov_type": "none"} | fit_options, are_nested=False)

    def impulse_responses(self, params: ArrayLike, steps: int = 1, impulse: Any = 0, *args: Any, **kwargs: Any) -> Any:
        """Return the impact and `steps` further responses along the smoothed paths, from the row ``anchor``."""
        return super().impulse_responses(params, check_count("steps", steps, 1) + 1, impulse, *args, **kwargs)
