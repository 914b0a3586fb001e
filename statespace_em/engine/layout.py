"""How the matrices of a linear Gaussian model are packed into the one vector that the engine reads."""

from typing import NamedTuple

import numpy as np


class System(NamedTuple):
    """The matrices of a model, or arrays of their shapes such as their gradients.

    ``x[t] = state_coef @ (x[t-1], u[t]) + w`` and ``y[t] = obs_coef @ (x[t], u[t]) + v``. The initial mean, a
    column, and covariance describe x[0]; the engine ignores them under a stationary or diffuse initial state.
    """

    state_coef: np.ndarray
    obs_coef: np.ndarray
    state_cov: np.ndarray
    obs_cov: np.ndarray
    initial_mean: np.ndarray
    initial_cov: np.ndarray

    @property
    def transition(self) -> np.ndarray:
        """The state columns of `state_coef`."""
        return self.state_coef[:, : len(self.state_cov)]

    @property
    def design(self) -> np.ndarray:
        """The state columns of `obs_coef`."""
        return self.obs_coef[:, : len(self.state_cov)]

    @property
    def state_input(self) -> np.ndarray:
        """The input columns of `state_coef`."""
        return self.state_coef[:, len(self.state_cov) :]

    @property
    def obs_input(self) -> np.ndarray:
        """The input columns of `obs_coef`."""
        return self.obs_coef[:, len(self.state_cov) :]

    def pack(self) -> np.ndarray:
        """Return the matrices as one vector."""
        return np.concatenate([np.ravel(matrix) for matrix in self])


class Layout:
    """Positions of the matrices in the vector, for given numbers of states, channels and inputs."""

    def __init__(self, k_states: int, k_endog: int, k_inputs: int) -> None:
        m, n, z = k_states, k_endog, k_states + k_inputs
        self.k_states, self.k_endog, self.k_inputs = k_states, k_endog, k_inputs
        self._matrices, self.size = _spans([(m, z), (n, z), (m, m), (n, n), (m, 1), (m, m)])
        self._moments, self.moments_size = _spans([(m, m), (n, n), (m, m), (z, z), (z, z)])

    def unpack(self, flat: np.ndarray) -> System:
        """Return views of a packed vector as matrices, or of several rows as stacks."""
        rows = flat.shape[:-1]
        return System(*[flat[..., span].reshape(rows + shape) for span, shape in self._matrices])

    def unpack_moments(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return views of the engine's moments, in the order of the fields of `Evaluation`."""
        state, obs, initial, before, now = (flat[span].reshape(shape) for span, shape in self._moments)
        return state, obs, initial, before, now

    def zeros(self) -> System:
        """Return matrices of zeros."""
        return self.unpack(np.zeros(self.size))


def by_lag(coefs: np.ndarray) -> np.ndarray:
    """View a VAR's coefficient matrices, side by side in the last two axes, as ``[..., lag, target, source]``."""
    return coefs.reshape(*coefs.shape[:-1], coefs.shape[-1] // coefs.shape[-2], coefs.shape[-2]).swapaxes(-3, -2)


def _spans(shapes: list[tuple[int, int]]) -> tuple[list[tuple[slice, tuple[int, int]]], int]:
    spans, start = [], 0
    for shape in shapes:
        spans.append((slice(start, start + shape[0] * shape[1]), shape))
        start += shape[0] * shape[1]
    return spans, start
