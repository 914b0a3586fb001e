"""What a shared path needs of the trials: their check, their evoked mean, a first fit, and the path's errors."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from statespace_em.analysis.dynamics import stationary_cov
from statespace_em.data.labels import Labels
from statespace_em.data.observations import TRENDS
from statespace_em.engine import Dataset, Infeasible
from statespace_em.information.local import LocalInformation, average
from statespace_em.models.embedded_var import EmbeddedVAR
from statespace_em.models.time_varying_var.likelihood import Maps, PathPrior
from statespace_em.models.time_varying_var.prior import PRIOR_SD, Constant
from statespace_em.models.time_varying_var.shared_likelihood import Reference, SharedLikelihood
from statespace_em.models.time_varying_var.walk import covariances
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import Run
from statespace_em.optimize.quasi_newton import maximize
from statespace_em.optimize.strategy import choose_optimizer
from statespace_em.parameters.structure import Structure
from statespace_em.parameters.volatility import BASIS, linear_model
from statespace_em.runtime.progress import stage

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


def constant_trials(structure: Structure, data: Dataset, order: int, options: dict[str, Any], k_exog: int) -> Constant:
    """Fit constant coefficients to the trials, less any evoked mean."""
    base, count = structure.layout.unpack(structure.base), len(data.lengths)
    first = len(TRENDS[options["trend"]])
    exog = np.split(data.u[:, first : first + k_exog], count) if k_exog else None
    model = EmbeddedVAR(
        np.split(data.y - data.u @ base.obs_input.T, count), order, exog=exog, prior_sd=PRIOR_SD, **options
    )
    return Constant.of(model, model._preliminary({}, n_starts=2).params)


def mean_prior(constant: Constant, given: tuple | None, is_weak: bool) -> PathPrior:
    """Return the distribution of the path's mean over time. Under the weak prior, it narrows with the lag."""
    system, (order, n, _) = constant.system, constant.coefs.shape
    scale = np.sqrt(constant.data.autocovariances(1)[0].diagonal())
    decay = np.repeat(np.maximum(np.arange(1, order + 1) / 2, 1), n) if is_weak else 1
    sizes = PRIOR_SD * np.outer(scale, 1 / (np.tile(scale, order) * decay)).ravel()
    mean, cov = given or (0 * sizes, np.diag(sizes**2))
    return PathPrior(mean, cov, 0.0, stationary_cov(system.transition, system.state_cov))


def pilot_fit(maps: Maps, data: Dataset, constant: Constant, prior: PathPrior, params: np.ndarray) -> Pilot:
    """Fit a path from the `constant` fit and its `params`, until the information in a row has settled."""
    n, size, rows = data.y.shape[1], len(params), data.observed_rows
    reference = Reference(constant.system.transition[:n].copy(), np.empty(0))
    likelihood = SharedLikelihood(maps, data, prior, reference)
    local = LocalInformation(maps.structure, data, likelihood.input_power, maps.volatility, True)
    information = local(params, reference.coefs, data.varying.get(BASIS)).matrix[size:, size:] / rows
    # With these variances, a path that moved alone would keep about its first three cosine terms.
    variances = (3 * np.pi / likelihood.length) ** 2 / len(data.lengths) / information.diagonal()
    params = params + maps.drift.mean(variances) * (maps.drift.uses > 0)
    # A round that fails leaves the one before; the fit itself then meets the failure, and reports it.
    with stage("First fit"), suppress(Infeasible):
        for _ in range(_ROUNDS):
            if maps.volatility:
                before = linear_model(maps.structure.system(params), data, maps.volatility, params)[0].state_cov
                prior = prior._replace(lags_cov=stationary_cov(constant.system.transition, before))
            likelihood = SharedLikelihood(maps, data, prior, reference._replace(information=information))
            likelihood.tolerance = _PATH_TOLERANCE
            optimizer = choose_optimizer(likelihood, Request(maxiter=_ITERATIONS))
            found = maximize(likelihood, Run(params, -np.inf), optimizer).params
            local_mean = average(likelihood.path_information().along(found)[1])
            root, information, params = inverse_root(information), local_mean.matrix[size:, size:] / rows, found
            if np.abs(np.log(np.abs(np.linalg.eigvalsh(root.T @ information @ root)) + 1e-9)).mean() < _SETTLED:
                break
    return Pilot(prior, reference._replace(information=information), params)


def path_covariances(
    likelihood: SharedLikelihood, params: np.ndarray, fixed: list[int]
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each row of the path, last first, with the posterior covariance of the coefficients there.

    Each row has the information of the local VAR in the trials that observe it. The error of the noise variances,
    which moves the whole path, is added.
    """
    expected, size = likelihood.path_information(), len(params)
    middles, stretches = expected.along(params)
    known, shifts = expected.marginal(params, average(stretches), likelihood.walk(params))
    matrices = np.array([one.matrix[size:, size:] for one in stretches]) / likelihood.data.observed_rows
    places = np.interp(np.arange(likelihood.length), middles, np.arange(len(middles)))
    counts = np.sqrt(likelihood.coverage)

    def information(row: int) -> np.ndarray:
        low = int(places[row])
        local = matrices[low] + (places[row] - low) * (matrices[min(low + 1, len(middles) - 1)] - matrices[low])
        return local * np.outer(counts[row], counts[row])

    free = np.setdiff1d(np.arange(size), [*fixed, *likelihood.variances])
    shifts = shifts[:, free] @ inverse_root(known[np.ix_(free, free)], drop_below=1e-12)
    drift, of_noise = likelihood.drift.pack(params), shifts @ shifts.T
    # A walk's first value varies around its mean as it would after a third of its steps.
    first_cov = likelihood.path_prior.cov + np.diag(drift * likelihood.length / 3)
    for row, cov in covariances(information, first_cov, drift, likelihood.length):
        yield row, cov + of_noise


def link_covariances(likelihood: SharedLikelihood, params: np.ndarray, fixed: list[int]) -> np.ndarray:
    """Return the posterior covariance within each link, ``[row of the path, target, source, lag, lag]``."""
    n, order = len(likelihood.reference.coefs), likelihood.order
    index = np.arange(n * n * order).reshape(n, order, n).swapaxes(1, 2)
    links = index[..., :, None], index[..., None, :]
    return np.array([cov[links] for _, cov in path_covariances(likelihood, params, fixed)][::-1])
