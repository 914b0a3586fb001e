"""Informations from the slopes of each row's terms: the outer product of gradients, and Harvey's."""

from collections.abc import Callable

import numpy as np

from statespace_em.numerics.jacobian import differentiate
from statespace_em.runtime.progress import stage, tick

# Central differences, in units of one row's noise. The shorter ones are for an estimate near a boundary.
_STEPS = (1e-5, 1e-7, 1e-9, 1e-11)

# Called with the parameters, the names of per-row arrays and ``check``, as `Engine.trace` is.
Trace = Callable[..., dict[str, np.ndarray]]


def _differences(trace: Trace, params: np.ndarray, direction: np.ndarray, *names: str) -> np.ndarray:
    """Return the slopes of the named arrays, each flattened to a row for every row of the data, side by side."""

    def side_by_side(at: np.ndarray) -> np.ndarray:
        arrays = trace(at, *names, check=False)
        return np.hstack([arrays[name].reshape(len(arrays[name]), -1) for name in names])

    slopes = differentiate(side_by_side, params, direction, _STEPS)
    tick()
    return slopes


def row_scores(trace: Trace, params: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the derivative of each row's log-likelihood along each column of `directions`."""
    with stage("Scores", directions.shape[1]):
        return np.hstack([_differences(trace, params, direction, "loglike") for direction in directions.T])


def harvey_information(trace: Trace, params: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return Harvey's (1989) information along `directions`, to which missing cells add nothing."""
    whitener = trace(params, "whitener")["whitener"]
    missing = np.diagonal(whitener, axis1=1, axis2=2) == 0
    root = np.linalg.inv(whitener + missing[:, :, None] * np.eye(missing.shape[1]))
    lower = np.tri(missing.shape[1], dtype=bool)
    weight = np.where(np.eye(len(lower)), np.sqrt(2), 1.0)[lower]
    features = np.empty((directions.shape[1], len(missing) * (len(lower) + len(weight))))
    with stage("Information", len(features)):
        for out, direction in zip(features, directions.T, strict=True):
            slopes = _differences(trace, params, direction, "forecast", "whitener")
            forecast, change = slopes[:, : len(lower)], slopes[:, len(lower) :].reshape(whitener.shape)
            of_mean = np.einsum("tij,tj->ti", whitener, forecast)
            out[:] = np.r_[of_mean.ravel(), ((change @ root)[:, lower] * weight).ravel()]
    return features @ features.T
