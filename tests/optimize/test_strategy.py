"""The choice of strategy, and its record in ``mle_settings``."""

import numpy as np
import pytest
from examples import first_order, monthly
from numpy.testing import assert_allclose, assert_array_equal
from published_models import MODELS

import statespace_em as se
from statespace_em.engine import Infeasible
from statespace_em.optimize.lbfgs import lbfgs_direction
from statespace_em.optimize.line_search import backtrack

pytestmark = pytest.mark.usefixtures("any_doubts")


def many_lags():
    """A long series with 300 parameters."""
    return se.EmbeddedVAR(se.simulate.noisy_var([0.5 * np.eye(8)], 2000, 0.0, rng=0), 4, obs_cov="zero")


def test_the_settings_say_what_ran():
    small = se.EmbeddedVAR(first_order()).fit(n_starts=2, em_iter=3).mle_settings
    expected = {"optimizer": "bfgs", "em_iter": 3, "n_starts": 2, "hessian_check": True, "cov_type": "approx"}
    assert expected.items() <= small.items()
    large = many_lags().fit().mle_settings
    expected = {"optimizer": "scoring", "em_iter": 0, "n_starts": 1, "hessian_check": False, "cov_type": "whittle"}
    assert expected.items() <= large.items()
    assert many_lags().fit(gtol=1e-3, maxiter=1, em_iter=0).mle_settings["optimizer"] == "lbfgs"
    assert se.EmbeddedVAR(first_order()).fit(method="cg", n_starts=1).mle_settings["optimizer"] == "cg"


@pytest.mark.parametrize("build", [lambda: se.EmbeddedVAR(monthly(), 2), many_lags], ids=["small", "large"])
def test_the_kind_of_standard_errors_changes_neither_estimates_nor_verdict(build):
    usual = build().fit()
    for cov_type in ("none", "approx", "whittle"):
        other = build().fit(cov_type=cov_type)
        assert_array_equal(other.params, usual.params)
        assert other.mle_retvals["reason"] == usual.mle_retvals["reason"]


@pytest.mark.parametrize("seed", range(4))
def test_a_rotation_of_the_factors_is_never_taken_for_curvature(seed):
    """With free loadings and dynamics, the likelihood is exactly constant along a circle of rotations."""
    rng = np.random.default_rng(seed)
    factors = se.simulate.noisy_var([np.diag([0.8, 0.3])], 100, 0.0, rng=seed).to_numpy()
    y = factors @ rng.standard_normal((2, 5)) + rng.standard_normal((100, 5))
    results = se.LinearStateSpace(y, 2, design="full", state_cov="identity", initial_state="stationary").fit(n_starts=2)
    is_loading = np.char.startswith(results.model.param_names, "design")
    assert results.mle_retvals["converged"] and np.isnan(results.bse[is_loading]).any()
    assert any("do not identify" in note for note in results.notes)


def test_a_rotation_is_found_among_many_channels_and_without_a_search():
    rng = np.random.default_rng(0)
    factors = se.simulate.noisy_var([np.diag([0.8, 0.3])], 150, 0.0, rng=0).to_numpy()
    y = factors @ rng.standard_normal((2, 90)) + rng.standard_normal((150, 90))
    model = se.LinearStateSpace(y, 2, design="full", state_cov="identity", initial_state="stationary")
    results = model.fit(n_starts=1)
    assert results.cov_type == "channels" and np.isnan(results.bse).sum() > 90
    assert np.isfinite(results.bse[-90:]).all() and np.isnan(results.cov_params_approx.diagonal()).sum() > 90


def test_a_weak_curvature_short_of_a_boundary_is_not_called_zero():
    y = MODELS["VARMAX-lutkepohl_var1"][0]().data.orig_endog
    results = se.EmbeddedVAR((y - y.mean()) / y.std(), 1).fit(n_starts=1)
    assert np.isfinite(results.bse).all() and not any("do not identify" in note for note in results.notes)


def test_the_two_loop_recursion_equals_the_dense_update():
    rng = np.random.default_rng(0)
    root, gradient = rng.standard_normal((6, 6)), rng.standard_normal(6)
    pairs, inverse = [(step, root @ root.T @ step) for step in rng.standard_normal((4, 6))], np.eye(6) / 2
    for step, fall in pairs:
        left = np.eye(6) - np.outer(step, fall) / (step @ fall)
        inverse = left @ inverse @ left.T + np.outer(step, step) / (step @ fall)
    assert_allclose(lbfgs_direction(gradient, pairs, lambda slope: slope / 2), inverse @ gradient)


def test_backtracking_passes_over_infeasible_points_and_names_the_last():
    def point_at(length):
        if length > 0.3:
            raise Infeasible("too far")
        return length

    assert backtrack(point_at, lambda point: point < 0.2, 0.5, 10) == (0.125, 0.125, None)
    assert backtrack(point_at, lambda point: True, 0.5, 2) == (None, 0.5, "too far")
