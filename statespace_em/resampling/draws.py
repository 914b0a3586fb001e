"""What a bootstrap and a sample from the posterior share: a table of parameter vectors."""

import numpy as np
import pandas as pd

from statespace_em.data.arguments import check_level, listing


class Draws:
    """Parameter vectors whose spread shows the uncertainty of an estimate.

    Attributes
    ----------
    params : DataFrame
        One row for each draw, and one column for each parameter.
    n_boot, n_failed : int
        The draws that were asked for, and those left out because their fit failed.
    method : str
        How they were made.
    """

    def __init__(self, estimate: pd.Series, params: pd.DataFrame, n_boot: int, method: str) -> None:
        self._estimate, self.params, self.method = estimate, params, method
        self.n_boot, self.n_failed = n_boot, n_boot - len(params)

    @property
    def bse(self) -> pd.Series:
        """Standard deviations of the draws."""
        return self.params.std()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the draws."""
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals of level 1 - `alpha`, with the lower limit in column 0."""
        return pd.DataFrame(np.column_stack(percentile_limits(self.params.to_numpy(), alpha)), self.params.columns)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with the standard errors and intervals of the draws."""
        limits = self.conf_int(alpha)
        return pd.DataFrame({"coef": self._estimate, "std err": self.bse, "lower": limits[0], "upper": limits[1]})

    def _for(self, names: list[str], params: np.ndarray) -> np.ndarray:
        """Return the draws as an array, if they are those of the estimates `params` with these `names`."""
        if list(self.params.columns) != names:
            which = listing(sorted(set(names) ^ set(self.params.columns))) or "their order"
            raise ValueError(f"draws come from another model, whose parameters differ in {which}")
        # The same fit, repeated on another machine, differs by a small part of a standard error.
        if (np.abs(self._estimate - params) > 0.01 * self.bse + 1e-9 * np.abs(params)).any():
            raise ValueError("draws come from a fit with other estimates; call sample or bootstrap on these results")
        return self.params.to_numpy()


def read_draws(draws: object, names: list[str], params: np.ndarray) -> np.ndarray:
    """Return the argument `draws` of the results with the estimates `params`, with a row for each draw."""
    if not isinstance(draws, Draws):
        raise TypeError(f"draws must be what sample() or bootstrap() returns, not {type(draws).__name__}")
    return draws._for(names, params)


def percentile_limits(values: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits of the central share 1 - `alpha` of the draws, which run down the first axis."""
    check_level(alpha)
    lower, upper = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
    return lower, upper
