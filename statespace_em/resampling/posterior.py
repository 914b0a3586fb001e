"""Draws from the posterior of a fitted model, and their results."""

from collections.abc import Sequence
from math import isqrt
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.adapters import import_xarray
from statespace_em.data.arguments import listing
from statespace_em.engine import LANES, Infeasible, serial_blas
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.optimize.curvature import Neighbourhood
from statespace_em.optimize.objective import batch_of
from statespace_em.reporting.notes import Note
from statespace_em.resampling.diagnostics import diagnose
from statespace_em.resampling.draws import Draws
from statespace_em.resampling.hmc import Chains, run_chains
from statespace_em.runtime.parallel import Seed, as_generator, run_all
from statespace_em.runtime.progress import stage

# The chains of one run share their warm-up. Each of k independent runs gives at least k times so many draws: only
# longer chains bring R-hat down, and only more runs can use more workers.
_CHAINS, _DRAWS_PER_RUN = 2 * LANES, 2000
# The diagnostics need a few draws in each half of a chain.
FEWEST_DRAWS = 8 * _CHAINS
# With 32 half-chains, even perfect mixing gives an R-hat of 1.05 at an effective size of 300.
_MOST_R_HAT, _LEAST_ESS = 1.1, 150
# A smaller share of divergent draws moves the limits of a 95% band by less than their Monte Carlo error.
_MOST_DIVERGENT = 0.02
# Chains start this many standard errors from a mode, in every direction, if the density exists there.
_JITTERS = (0.3, 0.03, 0.003, 0.0)


class PosteriorResults(Draws):
    """Draws from the posterior, with the attributes of a bootstrap and the diagnostics of Vehtari et al. (2021).

    Attributes
    ----------
    params : DataFrame
        One row for each draw, and one column for each parameter.
    r_hat, ess_bulk, ess_tail : Series
        For each free parameter: the rank-normalized split R-hat, which is near 1 if the chains agree; and the numbers
        of independent draws that would be worth as much for its centre, and for its 5% and 95% quantiles.
    n_chains, n_divergent : int
        The number of chains, and of the draws that follow a step whose integration error was very large.
    notes : list of str
        The doubts that these raise.
    """

    def __init__(self, estimate: pd.Series, free: np.ndarray, chains: Chains, count: int) -> None:
        self.n_chains, length, _ = chains.draws.shape
        values = np.tile(estimate, (count, 1))
        values[:, free] = chains.draws.swapaxes(0, 1).reshape(self.n_chains * length, -1)[:count]
        params = pd.DataFrame(values, pd.RangeIndex(count, name="draw"), estimate.index)
        super().__init__(estimate, params, count, "posterior")
        self._chains = Chains(*(part[:, : count // self.n_chains] for part in chains))
        self._diagnostics = table = pd.DataFrame(diagnose(self._chains.draws), estimate.index[free])
        self.r_hat, self.ess_bulk, self.ess_tail = (table[name] for name in ("r_hat", "ess_bulk", "ess_tail"))
        self.n_divergent = int(chains.diverged.T.ravel()[:count].sum())
        self.notes = self._doubts()

    def _doubts(self) -> list[str]:
        found, worth, unmixed = [], np.minimum(self.ess_bulk, self.ess_tail), self.r_hat[self.r_hat > _MOST_R_HAT]
        if len(unmixed):
            found.append(
                f"The chains disagree: R-hat is up to {unmixed.max():.2f} for {listing(list(unmixed.index))}. Do not "
                "rely on these draws. Take more, and if that does not help, a lower order or a tighter prior."
            )
        elif worth.min() < _LEAST_ESS:
            found.append(
                f"The effective sample size is as low as {worth.min():.0f}, for {worth.idxmin()}, so the limits of "
                "bands are rough. Take more draws."
            )
        if self.n_divergent > _MOST_DIVERGENT * self.n_boot:
            found.append(
                f"{self.n_divergent} of {self.n_boot} draws follow a divergent step, so the chains may miss a narrow "
                "part of the posterior. Take a lower order or a tighter prior."
            )
        return found

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mode ``coef``, the posterior's ``mean``, ``std err`` and interval, and the diagnostics."""
        table = super().summary_frame(alpha)
        table.insert(1, "mean", self.params.mean())
        return table.join(self._diagnostics)

    def to_xarray(self) -> Any:
        """Return an ``xarray.Dataset`` with a variable for each free parameter, by ``chain`` and ``draw``.

        ArviZ takes it as a posterior. Its chains are equally long, so it leaves out the last ``draws % n_chains``.
        """
        draws, axes = self._chains.draws, ("chain", "draw")
        variables = {name: (axes, draws[:, :, j].copy()) for j, name in enumerate(self._diagnostics.index)}
        coords = {axis: np.arange(size) for axis, size in zip(axes, draws.shape, strict=False)}
        return import_xarray().Dataset(variables, coords, {"n_divergent": self.n_divergent})

    def __repr__(self) -> str:
        head = f"posterior: {self.n_boot} draws from {self.n_chains} chains, {self.n_divergent} divergent"
        return "\n".join([head, str(self.summary_frame()), *self.notes])


class _Posterior:
    """The log density in the objective's coordinates, which adds the Jacobian of their map to the parameters."""

    def __init__(self, objective: StructuredObjective) -> None:
        coordinates, prior = objective.coordinates, objective.prior and objective.prior.in_entries(objective.structure)
        self._batch = batch_of(objective.under(prior))
        powers = coordinates.jacobian_powers
        # The objective is a density in the noise's standard deviations already.
        powers[np.intersect1d(objective.structure.patterns.obs_cov, coordinates.roots)] -= 1
        self.positive, self.even = np.flatnonzero(powers), coordinates.roots[powers[coordinates.roots] == 0]
        self._powers = powers[self.positive]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, gradients), roots = self._batch.at_coordinates(x), x[:, self.positive]
        gradients[:, self.positive] += self._powers / roots
        return np.fmax(values + np.log(roots) @ self._powers, -np.inf), gradients


def _run(
    objective: StructuredObjective, modes: np.ndarray, root: np.ndarray, length: int, rng: np.random.Generator
) -> Chains:
    """Run a chain from near each of the `modes`, given as coordinates, and return the draws of the parameters."""
    density, starts = _Posterior(objective), np.full(modes.shape, np.nan)
    for jitter in _JITTERS:
        near = modes + jitter * rng.standard_normal(modes.shape) @ root.T
        near[:, density.positive] = np.abs(near[:, density.positive])
        with np.errstate(all="ignore"):
            is_new = np.isnan(starts[:, 0]) & np.isfinite(density(near)[0])
        starts[is_new] = near[is_new]
    if np.isnan(starts).any():
        raise Infeasible("the posterior density is zero at the estimates")
    with stage("Draws", length):
        draws, diverged = run_chains(density, starts, root, density.even, length, rng)
    return Chains(np.apply_along_axis(objective.coordinates.constrain, 2, draws), diverged)


def sample_posterior(
    objective: StructuredObjective,
    estimate: pd.Series,
    free: np.ndarray,
    modes: Sequence[np.ndarray],
    count: int,
    n_jobs: int | None,
    rng: Seed,
) -> tuple[PosteriorResults, list[Note]]:
    """Return `count` draws of the parameters `free` of `estimate`, and the doubts about them.

    The chains start at the `modes` in proportion to their densities, so that R-hat shows if they cannot pass between.
    """
    n_runs = max(isqrt(count // _DRAWS_PER_RUN), 1)
    try:
        with serial_blas():
            root = Neighbourhood(objective, estimate.to_numpy()[free]).error_root()
            values = np.array([objective.value(mode[free]) for mode in modes])
        weights = np.exp(values - values.max()).cumsum()
        chosen = np.searchsorted(weights, (np.arange(_CHAINS) + 0.5) / _CHAINS * weights[-1])
        starts = objective.coordinates.unconstrain(np.array(modes)[chosen][:, free])
        length, seeds = -(-count // (n_runs * _CHAINS)), as_generator(rng).integers(2**63, size=n_runs)
        tasks = [(objective, starts, root, length, np.random.default_rng(seed)) for seed in seeds]
        runs = run_all(_run, tasks, n_jobs, "Runs")
    except (Infeasible, np.linalg.LinAlgError) as error:
        raise ValueError(f"there are no draws: {error}. Check the fit's own summary()") from None
    results = PosteriorResults(estimate, free, Chains(*map(np.concatenate, zip(*runs, strict=True))), count)
    return results, [Note(text, "ConvergenceWarning") for text in results.notes]
