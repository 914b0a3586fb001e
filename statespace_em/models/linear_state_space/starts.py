"""Starting values for any pattern of matrices.

The states are first guessed from the data, which sets their units and rough dynamics. The starts then differ in
how they divide the variance between the two equations. Intercepts, inputs and x[0] enter linearly, so they are
solved for exactly.

Random starts differ in their loadings, in how persistent their roots are, and in which variances are nearly zero.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import count, islice, pairwise
from typing import NamedTuple

import numpy as np

from statespace_em.analysis.dynamics import spectral_radius
from statespace_em.engine import Infeasible, System, states_of
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.models.linear_state_space.factor_analysis import FactorSolution
from statespace_em.parameters.structure import Structure

# Free transition entries (None keeps the regression's), and the shares of state and of observation noise.
_FIXED_STARTS = ((None, 0.5, 0.5), (0.9, 0.05, 0.9), (0.3, 1.0, 0.05))
# Random starts are made in stacks of so many, which take little longer than one; but of no more numbers than this.
_STACK, _MOST_NUMBERS = 12, 1 << 16


class _Start(NamedTuple):
    """A transition and a design, of which the free entries count, and the variances of the two noises."""

    transition: np.ndarray
    design: np.ndarray
    state_var: np.ndarray
    obs_var: np.ndarray


def factor_columns(structure: Structure) -> np.ndarray:
    """Return the states with free loadings if they are exploratory factors, and otherwise none.

    Such factors are at most half as many as the channels, and have no more fixed loadings than identify them.
    """
    free = structure.patterns.design >= 0
    columns = np.flatnonzero(free.any(axis=0))
    is_exploratory = 2 * len(columns) <= len(free) and (np.sum(~free[:, columns], axis=0) <= len(columns)).all()
    return columns if is_exploratory else columns[:0]


def _regress(targets: np.ndarray, regressors: np.ndarray, coefs: np.ndarray, free: np.ndarray) -> None:
    """Fill the free entries of `coefs` by least squares, row by row."""
    scale = np.sqrt((regressors**2).mean(axis=0)) + 1e-300
    rest = targets - regressors @ np.where(free, 0.0, coefs).T
    for pattern in {row.tobytes(): row for row in free[free.any(axis=1)]}.values():
        rows = (free == pattern).all(axis=1)
        solved = np.linalg.lstsq(regressors[:, pattern] / scale[pattern], rest[:, rows], rcond=1e-9)[0]
        coefs[np.ix_(rows, pattern)] = solved.T / scale[pattern]


def _interpolated(y: np.ndarray, starts: np.ndarray) -> np.ndarray:
    filled, means = y.copy(), np.nanmean(y, axis=0)
    for start, stop in pairwise(starts):
        for channel in np.flatnonzero(np.isnan(y[start:stop]).any(axis=0)):
            values = filled[start:stop, channel]
            seen = np.flatnonzero(~np.isnan(values))
            values[:] = np.interp(np.arange(len(values)), seen, values[seen]) if len(seen) else means[channel]
    return filled


class StartMaker:
    """Endless starts for `likelihood`: one for each of the `solutions`, three fixed ones, and then random ones.

    `complete` turns the likelihood's parameters into the model's.
    """

    def __init__(
        self,
        likelihood: LinearLikelihood,
        rng: np.random.Generator,
        complete: Callable[[np.ndarray], np.ndarray],
        solutions: Sequence[FactorSolution] = (),
    ) -> None:
        self._em = likelihood.em
        self.likelihood, self.rng, self.complete, self._solutions = likelihood, rng, complete, solutions
        structure, data = likelihood.structure, likelihood.data
        self.free = System(*(pattern >= 0 for pattern in structure.patterns))
        self.guess = guess = structure.system(np.zeros(structure.size))
        self._fixed = structure.system(np.zeros(structure.size))
        later = np.delete(np.arange(len(data.y)), data.starts[:-1])
        self.later = later if len(later) > 1 else np.arange(len(data.y))
        y = _interpolated(data.y, data.starts)
        _regress(y, data.u, guess.obs_input, self.free.obs_input)
        y -= data.u @ guess.obs_input.T
        self.obs_var = self._short_term_variance(y)
        self.spread = np.sqrt(np.maximum(y.var(axis=0), self.obs_var))
        if self.free.design.any():
            self._guess_design(y)
        self._filled, self._states = y, self._guess_states(y)
        self._guess_dynamics(self._states)

    def _short_term_variance(self, series: np.ndarray) -> np.ndarray:
        """Return the variance that the last row does not explain, roughly; positive even for an exact trend."""
        steps = series[self.later] - series[self.later - 1]
        variance = np.minimum(total := series.var(axis=0), (steps**2).mean(axis=0))
        return np.where(variance > 0, variance, np.maximum(total, 1e-12 * (series**2).mean(axis=0)))

    def _guess_design(self, y: np.ndarray) -> None:
        """Take principal components, in the units that fixed loadings or state variances give the states."""
        design, free, (n, m) = self.guess.design, self.free.design, self.guess.design.shape
        standard = (y - y.mean(axis=0)) / self.spread
        values, vectors = np.linalg.eigh(standard.T @ standard / len(y))
        loadings = (vectors * np.sqrt(np.maximum(values, 0.01)))[:, ::-1]
        loadings = np.hstack([loadings, 0.3 * self.rng.standard_normal((n, max(m - n, 0)))])[:, :m]
        if m <= n and not free.all():
            loadings = loadings @ np.linalg.qr(loadings[:m].T)[0]
        factors = standard @ np.linalg.pinv(loadings).T
        change = np.sqrt(0.5 * self._short_term_variance(factors))
        loadings = loadings * self.spread[:, None] * np.where(loadings.sum(axis=0) < 0, -1, 1)
        for j, fixed_var in enumerate(self.guess.state_cov.diagonal()):
            anchors = np.flatnonzero(design[:, j])
            if len(anchors):
                i = anchors[0]
                size = max(abs(loadings[i, j]), 0.3 * self.spread[i])
                loadings[:, j] *= design[i, j] / np.copysign(size, loadings[i, j])
            elif fixed_var > 0:
                loadings[:, j] *= max(change[j], 0.05) / np.sqrt(fixed_var)
        design[free] = loadings[free]

    def _guess_states(self, y: np.ndarray) -> np.ndarray:
        design = self.likelihood.data.varying.get("design", self.guess.design[None]) / self.spread[:, None]
        gram = design.transpose(0, 2, 1) @ design
        typical = gram.mean(axis=0).diagonal()
        self.seen = typical > 0
        # Rows where a time-varying design is small say little, and would give wild states.
        ridge = np.where(self.seen, typical, 1.0) * (0.1 if len(design) > 1 else 1e-9)
        return (np.linalg.solve(gram + np.diag(ridge), design.transpose(0, 2, 1)) @ (y / self.spread)[:, :, None])[
            ..., 0
        ]

    def _from_factors(self, solution: FactorSolution) -> np.ndarray:
        """Return the start with the loadings and noise of a static solution, and the dynamics of its factor scores."""
        data, columns = self.likelihood.data, factor_columns(self.likelihood.structure)
        sizes = np.nanstd(data.y - data.u @ self.guess.obs_input.T, axis=0)
        loadings, noise = solution.loadings * sizes[:, None], solution.unique * sizes**2
        # Each row's scores are the posterior means given the channels that it has.
        weighted, seen = loadings / noise[:, None], ~np.isnan(data.y)
        precisions = np.eye(len(columns)) + np.tensordot(seen, weighted[:, :, None] * loadings[:, None], 1)
        scores = np.linalg.solve(precisions, ((self._filled * seen) @ weighted)[:, :, None])[..., 0]
        now, before = scores[self.later], scores[self.later - 1]
        shocks = now - before @ np.linalg.lstsq(before, now, rcond=None)[0]
        # Give the shocks unit covariance, turn the loadings to the pattern's zeros, and take the pattern's units.
        basis = np.linalg.cholesky(shocks.T @ shocks / len(shocks) + 1e-3 * np.eye(len(columns)))
        basis = basis @ np.linalg.qr((loadings @ basis)[: len(columns)].T)[0]
        for j, column in enumerate(columns):
            anchors, variance = np.flatnonzero(self._fixed.design[:, column]), self._fixed.state_cov[column, column]
            if len(anchors):
                own = loadings[anchors[0]] @ basis[:, j]
                basis[:, j] *= self._fixed.design[anchors[0], column] / np.copysign(
                    max(abs(own), 0.01 * sizes[anchors[0]]), own
                )
            else:
                basis[:, j] *= np.copysign(
                    variance**-0.5 if variance > 0 else 1.0, np.sum(loadings / sizes[:, None] @ basis[:, j])
                )
        maker = copy.copy(self)
        maker.guess, maker.obs_var = System(*(matrix.copy() for matrix in self.guess)), noise
        design, states = maker.guess.design.copy(), self._states.copy()
        design[:, columns], states[:, columns] = loadings @ basis, np.linalg.solve(basis, scores.T).T
        maker._guess_dynamics(states)
        return next(maker._build([_Start(maker.guess.transition, design, maker.state_var, noise)]))

    def _guess_dynamics(self, states: np.ndarray) -> None:
        data, later, guess = self.likelihood.data, self.later, self.guess
        before = states[later - 1]
        self.stretch = np.ones(len(self.seen))
        if "transition_scale" in data.varying:
            before = before * data.varying["transition_scale"][later]
            self.stretch = np.maximum(np.sqrt((data.varying["transition_scale"] ** 2).mean(axis=0)), 1e-100)
        regressors = np.hstack([before, data.u[later]])
        _regress(states[later], regressors, guess.state_coef, self.free.state_coef)
        variance = self._short_term_variance(states)
        residual = (states[later] - regressors @ guess.state_coef.T).var(axis=0)
        variance = np.clip(residual, 0.01 * variance, variance)
        known = variance > 0
        typical = np.exp(np.log(variance[known]).mean()) if known.any() else self.obs_var.mean()
        self.state_var = np.where(known, variance, typical)
        self.initial_var = np.maximum(states.var(axis=0), self.state_var)
        # A state that no channel shows directly needs a free link to the others, or it has no gradient.
        hidden = self.free.transition & ~(self.seen[:, None] & self.seen)
        guess.transition[hidden] = self._random_transition(0.4, 0.3)[hidden]

    def _random_transition(self, persistence: float, size: float) -> np.ndarray:
        m, scale = len(self.seen), np.sqrt(self.initial_var)
        standard = persistence * np.eye(m) + size * self.rng.standard_normal((m, m)) / np.sqrt(m)
        return standard * scale[:, None] / scale / self.stretch

    def _build(self, starts: Sequence[_Start]) -> Iterator[np.ndarray]:
        """Yield the parameters of each of the `starts`, with its dynamics damped and its means solved for."""
        structure, free, m = self.likelihood.structure, self.free, len(self.seen)
        transitions, designs, state_vars, obs_vars = map(np.array, zip(*starts, strict=True))
        flat = np.tile(self.guess.pack(), (len(starts), 1))
        state_coef, obs_coef, state_cov, obs_cov, _, initial_cov = structure.layout.unpack(flat)
        np.copyto(state_coef[..., :m], transitions, where=free.transition)
        np.copyto(obs_coef[..., :m], designs, where=free.design)
        for cov, variances in ((state_cov, state_vars), (obs_cov, obs_vars), (initial_cov, self.initial_var)):
            cov[:] = 0
            np.einsum("...ii->...i", cov)[:] = variances
        for params in self._damped(structure.mean(flat)):
            with suppress(Infeasible):
                params = self._em.solve_means(params)
            yield self.complete(params)

    def _damped(self, params: np.ndarray) -> np.ndarray:
        """Shrink each row's free transition until it hardly explodes, and is stationary where it must be."""
        structure, m = self.likelihood.structure, len(self.seen)
        stationary = np.outer(*[states_of("stationary", self.likelihood.initial, m)] * 2)
        for kept, limit in ((True, 1.0 + 5 / self.likelihood.data.lengths.max()), (stationary, 0.995)):
            shrunk, rows = np.unique(structure.patterns.transition[self.free.transition & kept]), np.arange(len(params))
            for _ in range(60 if len(shrunk) else 0):
                flat = np.array([structure.pack(one) for one in params[rows]])
                transitions = structure.layout.unpack(flat).state_coef[..., :m]
                if not len(rows := rows[spectral_radius(transitions * self.stretch * kept) >= limit]):
                    break
                params[rows[:, None], shrunk] *= 0.95
        return params

    def __iter__(self) -> Iterator[np.ndarray]:
        """Yield the starts."""
        yield from map(self._from_factors, self._solutions)
        starts, size = self._drawn(), np.clip(_MOST_NUMBERS // self.likelihood.structure.layout.size, 1, _STACK)
        while True:
            yield from self._build(list(islice(starts, size)))

    def _drawn(self) -> Iterator[_Start]:
        """Yield the fixed starts and then random ones."""
        guess, rng, m = self.guess, self.rng, len(self.seen)
        for persistence, state_share, obs_share in _FIXED_STARTS:
            transition = guess.transition if persistence is None else self._random_transition(persistence, 0.05)
            yield _Start(transition, guess.design, state_share * self.state_var, obs_share * self.obs_var)
        size = np.linalg.norm(guess.design / self.spread[:, None], axis=0) / np.sqrt(len(self.spread))
        for number in count():
            design = guess.design + self.spread[:, None] * size * rng.standard_normal(guess.design.shape)
            transition = self._random_transition(rng.uniform(-0.3, 0.95), 0.4)
            if number % 3 == 1:
                transition = self._persistent(transition)
            elif number % 3 == 2:
                transition = (transition + guess.transition) / 2
            # Maxima differ most in which variances are zero, so in every other start some are nearly so.
            shares = 10 ** rng.uniform(-1.5, 0, m + len(self.obs_var))
            if number % 2:
                shares *= np.where(rng.random(len(shares)) < 0.35, 10 ** rng.uniform(-4, -2, len(shares)), 1)
            yield _Start(transition, design, shares[:m] * self.state_var, shares[m:] * self.obs_var)

    def _persistent(self, transition: np.ndarray) -> np.ndarray:
        """Return the transition with roots near the unit circle: a cycle where a state has a lag, else a real one."""
        transition, rng = transition.copy(), self.rng
        is_lag = (
            (self.guess.transition == 1) & ~self.free.transition.any(axis=1, keepdims=True) & self.free.transition.T
        )
        for state, stretch in enumerate(self.stretch):
            radius, lags = rng.uniform(0.8, 0.99), np.flatnonzero(is_lag[:, state])
            transition[state] *= 0.2
            transition[state, state] = radius * (1, 1, 1, -1)[rng.integers(4)] / stretch
            if len(lags):
                angle = np.pi * rng.random() ** 3
                transition[state, [state, lags[0]]] = 2 * radius * np.cos(angle), -(radius**2)
        return transition

    def fallback(self) -> list[np.ndarray]:
        """Return starts with damped dynamics, whose variances outweigh any fixed entries or yield to them."""
        transitions = (self.guess.transition, 0 * self.guess.transition, -0.5 * np.ones_like(self.guess.transition))
        shares, design = (1, 1e2, 1e6, 1e-9), self.guess.design
        starts = (_Start(one, design, s * self.state_var, s * self.obs_var) for s in shares for one in transitions)
        return [next(self._build([start])) for start in starts]
