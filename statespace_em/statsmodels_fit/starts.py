"""Starting values for a statsmodels model, in its unconstrained coordinates."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import cycle, islice

import numpy as np
from scipy import optimize
from statsmodels.tsa.api import DynamicFactor, DynamicFactorMQ, UnobservedComponents

from statespace_em.engine import LANES, Infeasible
from statespace_em.optimize.objective import batch_of
from statespace_em.statsmodels_fit.components import factor_loadings, peak_frequencies, regress
from statespace_em.statsmodels_fit.objective import ModelObjective

# The range of the powers of ten by which a random start multiplies each standard deviation. Most maxima of structural
# models have some near zero.
_POWERS = (-2.0, 0.4)
# A cycle starts with this damping: enough for its frequency to matter, while a sine at another one is soon forgotten.
_DAMPING = 0.9


def as_statsmodels_would(objective: ModelObjective) -> np.ndarray:
    """Return where statsmodels' default optimiser stops, from the model's start."""

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        with suppress(Infeasible):
            llf, gradient = objective.value_and_gradient(x)
            return -llf / objective.nobs, -gradient / objective.nobs
        return 1e10, 0 * x

    return optimize.fmin_l_bfgs_b(cost, objective.start, maxiter=50)[0]


class ModelStarts:
    """Makes the starts of `objective`: those that suit the model's class in turn with random ones."""

    def __init__(self, objective: ModelObjective, rng: np.random.Generator) -> None:
        self.objective, self.model, self.rng, start = objective, objective.model, rng, objective.start
        mirrored = objective.transform(start * (1 - 2 * np.eye(len(start))))
        # The coordinates whose sign does not matter are standard deviations.
        self._is_root = (start != 0) & (mirrored == objective.transform(start[None])).all(axis=1)

    def after_statsmodels(self) -> Iterator[np.ndarray]:
        """Yield the model's start, the point at which statsmodels' optimiser stops, and then the others."""
        yield self.objective.start
        yield as_statsmodels_would(self.objective)
        yield from islice(self.starts(), 1, None)

    def starts(self) -> Iterator[np.ndarray]:
        """Yield starts without end. The first is the best guess; the model's own, rescaled, is that or the second."""
        start, special = self.objective.start, iter(list[np.ndarray]())
        if isinstance(self.model, UnobservedComponents):
            special = self._structural()
        elif isinstance(self.model, DynamicFactor | DynamicFactorMQ):
            special = self._factors()
        points, exists = self._rescaled(np.array([*islice(special, 1), start]))
        first = points[exists] if exists.any() else start[None]
        yield from first
        steps = self.objective.metric(first[0])
        while True:
            yield from self._batch(first[0], steps, list(islice(special, LANES // 2)))

    def _batch(self, centre: np.ndarray, steps: np.ndarray, special: list[np.ndarray]) -> np.ndarray:
        """Return the `special` starts and random ones around `centre`. An infeasible one is drawn again, nearer."""
        points, waiting = np.tile(centre, (LANES, 1)), np.arange(LANES)
        lengths = self.rng.uniform(0.3, 1.5, (LANES, 1))
        for halvings in range(10):
            length = lengths[waiting] * 0.5**halvings
            moved = centre + length * self.rng.standard_normal((len(waiting), len(centre))) @ steps.T
            trial = np.where(self._is_root, centre * self._multipliers(np.minimum(length, 1)), moved)
            if special and not halvings:
                trial[: len(special)] = special
            found, exists = self._rescaled(trial)
            points[waiting[exists]], waiting = found[exists], waiting[~exists]
            if not len(waiting):
                break
        return points

    def _multipliers(self, lengths: np.ndarray) -> np.ndarray:
        return 10 ** (lengths * self.rng.uniform(*_POWERS, (len(lengths), len(self._is_root))))

    def _rescaled(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points with their variances multiplied by a common factor, and which of them have a likelihood.

        If the model has no other variances, the slope of the log-likelihood gives the best factor exactly.
        """
        values, gradients = batch_of(self.objective).at_coordinates(points)
        cells = max(self.objective.n_cells - self.model.ssm.loglikelihood_burn, 1)
        factors = np.maximum(1 + (points * gradients) @ self._is_root / cells, 1e-4)
        return np.where(self._is_root, points * np.sqrt(factors)[:, None], points), values > -np.inf

    def _named(self, pattern: str) -> np.ndarray:
        return np.array([re.match(pattern, name) is not None for name in self.objective.names])

    def _coordinates(self, params: np.ndarray) -> np.ndarray:
        """Return the coordinates of the free ones among `params`, with the start's concentrated scale."""
        x, free = self.objective.start.copy(), self.objective.free
        x[: len(free)] = self.model.untransform_params(params)[free]
        return x

    def _structural(self) -> Iterator[np.ndarray]:
        """Yield a start with equal variances; then any cycle at each peak of the periodogram, later with random ones.

        The model's own start gives a trend the variance of the whole series, often thousands of times too much.
        """
        model, start, is_root = self.model, self.objective.start, self._is_root
        equal = np.where(is_root, np.abs(start[is_root]).min(initial=np.inf), start)
        is_frequency, params = self._named("frequency.cycle"), self.objective.params_at(equal)
        if not is_frequency[self.objective.free].any():
            yield equal
            return
        params[self._named("damping.cycle")] = _DAMPING
        series = model.endog if model.exog is None else regress(model.endog, np.c_[model.exog, np.ones(model.nobs)])[1]
        peaks = peak_frequencies(series[:, 0], *model.cycle_frequency_bound)
        points = [self._coordinates(np.where(is_frequency, frequency, params)) for frequency in peaks] or [equal]
        yield from points
        for x in cycle(points):
            yield np.where(is_root, x * self._multipliers(np.ones((1, 1)))[0], x)

    def _factors(self) -> Iterator[np.ndarray]:
        """Yield starts in which factors of each kind, and the errors, are white."""
        model, params, series = self.model, self.objective.params_at(self.objective.start), self.model.endog
        is_loading, is_variance = self._named("loading"), self._named("sigma2")
        loads = np.array(getattr(model, "endog_factor_map", np.ones((model.k_endog, model.k_factors))), dtype=bool)
        if not loads.size or is_loading.sum() != loads.sum():
            return
        if model.exog is not None:
            coefs, series = regress(series, model.exog)
            params[self._named("beta")] = coefs.ravel()
        params[self._named(r"L\d+\.|fb\(")] = 0
        params[self._named(r"fb\(.*\[(\d+),\1\]")] = 1
        for loadings, variances in factor_loadings(series, loads, self.rng):
            params[is_loading] = loadings[loads]
            params[is_variance] = variances if is_variance.sum() == len(variances) else variances.mean()
            yield self._coordinates(params)
