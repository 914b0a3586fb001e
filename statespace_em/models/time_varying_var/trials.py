"""What a shared path needs of the trials: their check, their evoked mean, a first fit, and the path's errors."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from statespace_em.analysis.dynamics import stationary_cov
from statespace_em.data.labels import Labels
from statespace_em.engine import Dataset, Infeasible
from statespace_em.models.embedded_var import EmbeddedVAR
from statespace_em.models.time_varying_var.likelihood import PathPrior
from statespace_em.models.time_varying_var.shared_likelihood import Reference, SharedLikelihood
from statespace_em.models.time_varying_var.walk import covariances
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import Run
from statespace_em.optimize.quasi_newton import maximize
from statespace_em.optimize.strategy import choose_optimizer
from statespace_em.parameters.structure import Structure, Ties
from statespace_em.runtime.progress import stage

# The default standard deviation of a path's mean over time, in units where each channel has variance 1.
PRIOR_SD = 0.5
# The first fit updates the information in a row this often at most, and after this many iterations each time.
_ROUNDS, _ITERATIONS = 5, 6
# It gives only starting values and that information, so its paths may be rough, and a change of a tenth is settled.
_PATH_TOLERANCE, _SETTLED = 1e-3, 0.1


class Pilot(NamedTuple):
    """A first fit: what the likelihood takes from it, and the parameters to go on from."""

    prior: PathPrior
    reference: Reference
    params: np.ndarray


def check_trials(labels: Labels, order: int) -> None:
    """Refuse panels that are not on one time axis, or too short for a path."""
    labels.require_unbroken("shared_paths", "pass Epochs")
    lengths = np.diff(labels.starts)
    if np.ptp(lengths):
        short, long = (labels.panels[i] for i in (lengths.argmin(), lengths.argmax()))
        raise ValueError(
            f"shared_paths needs equally long panels, but {short!r} has {lengths.min()} rows and {long!r} has "
            f"{lengths.max()}. Cut them around the same event, and fill what is absent with NaN"
        )
    if lengths[0] < order + 2:
        raise ValueError(f"too few rows: a shared path of order {order} needs panels of at least {order + 2}")


def evoked_mean(y: np.ndarray, n_trials: int) -> np.ndarray:
    """Return the mean over trials of each row and channel; where no trial has the cell, that of its neighbours."""
    if n_trials < 2:
        raise ValueError("remove_evoked needs at least two trials: the mean of one is the trial itself")
    trials = y.reshape(n_trials, -1, y.shape[1])
    counts, rows = (~np.isnan(trials)).sum(axis=0), np.arange(trials.shape[1])
    mean = np.nansum(trials, axis=0) / np.maximum(counts, 1)
    for column, seen in zip(mean.T, counts.T > 0, strict=True):
        column[~seen] = np.interp(rows[~seen], rows[seen], column[seen]) if seen.any() else 0
    return mean


def pilot_fit(
    structure: Structure, data: Dataset, drift: Ties, order: int, options: dict[str, Any], given: tuple | None
) -> Pilot:
    """Fit constant coefficients, and then a path, until the information in a row has settled."""
    base = structure.layout.unpack(structure.base)
    y = (data.y - data.u @ base.obs_input.T).reshape(len(data.lengths), data.lengths[0], -1)
    constant = EmbeddedVAR(list(y), order, prior_sd=PRIOR_SD, **options)
    spec = constant._spec
    fitted = spec.structure.system(constant._preliminary({}, n_starts=2).params)
    n, scale = y.shape[2], np.sqrt(spec.dataset.autocovariances(1)[0].diagonal())
    sizes = PRIOR_SD * np.outer(scale, 1 / np.tile(scale, order)).ravel()
    mean, cov = given or (0 * sizes, np.diag(sizes**2))
    prior = PathPrior(mean, cov, 0.0, stationary_cov(fitted.transition, fitted.state_cov))
    system = structure.system(np.zeros(structure.size))
    system.state_cov[:], system.obs_cov[:] = fitted.state_cov, fitted.obs_cov
    system.obs_input[:, : fitted.obs_input.shape[1]] = fitted.obs_input
    params, reference = structure.nearest(system), Reference(fitted.transition[:n].copy(), np.empty(0))
    likelihood = SharedLikelihood(structure, data, drift, prior, reference)
    coefs = np.s_[..., len(params) :, len(params) :]
    information = likelihood.local(params, reference.coefs).matrix()[coefs] / likelihood.data.observed_rows
    # With these variances, a path that moved alone would keep about its first three cosine terms.
    params += drift.mean((3 * np.pi / likelihood.length) ** 2 / len(y) / information.diagonal()) * (drift.uses > 0)
    # A round that fails leaves the one before; the fit itself then meets the failure, and reports it.
    with stage("First fit"), suppress(Infeasible):
        for _ in range(_ROUNDS):
            likelihood = SharedLikelihood(structure, data, drift, prior, reference._replace(information=information))
            likelihood.tolerance = _PATH_TOLERANCE
            optimizer = choose_optimizer(likelihood, Request(maxiter=_ITERATIONS))
            found = maximize(likelihood, Run(params, -np.inf), optimizer).params
            root, information = inverse_root(information), likelihood.stretches(found)[1][coefs].mean(axis=0)
            params = found
            if np.abs(np.log(np.abs(np.linalg.eigvalsh(root.T @ information @ root)) + 1e-9)).mean() < _SETTLED:
                break
    return Pilot(prior, reference._replace(information=information), params)


def link_covariances(likelihood: SharedLikelihood, params: np.ndarray, fixed: list[int]) -> np.ndarray:
    """Return the posterior covariance within each link, ``[row of the path, target, source, lag, lag]``.

    Each row has the information of the local VAR in the trials that observe it. The error of the noise variances,
    which moves the whole path, is added.
    """
    (n, m), order = likelihood.reference.coefs.shape, likelihood.order
    middles, matrices = likelihood.stretches(params)
    known, shifts = likelihood.marginal(params, likelihood.data.observed_rows * matrices.mean(axis=0))
    matrices = matrices[:, len(params) :, len(params) :]
    places = np.interp(np.arange(likelihood.length), middles, np.arange(len(middles)))
    counts = np.sqrt(likelihood.coverage)

    def information(row: int) -> np.ndarray:
        low = int(places[row])
        local = matrices[low] + (places[row] - low) * (matrices[min(low + 1, len(middles) - 1)] - matrices[low])
        return local * np.outer(counts[row], counts[row])

    free = np.setdiff1d(np.arange(len(params)), [*fixed, *likelihood.variances])
    shifts = shifts[:, free] @ inverse_root(known[np.ix_(free, free)], drop_below=1e-12)
    index = np.arange(n * m).reshape(n, order, n).swapaxes(1, 2)
    links, drift = (index[..., :, None], index[..., None, :]), likelihood.drift.pack(params)
    out = np.tile((shifts @ shifts.T)[links], (likelihood.length, 1, 1, 1, 1))
    # A walk's first value varies around its mean as it would after a third of its steps.
    first_cov = likelihood.path_prior.cov + np.diag(drift * likelihood.length / 3)
    for row, cov in covariances(information, first_cov, drift, len(out)):
        out[row] += cov[links]
    return out
