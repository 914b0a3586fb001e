"""What every model with a likelihood shares: data, parameters, the likelihood and its derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from statespace_em.data.checks import check_memory
from statespace_em.data.observations import check_widths, concatenate, conform, read_following
from statespace_em.engine import Infeasible, serial_blas
from statespace_em.estimation.curvature import score_slopes
from statespace_em.estimation.em import check_count
from statespace_em.estimation.problem import Problem
from statespace_em.framework.inference import harvey_information, row_scores
from statespace_em.framework.model_adapter import ModelBase, read_flags


@dataclass(frozen=True)
class Context:
    """What a clone inherits beyond the constructor's arguments.

    Attributes
    ----------
    offset : int
        Rows that came before the first, for the trend.
    start : tuple of ndarray, optional
        The moments that the filter had reached then; they replace the initial state.
    random_start : bool, optional
        Whether an estimated initial state has a covariance, so that clones keep the parameters.
    earlier : Index, optional
        The time of the last of the earlier rows.
    prior : tuple, optional
        Where time-varying coefficients start, if that was found from the data.
    """

    offset: int = 0
    start: tuple[np.ndarray, ...] | None = None
    random_start: bool | None = None
    earlier: pd.Index | None = None
    prior: tuple[Any, ...] | None = None


class LikelihoodBase(ModelBase):
    """The likelihood of a model, from its `Problem`.

    A subclass sets ``_param_names`` and implements `_make_problem`, `_trace` and `_write_ssm`.
    """

    _context = Context()
    _pending: np.ndarray | None = None
    _n_threads = 1
    # Variances for which an estimate of zero is an ordinary answer, not a reason to warn.
    _ordinary_zeros: Any = ()
    # Whether to find what variances at zero would add to the standard errors if they were not taken as known.
    _loosens_zeros = False

    def _make_problem(self, fixed: dict[int, float]) -> Problem:
        """Return the estimation problem of the parameters that are not in `fixed`."""
        raise NotImplementedError

    def _trace(self, params: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        """Return per-row arrays: ``forecast``, ``standardized``, ``whitener``, ``loglike`` or ``signal``."""
        raise NotImplementedError

    def _write_ssm(self, ssm: Any, params: np.ndarray) -> None:
        """Set the matrices of a statsmodels representation of the whole data."""
        raise NotImplementedError

    @cached_property
    def _full_problem(self) -> Problem:
        return self._make_problem({})

    def _problem(self, fixed: dict[int, float] | None = None) -> Problem:
        problem = self._make_problem(fixed) if fixed else self._full_problem
        problem.n_threads = self._n_threads
        return problem

    def _objective(self, fixed: dict[int, float]) -> Problem:
        """Return the problem that a fit maximises: the likelihood, unless the model has a prior."""
        return self._problem(fixed)

    @property
    def n_threads(self) -> int:
        """Threads over panels in `loglike`, `score` and the like. Results do not depend on it."""
        return self._n_threads

    @n_threads.setter
    def n_threads(self, value: int) -> None:
        self._n_threads = check_count("n_threads", value, 1)

    @property
    def k_params(self) -> int:
        """Number of parameters."""
        return len(self.param_names)

    @property
    def ssm(self) -> Any:
        """The statsmodels representation, at the parameters last used."""
        if self._pending is not None:
            params, self._pending = self._pending, None
            self._write_ssm(self._ssm, params)
        return self._ssm

    @ssm.setter
    def ssm(self, value: Any) -> None:
        self._ssm = value

    def _refuse_setting(self, *args: Any, **kwargs: Any) -> None:
        """Not available: the engine takes the initial state from the constructor's ``initial_state``."""
        raise NotImplementedError(
            "the engine would not see this setting; choose initial_state in the constructor, where (mean, cov) gives "
            'a known start and "diffuse" replaces a burn-in'
        )

    initialize_known = initialize_stationary = initialize_approximate_diffuse = _refuse_setting
    initialization = property(lambda self: self.ssm.initialization, _refuse_setting)
    loglikelihood_burn = property(lambda self: 0, _refuse_setting)

    @classmethod
    def _create(cls, context: Context, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._context = context
        model.__init__(endog, **options, **({} if exog is None else {"exog": exog}))  # type: ignore[misc]
        if context.earlier is not None:
            labels = replace(model._observations.labels, earlier=context.earlier)
            model._observations = replace(model._observations, labels=labels)
        return model

    def _varying_options(self) -> dict[str, np.ndarray]:
        """Return the options that have a value for each stacked row."""
        return {}

    def _clone(self, endog: Any, exog: Any, options: dict[str, Any], context: Context) -> Self:
        observations = self._observations
        absent = [name for name in self._varying_options() if name not in options]
        if absent:
            raise ValueError(f"{absent[0]} varies with time; pass its values for the new rows as {absent[0]}=...")
        if self.k_exog and exog is None:
            raise ValueError(f"the model has the regressors {self.exog_names}; pass their new values as exog")
        endog, exog = (
            conform(endog, observations.labels.columns, "endog"),
            conform(exog, observations.exog_columns, "exog"),
        )
        model = self._create(context, endog, exog, self._options | options)
        model._n_threads = self._n_threads
        return model

    def clone(self, endog: Any, exog: Any = None, **kwargs: Any) -> Self:
        """Return the same specification on other data; keywords replace the constructor's options."""
        return self._clone(endog, exog, kwargs, Context(random_start=self._context.random_start))

    def _applied(self, endog: Any, exog: Any, options: dict[str, Any], keep_start: bool = False) -> Self:
        model = self._clone(endog, exog, options, self._context) if keep_start else self.clone(endog, exog, **options)
        check_widths(self._observations, model._observations)
        return model

    def _appended(self, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        """Return the model on its own data followed by new rows."""
        old, new = self._observations.as_given(), read_following(self._observations, endog, exog)
        options = dict(options)
        for name, values in self._varying_options().items():
            if name in options:
                more = np.asarray(
                    np.concatenate(options[name]) if np.ndim(options[name][0]) == values.ndim else options[name]
                )
                options[name] = np.concatenate(
                    [self._observations.labels.to_input(values), more.reshape(-1, *values.shape[1:])]
                )
        return self._clone(concatenate(old[0], new[0]), concatenate(old[1], new[1]), options, self._context)

    def _extended(self, endog: Any, exog: Any, options: dict[str, Any], start: tuple[np.ndarray, ...]) -> Self:
        """Return the model on new rows alone, starting from the moments `start`."""
        earlier = self._observations.labels.times[0][-1:]
        context = replace(self._context, offset=self._context.offset + self.nobs, start=start, earlier=earlier)
        return self._clone(*read_following(self._observations, endog, exog), options, context)

    def _panel(self, number: int) -> Self:
        """Return the model on one panel."""
        rows = slice(*self._observations.labels.starts[number : number + 2])
        options = {name: values[rows] for name, values in self._varying_options().items()}
        return self._clone(*self._observations.panel(number), options, self._context)

    def _free(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.k_params), list(self._fixed))

    def _read_params(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, name: str = "params"
    ) -> np.ndarray:
        """Return all the parameters, constrained, from a vector with or without the fixed ones."""
        if isinstance(params, pd.Series) and params.index.is_unique and params.index.isin(self.param_names).all():
            params = params[[label for label in self.param_names if label in params.index]]
        try:
            values = np.array(params, ndmin=1, dtype=complex if np.iscomplexobj(params) else float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a vector of numbers, in the order of param_names") from error
        fixed = self._fixed
        if values.ndim != 1 or len(values) not in (self.k_params, self.k_params - len(fixed)):
            raise ValueError(
                f"{name} has shape {values.shape}, but the model has {self.k_params} parameters; see param_names"
            )
        complete = len(values) == self.k_params
        values = self.handle_params(values, transformed, includes_fixed=complete)
        if fixed and not includes_fixed:
            values[list(fixed)] = list(fixed.values())
        if not np.isfinite(values).all():
            raise ValueError(f"{name} is not finite for {self.param_names[np.argmin(np.isfinite(values))]}")
        return values

    def transform_params(self, unconstrained: Any) -> np.ndarray:
        """Map unconstrained values to parameters: variances are squares, full covariances Cholesky products."""
        return self._problem().coordinates.constrain(np.asarray(unconstrained, dtype=float))

    def untransform_params(self, constrained: Any) -> np.ndarray:
        """Invert `transform_params`."""
        return self._problem().coordinates.unconstrain(np.asarray(constrained, dtype=float))

    def transform_jacobian(self, unconstrained: Any, approx_centered: bool = False) -> np.ndarray:
        """Return the exact Jacobian of `transform_params`."""
        return self._problem().coordinates.jacobian(np.asarray(unconstrained, dtype=float))

    def update(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, complex_step: bool = False
    ) -> np.ndarray:
        """Write `params` into `ssm`, and return them complete and constrained."""
        params, self._pending = self._read_params(params, transformed, includes_fixed), None
        self._write_ssm(self._ssm, params)
        return params

    def loglike(self, params: Any, *args: Any, **kwargs: Any) -> float:
        """Return the exact log-likelihood, or -inf where it does not exist.

        Takes ``transformed`` and ``includes_fixed`` as in statsmodels. Complex parameters go to its filter.
        """
        flags = read_flags(args, kwargs, transformed=True, includes_fixed=False)
        self._pending = params = self._read_params(params, flags["transformed"], flags["includes_fixed"])
        if np.iscomplexobj(params):
            return super().loglike(params, includes_fixed=True, complex_step=True)
        try:
            return self._problem().loglike(params)
        except Infeasible:
            return -np.inf

    def loglikeobs(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
        **kwargs: Any,
    ) -> np.ndarray:
        """Return each row's term of the log-likelihood."""
        self._pending = params = self._read_params(params, transformed, includes_fixed)
        if np.iscomplexobj(params):
            return super().loglikeobs(params, includes_fixed=True, complex_step=True)
        return self._trace(params, "loglike")["loglike"]

    def _chain(self, given: Any, transformed: bool, includes_fixed: bool) -> tuple[np.ndarray, Any, np.ndarray]:
        """Return the parameters, their Jacobian in `given` (None for the identity) and which of them vary."""
        params = self._read_params(given, transformed, includes_fixed)
        varied = np.arange(self.k_params) if includes_fixed else self._free()
        if transformed:
            return params, None, varied
        x = np.asarray(given, dtype=float)
        x = x if len(x) == self.k_params else self.handle_params(x)
        return params, self.transform_jacobian(x)[np.ix_(varied, varied)], varied

    def score(self, params: Any, *args: Any, **kwargs: Any) -> np.ndarray:
        """Return the analytic gradient of `loglike`, with the same flags."""
        flags = read_flags(args, kwargs, transformed=True, includes_fixed=False)
        params, jacobian, varied = self._chain(params, flags["transformed"], flags["includes_fixed"])
        score = self._problem().score(params)[1][varied]
        return score if jacobian is None else score @ jacobian

    def _check_square(self, what: str) -> None:
        """Refuse work that holds arrays of the parameters squared, if those would not fit in memory."""
        advice = "Use a smaller model; a default fit of a VAR does without them."
        check_memory(64.0 * self.k_params**2, f"{what} of {self.k_params:,} parameters, for its matrices,", advice)

    def _steps(self, params: np.ndarray, varied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a step of natural size along each varied parameter, as columns, and those sizes."""
        self._check_square("the curvature")
        problem = self._problem()
        scale = problem.scale(params, problem.e_step(params))
        return np.diag(scale)[:, varied], scale[varied]

    def score_obs(
        self,
        params: Any,
        method: str = "approx",
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> np.ndarray:
        """Return the gradient of each row's log-likelihood, by central differences."""
        params, jacobian, varied = self._chain(params, transformed, includes_fixed)
        steps, sizes = self._steps(params, varied)
        scores = row_scores(self._trace, params, steps) / sizes
        return scores if jacobian is None else scores @ jacobian

    def opg_information_matrix(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **kwargs: Any
    ) -> np.ndarray:
        """Return the outer product of the rows' gradients, divided by `nobs`."""
        scores = self.score_obs(params, transformed=transformed, includes_fixed=includes_fixed)
        return scores.T @ scores / self.nobs

    def observed_information_matrix(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **kwargs: Any
    ) -> np.ndarray:
        """Return Harvey's (1989) information matrix, divided by `nobs`. Missing cells add nothing."""
        params, jacobian, varied = self._chain(params, transformed, includes_fixed)
        steps, sizes = self._steps(params, varied)
        information = harvey_information(self._trace, params, steps) / np.outer(sizes, sizes) / self.nobs
        return information if jacobian is None else jacobian.T @ information @ jacobian

    def hessian(self, params: Any, *args: Any, **kwargs: Any) -> np.ndarray:
        """Return the Hessian of `loglike` divided by `nobs`, as statsmodels does.

        ``method="approx"`` differences the analytic score; ``"oim"`` and ``"opg"`` give minus those matrices.
        """
        flags = read_flags(args, kwargs, transformed=True, hessian_method="approx", includes_fixed=False)
        method, form = (
            flags.get("method", flags["hessian_method"]),
            (flags["transformed"], flags["includes_fixed"]),
        )
        if method == "oim":
            return -self.observed_information_matrix(params, *form)
        if method == "opg":
            return -self.opg_information_matrix(params, *form)
        if method != "approx":
            raise ValueError(f'method must be "approx", "oim" or "opg", not {method!r}')
        params, jacobian, varied = self._chain(params, *form)
        problem, (steps, sizes) = self._problem(), self._steps(params, varied)
        with serial_blas():
            hessian = score_slopes(problem, params, steps)[varied] / sizes
        if jacobian is not None:
            score = np.zeros(self.k_params)
            score[varied] = problem.score(params)[1][varied]
            hessian = jacobian.T @ hessian @ jacobian + problem.coordinates.bend(score)[np.ix_(varied, varied)]
        return (hessian + hessian.T) / (2 * self.nobs)
