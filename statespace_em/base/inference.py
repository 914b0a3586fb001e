"""The covariance of the estimates for each `cov_type`: whether it can be had, and how it is computed."""

from collections.abc import Callable

import numpy as np

from statespace_em.data.arguments import listing
from statespace_em.data.checks import check_memory
from statespace_em.information.covariance import Covariance
from statespace_em.information.inversion import invert_information
from statespace_em.information.rowwise import Trace, harvey_information, row_scores
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.optimize.convergence import hessian_at
from statespace_em.optimize.curvature import Hessian, Neighbourhood
from statespace_em.parameters.structure import Structure
from statespace_em.reporting.notes import Note

DESCRIPTIONS = {
    "approx": "Covariance matrix from the Hessian, by differences of the analytic score.",
    "whittle": "Covariance matrix from the expected information of the spectrum (Whittle).",
    "channels": "Covariance matrix from the Hessian, taken as block diagonal in the channels but for a low rank.",
    "oim": "Covariance matrix from the observed information matrix of Harvey (1989).",
    "opg": "Covariance matrix from the outer product of gradients.",
    "robust": "Sandwich covariance matrix, from the observed information matrix of Harvey (1989).",
    "robust_oim": "Sandwich covariance matrix, from the observed information matrix of Harvey (1989).",
    "robust_approx": "Sandwich covariance matrix, from the Hessian.",
    "cluster": "Sandwich covariance matrix, from the Hessian, clustered by panel or subject.",
    "none": "Covariance matrix not calculated.",
}
_FROM_HESSIAN = ("approx", "robust_approx", "cluster")
_NEEDS = {
    "whittle": "constant matrices that are linear in the parameters, a fixed initial covariance, and runs of complete "
    "rows",
    "channels": "many channels with independent noise and parameters of their own, and few states, on data that have "
    "gaps or are short",
}
# An estimate whose square is below this share of its variance is zero within the precision of a fit.
_ROUNDING = 1e-8
# With fewer clusters, the t quantile of a 95% interval is over 7% above the normal one.
_FEW_CLUSTERS = 20


def covariance_bytes(objective: StructuredObjective, cov_type: str) -> float:
    """Return roughly the memory that a covariance of this type needs."""
    if cov_type == "none" or cov_type in _NEEDS:
        return 0.0 if cov_type == "none" else objective.estimators[cov_type].covariance_bytes
    size, y = objective.coordinates.size, objective.data.y
    cells = y.size * (y.shape[1] + 3) / 2 if cov_type in ("oim", "robust", "robust_oim") else 0
    return 8.0 * (size * (14 * size + cells + 2 * len(y) * (cov_type != "approx")) + 16 * cells)


def check_covariance(objective: StructuredObjective, cov_type: str) -> None:
    """Refuse a `cov_type` that does not exist for this objective, or that would not fit in memory."""
    estimators, size = objective.estimators, objective.coordinates.size
    if cov_type in _NEEDS and cov_type not in estimators:
        raise ValueError(f'cov_type="{cov_type}" needs {_NEEDS[cov_type]}; choose "approx"')
    cheaper = '"channels" or ' if "channels" in estimators else '"whittle" or '
    advice = f'Choose cov_type={cheaper * (cov_type not in cheaper)}"none", or a smaller model.'
    check_memory(covariance_bytes(objective, cov_type), f"cov_type={cov_type!r} for {size:,} parameters", advice)


def estimate_covariance(
    objective: StructuredObjective,
    params: np.ndarray,
    cov_type: str,
    trace: Trace,
    hessian: Hessian | None,
    cluster_scores: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Covariance:
    """Return the covariance of the objective's `params`, reusing any `hessian`.

    `trace` gives each row's terms, and ``cluster_scores(params, directions)`` each cluster's slopes.
    """
    if cov_type in _NEEDS:
        return objective.estimators[cov_type].covariance(params)
    if hessian is None and cov_type in _FROM_HESSIAN:
        hessian = hessian_at(objective, params)
    near = hessian.near if hessian else Neighbourhood(objective, params)
    prior = (
        near.directions.T @ objective.prior_curvature(params).times(near.directions) if objective.is_penalized else 0.0
    )
    variance = None
    if cov_type == "opg" or cov_type.startswith("robust"):
        scores = row_scores(trace, params, near.directions)
        variance = (scores.T @ scores + prior) / objective.nobs
        if cov_type == "opg":
            return invert_information(near, variance)
    if cov_type == "cluster":
        scores = cluster_scores(params, near.directions)
        variance = (len(scores) * np.atleast_2d(np.cov(scores.T)) + prior) / objective.nobs
    if hessian is not None and cov_type in _FROM_HESSIAN:
        return invert_information(*hessian, variance)
    information = (harvey_information(trace, params, near.directions) + prior) / objective.nobs
    return invert_information(near, information, variance=variance)


def cluster_notes(count: int) -> list[Note]:
    """Return the doubt about standard errors from this few clusters."""
    text = f"There are only {count} clusters, so the standard errors are rough, and tend to be too small."
    return [Note(text, "EstimationWarning")] * (count < _FEW_CLUSTERS)


def positive_on_boundary(structure: Structure, params: np.ndarray, found: Covariance) -> np.ndarray:
    """Return the positions of the variances that are on the boundary only because their matrix is singular."""
    system, shared = structure.system(params), []
    for name in ("state_cov", "obs_cov", "initial_cov") if len(found.boundary) else ():
        cov, index = getattr(system, name), getattr(structure.multiples, name).diagonal()
        shared += index[(np.count_nonzero(cov, axis=1) > 1) & (cov.diagonal() > 0)].tolist()
    # A whole row that goes to zero ends within rounding of it.
    return np.intersect1d(found.boundary[~(params**2 <= _ROUNDING * found.variances)[found.boundary]], shared).astype(
        int
    )


def boundary_notes(zero: list[str], positive: list[str], noiseless: list[str], has_prior: bool) -> list[Note]:
    """Return the doubt about these variances on the boundary, which leave the channels `noiseless` without noise."""
    opening = f"No noise was found in these channels: {listing(noiseless, 20)}. " if noiseless else ""
    kinds = (("zero", zero), ("positive, but in a singular covariance matrix,", positive))
    found = "; ".join(f"{kind} for {listing(names, 20)}" for kind, names in kinds if names)
    text = (
        f"{opening}Variance on the boundary: {found}. Wald tests and intervals do not hold for it, and the other "
        f"standard errors {'allow for its error' if has_prior else 'take it as known'}."
    )
    return [Note(text, "EstimationWarning")] * bool(found)
