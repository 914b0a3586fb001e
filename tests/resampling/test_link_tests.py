"""Surrogate and permutation tests of links, and intervals from resampled trials."""

import pickle
from itertools import combinations, count

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, ValueWarning

import statespace_em as se
from statespace_em.analysis import links
from statespace_em.analysis.frequencies import FrequencyRange
from statespace_em.analysis.measures import Process
from statespace_em.engine import Dataset
from statespace_em.models.embedded_var import refits
from statespace_em.resampling import rearrange

pytestmark = pytest.mark.usefixtures("any_doubts")
BAND = (0.1, 0.2)


def trials(strength=0.5, n_trials=20, rng=0):
    """The first of three channels drives the second."""
    coefs = [[[0.7, 0, 0], [strength, 0.5, 0], [0, 0, 0.6]]]
    return se.simulate.noisy_var(coefs, 60 * n_trials, 0.1, rng=rng).to_numpy().reshape(n_trials, 60, 3)


def fit(y, order=1, **options):
    return se.EmbeddedVAR(y, order, **{"obs_cov": "zero"} | options).fit(cov_type="none", n_starts=1)


@pytest.fixture(scope="module")
def linked():
    return fit(trials(), obs_cov="diagonal", prior_sd=0.5)


@pytest.fixture(scope="module")
def plain():
    return fit(trials())


def test_surrogates_find_the_link(linked):
    test = linked.surrogate_test(band=BAND, n_surrogates=39)
    assert np.argwhere(test.significant()).tolist() == [[1, 0]] and test.pvalue[1, 0] == 1 / 40
    assert (test.pvalue_corrected >= test.pvalue).all() and test.method == "trials" and test.n_failed == 0
    assert_allclose(test.value, linked.spectral_granger(np.linspace(*BAND, 27)).band_average(), atol=1e-3)
    assert "all channels are independent" in repr(test) and len(test.to_frame()) == 6
    assert (
        test.to_xarray()["pvalue"].sel(target="y2", source="y1")
        == test.to_frame().loc[("y2", "y1"), "pvalue"]
        == 1 / 40
    )
    axes = test.plot_matrix().axes[0]
    assert_array_equal(axes.images[0].get_array().filled(0), test.value)
    assert axes.collections[0].get_offsets().tolist() == [[0, 1]]
    with pytest.raises(ValueError, match=r"no p-value can reach alpha=0\.01"):
        test.plot_matrix(0.01)


@pytest.mark.slow
@pytest.mark.parametrize("measure", links.MEASURES)
def test_one_series_is_shifted_and_judged_by_frequency(measure):
    results = fit(np.vstack(trials()))
    test = results.surrogate_test(measure, frequencies=[5, 20], fs=100, n_surrogates=19)
    assert_allclose(test.value, getattr(results, measure)([5, 20], 100).value, atol=1e-3)
    assert test.method == "shift" and test.to_frame().loc[(5, "y2", "y1"), "pvalue"] == 0.05


def test_several_bands_are_the_single_ones_with_one_correction(plain):
    bands, weaker = {"slow": (0.02, 0.15), "fast": (0.1, 0.4)}, fit(trials(0.1, 14, rng=1))
    for run in (
        lambda band: plain.surrogate_test(band=band, n_surrogates=9),
        lambda band: plain.compare_conditions(weaker, band=band, n_permutations=9),
        lambda band: plain.resample_trials(band=band, n_boot=9),
    ):
        both, singles = run(bands), [run(band) for band in bands.values()]
        assert_allclose(both.replicates, np.stack([one.replicates for one in singles], 1), atol=1e-12)
        assert both.replicates.shape == (9, 2, 3, 3) and both.band == bands and both.frequencies is None
        assert both.to_frame().loc[("fast", "y2", "y1"), "value"] == pytest.approx(singles[1].value[1, 0])
        assert both.to_xarray()["value"].dims == ("band", "target", "source") and "slow, fast" in repr(both)
        if hasattr(both, "pvalue"):
            assert_array_equal(both.pvalue, [one.pvalue for one in singles])
            assert (both.pvalue_corrected >= [one.pvalue_corrected for one in singles]).all()
    assert list(plain.resample_trials(band=[(0, 0.1), BAND], n_boot=2).band) == ["0-0.1", "0.1-0.2"]


def test_the_replicates_give_the_pvalues(plain):
    test = plain.surrogate_test("gpdc", BAND, n_surrogates=19)
    off = ~np.eye(3, dtype=bool)
    assert_allclose(test.pvalue[off], (1 + (test.replicates >= test.value).sum(axis=0))[off] / 20)


def test_tests_do_not_know_the_estimates(linked):
    """A start at the estimates would treat the real data unlike the replicates."""
    elsewhere, other = linked.model.smooth(linked.params * 0.5), fit(trials(0, rng=1), obs_cov="diagonal", prior_sd=0.5)
    for run in (
        lambda one: one.surrogate_test(band=BAND, n_surrogates=3),
        lambda one: one.compare_conditions(other, band=BAND, n_permutations=3),
    ):
        with pytest.warns(EstimationWarning, match="another maximum or at none"):
            moved = run(elsewhere)
        assert run(linked).to_frame().equals(moved.to_frame())


def test_a_large_model_starts_each_surrogate_as_fit_does(linked, monkeypatch):
    monkeypatch.setattr(refits, "_OWN_START_ABOVE", 5)
    results = linked.model.fit_constrained({"L1.y3.y1": 0}, n_starts=1)
    test = results.surrogate_test("gpdc", frequencies=0.1, n_surrogates=3)
    assert_allclose(test.value, results.gpdc(0.1).value, atol=1e-3)
    assert test.pvalue[0, 1, 0] == 0.25 and test.pvalue[0, 0, 2] == 1


def test_shuffling_keeps_an_evoked_response_and_shifting_does_not():
    wave = 4 * np.sin(np.arange(61) * 0.9)
    results = fit(trials(0) + np.c_[wave[1:], wave[:-1], 0 * wave[1:]])
    pvalues = [results.surrogate_test(band=BAND, n_surrogates=19, method=one).pvalue for one in ("trials", "shift")]
    assert pvalues[0][1, 0] > 0.05 == pvalues[1][1, 0]


def test_channels_move_with_their_gaps_and_leave_the_regression_behind():
    rng, starts = np.random.default_rng(0), np.cumsum([0, 30, 40, 30, 40, 30, 35])
    u = np.c_[np.ones(205), rng.standard_normal(205)]
    y = rng.standard_normal((205, 3)) + 50 * u[:, 1:]
    y[[3, 50, 51], [0, 1, 1]] = np.nan
    data = Dataset(y, u, starts)

    def rests(one):
        return np.split(np.nan_to_num(one.y - u @ data.centre.T, nan=99).round(8), starts[1:-1])

    before, after = rests(data), rests(rearrange.shuffled(data, rng)[0])
    for j in range(3):
        assert sorted(one[:, j].tolist() for one in before) == sorted(one[:, j].tolist() for one in after)
    assert not np.array_equal(np.vstack(before), np.vstack(after))
    for _ in range(20):
        for old, new in zip(before, rests(rearrange.shifted(data, 5, rng)[0]), strict=True):
            shifts = [next(k for k in range(len(a)) if (np.roll(a, k) == b).all()) for a, b in zip(old.T, new.T)]  # noqa: B905
            assert all(5 <= (a - b) % len(old) <= len(old) - 5 for a, b in combinations(shifts, 2))


def test_unequal_trials_with_gaps_regressors_and_fixed_links():
    def fitted(strength, seed):
        rng = np.random.default_rng(seed)
        exog = [rng.standard_normal((50 + 10 * (i % 2) - (i == 0), 1)) for i in range(12)]
        y = [one[: len(x)] + 3 * x for one, x in zip(trials(strength, 12, seed), exog, strict=True)]
        y[1][10:14], y[2][5, 0] = np.nan, np.nan
        model = se.EmbeddedVAR(y, exog=exog, trend="ct", obs_cov="zero")
        return model.fit_constrained({"L1.y3.y1": 0}, cov_type="none")

    results = fitted(0.5, 0)
    with pytest.warns(ValueWarning, match="1 trials have a length of their own"):
        surrogates = results.surrogate_test(band=BAND, n_surrogates=9)
    for test in (surrogates, results.compare_conditions(fitted(0, 1), band=BAND, n_permutations=9)):
        assert test.pvalue[1, 0] == 0.1 and test.pvalue[0, 2] == test.pvalue_corrected[0, 2] == 1 and not test.n_failed
    with pytest.warns(ValueWarning, match="only 12 trials"):
        boot = results.resample_trials(band=BAND, n_boot=4)
    assert boot.bse[1, 0] > 0 == boot.bse[0, 2]


def test_the_maximum_holds_the_family_wise_level_whatever_the_scales():
    rng, scales = np.random.default_rng(0), 10.0 ** np.arange(9).reshape(3, 3)
    draws = rng.chisquare(2, (2000, 20, 3, 3)) * scales
    single, family = np.array([links.rank(one[0], one[1:], 0, False) for one in draws]).swapaxes(0, 1) <= 0.05
    off = ~np.eye(3, dtype=bool)
    assert single[:, off].mean() == pytest.approx(0.05, abs=0.006)
    assert family.any(axis=(1, 2)).mean() == pytest.approx(0.05, abs=0.015)
    assert family.sum(axis=0).max() < 0.3 * family.sum()


def test_independent_links_are_corrected_as_by_sidak():
    draws = np.random.default_rng(0).standard_normal((20001, 3, 3)) * [1, 10, 100]
    off = ~np.eye(3, dtype=bool)
    single, family = links.rank(np.array([2, -25, 300]) * np.ones((3, 1)), draws[1:], 0, True)
    assert_allclose(single[off], [0.0124, 0.0027, 0.0455, 0.0027, 0.0455, 0.0124], atol=0.004)
    assert_allclose(family[off], multipletests(single[off], method="sidak")[1], atol=0.02)


def test_a_time_axis_joins_the_family():
    rng, statistic = np.random.default_rng(0), links.read_statistic("gpdc", BAND, None, FrequencyRange(1.0))
    coefs = 0.02 * rng.standard_normal((100, 4, 1, 2, 2))
    coefs[0, 2, 0, 1, 0] = 0.5
    paths = [Process(one, np.eye(2), np.eye(2), ["a", "b"], pd.RangeIndex(4)) for one in coefs]
    values = np.array([statistic(one) for one in paths])
    test = links.RearrangementTest(statistic, paths[0], values[:1], values[1:, None], 0, "trials", "")
    assert test.to_frame().query("pvalue_corrected <= 0.05").index.tolist() == [(2, "b", "a")]
    assert test.to_xarray()["value"].dims == ("time", "target", "source")
    assert test.plot_matrix().axes[0].images[0].get_array()[1, 0] == values[0, 2, 1, 0]


def test_failed_refits_count_against_the_link(plain, monkeypatch):
    process, calls = refits.Refit._process, count(1)
    monkeypatch.setattr(refits.Refit, "_process", lambda *args: process(*args) if next(calls) % 5 else None)
    with pytest.warns(ConvergenceWarning, match="2 of 9 refits failed, and count as more extreme"):
        test = plain.surrogate_test(band=BAND, n_surrogates=9)
    assert test.n_failed == 2 and test.pvalue[1, 0] == 0.3
    with pytest.warns(ConvergenceWarning, match="2 of 9 refits failed, and are left out"):
        assert len(plain.resample_trials(band=BAND, n_boot=9).replicates) == 7


def test_intervals_match_the_spread_between_experiments(plain):
    boot = plain.resample_trials("gpdc", frequencies=0.1, n_boot=60)
    others = [fit(trials(rng=seed)).gpdc(0.1).value[0, 1, 0] for seed in range(1, 31)]
    assert boot.bse[0, 1, 0] == pytest.approx(np.std(others, ddof=1), rel=0.4)
    row = boot.to_frame(0.1).loc[0.1, "y2", "y1"]
    assert row["lower"] < row["value"] < row["upper"] == boot.conf_int(0.1)[1, 0, 1, 0]
    assert boot.to_xarray(0.1)["lower"].sel(frequency=0.1, target="y2", source="y1") == row["lower"] and "95%" in repr(
        boot
    )


def test_conditions_differ_in_one_link(plain):
    weaker = fit(trials(0.1, 14, rng=1))
    test = weaker.compare_conditions(plain, frequencies=0.1, n_permutations=39)
    assert_allclose(test.value, weaker.spectral_granger(0.1).value - plain.spectral_granger(0.1).value, atol=1e-3)
    assert np.argwhere(test.significant()).tolist() == [[0, 1, 0]] and "one distribution" in repr(test)
    image = test.plot_matrix().axes[0].images[0]
    assert image.get_clim() == (test.value[0, 1, 0], -test.value[0, 1, 0])


def test_workers_do_not_matter(linked):
    alone = linked.resample_trials(band=BAND, n_boot=4, rng=3), linked.surrogate_test(band=BAND, n_surrogates=4)
    with joblib.parallel_config("threading"):
        assert_array_equal(linked.resample_trials(band=BAND, n_boot=4, rng=3, n_jobs=2).replicates, alone[0].replicates)
        assert linked.surrogate_test(band=BAND, n_surrogates=4, n_jobs=2).to_frame().equals(alone[1].to_frame())
    sent, data = pickle.loads(pickle.dumps((linked._refitter(), linked.model._spec.dataset)))
    assert_array_equal(sent([data])[0].coefs, linked._refitter()([data])[0].coefs)


def test_progress_counts_replicates(plain, capsys):
    plain.surrogate_test(band=BAND, n_surrogates=9, disp=True)
    assert "Surrogates: 100%" in (shown := capsys.readouterr().err) and "9/9" in shown


def test_few_arrangements_warn():
    with pytest.warns(ValueWarning, match="only 24 distinct ways"):
        fit(trials(n_trials=4)).surrogate_test(band=BAND, n_surrogates=24)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.surrogate_test("rpdc"), "measure must be one of"),
        (lambda r: r.surrogate_test(band=(8, 12)), "pass the sampling rate"),
        (lambda r: r.surrogate_test(band=0.1), r"band must be \(low, high\)"),
        (lambda r: r.surrogate_test(band=[BAND, 0.1]), "a list of such"),
        (lambda r: r.surrogate_test(band={}), "a list of such"),
        (lambda r: r.surrogate_test(band="alpha"), "a list of such"),
        (lambda r: r.surrogate_test(band=[BAND, BAND]), "same band twice"),
        (lambda r: r.surrogate_test(band={"a": BAND, "b": (8, 12)}), "pass the sampling rate"),
        (lambda r: r.surrogate_test(band=BAND, frequencies=0.1), "either band"),
        (lambda r: r.surrogate_test(method="phase"), "method must be"),
        (lambda r: r.surrogate_test(min_shift=1), "min_shift must be at least 2"),
        (lambda r: r.surrogate_test(min_shift=15), "takes 90 rows"),
        (lambda r: r.surrogate_test(method="trials", min_shift=5), "min_shift belongs"),
        (lambda r: r.surrogate_test(n_surrogates=10**10), "memory"),
        (lambda r: fit(trials()[:3]).surrogate_test(method="trials"), "only 6 distinct ways"),
        (lambda r: fit(trials()[:, :, :1]).surrogate_test(), "two channels"),
        (lambda r: fit(trials()[0]).resample_trials(), "at least 5 trials"),
        (lambda r: r.compare_conditions(r), "share 20 trials"),
        (lambda r: r.compare_conditions(trials()), "results of another EmbeddedVAR"),
        (lambda r: r.compare_conditions(fit(trials(rng=1), 2, prior_sd=1)), "differ in order, prior_sd"),
        (lambda r: r.compare_conditions(fit(trials(rng=1)[:, :, :2])), "differ in the channels"),
        (lambda r: r.compare_conditions(fit(trials(rng=1), state_cov=np.eye(3))), "differ in state_cov"),
        (lambda r: r.compare_conditions(r.model.fit_constrained({"L1.y1.y2": 0})), "differ in the fixed"),
        (lambda r: fit(trials()[:3]).compare_conditions(fit(trials()[3:6])), "only 10 distinct ways"),
    ],
)
def test_refusals(plain, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(plain)
