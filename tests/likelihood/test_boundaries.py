"""Variances at zero, and diffuse likelihoods without a maximum."""

import numpy as np
import pytest
import statsmodels.api as sm
from examples import with_gaps
from numpy.testing import assert_allclose

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
FRAME = se.simulate.noisy_var([[[0.8, 0.2], [-0.2, 0.7]]], 200, 0.4, rng=0)


def faint_noise(seed):
    return se.simulate.noisy_var([[[0.6]]], 300, 0.1, rng=seed)


@pytest.mark.parametrize("method", ["fit", "fit_em"])
def test_a_start_at_zero_variance_is_left(method):
    model = se.EmbeddedVAR(FRAME["y1"])
    assert getattr(model, method)([0, 0.5, 1, 0]).llf == pytest.approx(model.fit().llf, abs=1e-3)


@pytest.mark.slow
def test_every_boundary_is_stated_with_the_errors_of_the_final_point():
    fits = [se.EmbeddedVAR(faint_noise(seed)).fit(n_starts=3) for seed in range(40)]
    on_boundary = [fit for fit in fits if fit.params["obs_var.y1"] < 1e-8]
    assert len(on_boundary) > 5
    for fit in on_boundary:
        assert len(fit.notes) == 2 and "boundary" in fit.notes[0] and 'obs_cov="zero"' in fit.notes[1]
        assert_allclose(fit.bse, fit.model.smooth(fit.params).bse, rtol=0.01)


def test_em_that_is_still_approaching_a_boundary_states_it():
    gdp = 100 * np.log(sm.datasets.macrodata.load_pandas().data["realgdp"])
    model = se.LinearStateSpace(gdp, 2, transition=[[1, 1], [0, 1]], state_cov="diagonal", initial_state="diffuse")
    em = model.fit_em()
    assert "boundary" in em.notes[-1]
    assert_allclose(em.bse[:2], model.fit().bse[:2], rtol=0.05)


def test_bootstrap_from_a_boundary_leaves_it_on_either_path():
    complete = faint_noise(27)
    fits = [se.EmbeddedVAR(data).fit(n_starts=3) for data in (complete, complete.reindex(range(301)))]
    assert [fit.engine_path for fit in fits] == ["lagged", "steady"] and fits[0].params["obs_var.y1"] == 0
    for fit in fits:
        assert 0.25 < (fit.bootstrap(60).params["obs_var.y1"] > 1e-6).mean() < 0.75


@pytest.mark.slow
def test_a_band_can_become_singular():
    frame = with_gaps(FRAME.assign(y3=FRAME.sum(axis=1) + np.random.default_rng(1).standard_normal(200)), 0.01)
    band = [["a", "d", 0], ["d", "b", "e"], [0, "e", "c"]]
    model = se.LinearStateSpace(frame, 3, transition="diagonal", state_cov=band, initial_state="stationary")
    results = model.fit()
    assert results.mle_retvals["converged"] and results.llf >= model.fit_em().llf
    assert results.matrices.state_cov[0, 2] == 0 and np.linalg.eigvalsh(results.matrices.state_cov)[0] < 1e-8


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"state_var.y1": 0}, r"fix its covariances \['state_cov.y1.y2'\] at 0"),
        ({"obs_var.y1": -1}, "obs_var.y1 is a variance"),
        ({"obs_var.y1": np.nan}, "obs_var.y1 must be fixed at a finite number"),
    ],
)
def test_impossible_fixed_values_are_named(fixed, message):
    with pytest.raises(ValueError, match=message):
        se.EmbeddedVAR(FRAME).fit_constrained(fixed)


LATE = FRAME[:100].mask(np.arange(100)[:, None] < [10, 0])
DIFFUSE = {
    "leading gap": lambda: se.EmbeddedVAR(LATE["y1"], initial_state="diffuse"),
    "leading gap, general model": lambda: se.LinearStateSpace(LATE["y1"], 1, initial_state="diffuse"),
    "late channel": lambda: se.EmbeddedVAR(LATE, initial_state="diffuse"),
    "weak last lag": lambda: se.EmbeddedVAR(
        sm.datasets.macrodata.load_pandas().data["infl"], 2, initial_state="diffuse"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit", "fit_em"])
@pytest.mark.parametrize("name", DIFFUSE)
def test_an_unbounded_diffuse_likelihood_is_never_a_quiet_success(name, method):
    results = getattr(DIFFUSE[name](), method)()
    singular = abs(np.linalg.det(results.matrices.transition)) < 1e-3
    assert not (singular and results.mle_retvals["converged"])
    assert "diffuse initial state" in str(results.summary()) or (name == "weak last lag" and not singular)
