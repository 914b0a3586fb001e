"""EmbeddedVAR fitted to a pass band."""

import pickle
import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning, ValueWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
# y2 drives y1. Both oscillate below 20 Hz, at a sampling rate of 128.
COEFS = np.array([[[1.3, 0.3], [0, 1.7]], [[-0.8, 0], [0, -0.8]]])
FS = 128


def clean(rows=8192, seed=0):
    return se.simulate.noisy_var(COEFS, rows, noise_ratio=0.25, rng=seed).to_numpy(copy=True)


def as_raw(y):
    return mne.io.RawArray(y.T, mne.create_info(["a", "b"], FS, "eeg"), verbose="error")


def low_passed(y):
    return as_raw(y).filter(None, 40, verbose="error").get_data().T


def with_hum(y):
    return y + 10 * np.sin(2 * np.pi * 50 / FS * np.arange(len(y))[:, None] + [0, 1])


@pytest.fixture(scope="module")
def fitted():
    return se.EmbeddedVAR(low_passed(clean()), 2, passband=(0, 40), fs=FS).fit()


def assert_recovers(results):
    errors = np.asarray(results.bse)[:8].reshape(2, 2, 2).swapaxes(0, 1)
    assert results.mle_retvals["converged"] and errors.max() < 0.1
    assert (np.abs(results.coefs - COEFS) < 4 * errors).all()


def test_over_all_frequencies_it_agrees_with_the_exact_likelihood():
    exact, spectral = (se.EmbeddedVAR(clean(), 2, trend="n", passband=band).fit() for band in (None, (0, 0.5)))
    assert_allclose((spectral.params - exact.params) / exact.bse, 0, atol=0.4)
    assert_allclose(spectral.bse, exact.bse, rtol=0.1)
    assert spectral.llf / spectral.nobs_effective == pytest.approx(exact.llf / exact.nobs, abs=2e-3)


def test_the_likelihood_is_the_sum_over_the_raw_periodogram_in_the_band():
    y, model = clean(), se.EmbeddedVAR(clean(), 2, passband=[(4, 20), (30, 50)], fs=FS)
    transform, hertz = np.fft.rfft(y, axis=0) / np.sqrt(len(y)), np.fft.rfftfreq(len(y), 1 / FS)
    inside = ((hertz > 4) & (hertz <= 20)) | ((hertz > 30) & (hertz <= 50))

    def by_hand(coefs, state_cov, obs_var):
        turns = np.exp(-2j * np.pi * hertz[inside] / FS)[:, None, None]
        transfer = np.linalg.inv(np.eye(2) - coefs[0] * turns - coefs[1] * turns**2)
        spectrum = transfer @ state_cov @ transfer.conj().mT + np.diag(obs_var)
        quadratic = np.einsum("fi,fij,fj->f", transform[inside].conj(), np.linalg.inv(spectrum), transform[inside])
        return -np.sum(np.linalg.slogdet(2 * np.pi * spectrum)[1] + quadratic.real)

    for scale, obs_var in ((1.0, [8, 3]), (0.9, [4, 6])):
        params = np.r_[np.hstack(scale * COEFS).ravel(), 1, 0.2, 1.5, obs_var]
        expected = by_hand(scale * COEFS, np.array([[1, 0.2], [0.2, 1.5]]), obs_var)
        # The whitening takes 20 of the rows.
        assert model.loglike(params) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("obs_cov", ["diagonal", "full", "zero"])
def test_the_score_is_the_slope_of_the_likelihood(obs_cov):
    model = se.EmbeddedVAR(clean(600), 3, obs_cov=obs_cov, passband=(0.05, 0.3))
    params = model.start_params
    assert_allclose(model.score(params), approx_fprime(params, model.loglike, 1e-6, centered=True), 1e-5, 1e-4)


@pytest.mark.slow
def test_it_recovers_what_a_low_pass_hides_from_the_exact_likelihood(fitted):
    assert_recovers(fitted)
    with pytest.warns(SpecificationWarning, match=r"low-pass at 4\d.*passband"):
        exact = se.EmbeddedVAR(fitted.model.endog, 2, fs=FS).fit()
    assert np.abs(exact.coefs - COEFS).max() > 5 * np.abs(fitted.coefs - COEFS).max()


def test_the_hessian_and_another_optimiser_agree_with_scoring(fitted):
    other = fitted.model.fit(method="lbfgs", cov_type="approx", n_starts=1)
    assert other.llf == pytest.approx(fitted.llf, abs=1e-3)
    assert_allclose(other.bse, fitted.bse, rtol=0.25)
    information = -fitted.model.hessian(other.params) * fitted.nobs
    assert_allclose(np.sqrt(np.linalg.inv(information).diagonal()), other.bse, rtol=0.02)


def test_without_noise_the_errors_are_the_hessians_too():
    y = low_passed(se.simulate.noisy_var(COEFS, 8192, noise_ratio=0, rng=0).to_numpy(copy=True))
    results = se.EmbeddedVAR(y, 3, obs_cov="zero", passband=(0, 30), fs=FS).fit()
    assert_allclose(results.bse, np.sqrt(results.cov_params_approx.diagonal()), rtol=0.2)


@pytest.mark.parametrize("form", ["epochs", "rejected", "hum", "volts", "weak", "regressor"])
def test_it_recovers_the_truth_in_every_form(form):
    y, options = low_passed(clean()), {"passband": "auto", "fs": FS}
    if form == "epochs":
        y = y.reshape(-1, 128, 2)
    elif form == "rejected":
        y[1000:1200] = y[5000:5064] = np.nan
    elif form == "hum":
        y = with_hum(clean())
    elif form == "volts":
        y = 1e-13 * y
    elif form == "weak":
        options["prior"] = "weak"
    else:
        options |= {"exog": np.random.default_rng(1).standard_normal(len(y)), "trend": "ct"}
        y = y + options["exog"][:, None] * [2, 0] + 0.01 * np.arange(len(y))[:, None]
        options["passband"] = (0, 40)
    assert_recovers(se.EmbeddedVAR(y, 2, **options).fit())


def test_auto_reads_the_record_and_leaves_out_the_mains():
    raw = as_raw(with_hum(clean()))
    assert se.EmbeddedVAR(raw, passband="auto").passband == [(0, 48), (52, 64)]
    epochs = mne.make_fixed_length_epochs(raw.filter(1, 30, verbose="error"), 0.25, verbose="error")
    assert se.EmbeddedVAR(epochs, passband="auto").passband == [(1, 30)]


@pytest.mark.parametrize("method", ["fir", "iir"])
@pytest.mark.parametrize("band", [(1, 13), (1, 15), (8, 12)])
def test_a_rhythm_below_the_edge_does_not_overrule_the_record(band, method):
    shocks = np.random.default_rng(0).standard_normal((2, 15_000, 2))
    alpha = signal.lfilter([0.3], [1, -1.94 * np.cos(2 * np.pi * 10 / FS), 0.97**2], shocks[0], axis=0)
    raw = as_raw(alpha + signal.lfilter([1], [1, -0.9], shocks[1], axis=0))
    model = se.EmbeddedVAR(raw.filter(*band, method=method, verbose="error"), passband="auto")
    assert model.passband == [band]
    assert not se.EmbeddedVAR(model.endog, passband=band, fs=FS)._filter_notes


def test_filters_that_leave_nothing_are_refused():
    raw = as_raw(clean()).filter(30, None, verbose="error")
    raw.apply_function(lambda y: signal.sosfiltfilt(signal.butter(8, 10, fs=FS, output="sos"), clean()[:, 0] + y))
    with pytest.raises(ValueError, match="finds no band between the filters"):
        se.EmbeddedVAR(raw, passband="auto")


def test_a_filter_that_is_not_on_record_counts_too():
    ((low, high),) = se.EmbeddedVAR(as_raw(low_passed(clean())), passband="auto").passband
    assert low == 0 and 39 < high < 44


@pytest.mark.parametrize(("prepare", "cause"), [(low_passed, "low-pass"), (with_hum, "line or notch at 50 Hz")])
def test_without_it_the_fit_and_every_test_warn(prepare, cause):
    model = se.EmbeddedVAR(prepare(clean(2048)).reshape(8, 256, 2), 2, obs_cov="zero", fs=FS)
    with pytest.warns(SpecificationWarning, match=f'{cause}.*passband="auto"'):
        results = model.fit()
    calls = (results.granger, results.rpdc, lambda: results.test_causality(0, 1, "score"))
    for call in (*calls, lambda: results.surrogate_test(band=(8, 12), n_surrogates=2)):
        with pytest.warns(SpecificationWarning, match=cause):
            call()
    assert cause in str(results.summary())


def test_a_band_that_reaches_into_the_stop_band_warns_and_a_right_one_does_not(fitted):
    with pytest.warns(SpecificationWarning, match="passband holds a low-pass"):
        se.EmbeddedVAR(fitted.model.endog, 1, obs_cov="zero", passband=(0, 60), fs=FS).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fitted.model.fit().granger()


def test_links_are_tested_by_the_likelihood_ratio(fitted):
    model, table = fitted.model, fitted.granger("lr")
    statistic, pvalue, df = fitted.compare_lr_test(model.fit_constrained({"L1.y1.y2": 0, "L2.y1.y2": 0}))
    assert table.loc[("y2", "y1"), "statistic"] == pytest.approx(statistic, abs=0.01)
    assert fitted.test_causality("y2", "y1", "lr").pvalue == pytest.approx(pvalue, abs=1e-3) and df == 2
    assert table.loc[("y1", "y2"), "pvalue"] < 1e-10
    assert table.loc[("y1", "y2"), "magnitude"] == pytest.approx(fitted.spectral_granger().band_average().iloc[0, 1])
    assert fitted.granger().loc[("y2", "y1"), "statistic"] == pytest.approx(statistic, rel=0.3, abs=0.3)
    with pytest.raises(ValueError, match="different pass bands"):
        fitted.compare_lr_test(model.clone(model.endog, order=1, passband=(0, 30)).fit())


def test_the_likelihood_ratio_of_an_exact_fit_is_that_of_two_regressions():
    y = se.simulate.noisy_var(COEFS, 3000, noise_ratio=0, rng=0).to_numpy()
    lags = np.c_[y[1:-1], y[:-2], np.ones(2998)]
    with_it, without = (np.linalg.lstsq(lags[:, kept], y[2:, 1])[1][0] for kept in (slice(None), [1, 3, 4]))
    found = se.EmbeddedVAR(y, 2, obs_cov="zero").fit().test_causality(1, 0, "lr")
    assert found.test_statistic == pytest.approx(2998 * np.log(without / with_it), abs=0.3)


@pytest.mark.slow
def test_both_tests_keep_their_level_on_filtered_epochs():
    fits = [
        se.EmbeddedVAR(low_passed(clean(4096, seed)).reshape(-1, 128, 2), 2, passband=(0, 40), fs=FS).fit(n_starts=1)
        for seed in range(40)
    ]
    for pvalues in ([one.test_causality(1, 0).pvalue for one in fits], [one.test_whiteness().pvalue for one in fits]):
        assert stats.kstest(pvalues, "uniform").pvalue > 1e-3


def test_the_order_is_selected_within_the_band(fitted):
    table = fitted.model.select_order(3)
    assert table["bic"].idxmin() == 2 and table["nobs"].nunique() == 1
    assert table.loc[1, "whiteness"] < 1e-6 and table.loc[2, "whiteness"] == pytest.approx(
        fitted.test_whiteness().pvalue
    )


def test_measures_keep_to_the_band():
    results = se.EmbeddedVAR(clean(), 2, passband=[(2, 20), (30, 40)], fs=FS).fit()
    hertz = results.coherence().frequencies
    assert (hertz.min(), hertz.max()) == (2, 40) and not ((hertz > 20) & (hertz < 30)).any()
    assert_allclose(results.coherence(fs=1).value[0], results.coherence(2).value[0])
    low, high, both = (results.gpdc().band_average(*ends).iloc[0, 1] for ends in ((2, 20), (30, 40), (2, 40)))
    assert both == pytest.approx((18 * low + 10 * high) / 28)
    for call in (lambda: results.spectrum(25), lambda: results.time_reversed_granger((35, 45))):
        with pytest.raises(ValueError, match="only its passband, 2 to 20 and 30 to 40 Hz"):
            call()
    assert results.time_reversed_granger().significant()[0, 1]


@pytest.mark.slow
def test_trials_are_resampled_within_the_band():
    first, second = (
        se.EmbeddedVAR(low_passed(clean(2560, seed)).reshape(20, 128, 2), 2, passband=(0, 40), fs=FS).fit()
        for seed in (0, 1)
    )
    intervals, value = first.resample_trials(band=(8, 12), n_boot=10), first.spectral_granger().band_average(8, 12)
    assert intervals.value[0, 1] == pytest.approx(value.iloc[0, 1], rel=0.01) and intervals.bse[0, 1] > 0
    assert first.surrogate_test(band=(8, 12), n_surrogates=9).pvalue[0, 1] == 0.1
    assert first.compare_conditions(second, band=(8, 12), n_permutations=4).n_failed == 0


@pytest.mark.parametrize(
    "name", ["signal", "resid", "forecast", "irf", "fevd", "bootstrap", "outliers", "smoothed_state", "cov_params_opg"]
)
def test_what_needs_other_frequencies_is_refused(fitted, name):
    with pytest.raises(ValueError, match="needs a model of all frequencies"):
        getattr(fitted, name)()


def test_errors_that_need_a_score_for_each_row_are_refused(fitted):
    with pytest.raises(ValueError, match='with a passband, cov_type must be "whittle"'):
        fitted.model.fit(cov_type="robust")


def test_the_f_test_counts_the_bands_share_of_the_cells(fitted):
    assert fitted.test_causality(0, 1, "f").df[1] == pytest.approx(2 * 8192 * 40 / 64, rel=0.01)


def test_the_summary_names_the_likelihood(fitted):
    text = str(fitted.summary())
    assert "Whittle's, from 0 to 40 Hz" in text and "const" not in text and "Ljung" not in text


def test_it_is_saved_and_pickled_with_its_band(fitted, tmp_path):
    fitted.save(tmp_path / "fit.zip")
    for other in (se.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(fitted))):
        assert other.model.passband == [(0, 40)] and other.llf == fitted.llf and type(other.params) is np.ndarray
        assert_allclose(other.gpdc(10).value, fitted.gpdc(10).value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"passband": (1, 40)}, "give the sampling rate as fs"),
        ({"passband": (40, 1), "fs": FS}, "low < high"),
        ({"passband": "alpha"}, r"must be \(low, high\)"),
        ({"passband": []}, r"must be \(low, high\)"),
        ({"passband": (0, np.nan)}, r"must be \(low, high\)"),
        ({"passband": (0, 0.3), "volatility": "smooth"}, "neither volatility"),
        ({"passband": (0, 0.3), "initial_state": "diffuse"}, "stationary"),
        ({"passband": "auto"}, "six stretches"),
        ({"fs": -1}, "positive"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        se.EmbeddedVAR(clean(200), **options)


def test_another_rate_no_em_and_too_many_gaps_are_refused():
    with pytest.raises(ValueError, match="sampled at 128"):
        se.EmbeddedVAR(as_raw(clean(200)), fs=100)
    with pytest.raises(ValueError, match="no EM"):
        se.EmbeddedVAR(clean(200), passband=(0, 0.3)).fit_em()
    y = clean(200)
    y[::2, 0] = np.nan
    with pytest.raises(ValueError, match="complete rows in succession"):
        se.EmbeddedVAR(y, passband=(0, 0.3)).fit()


@pytest.mark.slow
def test_an_exact_fit_stops_where_its_spectrum_goes_to_zero_and_a_band_converges(outside_folder):
    with np.load(outside_folder / "eeglab_tutorial.npz") as file:
        y = signal.decimate(file["data"][:7700, 2::4].astype(float), 2, axis=0, ftype="fir")[20:-20]
    y = stats.zscore(signal.sosfiltfilt(signal.butter(2, 1, "high", fs=64, output="sos"), y, axis=0))
    y[:, ::2] += 0.55 * np.random.default_rng(0).standard_normal((len(y), 4))
    with pytest.warns(ConvergenceWarning, match=r"going to zero at 0\.00.*passband"):
        assert se.EmbeddedVAR(y, 8, prior_sd=0.5).fit().mle_retvals["iterations"] < 400
    assert se.EmbeddedVAR(y, 8, prior_sd=0.5, passband=(1.5, 30), fs=64).fit().mle_retvals["converged"]


def quick(y, passband, order=2):
    return se.EmbeddedVAR(y, order, obs_cov="zero", passband=passband, fs=FS).fit()


def test_no_curve_crosses_a_gap():
    results = quick(clean(2048), [(1, 48), (52, 64)])
    for measure in (results.gpdc(), results.rpdc([55, 10, 60, 20])):
        figure = measure.plot()
        for line in (line for axes in figure.axes for line in axes.lines):
            hertz = line.get_xdata()
            assert not ((hertz[:-1] < 50) & (hertz[1:] > 50)).any()
            assert np.isfinite(line.get_ydata()).sum() == len(measure.frequencies)
        plt.close(figure)


def test_an_average_beyond_the_band_is_refused_and_not_cut_short():
    measure = quick(clean(2048), [(2, 20), (30, 64)]).gpdc()
    for call in (measure.band_average, measure.plot_matrix, measure.plot_network):
        for ends, asked in (((0, 4), "part of 0 to 4 Hz"), ((22, 28), "22 to 28 Hz")):
            with pytest.raises(ValueError, match=f"says nothing of {asked}"):
                call(*ends)
    assert measure.band_average(40, 100).equals(measure.band_average(40))


def test_fits_of_different_bands_are_told_the_band_that_they_share():
    bands = [(1, 58), [(0, 48), (52, 64)]]
    fits = [quick(clean(1024, seed).reshape(8, 128, 2), bands[seed // 4]) for seed in range(8)]
    remedy = r"Fit each with passband=\[\(1, 48\), \(52, 58\)\]"
    with pytest.raises(ValueError, match=remedy):
        fits[0].compare_conditions(fits[4])
    with pytest.raises(ValueError, match=remedy):
        se.compare_groups(fits[:4], fits[4:], band=(30, 55))
    with pytest.warns(ValueWarning, match=f"different pass bands.*{remedy}"):
        se.compare_groups(fits[:4], fits[4:], band=(8, 12))
    with pytest.raises(ValueError, match=r"passband=\[\(1, 58\)\]"):
        fits[0].compare_conditions(quick(clean(1024, 9).reshape(8, 128, 2), None))


def test_comparisons_warn_of_hum_on_either_side():
    data = [clean(2048, seed) for seed in range(8)]
    fits = [quick(y.reshape(8, 256, 2), None) for y in (*data[:7], with_hum(data[7]))]
    with pytest.warns(ValueWarning, match=r"1 fits are in doubt because of filters.*second\[3\]"):
        se.compare_groups(fits[:4], fits[4:], band=(8, 12))
    with pytest.warns(SpecificationWarning, match="line or notch at 50 Hz"):
        fits[0].compare_conditions(fits[7], band=(8, 12), n_permutations=2)


def test_a_rate_that_is_given_equals_one_that_came_with_the_data():
    epochs = mne.make_fixed_length_epochs(as_raw(clean(2048)), 1, preload=True, verbose="error")
    first = se.EmbeddedVAR(epochs[:8], 2, obs_cov="zero").fit()
    assert first.compare_conditions(quick(epochs[8:], None), band=(8, 12), n_permutations=2).fs == FS


def test_the_periodogram_is_welchs_beside_a_wide_and_very_deep_stop_band():
    raw = as_raw(clean()).resample(512, verbose="error").filter(1, 40, verbose="error")
    found = se.EmbeddedVAR(raw, passband=(3, 38))._periodogram
    hertz, power = signal.welch(raw.get_data()[0], 512, nperseg=512)
    ratios = 2 / 512 * found.values[:, 0, 0].real / np.interp(512 * found.cycles, hertz, power)
    assert ratios.min() > 0.5 and ratios.max() < 2


def test_an_artefact_that_dominates_draws_a_warning():
    y = clean(4096)
    y[1000:1040] += 300 * np.random.default_rng(0).standard_normal((40, 2))
    with pytest.warns(SpecificationWarning, match="A few rows dominate"):
        quick(y, (0, 64))


@pytest.mark.slow
def test_steps_from_a_poor_start_keep_away_from_the_edge_of_stability(fitted):
    model = fitted.model.clone(fitted.model.endog, order=12, prior_sd=0.5)
    best = model.fit(cov_type="none").llf
    for share in (0.01, 50, 5000):
        results = model.fit(np.r_[np.zeros(48), share * np.array([20, 0, 20, 20, 20])], cov_type="none", maxiter=500)
        assert results.mle_retvals["converged"] and results.llf == pytest.approx(best, abs=0.1)


def test_a_season_is_sent_to_the_regressors():
    angles = 2 * np.pi * np.arange(3000) / 24
    y = np.random.default_rng(0).standard_normal((3000, 2)) + 3 * np.sin(angles)[:, None]
    with pytest.warns(SpecificationWarning, match="season.*as exog"):
        se.EmbeddedVAR(y, obs_cov="zero").fit()
    results = se.EmbeddedVAR(y, obs_cov="zero", exog=np.c_[np.sin(angles), np.cos(angles)]).fit()
    assert not any("season" in note for note in results.notes)


def test_a_band_with_fewer_observations_than_parameters_is_refused():
    with pytest.raises(ValueError, match=r"10 to 10.1 Hz, holds only 6 observations.*11 free parameters"):
        quick(clean(2048), (10, 10.1))


@pytest.mark.parametrize(("order", "obs_cov", "nlags"), [(2, "diagonal", 3), (50, "zero", None)])
def test_whiteness_without_degrees_of_freedom_is_refused(order, obs_cov, nlags):
    model = se.EmbeddedVAR(clean()[:, 0], order, obs_cov=obs_cov, passband=(2, 20), fs=FS)
    results = model.smooth(model.start_params, cov_type="none")
    with pytest.raises(ValueError, match="no degree of freedom"):
        results.test_whiteness(nlags)
    assert "Whittle" in str(results.summary())
