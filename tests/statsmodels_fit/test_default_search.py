"""The search that ``se.fit`` makes when it is given no options."""

from functools import cache

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from published_models import MODELS
from statsmodels.datasets import macrodata
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.api import SARIMAX, VARMAX, DynamicFactor, UnobservedComponents

import statespace_em as se

pytestmark = pytest.mark.usefixtures("any_doubts")
ONE_MAXIMUM, SEVERAL_MAXIMA = "Unobserved-local_level", "DynamicFactor-dfm_exog2"
US = macrodata.load_pandas().data


def build(name):
    return MODELS[name][0]()


@cache
def default_fit(name):
    return se.fit(build(name))


# The likelihood of dfm2 has no maximum.
@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if name != "DynamicFactor-dfm2"])
def test_the_default_reaches_the_published_maximum(name):
    results = default_fit(name)
    # Stata holds its data in single precision.
    assert results.mle_retvals.converged and results.llf > MODELS[name][1] - 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DynamicFactor-dfm_exog2", "Unobserved-lltrend_cycle_seasonal_reg_ar1"])
def test_the_default_leaves_the_maximum_next_to_the_models_own_start(name):
    local = se.fit(build(name), build(name).start_params)
    assert len(local.mle_retvals.start_llfs) == 1 and default_fit(name).llf > local.llf + 0.1


def test_starts_are_added_only_where_the_first_ones_disagree():
    agreed, disagreed = (default_fit(name).mle_retvals for name in (ONE_MAXIMUM, SEVERAL_MAXIMA))
    assert agreed.maxima["n_starts"].tolist() == [len(agreed.start_llfs)]
    assert len(disagreed.maxima) > 1 and 1 < len(agreed.start_llfs) < len(disagreed.start_llfs)


def test_the_maxima_have_statsmodels_likelihoods_and_the_best_is_returned():
    results = default_fit(SEVERAL_MAXIMA)
    table = results.mle_retvals.maxima
    assert table["llf"][0] == pytest.approx(results.llf) and table["llf"].is_monotonic_decreasing
    assert results.llf >= max(results.mle_retvals.start_llfs) - 1e-3
    assert [build(SEVERAL_MAXIMA).loglike(params) for params in table["params"]] == pytest.approx(table["llf"].tolist())


def test_the_added_starts_depend_on_the_seed_and_not_on_the_workers():
    results = default_fit(SEVERAL_MAXIMA)
    with joblib.parallel_config("threading"):
        spread = se.fit(build(SEVERAL_MAXIMA), n_jobs=2, rng=0)
    assert spread.params.equals(results.params) and spread.mle_retvals.start_llfs == results.mle_retvals.start_llfs
    other = se.fit(build(SEVERAL_MAXIMA), rng=1)
    assert other.llf == pytest.approx(results.llf, abs=1e-3)
    assert not np.array_equal(other.mle_retvals.start_llfs, results.mle_retvals.start_llfs)


@pytest.mark.parametrize("period", [4.3, 9, 17, 40])
def test_a_sine_is_found_at_any_period(period):
    for rng in map(np.random.default_rng, range(5)):
        sine = 2 * np.sin(2 * np.pi * (np.arange(240) / period + rng.random()))
        y = np.cumsum(0.1 * rng.normal(size=240)) + sine + 0.7 * rng.normal(size=240)
        y[rng.random(240) < 0.05] = np.nan
        frequency = se.fit(UnobservedComponents(y, "local level", cycle=True)).params[-1]
        assert 2 * np.pi / frequency == pytest.approx(period, rel=0.02)


def test_a_damped_cycle_is_found_in_a_long_series():
    options, truth = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}, [1, 0.05, 0.5, 0.4, 0.9]
    y = UnobservedComponents(np.zeros(9), "llevel", **options).simulate(truth, 5000, initial_state=np.zeros(3), rng=0)
    model = UnobservedComponents(y, "llevel", **options)
    results = se.fit(model)
    assert results.llf > model.loglike(truth) and (abs(results.params - truth) < 4 * results.bse).all()


def test_the_factor_does_not_depend_on_the_order_of_the_series():
    """Growth rates and levels of rates suggest different factors, and statsmodels' start leads to the poorer."""
    y = np.c_[100 * np.log(US[["realgdp", "realcons", "realinv"]]).diff(), US[["tbilrate", "unemp", "infl"]]][1:]
    y -= y.mean(axis=0)
    values = [se.fit(DynamicFactor(y[:, order], 1, 1), n_starts=24).llf for order in (slice(6), slice(None, None, -1))]
    assert values[0] == pytest.approx(values[1], abs=1e-3)
    assert values[0] > DynamicFactor(y, 1, 1).fit(disp=False).llf + 100


def test_a_rotation_of_the_factors_has_no_errors():
    results = default_fit("DynamicFactor-dfm2")
    assert results.bse.filter(like="L1.").isna().all() and "do not identify" in " ".join(results.mle_retvals.notes)


def test_a_vars_coefficients_have_errors_where_a_variance_is_zero():
    """statsmodels' transform of the coefficients is singular there, but the likelihood is not."""
    results, model = default_fit(name := "VARMAX-lutkepohl_var1_diag_meas"), build(name)
    params, model.ssm.tolerance = results.params.to_numpy(), 0
    steps = np.diag(results.bse)[np.abs(params) > 1e-3 * results.bse]
    hessian = approx_hess(np.zeros(len(steps)), lambda offset: model.loglike(params + offset @ steps), 1e-4)
    assert len(steps) == 12 and "boundary" in " ".join(results.mle_retvals.notes)
    assert_allclose(np.linalg.inv(-hessian).diagonal(), 1, rtol=0.05)


def test_intercepts_that_start_at_zero_but_for_rounding_move():
    rates = US[["tbilrate", "unemp", "infl"]][1:].to_numpy()
    model = VARMAX(rates - rates.mean(axis=0), order=(2, 0))
    results = se.fit(model)
    assert np.abs(model.score(results.params) * results.bse).max() < 0.01


def test_nearly_collinear_regressors_give_the_fit_of_centred_ones():
    years = (US["year"] + US["quarter"] / 4).to_numpy()
    plain, centred = (se.fit(SARIMAX(US["unemp"], np.vander(t, 3), (2, 0, 0))) for t in (years, years - years.mean()))
    assert plain.llf == pytest.approx(centred.llf, abs=1e-5) and not plain.mle_retvals.notes
    assert_allclose(plain.bse.iloc[[0, 3, 4, 5]], centred.bse.iloc[[0, 3, 4, 5]], rtol=0.01)


def test_runs_in_which_a_cycle_loses_a_diffuse_state_are_left_out():
    """The exact diffuse likelihood rises without bound as the cycle's frequency or damping goes to zero."""
    options = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
    exact, vague = (
        se.fit(UnobservedComponents(US["unemp"], "llevel", use_exact_diffuse=one, **options)) for one in (True, False)
    )
    assert exact.mle_retvals.converged and exact.mle_retvals.n_unbounded > 0
    assert abs(exact.params - vague.params)["frequency.cycle"] < vague.bse["frequency.cycle"]
