"""A constrained linear Gaussian model on one data set, as a problem for EM and BFGS."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from statespace_em.engine import GRADIENT, LOGLIKE, MOMENTS, Dataset, Engine, Evaluation, Infeasible, System
from statespace_em.estimation.curvature import score_slopes
from statespace_em.estimation.mstep import MStep
from statespace_em.estimation.problem import Problem
from statespace_em.estimation.regression import Entries, inverse_root
from statespace_em.estimation.structure import EQUATIONS, Structure
from statespace_em.estimation.whittle import whittle_information


class LinearProblem(Problem):
    """The likelihood, score and EM step of the parameters of `structure`.

    Parameters
    ----------
    structure : Structure
        Parameters to matrices.
    data : Dataset
        The data.
    initial : {"known", "stationary", "diffuse"}
        The kind of initial state.
    """

    def __init__(self, structure: Structure, data: Dataset, initial: str) -> None:
        self.structure, self.data, self.initial = structure, data, initial
        self.coordinates, self.nobs, self.n_threads = structure.coordinates, len(data.y), 1

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the engine, so that a copy, in another thread or process, builds its own."""
        return {name: value for name, value in self.__dict__.items() if name != "engine"}

    def on(self, data: Dataset) -> Self:
        """Return the same problem on other values of the same rows and panels."""
        other = copy.copy(self)
        other.data = data
        return other

    @cached_property
    def engine(self) -> Engine:
        """The engine, asked only for the gradients that the parameters need."""
        structure = self.structure
        return Engine(
            self.data,
            structure.layout.k_states,
            self.initial,
            active_rows=structure.active_rows,
            free_design=bool((structure.patterns.design >= 0).any()),
        )

    @cached_property
    def _closed_form(self) -> MStep:
        return MStep(self.structure, self.nobs, len(self.data.lengths))

    @cached_property
    def _coefficients(self) -> Entries:
        patterns = [getattr(self.structure.patterns, coef) for coef, _ in EQUATIONS]
        return Entries(patterns, self.structure.coefficients)

    def evaluate(self, params: np.ndarray, level: int, check: bool = True) -> Evaluation:
        """Run the engine at `params`."""
        self.engine.n_threads = self.n_threads
        return self.engine.evaluate(self.structure.pack(params), level, check)

    def loglike(self, params: np.ndarray) -> float:
        """Return the log-likelihood."""
        return self.evaluate(params, LOGLIKE).llf

    def score(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient."""
        evaluation = self.evaluate(params, GRADIENT, check)
        return evaluation.llf, self.structure.pull(params, evaluation.gradient)

    def e_step(self, params: np.ndarray) -> Evaluation:
        """Return the gradient and the smoothed moments."""
        return self.evaluate(params, MOMENTS)

    def m_step(self, params: np.ndarray, expectation: Evaluation) -> np.ndarray:
        """Take the closed-form steps, then a Newton step on the likelihood for the parameters they leave."""
        new, stuck = self._closed_form(params, expectation), self._closed_form.stuck
        if not params[self.coordinates.roots].all():
            stuck = np.union1d(stuck, self._frozen(params, expectation))
        if len(stuck):
            try:
                return self._newton_step(new, stuck, 1e-6 * self.scale(params, expectation))
            except Infeasible:
                return new
        return new

    def _frozen(self, params: np.ndarray, expectation: Evaluation) -> np.ndarray:
        """Return what EM cannot move while a free variance is zero: its row, and itself if it should grow."""
        system, patterns = self.structure.system(params), self.structure.patterns
        growing = np.flatnonzero(self.structure.pull(params, expectation.gradient) > 0)
        found = [np.array([-1])]
        for coef, cov in EQUATIONS:
            variances = getattr(patterns, cov).diagonal()
            silent = (variances >= 0) & (getattr(system, cov).diagonal() == 0)
            found += [getattr(patterns, coef)[silent].ravel(), np.intersect1d(variances[silent], growing)]
        return np.unique(np.concatenate(found))[1:]

    def solve_means(self, params: np.ndarray) -> np.ndarray:
        """Maximise over the coefficients of the inputs and the initial mean, in which the likelihood is quadratic."""
        patterns = self.structure.patterns
        linear = np.concatenate(
            [part.ravel() for part in (patterns.state_input, patterns.obs_input, patterns.initial_mean)]
        )
        free = np.flatnonzero(np.bincount(linear[linear >= 0], minlength=len(params)) == self.structure.uses)
        return self._newton_step(params, free, self.scale(params, self.e_step(params))) if len(free) else params

    def _newton_step(self, params: np.ndarray, free: np.ndarray, steps: np.ndarray) -> np.ndarray:
        llf, score = self.score(params)
        information = np.empty((len(free), len(free)))
        for column, param in zip(information, free, strict=True):
            moved = params.copy()
            moved[param] += steps[param]
            column[:] = (score - self.score(moved, check=False)[1])[free] / steps[param]
        root = inverse_root((information + information.T) / 2, drop_below=1e-7)
        step = np.zeros_like(params)
        step[free] = root @ (root.T @ score[free])
        for halvings in range(12):
            trial = params + step / 2**halvings
            try:
                if self.loglike(trial) >= llf:
                    return trial
            except Infeasible:
                continue
        return params

    def _weights(self, evaluation: Evaluation) -> list[np.ndarray]:
        """Information about one shock in each equation. Unlike a precision it is finite without noise."""
        totals = evaluation.state_information, evaluation.obs_information, evaluation.initial_information
        return [total / count for total, count in zip(totals, self._closed_form.counts, strict=True)]

    def _entry_information(self, evaluation: Evaluation, of_roots: bool) -> np.ndarray:
        """Rough information per row about each parameter alone, or about its coordinate."""
        matrices = {}
        weights, moments = self._weights(evaluation), self._closed_form.moments(evaluation)
        for (coef, cov), weight, moment, count in zip(
            EQUATIONS, weights, moments, self._closed_form.counts, strict=True
        ):
            own = np.abs(weight.diagonal())
            matrices[coef] = np.outer(own, np.abs(moment.diagonal()))
            matrices[cov] = count * (np.tri(len(own)) * own[:, None] if of_roots else np.outer(own, own))
        information = self.structure.total(System(**matrices).pack()) / self.nobs
        return np.where((information > 1e-280) & (information < 1e280), information, 1.0)

    def scale(self, params: np.ndarray, expectation: Evaluation) -> np.ndarray:
        """Return for each parameter a change that matters about as much as one row's noise."""
        return self._entry_information(expectation, of_roots=False) ** -0.5

    def expected_information(self, params: np.ndarray) -> np.ndarray | None:
        """Return the information from the spectrum, and from differences for the means and the initial state."""
        structure, patterns = self.structure, self.structure.patterns
        spectral = [
            part.ravel() for part in (patterns.transition, patterns.design, patterns.state_cov, patterns.obs_cov)
        ]
        rest = np.setdiff1d(np.arange(len(params)), np.concatenate(spectral))
        if self.data.varying or type(structure) is not Structure:
            return None
        try:
            information = whittle_information(structure, structure.system(params))
        except np.linalg.LinAlgError:
            return None
        scale = self.scale(params, self.e_step(params))
        slopes = score_slopes(self, params, np.diag(scale)[:, rest], self.score(params)[1])[rest] / scale[rest]
        information[np.ix_(rest, rest)] = -(slopes + slopes.T) / (2 * self.nobs)
        return information

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return steps of roughly unit information, allowing for correlated regressors."""
        evaluation, coefs = self.e_step(params), self._coefficients
        root = np.diag(self._entry_information(evaluation, of_roots=True) ** -0.5)
        information = coefs.information(self._weights(evaluation), self._closed_form.moments(evaluation))
        # A little of the diagonal keeps the steps finite where regressors or shocks are collinear.
        information = information / self.nobs + np.diag(1e-9 / root.diagonal()[coefs.params] ** 2)
        if not np.isfinite(information).all():
            raise Infeasible("the moments of the states overflow")
        root[np.ix_(coefs.params, coefs.params)] = inverse_root(information)
        return root
