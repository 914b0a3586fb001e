"""Starts that vary the roots of a maximum, and their place in the default search."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import statespace_em as se
from statespace_em.base.variations import with_other_roots

pytestmark = pytest.mark.usefixtures("any_doubts")
GERMAN = 100 * sm.datasets.interest_inflation.load_pandas().data[["Dp", "R"]].diff()[1:].reset_index(drop=True)


@pytest.mark.parametrize(("channels", "order"), [(1, 1), (1, 4), (2, 1), (2, 3), (3, 2)])
def test_a_variation_keeps_all_roots_but_two_and_has_a_sharp_one(channels, order):
    rng = np.random.default_rng(channels + order)
    model = se.EmbeddedVAR(rng.standard_normal((60, channels)) * 100.0 ** np.arange(channels), order)
    structure, params = model._spec.structure, model.start_params
    old = np.linalg.eigvals(structure.system(params).transition)
    for start in with_other_roots(structure, params, np.atleast_2d(np.cov(model.endog.T)), 20, rng):
        roots = np.linalg.eigvals(structure.system(start).transition)
        is_new = np.abs(roots[:, None] - old).min(axis=1) > 1e-6
        assert 1 <= is_new.sum() <= 2 and np.abs(roots[is_new]).max() >= 0.9 and np.abs(roots).max() < 0.991
        assert np.isfinite(model.loglike(start))
        assert_allclose(structure.system(start).obs_input, structure.system(params).obs_input)


def test_only_a_noisy_var_has_variations():
    rng, factor = np.random.default_rng(0), {"design": "lower", "state_cov": "identity"}
    assert se.EmbeddedVAR(GERMAN, 2)._variations(rng) and se.LinearStateSpace(GERMAN, 2)._variations(rng)
    assert not se.EmbeddedVAR(GERMAN, 2, obs_cov="zero")._variations(rng)
    assert not se.LinearStateSpace(GERMAN, 1, **factor)._variations(rng)
    assert not se.LinearStateSpace(GERMAN, 2, transition="identity")._variations(rng)


@pytest.mark.parametrize("initial_state", ["stationary", "diffuse", "estimated"])
def test_variations_serve_panels_with_gaps_and_fixed_values(initial_state):
    y = GERMAN.mask(np.random.default_rng(0).random(GERMAN.shape) < 0.1).to_numpy()
    model = se.EmbeddedVAR([y[:50], y[50:]], 2, trend="ct", initial_state=initial_state)
    with model.fix_params({"L1.y1.y2": 0}):
        starts = model._free_starts()
        varied = starts.variations.make(starts.first(1, 6)[0], 8)
        assert varied.shape == (8, model.k_params - 1)
        assert np.isfinite([model.loglike(start) for start in varied]).sum() >= 4


@pytest.mark.slow
def test_variations_lead_to_a_maximum_that_few_random_starts_reach():
    # The highest value that any search has found. Random starts alone mostly end 1.1 below it.
    reached = [se.EmbeddedVAR(GERMAN, 4).fit(rng=seed, cov_type="none").llf > -176.5273 - 0.1 for seed in range(4)]
    assert sum(reached) >= 3
