"""The first state of new data, as far as they tell it."""

import numpy as np

from statespace_em.numerics.linalg import semidefinite_cholesky


def usual_states(states: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of some rows of states, and their covariance widened by the `noise` of one step."""
    mean = states.mean(axis=0)
    return mean, (states - mean).T @ (states - mean) / len(states) + noise


def informed_root(information: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return Z with Z Z' the inverse of `information` in the directions where that is tighter than `spread`.

    A Newton step ``Z Z' score`` from the states' mean is then exact in those directions and zero in the others. There
    the most likely value would be noise run backwards through a decaying transition, which grows without bound.
    """
    root = semidefinite_cholesky(spread)
    values, vectors = np.linalg.eigh(root.T @ information @ root)
    kept = values > max(1.0, 1e-14 * values[-1])
    return root @ vectors[:, kept] / np.sqrt(values[kept])
