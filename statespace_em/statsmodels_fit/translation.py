"""A statsmodels model's parameters as the engine's matrices.

Under a stationary start the engine takes all the rows. Under any other, statsmodels' own filter takes the first few,
with their burn-in or diffuse phase, and the state that it reaches is the engine's x[0].
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_filter
from statsmodels.tsa.statespace.mlemodel import MLEModel

from statespace_em.engine import Dataset, Infeasible, Layout, System

_MATRICES = ("design", "obs_cov", "transition", "selection", "state_cov")
_INTERCEPTS = ("state_intercept", "obs_intercept")


def refusal(model: MLEModel, reason: str) -> ValueError:
    """Return the error for a model that the engine cannot reproduce."""
    return ValueError(f"the engine cannot fit this {type(model).__name__}: {reason}. Use the model's own fit()")


@contextmanager
def _feasibly() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, ValueError, OverflowError, ZeroDivisionError) as error:
        raise Infeasible(str(error)) from None


def _detach(model: MLEModel) -> MLEModel:
    """Drop a copy's compiled filters, which no longer read the arrays that its updates write."""
    for name in ("_representations", "_statespaces", "_kalman_filters", "_kalman_smoothers", "_simulators"):
        setattr(model.ssm, name, {})
    return model


def start_kinds(start: Any) -> np.ndarray:
    """Return the kind of start of each state, as a statsmodels ``Initialization`` gives it."""
    kinds = np.full(start.k_states, start.initialization_type, dtype=object)
    for states, block in start.blocks.items() if start.initialization_type is None else ():
        kinds[list(states)] = start_kinds(block)
    return kinds


class Translation:
    """Works on a copy of `model`. A concentrated scale follows the parameters, and its root their free coordinates.

    Attributes
    ----------
    free : ndarray
        The positions of the parameters that are not fixed.
    head : int
        The rows that statsmodels filters.
    data : Dataset
        The later rows. Their inputs span the intercepts' paths.
    """

    def __init__(self, model: MLEModel) -> None:
        self.model, self.has_scale = _detach(copy.deepcopy(model)), bool(model.ssm.filter_concentrated)
        free = model._free_params_index if model._has_fixed_params else range(len(model.param_names))
        self.head, self.free = 0, np.array(free, dtype=int)
        self._filter: kalman_filter.KalmanFilter | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {"_filter": None})
        _detach(self.model)

    def constrain(self, x: np.ndarray) -> np.ndarray:
        """Return all the parameters, from the unconstrained values of those that are free."""
        with _feasibly():
            params = self.model.handle_params(x[: len(x) - self.has_scale].copy(), transformed=False)
        return np.append(params, x[-1] ** 2) if self.has_scale else np.asarray(params)

    def _update(self, params: np.ndarray) -> None:
        own = params[: len(params) - self.has_scale].copy()
        self.model.update(own, transformed=True, includes_fixed=True, complex_step=np.iscomplexobj(params))

    def _read(self, name: str) -> np.ndarray:
        """Return a matrix with the engine's rows first, or with one row if it is constant."""
        values = getattr(self.model.ssm, "_" + name)
        if values.shape[-1] > 1:
            # statsmodels' state equation at t is the step to t + 1. No step leads to a stationary first row.
            shift = name.startswith(("state", "transition", "selection"))
            values = values[..., self.head - shift : values.shape[-1] - shift] if self.head or not shift else values
        return values.transpose(-1, *range(values.ndim - 1))

    def _matrices(self) -> dict[str, np.ndarray]:
        found = {name: self._read(name) for name in _MATRICES}
        selection = found.pop("selection")
        return found | {"state_cov": selection @ found["state_cov"] @ selection.mT}

    def _run_head(self, is_complex: bool = False) -> Any:
        ssm = self.model.ssm
        if self._filter is None or self._filter.nobs != self.head:
            self._filter = kalman_filter.KalmanFilter(ssm.k_endog, ssm.k_states, ssm.k_posdef, tolerance=0)
            self._filter.bind(np.array(ssm.endog.T[: self.head].real, order="C"))
            for name in ("filter_univariate", "filter_concentrated", "filter_timing"):
                setattr(self._filter, name, getattr(ssm, name))
        for name in _MATRICES + _INTERCEPTS:
            values = getattr(ssm, "_" + name)[..., : self.head]
            setattr(self._filter, "_" + name, np.array(values if is_complex else values.real, order="F"))
        self._filter.initialization = ssm.initialization
        if is_complex:
            self._filter._design = self._filter._design.astype(complex)
        inversion = kalman_filter.INVERT_UNIVARIATE | kalman_filter.SOLVE_LU if is_complex else None
        return self._filter._filter(inversion_method=inversion, complex_step=is_complex)

    def cancellation(self, params: np.ndarray) -> float:
        """Return the first state's variance over the noise's. Under a vague start, that many errors cancel."""
        if not self.head:
            return 1.0
        with suppress(Infeasible), _feasibly():
            self._update(params)
            first = np.abs(np.asarray(self._run_head().predicted_state_cov)[..., 0]).max()
            noise = max(np.abs(self._matrices()[name][0]).max() for name in ("state_cov", "obs_cov"))
            return float(first / noise) if noise else 1.0
        return 1.0

    def prepare(self, points: Sequence[np.ndarray], may_be_stationary: bool) -> None:
        """Find the model's form from generic parameters, the start first: two more than there are parameters."""
        model, ssm = self.model, self.model.ssm
        self._update(points[0])
        if ssm.initialization is None:
            raise ValueError("the model has no initial state; call one of its initialize methods")
        is_steady = all(getattr(ssm, "_" + name).shape[-1] == 1 for name in (*_MATRICES[2:], "state_intercept"))
        is_plain = may_be_stationary and is_steady and (start_kinds(ssm.initialization) == "stationary").all()
        self.head = 0 if is_plain and not ssm.loglikelihood_burn else max(ssm.loglikelihood_burn, 1)
        while self.head and (self.head >= model.nobs - 1 or self._run_head().nobs_diffuse >= self.head):
            if self.head >= model.nobs - 1:
                raise refusal(model, "its burn-in or diffuse phase takes all the rows")
            self.head = min(2 * self.head, model.nobs - 1)
        varying = {name: np.array(values.real) for name, values in self._matrices().items() if len(values) > 1}
        self._update(points[1])
        for name, values in self._matrices().items():
            if (len(values) > 1) != (name in varying) or (
                name in varying and not np.array_equal(values, varying[name])
            ):
                raise refusal(model, f"its {name} both varies with time and depends on the parameters")
            if self.has_scale and name in varying and name.endswith("_cov"):
                raise refusal(model, f"its {name} varies with time, and its scale is concentrated out")
        self._basis = self._span(points)
        self.data = Dataset(ssm.endog.T[self.head :].real, self._basis, varying=varying)
        self.layout = Layout(ssm.k_states, ssm.k_endog, self._basis.shape[1])

    def _span(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Return orthogonal series, a constant first, of which the intercepts are always a combination."""
        basis = np.ones((self.model.nobs - self.head, 1))
        for params in points[1:]:
            self._update(params)
            before = basis.shape[1]
            for path in (path.real for name in _INTERCEPTS for path in self._read(name).T if len(path) > 1):
                rest = path - basis @ (path @ basis) / len(path)
                if (size := np.linalg.norm(rest)) > 1e-11 * np.linalg.norm(path):
                    rest -= basis @ (rest @ basis) / len(path)
                    basis = np.c_[basis, rest * np.sqrt(len(path)) / size]
            if basis.shape[1] == before:
                return basis
        raise refusal(self.model, "its intercepts vary with time, and not as a regression on fixed series")

    def _coefs(self, name: str) -> np.ndarray:
        values, count = self._read(name), self._basis.shape[1]
        if len(values) == 1:
            return values.T if count == 1 else values.T * (np.arange(count) == 0)
        parts = [
            part.T @ self._basis / len(values) for part in (values.real, values.imag)[: 1 + np.iscomplexobj(values)]
        ]
        return parts[0] + 1j * parts[1] if len(parts) > 1 else parts[0]

    def vector(self, params: np.ndarray) -> np.ndarray:
        """Return the engine's packed matrices, followed by the log-likelihood of the head."""
        ssm, scale, is_complex = self.model.ssm, params[-1] if self.has_scale else 1, np.iscomplexobj(params)
        mean, cov, llf = np.zeros(ssm.k_states), np.zeros((ssm.k_states,) * 2), 0.0
        with _feasibly():
            self._update(params)
            if self.head:
                done, counted = self._run_head(is_complex), slice(ssm.loglikelihood_burn, self.head)
                mean, cov = np.asarray(done.filtered_state)[:, -1], np.asarray(done.filtered_state_cov)[..., -1]
                llf = np.asarray(done.loglikelihood)[counted].sum()
                if self.has_scale:
                    cells = np.count_nonzero(~np.isnan(ssm.endog[:, counted]))
                    llf -= (np.asarray(done.scale)[counted].sum() / scale + cells * np.log(scale)) / 2
            # The engine reads a matrix that varies from the data, and ignores its place here.
            selection = ssm._selection[..., 0]
            matrices = System(
                np.concatenate([ssm._transition[..., 0], self._coefs("state_intercept")], axis=1),
                np.concatenate([ssm._design[..., 0], self._coefs("obs_intercept")], axis=1),
                scale * selection.dot(ssm._state_cov[..., 0]).dot(selection.T),
                scale * ssm._obs_cov[..., 0],
                mean,
                scale / 2 * (cov + cov.T),
            )
            flat = np.concatenate([*matrices, llf], axis=None)
        if not np.isfinite(flat).all():
            raise Infeasible("the model's matrices are not finite")
        return flat if is_complex else flat.real
