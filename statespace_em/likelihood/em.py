"""The steps of EM for a linear model, and the rough information about each parameter that an E-step gives."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from statespace_em.engine import Evaluation, Infeasible, System
from statespace_em.information.channel_hessian import own_parameters
from statespace_em.likelihood.structured import StructuredObjective, is_wide
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.line_search import backtrack
from statespace_em.parameters.structure import EQUATIONS

# Given the parameters and some of their positions, the information about those, or None.
BlockInformation = Callable[[np.ndarray, np.ndarray], np.ndarray | None]


class LinearEM:
    """The `EMSteps` of `objective`. `of_means` may give an information that would take a pass for each parameter."""

    def __init__(self, objective: StructuredObjective, of_means: BlockInformation | None = None) -> None:
        self.objective, self._of_means = objective, of_means
        self.structure, self.nobs = objective.structure, objective.nobs
        self.e_step, self.penalty = objective.expectation, objective.penalty

    def m_step(self, params: np.ndarray, expectation: Evaluation) -> np.ndarray:
        """Take the closed-form steps, then a Newton step on the likelihood for the parameters they leave."""
        new, unmoved = self.objective.mstep(params, expectation), self.objective.mstep.unmoved
        if not params[self.objective.coordinates.roots].all():
            unmoved = np.union1d(unmoved, self._immovable(params, expectation))
        if len(unmoved):
            with suppress(Infeasible):
                steps = 1e-6 * self.scale(params, expectation)
                return self._newton_step(new, unmoved, steps, self._of_means(new, unmoved) if self._of_means else None)
        return new

    def _immovable(self, params: np.ndarray, expectation: Evaluation) -> np.ndarray:
        """Return what EM cannot move while a free variance is zero: its row, and itself if it should grow."""
        system, patterns = self.structure.system(params), self.structure.patterns
        terms, score = self.objective.prior_terms, self.structure.pullback(params, expectation.gradient)
        growing = np.flatnonzero(score > (0 if terms is None else terms.rate))
        found = [np.array([-1])]
        for coef, cov in EQUATIONS:
            variances = getattr(patterns, cov).diagonal()
            noiseless = (variances >= 0) & (getattr(system, cov).diagonal() == 0)
            found += [getattr(patterns, coef)[noiseless].ravel(), np.intersect1d(variances[noiseless], growing)]
        return np.unique(np.concatenate(found))[1:]

    @cached_property
    def _means(self) -> np.ndarray:
        patterns, size = self.structure.patterns, self.structure.size
        linear = np.concatenate([patterns.state_input, patterns.obs_input, patterns.initial_mean], axis=None)
        free = np.flatnonzero(np.bincount(linear[linear >= 0], minlength=size) == self.structure.uses)
        # For a single channel's mean, least squares is a good enough starting value.
        is_many = is_wide(self.structure, self.objective.data)
        return np.setdiff1d(free, own_parameters(self.structure)) if is_many else free

    def solve_means(self, params: np.ndarray) -> np.ndarray:
        """Maximise over the coefficients of the inputs and the initial mean, in which the likelihood is quadratic."""
        free = self._means
        return self._newton_step(params, free, self.scale(params, self.e_step(params))) if len(free) else params

    def _newton_step(
        self, params: np.ndarray, free: np.ndarray, steps: np.ndarray, information: np.ndarray | None = None
    ) -> np.ndarray:
        """Move the `free` parameters to a higher value, by their `information` or else by differences over `steps`."""
        value, score = self.objective.value_and_gradient(params)
        if information is None:
            information = np.empty((len(free), len(free)))
            for column, param in zip(information, free, strict=True):
                moved = params.copy()
                moved[param] += steps[param]
                column[:] = (score - self.objective.value_and_gradient(moved, check=False)[1])[free] / steps[param]
        root = inverse_root((information + information.T) / 2, drop_below=1e-7)
        step = np.zeros_like(params)
        step[free] = root @ (root.T @ score[free])
        found = backtrack(lambda length: params + length * step, lambda at: self.objective.value(at) >= value, 0.5, 12)
        return params if found.point is None else found.point

    def shock_information(self, evaluation: Evaluation) -> list[np.ndarray]:
        """Return the information about one shock in each equation, which is finite even without noise."""
        totals = evaluation.state_information, evaluation.obs_information, evaluation.initial_information
        return [total / count for total, count in zip(totals, self.objective.mstep.counts, strict=True)]

    def entry_information(self, evaluation: Evaluation, of_roots: bool) -> np.ndarray:
        """Return a rough information per row about each parameter alone, or about its coordinate."""
        matrices, mstep = {}, self.objective.mstep
        weights, moments = self.shock_information(evaluation), mstep.moments(evaluation)
        for (coef, cov), weight, moment, count in zip(EQUATIONS, weights, moments, mstep.counts, strict=True):
            own = np.abs(weight.diagonal())
            matrices[coef] = np.outer(own, np.abs(moment.diagonal()))
            matrices[cov] = count * (np.tri(len(own)) * own[:, None] if of_roots else np.outer(own, own))
        information = self.structure.total(System(**matrices).pack(), power=2) / self.nobs
        return np.where((information > 1e-280) & (information < 1e280), information, 1.0)

    def scale(self, params: np.ndarray, expectation: Evaluation) -> np.ndarray:
        """Return for each parameter a change that matters about as much as one row's noise."""
        return self.entry_information(expectation, of_roots=False) ** -0.5
