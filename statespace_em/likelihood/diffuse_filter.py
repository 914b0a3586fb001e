"""statsmodels' exact diffuse filter, made indifferent to the units and offsets of the states."""

from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

# A cell is informative about a diffuse state if the diffuse part of its variance is above this share of a typical one.
_TOLERANCE = 1e-12


class ScaledSmoother(SimulationSmoother):
    """A representation whose diffuse phase ends once as many cells as there are diffuse states have been informative.

    statsmodels gives each such state the same infinite variance and ends the phase by an absolute threshold, which
    a regressor far from 1 never meets, or meets at once.

    Attributes
    ----------
    directions : ndarray, optional
        A row for each direction in which the first state is diffuse, in place of the initialization's states.
    exact_moments : callable, optional
        Gives the predicted state of a row and its covariance. They replace the recursion's where the phase ends,
        since that loses the fourth power of a regressor's offset in rounding errors.
    """

    directions: np.ndarray | None = None
    exact_moments: Callable[[int], tuple[np.ndarray, np.ndarray]] | None = None

    def _effects(self) -> np.ndarray:
        """Return how much a unit of each state moves the channels, directly or else through other states."""
        sizes = np.abs(self.design).max(axis=0)
        # What counts is a regressor's size in the first rows in which it acts.
        effects = np.array([own[own > 0][: self.k_states + 1].max(initial=0) for own in sizes])
        coupling = np.abs(self.transition).mean(axis=2)
        while (found := (effects == 0) & (effects @ coupling > 0)).any():
            effects[found] = (effects @ coupling)[found]
        # In ordinary units the diffuse rows, whose split of the likelihood is a convention, are as in statsmodels.
        return np.where((effects == 0) | ((effects > 0.1) & (effects < 10)), 1.0, effects)

    def _filter(self, *args: Any, **kwargs: Any) -> Any:
        complex_step = kwargs.pop("complex_step", any(args[7:]))
        prefix = self._initialize_filter(*args[:7], **kwargs)[0]
        kalman, space = self._kalman_filters[prefix], self._statespaces[prefix]
        self._initialize_state(prefix=prefix, complex_step=complex_step)
        first = np.asarray(space.initial_diffuse_state_cov)
        directions = np.eye(len(first))[first.diagonal() > 0] if self.directions is None else self.directions
        if not len(directions):
            kalman()
            return kalman
        effects = self._effects()
        # The threshold on the cells also applies to the square of this covariance, which must stay above it.
        reach = np.abs(directions) @ effects
        size = reach.max(initial=1) ** 4
        variances, kalman.tolerance_diffuse = size / reach**2, _TOLERANCE * size
        first[:] = directions.T * variances @ directions
        kalman.seek(0, True)
        cells, covs = np.asarray(kalman.forecast_error_diffuse_cov), np.asarray(kalman.predicted_diffuse_state_cov)
        rank, units = len(directions), np.outer(effects, effects)
        for t in range(self.nobs):
            next(kalman)
            if rank and t < kalman.nobs_diffuse:
                rank -= min(int((cells[..., t].diagonal() > kalman.tolerance_diffuse).sum()), rank)
                place = t + 1 if covs.shape[2] > self.nobs else 1
                following = covs[..., place]
                values, vectors = np.linalg.eigh(following * units)
                values[: len(values) - rank] = 0
                following[:] = vectors * values @ vectors.T / units
                if not rank and self.exact_moments and t + 1 < self.nobs:
                    mean, cov = self.exact_moments(t + 1)
                    np.asarray(kalman.predicted_state)[:, place] = mean
                    np.asarray(kalman.predicted_state_cov)[..., place] = cov
        np.asarray(kalman.loglikelihood)[0] += 0.5 * np.log(variances).sum()
        return kalman
