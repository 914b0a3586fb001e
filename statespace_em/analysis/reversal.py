"""Time-reversed Granger causality (Haufe et al. 2013; Winkler et al. 2016), with a jackknife over blocks of rows.

Mixtures of unrelated sources, and white noise, have cross-covariances that are symmetric in the lag. A regression on
the past then equals one on the future, whether or not a VAR describes the data. So both are by least squares, from the
same moments: the test needs no model of the noise, and a prior or a choice between maxima would break the symmetry.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from statespace_em.analysis.links import LinkStatistic, LinkTest, adjusted
from statespace_em.analysis.measures import Process
from statespace_em.data.checks import check_memory
from statespace_em.engine import TOO_NARROW, Dataset

_HYPOTHESIS = (
    "a pair's net Granger causality is the same with time reversed, as it is for mixtures of unrelated sources. A "
    "flagged link leads in time; it may be indirect, or belong to sources that leak into these channels."
)
# Moments whose smallest eigenvalue is below this share of their largest leave the regression about two digits.
_SINGULAR = 1e-14


def rows_with_lags(data: Dataset, order: int) -> np.ndarray:
    """Return the complete rows that follow `order` complete rows of their panel."""
    return np.concatenate([np.empty(0, int), *(np.arange(first + order, first + count) for first, count in data.runs)])


def _block_moments(data: Dataset, order: int, n_blocks: int) -> np.ndarray:
    """Return the products of a standardized row and its lags, newest first, summed over each block of rows."""
    rows, width = rows_with_lags(data, order), (order + 1) * data.y.shape[1]
    if len(rows) < (least := 2 * max(width, n_blocks)):
        raise ValueError(
            f"time reversal needs at least {least} complete rows that follow {order} complete rows, and there are "
            f"{len(rows)}. Use more data, fewer channels or blocks, or a lower order; drop channels with many gaps"
        )
    check_memory(32.0 * n_blocks * width**2, "time reversal", "Use fewer blocks, channels or lags.")
    y = data.centred(0, len(data.y))
    y /= y[rows].std(axis=0) + 1e-150
    windows = (y[block[:, None] - np.arange(order + 1)].reshape(-1, width) for block in np.array_split(rows, n_blocks))
    return np.array([one.T @ one for one in windows])


def _regressions(moments: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and error covariances of the VARs forwards and backwards in time."""
    sizes = np.linalg.eigvalsh(moments)
    if not sizes[0] > _SINGULAR * sizes[-1]:
        raise ValueError(
            f"time reversal has no answer. Either a channel is flat, or repeats others, in most rows; or {TOO_NARROW}"
        )
    backwards = np.arange(len(moments)).reshape(-1, n)[::-1].ravel()
    both = np.array([moments, moments[np.ix_(backwards, backwards)]])
    slopes = np.linalg.solve(both[:, n:, n:], both[:, n:, :n])
    errors = both[:, :n, :n] - both[:, :n, n:] @ slopes
    return slopes.reshape(2, -1, n, n).mT, (errors + errors.mT) / 2


class ReversalTest(LinkTest):
    """A `LinkTest` of which channel of each pair leads. ``time_reversed_granger`` creates these.

    `value` is the net Granger causality from source to target, less the same with time reversed; the opposite link has
    its negative. A pair has one two-sided p-value, which stands at the positive direction, and the other has 1. Each of
    the `replicates` leaves out one block of rows.

    Attributes
    ----------
    bse : ndarray
        The jackknife's standard errors of `value`.
    """

    method, null_hypothesis = "jackknife", _HYPOTHESIS
    _title, _contrast = "Time-reversal test", "time-reversed net "

    def __init__(
        self, statistic: LinkStatistic, process: Process, data: Dataset, n_blocks: int, correction: str
    ) -> None:
        """Test the `data` at the order of `process`, which also gives the labels."""
        order, n = process.coefs.shape[:2]
        blocks = _block_moments(data, order, n_blocks)
        total = blocks.sum(axis=0)
        coefs, covs = map(np.concatenate, zip(*(_regressions(total - one, n) for one in (0, *blocks)), strict=True))
        # A stack of VARs is measured at once, as those of a time-varying model are.
        found = statistic(replace(process, coefs=coefs, sigma_u=covs, times=pd.RangeIndex(len(coefs))))
        net = found - found.mT
        contrasts = net[::2] - net[1::2]
        super().__init__(statistic, process, contrasts[0], contrasts[1:], 0)
        self.bse, self.correction = np.sqrt(n_blocks - 1) * self.replicates.std(axis=0), correction
        pairs = 2 * stats.t.sf(np.abs(self.value) / np.where(self.bse > 0, self.bse, np.inf), n_blocks - 1)
        self.pvalue, self.pvalue_corrected = (
            np.where(self.value > 0, one, 1.0) for one in (pairs, adjusted(pairs, correction, is_directed=False))
        )

    @property
    def _least_pvalue(self) -> float:
        return 0.0
