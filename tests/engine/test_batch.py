"""The batch evaluation, against the engine and against finite differences."""

import importlib
import threading
from itertools import compress

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import companion_system, random_system, sample

from statespace_em.engine import GRADIENT, Dataset, Engine, Layout, batch
from statespace_em.engine._dispatch import builds
from statespace_em.engine.batch import LANES, Batch, Quadratic

MIXED = ("diffuse", "first", "known", "stationary", "stationary")
STARTS = ["known", "stationary", "diffuse", "first", MIXED]


@pytest.fixture(autouse=True, params=builds("_batch"), ids=lambda name: name.rpartition(".")[2])
def build(request, monkeypatch):
    monkeypatch.setattr(batch, "_batch", importlib.import_module(request.param))


def layout_of(system):
    return Layout(len(system.state_cov), *system.obs_input.shape)


def packed_batch(system, initial, data, **options):
    """A batch whose parameters are the entries of the system that are neither 0 nor 1, and their positions."""
    flat = system.pack()
    free = np.flatnonzero((flat != 0) & (flat != 1))
    maps = [Quadratic.entries(flat, free)]
    return Batch(layout_of(system), initial, maps, options.pop("y", data.y), data.u, data.starts, **options), free


def assert_matches_engine(systems, initial, data):
    evaluator, free = packed_batch(systems[0], initial, data)
    params = np.array([system.pack()[free] for system in systems])
    found, layout = evaluator.evaluate(params), layout_of(systems[0])
    # The engine has no gradient for the moments of a "first" state.
    compared = free < layout.size - ("first" in initial) * layout.k_states * (layout.k_states + 1)
    # A diffuse first lag is hardly determined if its coefficient is small.
    assert found.ill_conditioned.mean() <= 0.7 * (initial == "diffuse")
    for system, llf, gradient in compress(zip(systems, *found[:2], strict=True), ~found.ill_conditioned):
        expected = Engine(data, layout.k_states, initial).evaluate(system.pack(), GRADIENT)
        assert_allclose(llf, expected.llf, rtol=1e-11)
        wanted = expected.gradient[free][compared]
        assert_allclose(gradient[compared], wanted, atol=1e-9 * np.abs(wanted).max(), rtol=0)
    assert_array_equal(evaluator.evaluate(params, gradient=False).llf, found.llf)


def mixed_system(rng, m, n, k, **options):
    """A system whose last two states depend on no others."""
    system = random_system(rng, m, n, k, **options)
    system.transition[-2:, :-2] = 0
    system.transition[:] *= 0.9 / np.abs(np.linalg.eigvals(system.transition)).max()
    return system


@pytest.mark.parametrize("initial", STARTS)
@pytest.mark.parametrize("noise", ["diagonal", "full", "singular", "zero"])
@pytest.mark.parametrize(("lengths", "gaps"), [([150], 0), ([60], 0.2), ([20, 20, 31], 0), ([25, 25], 0.1)])
def test_dense_models_match_the_engine(initial, noise, lengths, gaps):
    rng = np.random.default_rng(0)
    systems = [mixed_system(rng, 5, 3, 2, r_rank=2 if noise == "singular" else None) for _ in range(3)]
    for system in systems:
        system.obs_cov[:] *= {"diagonal": np.eye(3), "zero": 0}.get(noise, 1)
    assert_matches_engine(systems, initial, sample(rng, systems[0], lengths, gaps))


@pytest.mark.parametrize("initial", STARTS[:3])
@pytest.mark.parametrize(("n", "order"), [(1, 1), (2, 1), (3, 1), (2, 2), (1, 7), (2, 3), (3, 4)])
@pytest.mark.parametrize("noise", [0, 1])
def test_autoregressions_match_the_engine(initial, n, order, noise):
    rng = np.random.default_rng(1)
    systems = [companion_system(rng, n, order, noise=noise) for _ in range(LANES + 1)]
    data = sample(rng, systems[0], [300])
    data.y[[140, 141, 250], 0] = np.nan
    assert_matches_engine(systems, initial, Dataset(data.y, data.u))


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_factor_models_match_the_engine(m):
    rng = np.random.default_rng(2)
    systems = [random_system(rng, m, 8, 0) for _ in range(2)]
    for system in systems:
        system.obs_cov[:] *= np.eye(8)
        system.design[:] *= np.tri(8, m)
    assert_matches_engine(systems, "stationary", sample(rng, systems[0], [120], 0.01))


def test_a_variance_at_zero_has_its_gradient_although_the_gains_are_steady():
    system = Layout(1, 1, 0).zeros()
    system.transition[:] = system.design[:] = system.obs_cov[:] = 1
    data, everything = Dataset(np.random.default_rng(3).standard_normal((80, 1))), np.arange(6)
    found = Batch(layout_of(system), "known", [Quadratic.entries(system.pack(), everything)], data.y)
    expected = Engine(data, 1).evaluate(system.pack(), GRADIENT)
    assert_allclose(found.evaluate(system.pack()[None]).gradient[0], expected.gradient, rtol=1e-10)


@pytest.mark.parametrize("burn", [0, 7])
@pytest.mark.parametrize("initial", ["first", MIXED])
def test_a_chain_of_maps_has_the_gradient_of_its_likelihood(initial, burn):
    rng = np.random.default_rng(4)
    system = mixed_system(rng, 5, 2, 1)
    layout, flat, data = layout_of(system), system.pack(), sample(rng, system, [40, 30], 0.1)
    # Each matrix is scaled by the product of two parameters, and the first product squared is taken from llf.
    owners = np.concatenate([np.full(matrix.size, i) for i, matrix in enumerate(system)])
    products = Quadratic(7, 6, np.arange(6), np.arange(6), np.arange(1, 7), np.ones(6))
    scaled = Quadratic.affine(6, np.zeros(layout.size + 1), np.arange(layout.size), owners, flat)
    evaluator = Batch(
        layout, initial, [products, scaled.plus(layout.size, 0, 0, -1.0)], data.y, data.u, data.starts, burn
    )
    x = rng.uniform(0.8, 1, 7)
    found, at = evaluator.evaluate(x[None]), flat * (x[:-1] * x[1:])[owners]
    expected = Engine(data, 5, initial).evaluate(at).llf - (x[0] * x[1]) ** 2
    if burn:
        rows = np.r_[:burn, 40 : 40 + burn]
        expected -= Engine(Dataset(data.y[rows], data.u[rows], [0, burn, 2 * burn]), 5, initial).evaluate(at).llf
    assert_allclose(found.llf[0], expected, rtol=1e-11)
    ahead, behind = (evaluator.evaluate(x + step * np.eye(7)).llf for step in (1e-5, -1e-5))
    assert_allclose(found.gradient[0], (ahead - behind) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("initial", ["stationary", "diffuse"])
@pytest.mark.parametrize(("n", "order"), [(2, 1), (2, 3)])
def test_a_problem_does_not_depend_on_its_neighbours(initial, n, order):
    rng = np.random.default_rng(5)
    systems = [
        companion_system(rng, n, order, radius, noise) for radius in (0.2, 0.9, 0.999) for noise in (1e-3, 1, 30)
    ]
    sets = [sample(rng, systems[0], [100, 100], gaps) for gaps in (0, 0, 0.01, 0.3)]
    evaluator, free = packed_batch(systems[0], initial, sets[0], y=np.array([one.y for one in sets]))
    params = np.array([system.pack()[free] for system in systems])
    params = np.vstack([params, np.nan * params[0], -params[0], 1e200 * params[0], 50 * params[0]])
    problems, own = np.divmod(np.arange(4 * len(params)), 4)
    alone = [evaluator.evaluate(params[[i]], np.array([j])) for i, j in zip(problems, own, strict=True)]
    for order in (rng.permutation(len(own)), np.argsort(own, kind="stable")):
        together = evaluator.evaluate(params[problems[order]], own[order])
        for field, values in enumerate(together):
            assert_array_equal(values, np.concatenate([alone[i][field] for i in order]))
    for data, found in zip(sets, alone, strict=False):
        assert_allclose(found.llf, Engine(data, len(systems[0].state_cov), initial).evaluate(systems[0].pack()).llf)


def test_data_sets_may_have_their_own_inputs():
    rng = np.random.default_rng(6)
    system = random_system(rng, 2, 2, 2)
    sets, flat = [sample(rng, system, [30], 0.2) for _ in range(LANES + 3)], system.pack()
    y, u = np.array([one.y for one in sets]), np.array([one.u for one in sets])
    evaluator = Batch(layout_of(system), "stationary", [Quadratic.entries(flat, np.empty(0, dtype=int))], y, u)
    found = evaluator.evaluate(np.empty((len(sets), 0)), np.arange(len(sets)))
    assert_allclose(found.llf, [Engine(one, 2, "stationary").evaluate(flat).llf for one in sets], rtol=1e-11)


def test_a_problem_without_a_likelihood_has_minus_infinity():
    rng = np.random.default_rng(7)
    system = companion_system(rng, 2, 1)
    evaluator, free = packed_batch(system, "stationary", sample(rng, system, [50]))
    systems = [layout_of(system).unpack(system.pack()) for _ in range(6)]
    systems[1].transition[:] = np.eye(2)
    systems[2].state_cov[:] = [[1, 1.001], [1.001, 1]]
    systems[3].obs_cov[0, 0] = -1e-3
    systems[4].state_cov[:] = systems[4].obs_cov[:] = 0
    systems[5].obs_input[0] = np.inf
    params = np.array([one.pack()[free] for one in systems])
    found = evaluator.evaluate(params)
    assert np.isfinite(found.llf[0]) and np.isneginf(found.llf[1:]).all() and not found.gradient[1:].any()
    assert_array_equal(np.isfinite(evaluator.evaluate(params, check=False).llf), [1, 0, 1, 1, 0, 0])


def test_ill_conditioned_problems_are_those_that_the_engine_rebases():
    rng = np.random.default_rng(8)
    systems = [companion_system(rng, 1, 6) for _ in range(4)]
    for system, root in zip(systems, (0.2, 0.4, 0.8, 0.9), strict=True):
        system.transition[0] = -np.poly([root] * 6)[1:]
    data = sample(rng, systems[0], [50])
    evaluator, free = packed_batch(systems[0], "stationary", data)
    found = evaluator.evaluate(np.array([system.pack()[free] for system in systems]))
    assert found.ill_conditioned.tolist() == [False, False, True, True]
    assert [Engine(data, 6, "stationary").stiffness(one.pack()) > 1 for one in systems] == [False, False, True, True]


def test_a_diffuse_state_that_the_data_do_not_determine_is_reported():
    rng = np.random.default_rng(9)
    system = companion_system(rng, 1, 3)
    evaluator, free = packed_batch(system, "diffuse", sample(rng, system, [2]))
    found = evaluator.evaluate(system.pack()[free][None])
    assert found.ill_conditioned[0] and found.llf[0] == -np.inf


def test_batches_in_several_threads_do_not_interfere():
    rng = np.random.default_rng(10)
    system = companion_system(rng, 2, 2)
    data = sample(rng, system, [100], 0.1)
    params = np.tile(system.pack()[packed_batch(system, "known", data)[1]], (200, 1))
    found = []
    threads = [
        threading.Thread(target=lambda: found.append(packed_batch(system, "known", data)[0].evaluate(params).gradient))
        for _ in range(3)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_array_equal(found, [np.tile(found[0][0], (200, 1))] * 3)


def test_arguments_of_the_wrong_shape_are_refused():
    rng = np.random.default_rng(11)
    system = companion_system(rng, 2, 1)
    data, layout = sample(rng, system, [20]), layout_of(system)
    evaluator, free = packed_batch(system, "known", data)
    entries = Quadratic.entries(system.pack(), free)
    for call, message in [
        (lambda: evaluator.evaluate(np.zeros((2, 3))), "columns"),
        (lambda: evaluator.evaluate(np.zeros((1, len(free))), np.array([1])), "data sets"),
        (lambda: evaluator.evaluate(np.zeros((1, len(free))), np.array([-1])), "data sets"),
        (lambda: Batch(layout, "known", [entries], data.y), "shapes"),
        (lambda: Batch(layout, "known", [entries], data.y, data.u, [0, 30]), "rows"),
        (lambda: Batch(layout, ("known",), [entries], data.y, data.u), "each state"),
        (lambda: Batch(layout, "known", [entries._replace(n_out=3)], data.y, data.u), "packed"),
        (lambda: Batch(layout, "known", [entries.plus(0, len(free), -1, 1.0)], data.y, data.u), "does not exist"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
