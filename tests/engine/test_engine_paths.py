"""Lagged products, steady gains, threads and both builds give the answers of the full recursion."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracles import assert_close, companion_system, random_system, sample

from statespace_em.engine import Dataset, Engine, Layout, System


def compare_paths(system, data, initial="stationary"):
    """Check every path against the full recursion, and return the one chosen automatically."""
    m = len(system.state_cov)
    auto, stream, full = (
        Engine(data, m, initial, path=path).evaluate(system.pack()) for path in ("auto", "stream", "full")
    )
    assert full.path == "full" and stream.path != "lagged"
    # A gradient's natural size is the root of its entry's information, or its own size if that is larger.
    spread = np.sqrt(np.diag(full.obs_moments))
    states, channels = np.sqrt(np.diag(full.state_information)), np.sqrt(np.diag(full.obs_information))
    pairs = [(states, spread), (channels, spread), (states, states), (channels, channels)]
    size = System(*(np.outer(*pair) for pair in [*pairs, (states, [1]), (states, states)])).pack()
    for result in (auto, stream):
        assert result.llf == pytest.approx(full.llf, rel=1e-9)
        assert np.all(np.abs(result.gradient - full.gradient) <= 1e-9 * np.maximum(size, np.abs(full.gradient)))
        for name in ("state_moments", "obs_moments"):
            assert_close(*(getattr(r, name) / np.outer(spread, spread) for r in (result, full)), 1e-9)
    return auto.path


@pytest.mark.parametrize("initial", ["known", "stationary", "diffuse"])
@pytest.mark.parametrize("seed", range(12))
def test_random_models(seed, initial):
    rng = np.random.default_rng(seed)
    m, n, k = rng.integers(1, 12), rng.integers(1, 6), rng.integers(0, 4)
    if initial == "diffuse":
        m = min(m, 4 * n)  # beyond that the first state's variance is too ill-conditioned for any path
    system = random_system(rng, m, n, k, rng.uniform(0.3, 0.9))
    data = sample(rng, system, rng.integers(900, 1500, rng.integers(1, 4)))
    assert compare_paths(system, data, initial) == "lagged" or initial == "diffuse"


def test_diffuse_random_walks_use_lagged_products():
    rng = np.random.default_rng(0)
    system = random_system(rng, 2, 3, 2)
    system.transition[:], system.state_input[:] = np.eye(2), 0
    assert compare_paths(system, sample(rng, system, [600, 500]), "diffuse") == "lagged"


@pytest.mark.parametrize("noise", [0.0, 1e-18, 1e-8, 0.5, 100.0])
@pytest.mark.parametrize("order", [1, 2, 5, 10])
@pytest.mark.parametrize("channels", [1, 3])
def test_companion_models(channels, order, noise):
    rng = np.random.default_rng(order)
    system = companion_system(rng, channels, order, 0.95, noise)
    assert compare_paths(system, sample(rng, system, [3000])) == "lagged"


@pytest.mark.parametrize(
    ("channels", "order", "initial"),
    [
        (1, 9, "known"),
        (1, 9, "stationary"),
        (3, 3, "diffuse"),
        (3, 10, "known"),
        (3, 10, "stationary"),
        (5, 4, "diffuse"),
    ],
)
def test_companion_shortcuts_equal_the_general_products(channels, order, initial):
    rng = np.random.default_rng(order)
    system, m = companion_system(rng, channels, order, 0.95), channels * order
    system.transition[:channels, -channels:] += 0.3 * np.eye(channels)
    system.transition[:channels] *= 0.5
    data = sample(rng, system, [150, 150, 400], 0.03)
    short = Engine(data, m, initial, active_rows=channels).evaluate(system.pack())
    system.transition[-1, 0] = 1e-300  # no longer a companion matrix
    general = Engine(data, m, initial, active_rows=channels).evaluate(system.pack())
    for name in ("llf", "gradient", "state_moments", "obs_moments"):
        assert_close(getattr(short, name), getattr(general, name), 1e-9)


def test_lengths_across_the_switch():
    rng = np.random.default_rng(0)
    system = companion_system(rng, 2, 2, 0.8, 3.0)
    data = sample(rng, system, [200])
    paths = [compare_paths(system, Dataset(data.y[:rows], data.u[:rows])) for rows in range(5, 200)]
    assert paths[0] == "full" and "steady" in paths and paths[-1] == "lagged"


@pytest.mark.parametrize("noise", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("radius", [0.99, 0.9999, 0.999999])
def test_near_unit_roots(radius, noise):
    rng = np.random.default_rng(1)
    system = companion_system(rng, 2, 2, radius, noise)
    compare_paths(system, sample(rng, system, [8000]))


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("ma", [2.5, -1.1, -1.0, 0.999])
def test_non_invertible_moving_average(ma, noise):
    system = Layout(2, 1, 1).zeros()
    system.transition[:], system.design[:] = [[0.6, 1], [-0.2, 0]], [1, 0]
    system.state_cov[:], system.obs_cov[:] = np.outer([1, ma], [1, ma]), noise
    path = compare_paths(system, sample(np.random.default_rng(2), system, [2000]))
    assert path == "lagged" or abs(abs(ma) - 1) < 0.01


@pytest.mark.parametrize("mean", [10.0, 1e3, 1e6])
@pytest.mark.parametrize("carrier", ["obs_input", "state_input"])
def test_large_means(carrier, mean):
    rng = np.random.default_rng(3)
    system = companion_system(rng, 3, 2)
    getattr(system, carrier)[:3] = mean
    path = compare_paths(system, sample(rng, system, [4000]))
    assert path == "lagged" or carrier == "state_input"


def test_units_do_not_matter():
    rng = np.random.default_rng(4)
    system = companion_system(rng, 3, 2)
    data = sample(rng, system, [3000])
    reference = Engine(data, 6, "stationary").evaluate(system.pack()).llf
    units = np.array([1e-6, 1.0, 1e6])
    states = np.tile(units, 2)
    system.transition[:] *= states[:, None] / states
    system.obs_input[:] *= units[:, None]
    system.state_cov[:] *= np.outer(states, states)
    system.obs_cov[:] *= np.outer(units, units)
    rescaled = Dataset(data.y * units, data.u)
    assert compare_paths(system, rescaled) == "lagged"
    assert Engine(rescaled, 6, "stationary").evaluate(system.pack()).llf == pytest.approx(reference, rel=1e-12)


def test_steady_gains_resume_between_gaps():
    rng = np.random.default_rng(5)
    system = companion_system(rng, 3, 2, 0.7)
    data = sample(rng, system, [6000])
    data.y[1000:1003] = data.y[2000:3500, 1] = data.y[5999, 0] = np.nan
    assert compare_paths(system, data) == "steady"


@pytest.mark.parametrize("initial", ["stationary", "diffuse"])
def test_panels_with_equal_gaps_share_a_pass(initial):
    rng = np.random.default_rng(6)
    system = random_system(rng, 3, 2, 2)
    data = sample(rng, system, [20] * 40)
    data.y[3::20, 0] = np.nan
    assert [len(batch) for batch in data.batches] == [32, 8]
    together = Engine(data, 3, initial).evaluate(system.pack())
    apart = [
        Engine(Dataset(data.y[t : t + 20], data.u[t : t + 20]), 3, initial).evaluate(system.pack())
        for t in data.starts[:-1]
    ]
    for name in ("llf", "gradient", "state_moments", "obs_moments"):
        assert_close(getattr(together, name), sum(getattr(one, name) for one in apart), 1e-11)


def test_any_thread_count_gives_the_same_bits():
    rng = np.random.default_rng(7)
    system = companion_system(rng, 3, 2)
    data = sample(rng, system, rng.integers(100, 300, 64), 0.1)
    one, *others = (Engine(data, 6, "stationary", n_threads=n).evaluate(system.pack()) for n in (1, 2, 5))
    for other in others:
        assert all(np.array_equal(a, b) for a, b in zip(one, other, strict=True))


def test_lagged_products_match_direct_sums():
    rng = np.random.default_rng(8)
    data = Dataset(rng.standard_normal((5000, 2)), starts=[0, 40, 5000])
    for lag in (0, 1, 39, 511, 512, 1500):
        panels = (data.y[:40], data.y[40:])
        expected = sum(y[: max(len(y) - lag, 0)].T @ y[lag:] for y in panels)
        np.testing.assert_allclose(data.products(lag)[lag], expected, atol=1e-10)


@pytest.mark.slow
def test_portable_build(tmp_path):
    script = (
        "import numpy as np, oracles, test_engine, test_engine_paths\n"
        "from statespace_em.engine.engine import _core\n"
        "assert _core.__name__.endswith('._core')\n"
        "test_engine.test_matches_statsmodels(test_engine.CASES[-1], 'stationary')\n"
        "test_engine_paths.test_companion_models(3, 10, 0.5)\n"
    )
    here = Path(__file__).parent
    environment = os.environ | {
        "STATESPACE_EM_PORTABLE": "1",
        "PYTHONPATH": f"{here}{os.pathsep}{here.parent / 'support'}",
    }
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=tmp_path, check=True)


GAPS = {
    "three long": [(300, 428), (900, 1031), (1500, 1577)],
    "both ends": [(0, 40), (2300, 2400)],
    "close together": [(500, 501), (503, 520), (560, 561), (1200, 1300)],
}


@pytest.mark.parametrize("initial", ["known", "stationary", "diffuse"])
@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("seed", range(4))
def test_a_few_gaps_keep_lagged_products(seed, gaps, initial):
    rng = np.random.default_rng(seed)
    system = random_system(rng, rng.integers(1, 7), rng.integers(2, 4), seed % 3, rng.uniform(0.6, 0.99))
    data = sample(rng, system, [2400] * (1 + seed % 2) + [700] * (seed // 2))
    for first, stop in GAPS[gaps]:
        data.y[first:stop] = data.y[2400 + first : 2400 + stop if seed % 2 else 0] = np.nan
    if (initial, gaps) == ("diffuse", "both ends"):
        system.transition[:] = np.eye(len(system.transition))[::-1]  # a decaying state would be lost in the first gap
    assert compare_paths(system, data, initial) == "lagged" or initial == "diffuse"


@pytest.mark.parametrize("initial", ["known", "stationary"])
@pytest.mark.parametrize("gaps", [[], GAPS["three long"]], ids=["complete", "gaps"])
def test_a_filter_that_outlasts_the_data(gaps, initial):
    """A sharp resonance behind noise, as of the mains."""
    system = Layout(2, 1, 1).zeros()
    system.transition[:], system.design[:] = [[2 * 0.9995 * np.cos(1), -(0.9995**2)], [1, 0]], [1, 0]
    system.state_cov[0, 0], system.obs_cov[:], system.initial_cov[:] = 4e-4, 1, np.eye(2)
    data = sample(np.random.default_rng(0), system, [2000])
    for first, stop in gaps:
        data.y[first:stop] = np.nan
    assert compare_paths(system, data, initial) == "steady"


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "order", "rows"), [(10, 10, 900), (30, 10, 700)])
def test_large_companion_models(channels, order, rows):
    rng = np.random.default_rng(0)
    system = companion_system(rng, channels, order, 0.95)
    data = sample(rng, system, [rows])
    data.y[300:350] = np.nan
    options = {"active_rows": channels, "free_design": False}
    auto, stream = (
        Engine(data, channels * order, "stationary", path=name, **options).evaluate(system.pack())
        for name in ("auto", "stream")
    )
    assert auto.path == "steady"
    for name in ("llf", "gradient", "state_moments", "obs_moments"):
        assert_close(getattr(auto, name), getattr(stream, name), 1e-10)
