"""The bootstrap of a fitted model, and its results."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statespace_em.data.arguments import check_level
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.resampling.replicates import Refitter, generate, replicate
from statespace_em.runtime.parallel import Seed, as_generator


class BootstrapResults:
    """Estimates from resampled data.

    Attributes
    ----------
    params : DataFrame
        One row for each replicate that converged, labelled by its number, and one column for each parameter.
    n_boot, n_failed : int
        Replicates drawn, and those left out because their fit failed.
    method : str
        ``"innovations"`` or ``"parametric"``.
    """

    def __init__(self, estimate: pd.Series, params: pd.DataFrame, n_boot: int, method: str) -> None:
        self._estimate, self.params, self.method = estimate, params, method
        self.n_boot, self.n_failed = n_boot, n_boot - len(params)

    @property
    def bse(self) -> pd.Series:
        """Standard deviations of the replicates."""
        return self.params.std()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the replicates."""
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals of level 1 - `alpha`, with the lower limit in column 0."""
        check_level(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their bootstrap standard errors and intervals."""
        limits = self.conf_int(alpha)
        return pd.DataFrame({"coef": self._estimate, "std err": self.bse, "lower": limits[0], "upper": limits[1]})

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
    values, start = np.tile(estimate, (n_boot, 1)), estimate.to_numpy()[free]
    if errors is not None:
        own = np.ma.masked_invalid(errors)
        errors = ((own - own.mean(axis=0)) / own.std(axis=0)).filled(np.nan)
    refitter = Refitter(objective, start)
    work = partial(_refit_generated, refitter, errors)
    values[:, free] = replicate(work, refitter.n_together, n_boot, as_generator(rng), n_jobs, "Bootstrap")
    params = pd.DataFrame(values, pd.RangeIndex(n_boot, name="replicate"), estimate.index).dropna()
    if len(params) < 2:
        raise ValueError(f"only {len(params)} of {n_boot} bootstrap fits converged; check the fit's own summary()")
    if len(params) < n_boot:
        message = f"{n_boot - len(params)} of {n_boot} bootstrap fits did not converge and are left out."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return BootstrapResults(estimate, params, n_boot, "parametric" if errors is None else "innovations")
