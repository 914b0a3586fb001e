"""What ICLSS finds: the maximum, the sources, and its reports on them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tools.sm_exceptions import EstimationWarning
from statsmodels.tsa.arima_process import arma_acovf

import statespace_em as se
from statespace_em.models.iclss.starts import sobi

TRUTH = [0, 0, 1.4, -0.5, 0.9, 1.7, -0.75, 0.7, 0.25, 0.75, 0.5, 0.9, 0.16, 0.36]
tolerant = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def resonances(cycles, radius=0.95):
    return [[2 * radius * np.cos(2 * np.pi * f), -(radius**2)] for f in cycles]


@pytest.fixture(scope="module")
def example():
    data = se.simulate.galka_arma(rng=0)
    return data, se.ICLSS(data.observed).fit()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_default_fit_reaches_the_maximum_next_to_the_truth():
    errors = []
    for seed in range(8):
        data = se.simulate.galka_arma(rng=seed)
        model = se.ICLSS(data.observed)
        results = model.fit()
        assert results.mle_retvals["converged"] and results.llf > model.fit(TRUTH, em_iter=0).llf - 0.05
        errors.append(se.separation_error(results.sources, data.sources))
    assert np.median(errors) < 0.12


@tolerant
def test_passes_leave_a_maximum_where_a_source_has_taken_over_the_noise(example, monkeypatch):
    model = se.ICLSS(example[0].observed)
    wrong = [0, 0, 1.67, -0.73, 0.9, 0.6, 0.18, 0, 0.7, 0.02, 0.85, 0.88, 0.15, 0.01]
    stuck = model.fit(wrong)
    assert stuck.params["obs_var.y2"] < 1e-6 and stuck.llf < example[1].llf - 10
    monkeypatch.setattr(model, "_starts", lambda rng: iter([np.array(wrong)] * 2))
    assert model.fit().llf == pytest.approx(example[1].llf, abs=1e-3)


def test_three_sources_from_two_sensors():
    mixing = [[1, 0.5, -0.5], [0, 0.87, 0.87]]
    data = se.simulate.arma_mixture(resonances([0.06, 0.2, 0.38]), [[0.3], [-0.3], [0]], mixing, 4096, 0.7, rng=0)
    results = se.ICLSS(data.observed, (2, 2, 2)).fit()
    assert (se.match_sources(results.sources, data.sources)["correlation"].abs() > 0.9).sum() == 3


@tolerant
def test_two_sources_from_one_sensor():
    data = se.simulate.arma_mixture(resonances([0.06, 0.3]), [[0.3], [0]], [[1, 2]], 4096, 0.5, rng=0)
    results = se.ICLSS(data.observed["y1"]).fit()
    assert (se.match_sources(results.sources, data.sources)["correlation"] > 0.9).sum() == 2
    assert isinstance(results.contribution(0), pd.Series)


@pytest.mark.parametrize("orders", [(1, 3), (3, 1)], ids=str)
def test_mixed_orders_find_their_own_sources(orders):
    ar = [[0.9], -np.poly([-0.6, 0.5 + 0.8j, 0.5 - 0.8j]).real[1:]]
    data = se.simulate.arma_mixture(ar, [[], [0.2, 0.3]], [[2, 0.5], [1, -1], [2, 1]], 4096, 1.0, rng=0)
    results = se.ICLSS(data.observed, orders).fit()
    for name, order in zip(results.sources, orders, strict=True):
        assert_allclose(results.ar_coefs[name], ar[order // 3], atol=0.1)
    assert se.separation_error(results.sources, data.sources) < 0.12


@pytest.mark.slow
@tolerant
def test_chaotic_sources_improve_with_the_order():
    data = se.simulate.galka_chaotic(rng=0)
    fits = [se.ICLSS(data.observed, (p, p)).fit() for p in (1, 2, 3, 4)]
    assert np.all(np.diff([results.llf for results in fits]) > 0)
    # The paper has 19,068 and 13,664 on its own sample.
    assert_allclose([-2 * results.llf for results in fits[:2]], [19068, 13664], rtol=0.1)
    assert se.match_sources(fits[2].sources, data.sources)["correlation"].abs().min() > 0.98
    assert fits[3].engine_path == "lagged" and fits[3].bse.notna().all()


@pytest.mark.slow
@tolerant
def test_foetal_ecg(outside_data):
    results = se.ICLSS(outside_data("foetal_ecg.csv").drop(columns="time_s"), (2,) * 6).fit()
    rates = []
    for source in results.sources.to_numpy().T:
        # Beats are bursts of steep change, and the first strong repeat of those gives the period.
        bursts = np.convolve(np.diff(source) ** 2, np.hanning(15), "same")
        repeats = signal.correlate(bursts - bursts.mean(), bursts - bursts.mean())[len(bursts) - 1 :]
        lag = 70 + repeats[70:210].argmax()
        rates.append((60 * 250 / lag, repeats[lag] / repeats[0]))
    assert 75 < rates[0][0] < 90
    assert any(125 < rate < 145 and strength > 0.5 for rate, strength in rates)


def test_answer_is_canonical_from_any_equivalent_start():
    data = se.simulate.arma_mixture(resonances([0.1, 0.3], 0.9), [[0.5], [-0.4]], [[2, -1], [1, 2]], 3000, 0.5, rng=0)
    model = se.ICLSS(data.observed)
    expected = model.fit()
    p = expected.params.to_numpy()
    # The sources change places, one its sign, and the other's zero is mirrored.
    other = np.r_[p[:2], p[5:7], 1 / p[7], p[2:5], p[9] * p[7], -p[8], p[11] * p[7], -p[10], p[12:]]
    assert model.loglike(other) == pytest.approx(expected.llf, abs=1e-8)
    assert "not invertible" in model.smooth(other).notes[-1]
    for em_iter in (0, 3):
        results = model.fit(other, em_iter=em_iter)
        assert_allclose(results.params, p, atol=1e-6)
        assert_allclose(results.bse, expected.bse, rtol=1e-3)
    standardized = expected.mixing.div(data.observed.std(), axis=0)
    assert (standardized.max() == standardized.abs().max()).all()
    assert expected.source_summary()["variance_share"].is_monotonic_decreasing


def test_units_and_column_order_do_not_matter(example):
    data, expected = example
    results = se.ICLSS((data.observed * [1e5, 1e-4] + [3e6, 0])[["y2", "y1"]]).fit()
    assert results.llf == pytest.approx(expected.llf - 8192 * np.log(10), abs=1e-3)
    assert_allclose(results.sources, expected.sources, atol=1e-2)


def test_contributions_add_up_and_remove_an_artefact(example):
    data, results = example
    total = results.contribution("s1") + results.contribution(1) + results.params.filter(like="const").to_numpy()
    pd.testing.assert_frame_equal(total, results.signal)
    pd.testing.assert_frame_equal(results.contribution(["s2", 0]), results.sources @ results.mixing.T)
    artefact = se.match_sources(results.sources, data.sources).loc["s2", "source"]
    clean = data.observed - np.outer(data.sources["s2"], data.mixing["s2"])
    assert ((results.remove_sources(artefact) - clean).var() < 0.02 * (data.observed - clean).var()).all()
    for wrong in ("s3", 2, -1, True, 0.5, None):
        with pytest.raises(ValueError, match="there is no source"):
            results.contribution(wrong)


@pytest.mark.parametrize("generalized", [False, True])
def test_spectra_integrate_to_the_variances(example, generalized):
    model = se.ICLSS(example[0].observed, (3, 2), generalized=generalized)
    results = model.smooth(model.paper_start_params)
    spectra, matrices = results.source_spectra(np.linspace(0, 50, 2001), fs=100), results.matrices
    model.update(results.params)
    variances = model.ssm.filter().predicted_state_cov[[0, 3], [0, 3], 0]
    assert_allclose(2 * np.trapezoid(spectra, spectra.index, axis=0), variances, rtol=1e-8)
    share = variances / (variances.sum() + 0.01 / matrices.design[0, 0] ** 2)
    assert not generalized or np.allclose(results.source_summary()["variance_share"], share)
    with pytest.raises(ValueError, match="Nyquist"):
        results.source_spectra([0.7])


def test_reports_on_roots(example):
    model = se.ICLSS(example[0].observed[:300], initial_state="diffuse")
    results = model.smooth(TRUTH)
    assert_allclose(results.poles["s1"], [0.7 + 0.1j, 0.7 - 0.1j])
    assert_allclose(results.poles["s2"], (17 + np.array([1j, -1j]) * 11**0.5) / 20)
    assert_allclose(results.zeros["s2"], [-0.7])
    flags = ["stable", "invertible", "controllable", "near_cancellation"]

    def report(ar, ma):
        results = model.smooth([*TRUTH[:2], *ar, ma, *TRUTH[5:]], cov_type="none")
        assert results.source_summary().loc["s2", flags].tolist() == [True, True, True, False]
        return results.source_summary().loc["s1", flags].tolist(), " ".join(results.notes), results

    assert report([1.3, -0.4], -0.5)[0] == [True, True, False, True]
    assert report([0.5, 0], 0)[0] == [True, True, False, True]
    assert report([1.3, -0.4], -0.51)[0] == [True, True, True, True]
    assert "nearly cancel" in report([1.3, -0.4], -0.51)[1] and "on the unit circle" in report([1.3, -0.4], 1)[1]
    found, notes, results = report([1.52, -0.51], 2.0)
    assert found == [False, False, True, False] and "not stationary" in notes
    with pytest.raises(ValueError, match="s1 has a pole on or outside"):
        results.source_spectra()


@pytest.mark.slow
@tolerant
def test_explosive_data_get_a_warning():
    frame = se.simulate.galka_arma(300, rng=0).observed + np.outer(1.03 ** np.arange(300), [1, 2])
    with pytest.warns(EstimationWarning, match="may trend or explode"):
        assert np.isfinite(se.ICLSS(frame, (1, 2)).fit().llf)


@pytest.mark.slow
@tolerant
def test_selection_finds_the_order_and_the_number_of_sources():
    data = se.simulate.arma_mixture(
        resonances([0.1, 0.3], 0.9), [[0.5], [0]], [[2, -1], [1, 2], [1, 1]], 1500, 1, rng=0
    )
    model = se.ICLSS(data.observed, generalized=True)
    table = pd.concat([model.select_order(3), model.select_order(2, n_sources=(1, 3))])
    assert table["bic"].idxmin() == (2, 2) and min(table["aic"].idxmin()) >= 2
    assert (table["llf"].groupby("n_sources").diff().dropna() >= 0).all()
    assert table.loc[(2, 2), "aic"] == pytest.approx(se.ICLSS(data.observed).fit().aic)
    with pytest.raises(ValueError, match="compare only under"):
        se.ICLSS(data.observed, initial_state="diffuse").select_order()
    with pytest.raises(ValueError, match="n_sources"):
        model.select_order(2, [])


def test_figures(example):
    results = example[1]
    for figure in (results.plot_sources(slice(200)), results.plot_spectra(fs=250), results.plot_poles()):
        assert figure.axes[-1].get_xlabel() and all(axes.get_ylabel() for axes in figure.axes)
    assert_allclose(results.plot_sources(slice(5, 9)).axes[1].lines[0].get_ydata(), results.sources["s2"][5:9])
    assert_allclose(results.plot_spectra().axes[0].lines[0].get_ydata(), results.source_spectra()["s1"])
    with pytest.raises(TypeError, match="slice"):
        results.plot_sources(200)


def test_sobi_is_exact_on_exact_autocovariances():
    mixing, noise = np.random.default_rng(0).standard_normal((4, 3)), np.array([0.1, 0.5, 1, 2])
    own = np.array([arma_acovf([1, -a], [1], 20) * (1 - a**2) for a in (0.9, 0.3, -0.6)])
    autocov = np.einsum("ij,jt,kj->tik", mixing, own, mixing)
    autocov[0] += np.diag(noise)
    found, series = sobi(autocov, 3, noise)
    ranks = np.argsort(-np.sum(mixing**2, axis=0))
    assert_allclose(found * np.sign(found[0] * mixing[0, ranks]), mixing[:, ranks], atol=1e-6)
    assert_allclose(series, own[ranks], atol=1e-6)


def test_separation_measures():
    phase = 2 * np.pi * np.arange(100) / 100
    truth = pd.DataFrame({"a": np.sin(phase), "b": np.cos(phase)})
    assert se.separation_error(truth[["b", "a"]] * [-3, 2] + 1, truth) == pytest.approx(0, abs=1e-12)
    turned = truth.to_numpy() @ [[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]]
    assert se.separation_error(turned, truth) == pytest.approx(2 * np.sqrt(2) * np.sin(0.15))
    matched = se.match_sources(pd.DataFrame({"u": np.sin(2 * phase), "v": -truth["b"], "w": truth["a"]}), truth)
    assert matched["source"].to_dict() == {"a": "w", "b": "v"} and np.allclose(matched["correlation"], [1, -1])
    assert se.match_sources(truth.mask(truth > 0.9), truth)["correlation"].min() == pytest.approx(1)
    for wrong, message in [
        (truth[:50], "50 rows"),
        (truth["a"], "equal numbers"),
        (truth[::-1], "different indexes"),
        (truth.assign(b=1.0), "'b' of estimated is constant"),
        (truth * np.nan, "complete rows"),
        (truth.assign(b=np.inf), "infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            se.separation_error(wrong, truth)


def test_generators():
    data = se.simulate.galka_arma(50_000, rng=0)
    assert_allclose((data.observed - data.sources @ data.mixing.T).std(), [0.4, 0.6], rtol=0.02)
    expected = arma_acovf([1, -1.4, 0.5], [1, 0.9], 3)
    assert_allclose([data.sources["s1"].cov(data.sources["s1"].shift(lag)) for lag in range(3)], expected, rtol=0.06)
    firsts = [se.simulate.galka_arma(2, rng=seed).sources["s1"] for seed in range(200)]
    assert_allclose(np.cov(np.transpose(firsts))[0], expected[:2], rtol=0.3)
    data = se.simulate.galka_chaotic(4000, rng=0)
    mixed = data.sources @ data.mixing.T
    assert_allclose(data.sources.std(ddof=0), 1)
    assert_allclose((data.observed - mixed).std() / mixed.std(), 0.1, rtol=0.05)
    for arguments, message in [
        (([[1.0]], [[]], [[1]], 9), "not stationary"),
        (([[0.5]], [[]], [[1, 2]], 9), "one column for each"),
        (([[0.5]], [[]], [[1]], 9, -1), "noise_std"),
    ]:
        with pytest.raises(ValueError, match=message):
            se.simulate.arma_mixture(*arguments)


def test_separation_measures_take_real_numbers_of_any_size():
    truth = se.simulate.galka_arma(50, rng=0).sources
    for scale in (1e-200, 1e200):
        assert se.separation_error(scale * truth, truth) == pytest.approx(se.separation_error(truth, truth))
    for column in (np.arange(50).astype("datetime64[s]"), truth["s2"] + 1j):
        with pytest.raises(TypeError, match="column 's2'"):
            se.separation_error(truth.assign(s2=column), truth)
    for shapeless in (truth[[]], [truth, truth[:5]]):
        with pytest.raises(ValueError, match="one column for each source"):
            se.separation_error(shapeless, shapeless)
