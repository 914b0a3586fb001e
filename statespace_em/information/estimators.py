"""Covariances of the estimates for each `cov_type`, and the doubts that they raise."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from statespace_em.base.noiseless import noiseless_notes, quiet_channels
from statespace_em.data.arguments import listing
from statespace_em.data.checks import check_memory
from statespace_em.engine import Infeasible, serial_blas
from statespace_em.information.channel_hessian import own_parameters
from statespace_em.information.channels import WideProblem
from statespace_em.information.covariance import Spread
from statespace_em.information.whittle_covariance import whittle_uncertainty
from statespace_em.likelihood.linear import LinearProblem
from statespace_em.numerics.kronecker import Axes, Kronecker
from statespace_em.optimize.curvature import Neighbourhood, Uncertainty, differentiate, uncertainty
from statespace_em.optimize.objective import LARGE
from statespace_em.optimize.optimizer import Ascent
from statespace_em.reporting.record import Note
from statespace_em.runtime.progress import stage, tick

if TYPE_CHECKING:
    from statespace_em.base.model import Model

DESCRIPTIONS = {
    "approx": "Covariance matrix from the Hessian, by differences of the analytic score.",
    "whittle": "Covariance matrix from the expected information of the spectrum (Whittle).",
    "channels": "Covariance matrix from the Hessian, taken as block diagonal in the channels but for a low rank.",
    "oim": "Covariance matrix from the observed information matrix of Harvey (1989).",
    "opg": "Covariance matrix from the outer product of gradients.",
    "robust": "Sandwich covariance matrix, from the observed information matrix of Harvey (1989).",
    "robust_oim": "Sandwich covariance matrix, from the observed information matrix of Harvey (1989).",
    "robust_approx": "Sandwich covariance matrix, from the Hessian.",
    "none": "Covariance matrix not calculated.",
}
_STEPS = (1e-5, 1e-7, 1e-9, 1e-11)

Trace = Callable[..., dict[str, np.ndarray]]


@dataclass(frozen=True)
class Covariance:
    """The covariance of all parameters, NaN for fixed ones, with its notes.

    Under a prior it is the posterior's, and `shrinkage` counts the degrees of freedom that the prior takes.
    `boundary` holds the positions of the variances that are zero, or whose block is singular.
    """

    spread: Spread | None
    size: int
    notes: list[Note] = field(default_factory=list)
    shrinkage: float = 0.0
    boundary: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))

    @property
    def variances(self) -> np.ndarray:
        """The diagonal."""
        return np.full(self.size, np.nan) if self.spread is None else self.spread.variances

    def zeros(self, params: np.ndarray) -> np.ndarray:
        """Return the positions of the variances that are estimated as zero."""
        return self.boundary[~(params[self.boundary] ** 2 > 0.01 * self.variances[self.boundary])]

    @property
    def matrix(self) -> np.ndarray:
        """The whole array, which is built on demand if it is held in factors or was not computed."""
        if self.spread is None or self.spread.index is not None:
            advice = "bse, conf_int, rpdc and test_causality do without it."
            check_memory(16.0 * self.size**2, f"the covariance matrix of {self.size:,} parameters", advice)
        return np.full((self.size, self.size), np.nan) if self.spread is None else self.spread.whole()

    def with_block(self, which: np.ndarray, block: np.ndarray) -> "Covariance":
        """Return the covariance in which the parameters `which` have `block`, and are independent of the others."""
        if self.spread is None:
            return self
        matrix = self.matrix.copy()
        matrix[which, :] = matrix.T[which, :] = 0 * matrix.diagonal()
        matrix[np.ix_(which, which)] = block
        return replace(self, spread=Spread(matrix))

    def saved(self) -> dict[str, object]:
        """Return the arrays as a saved file holds them."""
        spread = self.spread
        if spread is None:
            return {}
        parts: dict[str, object] = {"matrix": spread.matrix, "extra": spread.extra, "shrinkage": self.shrinkage}
        parts["boundary"] = self.boundary
        if (factors := spread.kronecker) is not None:
            parts |= {"index": spread.index, "kronecker": [list(factors.rows), list(factors.columns), factors.prior]}
        return parts

    @classmethod
    def restored(cls, parts: dict[str, Any] | np.ndarray, size: int, notes: list[Note]) -> "Covariance":
        """Invert `saved`. Format version 1 holds the matrix alone."""
        if isinstance(parts, np.ndarray) or not parts:
            return cls(Spread(parts) if isinstance(parts, np.ndarray) else None, size, notes)
        factors = parts.get("kronecker")
        kronecker = factors and Kronecker(Axes(*factors[0]), Axes(*factors[1]), factors[2])
        spread = Spread(parts["matrix"], parts.get("index"), kronecker, parts["extra"])
        return cls(spread, size, notes, parts["shrinkage"], parts.get("boundary", np.empty(0, dtype=int)))


def choose_cov_type(model: "Model", given: str | None) -> str:
    """Return `given`, or for None the Hessian unless the model is large and its channels or spectrum tell as much."""
    if given is None:
        if len(model._free()) <= LARGE:
            return "approx"
        problem = model._objective(model._fixed)
        if problem.has_channel_hessian:
            # A variance that is tied or fixed misstates single channels' noise, and so their blocks of the Hessian.
            has_own_noise = np.mean(own_parameters(problem)[:, -1] >= 0) > 0.9
            return "channels" if has_own_noise or problem.structure.size > 4 * LARGE else "approx"
        return "whittle" if problem.is_spectral else "approx"
    if given not in DESCRIPTIONS:
        raise ValueError(f"cov_type must be one of {', '.join(map(repr, DESCRIPTIONS))}, not {given!r}")
    return given


def covariance_bytes(problem: LinearProblem, cov_type: str) -> float:
    """Return roughly the memory that a covariance of this type needs."""
    size, y = len(problem.precision), problem.data.y
    if cov_type == "channels":
        return 10.0 * size**2 + 2 * problem.climb_bytes
    if cov_type == "none" or (cov_type == "whittle" and not problem.is_dear):
        return 0.0 if cov_type == "none" else problem.whittle_bytes
    cells = y.size * (y.shape[1] + 3) / 2 if cov_type in ("oim", "robust", "robust_oim") else 0
    return 8.0 * (size * (14 * size + cells + 2 * len(y) * (cov_type != "approx")) + 16 * cells)


def check_covariance(problem: LinearProblem, cov_type: str) -> None:
    """Refuse a `cov_type` that does not exist for this problem, or that would not fit in memory."""
    if cov_type == "whittle" and not problem.is_dear and not (problem.has_spectrum and problem.informative_rows):
        raise ValueError(
            'cov_type="whittle" needs constant matrices that are linear in the parameters, a fixed initial '
            'covariance, and runs of complete rows; choose "approx"'
        )
    if cov_type == "channels" and not problem.has_channel_hessian:
        raise ValueError(
            'cov_type="channels" needs many channels with independent noise and parameters of their own, and few '
            'states, on data that have gaps or are short; choose "approx"'
        )
    cheaper = '"channels" or ' if problem.has_channel_hessian else '"whittle" or '
    advice = f'Choose cov_type={cheaper * (cov_type not in cheaper)}"none", or a smaller model.'
    size = len(problem.precision)
    check_memory(covariance_bytes(problem, cov_type), f"cov_type={cov_type!r} for {size:,} parameters", advice)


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
            out[:] = np.r_[
                np.einsum("tij,tj->ti", whitener, forecast).ravel(), ((change @ root)[:, lower] * weight).ravel()
            ]
    return features @ features.T


def _from_matrix(
    model: "Model", problem: LinearProblem, params: np.ndarray, free: np.ndarray, cov_type: str, ascent: Ascent | None
) -> Uncertainty:
    """Invert an information that is held as a matrix. Most take passes over the data for each parameter."""
    near, hessian = (None, None) if ascent is None else (ascent.near, ascent.information)
    near = near or Neighbourhood(problem, params[free])
    directions = np.zeros((len(params), len(free)))
    directions[free] = near.directions
    prior = 0.0 if problem.ridge is None else near.directions.T * problem.precision @ near.directions
    variance = None
    if cov_type == "opg" or cov_type.startswith("robust"):
        scores = row_scores(model._trace, params, directions)
        variance = (scores.T @ scores + prior) / model.nobs
    if variance is not None and cov_type == "opg":
        information, variance = variance, None
    elif cov_type == "whittle":
        information = near.directions.T @ cast(np.ndarray, problem.expected_information(params[free])) @ near.directions
    elif cov_type.endswith("approx"):
        information = near.hessian_information() if hessian is None else hessian
    else:
        information = (harvey_information(model._trace, params, directions) + prior) / model.nobs
    found = uncertainty(near, information, variance)
    if len(found.boundary) and model._loosens_zeros and problem.has_spectrum:
        # The Hessian is no guide beyond a boundary, where the likelihood does not level off.
        with suppress(Infeasible):
            found = found._replace(loose=whittle_uncertainty(problem, params[free]).loose)
    return found


def identification_notes(flat: np.ndarray, rising: np.ndarray, matrix: str) -> list[Note]:
    """Return the doubts about the named parameters, along which the `matrix` is flat or curves up."""
    texts = (
        f"The {matrix} is singular: the data do not identify {listing(flat.tolist(), 20)}. Their standard errors are "
        "NaN. Fix or tie some of them, or fit a smaller model.",
        f"The Hessian is not negative definite, so this is not a maximum in {listing(rising.tolist(), 20)}. Their "
        "standard errors are NaN.",
    )
    return [Note(text, "HessianInversionWarning") for text, own in zip(texts, (flat, rising), strict=True) if len(own)]


def covariance(
    model: "Model", params: np.ndarray, fixed: dict[int, float], cov_type: str, ascent: Ascent | None = None
) -> Covariance:
    """Compute the covariance at `params`, reusing the Hessian that `ascent` may hold."""
    size = len(params)
    free = np.setdiff1d(np.arange(size), list(fixed))
    if cov_type == "none" or not len(free):
        return Covariance(None, size)
    problem = model._objective(fixed)
    check_covariance(problem, cov_type)
    try:
        with serial_blas():
            if cov_type == "whittle" and not problem.is_dear:
                found = whittle_uncertainty(problem, params[free])
            elif cov_type == "channels":
                found = cast(WideProblem, problem).channel_uncertainty(params[free])
            else:
                found = _from_matrix(model, problem, params, free, cov_type, ascent)
    except Infeasible as error:
        return Covariance(None, size, [Note(f"There are no standard errors: {error}.", "HessianInversionWarning")])
    loosened, has_prior = replace(found.cov, extra=found.loose), problem.ridge is not None
    # A prior pulls noise variances to zero, so there a zero is no evidence that there is no noise.
    spread = loosened if has_prior else found.cov
    shrinkage, variances = float(np.nansum(problem.precision * spread.variances)), np.full(size, np.nan)
    variances[free] = loosened.variances
    whole = Covariance(spread.among(free, size), size, [], shrinkage, free[found.boundary])
    quiet = quiet_channels(model, whole.zeros(params))
    names = np.array(model.param_names)[free]
    unusual = names[found.boundary[~np.isin(free[found.boundary], model._ordinary_zeros)]].tolist()
    text = (
        f"{quiet}Variance on the boundary (zero, or a singular covariance matrix): {listing(unusual, 20)}. "
        "Wald tests and intervals do not hold for it, and the other standard errors "
        f"{'allow for its error' if has_prior else 'take it as known'}."
    )
    notes = [Note(text, "EstimationWarning")] * bool(unusual)
    notes += identification_notes(
        names[found.flat], names[found.rising], "information" if cov_type == "whittle" else "Hessian"
    )
    if quiet and ascent is not None and not has_prior:
        with serial_blas():
            notes += noiseless_notes(model, [params, *model._noiseless_starts()], fixed)
    return replace(whole, notes=notes + model._covariance_notes(params, variances))
