"""Data whose likelihood has no maximum, and data that trend or explode."""

import re
import warnings

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ModelWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.mark.slow
def test_a_likelihood_without_a_maximum_does_not_look_converged():
    results = se.LinearStateSpace(np.arange(1.0, 40), 1, transition="identity", state_intercept="full").fit()
    assert not results.mle_retvals["converged"] and "did not converge" in str(results.summary())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["trend", "explosive", "very explosive", "twice integrated"])
@pytest.mark.parametrize("build", [lambda y: se.EmbeddedVAR(y, order=2), lambda y: se.LinearStateSpace(y, 2)])
def test_trending_and_explosive_data(build, kind):
    noise, t = np.random.default_rng(0).standard_normal((300, 2)), np.arange(300.0)[:, None]
    y = (
        noise
        + {
            "trend": t * [1, -2],
            "explosive": [1.03, 1.02] ** t,
            "very explosive": [1.1, 1.08] ** t,
            "twice integrated": noise[::-1].cumsum(axis=0).cumsum(axis=0),
        }[kind]
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = build(y).fit()
        text = str(results.summary())
    assert np.isfinite(results.llf) and np.isfinite(results.signal).all()
    assert not [warning for warning in caught if warning.category is RuntimeWarning]
    assert "may trend or explode" in text or isinstance(results.model, se.LinearStateSpace)


def test_a_failed_fit_of_explosive_data_names_the_cause_wherever_it_stopped():
    y = np.random.default_rng(0).standard_normal(100) + 1.1 ** np.arange(100)
    with pytest.warns(ModelWarning):
        results = se.EmbeddedVAR(y, trend="n").fit([0.2, 1e6, 1e6], maxiter=0, em_iter=0, cov_type="none")
    assert any(re.match(r"Least squares finds a root of modulus 1\.(09|10).*explode", note) for note in results.notes)
