"""ICLSS on many channels, on channels of short rank, and its sources' frequencies and damping."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.arima_process import arma_acovf

import statespace_em as se
from statespace_em.models.iclss import information
from statespace_em.models.iclss.blocks import leading_pole

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")


def resonance(radius, cycles):
    return np.array([1, -2 * radius * np.cos(2 * np.pi * cycles), radius**2])


def mixture(rows, n, cycles, seed=0):
    """Return noisy channels, their sources, and the mixing matrix."""
    rng = np.random.default_rng(seed)
    sources = np.array([signal.lfilter([1, 0.3], resonance(0.9, c), rng.standard_normal(rows)) for c in cycles]).T
    mixing = rng.standard_normal((n, len(cycles)))
    return sources @ mixing.T + rng.uniform(0.7, 1.4, n) * rng.standard_normal((rows, n)), sources, mixing


def referenced(y):
    return y - y.mean(axis=1, keepdims=True)


RAW, SOURCES, MIXING = mixture(3000, 6, (0.05, 0.2))
AVERAGED = pd.DataFrame(referenced(RAW), columns=list("abcdef"))
OBLIQUE = np.eye(6) - np.outer([1, 2, 0, -1, 0, -2], [0.1, 0.2, 0.3, 0.1, -0.2, -0.3])


@pytest.fixture(scope="module")
def fitted():
    return se.ICLSS(AVERAGED).fit()


def spectrum(model, params, angles):
    system = model._spec.structure.system(params)
    steps = np.eye(model.k_states) - np.exp(-1j * angles)[:, None, None] * system.transition
    transfer = system.design @ np.linalg.inv(steps)
    return transfer @ system.state_cov @ transfer.conj().mT + system.obs_cov


@pytest.mark.slow
@pytest.mark.parametrize("obs_cov", ["diagonal", "full", "scalar"])
@pytest.mark.parametrize("y", [RAW, AVERAGED], ids=["full rank", "short rank"])
def test_information_and_score_agree_with_differences(y, obs_cov, monkeypatch):
    monkeypatch.setattr(information, "_COUNT", 500)
    model = se.ICLSS(y[:400], (3, 1, 2), obs_cov=obs_cov)
    # Not a point from EM: where it takes the poles that these data do not need depends on rounding.
    params = model.start_params + 0.005 * np.random.default_rng(0).standard_normal(model.k_params)
    problem = model._likelihood()
    structure, angles = problem.structure, np.pi * (np.arange(500) + 0.5) / 500
    inverse = np.linalg.inv(spectrum(model, params, angles))
    steps = 1e-6 * np.eye(len(params))
    slopes = [
        inverse @ (spectrum(model, params + h, angles) - spectrum(model, params - h, angles)) / 2e-6 for h in steps
    ]
    expected = np.einsum("awij,bwji->ab", slopes, slopes, optimize=True).real / 2 / len(angles)
    system, own = structure.system(params), np.ix_(*[range(6, len(params))] * 2)
    found = information.spectral_information(
        system, structure.patterns, model._blocks, structure.maps, problem.input_power(), len(params), 1e6
    )
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))[own]
    assert_allclose(found[own] / scale, expected[own] / scale, atol=1e-4)
    lift = structure.maps[0]
    assert_allclose(
        found[:6, :6], lift.T @ np.linalg.inv(spectrum(model, params, np.zeros(1))[0]).real @ lift, atol=1e-5
    )
    assert_allclose(model.score(params), approx_fprime(params, model.loglike, 1e-5, centered=True), 1e-4, 1e-2)


def test_a_large_model_ends_at_a_maximum_near_the_truth():
    y, sources, _ = mixture(4000, 26, np.linspace(0.03, 0.42, 8))
    results = se.ICLSS(referenced(y), (2,) * 8).fit()
    assert len(results.params) > 250 and results.mle_retvals["converged"] and np.isfinite(results.bse).all()
    assert np.abs(np.corrcoef(results.sources.T, sources.T)[:8, 8:]).max(axis=0).min() > 0.98
    assert_allclose(np.sort(results.source_summary()["frequency"]), np.linspace(0.03, 0.42, 8), atol=0.005)


@pytest.mark.filterwarnings("error:The channels have a band")  # ends the fit, which would take minutes
def test_a_large_model_warns_of_a_low_pass():
    y = signal.sosfilt(signal.butter(8, 0.5, output="sos"), mixture(2000, 26, (0.05, 0.2))[0], axis=0)
    with pytest.raises(ValueWarning, match="low-pass"):
        se.ICLSS(y, (2,) * 8).fit()


def test_an_average_reference_is_fitted_on_all_channels(fitted):
    assert fitted.mle_retvals["converged"] and np.isfinite(fitted.bse).all()
    assert any("6 channels have rank 5" in note and "llf" in note for note in fitted.notes)
    assert fitted.mixing.index.tolist() == list("abcdef")
    for part in (fitted.mixing.T, fitted.contribution("s1"), fitted.remove_sources("s1"), fitted.signal):
        assert_allclose(part.sum(axis=1), 0, atol=1e-6)
    true = referenced(SOURCES @ MIXING.T)
    assert np.std(fitted.contribution([0, 1]).to_numpy() - true) < 0.2 * np.std(true)
    # The variances are those of the sensors before the reference was taken.
    noise = fitted.params.filter(like="obs_var")
    assert (np.abs(noise - (RAW - SOURCES @ MIXING.T).var(axis=0)) < 3 * fitted.bse[noise.index]).all()


def test_the_likelihood_is_the_density_in_the_subspace_plus_the_stated_constant(fitted):
    results, basis = fitted.apply(AVERAGED[:40]), linalg.null_space(np.ones((1, 6)))
    cov = np.kron(np.eye(40), basis.T @ np.diag(fitted.params.filter(like="obs_var")) @ basis)
    for name, loading in fitted.mixing.items():
        autocov = arma_acovf(np.r_[1, -fitted.ar_coefs[name]], np.r_[1, fitted.ma_coefs[name]], 40)
        cov += np.kron(linalg.toeplitz(autocov), np.outer(loading @ basis, loading @ basis))
    centred = (AVERAGED - fitted.signal + fitted.contribution([0, 1]))[:40].to_numpy()
    stated = float(" ".join(results.notes).split("plus up to ")[1].split()[0])
    assert_allclose(
        results.llf, stats.multivariate_normal(cov=cov).logpdf((centred @ basis).ravel()) + stated, atol=1e-3
    )


def test_the_order_of_the_channels_does_not_matter(fitted):
    other = se.ICLSS(AVERAGED.iloc[:, ::-1] + 3).fit()
    assert_allclose(other.llf, fitted.llf, atol=1e-3)
    assert_allclose(other.mixing[::-1], fitted.mixing, atol=1e-3)


@pytest.mark.parametrize(
    ("y", "options", "rank"),
    [
        (referenced(RAW).round(2), {}, 5),
        (RAW @ OBLIQUE.T, {"generalized": True}, 5),
        ((referenced(RAW) @ OBLIQUE.T).astype("float32") * 1e-6, {"trend": "ct"}, 4),
        (np.column_stack([RAW[:, :3], -2 * RAW[:, 0]]), {}, 3),
        (np.column_stack([referenced(RAW[:, :4]) * 1e-5, RAW[:, 4:] * 1e-12]), {}, 5),
        (referenced(RAW), {"obs_cov": "full", "trend": "n"}, 5),
        (np.where(np.random.default_rng(0).random((600, 6)) < 0.02, np.nan, referenced(RAW[:600])), {}, 5),
        (RAW, {"rank": 4}, 4),
    ],
    ids=["rounded", "generalized", "cleaned", "derived", "units", "full noise", "gaps", "given"],
)
def test_other_short_ranks(y, options, rank):
    results = se.ICLSS(y, **options).fit(n_starts=1)
    assert results.mle_retvals["converged"] and f"have rank {rank}" in " ".join(results.notes)
    assert np.abs(np.corrcoef(results.sources.T, SOURCES[: len(y)].T)[:2, 2:]).max(axis=0).min() > 0.8


def test_em_reaches_the_same_maximum(fitted):
    by_em = se.ICLSS(AVERAGED).fit_em()
    assert (np.diff(by_em.em_history["llf"]) > -1e-6).all()
    assert_allclose(by_em.llf, fitted.llf, atol=0.01)


def test_the_subspace_travels_with_the_results(fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    loaded = se.load(tmp_path / "fit")
    assert loaded.llf == fitted.llf and loaded.notes == fitted.notes
    assert_allclose(loaded.forecast(3).sum(axis=1), 0, atol=1e-6)
    first = fitted.apply(AVERAGED[:10])
    assert_allclose(first.llf + first.extend(AVERAGED[10:]).llf, fitted.llf)
    assert_allclose(first.append(AVERAGED[10:]).sources, fitted.sources)
    other = fitted.apply(pd.DataFrame(RAW, columns=AVERAGED.columns))
    assert_allclose(other.sources, fitted.sources, atol=1e-6)
    assert any("leave that subspace" in note for note in other.notes)
    assert fitted.model.clone(RAW).k_params == fitted.model.k_params + 2
    assert fitted.bootstrap(3).n_failed == 0


def test_a_file_without_a_subspace_keeps_its_parameters(tmp_path, monkeypatch):
    model = se.ICLSS(AVERAGED.round(2), rank=6)
    results, write = model.smooth(model.paper_start_params), se.reporting.storage.write

    def without(name, model_class, state):
        older = {
            part: {k: v for k, v in state[part].items() if k not in ("subspace", "rank")}
            for part in ("context", "options")
        }
        write(name, model_class, state | older)

    monkeypatch.setattr(se.reporting.storage, "write", without)
    results.save(tmp_path / "fit")
    assert se.load(tmp_path / "fit").llf == results.llf


def test_faults_of_rank(fitted):
    with pytest.raises(ValueError, match="collinear"):
        se.ICLSS(AVERAGED, rank=6).fit()
    with pytest.raises(ValueError, match="collinear"):
        se.ICLSS(AVERAGED, exog=AVERAGED["a"].rename("copy")).fit()
    with pytest.raises(ValueError, match="only 6 channels"):
        se.ICLSS(AVERAGED, rank=7)
    with pytest.raises(ValueError, match="complete rows"):
        se.ICLSS(AVERAGED[:20], rank=5)
    with pytest.raises(ValueError, match="cannot change"):
        fitted.apply(AVERAGED, rank=4)
    with pytest.warns(ValueWarning, match="rank 5"):
        se.ICLSS(AVERAGED.round(2), rank=6).fit(maxiter=0, warn_convergence=False, n_starts=1, return_params=True)


def test_frequency_and_damping(fitted):
    params = fitted.params.copy()
    params[["ar.L1.s1", "ar.L2.s1", "ar.L1.s2", "ar.L2.s2"]] = [*-resonance(0.9, 0.1)[1:], 1.1, -0.24]
    params["ma.L1.s2"] = 0
    table = fitted.model.smooth(params).source_summary(fs=100)
    assert_allclose(table["frequency"], [10, 0], atol=1e-9)
    assert_allclose(table["damping"], -100 * np.log([0.9, 0.8]))
    timed = AVERAGED.copy()
    timed.attrs[se.data.labels.RATE] = 100
    pd.testing.assert_frame_equal(se.ICLSS(timed).smooth(fitted.params).source_summary(), fitted.source_summary(100))
    with pytest.raises(ValueError, match="sampling rate"):
        fitted.source_summary(fs=0)


@pytest.mark.parametrize(("zero", "cycles"), [(0.0, 0.0), (0.985, 0.1)])
def test_a_pole_that_a_zero_cancels_does_not_lead(zero, cycles):
    ar = -np.convolve(resonance(0.9, 0.1), [1, -0.99])[1:]
    assert_allclose(abs(np.angle(leading_pole(ar, np.array([-zero, 0])))), 2 * np.pi * cycles, atol=1e-9)


@pytest.mark.parametrize("is_referenced", [False, True])
def test_many_channels_with_gaps_have_statsmodels_likelihood(is_referenced):
    """Independent noise is collapsed, but noise that a reference has mixed must not be."""
    rng = np.random.default_rng(0)
    y = se.simulate.noisy_var([np.diag([0.9, -0.5])], 400, 0.0, rng=rng).to_numpy() @ rng.standard_normal((2, 16))
    y += rng.standard_normal(y.shape)
    y -= is_referenced * y.mean(axis=1, keepdims=True)
    y[rng.integers(400, size=30), rng.integers(16, size=30)] = np.nan
    results = se.ICLSS(y, (1, 1)).fit(n_starts=1)
    assert results.mle_retvals["converged"] and (results.engine_path == "collapsed") != is_referenced
    assert results.llf == pytest.approx(results.smoother_results.llf, rel=1e-9)
