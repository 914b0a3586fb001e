"""Covariances of the estimates for each `cov_type`, and the doubts that come with a result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools import sm_exceptions

from statespace_em.engine import Infeasible, serial_blas
from statespace_em.estimation.curvature import Frame, uncertainty
from statespace_em.estimation.refine import Ascent

DESCRIPTIONS = {
    "approx": "Covariance matrix from the Hessian, by differences of the analytic score.",
    "oim": "Covariance matrix from the observed information matrix of Harvey (1989).",
    "opg": "Covariance matrix from the outer product of gradients.",
    "robust": "Sandwich covariance matrix, from the observed information matrix of Harvey (1989).",
    "robust_oim": "Sandwich covariance matrix, from the observed information matrix of Harvey (1989).",
    "robust_approx": "Sandwich covariance matrix, from the Hessian.",
    "none": "Covariance matrix not calculated.",
}
_STEP = 1e-5

Trace = Callable[..., dict[str, np.ndarray]]


class Note(NamedTuple):
    """A line for `summary()`, and the name of the statsmodels warning class that announces it, if any."""

    text: str
    warning: str | None = None

    @property
    def category(self) -> type[Warning]:
        """The warning class."""
        return getattr(sm_exceptions, str(self.warning))


@dataclass(frozen=True)
class Covariance:
    """The covariance of all parameters, NaN for fixed ones, with its notes."""

    matrix: np.ndarray
    notes: list[Note] = field(default_factory=list)


def check_cov_type(cov_type: str | None) -> str:
    """Return `cov_type`, or the default for None."""
    if cov_type is not None and cov_type not in DESCRIPTIONS:
        raise ValueError(f"cov_type must be one of {', '.join(map(repr, DESCRIPTIONS))}, not {cov_type!r}")
    return cov_type or "approx"


def listing(names: Sequence[Any], most: int = 8) -> str:
    """Return the first few names, and how many more there are."""
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def _differences(trace: Trace, params: np.ndarray, direction: np.ndarray, *names: str) -> list[np.ndarray]:
    ahead, behind = (trace(params + sign * _STEP * direction, *names, check=False) for sign in (1, -1))
    return [(ahead[name] - behind[name]) / (2 * _STEP) for name in names]


def row_scores(trace: Trace, params: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the derivative of each row's log-likelihood along each column of `directions`."""
    return np.column_stack([_differences(trace, params, direction, "loglike")[0] for direction in directions.T])


def harvey_information(trace: Trace, params: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return Harvey's (1989) information along `directions`, to which missing cells add nothing."""
    whitener = trace(params, "whitener")["whitener"]
    missing = np.diagonal(whitener, axis1=1, axis2=2) == 0
    root = np.linalg.inv(whitener + missing[:, :, None] * np.eye(missing.shape[1]))
    lower = np.tri(missing.shape[1], dtype=bool)
    weight = np.where(np.eye(len(lower)), np.sqrt(2), 1.0)[lower]
    features = np.empty((directions.shape[1], len(missing) * (len(lower) + len(weight))))
    for out, direction in zip(features, directions.T, strict=True):
        forecast, change = _differences(trace, params, direction, "forecast", "whitener")
        out[:] = np.r_[
            np.einsum("tij,tj->ti", whitener, forecast).ravel(), ((change @ root)[:, lower] * weight).ravel()
        ]
    return features @ features.T


def covariance(
    model: Any, params: np.ndarray, fixed: dict[int, float], cov_type: str, ascent: Ascent | None = None
) -> Covariance:
    """Compute the covariance at `params`, reusing the Hessian that `ascent` may hold."""
    size = len(params)
    free = np.setdiff1d(np.arange(size), list(fixed))
    matrix = np.full((size, size), np.nan)
    if cov_type == "none" or not len(free):
        return Covariance(matrix)
    try:
        with serial_blas():
            frame, hessian = (None, None) if ascent is None else (ascent.frame, ascent.information)
            frame = frame or Frame(model._problem(fixed), params[free])
            directions = np.zeros((size, len(free)))
            directions[free] = frame.directions
            variance = None
            if cov_type == "opg" or cov_type.startswith("robust"):
                scores = row_scores(model._trace, params, directions)
                variance = scores.T @ scores / model.nobs
            if variance is not None and cov_type == "opg":
                information, variance = variance, None
            elif cov_type.endswith("approx"):
                information = frame.hessian_information() if hessian is None else hessian
            else:
                information = harvey_information(model._trace, params, directions) / model.nobs
            found = uncertainty(frame, information, variance)
    except Infeasible as error:
        return Covariance(matrix, [Note(f"There are no standard errors: {error}.", "HessianInversionWarning")])
    matrix[np.ix_(free, free)] = found.cov
    doubts = [
        (
            found.boundary[~np.isin(free[found.boundary], model._ordinary_zeros)],
            "Variance on the boundary (zero, or a singular covariance matrix): {}. Wald tests and intervals do not "
            "hold for it, and the other standard errors take it as known.",
            "EstimationWarning",
        ),
        (
            found.flat,
            "The Hessian is singular: the data do not identify {}. Their standard errors are NaN. Fix or tie some "
            "of them, or fit a smaller model.",
            "HessianInversionWarning",
        ),
        (
            found.rising,
            "The Hessian is not negative definite, so this is not a maximum in {}. Their standard errors are NaN.",
            "HessianInversionWarning",
        ),
    ]
    names = np.array(model.param_names)[free]
    notes = [Note(text.format(listing(names[which].tolist(), 20)), kind) for which, text, kind in doubts if len(which)]
    return Covariance(matrix, notes + model._covariance_notes(params, matrix))
