"""The test of links between two groups of subjects, each with a fit of their own."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from statespace_em.analysis.dynamics import largest_root
from statespace_em.analysis.groups import GroupTest, count_arrangements
from statespace_em.analysis.links import LinkStatistic, check_option, read_statistic
from statespace_em.analysis.measures import Process
from statespace_em.analysis.passband import advise_one_band
from statespace_em.analysis.spectra import is_singular
from statespace_em.base.results_adapter import unwrap
from statespace_em.base.var_measures import VARMeasures
from statespace_em.data.arguments import check_count, listing
from statespace_em.data.labels import OWN_RATE, is_same_rate
from statespace_em.reporting.notes import Note, announce, counted
from statespace_em.resampling.link_tests import check_arrangements
from statespace_em.runtime.parallel import Seed, as_generator

# The estimate of an absent link grows with the lags for each row. Groups that differ in that by more than this factor
# draw a warning; at this one, Granger's roots differ by about a quarter of their spread between subjects.
_UNEQUAL_BIAS = 1.25


def _read_group(group: Any, argument: str) -> dict[str, Any]:
    """Return the results of a group, under the names by which messages call them."""
    if not isinstance(group, Iterable) or isinstance(group, str):
        raise TypeError(
            f"{argument} must be a list or dict of results, one for each subject, not {type(group).__name__}"
        )
    items = group.items() if isinstance(group, Mapping) else enumerate(group)
    found = {f"{argument}[{key!r}]": unwrap(one) for key, one in items}
    for name, one in found.items():
        if not isinstance(one, VARMeasures):
            raise TypeError(
                f"{name} must be the results of an EmbeddedVAR or a TimeVaryingVAR, not {type(one).__name__}"
            )
    if len(found) < 2:
        raise ValueError(
            f"{argument} needs at least 2 subjects, not {len(found)}. For two conditions of one, use compare_conditions"
        )
    return found


def _in_pairs(first: Any, second: Any) -> Any:
    """Return the second group in the order of the first, if both are keyed by subject."""
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        return second
    if unmatched := [key for key in (*first, *second) if key not in first or key not in second]:
        raise ValueError(
            f"paired=True needs every subject in both first and second, but one lacks {listing(unmatched)}"
        )
    return {key: second[key] for key in first}


def _check_alike(subjects: dict[str, Any], processes: dict[str, Process]) -> None:
    """Refuse subjects whose links cannot be compared, or whose data occur twice."""
    lead, owners = next(iter(subjects)), dict[int, str]()
    ours = processes[lead]
    for name, theirs in processes.items():
        spec = subjects[name]._spec
        is_alike = {
            "the channels or their order": list(theirs.names) == list(ours.names),
            "the sampling rate": is_same_rate(spec.labels.fs, subjects[lead]._spec.labels.fs),
            "the times": theirs.times is None if ours.times is None else ours.times.equals(theirs.times),
        }
        if differing := [what for what, same in is_alike.items() if not same]:
            raise ValueError(f"{name} differs from {lead} in {listing(differing)}; fit every subject alike")
        if (owner := owners.setdefault(hash(spec.dataset.y.tobytes()), name)) != name:
            raise ValueError(f"{owner} and {name} were fitted to the same data; each recording must occur once")


def _measure(name: str, statistic: LinkStatistic, own: LinkStatistic, process: Process, advice: str) -> np.ndarray:
    """Return one subject's `statistic`, which must also be the one that their `own` results allow."""
    ours, theirs = statistic.choice.frequencies, own.choice.frequencies
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-5, atol=0):
        raise ValueError(f"{name} describes other frequencies than the first subject. {advice}")
    try:
        return statistic(process)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _doubts(groups: list[dict[str, Any]], processes: dict[str, Process], measure: str, advice: str) -> list[Note]:
    subjects = groups[0] | groups[1]
    filtered = [name for name, one in subjects.items() if one._filter_notes()]
    failed = [name for name, one in subjects.items() if one._estimate.record.has_failed]
    explosive = [name for name, one in processes.items() if np.any(largest_root(one.coefs) >= 1)]
    singular = [name for name, one in processes.items() if measure == "spectral_granger" and is_singular(one.sigma_u)]
    low, high = sorted(
        np.mean([one.model.order / one._spec.dataset.observed_rows for one in group.values()]) for group in groups
    )
    unequal = (
        f"One group has {high / low:.2g} times the other's rows for each lag. Fewer rows make weak links look "
        "stronger, which can pass for a difference. Fit equally many trials, at one order."
    )
    return [
        *counted(failed, "fits did not converge"),
        *counted(explosive, "fits are explosive, and have no spectrum"),
        *counted(singular, "fits have a singular driving covariance, with which Granger magnitudes mislead"),
        *counted(filtered, "fits are in doubt because of filters or lines, as their notes explain"),
        *[Note(f"The fits have different pass bands, which can pass for a difference. {advice}.", "ValueWarning")]
        * bool(advice),
        *[Note(unequal, "ValueWarning")] * bool(high > _UNEQUAL_BIAS * low),
    ]


def compare_groups(
    first: Any,
    second: Any,
    measure: str = "spectral_granger",
    *,
    band: Any,
    paired: bool = False,
    frequencies: ArrayLike | None = None,
    fs: float = OWN_RATE,
    correction: str = "max",
    n_permutations: int = 4999,
    rng: Seed = None,
) -> GroupTest:
    """Test every link for a difference between two groups of subjects, or two conditions of the same subjects.

    Each subject gives one value of each link, and the subjects are permuted, so the result holds for their population.
    The test is two-sided, by Welch's t or the paired t. Nothing is fitted again.

    Parameters
    ----------
    first, second : list or dict of results
        One fit of an `EmbeddedVAR` or a `TimeVaryingVAR` for each subject, with the same channels and sampling rate.
    measure : {"spectral_granger", "gpdc", "pdc", "dtf", "coherence", "imaginary_coherence", "partial_coherence"}
        The measure of a link.
    band : (low, high), a list or dict of such, or None
        Judge the measure's average over each band, in the units of `fs`. With None, each frequency is judged.
    paired : bool
        Whether both hold the same subjects: lists in the same order, or dicts with the same keys. Each subject's two
        conditions are then swapped at random.
    frequencies, fs
        As in ``results.spectrum``. `frequencies` is for use with ``band=None``.
    correction : {"max", "fdr_bh", "fdr_by"}
        Control of the family-wise error by the largest t, or of the false discovery rate, over all links and bands.
    n_permutations : int
        If there are no more arrangements than this, each is taken once and the test is exact. The false discovery rate
        needs 20 permutations for each link and band to flag a lone one at 5%.
    rng : int or numpy.random.Generator, optional
        Seed; 0 by default.

    Returns
    -------
    LinkTest
        Its ``value`` is the first group's mean less the second's. It also has the t ``statistic``, and the two groups'
        measures ``by_subject``.
    """
    count, generator = check_count("n_permutations", n_permutations, 2), as_generator(rng)
    check_option("correction", correction, ("max", "fdr_bh", "fdr_by"))
    if not isinstance(paired, bool | np.bool_):
        raise TypeError(f"paired must be True or False, not {paired!r}")
    groups = [_read_group(first, "first"), _read_group(_in_pairs(first, second) if paired else second, "second")]
    subjects, sizes = groups[0] | groups[1], (len(groups[0]), len(groups[1]))
    if paired and sizes[0] != sizes[1]:
        raise ValueError(f"paired=True needs as many results in first as in second, not {sizes[0]} and {sizes[1]}")
    what = f"{sizes[0]} pairs can be swapped" if paired else f"{sizes[0]} and {sizes[1]} subjects can be dealt"
    advice = "it takes at least 6 pairs, or 4 subjects in each group"
    # Every arrangement is then taken once, so few of them are no reason for a warning.
    check_arrangements(count_arrangements(sizes, paired)[1], 0, what, advice)
    processes = {name: one._process(1) for name, one in subjects.items()}
    _check_alike(subjects, processes)
    own = {name: read_statistic(measure, band, frequencies, one._frequency_range(fs)) for name, one in subjects.items()}
    lead = next(iter(subjects))
    process = replace(processes[lead], positions=subjects[lead]._spec.labels.positions)
    own[lead].check_size(process, min(count, count_arrangements(sizes, paired)[0]))
    advice = advise_one_band([one.choice.span for one in own.values()])
    ours, theirs = (
        np.array([_measure(name, own[lead], own[name], processes[name], advice) for name in one]) for one in groups
    )
    test = GroupTest(own[lead], process, ours, theirs, bool(paired), correction, count, generator)
    announce(notes := _doubts(groups, processes, measure, advice), 2)
    test.notes = [note.text for note in notes]
    return test
