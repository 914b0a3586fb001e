"""The objective of a statsmodels model, by each route that reproduces the model's own log-likelihood."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.varmax import VARMAX

from statespace_em.data.arguments import listing
from statespace_em.engine import Infeasible
from statespace_em.statsmodels_fit.objective import ModelObjective
from statespace_em.statsmodels_fit.probing import ProbedObjective
from statespace_em.statsmodels_fit.recording import RecordedObjective, is_recordable
from statespace_em.statsmodels_fit.translation import constrain, free_positions, has_scale, refusal

# Beyond this stiffness, the rounding that a vague initialization causes nears the optimiser's tolerance.
MOST_STIFFNESS = 1e7
TOO_VAGUE = "The initial state's variance is so much larger than the data's that rounding blurs the likelihood"
EXACT_START = "Pass use_exact_diffuse=True (for ARIMA, to a SARIMAX), or standardize the data"


def _has_singular_residuals(model: MLEModel) -> bool:
    """Return whether the VAR that starts a VARMAX has too few rows for a full covariance. Rounding can hide that."""
    if not isinstance(model, VARMAX) or model.error_cov_type != "unstructured":
        return False
    return model.nobs - max(model.k_ar, 1) * (model.k_endog + 1) < model.k_endog


def _own_start(model: MLEModel) -> ArrayLike:
    try:
        if _has_singular_residuals(model):
            raise np.linalg.LinAlgError
        return model.start_params
    except ValueError as error:
        cause = "its regression is singular" if isinstance(error, np.linalg.LinAlgError) else str(error).rstrip(".")
        raise ValueError(
            f"statsmodels finds no start_params for this {type(model).__name__} ({cause}). There may be too few "
            "complete rows: pass start_params, or use a smaller model"
        ) from error


def read_start(model: MLEModel, start_params: ArrayLike | None, transformed: bool) -> np.ndarray:
    """Return all the parameters of the user's start, or of the model's own."""
    given = np.array(_own_start(model) if start_params is None else start_params, dtype=float, ndmin=1)
    size, free = len(model.param_names), free_positions(model)
    if given.shape not in ((size,), free.shape):
        if start_params is None:
            raise refusal(model, "its start_params do not match its param_names")
        raise ValueError(f"start_params has shape {given.shape}, but the model has {size} parameters; see param_names")
    if not len(free):
        raise ValueError("no parameter of the model is free; for its results call model.smooth(params)")
    params = model.handle_params(given, transformed or start_params is None, includes_fixed=len(given) == size)
    return model.handle_params(params[free])


def first_point(model: MLEModel, start_params: ArrayLike | None = None, transformed: bool = True) -> np.ndarray:
    """Return the unconstrained values of the free parameters, and the root of a concentrated scale."""
    params, free = read_start(model, start_params, transformed), free_positions(model)
    x = np.full(len(free), np.nan)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        # DynamicFactor's transform of a VAR of errors reads their covariance from the matrices.
        model.update(params, includes_fixed=True)
        x = np.array(model.untransform_params(params), dtype=float)[free]
    if start_params is None:
        # The model's own start may be at the end of a transform, as a damping of zero is.
        x = np.where(np.isinf(x), np.sign(x), x)
    if not np.isfinite(x).all():
        names = listing([model.param_names[i] for i in free[~np.isfinite(x)]])
        raise ValueError(f"the start lies outside what the model's transform allows, among {names}; pass start_params")
    if not has_scale(model):
        return x
    return np.append(x, np.sqrt(model.filter(params, includes_fixed=True, return_ssm=True).scale))


def _recorded(model: MLEModel, start: np.ndarray) -> RecordedObjective | None:
    # Whatever fails here, the general route either manages or explains.
    with suppress(TypeError, ValueError, AttributeError, ArithmeticError), np.errstate(all="ignore"):
        own, objective = constrain(model, start), RecordedObjective(model, start)
        is_same = (np.abs(objective.transform(start[None])[0] - own) <= 1e-9 * np.abs(own).max()).all()
        if is_same and not objective.disagreement(start, objective.value_and_gradient(start)[0]):
            return objective
    return None


def _probed(model: MLEModel, start: np.ndarray) -> ProbedObjective:
    for may_be_stationary in (True, False):
        objective = None
        try:
            objective = ProbedObjective(model, start, may_be_stationary)
            objective.differentiate()
            if not (reason := objective.disagreement(start, objective.value_and_gradient(start)[0])):
                return objective
        except Infeasible as error:
            reason = f"there is no likelihood at the start, as {error}"
        if objective is not None and objective.head:
            break
    is_vague = objective is not None and objective.stiffness(start) > MOST_STIFFNESS
    raise refusal(model, f"{reason}. {TOO_VAGUE}. {EXACT_START}" if is_vague else str(reason))


def objectives(model: MLEModel, start: np.ndarray) -> Iterator[ModelObjective]:
    """Yield those that have the model's log-likelihood at `start`, the faster first, or raise a ValueError."""
    if is_recordable(model) and (recorded := _recorded(model, start)):
        yield recorded
    yield _probed(model, start)
