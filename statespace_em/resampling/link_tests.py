"""Tests and intervals for links from refits to rearranged data: functions that VAR results take as their methods."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, ValueWarning

from statespace_em.analysis.links import LinkIntervals, LinkStatistic, LinkTest, read_statistic
from statespace_em.analysis.measures import Process
from statespace_em.base.results import Estimate
from statespace_em.base.results_adapter import unwrap
from statespace_em.base.var_measures import VARResults, doubt_magnitudes
from statespace_em.data.arguments import check_count, listing
from statespace_em.data.checks import check_memory
from statespace_em.data.labels import OWN_RATE
from statespace_em.engine import Dataset, serial_blas
from statespace_em.resampling import rearrange
from statespace_em.resampling.replicates import replicate
from statespace_em.runtime.parallel import Seed, as_generator, count_workers
from statespace_em.runtime.progress import showing

Draw = Callable[[np.random.Generator], list[Dataset]]
# With fewer distinct arrangements than this, no p-value reaches 0.05.
_FEWEST = 20
_ALL_LINKS = " A flagged link speaks against that; it is no test of one direct link given the others."
_NULLS = {
    "trials": "all channels are independent, apart from the regressors and a response that is the same in every trial."
    + _ALL_LINKS,
    "shift": "all channels are independent and stationary, apart from the regressors." + _ALL_LINKS,
    "permutation": "the trials of both conditions come from one distribution. A flagged link speaks against that; "
    "a difference in power, noise or evoked response can flag it too.",
}


class RefittingResults(VARResults, Protocol):
    """What these functions need, beyond the model's data, labels and options."""

    _estimate: Estimate

    def _refitter(self, anchor: Dataset | None = None, is_surrogate: bool = False) -> Callable[[Dataset], Process]:
        """Return a function that fits any panels, pickles, can be shared by threads, and fails by ValueError.

        It starts from these estimates. With an `anchor` it must not know them: its start and any prior come from the
        anchor, which is one surrogate if `is_surrogate`, and otherwise the trials of two conditions.
        """


@dataclass(frozen=True)
class _Measurement:
    """The statistic of each condition, of which there are one or two: the one path for real and rearranged data."""

    fit: Callable[[Dataset], Process]
    statistic: LinkStatistic

    def __call__(self, parts: list[Dataset]) -> np.ndarray | None:
        try:
            value = np.array([self.statistic(self.fit(part)) for part in parts])
        except (ValueError, np.linalg.LinAlgError):
            return None
        return value if np.isfinite(value).all() else None


def _request(
    self: RefittingResults,
    measure: str,
    band: Any,
    frequencies: ArrayLike | None,
    fs: float,
    count: int,
    n_jobs: int | None,
) -> tuple[LinkStatistic, Process]:
    count_workers(n_jobs)
    if self.model.k_endog < 2:
        raise ValueError("a link needs two channels, and the model has one")
    statistic = read_statistic(measure, band, frequencies, self.model._observations.labels.rate(fs))
    process = self._process(1)
    size = self.model.k_endog**2 * (1 if process.times is None else len(process.times))
    size *= 1 if statistic.band else len(statistic.frequencies)
    check_memory(48.0 * count * size, f"keeping {count:,} replicates", "Pass a band, or fewer frequencies.")
    return statistic, process


def _run(
    fits: list[RefittingResults],
    measurement: _Measurement,
    draw: Draw,
    count: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    disp: bool | None,
    label: str,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the statistic of the data behind `fits`, that of the replicates that converged, and how many did not."""
    processes = [one._process(1) for one in fits]
    own = np.array([measurement.statistic(one) for one in processes])
    for process in processes if measurement.statistic.measure == "spectral_granger" else ():
        doubt_magnitudes(process.sigma_u, 3)
    with serial_blas(), showing(False):
        value = measurement([one.model._dataset for one in fits])
    if value is None:
        raise ValueError("fitted as the replicates are, the data themselves do not converge; check the fit's summary()")
    links = ~np.eye(value.shape[-1], dtype=bool)
    if (apart := np.abs(value - own)[..., links].max()) > 0.05 * own[..., links].max() + 1e-12:
        text = (
            f"Fitted as the replicates are, the data give values up to {apart:.2g} from those of these results, which "
            "are at another maximum or at none. `value` holds what was judged. A lower order, or EmbeddedVAR's "
            "prior_sd=0.5, makes several maxima rarer."
        )
        warnings.warn(text, EstimationWarning, stacklevel=3)
    with showing(disp):
        found = [one for one in replicate(draw, measurement, count, rng, n_jobs, label) if one is not None]
    if len(found) < 2:
        raise ValueError(f"only {len(found)} of {count} refits converged; check the fit's own summary()")
    if len(found) < count:
        fate = "are left out" if label == "Bootstrap" else "count as more extreme than the data"
        warnings.warn(f"{count - len(found)} of {count} refits failed, and {fate}.", ConvergenceWarning, stacklevel=3)
    return value, np.array(found), count - len(found)


def _check_distinct(distinct: int, count: int, what: str, advice: str) -> None:
    if distinct < _FEWEST:
        raise ValueError(f"{what} in only {distinct} distinct ways, so no p-value could reach 0.05; {advice}")
    if distinct <= count:
        text = f"{what.capitalize()} in only {distinct} distinct ways, so p-values stay above about 1/{distinct}."
        warnings.warn(text, ValueWarning, stacklevel=4)


def _lone_trials(data: Dataset) -> list[int]:
    return [group[0] for group in rearrange.equally_long(data) if len(group) == 1]


def _shuffles(data: Dataset, count: int) -> Draw:
    what, advice = "trials of equal length can be paired", 'it takes at least 4 of them, or method="shift"'
    _check_distinct(rearrange.count_shuffles(data), count, what, advice)
    if lone := _lone_trials(data):
        text = f"{len(lone)} trials have a length of their own and stay in place, which costs the test power."
        warnings.warn(text, ValueWarning, stacklevel=3)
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
    _check_distinct(distinct, count, "two channels can be shifted", advice)
    return partial(rearrange.shifted, data, apart)


def surrogate_test(
    self: RefittingResults,
    measure: str = "spectral_granger",
    band: tuple[float, float] | None = None,
    *,
    frequencies: ArrayLike | None = None,
    fs: float = OWN_RATE,
    n_surrogates: int = 199,
    method: str | None = None,
    min_shift: int | None = None,
    n_jobs: int | None = None,
    rng: Seed = None,
    disp: bool | None = None,
) -> LinkTest:
    """Test every link against refits to surrogates, in which the channels are out of step with each other.

    The null hypothesis is that all channels are independent. So this is no test of one direct link given the others:
    where some channels are coupled, the surrogates need not show how an absent link varies.

    Parameters
    ----------
    measure : {"spectral_granger", "gpdc", "pdc", "dtf", "coherence", "partial_coherence"}
        The measure of a link.
    band : (low, high), optional
        Judge the measure's average over this band, in the units of `fs`. Without one, each frequency is judged.
    frequencies, fs
        As in `spectrum`. `frequencies` is for use without a band.
    n_surrogates : int
        The smallest p-value is ``1 / (n_surrogates + 1)``.
    method : {"trials", "shift"}, optional
        ``"trials"`` shuffles each channel's trials among those of equal length, which keeps an evoked response.
        ``"shift"`` rotates each channel in time, within each panel. The default is the first if the data allow it.
    min_shift : int, optional
        The fewest rows by which any two channels are shifted against each other; it should outlast their memory. By
        default the shortest series' length over four times the channels, and at least twice the order.
    n_jobs : int, optional
        Workers, through joblib. The result does not depend on it.
    rng : int or numpy.random.Generator, optional
        Seed; 0 by default.
    disp : bool, optional
        Whether to show progress. By default a terminal or notebook shows it after three seconds.

    Returns
    -------
    LinkTest
        With ``value``, ``pvalue``, the family-wise ``pvalue_corrected``, and ``plot_matrix``.
    """
    count, data, generator = check_count("n_surrogates", n_surrogates, 2), self.model._dataset, as_generator(rng)
    statistic, process = _request(self, measure, band, frequencies, fs, count, n_jobs)
    if method is None:
        can_shuffle = rearrange.count_shuffles(data) >= _FEWEST and 2 * data.lengths[_lone_trials(data)].sum() < len(
            data.y
        )
        method = "trials" if can_shuffle and min_shift is None else "shift"
    if method not in ("trials", "shift"):
        raise ValueError(f'method must be "trials" or "shift", not {method!r}')
    if method == "trials" and min_shift is not None:
        raise ValueError('min_shift belongs to method="shift"')
    draw = _shuffles(data, count) if method == "trials" else _shifts(data, self.model.order, min_shift, count)
    # A start at the estimates would favour the real data. One from a further surrogate is alike for all.
    measurement = _Measurement(self._refitter(draw(generator)[0], True), statistic)
    found = _run([self], measurement, draw, count, generator, n_jobs, disp, "Surrogates")
    return LinkTest(statistic, process, *found, method, _NULLS[method])


def resample_trials(
    self: RefittingResults,
    measure: str = "spectral_granger",
    band: tuple[float, float] | None = None,
    *,
    frequencies: ArrayLike | None = None,
    fs: float = OWN_RATE,
    n_boot: int = 199,
    n_jobs: int | None = None,
    rng: Seed = None,
    disp: bool | None = None,
) -> LinkIntervals:
    """Find intervals for every link, by refitting trials that are drawn with replacement.

    They need independent trials from one distribution, but not a true model. They are no test: a measure is never
    negative, so the interval of an absent link excludes 0 too.

    Parameters
    ----------
    measure, band, frequencies, fs, n_jobs, rng, disp
        As in `surrogate_test`.
    n_boot : int
        Number of replicates.

    Returns
    -------
    LinkIntervals
        With ``value``, ``bse``, ``conf_int`` and ``to_frame``.
    """
    count, data = check_count("n_boot", n_boot, 2), self.model._dataset
    statistic, process = _request(self, measure, band, frequencies, fs, count, n_jobs)
    if (trials := len(data.lengths)) < 5:
        raise ValueError(
            f"resampling needs at least 5 trials, not {trials}; cut the data into epochs, or use bootstrap"
        )
    if trials < 20:
        warnings.warn(f"Intervals from only {trials} trials are too narrow.", ValueWarning, stacklevel=2)
    measurement, draw = _Measurement(self._refitter(), statistic), partial(rearrange.with_replacement, data)
    value, found, n_failed = _run([self], measurement, draw, count, as_generator(rng), n_jobs, disp, "Bootstrap")
    return LinkIntervals(statistic, process, value[0], found[:, 0], n_failed)


def _same(a: Any, b: Any) -> bool:
    a, b = (one.tolist() if isinstance(one, np.ndarray) else one for one in (a, b))
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if all(isinstance(one, list | tuple) for one in (a, b)):
        return len(a) == len(b) and all(map(_same, a, b))
    return not any(isinstance(one, list | tuple) for one in (a, b)) and np.array_equal(a, b)


def _check_alike(first: RefittingResults, second: Any) -> None:
    if type(second) is not type(first):
        raise TypeError(
            f"other must be the results of another {type(first.model).__name__}, not {type(second).__name__}"
        )
    ours, theirs = (
        {
            "the channels or their order": one.model._observations.labels.columns.tolist(),
            "the sampling rate": one.model._observations.labels.fs,
            "the regressors": one.model._observations.exog_columns.tolist(),
            **one.model._options,
            "the fixed parameters": one._estimate.fixed,
        }
        for one in (first, second)
    )
    if differing := [name for name in ours if not _same(ours[name], theirs[name])]:
        raise ValueError(f"the two conditions need one model, but differ in {listing(differing)}")
    trials = [
        {part.tobytes() for part in np.split(one.model._dataset.y, one.model._dataset.starts[1:-1])}
        for one in (first, second)
    ]
    if shared := trials[0] & trials[1]:
        raise ValueError(f"the two conditions share {len(shared)} trials; each trial must belong to one of them")


def compare_conditions(
    self: RefittingResults,
    other: Any,
    measure: str = "spectral_granger",
    band: tuple[float, float] | None = None,
    *,
    frequencies: ArrayLike | None = None,
    fs: float = OWN_RATE,
    n_permutations: int = 199,
    n_jobs: int | None = None,
    rng: Seed = None,
    disp: bool | None = None,
) -> LinkTest:
    """Test every link for a difference between two conditions, by dealing their trials out afresh.

    The null hypothesis is that the trials of both come from one distribution. The test is two-sided, and unpaired.

    Parameters
    ----------
    other : results
        The same model, fitted to the other condition's trials. Their number may differ.
    measure, band, frequencies, fs, n_jobs, rng, disp
        As in `surrogate_test`.
    n_permutations : int
        The smallest p-value is ``1 / (n_permutations + 1)``. Each takes two fits.

    Returns
    -------
    LinkTest
        Its ``value`` is this condition's measure less the other's.
    """
    count, other, generator = check_count("n_permutations", n_permutations, 2), unwrap(other), as_generator(rng)
    _check_alike(self, other)
    statistic, process = _request(self, measure, band, frequencies, fs, count, n_jobs)
    data = rearrange.pooled(self.model._dataset, other.model._dataset)
    ours, total = len(self.model._dataset.lengths), len(data.lengths)
    # Between equally many trials, a split and its mirror image are equally extreme.
    distinct = math.comb(total, ours) // (1 + (2 * ours == total))
    _check_distinct(distinct, count, f"{ours} and {total - ours} trials can be dealt", "cut the data into more epochs")
    # A start at either condition's estimates would favour the real split. That of all trials is alike for all.
    measurement, draw = _Measurement(self._refitter(data), statistic), partial(rearrange.dealt, data, ours)
    found = _run([self, other], measurement, draw, count, generator, n_jobs, disp, "Permutations")
    return LinkTest(statistic, process, *found, "permutation", _NULLS["permutation"])
