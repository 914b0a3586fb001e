"""A statsmodels model as an objective. Its parameters are the model's unconstrained ones."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import count
from typing import Any, Self

import numpy as np
from scipy import optimize

from statespace_em.engine import (
    GRADIENT,
    LOGLIKE,
    MOMENTS,
    Engine,
    Infeasible,
    System,
    WideEngine,
    collapsing_pays,
)
from statespace_em.numerics.jacobian import Jacobian, differentiate
from statespace_em.optimize.objective import Objective, Workload
from statespace_em.parameters.coordinates import Coordinates
from statespace_em.statsmodels_fit.translation import Translation


class StatsmodelsLikelihood(Objective):
    """The engine's likelihood of `translation`, whose form it learns around `start`."""

    _scale: tuple[np.ndarray, np.ndarray] | None = None

    def __init__(self, translation: Translation, start: np.ndarray, may_be_stationary: bool) -> None:
        self.translation, self.start, self.coordinates = translation, start, Coordinates(len(start))
        rng, typical = np.random.default_rng(0), np.where(start != 0, np.abs(start), 0.1)
        self._around = [
            start + 0.2 * typical * rng.uniform(0.2, 1, len(start)) * (-1) ** i for i in range(len(start) + 3)
        ]
        translation.prepare([translation.constrain(x) for x in (start, *self._around)], may_be_stationary)
        self.nobs, self._typical = translation.model.nobs, typical
        self._stiffness = max(translation.cancellation(translation.constrain(start)) / 1e4, 1.0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "engine"}

    def __copy__(self) -> Self:
        """Return an objective with a model and an engine of its own."""
        other = object.__new__(type(self))
        vars(other).update(self.__getstate__() | {"translation": copy.deepcopy(self.translation)})
        return other

    def differentiate(self) -> None:
        """Learn the Jacobians: by complex steps if the model's code gives right answers for them."""
        translation, points = self.translation, []
        for x in self._around[:2]:
            # A model without transforms may have no likelihood at the first choice.
            nearer = (self.start + (x - self.start) * 0.3**i for i in range(12))
            points.append(next((one for one in nearer if self._exists(one)), self.start))
        self._probe, params = points[0], [translation.constrain(x) for x in points]
        typical = np.abs(params).max(axis=0) + (np.abs(params).max(axis=0) == 0)
        self.transform = Jacobian(translation.constrain, points, self._typical, False)
        # Code that drops or conjugates an imaginary part gives no error, only wrong slopes.
        with suppress(TypeError, Infeasible), warnings.catch_warnings():
            warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
            found = Jacobian(translation.constrain, points, self._typical, True)
            exact, rough = (one.matrix(translation.constrain, points[0]) for one in (found, self.transform))
            if (abs(exact - rough).sum(axis=0) <= 1e-6 * abs(rough).sum(axis=0)).all():
                self.transform = found
        with suppress(TypeError, Infeasible), warnings.catch_warnings():
            warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
            self.matrices = Jacobian(translation.vector, params, typical, True)
            if self._has_right_slopes(points[0]):
                return
        self.matrices = Jacobian(translation.vector, params, typical, False)
        vars(self).pop("engine", None)

    def relearn(self, x: np.ndarray) -> bool:
        """Check at `x` the slopes that were taken as constant, as a kink would belie. Return whether any was not."""
        translation, points = self.translation, [self._probe, x]
        with suppress(Infeasible):
            transform = self.transform.at_points(translation.constrain, points)
            matrices = self.matrices.at_points(translation.vector, list(map(translation.constrain, points)))
            if transform.moving - self.transform.moving or matrices.moving - self.matrices.moving:
                self.transform, self.matrices = transform, matrices
                vars(self).pop("engine", None)
                return True
        return False

    def _exists(self, x: np.ndarray) -> bool:
        with suppress(Infeasible):
            Engine(self.translation.data, self._m, self._initial).evaluate(self._vector(x)[:-1], LOGLIKE, False)
            return True
        return False

    def _has_right_slopes(self, x: np.ndarray) -> bool:
        step = self.metric(x) @ np.random.default_rng(0).uniform(0.5, 1, len(x)) * 1e-3 / np.sqrt(len(x))
        terms = self.value_and_gradient(x)[1] * step
        change = (self.value(x + step) - self.value(x - step)) / 2
        return abs(terms.sum() - change) < 1e-3 * np.abs(terms).sum() + 1e-8 * self.nobs

    @property
    def _m(self) -> int:
        return self.translation.layout.k_states

    @property
    def _initial(self) -> str:
        return "known" if self.translation.head else "stationary"

    def _vector(self, x: np.ndarray) -> np.ndarray:
        return self.translation.vector(self.translation.constrain(x))

    @cached_property
    def engine(self) -> Engine | WideEngine:
        """The engine, asked only for the gradients that the parameters need."""
        layout, data = self.translation.layout, self.translation.data
        moving = np.bincount(self.matrices.rows, minlength=layout.size + 1)[:-1] > 0
        free, used = layout.unpack(moving), layout.unpack(moving | (self._vector(self.start)[:-1] != 0))
        is_active = (free.transition | used.state_cov).any(axis=1) | ("state_cov" in data.varying)
        active = int(np.flatnonzero(is_active).max(initial=-1)) + 1
        if not np.triu(used.obs_cov, 1).any() and collapsing_pays(data, self._m, int(used.design.any(axis=0).sum())):
            return WideEngine(data, self._m, self._initial, active)
        return Engine(data, self._m, self._initial, active_rows=active, free_design=bool(free.design.any()))

    @property
    def workload(self) -> Workload:
        """The size of the problem. Most of a score's cost is the model's own code."""
        data, head = self.translation.data, self.translation.head
        rows = min(len(data.y), 200) if data.is_complete and not data.varying else len(data.y)
        size = self._m + data.y.shape[1]
        calls = 1 + len(self.transform.groups) + (1 + len(self.matrices.groups)) * (2 if head else 1)
        return Workload(data.n_cells, 3 * calls + (rows + calls * head) * (size + 4) ** 2 * size / 2e6)

    def stiffness(self, params: np.ndarray) -> float:
        """Return about how many rounding errors the score carries."""
        return self._stiffness

    def value(self, params: np.ndarray) -> float:
        """Return the log-likelihood."""
        vector = self._vector(params)
        return self.engine.evaluate(vector[:-1], LOGLIKE, check=False).llf + vector[-1]

    def _slopes(self, constrained: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient in the model's own parameters."""
        vector = self.translation.vector(constrained)
        found = self.engine.evaluate(vector[:-1], GRADIENT, check=False)
        slopes = self.matrices.pull(self.translation.vector, constrained, np.append(found.gradient, 1.0))
        return found.llf + vector[-1], slopes

    def value_and_gradient(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient. As in statsmodels, covariances are not checked."""
        translation = self.translation
        llf, slopes = self._slopes(translation.constrain(params))
        with np.errstate(all="ignore"):
            score = self.transform.pull(translation.constrain, params, slopes)
        if not np.isfinite(score).all():
            raise Infeasible("the model's transform has no derivative here")
        return llf, score

    def transform_curvature(self, x: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Return what the curvature of the transform adds to the Hessian, in the rows and columns `which`."""
        translation, bend = self.translation, np.zeros((len(x),) * 2)
        slopes = self._slopes(translation.constrain(x))[1]
        pull = partial(self.transform.pull, translation.constrain, gradient=slopes)
        for j in which:
            step = 1e-4 * float(max(abs(x[j]), self._typical[j]))
            bend[j] = bend[:, j] = differentiate(pull, x, np.eye(len(x))[j], [step])
        return bend

    def _sizes(self, params: np.ndarray) -> np.ndarray:
        """Return for each parameter a change that moves the matrices about as much as one row's noise."""
        if self._scale is not None and np.array_equal(self._scale[0], params):
            return self._scale[1]
        origin = self._vector(params)[:-1]
        expectation = self.engine.evaluate(origin, MOMENTS, check=False)
        state, obs, first, before, now = (np.abs(part.diagonal()) / self.nobs for part in expectation[3:8])
        pairs = ((state, before), (obs, now), (state, state), (obs, obs), (first, [1.0]), (first, first * self.nobs))
        weights = System(*(np.outer(*pair) for pair in pairs)).pack()

        def moved(step: np.ndarray) -> float:
            with suppress(Infeasible), np.errstate(all="ignore"):
                return float(np.fmin(np.sqrt(weights @ (self._vector(params + step)[:-1] - origin) ** 2), 1e6))
            return 100.0

        sizes = np.maximum(np.abs(params), 0.01 * self._typical)
        for j, unit in enumerate(np.eye(len(params))):
            # The slope alone says too little where a transform is flat, as a square is at zero.
            sizes[j] *= 1e-4 / max(moved(1e-4 * sizes[j] * unit), 1e-10)
            for _ in range(12):
                if (reach := moved(-np.copysign(0.1 * sizes[j], params[j]) * unit)) < 0.3:
                    break
                sizes[j] /= min(np.sqrt(10 * reach), 100)
            if reach < 0.03:
                # The parameter hardly matters, or its transform levels off: a step of any length would seem small.
                sizes[j] = min(sizes[j], 3 * max(abs(params[j]), self._typical[j]))
        self._scale = params.copy(), sizes
        return sizes

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return steps of roughly unit information."""
        return np.diag(self._sizes(params))

    def as_statsmodels_would(self) -> np.ndarray:
        """Return where statsmodels' default optimiser stops from the start, so that no fit ends below its own."""

        def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                llf, score = self.value_and_gradient(x)
            except Infeasible:
                return 1e10, 0 * x
            return -llf / self.nobs, -score / self.nobs

        return optimize.fmin_l_bfgs_b(cost, self.start, maxiter=50)[0]

    def starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield feasible starts without end: the model's, statsmodels' answer, and random ones around those two."""
        yield self.start
        yield (answer := self.as_statsmodels_would())
        steps, is_root = self.metric(self.start).diagonal(), self._roots()
        for number in count():
            centre, size = self.start if number % 3 < 2 else answer, rng.uniform(0.3, 1.5)
            for length in size * 0.5 ** np.arange(10):
                moved = centre + length * steps * rng.standard_normal(len(steps))
                x = np.where(is_root, self.start * 10 ** (min(length, 1) * rng.uniform(-1.2, 0.4, len(steps))), moved)
                with suppress(Infeasible):
                    self.value_and_gradient(x)
                    yield x
                    break
            else:
                yield self.start

    def _roots(self) -> np.ndarray:
        """Return which coordinates are roots of variances, whose sign does not matter."""
        params, found = self.translation.constrain(self.start), np.zeros(len(self.start), bool)
        for j, signs in enumerate(1 - 2 * np.eye(len(found))):
            with suppress(Infeasible):
                found[j] = self.start[j] != 0 and np.array_equal(self.translation.constrain(signs * self.start), params)
        return found
