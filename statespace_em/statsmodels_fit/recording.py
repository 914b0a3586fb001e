"""The fast route: the model's own ``transform_params`` and ``update``, run once on symbols and replayed in C."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from types import FunctionType, MethodType

import numpy as np
from statsmodels.tsa.api import SARIMAX, VARMAX, DynamicFactor, DynamicFactorMQ, UnobservedComponents
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.mlemodel import MLEModel

from statespace_em.engine import Dataset, Initial, Layout, System
from statespace_em.engine.tape import Tape, is_symbolic
from statespace_em.optimize.objective import Batched, Degeneracy, Workload, value_or_minus_inf
from statespace_em.statsmodels_fit.likelihood import Likelihood, has_constant_gains
from statespace_em.statsmodels_fit.objective import ModelObjective
from statespace_em.statsmodels_fit.reductions import differences, quasi_differences
from statespace_em.statsmodels_fit.stationarity import constrain_var
from statespace_em.statsmodels_fit.translation import (
    INTERCEPTS,
    MATRICES,
    Rows,
    constrain,
    has_scale,
    initial_blocks,
    noise_variance,
    refusal,
    stored,
    update,
)


def is_recordable(model: MLEModel) -> bool:
    """Return whether the model's code is known not to branch on a parameter, nor to change the initialization."""
    return type(model) in (SARIMAX, ARIMA, UnobservedComponents, VARMAX, DynamicFactor, DynamicFactorMQ)


def _for_symbols(model: MLEModel) -> MLEModel:
    """Return a shallow copy whose matrices can hold symbols, and whose transform calls no compiled code.

    VARMAX's transform of its coefficients depends on the noise's covariance, and becomes singular with it, so that a
    run towards a variance of zero would never end. The copy's keeps the covariance that the model has now. It reaches
    the same stationary coefficients, and at the start it is the same.
    """

    def constrain_coefs(unconstrained: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, None]:
        return constrain_var(unconstrained, present if is_symbolic(cov).any() else cov), None

    present = stored(model, "state_cov")[..., 0].real.copy()
    other, method = copy.copy(model), type(model).transform_params
    other.ssm = copy.copy(model.ssm)
    other.ssm.shapes = dict(model.ssm.shapes)
    for name in MATRICES + INTERCEPTS:
        setattr(other.ssm, name, stored(model, name).real.astype(object))
    names = method.__globals__ | {"constrain_stationary_multivariate": constrain_coefs}
    other.transform_params = MethodType(FunctionType(method.__code__, names, closure=method.__closure__), other)
    return other


def _first_state(model: MLEModel) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the engine's kind of initialization for each state, and the moments of those that are given."""
    size = model.ssm.k_states
    kinds, mean, cov = np.full(size, "first", dtype=object), np.zeros(size), np.zeros((size, size))
    for states, block in initial_blocks(model.ssm.initialization):
        if block.initialization_type in ("stationary", "diffuse"):
            kinds[states] = block.initialization_type
        elif block.initialization_type == "known":
            mean[states], cov[np.ix_(states, states)] = block.constant, block.stationary_cov
        else:
            mean[states], cov[states, states] = block.constant, block.approximate_diffuse_variance
    return kinds.tolist(), mean, cov


class _RecordedBatch:
    """The `Batched` part of `objective`, whose parameters are its coordinates."""

    def __init__(self, objective: "RecordedObjective") -> None:
        self.objective, self.cost = objective, objective.likelihood.cost_among_many

    def at_params(self, params: np.ndarray, check: bool = True) -> tuple[np.ndarray, np.ndarray]:
        return self.at_coordinates(params, is_exact=True)

    def at_coordinates(self, x: np.ndarray, is_exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        transform, entries = self.objective.transform, self.objective.entries
        own = transform(x)
        values, gradients = self.objective.likelihood.evaluate_many(entries(own), is_exact)
        gradients = transform.pullback(x, entries.pullback(own, gradients))
        if not np.isfinite(gradients).all():
            failed = ~np.isfinite(gradients).all(axis=1)
            values[failed], gradients[failed] = -np.inf, 0.0
        return values, gradients


class RecordedObjective(ModelObjective):
    """The objective of a model that `is_recordable`. Its values and gradients call none of the model's code."""

    def __init__(self, model: MLEModel, start: np.ndarray) -> None:
        super().__init__(model, start)
        self._is_lost: dict[bytes, bool] = {}
        update(model, constrain(model, start))
        other, (kinds, mean, cov) = _for_symbols(model), _first_state(model)
        burn = model.ssm.loglikelihood_burn
        if max(burn, kinds.count("diffuse")) >= self.n_cells - 1:
            raise refusal(model, "its burn-in or diffuse phase takes all the rows")
        self.transform = Tape(partial(constrain, other), len(start))
        points = self.transform(self.generic_points)
        self.cancellation = cov.max() / (noise_variance(model) or np.inf)
        rows = Rows(model, points)

        def matrices(params: np.ndarray) -> System:
            update(other, params)
            system = System(*rows.matrices(other), mean, cov)
            if has_scale(model):
                # In units of the scale's root, the initial variance of the states is a constant.
                system.design[:] *= params[-1] ** 0.5
                system.state_input[:] *= params[-1] ** -0.5
                system.obs_cov[:] *= params[-1]
            return system

        initial = kinds[0] if set(kinds) in ({"stationary"}, {"diffuse"}) else tuple(kinds)
        self._record(matrices, rows.data, len(kinds), initial, burn)
        if self.likelihood.is_small:
            return
        simplified = copy.copy(self)
        if exact := quasi_differences(self.likelihood):
            self._record(lambda params: exact.matrices(matrices(params)), exact.data, exact.k_states)
        elif near := differences(model, rows.data, kinds):
            simplified._record(lambda params: near.matrices(matrices(params)), near.data, near.k_states)
            simplified.cancellation, self.simplified = 1.0, simplified
        elif "first" in kinds and "diffuse" not in kinds and has_constant_gains(rows.data, "known"):
            # The engine's cost is independent of the rows only if the given moments are those of x[0].
            simplified.likelihood, self.simplified = replace(self.likelihood, initial="known"), simplified

    @property
    def workload(self) -> Workload:
        """The size of the problem."""
        return Workload(self.n_cells, self.likelihood.cost)

    @property
    def batch(self) -> Batched:
        """The evaluation of many points at once."""
        return _RecordedBatch(self)

    @property
    def degeneracy(self) -> Degeneracy | None:
        """The test for a likelihood without bound, which a cycle with an exact diffuse first state has."""
        has_cycle = "frequency.cycle" in self.names
        return self._loses_diffuse_state if has_cycle and "diffuse" in self.likelihood.initial else None

    def _loses_diffuse_state(self, x: np.ndarray, starts: Sequence[np.ndarray]) -> str | None:
        # The likelihood rises as the data say less of a diffuse state, until statsmodels' filter overlooks that one.
        if (key := x.tobytes()) not in self._is_lost:
            with np.errstate(all="ignore"):
                self._is_lost[key] = self.disagreement(x, value_or_minus_inf(self, x)) is not None
        return "the likelihood rises without bound as the cycle loses a diffuse state" if self._is_lost[key] else None

    def _record(
        self,
        matrices: Callable[[np.ndarray], System],
        data: Dataset,
        k_states: int,
        initial: Initial = "stationary",
        burn: int = 0,
    ) -> None:
        """Split the `matrices` into their constants, and a tape of the entries that depend on the parameters."""
        layout = Layout(k_states, data.y.shape[1], data.u.shape[1])
        base, is_free = np.zeros(layout.size + 1), np.zeros(layout.size + 1, dtype=bool)

        def entries(params: np.ndarray) -> np.ndarray:
            packed = np.concatenate([*matrices(params), 0.0], axis=None)
            is_free[:] = is_symbolic(packed)
            base[~is_free] = packed[~is_free]
            return packed[is_free]

        self.entries = Tape(entries, len(self.names) + has_scale(self.model))
        self.likelihood = Likelihood(data, layout, initial, base, np.flatnonzero(is_free), is_free, burn, True)
