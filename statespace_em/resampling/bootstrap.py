"""The bootstrap of a fitted model, and its results."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.resampling.draws import Draws
from statespace_em.resampling.replicates import Refitter, generate, replicate, standardize
from statespace_em.runtime.parallel import Seed, as_generator


class BootstrapResults(Draws):
    """Estimates from resampled data.

    Attributes
    ----------
    params : DataFrame
        One row for each replicate that converged, labelled by its number, and one column for each parameter.
    n_boot, n_failed : int
        Replicates drawn, and those left out because their fit failed.
    method : str
        ``"innovations"``, ``"parametric"`` or ``"subjects"``.
    """

    def __repr__(self) -> str:
        return f"{self.method} bootstrap: {self.n_boot} replicates, {self.n_failed} failed\n{self.summary_frame()}"


def _refit_generated(refitter: Refitter, errors: np.ndarray | None, rngs: list[np.random.Generator]) -> np.ndarray:
    return refitter(generate(refitter.objective, refitter.start, errors, rngs))


def bootstrap(
    objective: StructuredObjective,
    estimate: pd.Series,
    free: np.ndarray,
    errors: np.ndarray | None,
    n_boot: int,
    n_jobs: int | None,
    rng: Seed,
) -> BootstrapResults:
    """Refit the parameters `free` of `estimate` to data made from the standardized `errors`, or from Gaussian ones."""
    if errors is not None:
        errors = standardize(errors)
    refitter = Refitter(objective, estimate.to_numpy()[free])
    work = partial(_refit_generated, refitter, errors)
    found = replicate(work, refitter.n_together, n_boot, as_generator(rng), n_jobs, "Bootstrap")
    return collect(estimate, free, found, "parametric" if errors is None else "innovations", stacklevel=4)


def collect(
    estimate: pd.Series, free: np.ndarray, found: list[np.ndarray], method: str, stacklevel: int = 3
) -> BootstrapResults:
    """Return the results of the replicates `found` of the parameters `free`. Those that are NaN have failed."""
    values, n_boot = np.tile(estimate, (len(found), 1)), len(found)
    values[:, free] = found
    params = pd.DataFrame(values, pd.RangeIndex(n_boot, name="replicate"), estimate.index).dropna()
    if len(params) < 2:
        raise ValueError(f"only {len(params)} of {n_boot} bootstrap fits converged; check the fit's own summary()")
    if len(params) < n_boot:
        message = f"{n_boot - len(params)} of {n_boot} bootstrap fits did not converge and are left out."
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
    return BootstrapResults(estimate, params, n_boot, method)
