"""BFGS from many starts at once, and the search that runs on it."""

import numpy as np
import pytest
from examples import monthly, with_gaps
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import statespace_em as se
from statespace_em.engine import BFGSRuns, Infeasible, RunStatus
from statespace_em.optimize.lockstep import begin_runs, run_together
from statespace_em.optimize.objective import Objective, Workload
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.random_starts import RandomSearch
from statespace_em.optimize.strategy import choose_optimizer
from statespace_em.parameters.coordinates import Coordinates

pytestmark = pytest.mark.usefixtures("any_doubts")


class Function(Objective):
    """Minus a function of SciPy's kind, which does not exist beyond a radius of 100."""

    nobs, workload = 1, Workload(1, 1.0)

    def __init__(self, size, function, derivative):
        self.coordinates, self.function, self.derivative = Coordinates(size), function, derivative

    def value(self, params):
        if np.abs(params).max() > 100:
            raise Infeasible("too far")
        return -self.function(params)

    def value_and_gradient(self, params, check=True):
        return self.value(params), -self.derivative(params)

    def metric(self, params):
        return np.eye(len(params))


ROSENBROCK = Function(3, optimize.rosen, optimize.rosen_der)
POINTS = list(np.random.default_rng(0).uniform(-3, 3, (20, 3)))


def run(points, **options):
    return run_together(ROSENBROCK, begin_runs(ROSENBROCK, points), choose_optimizer(ROSENBROCK, Request(**options)))


def test_every_run_finds_the_minimum_of_rosenbrocks_function():
    runs = run([*POINTS, np.full(3, 101.0)])
    assert len(runs) == len(POINTS) and all(one.converged for one in runs)
    assert_allclose([one.params for one in runs], 1, atol=0.01)


def test_a_run_does_not_depend_on_the_others():
    for together, point in zip(run(POINTS)[:3], POINTS, strict=False):
        (alone,) = run([point])
        assert_array_equal(alone.params, together.params)
        assert alone.iterations == together.iterations


@pytest.mark.parametrize("maxiter", [0, 4])
def test_maxiter_bounds_each_run_and_the_callback_sees_each_iteration(maxiter):
    seen = []
    runs = run(POINTS, maxiter=maxiter, callback=seen.append)
    assert all(one.iterations == maxiter and f"maxiter={maxiter}" in one.reason and not one.converged for one in runs)
    assert len(seen) == maxiter * len(POINTS)
    assert all(one.value >= ROSENBROCK.value(point) for one, point in zip(runs, POINTS, strict=True))


def test_a_wrong_gradient_stalls_and_a_start_without_a_value_ends_at_once():
    runs, both = BFGSRuns(2, 1, 1.0, 1e-6, 100), np.arange(2)
    runs.inverse[:] = 1
    runs.advance(both, np.array([0, -np.inf]), np.ones((2, 1)))
    while runs.status[0] == RunStatus.RUNNING:
        runs.advance(both[:1], -runs.trial[0], np.ones((1, 1)))
    assert runs.status.tolist() == [RunStatus.STALLED, RunStatus.INFEASIBLE] and runs.x[0] == 0
    with pytest.raises(IndexError):
        runs.advance(np.array([2]), np.zeros(1), np.ones((1, 1)))


@pytest.mark.parametrize("is_bounded", [True, False])
def test_the_random_search_finds_the_lowest_of_many_minima(is_bounded):
    # Rosenbrock's valley takes many rounds, and each trough of the last coordinate is a local minimum.
    waves = Function(
        4,
        lambda x: optimize.rosen(x[:3]) + x[3] ** 2 - 9 * np.cos(3 * x[3]),
        lambda x: np.r_[optimize.rosen_der(x[:3]), 2 * x[3] + 27 * np.sin(3 * x[3])],
    )
    rng, optimizer = np.random.default_rng(0), choose_optimizer(waves, Request())

    def more(count):
        return begin_runs(waves, list(rng.uniform(-3, 3, (count, 4))))

    runs = RandomSearch(waves, optimizer, more(1), [], lambda run: is_bounded).run(more, 1e5)
    values = np.array([one.value for one in runs])
    assert values.max() == pytest.approx(9, abs=1e-4) and np.sum(values > 8.99) >= 4
    # Runs that end where the objective is unbounded are no reason to drop others.
    assert any("dropped" in one.reason for one in runs) == is_bounded


@pytest.mark.parametrize(
    "model",
    [
        se.EmbeddedVAR(with_gaps(monthly(200)), 2),
        se.EmbeddedVAR(monthly(200), 2, prior_sd=0.5),
        se.LinearStateSpace(monthly(200)["a"], 1, transition="identity", initial_state="diffuse"),
    ],
)
def test_a_small_model_runs_in_lockstep_and_ends_where_a_single_run_would_stay(model):
    results = model.fit()
    settings, again = results.mle_settings, model.fit(results.params)
    assert settings["lockstep"] and settings["optimizer"] == "bfgs" and results.mle_retvals["converged"]
    assert not again.mle_settings["lockstep"]
    assert_allclose(again.params, results.params, atol=1e-5)
    assert_allclose(again.bse, results.bse, rtol=1e-4)


def test_the_arguments_of_fit_hold_in_lockstep():
    model, seen = se.EmbeddedVAR(monthly(200), 2), []
    results = model.fit(n_starts=11, em_iter=3, method="lbfgs", callback=seen.append)
    assert len(results.mle_retvals["start_llfs"]) == 11 and results.mle_settings["optimizer"] == "lbfgs"
    assert len(results.em_history) == 4 and len(seen) > 11 * 5
    assert model.loglike(seen[-1], transformed=False) <= results.llf + 1e-8
    assert len(model.fit(em_iter=0).em_history) == 1 and len(model.fit().em_history) == 2
    limited = model.fit(maxiter=2)
    assert limited.mle_retvals["iterations"] == 2 and limited.mle_settings["n_starts"] == 6
    assert not limited.mle_retvals["converged"]
