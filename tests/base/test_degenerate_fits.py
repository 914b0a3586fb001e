"""On any pattern of gaps, boundaries and singular covariances, a public method answers or refuses in our own words."""

import traceback
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statespace_em as se

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning",
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning",
    "ignore::statsmodels.tools.sm_exceptions.HessianInversionWarning",
    "error::RuntimeWarning",
)
ROWS = 96
GAPS = {
    "none": lambda t, j, rng: np.zeros((ROWS, 3), bool),
    "quarterly": lambda t, j, rng: (j == 1) & (t % 3 != 2),
    "yearly": lambda t, j, rng: (j == 2) & (t % 12 != 11),
    "alternate rows": lambda t, j, rng: (t % 2 == 1) & (j >= 0),
    "never together": lambda t, j, rng: t % 3 != j,
    "one after another": lambda t, j, rng: ((j == 0) & (t >= ROWS // 2)) | ((j == 1) & (t < ROWS // 2)),
    "ends": lambda t, j, rng: (t < 5 + 9 * j) | (t >= ROWS - 2 * j - 1),
    "most cells": lambda t, j, rng: rng.random((ROWS, 3)) < 0.6,
}
MODELS = {
    "VAR": partial(se.EmbeddedVAR, order=1),
    "VAR(2), diffuse": partial(se.EmbeddedVAR, order=2, initial_state="diffuse", trend="n"),
    "VAR without noise": partial(se.EmbeddedVAR, order=2, obs_cov="zero"),
    "VAR with a prior": partial(se.EmbeddedVAR, order=2, prior_sd=0.5, obs_cov="full"),
    "factor": partial(se.LinearStateSpace, k_states=1, design="full", state_cov="identity", initial_state="stationary"),
    "walks": partial(se.LinearStateSpace, k_states=3, transition="identity", state_cov="full", initial_state="diffuse"),
    "sources": partial(se.ICLSS, orders=(1, 2)),
    "drifting": partial(se.TimeVaryingVAR, order=1),
    "penalized": partial(se.PenalizedLDS, k_states=2),
}
CALLS = {
    "summary": lambda r: r.summary().as_text(),
    "errors": lambda r: (r.conf_int(), r.pvalues, r.cov_params_opg, r.cov_params_oim, r.cov_params_robust_approx),
    "whittle": lambda r: r.cov_params_whittle,
    "states": lambda r: (r.signal, r.resid, r.llf_obs, r.filtered_state, r.smoothed_measurement_disturbance_cov),
    "predict": lambda r: (r.forecast(3), r.get_forecast(3).conf_int(), r.get_prediction(dynamic=50).se_mean),
    "simulate": lambda r: (r.simulate(5, anchor="end"), r.simulate(5)),
    "simulation smoother": lambda r: r.model.simulation_smoother().simulate(),
    "cfa": lambda r: r.model.simulation_smoother(method="cfa").simulate(),
    "responses": lambda r: r.impulse_responses(3, orthogonalized=True),
    "irf": lambda r: (r.fevd(3).summary(), r.irf(3).summary_frame(orth=True)),
    "whiteness": lambda r: r.test_whiteness(),
    "residual tests": lambda r: (
        r.test_normality(None),
        r.test_heteroskedasticity(None),
        r.test_serial_correlation(None),
    ),
    "wald": lambda r: r.wald_test(np.eye(len(r.params))[-2:], scalar=True),
    "causality": lambda r: r.test_causality(0, 1),
    "more rows": lambda r: (
        r.extend(np.ones((2, 3))).signal,
        r.append(np.ones((2, 3))).resid,
        r.apply(np.eye(5, 3)).llf,
    ),
    "news": lambda r: r.news(r.append(np.ones((1, 3)))).total_impacts,
    "bootstrap": lambda r: r.bootstrap(2),
    "rotation": lambda r: (r.r_squared, r.r_squared_common, r.rotate_factors()),
    **{
        name: lambda r, name=name: getattr(r, name)([0.1])
        for name in ("spectrum", "coherence", "pdc", "gpdc", "dtf", "partial_coherence", "spectral_granger", "rpdc")
    },
}


def sample(gaps, rng):
    """The shocks have rank 1 to 3, and each channel has noise or none."""
    shocks = rng.standard_normal((3, rng.integers(1, 4)))
    coefs = np.diag(rng.uniform(0, 0.9, 3)) + np.tril(0.2 * rng.standard_normal((3, 3)), -1)
    y = se.simulate.noisy_var([coefs], ROWS, 0.0, sigma_u=shocks @ shocks.T, rng=rng).to_numpy()
    y = y + rng.choice([1e-2, 0.5], 3) * y.std(axis=0) * rng.standard_normal(y.shape)
    return pd.DataFrame(np.where(GAPS[gaps](np.arange(ROWS)[:, None], np.arange(3), rng), np.nan, y), columns=[*"abc"])


@contextmanager
def own_refusals_only():
    try:
        yield
    except AttributeError as error:
        if not isinstance(error.obj, se.PenalizedLDS) and "Results" not in type(error.obj).__name__:
            raise
    except (ValueError, NotImplementedError) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        is_deliberate = {"statespace_em", "statsmodels"} & {*Path(last.filename).parts} and "raise " in last.line
        if isinstance(error, np.linalg.LinAlgError) or not is_deliberate:
            raise


def with_zeros(results, rng):
    """Return the results with some variances, and their covariances, at exactly zero."""
    params = results.params.copy()
    for kind, channel in zip(rng.permutation(["state", "obs"]), rng.permutation([*"abc"]), strict=False):
        params[params.index.str.match(rf"{kind}_(var|cov)\.(.*\.)?{channel}(\.|$)")] = 0
    return results.model.smooth(params)


def check(model, gaps, seed):
    rng, every = np.random.default_rng(seed), []
    y = sample(gaps, rng)
    with own_refusals_only():
        every.append(MODELS[model](y).fit())
        every.append(with_zeros(every[0], rng))
    for results in every:
        for call in CALLS.values():
            with own_refusals_only():
                call(results)
    return every


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("turn", range(3))
def test_no_message_of_numpy_or_scipy_reaches_the_user(model, turn):
    number = 3 * list(MODELS).index(model) + turn
    check(model, list(GAPS)[number % len(GAPS)], number)


@pytest.mark.parametrize("every", [3, 12])
def test_a_column_that_is_seldom_observed_has_standard_errors(every):
    coefs = np.array([[0.7, 0.1], [0.3, 0.5]])
    y = se.simulate.noisy_var([coefs], 100 * every, noise_ratio=0.1, rng=0)
    y.iloc[np.arange(len(y)) % every != 2, 1] = np.nan
    results = se.EmbeddedVAR(y).fit()
    assert results.mle_retvals["converged"] and np.isfinite(results.bse).all()
    assert (np.abs(results.params[2:6] - coefs.ravel()) < 3 * results.bse[2:6]).all()


def test_parameters_without_errors_do_not_spoil_the_tests_of_others():
    model = se.EmbeddedVAR(se.simulate.noisy_var([[[0.8]]], 300, rng=0))
    results = model.fit_constrained({model.param_names[0]: 0})
    rows = np.eye(model.k_params)
    assert results.wald_test(rows[1], scalar=True).statistic == pytest.approx(results.zvalues.iloc[1] ** 2)
    assert np.isnan(results.t_test(rows[:2]).sd).tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cov_type": "approx"}])
def test_a_fit_whose_errors_show_no_maximum_has_not_converged(options):
    """Two copies of the best single factor are a saddle, and the model is too large for the Hessian's check."""
    rng = np.random.default_rng(0)
    factors = se.simulate.noisy_var([0.6 * np.eye(2)], 80, 0.0, rng=rng).to_numpy()
    y = factors @ rng.standard_normal((2, 90)) + rng.standard_normal((80, 90))
    model = partial(se.LinearStateSpace, y, design="full", state_cov="identity", initial_state="stationary")
    loadings, noise = np.split(np.asarray(model(1, transition=[[0.6]]).fit().params), 2)
    results = model(2, transition=0.6 * np.eye(2)).fit(np.r_[loadings.repeat(2) / 2**0.5, noise], em_iter=0, **options)
    assert any("not a maximum" in note for note in results.notes) and not results.mle_retvals["converged"]
