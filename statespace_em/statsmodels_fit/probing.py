"""The general route: a model's own code is called at every point, and differentiated numerically.

Under a stationary initialization the engine takes all the rows. Under any other, statsmodels' own filter takes the
first few, with their burn-in or diffuse phase, and the state that it reaches is the engine's x[0].
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from statsmodels.tsa.statespace import kalman_filter
from statsmodels.tsa.statespace.mlemodel import MLEModel

from statespace_em.engine import LOGLIKE, Infeasible
from statespace_em.numerics.jacobian import Jacobian
from statespace_em.optimize.objective import Workload
from statespace_em.runtime.warning_filters import filtering
from statespace_em.statsmodels_fit.likelihood import Likelihood
from statespace_em.statsmodels_fit.objective import ModelObjective
from statespace_em.statsmodels_fit.translation import (
    INTERCEPTS,
    MATRICES,
    Rows,
    constrain,
    feasibly,
    has_scale,
    initial_blocks,
    initial_kinds,
    noise_variance,
    refusal,
    stored,
    update,
)


class _ModelCode:
    """The functions of a copy of `model`, which raise `Infeasible` outside their domain.

    Attributes
    ----------
    head : int
        The rows that statsmodels filters.
    rows : Rows
        The later ones.
    """

    model: MLEModel

    def __init__(self, model: MLEModel, points: np.ndarray, may_be_stationary: bool) -> None:
        self.__setstate__({"model": copy.deepcopy(model)})
        model, ssm = self.model, self.model.ssm
        params = [self.constrain(x) for x in points]
        update(model, params[0])
        if ssm.initialization is None:
            raise ValueError("the model has no initial state; call one of its initialize methods")
        is_steady = all(stored(model, name).shape[-1] == 1 for name in (*MATRICES[2:], "state_intercept"))
        is_plain = may_be_stationary and is_steady and (initial_kinds(ssm.initialization) == "stationary").all()
        self.head = 0 if is_plain and not ssm.loglikelihood_burn else max(ssm.loglikelihood_burn, 1)
        while self.head and (self.head >= model.nobs - 1 or self._filter_head().nobs_diffuse >= self.head):
            if self.head >= model.nobs - 1:
                raise refusal(model, "its burn-in or diffuse phase takes all the rows")
            self.head = min(2 * self.head, model.nobs - 1)
        first = np.abs(np.asarray(self._filter_head().predicted_state_cov)[..., 0]).max() if self.head else 0.0
        self.cancellation = float(first / (noise_variance(model) or np.inf))
        self.rows = Rows(model, params, self.head)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_filter": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._filter: kalman_filter.KalmanFilter | None = None
        # A copy's compiled filters no longer read the arrays that its updates write.
        for name in ("_representations", "_statespaces", "_kalman_filters", "_kalman_smoothers", "_simulators"):
            setattr(self.model.ssm, name, {})
        if (start := self.model.ssm.initialization) is not None:
            for block in (start, *(block for _, block in initial_blocks(start))):
                block._representations, block._initializations = {}, {}

    def _filter_head(self, is_complex: bool = False) -> Any:
        ssm = self.model.ssm
        if self._filter is None or self._filter.nobs != self.head:
            self._filter = kalman_filter.KalmanFilter(ssm.k_endog, ssm.k_states, ssm.k_posdef, tolerance=0)
            self._filter.bind(np.array(ssm.endog.T[: self.head].real, order="C"))
            for name in ("filter_univariate", "filter_concentrated", "filter_timing"):
                setattr(self._filter, name, getattr(ssm, name))
        for name in MATRICES + INTERCEPTS:
            values = stored(self.model, name)[..., : self.head]
            setattr(self._filter, "_" + name, np.array(values if is_complex else values.real, order="F"))
        self._filter.initialization = ssm.initialization
        if is_complex:
            self._filter._design = self._filter._design.astype(complex)
        inversion = kalman_filter.INVERT_UNIVARIATE | kalman_filter.SOLVE_LU if is_complex else None
        return self._filter._filter(inversion_method=inversion, complex_step=is_complex)

    def constrain(self, x: np.ndarray) -> np.ndarray:
        """Return all the parameters, from the unconstrained values of those that are free."""
        with feasibly():
            return constrain(self.model, x)

    def pack(self, params: np.ndarray) -> np.ndarray:
        """Return the engine's packed matrices, followed by the log-likelihood of the head."""
        ssm, scale, is_complex = self.model.ssm, params[-1] if has_scale(self.model) else 1, np.iscomplexobj(params)
        mean, cov, llf = np.zeros(ssm.k_states), np.zeros((ssm.k_states,) * 2), 0.0
        with feasibly():
            update(self.model, params)
            if self.head:
                done, counted = self._filter_head(is_complex), slice(ssm.loglikelihood_burn, self.head)
                mean, cov = np.asarray(done.filtered_state)[:, -1], np.asarray(done.filtered_state_cov)[..., -1]
                llf = np.asarray(done.loglikelihood)[counted].sum()
                if has_scale(self.model):
                    cells = np.count_nonzero(~np.isnan(ssm.endog[:, counted]))
                    llf -= (np.asarray(done.scale)[counted].sum() / scale + cells * np.log(scale)) / 2
            state, obs, state_cov, obs_cov = self.rows.matrices(self.model)
            parts = state, obs, scale * state_cov, scale * obs_cov, mean, scale / 2 * (cov + cov.T), llf
            packed = np.concatenate(parts, axis=None)
        if not np.isfinite(packed).all():
            raise Infeasible("the model's matrices are not finite")
        return packed if is_complex else packed.real


@dataclass(frozen=True)
class _Differenced:
    """A `function` of one point, with `size` values, and its numerical Jacobian as a `Map`."""

    function: Callable[[np.ndarray], np.ndarray]
    size: int
    jacobian: Jacobian

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = np.full((len(points), self.size), np.nan)
        for i in np.flatnonzero(np.isfinite(points).all(axis=1)):
            with suppress(Infeasible):
                values[i] = self.function(points[i])
        return values

    def pullback(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        pulled = np.full(points.shape, np.nan)
        for i in np.flatnonzero(np.isfinite(np.hstack([points, gradients])).all(axis=1)):
            with suppress(Infeasible), np.errstate(all="ignore"):
                pulled[i] = self.jacobian.pullback(self.function, points[i], gradients[i])
        return pulled

    def matrix(self, point: np.ndarray) -> np.ndarray:
        return self.jacobian.matrix(self.function, point).toarray()


@contextmanager
def _trying_complex_steps() -> Iterator[None]:
    with suppress(TypeError, Infeasible), filtering("ignore", np.exceptions.ComplexWarning):
        yield


class ProbedObjective(ModelObjective):
    """The objective of any model. Its derivatives are by complex steps if the model's code gives right answers."""

    transform: _Differenced
    entries: _Differenced

    def __init__(self, model: MLEModel, start: np.ndarray, may_be_stationary: bool) -> None:
        super().__init__(model, start)
        self._code = code = _ModelCode(model, self.generic_points, may_be_stationary)
        self.head, self.cancellation = code.head, code.cancellation

    def __copy__(self) -> Self:
        return copy.deepcopy(self, {id(self.model): self.model, id(self.likelihood.data): self.likelihood.data})

    def differentiate(self) -> None:
        """Learn the Jacobians, or raise `Infeasible` if there is no likelihood at the start."""
        code = self._code
        base, initial = code.pack(own := code.constrain(self.start)), "known" if self.head else "stationary"
        self.likelihood = Likelihood(code.rows.data, code.rows.layout, initial, base, np.arange(len(base)), base != 0)
        self.likelihood.evaluate(base, LOGLIKE)
        # A model without transforms may have no likelihood at the first choice.
        nearer = self.start + 0.3 ** np.arange(12)[:, None] * (self.generic_points[1:3, None] - self.start)
        points = [next(filter(self._exists, line), self.start) for line in nearer]
        self._probe, params = points[0], [code.constrain(x) for x in points]
        typical = np.abs(params).max(axis=0) + (np.abs(params).max(axis=0) == 0)
        self.transform = _Differenced(code.constrain, len(own), Jacobian(code.constrain, points, self.typical, False))
        # Code that drops or conjugates an imaginary part gives no error, only wrong slopes.
        with _trying_complex_steps():
            found = Jacobian(code.constrain, points, self.typical, True)
            exact, rough = (one.matrix(code.constrain, points[0]) for one in (found, self.transform.jacobian))
            if (abs(exact - rough).sum(axis=0) <= 1e-6 * abs(rough).sum(axis=0)).all():
                self.transform = replace(self.transform, jacobian=found)
        with _trying_complex_steps():
            self._adopt(Jacobian(code.pack, params, typical, True))
            if self._has_right_slopes(points[0]):
                return
        self._adopt(Jacobian(code.pack, params, typical, False))

    def _adopt(self, jacobian: Jacobian) -> None:
        """Take `jacobian` as that of the matrices."""
        size = len(self.likelihood.base)
        self.entries = _Differenced(self._code.pack, size, jacobian)
        self.likelihood = replace(self.likelihood, is_free=np.bincount(jacobian.rows, minlength=size) > 0)

    @property
    def workload(self) -> Workload:
        """The size of the problem. Most of the cost of a gradient is the model's own code."""
        groups = [len(one.jacobian.groups) for one in (self.transform, self.entries)]
        calls, share = 1 + groups[0] + (1 + groups[1]) * (2 if self.head else 1), self.head / self.nobs
        return Workload(self.n_cells, 3 * calls + self.likelihood.cost * (1 + calls * share))

    def relearn(self, x: np.ndarray) -> bool:
        """Check at `x` the slopes that were taken as constant, as a kink would belie. Return whether any was not."""
        code, points, before = self._code, [self._probe, x], (self.transform.jacobian, self.entries.jacobian)
        with suppress(Infeasible):
            transform = before[0].at_points(code.constrain, points)
            entries = before[1].at_points(code.pack, list(map(code.constrain, points)))
            if transform.moving - before[0].moving or entries.moving - before[1].moving:
                self.transform = replace(self.transform, jacobian=transform)
                self._adopt(entries)
                return True
        return False

    def _exists(self, x: np.ndarray) -> bool:
        with suppress(Infeasible):
            self.likelihood.evaluate(self._code.pack(self._code.constrain(x)), LOGLIKE)
            return True
        return False

    def _has_right_slopes(self, x: np.ndarray) -> bool:
        step = self.scale(x) * np.random.default_rng(0).uniform(0.5, 1, len(x)) * 1e-3 / np.sqrt(len(x))
        terms = self.value_and_gradient(x)[1] * step
        change = (self.value(x + step) - self.value(x - step)) / 2
        return abs(terms.sum() - change) < 1e-3 * np.abs(terms).sum() + 1e-8 * self.nobs
