"""The collapsed engine against the dense one and the joint Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statespace_em.engine import GRADIENT, LOGLIKE, Dataset, Engine, Infeasible, Layout, WideEngine

N, M, ROWS = 14, 4, 40
NAMES = ("loglike", "forecast", "standardized", "signal", "signal_var", "state", "state_cov", "lag_cov", "final")


def example(gaps, noise, seed=0):
    rng, system = np.random.default_rng(seed), Layout(M, N, 2).zeros()
    system.transition[:2], system.transition[2:, :2] = 0.25 * rng.standard_normal((2, M)), np.eye(2)
    system.state_input[:2], system.obs_input[:] = rng.standard_normal((2, 2)), rng.standard_normal((N, 2))
    system.design[:, :3], system.state_cov[:2, :2] = rng.standard_normal((N, 3)), [[1, 0.3], [0.3, 0.5]]
    system.obs_cov[:] = np.diag(np.r_[noise, rng.uniform(0.2, 2, N - len(noise))][rng.permutation(N)])
    system.initial_mean[:], system.initial_cov[:] = 1, np.eye(M)
    y, u = 2 * rng.standard_normal((ROWS, N)), np.c_[np.ones(ROWS), rng.standard_normal(ROWS)]
    if gaps == "scattered":
        y[rng.random(y.shape) < 0.3] = y[5, 1:] = y[9, 2:] = np.nan
    y[12:14] = np.nan if gaps else y[12:14]
    return system, Dataset(y, u, [0, 25, ROWS])


@pytest.mark.parametrize("initial", ["known", "stationary", "diffuse"])
@pytest.mark.parametrize("noise", [[], [0, 0], [1e-13, 1e-5], [2e-3]])
@pytest.mark.parametrize("gaps", [None, "rows", "scattered"])
def test_agrees_with_the_dense_engine(gaps, noise, initial):
    system, data = example(gaps, noise)
    wide, dense, flat = WideEngine(data, M, initial), Engine(data, M, initial, path="full"), system.pack()
    found, expected = wide.evaluate(flat), dense.evaluate(flat)
    assert found.llf == pytest.approx(expected.llf, rel=1e-11) == wide.evaluate(flat, LOGLIKE).llf
    dense.layout.unpack(expected.gradient).obs_cov[:] *= np.eye(N)
    expected.obs_information[:] *= np.eye(N)
    # The dense engine's information about the noise takes a diffuse state as known.
    for name in [name for name in found._fields[2:-1] if name != "obs_information" or initial != "diffuse"]:
        assert_allclose(getattr(found, name), want := getattr(expected, name), rtol=0, atol=1e-9 * np.abs(want).max())
    traced = wide.trace(flat, *NAMES)
    for name, want in dense.trace(flat, *NAMES).items():
        assert_allclose(traced[name], want, rtol=1e-9, atol=1e-9, err_msg=name)


def test_units_of_channels_and_states_do_not_matter():
    system, data = example("scattered", [0])
    before = WideEngine(data, M, "known").evaluate(system.pack(), LOGLIKE).llf
    channels, states = np.geomspace(1e-9, 1e9, N), np.array([1e-7, 1e6, 1, 1e3])
    system.state_coef[:] *= states[:, None] / np.r_[states, 1, 1]
    system.obs_coef[:] *= channels[:, None] / np.r_[states, 1, 1]
    system.obs_cov[:] *= np.outer(channels, channels)
    system.initial_mean[:, 0] *= states
    for cov in (system.state_cov, system.initial_cov):
        cov *= np.outer(states, states)
    after = WideEngine(Dataset(data.y * channels, data.u, data.starts), M, "known").evaluate(system.pack(), LOGLIKE)
    assert after.llf + np.sum(~np.isnan(data.y) * np.log(channels)) == pytest.approx(before, rel=1e-11)


@pytest.mark.parametrize(
    ("noise", "message"), [([-1], "semidefinite"), ([0] * N, "zero variance"), ([np.nan], "finite")]
)
def test_what_has_no_likelihood_is_named(noise, message):
    system, data = example("scattered", noise)
    with pytest.raises(Infeasible, match=message):
        WideEngine(data, M, "known").evaluate(system.pack(), GRADIENT)
