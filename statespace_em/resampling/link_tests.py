"""The replicates behind the tests of links: which rearrangements the data allow, and the measure on each."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, ValueWarning

from statespace_em.analysis.geweke import doubt_magnitudes
from statespace_em.analysis.links import LinkStatistic
from statespace_em.analysis.measures import Process
from statespace_em.data.arguments import check_count
from statespace_em.engine import Dataset, serial_blas
from statespace_em.resampling import rearrange
from statespace_em.resampling.replicates import replicate
from statespace_em.runtime.progress import showing

Draw = Callable[[np.random.Generator], list[Dataset]]
# With fewer distinct arrangements than this, no p-value reaches 0.05.
_FEWEST = 20
_ALL_LINKS = " A flagged link speaks against that; it is no test of one direct link given the others."
ALL_TIMES = (
    " The hypothesis is about whole trials, so a flagged time is no test of that time alone. For when a link changes, "
    "see compare_baseline."
)
NULL_HYPOTHESES = {
    "trials": "all channels are independent, apart from the regressors and a response that is the same in every trial."
    + _ALL_LINKS,
    "shift": "all channels are independent and stationary, apart from the regressors." + _ALL_LINKS,
    "permutation": "the trials of both conditions come from one distribution. A flagged link speaks against that; "
    "a difference in power, noise or evoked response can flag it too.",
}


class Fits(Protocol):
    """Fits a VAR to any panels. It pickles, and threads can share it."""

    @property
    def n_together(self) -> int:
        """How many data sets are worth passing at once."""

    def __call__(self, datasets: list[Dataset]) -> list[Process | None]:
        """Return the VAR of each data set, or None where the fit fails."""


@dataclass(frozen=True)
class Measurement:
    """The statistic of each condition, of which there are one or two: the one path for real and rearranged data."""

    fit: Fits
    statistic: LinkStatistic

    def __call__(self, replicates: list[list[Dataset]]) -> list[np.ndarray | None]:
        """Return the statistics of each replicate's conditions, or None if a fit fails."""
        processes = iter(self.fit([part for parts in replicates for part in parts]))
        return [self._of([next(processes) for _ in parts]) for parts in replicates]

    def of_draws(self, draw: Draw, rngs: list[np.random.Generator]) -> list[np.ndarray | None]:
        """Return the statistics of the replicate that each generator draws."""
        return self([draw(rng) for rng in rngs])

    def _of(self, processes: list[Process | None]) -> np.ndarray | None:
        try:
            value = np.array([self.statistic(process) for process in processes if process is not None])
        except (ValueError, np.linalg.LinAlgError):
            return None
        return value if len(value) == len(processes) and np.isfinite(value).all() else None


def measure_replicates(
    fits: list[tuple[Process, Dataset]],
    measurement: Measurement,
    draw: Draw,
    count: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    disp: bool | None,
    label: str,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the statistic of the data of `fits`, that of the replicates that converged, and how many did not."""
    processes = [process for process, _ in fits]
    own = np.array([measurement.statistic(one) for one in processes])
    for process in processes if measurement.statistic.measure == "spectral_granger" else ():
        doubt_magnitudes(process.sigma_u, 3)
    with serial_blas(), showing(False):
        (value,) = measurement([[data for _, data in fits]])
    if value is None:
        raise ValueError("fitted as the replicates are, the data themselves do not converge; check the fit's summary()")
    links = ~np.eye(value.shape[-1], dtype=bool)
    if (apart := np.abs(value - own)[..., links].max()) > 0.05 * np.abs(own[..., links]).max() + 1e-12:
        text = (
            f"Fitted as the replicates are, the data give values up to {apart:.2g} from those of these results, which "
            "are at another maximum or at none. `value` holds what was judged. A lower order, or a prior, "
            "makes several maxima rarer."
        )
        warnings.warn(text, EstimationWarning, stacklevel=3)
    with showing(disp):
        drawn = replicate(partial(measurement.of_draws, draw), measurement.fit.n_together, count, rng, n_jobs, label)
    found = [one for one in drawn if one is not None]
    if len(found) < 2:
        raise ValueError(f"only {len(found)} of {count} refits converged; check the fit's own summary()")
    if len(found) < count:
        fate = "are left out" if label == "Bootstrap" else "count as more extreme than the data"
        warnings.warn(f"{count - len(found)} of {count} refits failed, and {fate}.", ConvergenceWarning, stacklevel=3)
    return value, np.array(found), count - len(found)


def check_arrangements(distinct: int, count: int, what: str, advice: str, stacklevel: int = 4) -> None:
    """Refuse too few `distinct` arrangements of the data, and warn if `count` replicates would exhaust them."""
    if distinct < _FEWEST:
        raise ValueError(f"{what} in only {distinct} distinct ways, so no p-value could reach 0.05; {advice}")
    if distinct <= count:
        text = f"{what.capitalize()} in only {distinct} distinct ways, so p-values stay above about 1/{distinct}."
        warnings.warn(text, ValueWarning, stacklevel=stacklevel + 1)


def _lone_trials(data: Dataset) -> list[int]:
    return [group[0] for group in rearrange.equally_long(data) if len(group) == 1]


def _shuffles(data: Dataset, count: int) -> Draw:
    what, advice = "trials of equal length can be paired", 'it takes at least 4 of them, or method="shift"'
    check_arrangements(rearrange.count_shuffles(data), count, what, advice)
    if lone := _lone_trials(data):
        text = f"{len(lone)} trials have a length of their own and stay in place, which costs the test power."
        warnings.warn(text, ValueWarning, stacklevel=4)
    return partial(rearrange.shuffled, data)


def _shifts(data: Dataset, order: int, min_shift: int | None, count: int) -> Draw:
    n, rows = data.y.shape[1], int(data.lengths.min())
    apart = max(2 * order, rows // (4 * n)) if min_shift is None else check_count("min_shift", min_shift, order + 1)
    advice = 'use method="trials", longer series or a smaller min_shift'
    if rows < 2 * n * apart:
        raise ValueError(
            f"shifting {n} channels at least {apart} rows apart takes {2 * n * apart} rows, but the shortest series "
            f"has {rows}; {advice}"
        )
    distinct = math.prod(length - 2 * apart + 1 for length in data.lengths.tolist())
    check_arrangements(distinct, count, "two channels can be shifted", advice)
    return partial(rearrange.shifted, data, apart)


def choose_surrogates(
    data: Dataset, order: int, method: str | None, min_shift: int | None, count: int
) -> tuple[str, Draw]:
    """Return the method, which by default shuffles trials if the data allow it, and the function that draws by it."""
    if method is None:
        can_shuffle = rearrange.count_shuffles(data) >= _FEWEST and 2 * data.lengths[_lone_trials(data)].sum() < len(
            data.y
        )
        method = "trials" if can_shuffle and min_shift is None else "shift"
    if method not in ("trials", "shift"):
        raise ValueError(f'method must be "trials" or "shift", not {method!r}')
    if method == "trials" and min_shift is not None:
        raise ValueError('min_shift belongs to method="shift"')
    return method, _shuffles(data, count) if method == "trials" else _shifts(data, order, min_shift, count)
