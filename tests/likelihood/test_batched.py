"""The models' likelihoods at many points at once, against the engine at each."""

import numpy as np
import pytest
from examples import mixture, monthly, with_gaps
from numpy.testing import assert_allclose

import statespace_em as se
from statespace_em.engine import GRADIENT
from statespace_em.optimize.objective import OneByOne

FRAME = with_gaps(monthly(120))
MODELS = {
    "VAR": (se.EmbeddedVAR(FRAME, 2, trend="ct"), {}),
    "prior": (se.EmbeddedVAR(FRAME, 2, prior_sd=0.5), {0: 0.1, 3: 0.0}),
    "full noise": (se.EmbeddedVAR(FRAME, obs_cov="full", state_cov="equal", initial_state="estimated"), {}),
    "panels": (se.EmbeddedVAR([FRAME[:50], FRAME[50:]], initial_state="diffuse"), {}),
    "sums": (se.LinearStateSpace(FRAME, 2, transition=[["a", "0.1 - a"], ["2*b", "b"]], state_intercept="full"), {}),
    "pure sources": (se.ICLSS(mixture(150)), {}),
    "generalized sources": (se.ICLSS(mixture(150), generalized=True), {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_batch_gives_the_engines_values_and_gradients(name):
    model, fixed = MODELS[name]
    objective, start = model._objective(fixed), np.delete(model.start_params, list(fixed))
    x = objective.coordinates.unconstrain(start) * np.random.default_rng(0).uniform(0.8, 1, (5, len(start)))
    params = np.array([*map(objective.coordinates.constrain, x), -start])
    for method, points in (("at_params", params), ("at_coordinates", x)):
        found, expected = (getattr(part, method)(points) for part in (objective.batch, OneByOne(objective)))
        assert np.isfinite(expected[0][:5]).all()
        assert_allclose(found[0], expected[0], rtol=1e-11)
        assert_allclose(found[1], expected[1], rtol=0, atol=1e-9 * np.abs(expected[1]).max())


def test_ill_conditioned_points_go_to_the_engine():
    objective = se.EmbeddedVAR(monthly(100)["a"], 6, trend="n")._likelihood()
    params = np.r_[-np.poly([0.9] * 6)[1:], 1e-8, 1.0]
    assert objective.stiffness(params) > 1
    assert objective.batch.at_params(params[None])[0][0] == objective.value_and_gradient(params)[0]


def test_long_series_and_varying_matrices_have_no_batch():
    assert se.EmbeddedVAR(monthly(20_000), 2)._likelihood().batch is None
    assert se.LinearStateSpace(FRAME["a"], 1, design=np.arange(120.0)[:, None, None])._likelihood().batch is None


@pytest.mark.parametrize("initial", ["stationary", "diffuse"])
def test_short_panels_with_their_own_gaps_share_the_lanes(initial):
    panels = [with_gaps(monthly(30 + seed, seed), 0.2, seed) for seed in range(11)]
    model = se.EmbeddedVAR(panels, trend="ct", initial_state=initial)
    objective, params = model._likelihood(), model.start_params
    assert objective._panels is not None
    expected, (llf, score) = objective.evaluate(params, GRADIENT), objective.value_and_gradient(params)
    assert_allclose(llf, expected.llf, rtol=1e-12)
    assert_allclose(score, objective.structure.pullback(params, expected.gradient), atol=1e-9 * np.abs(score).max())
