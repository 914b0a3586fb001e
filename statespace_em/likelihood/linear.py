"""A constrained linear Gaussian model on one data set, as a problem for EM and BFGS."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from statespace_em.engine import (
    GRADIENT,
    LOGLIKE,
    MOMENTS,
    Dataset,
    Engine,
    Evaluation,
    Infeasible,
    Initial,
    System,
    WideEngine,
    collapsing_pays,
    states_of,
)
from statespace_em.information.quadratic import SpectralSteps, Steps, has_steps
from statespace_em.information.whittle import InputPower, Whittle, block_size, free_lags, is_plain
from statespace_em.likelihood.mstep import MStep
from statespace_em.numerics.kronecker import Axes, Kronecker
from statespace_em.numerics.linalg import Entries, inverse_root
from statespace_em.optimize.objective import LARGE, SHORT, Problem
from statespace_em.parameters.prior import Ridge
from statespace_em.parameters.structure import EQUATIONS, Structure

# With more parameters than this, the spectrum is used even where it is a rough guide.
_BEYOND_BFGS = 1000
# Bytes beyond which the spectrum is no cheap guess at a small Hessian.
_MOST_FOR_A_GUESS = 1.5e8
# The stiffness up to which BFGS climbs a small model on a short sample faster than scoring does.
_STIFF = 100
# A diffuse state is hidden once the information about it has fallen to this share.
_HIDDEN = 1e-7
# A forecast is exact once the information about a channel has grown by this factor.
_COLLAPSED = 1e11


def is_wide(structure: Structure, data: Dataset) -> bool:
    """Return whether the channels are collapsed."""
    return structure.has_independent_noise and collapsing_pays(data, structure.layout.k_states, len(structure.loaded))


class LinearProblem(Problem):
    """The likelihood, score and EM step of the parameters of `structure`.

    Parameters
    ----------
    structure : Structure
        Parameters to matrices.
    data : Dataset
        The data.
    initial : str or tuple of str
        The kind of initial state, as in `Engine`.
    ridge : Ridge, optional
        A prior on the transition. `loglike` and `score` are then those of the likelihood less `penalty`.
    """

    # What belongs to one copy of a problem: all that holds workspaces, and remembered results.
    _own: tuple[str, ...] = ("engine", "_closed_form", "_last")
    _last: tuple[bytes, int, Evaluation] | None = None
    has_channel_hessian = False

    def __init__(self, structure: Structure, data: Dataset, initial: Initial, ridge: Ridge | None = None) -> None:
        self.structure, self.data, self.initial, self.ridge = structure, data, initial, ridge
        self.precision = np.zeros(structure.size) if ridge is None else ridge.precision(structure)
        self.coordinates, self.nobs, self.n_threads = structure.coordinates, len(data.y), 1

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the engine, so that a copy, in another thread or process, builds its own."""
        return {name: value for name, value in self.__dict__.items() if name not in self._own}

    def on(self, data: Dataset) -> Self:
        """Return the same problem on other values of the same rows and panels."""
        other = copy.copy(self)
        other.data = data
        return other

    @cached_property
    def engine(self) -> Engine | WideEngine:
        """The engine, asked only for the gradients that the parameters need."""
        structure, m = self.structure, self.structure.layout.k_states
        if is_wide(structure, self.data):
            return WideEngine(self.data, m, self.initial, structure.active_rows)
        free_design = bool((structure.patterns.design >= 0).any())
        return Engine(self.data, m, self.initial, active_rows=structure.active_rows, free_design=free_design)

    @property
    def n_cells(self) -> int:  # type: ignore[override]
        """Number of observed cells."""
        return round(self.observed_rows * self.data.y.shape[1])

    @property
    def pass_cost(self) -> float:  # type: ignore[override]
        """Roughly the cost of one score. On complete rows with constant matrices, their number hardly matters."""
        data, size = self.data, self.structure.layout.k_states + self.data.y.shape[1]
        if is_wide(self.structure, data):
            return 3 + self.nobs * (data.y.shape[1] / 5e4 + (self.structure.layout.k_states + 8) ** 3 / 3e5)
        is_steady = data.is_complete and not data.varying and isinstance(self.initial, str)
        return 1 + (min(self.nobs, 200 * len(data.lengths)) if is_steady else self.nobs) * (size + 4) ** 2 * size / 2e6

    @cached_property
    def _closed_form(self) -> MStep:
        return MStep(self.structure, self.nobs, len(self.data.lengths), self.ridge)

    @cached_property
    def _coefficients(self) -> Entries:
        patterns = [getattr(self.structure.patterns, coef) for coef, _ in EQUATIONS]
        return Entries(patterns, np.setdiff1d(self.structure.coefficients, self.structure.summed))

    def evaluate(self, params: np.ndarray, level: int, check: bool = True) -> Evaluation:
        """Run the engine at `params`."""
        key, last = params.tobytes(), self._last
        if last is not None and last[0] == key and level <= last[1] <= max(level, GRADIENT):
            return last[2]
        self.engine.n_threads = self.n_threads
        evaluation = self.engine.evaluate(self.structure.pack(params), level, check)
        # The stages of a fit hand one another the same point, which for a large model is worth remembering.
        if check and len(params) > LARGE:
            self._last = (key, level, evaluation)
        return evaluation

    def loglike(self, params: np.ndarray) -> float:
        """Return the log-likelihood less the penalty."""
        return self.evaluate(params, LOGLIKE).llf - self.penalty(params)

    def score(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return `loglike` and its gradient."""
        evaluation = self.evaluate(params, GRADIENT, check)
        score = self.structure.pull(params, evaluation.gradient)
        if self.ridge is None:
            return evaluation.llf, score
        return evaluation.llf - self.penalty(params), score - self.precision * params

    def degeneracy(self, params: np.ndarray, starts: Sequence[np.ndarray]) -> str | None:
        """Return the reason why a climb from `starts` has ended where the likelihood is unbounded, if it has."""
        if self._fits_first_rows(params, starts[0]):
            return (
                "the likelihood grows without bound as a variance vanishes and the estimated x[0] fits a first row "
                "exactly. Choose another initial_state"
            )
        return self._hiding(params, starts)

    def edge(self, params: np.ndarray, start: np.ndarray) -> str | None:
        """Return a reason if a covariance block has become singular although its coordinates cannot follow it there."""
        systems = [self.structure.system(at) for at in (params, start)]
        for blocks, (_, name) in zip(self.structure.blocks, EQUATIONS, strict=True):
            for rows in (block.rows for block in blocks if block.kind == "general" and len(block.rows) > 1):
                rows = rows[getattr(systems[0], name).diagonal()[rows] > 0]
                covs = [getattr(system, name)[np.ix_(rows, rows)] for system in systems]
                if len(rows) > 1 and np.less(*(inverse_root(cov, drop_below=1e-5).shape[1] for cov in covs)):
                    return (
                        f"{name} has become singular, and with its sums or ties the climb cannot follow that edge. "
                        'Write it as "full", or give the shared noise a state of its own'
                    )
        return None

    def _fits_first_rows(self, params: np.ndarray, start: np.ndarray) -> bool:
        if self.structure.patterns.initial_mean.max() < 0:
            return False
        now, before = (self.evaluate(at, GRADIENT).obs_information.diagonal() for at in (params, start))
        return bool((now > _COLLAPSED * before).any())

    def _hiding(self, params: np.ndarray, starts: Sequence[np.ndarray]) -> str | None:
        """Return a reason if the transition and design hide a diffuse state that those of a first start showed."""
        patterns = self.structure.patterns
        moving = np.setdiff1d(np.r_[patterns.transition.ravel(), patterns.design.ravel()], -1)
        if not (len(moving) and states_of("diffuse", self.initial, len(patterns.transition)).any()):
            return None
        moving = np.union1d(moving, self.structure.summed)
        information = self.engine.diffuse_information(self.structure.pack(params))
        for start in starts[:3]:
            other = params.copy()
            other[moving] = start[moving]
            with suppress(Infeasible):
                # A ratio of two informations depends on neither the units nor the offsets of the states.
                root = inverse_root(self.engine.diffuse_information(self.structure.pack(other)), drop_below=1e-12)
                if np.linalg.eigvalsh(root.T @ information @ root).min(initial=1) < _HIDDEN:
                    return (
                        "under a diffuse start the likelihood grows without bound as the transition or design hides "
                        'part of the first state from the data. Choose initial_state="estimated" or "stationary"'
                    )
        return None

    def penalty(self, params: np.ndarray) -> float:
        """Return minus the log density of the prior, without its constant."""
        return 0.0 if self.ridge is None else 0.5 * float(self.precision @ params**2)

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
                return self._newton_step(
                    new, stuck, 1e-6 * self.scale(params, expectation), self._mean_information(new, stuck)
                )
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

    @property
    def _settled_means(self) -> np.ndarray:
        """Means for which least squares is start enough."""
        return np.empty(0, dtype=int)

    def solve_means(self, params: np.ndarray) -> np.ndarray:
        """Maximise over the coefficients of the inputs and the initial mean, in which the likelihood is quadratic."""
        patterns = self.structure.patterns
        linear = np.concatenate(
            [part.ravel() for part in (patterns.state_input, patterns.obs_input, patterns.initial_mean)]
        )
        free = np.flatnonzero(np.bincount(linear[linear >= 0], minlength=len(params)) == self.structure.uses)
        free = np.setdiff1d(free, self._settled_means)
        return self._newton_step(params, free, self.scale(params, self.e_step(params))) if len(free) else params

    def _mean_information(self, params: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        """Return the information about some means of a large model from its spectrum, which needs no pass for each."""
        whittle = self.whittle(params) if len(params) > LARGE and self.is_spectral else None
        if whittle is None or not np.isin(free, whittle.linear).all():
            return None
        order = np.argsort(whittle.linear)
        places = order[np.searchsorted(whittle.linear, free, sorter=order)]
        return whittle.linear_information[np.ix_(places, places)]

    def _newton_step(
        self, params: np.ndarray, free: np.ndarray, steps: np.ndarray, information: np.ndarray | None = None
    ) -> np.ndarray:
        """Move the `free` parameters uphill, by their `information` or else by differences over `steps`."""
        llf, score = self.score(params)
        if information is None:
            information = np.empty((len(free), len(free)))
            for column, param in zip(information, free, strict=True):
                moved = params.copy()
                moved[param] += steps[param]
                column[:] = (score - self.score(moved, check=False)[1])[free] / steps[param]
        root = inverse_root((information + information.T) / 2, drop_below=1e-7)
        step = np.zeros_like(params)
        step[free] = root @ (root.T @ score[free])
        for halvings in range(12):
            if self.height(trial := params + step / 2**halvings) >= llf:
                return trial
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
        information = self.structure.total(System(**matrices).pack(), power=2) / self.nobs
        return np.where((information > 1e-280) & (information < 1e280), information, 1.0)

    def scale(self, params: np.ndarray, expectation: Evaluation) -> np.ndarray:
        """Return for each parameter a change that matters about as much as one row's noise."""
        return self._entry_information(expectation, of_roots=False) ** -0.5

    @property
    def has_spectrum(self) -> bool:
        """Whether `whittle` describes every parameter."""
        structure = self.structure
        is_simple = type(structure) is Structure and not structure.has_sums and isinstance(self.initial, str)
        return is_simple and not self.data.varying and structure.patterns.initial_cov.max() < 0

    @cached_property
    def informative_rows(self) -> float:
        """The complete rows that follow as many complete rows as the model has lags."""
        order = self.structure.layout.k_states // block_size(self.structure)
        return float(np.maximum(self.data.runs[:, 1] - order, 0).sum())

    @cached_property
    def observed_rows(self) -> float:
        """The number of complete rows that the observed cells would fill."""
        return self.nobs if self.data.is_complete else np.count_nonzero(~np.isnan(self.data.y)) / self.data.y.shape[1]

    @property
    def _is_long(self) -> bool:
        """Whether the spectrum is a good guide to the likelihood: the model is stationary, and its rows are many."""
        return self.initial == "stationary" and self.observed_rows >= 25 * self.structure.layout.k_states

    @property
    def is_spectral(self) -> bool:
        """Whether the information from the spectrum serves for standard errors: it counts nearly all the data."""
        suits = self._is_long or (self.initial == "stationary" and self.structure.size > _BEYOND_BFGS)
        return self.has_spectrum and suits and self.informative_rows > 0.8 * self.observed_rows

    @property
    def spectrum_bytes(self) -> float:
        """Roughly the memory that the spectrum's factors need for the standard errors; a climb needs half."""
        n = self.structure.layout.k_endog
        return 16.0 * 160 * (12 * n * n + 8 * block_size(self.structure) ** 2)

    @property
    def whittle_bytes(self) -> float:
        """Roughly the memory that the information from the spectrum needs as a matrix."""
        structure, size = self.structure, block_size(self.structure)
        free, lags = structure.patterns.transition[:, :size] >= 0, structure.layout.k_states // size
        # The matrices at parameters of one show the noise that any estimate may have.
        in_factors = free.sum() * lags if is_plain(structure, structure.system(np.ones(structure.size))) else 0
        blocks = 0 if in_factors else (3 * lags + 3) * free.sum() ** 2
        # Tied entries are summed only once their block is whole.
        entries = max(int(np.sum(part >= 0)) for part in (structure.patterns.design, structure.patterns.obs_cov))
        blocks += 4 * entries**2 + min(1000 * entries**2, 1.4e7)
        return 8.0 * ((3 if in_factors else 1.1) * (structure.size - in_factors) ** 2 + blocks) + self.spectrum_bytes

    def whittle(self, params: np.ndarray, count: int = 48, rows: float | None = None) -> Whittle:
        """Return the expected information in `rows` rows, on `count` frequencies and those that sharp peaks need."""
        first = None if self.initial == "stationary" else self.evaluate(params, GRADIENT).initial_information
        system, rows = self.structure.system(params), self.observed_rows if rows is None else rows
        try:
            return Whittle(self.structure, system, self.data, self._input_power, rows, first, count)
        except np.linalg.LinAlgError:
            raise Infeasible("the model's spectrum is singular or infinite at some frequency") from None

    @cached_property
    def _input_power(self) -> InputPower:
        return InputPower(self.data)

    def kronecker(self, whittle: Whittle, name: str) -> Kronecker:
        """Return the Kronecker product that resembles the curvature in the ``transition`` or the ``design``."""
        if self.ridge is None or name != "transition":
            return Kronecker(Axes.of(whittle.row_information[name]), whittle.column_axes(name), 0.0)
        rows = Axes.of(whittle.row_information[name], 1 / self.ridge.rows)
        return Kronecker(rows, whittle.column_axes(name, self.ridge.columns), 1.0)

    def expected_information(self, params: np.ndarray) -> np.ndarray | None:
        """Return the information from the spectrum, unless ties make that far larger than the result."""
        if (
            not self.has_spectrum
            or self.whittle_bytes > self.spectrum_bytes + 100 * len(params) ** 2 + _MOST_FOR_A_GUESS
        ):
            return None
        try:
            return (self.whittle(params).matrix() + np.diag(self.precision)) / self.nobs
        except Infeasible:
            return None

    @property
    def climb_bytes(self) -> float:
        """Roughly the memory that a climb needs for the spectrum."""
        guess = min(self.whittle_bytes, self.spectrum_bytes + _MOST_FOR_A_GUESS) if self.has_spectrum else 0
        return guess if self.structure.size <= _BEYOND_BFGS or not self.can_score else self.spectrum_bytes

    def stiffness(self, params: np.ndarray) -> float:
        """Return about how many rounding errors the score carries."""
        return self.engine.stiffness(self.structure.pack(params)) if self.initial == "stationary" else 1.0

    @cached_property
    def can_score(self) -> bool:
        """Whether `steps` exist."""
        return self.has_spectrum and has_steps(self.structure)

    def suits_scoring(self, params: np.ndarray) -> bool:
        """Return whether the model can be scored, and is too large or too ill-conditioned for BFGS."""
        is_large = len(params) > (LARGE if self._is_long else _BEYOND_BFGS)
        is_short = len(params) <= LARGE and self.n_cells < SHORT * len(params)
        return self.can_score and (is_large or self.stiffness(params) > (_STIFF if is_short else 1))

    def steps(self, params: np.ndarray, gradient: np.ndarray) -> Steps:
        """Return the quadratic model of the objective from the spectrum."""
        whittle = self.whittle(params)
        kroneckers: dict[str, Kronecker] = {
            name: self.kronecker(whittle, name) for name in ("transition", "design") if name in whittle.effects
        }
        return SpectralSteps(self.structure, params, gradient, self.precision, whittle, kroneckers)

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return steps of roughly unit information, allowing for correlated regressors."""
        evaluation, coefs = self.e_step(params), self._coefficients
        root = np.diag(self._entry_information(evaluation, of_roots=True) ** -0.5)
        information = coefs.information(self._weights(evaluation), self._closed_form.moments(evaluation))
        # A little of the diagonal keeps the steps finite where regressors or shocks are collinear.
        information += np.diag(self.precision[coefs.params])
        information = information / self.nobs + np.diag(1e-9 / root.diagonal()[coefs.params] ** 2)
        if not np.isfinite(information).all():
            raise Infeasible("the moments of the states overflow")
        index = free_lags(self.structure) if evaluation.stiffness > 1 else None
        rest = np.ones(len(coefs.params), dtype=bool)
        if index is not None and self.has_spectrum:
            # The moments of nearly collinear lags have lost the weak directions, which the spectrum keeps.
            kronecker, own = self.kronecker(self.whittle(params), "transition"), index.ravel()
            root[np.ix_(own, own)] = np.kron(*kronecker.bases) * np.sqrt(self.nobs / kronecker.values.ravel())
            rest = ~np.isin(coefs.params, own)
        root[np.ix_(coefs.params[rest], coefs.params[rest])] = inverse_root(information[np.ix_(rest, rest)])
        return root
