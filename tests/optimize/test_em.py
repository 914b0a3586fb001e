"""The EM loop and its accelerations."""

import warnings

import numpy as np
import pytest
from examples import monthly, with_gaps
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statespace_em as se
from statespace_em.engine import Infeasible
from statespace_em.optimize.em import run_em

ACCELERATIONS = [None, "squarem", "overrelaxed"]


@pytest.mark.parametrize("acceleration", ACCELERATIONS)
@pytest.mark.parametrize("seed", range(8))
def test_likelihood_never_falls(seed, acceleration):
    rng = np.random.default_rng(seed)
    frame = with_gaps(monthly(int(rng.choice([20, 60, 400])), seed), rng.choice([0, 0.2]), seed)
    model = se.EmbeddedVAR(
        frame,
        order=1 if seed > 5 else 1 + seed % 2,
        obs_cov=["diagonal", "full", "scalar", "zero"][seed % 4],
        initial_state=["stationary", "estimated", "stationary", "diffuse"][seed // 2],
    )
    results = model.fit_em(maxiter=25, tol=0, acceleration=acceleration)
    llf = results.em_history["llf"]
    assert len(llf) == 26 and results.mle_retvals["iterations"] == 25
    assert (llf.diff().dropna() >= 0).all() and llf.iloc[-1] > llf.iloc[0]
    assert model.ssm.loglike() == pytest.approx(llf.iloc[-1], rel=1e-8)


@pytest.mark.parametrize("criterion", ["loglike", "params"])
@pytest.mark.parametrize("acceleration", ACCELERATIONS)
def test_em_alone_reaches_the_exact_stationary_maximum(acceleration, criterion):
    model = se.EmbeddedVAR(monthly(300, ratio=0.05), order=2)
    tol = 1e-12 if criterion == "loglike" else 1e-7
    results = model.fit_em(maxiter=5000, tol=tol, criterion=criterion, acceleration=acceleration)
    assert results.mle_retvals["converged"] and criterion in results.mle_retvals["reason"]
    assert results.llf == pytest.approx(model.fit().llf, abs=1e-5)


def test_acceleration_saves_iterations():
    model = se.EmbeddedVAR(monthly(2000, ratio=0.5), order=2)
    plain, squarem, relaxed = (
        model.fit_em(maxiter=20_000, acceleration=kind).mle_retvals["iterations"] for kind in ACCELERATIONS
    )
    assert 3 * squarem < plain / 2 and relaxed < plain / 1.5


def test_running_out_of_iterations_is_reported():
    with pytest.warns(ConvergenceWarning, match="maxiter=2"):
        results = se.EmbeddedVAR(monthly(), order=2).fit_em(maxiter=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not results.mle_retvals["converged"] and "did not converge" in str(results.summary())


@pytest.mark.parametrize("acceleration", ACCELERATIONS)
def test_a_fault_keeps_the_last_good_estimate_and_is_not_convergence(acceleration, monkeypatch):
    model = se.EmbeddedVAR(monthly(), order=2)
    problem, start, calls = model._likelihood().em, model.start_params, iter(range(10_000))
    e_step = problem.e_step

    def failing(params):
        if next(calls) > 6:
            raise Infeasible("injected fault")
        return e_step(params)

    monkeypatch.setattr(problem, "e_step", failing)
    run = run_em(problem, start, 50, 1e-12, acceleration=acceleration)
    assert not run.converged and "injected fault" in run.reason
    assert model.loglike(run.params) == pytest.approx(run.em_llf[-1]) and run.em_llf[-1] > run.em_llf[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maxiter": -1}, "maxiter"),
        ({"tol": -1}, "tol"),
        ({"criterion": "x"}, "criterion"),
        ({"acceleration": "x"}, "acc"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        se.EmbeddedVAR(monthly()).fit_em(**options)
