"""PenalizedLDS on data of many blocks: products in place, float32, threads and memory."""

import threading
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest

import statespace_em as se
from statespace_em.models.penalized_lds import channels, em, products, runs, threads
from statespace_em.models.penalized_lds.collapse import Collapser

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(channels, "BLOCK_CELLS", 4000)


def scans(p=300, m=3, n=80, level=1e4, noise=4.0):
    y = se.simulate.sparse_lds(p, m, n, radius=0.8, noise=noise, smooth=False, rng=0).endog
    return (level * np.linspace(0.5, 1, p) + 3 * y).astype("float32")


def with_cells(y, where, value):
    y = y.copy()
    y[where] = value
    return y


FORMS = {
    "baseline": lambda y: y,
    "centred": lambda y: y - y.mean(axis=0) + 2,
    "by columns": np.asfortranarray,
    "reversed": lambda y: (y - y.mean(axis=0))[:, ::-1],
    "masked voxels": lambda y: with_cells(y, np.s_[:, ::7], 0),
    "gaps": lambda y: with_cells(y, np.s_[::9, :40:3], np.nan),
    "integers": lambda y: y.astype("int16"),
    "panels": lambda y: np.array([y[:40], y[40:]]),
    "steep": lambda y: y + np.arange(80, dtype="float32")[:, None] * 100,
    "tiny": lambda y: y * np.float32(1e-35),
    "huge": lambda y: y * np.float32(1e30),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("form", FORMS)
def test_float32_in_blocks_follows_float64_in_one_standardised_block(form, monkeypatch):
    y, options = FORMS[form](scans()), {"transition_penalty": 3.0, "trend": "ct"}
    y.flags.writeable = False
    whole = se.PenalizedLDS(y.astype(float), 3, **options)
    expected = whole.fit_em(maxiter=6, tol=0)
    monkeypatch.setattr(channels, "BLOCK_CELLS", 4000)
    blocked = se.PenalizedLDS(y.astype(float), 3, **options).fit_em(maxiter=6, tol=0)
    np.testing.assert_allclose(blocked.em_history, expected.em_history, rtol=1e-11)
    results = se.PenalizedLDS(y, 3, **options).fit_em(maxiter=6, tol=0)
    assert results.mle_retvals["float32_iterations"] > 0 == blocked.mle_retvals["float32_iterations"]
    assert results.mle_retvals["reason"] == "EM reached maxiter=6"
    np.testing.assert_allclose(results.em_history, expected.em_history, atol=0.01, rtol=0)
    assert results.llf == pytest.approx(whole.loglike(results.params), rel=1e-12)
    assert results.llf == pytest.approx(results.em_history["llf"].iloc[-1], rel=1e-12)


@pytest.mark.parametrize("acceleration", [None, "squarem", "overrelaxed"])
@pytest.mark.parametrize("noise", [4.0, 1e-3])
def test_float32_rises_all_the_way_to_the_optimum_of_float64(acceleration, noise, small_blocks):
    y = scans(noise=noise)
    start = se.PenalizedLDS(y[:8], 3).start_params
    results, expected = (
        se.PenalizedLDS(data, 3, design_penalty=1e-3).fit_em(start, tol=1e-11, acceleration=acceleration)
        for data in (y, y.astype(float))
    )
    assert results.mle_retvals["converged"]
    assert 0 < results.mle_retvals["float32_iterations"] < results.mle_retvals["iterations"]
    assert (np.diff(results.em_history["objective"]) >= 0).all()
    assert results.objective == pytest.approx(expected.objective, abs=1e-5)


@pytest.mark.parametrize("noise", [4.0, 1e-3])
def test_the_estimated_rounding_is_the_size_of_the_true_error(noise, small_blocks):
    model = se.PenalizedLDS(scans(noise=noise), 3)
    start, rng, ratios = model._start(None), np.random.default_rng(0), []
    for _ in range(20):
        start.design[:] *= 1 + 1e-4 * rng.standard_normal(start.design.shape)
        rough = Collapser(model._wide, 3, np.float32).expect(start)
        ratios.append((rough.llf - Collapser(model._wide, 3).loglike(start)) / rough.rounding)
    assert 0.05 < np.sqrt(np.mean(np.square(ratios))) < 1.5


def test_gains_that_float64_denies_are_thrown_away(small_blocks, monkeypatch):
    y, exact = scans(), em.Float32EM.e_step
    monkeypatch.setattr(em.Float32EM, "e_step", lambda *a: (f := exact(*a))._replace(llf=f.llf + 1e4))
    results, expected = (se.PenalizedLDS(data, 3).fit_em(maxiter=3, tol=0) for data in (y, y.astype(float)))
    assert results.mle_retvals["float32_iterations"] == 0
    np.testing.assert_allclose(results.em_history, expected.em_history, rtol=1e-12)


@pytest.mark.parametrize("form", ["baseline", "gaps"])
def test_threads_share_a_single_fit_and_change_no_digit(form, small_blocks, monkeypatch):
    monkeypatch.setattr(threads, "_THREAD_CELLS", 0)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    seen, block = set(), products.Products._block
    monkeypatch.setattr(products.Products, "_block", lambda *a: seen.add(threading.get_ident()) or block(*a))
    model = se.PenalizedLDS(FORMS[form](scans()), 3, transition_penalty=3.0, design_penalty=0.01)
    for call in (
        lambda n_jobs: model.fit(maxiter=3, tol=0, n_jobs=n_jobs),
        lambda n_jobs: model.fit_em(maxiter=3, tol=0, n_jobs=n_jobs),
        lambda n_jobs: model.select_penalty([0, 3], [0], maxiter=2, tol=0, n_jobs=n_jobs).results,
    ):
        seen.clear()
        serial = call(1)
        assert seen == {threading.get_ident()}
        seen.clear()
        shared = call(3)
        assert threading.get_ident() not in seen
        np.testing.assert_array_equal(shared.params, serial.params)
        pd.testing.assert_frame_equal(shared.em_history, serial.em_history, check_exact=True)
    with pytest.raises(ValueError, match="n_jobs must be"):
        model.fit_em(n_jobs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "form", "acceleration", "n_jobs"),
    [
        ((12_000, 30, 60), "baseline", None, 1),
        ((12_000, 30, 60), "centred", "squarem", 1),
        ((8000, 2, 400), "masked voxels", None, 2),
        ((2000, 20, 300), "gaps", "squarem", 1),
        ((1000, 70, 300), "baseline", None, 1),
    ],
)
def test_the_memory_estimate_covers_the_peak(size, form, acceleration, n_jobs, monkeypatch):
    y, estimates = FORMS[form](scans(*size)), []
    monkeypatch.setattr(runs, "check_memory", lambda n_bytes, *_: estimates.append(n_bytes))
    tracemalloc.start()
    try:
        model = se.PenalizedLDS(y, size[1], design_penalty=0.01)
        model.fit_em(maxiter=3, tol=0, acceleration=acceleration, n_jobs=n_jobs)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < max(estimates) < 4 * peak
