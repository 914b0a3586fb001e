"""compare_groups, against SciPy's permutation tests."""

from functools import cache

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statespace_em as se
from statespace_em.analysis.groups import GroupTest
from statespace_em.analysis.links import read_statistic

BAND, OFF = (0.1, 0.2), ~np.eye(3, dtype=bool)


def rows(strength, seed, count=400):
    rng = np.random.default_rng(seed)
    own, link = rng.uniform(0.3, 0.8, 3), strength * rng.lognormal(0, 0.2)
    return se.simulate.noisy_var([np.diag(own) + link * np.diag([1, 0], -1)], count, 0, rng=rng)


def fit(y):
    return se.EmbeddedVAR(y, obs_cov="zero").fit(cov_type="none")


@cache
def group(strength, first, count=8):
    return [fit(rows(strength, seed)) for seed in range(first, first + count)]


def measured(results):
    return np.array([one.spectral_granger(np.linspace(*BAND, 27)).band_average() for one in results])


@pytest.mark.parametrize(("paired", "sizes"), [(False, (4, 7)), (False, (5, 5)), (True, (7, 7))])
def test_few_subjects_give_scipys_exact_test(paired, sizes, no_doubts):
    first, second = group(0.5, 0)[: sizes[0]], group(0.2, 10)[: sizes[1]]
    test, ours, theirs = se.compare_groups(first, second, band=BAND, paired=paired), measured(first), measured(second)
    assert_allclose(test.value, ours.mean(axis=0) - theirs.mean(axis=0), atol=1e-12)
    assert_allclose(test.by_subject[1], theirs, atol=1e-12)

    def size(a, b, axis):
        return abs((stats.ttest_rel(a, b, axis) if paired else stats.ttest_ind(a, b, axis=axis, equal_var=False))[0])

    roots, kind = [np.sqrt(one[:, OFF]) for one in (ours, theirs)], "samples" if paired else "independent"
    exact = stats.permutation_test(roots, size, permutation_type=kind, alternative="greater", n_resamples=np.inf)
    assert_allclose([abs(test.statistic[OFF]), test.pvalue[OFF]], [exact.statistic, exact.pvalue])
    maxima = exact.null_distribution.max(axis=1, keepdims=True)
    assert_allclose(test.pvalue_corrected[OFF], np.mean(maxima >= exact.statistic - 1e-9, axis=0))
    assert test.replicates.shape == (len(maxima) - 1, 3, 3)


@pytest.mark.parametrize("paired", [False, True])
def test_the_link_that_differs_is_found_in_each_band(paired):
    options = {"band": {"low": (5, 15), "high": (20, 40)}, "fs": 100, "paired": paired}
    test = se.compare_groups(group(0.5, 0), group(0.2, 10), **options)
    assert np.argwhere(test.significant()).tolist() == [[0, 1, 0], [1, 1, 0]] and "8 subjects" in repr(test)
    rate = se.compare_groups(group(0.5, 0), group(0.2, 10), **options, correction="fdr_bh")
    assert_array_equal(rate.pvalue, test.pvalue)
    assert_allclose(rate.pvalue_corrected[:, OFF].ravel(), stats.false_discovery_control(test.pvalue[:, OFF].ravel()))


def test_pairs_in_dicts_are_matched_by_key_and_an_undirected_pair_counts_once():
    first, second = (dict(enumerate(one)) for one in (group(0.5, 0), group(0.2, 10)))
    options = {"band": None, "frequencies": 0.1, "paired": True, "correction": "fdr_by"}
    test = se.compare_groups(first, dict(reversed(second.items())), "imaginary_coherence", **options)
    assert test.to_frame().equals(se.compare_groups(group(0.5, 0), group(0.2, 10), test.name, **options).to_frame())
    pairs = (0, *np.triu_indices(3, 1))
    assert_allclose(test.pvalue_corrected[pairs], stats.false_discovery_control(test.pvalue[pairs], method="by"))


@pytest.mark.parametrize(("paired", "sizes"), [(False, (8, 16)), (True, (12, 12))])
def test_the_level_holds_for_skewed_values_on_many_scales(paired, sizes):
    rng, results = np.random.default_rng(0), group(0.5, 0)[0]
    parts = read_statistic("gpdc", BAND, None, results._frequency_range(1.0)), results._process(1)
    flagged = []
    for _ in range(1000):
        first, second = (rng.lognormal(size=(size, 3, 3)) * 10.0 ** np.arange(9).reshape(3, 3) for size in sizes)
        flagged.append(GroupTest(*parts, first, second, paired, "max", 39, rng).significant().any())
    assert np.mean(flagged) == pytest.approx(0.05, abs=0.02)


def test_a_link_that_is_fixed_in_every_subject_does_not_differ():
    fits = [se.EmbeddedVAR(rows(0.5, seed), obs_cov="zero").fit_constrained({"L1.y3.y1": 0}) for seed in range(8)]
    test = se.compare_groups(fits[:4], fits[4:], band=BAND)
    assert test.pvalue[0, 2] == 1 and test.statistic[0, 2] == 0
    with pytest.raises(ValueError, match="no p-value can reach"):
        test.significant(0.02)


def test_unequal_recordings_draw_a_warning():
    with pytest.warns(ValueWarning, match="2 times the other's rows") as caught:
        test = se.compare_groups(group(0.5, 0), [fit(rows(0.5, seed, 200)) for seed in range(20, 24)], band=BAND)
    assert caught[0].filename == __file__ and "rows for each lag" in repr(test)


def test_advice_on_pooling_points_here():
    epochs = mne.EpochsArray(np.ones((2, 2, 9)), mne.create_info(2, 100, "eeg"), verbose="error")
    with pytest.raises(ValueError, match="compare_groups"):
        se.EmbeddedVAR([epochs, epochs])


def at_rate(fs):
    return fit(mne.io.RawArray(rows(0.2, 30).T, mne.create_info(["y1", "y2", "y3"], fs, "eeg"), verbose="error"))


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (lambda g: g[0], {}, "second must be a list or dict"),
        (lambda g: g[:1], {}, "at least 2 subjects"),
        (lambda g: [*g, pd.DataFrame()], {}, r"second\[8\] must be the results"),
        (lambda g: [*g, group(0.5, 0)[3]], {}, r"first\[3\] and second\[8\] were fitted to the same data"),
        (lambda g: [*g, fit(rows(0.2, 30).iloc[:, ::-1])], {}, "channels or their order"),
        (lambda g: [*g, at_rate(100)], {}, "sampling rate"),
        (lambda g: g[:7], {"paired": True}, "not 8 and 7"),
        (lambda g: g, {"paired": "no"}, "paired must be"),
        (lambda g: g, {"correction": "holm"}, "correction must be"),
        (lambda g: g, {"measure": "rpdc"}, "measure must be"),
    ],
)
def test_refusals(second, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        se.compare_groups(group(0.5, 0), second(group(0.2, 10)), band=BAND, **options)


def test_too_few_or_unmatched_subjects_are_refused():
    first, second = group(0.5, 0), group(0.2, 10)
    with pytest.raises(ValueError, match="only 16 distinct ways"):
        se.compare_groups(first[:5], second[:5], band=BAND, paired=True)
    with pytest.raises(ValueError, match="one lacks 0, 8"):
        se.compare_groups(dict(enumerate(first)), dict(enumerate(second, 1)), band=BAND, paired=True)


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
def test_time_varying_fits_keep_their_time_axis():
    fits = [se.TimeVaryingVAR(rows(0.5, seed, 60), obs_cov="zero").fit(n_starts=1) for seed in range(8)]
    test = se.compare_groups(fits[:4], fits[4:], "pdc", band=None, frequencies=0.1)
    assert_allclose(test.by_subject[0][0], fits[0].pdc(0.1).value)
    assert test.to_xarray()["pvalue"].dims == ("time", "frequency", "target", "source") and test.plot_network().axes
    with pytest.raises(ValueError, match="in the times"):
        se.compare_groups(fits[:4], group(0.2, 10), band=BAND)
