"""A few states with sparse dynamics behind many channels."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from statespace_em.analysis.dynamics import spectral_radius
from statespace_em.data.arguments import check_count
from statespace_em.models.penalized_lds.channels import spans


class SparseLDS(NamedTuple):
    """A sample `endog`, rows by channels, with the `states`, `transition` and `design` that made it."""

    endog: np.ndarray
    states: np.ndarray
    transition: np.ndarray
    design: np.ndarray


def _transition(m: int, zeros: float, radius: float, rng: np.random.Generator) -> np.ndarray:
    left, values, right = np.linalg.svd(rng.standard_normal((m, m)))
    if m > 1:
        values[-1] = min(values[-1], values[0] / 50)
    matrix = left * values @ right
    matrix.flat[np.argsort(np.abs(matrix), axis=None)[: round(zeros * m * m)]] = 0.0
    # With many zeros the matrix can be nilpotent, and then has no eigenvalue to be scaled by.
    return matrix * radius / (spectral_radius(matrix) or np.abs(matrix).max() or 1.0)


def sparse_lds(
    k_endog: int = 300,
    k_states: int = 10,
    nobs: int = 100,
    *,
    zeros: float = 0.2,
    radius: float = 0.95,
    noise: float = 1.0,
    smooth: bool = True,
    dtype: Any = float,
    rng: Any = None,
) -> SparseLDS:
    """Draw the simulation of Chen et al. (2015), which starts from a zero state and has unit state noise.

    Parameters
    ----------
    k_endog, k_states, nobs : int
        Numbers of channels, states and rows.
    zeros : float
        Share of the transition that is zero: the smallest entries of a normal matrix whose condition number has
        been raised to at least 50.
    radius : float
        Largest modulus of the transition's eigenvalues.
    noise : float
        Variance of the observation noise.
    smooth : bool
        Whether each standard normal column of the design is sorted, as in the paper. Sorted columns are nearly
        collinear, which leaves all but one of the states faint.
    dtype : dtype
        Floating type of the sample.
    rng : int or numpy.random.Generator, optional
        Seed.

    Returns
    -------
    SparseLDS
        The arrays ``endog``, ``states``, ``transition`` and ``design``.
    """
    p, m, n = check_count("k_endog", k_endog, 1), check_count("k_states", k_states, 1), check_count("nobs", nobs, 1)
    for name, value, most in (("zeros", zeros, 1.0), ("radius", radius, 1.0), ("noise", noise, np.inf)):
        if not isinstance(value, Real) or not 0 <= float(value) <= most:
            raise ValueError(f"{name} must be a number from 0 to {most:g}, not {value!r}")
    if np.dtype(dtype).kind != "f":
        raise TypeError(f"dtype must be a floating type, not {dtype!r}")
    rng = np.random.default_rng(rng)
    transition, design = _transition(m, zeros, radius, rng), rng.standard_normal((p, m))
    if smooth:
        design.sort(axis=0)
    states = rng.standard_normal((n, m))
    for t in range(1, n):
        states[t] += transition @ states[t - 1]
    endog = np.empty((n, p), dtype)
    for span in spans(p, n):
        endog[:, span] = states @ design[span].T + np.sqrt(noise) * rng.standard_normal((n, span.stop - span.start))
    return SparseLDS(endog, states, transition, design)
