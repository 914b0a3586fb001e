"""The engine against statsmodels, a dense joint Gaussian and finite differences."""

import numpy as np
import pytest
from oracles import (
    assert_close,
    companion_system,
    dense_diffuse_posterior,
    dense_posterior,
    derivative,
    random_cov,
    random_system,
    sample,
    statsmodels_loglike,
    statsmodels_smoothers,
)

from statespace_em.engine import GRADIENT, LOGLIKE, Dataset, Engine, Infeasible, Layout

pytestmark = pytest.mark.filterwarnings("ignore:The univariate filtering approach")
INITIALS = ["known", "stationary", "diffuse"]
VARYING = [
    [],
    ["transition"],
    ["design"],
    ["transition_scale"],
    ["transition", "design", "state_cov", "obs_cov"],
]
# states, channels, inputs, panel lengths, share of gaps, spectral radius
CASES = [
    (1, 1, 0, [5], 0.0, 0.5),
    (1, 2, 1, [300], 0.2, 0.999),
    (2, 1, 2, [700], 0.0, 0.9999),
    (3, 5, 1, [40, 40, 17], 0.0, 0.9),
    (4, 3, 2, [60, 25, 8], 0.3, 0.9),
    (5, 2, 1, [900, 1100], 0.0, 0.95),
    (7, 3, 1, [3000], 0.002, 0.9),
    (9, 9, 5, [400], 0.1, 0.99),
    (13, 4, 0, [500], 0.0, 0.8),
    (30, 6, 1, [200], 0.1, 0.9),
]


def draw(case, seed=0):
    m, n, k, lengths, gaps, radius = case
    rng = np.random.default_rng([seed, m, n])
    system = random_system(rng, m, n, k, radius)
    return rng, system, sample(rng, system, lengths, gaps)


def draw_varying(rng, names, m=3, n=2, lengths=(12,)):
    total = sum(lengths)
    every = {
        "transition": 0.5 * rng.standard_normal((total, m, m)),
        "design": rng.standard_normal((total, n, m)),
        "state_cov": np.array([random_cov(rng, m) for _ in range(total)]),
        "obs_cov": np.array([random_cov(rng, n) for _ in range(total)]),
        "transition_scale": rng.uniform(0, 1.3, (total, m)),
    }
    system = random_system(rng, m, n, 2)
    return system, sample(rng, system, lengths, 0.15, {name: every[name] for name in names})


def check_against_statsmodels(system, data, initial):
    engine = Engine(data, len(system.state_cov), initial)
    smoothed = [ssm.smooth() for ssm in statsmodels_smoothers(system, data, initial)]
    assert engine.evaluate(system.pack(), LOGLIKE).llf == pytest.approx(sum(s.llf for s in smoothed), rel=1e-9)
    if initial == "diffuse" and data.varying:
        return  # statsmodels' diffuse smoother departs from the dense solution when the transition varies
    trace = engine.trace(system.pack(), "state", "state_cov", "lag_cov", "signal", "final")
    for panel, result in enumerate(smoothed):
        rows = slice(data.starts[panel], data.starts[panel + 1])
        # statsmodels' smoothed covariances lose digits during its diffuse rows.
        skip = result.nobs_diffuse + 3 * (initial == "diffuse")
        assert_close(trace["state"][rows], result.smoothed_state.T, 1e-8)
        assert_close(trace["state_cov"][rows][skip:], result.smoothed_state_cov.T[skip:], 1e-8)
        lag_cov = result.smoothed_state_autocov.transpose(2, 0, 1)[:-1]
        if initial != "diffuse":
            assert_close(trace["lag_cov"][rows][1:], lag_cov, 1e-8)
        assert_close(trace["final_state"][panel], result.filtered_state[:, -1], 1e-8)
        assert_close(trace["final_cov"][panel], result.filtered_state_cov[..., -1], 1e-8)
    assert np.array_equal(trace["state_cov"], trace["state_cov"].transpose(0, 2, 1))
    assert np.linalg.eigvalsh(trace["state_cov"]).min() > -1e-11 * np.abs(trace["state_cov"]).max()


def check_gradient(rng, system, data, initial):
    engine = Engine(data, len(system.state_cov), initial)
    gradient = engine.evaluate(system.pack(), GRADIENT).gradient
    for which, name in enumerate(system._fields):
        direction = engine.layout.zeros()
        values = rng.standard_normal(direction[which].shape)
        direction[which][:] = values + values.T if name.endswith("cov") else values
        for varying in data.varying.keys() - {"transition_scale"}:
            getattr(direction, varying)[:] = 0
        flat = direction.pack()
        slope = derivative(lambda x: engine.evaluate(x, LOGLIKE, check=False).llf, system.pack(), flat)
        assert gradient @ flat == pytest.approx(slope, abs=1e-6 * max(np.linalg.norm(gradient * flat), 1)), name


@pytest.mark.parametrize("initial", INITIALS)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_matches_statsmodels(case, initial):
    _, system, data = draw(case)
    check_against_statsmodels(system, data, initial)


@pytest.mark.parametrize("initial", INITIALS)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_gradient_matches_differences(case, initial):
    rng, system, data = draw(case, seed=1)
    check_gradient(rng, system, data, initial)


@pytest.mark.parametrize(("order", "gaps"), [(2, 0.0), (2, 0.1), (10, 0.0), (10, 0.001)])
def test_long_var_matches_statsmodels(order, gaps):
    rng = np.random.default_rng(order)
    system = companion_system(rng, 3, order)
    data = sample(rng, system, [30_000], gaps)
    llf = Engine(data, 3 * order, "stationary").evaluate(system.pack()).llf
    assert llf == pytest.approx(statsmodels_loglike(system, data, "stationary"), rel=1e-9)


@pytest.mark.slow
def test_series_stored_in_chunks_matches_statsmodels():
    rng = np.random.default_rng(0)
    system = companion_system(rng, 3, 10)
    data = sample(rng, system, [4000], 0.01)
    check_against_statsmodels(system, data, "stationary")
    check_gradient(rng, system, data, "stationary")


@pytest.mark.slow
def test_wide_model_that_uses_blas_matches_statsmodels():
    rng = np.random.default_rng(0)
    system = random_system(rng, 97, 98, 1)
    data = sample(rng, system, [130])
    check_against_statsmodels(system, data, "known")
    check_gradient(rng, system, data, "known")


@pytest.mark.parametrize("gaps", [0.0, 0.2])
@pytest.mark.parametrize(("q_rank", "r_rank"), [(1, None), (2, 0), (None, 0), (0, None), (2, 1)])
def test_singular_covariances(q_rank, r_rank, gaps):
    rng = np.random.default_rng(3)
    system = random_system(rng, 4, 2, 1, 0.8, q_rank, r_rank)
    data = sample(rng, system, [400], gaps)
    check_against_statsmodels(system, data, "known")
    check_gradient(rng, system, data, "known")


@pytest.mark.parametrize("initial", ["known", "diffuse"])
@pytest.mark.parametrize("names", VARYING[1:])
def test_time_varying_matrices(names, initial):
    rng = np.random.default_rng(4)
    system, data = draw_varying(rng, names, lengths=(30, 21))
    check_against_statsmodels(system, data, initial)
    check_gradient(rng, system, data, initial)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("initial", "names"), [("known", []), ("stationary", []), ("known", ["transition_scale", "design"])]
)
def test_matches_dense_gaussian(initial, names, seed):
    system, data = draw_varying(np.random.default_rng(seed), names)
    llf, mean, cov = dense_posterior(system, data, initial)
    engine = Engine(data, 3, initial)
    result, trace = (
        engine.evaluate(system.pack()),
        engine.trace(system.pack(), "state", "state_cov", "lag_cov"),
    )
    t = np.arange(1, len(mean))
    assert result.llf == pytest.approx(llf, rel=1e-11)
    assert_close(trace["state"], mean[1:], 1e-10)
    assert_close(trace["state_cov"], cov[t, :, t], 1e-10)
    assert_close(trace["lag_cov"], cov[t, :, t - 1], 1e-10)
    scale = data.varying.get("transition_scale", np.ones((len(t), 3)))
    for moments, at, weight in [(result.state_moments, t - 1, scale), (result.obs_moments, t, scale**0)]:
        regressors = np.hstack([mean[at] * weight, data.u])
        expected = regressors.T @ regressors
        expected[:3, :3] += np.einsum("ti,tij,tj->ij", weight, cov[at, :, at], weight)
        assert_close(moments, expected, 1e-10)


@pytest.mark.parametrize("names", VARYING)
def test_diffuse_start_matches_dense_least_squares(names):
    system, data = draw_varying(np.random.default_rng(0), names)
    trace = Engine(data, 3, "diffuse").trace(system.pack(), "state", "state_cov", "lag_cov")
    mean, cov = dense_diffuse_posterior(system, data)
    t = np.arange(len(mean))
    assert_close(trace["state"], mean, 1e-9)
    assert_close(trace["state_cov"], cov[t, :, t], 1e-9)
    assert_close(trace["lag_cov"][1:], cov[t, :, t - 1][1:], 1e-9)


def test_diffuse_state_that_no_row_reveals():
    rng = np.random.default_rng(0)
    system = random_system(rng, 4, 1, 1)
    data = sample(rng, system, [2, 30, 3])
    llf = Engine(data, 4, "diffuse").evaluate(system.pack()).llf
    assert llf == pytest.approx(statsmodels_loglike(system, data, "diffuse"), rel=1e-9)
    check_gradient(rng, system, data, "diffuse")


def test_explosive_transition():
    rng = np.random.default_rng(0)
    system = random_system(rng, 3, 3, 1, radius=4.0)
    data = Dataset(np.where(rng.random((200, 3)) < 0.1, np.nan, rng.standard_normal((200, 3))), np.ones((200, 1)))
    check_against_statsmodels(system, data, "known")


def test_generate_inverts_standardization():
    rng, system, data = draw(CASES[4])
    engine = Engine(data, 4, "known")
    draws = rng.standard_normal(data.y.shape)
    generated = engine.generate(system.pack(), draws)
    again = Engine(Dataset(generated, data.u, data.starts), 4).trace(system.pack(), "standardized")
    assert np.array_equal(np.isnan(generated), np.isnan(data.y))
    assert_close(again["standardized"], np.where(np.isnan(data.y), 0, draws), 1e-10)


def test_failures_are_named_and_leave_the_engine_usable():
    y = np.random.default_rng(0).standard_normal((900, 1))
    y[1:800] = np.nan
    engine = Engine(Dataset(y), 1, "known")

    def scalar_model(transition, state_var, obs_var):
        system = Layout(1, 1, 0).zeros()
        system.transition[:], system.design[:] = transition, 1
        system.state_cov[:], system.obs_cov[:] = state_var, obs_var
        return system.pack()

    before = engine.evaluate(scalar_model(0.5, 1, 1))
    for values, reason in [
        ((0.5, -1, 1), "not positive semidefinite"),
        ((0.5, 0, 0), "zero variance"),
        ((9.0, 1, 1), "not finite"),
        ((np.nan, 1, 1), "not finite"),
    ]:
        with pytest.raises(Infeasible, match=reason):
            engine.evaluate(scalar_model(*values))
        assert np.array_equal(engine.evaluate(scalar_model(0.5, 1, 1)).gradient, before.gradient)
    with pytest.raises(Infeasible, match="unit circle"):
        Engine(Dataset(y), 1, "stationary").evaluate(scalar_model(1.0, 1, 1))
