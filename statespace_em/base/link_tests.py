"""The tests and intervals for links that refit a VAR to rearranged data, as methods of its results."""

import math
import warnings
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ValueWarning

from statespace_em.analysis.links import LinkIntervals, LinkStatistic, LinkTest, RearrangementTest, read_statistic
from statespace_em.analysis.measures import Process
from statespace_em.analysis.passband import advise_one_band
from statespace_em.base.estimate import Estimate
from statespace_em.base.mixing import mixing_notes
from statespace_em.base.results_adapter import unwrap
from statespace_em.base.var_measures import VARMeasures
from statespace_em.data.arguments import check_count, listing
from statespace_em.data.labels import OWN_RATE, is_same_rate
from statespace_em.engine import Dataset
from statespace_em.parameters.volatility import common_basis
from statespace_em.reporting.notes import Note, announce
from statespace_em.resampling import rearrange
from statespace_em.resampling.link_tests import (
    ALL_TIMES,
    NULL_HYPOTHESES,
    Fits,
    Measurement,
    check_arrangements,
    choose_surrogates,
    measure_replicates,
)
from statespace_em.runtime.parallel import Seed, as_generator, count_workers


def _same(a: Any, b: Any) -> bool:
    a, b = (one.tolist() if isinstance(one, np.ndarray) else one for one in (a, b))
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if all(isinstance(one, list | tuple) for one in (a, b)):
        return len(a) == len(b) and all(map(_same, a, b))
    return not any(isinstance(one, list | tuple) for one in (a, b)) and np.array_equal(a, b)


def _share_volatility(data: Dataset) -> bool:
    return len(common_basis(data)) == data.lengths[0]


class LinkTests(VARMeasures):
    """The base of VAR results that can be fitted again. A subclass implements `_refitter`."""

    _estimate: Estimate
    _traced: Any

    @abstractmethod
    def _refitter(self, anchor: Dataset | None = None, is_surrogate: bool = False) -> Fits:
        """Return what fits this model to rearranged data.

        It starts from these estimates. With an `anchor` it must not know them: its start and any prior come from the
        anchor, which is one surrogate if `is_surrogate`, and otherwise the trials of two conditions.
        """

    def _mixing_notes(self) -> list[Note]:
        return list(self._found_mixing)

    @cached_property
    def _found_mixing(self) -> list[Note]:
        # `forecasts_error` would leave two arrays of the data's size with the results after every summary.
        errors = self._traced("forecast")
        return mixing_notes(self._spec, np.subtract(self.model.endog, errors, out=errors), self.model.order)

    def _statistic(
        self,
        measure: str,
        band: Any,
        frequencies: ArrayLike | None,
        fs: float,
        count: int,
        n_jobs: int | None,
    ) -> tuple[LinkStatistic, Process]:
        count_workers(n_jobs)
        announce(self._filter_notes(), 3)
        statistic = read_statistic(measure, band, frequencies, self._frequency_range(fs))
        process = replace(self._process(1), positions=self._spec.labels.positions)
        statistic.check_size(process, count)
        return statistic, process

    def surrogate_test(
        self,
        measure: str = "spectral_granger",
        band: Any = None,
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

        The null hypothesis is that all channels are independent. So this is no test of one direct link given the
        others: where some channels are coupled, the surrogates need not show how an absent link varies. Nor, for a
        shared path, is it a test of each time alone; `compare_baseline` says when a link changes. Channels that
        mix the same sources, as by volume conduction, are not independent: use `time_reversed_granger` for those.

        Parameters
        ----------
        measure : {"spectral_granger", "gpdc", "pdc", "dtf", "coherence", "imaginary_coherence", "partial_coherence"}
            The measure of a link. The test of imaginary coherence is two-sided.
        band : (low, high), or a list or dict of such, optional
            Judge the measure's average over each band, in the units of `fs`. Several bands are an axis of the result,
            and the correction spans them. Without a band, each frequency is judged.
        frequencies, fs
            As in `spectrum`. `frequencies` is for use without a band.
        n_surrogates : int
            The smallest p-value is ``1 / (n_surrogates + 1)``.
        method : {"trials", "shift"}, optional
            ``"trials"`` shuffles each channel's trials among those of equal length, which keeps an evoked response.
            ``"shift"`` rotates each channel in time, within each panel. The default is the first if at least 4 trials
            can be shuffled, and they hold most of the rows. Gaps move with their channel. Regressors stay, and only
            what is left after least squares on them moves.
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
            With ``value``, ``pvalue``, the family-wise ``pvalue_corrected``, ``replicates``, ``plot_matrix`` and
            ``plot_network``.

        Notes
        -----
        The data are refitted exactly as the replicates are, and never from the estimates, which would favour them.
        ``value`` comes from that refit, and a warning says if it lies at another maximum than these results.
        """
        count, data, generator = check_count("n_surrogates", n_surrogates, 2), self._spec.dataset, as_generator(rng)
        statistic, process = self._statistic(measure, band, frequencies, fs, count, n_jobs)
        method, draw = choose_surrogates(data, self.model.order, method, min_shift, count)
        if self._spec.volatility is not None and (method == "shift" or not _share_volatility(data)):
            raise ValueError(
                "surrogates would move each channel away from its volatility. They need equally long trials with the "
                'same volatility in each, and method="trials"'
            )
        # A start at the estimates would favour the real data. One from a further surrogate is alike for all.
        measurement = Measurement(self._refitter(draw(generator)[0], True), statistic)
        found = measure_replicates([(process, data)], measurement, draw, count, generator, n_jobs, disp, "Surrogates")
        hypothesis = NULL_HYPOTHESES[method] + ALL_TIMES * (process.times is not None)
        test = RearrangementTest(statistic, process, *found, method, hypothesis)
        if measure != "imaginary_coherence":
            announce(notes := self._mixing_notes(), 2)
            test.notes = [note.text for note in notes]
        if process.times is not None and test.pvalue_corrected.min() <= 0.05:
            text = (
                "Times cannot be read from this test: a link that exists at any time can be flagged at all times, "
                "since surrogates lack it throughout. Read significant().any(axis=0), and use compare_baseline for "
                "when a link changes."
            )
            warnings.warn(text, ValueWarning, stacklevel=2)
        return test

    def resample_trials(
        self,
        measure: str = "spectral_granger",
        band: Any = None,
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
        count = check_count("n_boot", n_boot, 2)
        statistic, process = self._statistic(measure, band, frequencies, fs, count, n_jobs)
        found = self._resample(Measurement(self._refitter(), statistic), process, count, n_jobs, rng, disp)
        if (trials := len(self._spec.dataset.lengths)) < 20:
            warnings.warn(f"Intervals from only {trials} trials are too narrow.", ValueWarning, stacklevel=2)
        return LinkIntervals(statistic, process, *found)

    def _resample(
        self, measurement: Measurement, process: Process, count: int, n_jobs: int | None, rng: Seed, disp: bool | None
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Measure the data, whose VAR is `process`, and resampled trials. Also return how many of those failed."""
        data = self._spec.dataset
        if (trials := len(data.lengths)) < 5:
            raise ValueError(
                f"resampling needs at least 5 trials, not {trials}; cut the data into epochs, or use bootstrap"
            )
        draw = partial(rearrange.with_replacement, data)
        value, found, n_failed = measure_replicates(
            [(process, data)], measurement, draw, count, as_generator(rng), n_jobs, disp, "Bootstrap"
        )
        return value[0], found[:, 0], n_failed

    def _check_alike(self, other: Any) -> None:
        if isinstance(other, LinkTests) and is_same_rate(self._spec.labels.fs, other._spec.labels.fs):
            rate = self._spec.labels.fs or 1.0
            if advice := advise_one_band([one._frequency_range(rate) for one in (self, other)]):
                raise ValueError(f"the two conditions need one model, but differ in passband. {advice}")
        if type(other) is not type(self):
            raise TypeError(
                f"other must be the results of another {type(self.model).__name__}, not {type(other).__name__}"
            )
        ours, theirs = (
            {
                "the channels or their order": one._spec.labels.columns.tolist(),
                "the regressors": one._spec.observations.exog_columns.tolist(),
                **{name: value for name, value in one._spec.options.items() if name != "fs"},
                "the regimes": one._spec.context.learnt.get("regimes"),
                "the terms of the volatility": one._spec.context.learnt.get("n_terms"),
                "the fixed parameters": one._estimate.fixed,
            }
            for one in (self, other)
        )
        differing = [name for name in ours if not _same(ours[name], theirs[name])]
        differing += ["the sampling rate"] * (not is_same_rate(self._spec.labels.fs, other._spec.labels.fs))
        if differing:
            raise ValueError(f"the two conditions need one model, but differ in {listing(differing)}")
        trials = [
            {part.tobytes() for part in np.split(one._spec.dataset.y, one._spec.dataset.starts[1:-1])}
            for one in (self, other)
        ]
        if shared := trials[0] & trials[1]:
            raise ValueError(f"the two conditions share {len(shared)} trials; each trial must belong to one of them")

    def compare_conditions(
        self,
        other: Any,
        measure: str = "spectral_granger",
        band: Any = None,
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
        It is for the trials of one subject; for several subjects, see `statespace_em.compare_groups`.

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
        self._check_alike(other)
        statistic, process = self._statistic(measure, band, frequencies, fs, count, n_jobs)
        announce([note for note in other._filter_notes() if note not in self._filter_notes()], 2)
        data = rearrange.pooled(self._spec.dataset, other._spec.dataset)
        if self._spec.volatility is not None and not _share_volatility(data):
            raise ValueError("the trials of both conditions must be equally long, with the same volatility in each")
        ours, total = len(self._spec.dataset.lengths), len(data.lengths)
        # Between equally many trials, a split and its mirror image are equally extreme.
        distinct = math.comb(total, ours) // (1 + (2 * ours == total))
        check_arrangements(
            distinct, count, f"{ours} and {total - ours} trials can be dealt", "cut the data into more epochs", 2
        )
        # A start at either condition's estimates would favour the real split. That of all trials is alike for all.
        measurement, draw = Measurement(self._refitter(data), statistic), partial(rearrange.dealt, data, ours)
        found = measure_replicates(
            [(process, self._spec.dataset), (other._process(1), other._spec.dataset)],
            measurement,
            draw,
            count,
            generator,
            n_jobs,
            disp,
            "Permutations",
        )
        hypothesis = NULL_HYPOTHESES["permutation"] + ALL_TIMES * (process.times is not None)
        return RearrangementTest(statistic, process, *found, "permutation", hypothesis)
