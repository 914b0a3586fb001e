"""A linear model as statsmodels represents it, where the state equation at t describes the step to t + 1."""

from functools import partial

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as kalman
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from statespace_em.analysis.dynamics import stationary_cov
from statespace_em.engine import KINDS, Dataset, Engine, Initial, System, diffuse_directions, states_of
from statespace_em.likelihood.diffuse_filter import ScaledSmoother

# A representation can be exactly diffuse only in its first row; later panels restart with this variance.
_WIDE = 1e7


def _by_row(system: System, data: Dataset, name: str) -> np.ndarray:
    """Return a matrix with the rows first: all of them if it varies, otherwise one."""
    values = data.varying.get(name, getattr(system, name)[None])
    if name == "transition" and "transition_scale" in data.varying:
        return values * data.varying["transition_scale"][:, None, :]
    return values


def transitions(system: System, data: Dataset) -> np.ndarray:
    """Return the transition into each row."""
    return np.broadcast_to(_by_row(system, data, "transition"), (len(data.y), *system.transition.shape))


def _intercept(coefs: np.ndarray, u: np.ndarray) -> np.ndarray:
    used = np.flatnonzero((coefs != 0).any(axis=0))
    constant = all((u[:, j] == u[0, j]).all() for j in used)
    return (u[:1] if constant else u)[:, used] @ coefs[:, used].T


def _initialization(mean: np.ndarray, cov: np.ndarray, diffuse: np.ndarray) -> Initialization:
    if diffuse.all():
        return Initialization(len(mean), "diffuse")
    if not diffuse.any():
        return Initialization(len(mean), "known", constant=mean, stationary_cov=cov)
    # statsmodels' blocks are ranges, but the other states may lie apart and be correlated. Later blocks overrule.
    mixed = Initialization(len(mean))
    mixed.set(0, "diffuse")
    mixed.set((1, len(mean)), "diffuse")
    mixed.blocks = {tuple(range(len(mean))): Initialization(len(mean), "known", constant=mean, stationary_cov=cov)}
    mixed.blocks |= {(state,): Initialization(1, "diffuse") for state in np.flatnonzero(diffuse).tolist()}
    return mixed


def write_representation(
    ssm: SimulationSmoother, system: System, data: Dataset, shocks: tuple[np.ndarray, np.ndarray], initial: Initial
) -> None:
    """Set the matrices and the initialization of `ssm`.

    `shocks` holds the selection matrix and the covariance of its columns. Panels are laid end to end, with a
    zero transition and a fresh first state between them; `ssm` then needs as many shocks as states.
    """
    # The shortcut for one channel takes a variance below 1e-12 for zero, whatever the units.
    ssm.invert_univariate = False
    m, firsts = len(system.state_cov), data.starts[:-1]
    transition, state_cov = _by_row(system, data, "transition"), _by_row(system, data, "state_cov")
    intercept = _intercept(system.state_input, data.u)

    def at_firsts(values: np.ndarray) -> np.ndarray:
        return values[firsts if len(values) > 1 else 0 * firsts]

    known, stationary, diffuse, given = (states_of(kind, initial, m) for kind in KINDS)
    mean = np.tile(system.initial_mean[:, 0] * known, (len(firsts), 1))
    cov = system.initial_cov * np.outer(known, known)
    first, mean = at_firsts(transition), mean[..., None]
    means = (first @ mean)[..., 0] + at_firsts(intercept)
    covs = first @ cov @ first.mT + at_firsts(state_cov)
    if stationary.any():
        own = np.outer(stationary, stationary)
        stable = system.transition * own
        spread = stationary_cov(stable, system.state_cov * own)
        centre = np.linalg.solve(np.eye(m) - stable, (at_firsts(intercept) * stationary).T).T
        means, covs = means + (first @ centre[..., None])[..., 0], covs + first @ spread @ first.mT
        covs = np.where(own, spread, covs)
    means = np.where(given, system.initial_mean[:, 0], means * ~diffuse)
    covs = covs * np.outer(known | stationary, known | stationary) + system.initial_cov * np.outer(given, given)
    ssm.initialize(_initialization(means[0], covs[0], diffuse))
    covs = covs + np.diag(diffuse) * _WIDE * max(np.abs(state_cov).max(), 1.0)

    # The step after the last row is unknown; it repeats the last one, and forecasts replace it.
    following = np.minimum(np.arange(1, len(data.y) + 1), len(data.y) - 1)
    steps = {"transition": transition, "state_intercept": intercept, "state_cov": state_cov}
    steps = {name: v[following % len(v)] if len(v) > 1 or len(firsts) > 1 else v for name, v in steps.items()}
    selection = np.eye(m)
    if len(firsts) > 1:
        ends = firsts[1:] - 1
        steps = {name: values.astype(system.state_coef.dtype) for name, values in steps.items()}
        steps["transition"][ends], steps["state_intercept"][ends] = 0, means[1:]
        steps["state_cov"][ends] = covs[1:]
    elif ssm.k_posdef == len(shocks[1]) and len(state_cov) == 1:
        selection, steps["state_cov"] = shocks[0], shocks[1][None]
    elif ssm.k_posdef < m:
        selection, steps["state_cov"] = shocks[0], shocks[0].T @ steps["state_cov"] @ shocks[0]
    steps |= {name: _by_row(system, data, name) for name in ("design", "obs_cov")}
    steps |= {"obs_intercept": _intercept(system.obs_input, data.u), "selection": selection[None]}
    for name, values in steps.items():
        setattr(ssm, name, np.array(np.moveaxis(values, 0, -1), order="F"))


def state_before(system: System, data: Dataset, initial: Initial, row: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the engine's mean and covariance of the state at `row` of one series, given the rows before it."""
    varying = {name: values[: row + 1] for name, values in data.varying.items()}
    y, starts = np.vstack([data.y[:row], np.full(data.y.shape[1], np.nan)]), data.starts[data.starts <= row]
    before = Dataset(y, data.u[: row + 1], np.r_[starts[starts < len(data.y)], row + 1], varying)
    final = Engine(before, len(system.state_cov), initial).trace(system.pack(), "final", check=False)
    return final["final_state"][-1], final["final_cov"][-1]


def representation(
    system: System, data: Dataset, shocks: tuple[np.ndarray, np.ndarray], initial: Initial
) -> SimulationSmoother:
    """Return a new representation of all rows, with a restart at each later panel."""
    m = len(system.state_cov)
    ssm = ScaledSmoother(data.y.shape[1], m, k_posdef=len(shocks[1]) if len(data.lengths) == 1 else m, tolerance=0)
    ssm.bind(data.y)
    write_representation(ssm, system, data, shocks, initial)
    ssm.exact_moments = partial(state_before, system, data, initial)
    ssm.directions = diffuse_directions(initial, m)
    return ssm


def panel_representations(
    system: System, data: Dataset, shocks: tuple[np.ndarray, np.ndarray], initial: Initial
) -> list[SimulationSmoother]:
    """Return a new representation of each panel."""
    return [representation(system, data.panel(panel), shocks, initial) for panel in range(len(data.lengths))]


def whiten(errors: np.ndarray, variance: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's whitener and whitened errors. These are zero where missing, and NaN in rows not `counted`."""
    seen = ~np.isnan(errors) & counted[:, None]
    both = seen[:, :, None] & seen[:, None, :]
    whitener = np.linalg.inv(np.linalg.cholesky(np.where(both, variance, np.eye(errors.shape[1])))) * both
    standardized = np.einsum("tij,tj->ti", whitener, np.where(seen, errors, 0.0))
    standardized[~counted] = np.nan
    return whitener, standardized


def diffuse_innovations(representations: list[SimulationSmoother], y: np.ndarray) -> dict[str, np.ndarray]:
    """Return the one-step quantities of `Engine.trace` from statsmodels' exact diffuse filter.

    Standardized errors are NaN, and whiteners zero, in the rows that only pin down the first state.
    """
    kept = kalman.MEMORY_NO_FORECAST | kalman.MEMORY_NO_LIKELIHOOD | kalman.MEMORY_NO_STD_FORECAST
    conserve = kalman.MEMORY_CONSERVE & ~kept
    passes = [ssm.filter(conserve_memory=conserve * (ssm.k_states**2 * ssm.nobs > 1e6)) for ssm in representations]
    diffuse = np.concatenate([np.arange(one.nobs) < one.nobs_diffuse for one in passes])
    forecast = np.concatenate([one.forecasts.T for one in passes])
    variance = np.concatenate([one.forecasts_error_cov.T for one in passes])
    whitener, standardized = whiten(y - forecast, variance, ~diffuse)
    loglike = np.concatenate([one.llf_obs for one in passes])
    return {"forecast": forecast, "whitener": whitener, "standardized": standardized, "loglike": loglike}
