"""Whittle's information as a part of an objective: its quality, its steps of scoring, its covariance and its memory."""

from collections.abc import Callable
from functools import partial

import numpy as np

from statespace_em.analysis.dynamics import spectral_radius, spectral_zeros
from statespace_em.data.checks import check_memory
from statespace_em.engine import Dataset, Infeasible, Initial
from statespace_em.information.covariance import Covariance
from statespace_em.information.whittle import InputPower, Whittle, block_size, is_free_var, is_noiseless_var, is_var
from statespace_em.information.whittle_covariance import factor_whittle, invert_whittle
from statespace_em.information.whittle_quadratic import SpectralQuadratic
from statespace_em.numerics.kronecker import Axes, Kronecker
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.curvature import score_slopes
from statespace_em.optimize.objective import Objective, Quality
from statespace_em.optimize.quadratic import QuadraticModel
from statespace_em.parameters.prior import NormalPrior, PriorCurvature
from statespace_em.parameters.structure import Structure

NO_SPECTRUM = "the model's spectrum is singular or infinite at some frequency"
# Frequencies, before those that sharp peaks need. Standard errors need more digits than steps do.
_FREQUENCIES_FOR_STEPS, _FREQUENCIES_FOR_ERRORS = 48, 128
# With this many rows for each state, the ends of a stationary sample hardly matter, and the spectrum describes it.
_LONG = 25
# The standard errors count only complete rows that follow complete lags, so those must be this share of the data.
_NEARLY_ALL = 0.8
# Above this many parameters, a VAR behind noise keeps its covariance in factors. The inverse would take seconds.
_IN_FACTORS_ABOVE = 3000
# The spectrum can have sharp troughs only if some combination of the shocks has less than this share of its noise.
_SINGULAR = 1e-2
# A zero is about to reach the unit circle within this distance, and within so many over the number of rows. A pole
# within this many times that distance makes it part of a peak instead.
_TROUGH, _TROUGH_IN_ROWS, _OF_A_PEAK = 0.01, 20, 3
# Bytes beyond which the spectrum is no cheap preconditioner for a small model.
_MOST_FOR_A_PRECONDITIONER = 1.5e8


def has_spectrum(structure: Structure, data: Dataset, initial: Initial) -> bool:
    """Return whether Whittle's information describes every parameter."""
    is_simple = structure.is_plain and not structure.has_sums and isinstance(initial, str)
    return is_simple and not data.varying and structure.patterns.initial_cov.max() < 0


def informative_rows(structure: Structure, data: Dataset) -> float:
    """Return the number of complete rows that follow as many complete rows as the model has lags."""
    return float(np.maximum(data.runs[:, 1] - structure.layout.k_states // block_size(structure), 0).sum())


def spectral_qualities(structure: Structure, data: Dataset, is_stationary: bool) -> tuple[Quality, Quality]:
    """Return how well Whittle's information serves for steps, and for standard errors."""
    is_long = is_stationary and data.observed_rows >= _LONG * structure.layout.k_states
    for_steps = Quality.GOOD if is_long else Quality.ROUGH
    counts_all = is_stationary and informative_rows(structure, data) > _NEARLY_ALL * data.observed_rows
    return for_steps, for_steps if counts_all else Quality.UNUSABLE


class SpectralInformation:
    """The expected information of a linear model with constant matrices.

    Parameters
    ----------
    objective : Objective
        The model's log-likelihood, less any penalty.
    structure, data
        The model.
    prior : NormalPrior or None
        The prior of its transition.
    curvature : callable
        Returns the curvature of the whole penalty at given parameters.
    power : callable
        Returns the power of the inputs.
    first : callable or None
        Returns the information about x[0] at given parameters; None for a stationary initial state.
    """

    cov_type: str | None = "whittle"

    def __init__(
        self,
        objective: Objective,
        structure: Structure,
        data: Dataset,
        prior: NormalPrior | None,
        curvature: Callable[[np.ndarray], PriorCurvature],
        power: Callable[[], InputPower],
        first: Callable[[np.ndarray], np.ndarray] | None,
    ) -> None:
        self._objective, self._structure, self._data, self._prior = objective, structure, data, prior
        self._curvature, self._power, self._first = curvature, power, first
        self.rows = informative_rows(structure, data)
        self.step_quality, self.error_quality = spectral_qualities(structure, data, first is None)

    def whittle(
        self,
        params: np.ndarray,
        count: int = _FREQUENCIES_FOR_STEPS,
        rows: float | None = None,
        zeros: np.ndarray | None = None,
    ) -> Whittle:
        """Return the information in `rows` rows, on `count` frequencies and those that sharp peaks and `zeros` need."""
        first, rows = self._first and self._first(params), self._data.observed_rows if rows is None else rows
        system = self._structure.system(params)
        try:
            return Whittle.of_rows(self._structure, system, self._data, self._power(), rows, first, count, zeros)
        except np.linalg.LinAlgError:
            raise Infeasible(NO_SPECTRUM) from None

    def _zeros(self, params: np.ndarray) -> np.ndarray:
        """Return the zeros of the spectrum of a VAR, if any may lie near the unit circle."""
        system = self._structure.system(params)
        n = len(system.obs_cov)
        if not (system.obs_cov.any() and is_var(self._structure, system)):
            return np.empty(0)
        root = inverse_root(system.state_cov[:n, :n] + system.obs_cov, floor=1e-12)
        is_singular = np.linalg.eigvalsh(root.T @ system.state_cov[:n, :n] @ root)[0] < _SINGULAR
        return spectral_zeros(system) if is_singular else np.empty(0)

    def _unseen(self, params: np.ndarray) -> Whittle | None:
        """Return the information at the frequencies that the likelihood leaves out, if there are any."""
        return None

    def kronecker(self, whittle: Whittle, name: str) -> Kronecker:
        """Return the Kronecker product that approximates the curvature in the ``transition`` or the ``design``."""
        if self._prior is None or name != "transition":
            return Kronecker(Axes.of(whittle.row_information[name]), whittle.column_axes(name), 0.0)
        return self._prior.kronecker(whittle.row_information[name], partial(whittle.column_axes, name))

    def matrix(self, params: np.ndarray) -> np.ndarray | None:
        """Return the information per row, unless ties make the work far larger than the result."""
        if self._matrix_bytes > self._factor_bytes + 100 * len(params) ** 2 + _MOST_FOR_A_PRECONDITIONER:
            return None
        try:
            return self._curvature(params).add_to(self.whittle(params).matrix()) / len(self._data.y)
        except Infeasible:
            return None

    def of_means(self, params: np.ndarray, which: np.ndarray) -> np.ndarray | None:
        """Return the information about the parameters `which`, if they are all means."""
        whittle = self.whittle(params)
        if not np.isin(which, whittle.linear).all():
            return None
        order = np.argsort(whittle.linear)
        places = order[np.searchsorted(whittle.linear, which, sorter=order)]
        return whittle.linear_information[np.ix_(places, places)]

    def quadratic(self, params: np.ndarray, gradient: np.ndarray) -> QuadraticModel:
        """Return the quadratic model of the objective."""
        whittle = self.whittle(params, zeros=(zeros := self._zeros(params)))
        factors = {name: self.kronecker(whittle, name) for name in whittle.effects if name in ("transition", "design")}
        prior, unseen = self._curvature(params), self._unseen(params)
        model = SpectralQuadratic(self._structure, params, gradient, prior, whittle, factors, unseen)
        margins = 1 - np.abs(zeros)
        is_trough = np.abs(zeros[:, None] - whittle.poles).min(axis=1, initial=np.inf) > _OF_A_PEAK * margins
        for zero in zeros[is_trough & (margins < min(_TROUGH, _TROUGH_IN_ROWS / len(self._data.y)))]:
            model.ridge = (
                f"the model's spectrum is going to zero at {abs(np.angle(zero)) / (2 * np.pi):.3f} cycles per row, as "
                "the data's does after a filter or a difference. Leave that frequency out with EmbeddedVAR's passband"
            )
        return model

    def covariance(self, params: np.ndarray) -> Covariance:
        """Return the inverse of the information."""
        whittle = self.whittle(params, _FREQUENCIES_FOR_ERRORS, self.rows, self._zeros(params))
        structure = self._structure
        if not spectral_radius(structure.system(params).transition) < 1:
            raise Infeasible('the transition is not stable, so the model has no spectrum; choose cov_type="approx"')
        score, prior = self._objective.value_and_gradient(params)[1], self._curvature(params)
        if len(whittle.linear) and np.ptp(self._data.u, axis=0).any():
            # The spectrum says too little of a trend or a regressor. The score is linear in them, so a step is exact.
            steps = np.zeros((structure.size, len(whittle.linear)))
            sizes = 1e6 * np.sqrt(1 / np.maximum(whittle.linear_information.diagonal(), 1e-200))
            steps[whittle.linear] = np.diag(sizes)
            slopes = score_slopes(self._objective, params, steps, score)[whittle.linear] / sizes
            whittle.linear_information = -(slopes + slopes.T) / 2 - np.diag(prior.diagonal[whittle.linear])
        if self._is_factored and not whittle.is_kronecker:
            if found := factor_whittle(whittle, structure, params, score, prior, self.kronecker(whittle, "transition")):
                return found
            try:
                check_memory(self._matrix_bytes, "inverting it", "Fit with a prior, such as prior_sd=0.5")
            except ValueError as error:
                raise Infeasible(f"the information is too nearly singular for single precision, and {error}") from None
        kronecker = self.kronecker(whittle, "transition") if whittle.is_kronecker else None
        return invert_whittle(whittle, structure, params, score, prior, kronecker)

    @property
    def _factor_bytes(self) -> float:
        """Roughly the memory of the spectrum's factors for the standard errors; scoring needs half."""
        return 16.0 * 160 * (12 * self._structure.layout.k_endog**2 + 8 * block_size(self._structure) ** 2)

    @property
    def _is_kronecker(self) -> bool:
        # The matrices at parameters of one show the noise that any estimate may have.
        return is_noiseless_var(self._structure, self._structure.system(np.ones(self._structure.size)))

    @property
    def _is_factored(self) -> bool:
        structure = self._structure
        return structure.size > _IN_FACTORS_ABOVE and is_free_var(structure, structure.system(np.ones(structure.size)))

    @property
    def covariance_bytes(self) -> float:
        """Roughly the memory that the covariance needs."""
        if not self._is_factored:
            return self._matrix_bytes
        size, n = self._structure.size, block_size(self._structure)
        count = n * self._structure.layout.k_states
        return min(2.0 * count**2 + size * (24.0 * (size - count) + 2e4) + self._factor_bytes, self._matrix_bytes)

    @property
    def _matrix_bytes(self) -> float:
        """Roughly the memory that the information needs as a matrix."""
        structure, size = self._structure, block_size(self._structure)
        free, lags = structure.patterns.transition[:, :size] >= 0, structure.layout.k_states // size
        in_factors = free.sum() * lags * self._is_kronecker
        blocks = 0 if in_factors else (3 * lags + 3) * free.sum() ** 2
        # Tied entries are summed only once their block is whole.
        entries = max(int(np.sum(part >= 0)) for part in (structure.patterns.design, structure.patterns.obs_cov))
        blocks += 4 * entries**2 + min(1000 * entries**2, 1.4e7)
        return 8.0 * ((3 if in_factors else 1.1) * (structure.size - in_factors) ** 2 + blocks) + self._factor_bytes

    def optimizer_bytes(self, is_scored: bool) -> float:
        """Return roughly the memory that the optimiser needs for the information."""
        if is_scored:
            return self._factor_bytes
        return min(self._matrix_bytes, self._factor_bytes + _MOST_FOR_A_PRECONDITIONER)
