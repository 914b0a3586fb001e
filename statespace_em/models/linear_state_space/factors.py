"""What is reported of a factor model: each series' R-squared, and rotated loadings."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.multivariate.factor_rotation import rotate_factors

from statespace_em.base.results import Results
from statespace_em.base.specification import Specification
from statespace_em.data.arguments import listing
from statespace_em.engine import System
from statespace_em.numerics.linalg import inverse_root

# For each orthogonal rotation, the weight of the columns' sums in its criterion. The oblique one has none.
_ROTATIONS = {"varimax": 1.0, "biquartimax": 0.5, "quartimax": 0.0, "quartimin": None}
# The criteria have local optima, so a rotation is sought from this many starts, each of which is cheap.
_STARTS = 10


class RotatedFactors(NamedTuple):
    """Factors of unit variance, largest first, and loadings with which they give the same signal as the states.

    Attributes
    ----------
    loadings : DataFrame
        Channels by factors, in the channels' units.
    standardized : DataFrame
        The same in units of each channel's standard deviation under the model. These are what is rotated.
    factors : DataFrame or ndarray
        The smoothed factors, labelled like `endog`.
    correlation : DataFrame
        The factors' correlations: the identity, unless the rotation is oblique.
    rotation : DataFrame
        States by factors: ``factors = states @ rotation``.
    """

    loadings: pd.DataFrame
    standardized: pd.DataFrame
    factors: Any
    correlation: pd.DataFrame
    rotation: pd.DataFrame


def r_squared(spec: Specification, system: System, signal: np.ndarray, signal_var: np.ndarray) -> pd.Series:
    """Return the share of each channel's variance, net of its regressors, that is not its own noise."""
    level = spec.dataset.u @ system.obs_input.T
    y, signal = spec.dataset.y - level, signal - level
    noise = np.ma.masked_invalid((y - signal) ** 2 + signal_var).mean(axis=0)
    shares = 1 - noise / np.ma.masked_invalid(y).var(axis=0)
    return pd.Series(np.ma.filled(shares, np.nan), spec.labels.columns, name="r_squared")


def _rotation(loadings: np.ndarray, method: str) -> np.ndarray:
    """Return the matrix that rotates the loadings."""
    rng, size, found = np.random.default_rng(0), loadings.shape[1], []
    for number in range(_STARTS if size > 1 else 0):
        start = np.linalg.qr(rng.standard_normal((size, size)))[0] if number else np.eye(size)
        found.append(rotate_factors(loadings @ start, method, tol=1e-6, max_tries=500)[0])

    def criterion(rotated: np.ndarray) -> float:
        squares = rotated**2
        if (weight := _ROTATIONS[method]) is None:
            return float(np.sum(squares.sum(axis=1) ** 2) - np.sum(squares**2))
        return float(weight * np.sum(squares.sum(axis=0) ** 2) / len(squares) - np.sum(squares**2))

    return np.linalg.lstsq(loadings, min(found, key=criterion, default=loadings), rcond=None)[0]


def rotate(results: Results, spec: Specification, method: str | None) -> RotatedFactors:
    """Do the work of ``results.rotate_factors``."""
    model, labels, matrices = results.model, spec.labels, results.matrices
    if method is not None and method not in _ROTATIONS:
        raise ValueError(f"method must be None or one of {listing([*map(repr, _ROTATIONS)])}, not {method!r}")
    if "design" in spec.dataset.varying:
        raise ValueError("design varies with time, so there are no constant loadings to rotate")
    loaded = np.flatnonzero(matrices.design.any(axis=0))
    design, states = matrices.design[:, loaded], results.smoothed_state[loaded].T
    cov = np.atleast_2d(np.cov(states.T, ddof=0)) + results.smoothed_state_cov.mean(axis=2)[np.ix_(loaded, loaded)]
    # The model's own standard deviations, since a channel's few observed rows may be untypical of the states.
    noise = matrices.obs_cov.diagonal(axis1=-2, axis2=-1).reshape(-1, len(design)).mean(axis=0)
    spread = np.sqrt(np.sum(design @ cov * design, axis=1) + noise)[:, None]
    whitener = inverse_root(cov, drop_below=1e-12)
    standardized = design @ cov @ whitener / spread
    # Principal axes make the starting values, and so the result, independent of how the states were identified.
    values, axes = np.linalg.svd(standardized, full_matrices=False)[1:]
    if not len(loaded) or len(values) < len(loaded) or values[-1] < 1e-8 * values[0]:
        raise ValueError("the loadings have less than full rank, so they cannot be rotated; fit fewer factors")
    turn = axes.T if method is None else axes.T @ _rotation(standardized @ axes.T, method)
    rotated = standardized @ turn
    turn = (turn * np.where(rotated.sum(axis=0) < 0, -1, 1))[:, np.argsort(-np.sum(rotated**2, axis=0))]
    names, rotation = [f"factor{j + 1}" for j in range(len(turn))], whitener @ np.linalg.inv(turn).T
    standardized = pd.DataFrame(standardized @ turn, labels.columns, names)
    return RotatedFactors(
        standardized * spread,
        standardized,
        labels.wrap(states @ rotation, names),
        pd.DataFrame(rotation.T @ cov @ rotation, names, names),
        pd.DataFrame(rotation, [model.state_names[j] for j in loaded], names),
    )
