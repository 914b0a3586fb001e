"""The variances of the coefficients' steps: which are free or tied, and their weak prior."""

from typing import Any

import numpy as np

from statespace_em.parameters.patterns import Parameters
from statespace_em.parameters.structure import Ties
from statespace_em.parameters.volatility import PenaltyAt

_COEF_WORDS = ("diagonal", "link", "scalar", "zero")
# The power of the prior's tail: each tenfold rise of a large variance costs 2.3 times this much log-likelihood.
_TAIL = 1.0


def drift_pattern(parameters: Parameters, spec: Any, order: int, names: list[str]) -> Ties:
    """Read `coef_cov`, with the coefficients in the filter's order: target, lag, source."""
    shape = (order, len(names), len(names))
    entries = [(lag, f"{source}.{target}") for target in names for lag in range(1, order + 1) for source in names]
    if isinstance(spec, str) and spec in _COEF_WORDS:
        index = np.full((len(names), order, len(names)), -1)
        if spec == "diagonal":
            index.flat[:] = [parameters.new(f"coef_var.L{lag}.{link}") for lag, link in entries]
        elif spec == "link":
            index[:] = parameters.free([[f"coef_var.{j}.{i}" for j in names] for i in names]).index[:, None]
        elif spec == "scalar":
            index[:] = parameters.new("coef_var")
        return Ties(np.zeros(index.size), index.ravel(), len(parameters.names))
    try:
        listed = np.broadcast_to(np.array(spec, dtype=object), shape)
    except ValueError:
        listed = None
    if listed is None or isinstance(spec, str):
        raise ValueError(
            f"coef_cov must be one of {', '.join(map(repr, _COEF_WORDS))}, or variances and names that broadcast to "
            f"{shape} as [lag, target, source]; got {spec!r}"
        )
    taken = len(parameters.names)
    pattern = parameters.vector(listed.swapaxes(0, 1).ravel().tolist(), "coef_cov", [link for _, link in entries])
    if pattern.base.min() < 0:
        raise ValueError("coef_cov holds a negative variance")
    if ((pattern.index >= 0) & (pattern.index < taken)).any():
        raise ValueError("coef_cov cannot share a parameter's name with state_cov or obs_cov")
    ties = parameters.ties(pattern.base.ravel(), pattern.index.ravel())
    if ties.has_sums:
        raise ValueError("an entry of coef_cov is a number or one name; it takes no arithmetic")
    return ties


def step_scales(information: np.ndarray, length: float, n: int) -> np.ndarray:
    """Return the variances above which the weak prior levels off, given each coefficient's `information` in a row.

    At the first lag, a walk with that variance has its slowest cosine term as large as the error of its estimate. The
    variance falls with the square of the lag.
    """
    lags = np.arange(len(information)) % (len(information) // n) // n + 1
    return (np.pi / (length * lags)) ** 2 / information


def step_penalty(variances: np.ndarray, scales: np.ndarray) -> PenaltyAt:
    """Return the penalty ``log(1 + variance / scale)``, of a Pareto prior.

    Its slope at zero keeps a coefficient constant unless the data disagree, and its heavy tail hardly slows one that
    clearly moves. It is concave, and so adds nothing to an information.
    """
    ratios = np.maximum(variances / scales, -0.5)
    return PenaltyAt(_TAIL * float(np.log1p(ratios).sum()), _TAIL / (scales * (1 + ratios)), 0 * scales)
