"""Profile intervals against fits with the parameter fixed, and the likelihood-ratio test against known mixtures."""

import numpy as np
import pytest
from examples import first_order, with_gaps
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.datasets import nile
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
FRAME = with_gaps(first_order(150))
CLEAN = se.simulate.noisy_var([[[0.8, 0.2], [-0.3, 0.8]]], 150, 0.0, rng=1)


@pytest.fixture(scope="module")
def fitted():
    return se.EmbeddedVAR(FRAME).fit()


def deviance(results, name, value):
    with results.model.fix_params({name: value}):
        return 2 * (results.llf - results.model.fit(results.params, cov_type="none").llf)


@pytest.mark.parametrize("name", ["const.a", "L1.b.a", "state_var.b", "state_cov.a.b", "obs_var.a"])
def test_a_fit_at_a_limit_has_the_critical_deviance(fitted, name):
    for limit in fitted.conf_int(0.1, method="profile").loc[name]:
        assert deviance(fitted, name, limit) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=0.005)


def test_the_profile_of_a_normal_sample_has_a_closed_form():
    y = np.random.default_rng(0).standard_normal(12) * 1e3
    model = se.EmbeddedVAR(y, obs_cov="zero")
    with model.fix_params({model.param_names[1]: 0}):
        limits = model.fit().conf_int(method="profile")
    level = stats.chi2.ppf(0.95, 1) / 12
    ratios = [optimize.brentq(lambda r: np.log(r) + 1 / r - 1 - level, *ends) for ends in ((0.01, 1), (1, 100))]
    mean = y.mean() + np.array([-1, 1]) * y.std() * np.sqrt(np.expm1(level))
    assert_allclose(limits, [mean, [0, 0], y.var() * np.array(ratios)], rtol=1e-3)


def test_the_interval_of_a_variance_that_may_be_zero_starts_there():
    results = se.EmbeddedVAR(CLEAN).fit()
    limits = results.conf_int(method="profile")
    for name in ("obs_var.y1", "obs_var.y2"):
        assert limits.loc[name, 0] == 0 and deviance(results, name, 0) < 3.84
        assert deviance(results, name, limits.loc[name, 1]) == pytest.approx(3.841, abs=0.005)


def test_a_ridge_has_no_limits():
    model = se.LinearStateSpace(FRAME["a"], 1, design="full", state_cov="full", initial_state="stationary")
    with pytest.warns(Warning, match="singular"):
        limits = model.fit().conf_int(method="profile")
    assert np.isinf(limits.filter(like="state_var", axis=0).iloc[0, 1])
    assert np.isfinite(limits.filter(like="transition", axis=0)).all(axis=None)


def test_a_profile_from_a_poor_point_warns(fitted):
    with pytest.warns(ConvergenceWarning, match="not at the highest maximum") as caught:
        fitted.model.smooth(fitted.params * 0.95).conf_int(method="profile")
    assert caught[0].filename == __file__


def test_an_interior_restriction_has_the_plain_chi_squared(fitted):
    larger = se.EmbeddedVAR(FRAME, 2, trend="ct").fit()
    statistic, pvalue, df = larger.compare_lr_test(fitted)
    assert (statistic, df) == (2 * (larger.llf - fitted.llf), 6) and pvalue == pytest.approx(
        stats.chi2.sf(statistic, 6)
    )
    statistic, pvalue, df = fitted.compare_lr_test(se.EmbeddedVAR(FRAME, obs_cov="scalar", state_cov="diagonal").fit())
    assert df == 2 and pvalue == pytest.approx(stats.chi2.sf(statistic, 2))


def test_one_variance_at_zero_halves_the_pvalue():
    options = {"transition": "identity", "design": "identity", "initial_state": "diffuse"}
    model = se.LinearStateSpace(nile.load_pandas().data["volume"][28:], 1, **options)
    full, patterned = model.fit(), model.clone(model.endog, obs_cov="zero").fit()
    with model.fix_params({model.param_names[-1]: 0}):
        for restricted in (patterned, model.fit()):
            statistic, pvalue, df = full.compare_lr_test(restricted)
            assert df == 1 and pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-9, abs=0)


def test_two_variances_have_the_weights_of_their_correlation():
    y = se.simulate.noisy_var([[[0.8, 0.2], [-0.3, 0.8]]], 150, 0.02, sigma_u=[[1, 0.8], [0.8, 1]], rng=0)
    full, restricted = (se.EmbeddedVAR(y, obs_cov=name).fit() for name in ("diagonal", "zero"))
    statistic, pvalue, _ = full.compare_lr_test(restricted)
    cov = np.linalg.inv(full.model.observed_information_matrix(np.r_[restricted.params, 0, 0]))[-2:, -2:]
    both = 0.25 + np.arcsin(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])) / (2 * np.pi)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2 + both * stats.chi2.sf(statistic, 2), rel=0.03)


@pytest.mark.slow
def test_the_test_for_noise_holds_its_level():
    pvalues = []
    for seed in range(60):
        y = se.simulate.noisy_var([[[0.8, 0.2], [-0.3, 0.8]]], 300, 0.0, rng=seed)
        full, null = (se.EmbeddedVAR(y, obs_cov=name).fit(n_starts=1, cov_type="none") for name in ("diagonal", "zero"))
        pvalues.append(full.compare_lr_test(null)[1])
    for level in (0.05, 0.4):
        assert stats.binomtest(int(np.less(pvalues, level).sum()), 60, level).pvalue > 0.001


def test_mistakes_are_named(fitted):
    for call, message in (
        (lambda: fitted.conf_int(method="score"), '"wald" or "profile"'),
        (lambda: fitted.apply(FRAME[:50]).conf_int(method="profile"), "data that were fitted"),
        (lambda: fitted.compare_lr_test(fitted.model), "must be the results"),
        (lambda: fitted.compare_lr_test(fitted), "larger model"),
        (lambda: fitted.compare_lr_test(se.EmbeddedVAR(FRAME[1:], trend="n").fit()), "other data"),
        (lambda: fitted.compare_lr_test(se.EmbeddedVAR(FRAME, trend="n", prior="weak").fit()), "without a prior"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    with pytest.warns(SpecificationWarning, match="special case"):
        fitted.compare_lr_test(se.EmbeddedVAR(FRAME, trend="ct", obs_cov="zero", state_cov="diagonal").fit())
