"""MultilevelVAR's likelihood and estimates, against dense Gaussians, fine quadrature and statsmodels' MixedLM."""

import itertools

import numpy as np
import pandas as pd
import pytest
from multilevel import subject_moments
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import statespace_em as se
from statespace_em.models.multilevel_var.integration import normal_rule

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
COEFS = np.array([[[0.6, 0], [0.2, 0.5]]])


def ragged(coefs=COEFS, subjects=9, rows=8, seed=0):
    """Subjects with unequal numbers of days of unequal lengths."""
    table = se.simulate.multilevel_var(coefs, subjects, rows, n_days=3, missing=0.2, rng=seed).observed
    subject, day, prompt = (table.index.get_level_values(level) for level in range(3))
    return table[(prompt <= rows - (subject * day) % 4) & (day <= 1 + subject % 3)]


def matrix(params, stem, names):
    lower = [[params.get(f"{stem}_cov.{first}.{second}", 0) for first in names] for second in names]
    return np.add(lower, np.transpose(lower)) + np.diag([params.get(f"{stem}_var.{name}", 0) for name in names])


def dense(params, own, order=1):
    """A subject's moments at the named parameters."""
    names = list(own.columns)
    coefs = np.array([[[params[f"L{lag + 1}.{s}.{t}"] for s in names] for t in names] for lag in range(order)])
    covs = (
        matrix(params, "state", names),
        matrix(params, "obs", names),
        matrix(params, "re", [f"const.{x}" for x in names]),
    )
    return subject_moments(own - [params[f"const.{name}"] for name in names], coefs, *covs)


@pytest.mark.parametrize(
    ("order", "options"), [(1, {}), (2, {}), (1, {"obs_cov": "full"}), (2, {"obs_cov": "zero"}), (1, {"random": ()})]
)
def test_random_means_give_the_dense_gaussian(order, options):
    table = ragged()
    model = se.MultilevelVAR(table, order, **{"random": "mean"} | options)
    params = pd.Series(model.start_params, model.param_names)
    found = [dense(params, own, order) for _, own in table.groupby(level=0)]
    results = model.smooth(params)
    assert results.llf == pytest.approx(sum(one[0] for one in found), abs=1e-9) and results.llf_error == 0
    assert_allclose(results.signal - params[:2].to_numpy(), np.vstack([one[2] for one in found]), atol=1e-9)
    if "random" not in options:
        assert_allclose(pd.DataFrame(results.random_effects).T, [one[1] for one in found], atol=1e-9)
    slope = approx_fprime(params.to_numpy(), model.loglike, 1e-6, centered=True)
    assert_allclose(model.score(params), slope, rtol=1e-5, atol=1e-5)


def test_long_days_reach_steady_gains_between_restarts():
    table = se.simulate.multilevel_var(COEFS, 3, 70, n_days=2, rng=0).observed
    model = se.MultilevelVAR(table, random=())
    params = pd.Series(model.start_params, model.param_names)
    assert model.loglike(params) == pytest.approx(
        sum(dense(params, own)[0] for _, own in table.groupby(level=0)), abs=1e-9
    )
    assert_allclose(
        model.score(params), approx_fprime(params.to_numpy(), model.loglike, 1e-6, centered=True), atol=1e-5
    )


def test_without_dynamics_it_is_statsmodels_mixed_model():
    table = ragged(0 * COEFS, 30)[["y1"]]
    between = pd.Series(np.arange(30) % 2, range(1, 31), name="treated")
    exog = pd.DataFrame({"u": np.cos(np.arange(len(table)))}, table.index)
    model = se.MultilevelVAR(table, random="mean", between=between, exog=exog, obs_cov="zero")
    ours = model.fit_constrained({"L1.y1.y1": 0, "between.treated.L1.y1.y1": 0})
    long = table.join(exog).join(between, on="subject").dropna().reset_index()
    theirs = MixedLM.from_formula("y1 ~ u + treated", long, groups="subject").fit(reml=False, gtol=1e-9)
    names = ["const.y1", "beta.u.y1", "between.treated.const.y1"]
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)
    assert_allclose(np.r_[ours.params[[*names, "state_var.y1"]]], np.r_[theirs.fe_params, theirs.scale], atol=1e-4)
    assert_allclose(ours.bse[names], theirs.bse_fe, rtol=0.01)
    assert_allclose(ours.cov_re, theirs.cov_re, rtol=1e-3)
    for subject in (1, 17):
        assert_allclose(ours.random_effects[subject], theirs.random_effects[subject], atol=1e-3)
        assert_allclose(ours.random_effects_cov[subject], theirs.random_effects_cov[subject], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("varied", [["L1.y1.y1"], ["L1.y1.y1", "L1.y1.y2"], ["log_state_var.y1", "log_state_var.y2"]])
def test_random_values_give_fine_quadrature(varied):
    table = se.simulate.multilevel_var(COEFS, 3, 30, coef_sd=0.15, missing=0.2, rng=1).observed
    model = se.MultilevelVAR(table, random=["mean", *(["state_var"] if "log" in varied[0] else varied)])
    params = pd.Series(
        np.r_[0, 0, COEFS.ravel(), 1, 0.3, 1, 0.5, 0.5, 1, 0.2, 1, [0.15] * len(varied)], model.param_names
    )
    nodes, results, total = (
        np.linspace(-5, 5, 401 if len(varied) == 1 else 13 if "log" in varied[0] else 41),
        model.smooth(params),
        0,
    )
    grid = np.array(list(itertools.product(nodes, repeat=len(varied))))

    def moved(z):
        own = params.to_dict()
        if "log" in varied[0]:
            for name, weights in (("state_var.y1", [1, 0]), ("state_var.y2", [0, 1]), ("state_cov.y1.y2", [0.5, 0.5])):
                own[name] *= np.exp(0.15 * z @ weights)
            return own
        return own | {name: own[name] + 0.15 * one for name, one in zip(varied, z, strict=True)}

    for subject, own in table.groupby(level=0):
        found = [dense(moved(z), own) for z in grid]
        logs = np.array([one[0] for one in found]) + np.sum(
            stats.norm.logpdf(grid) + np.log(nodes[1] - nodes[0]), axis=1
        )
        total, weights = total + special.logsumexp(logs), special.softmax(logs)
        effects = np.c_[[one[1] for one in found], 0.15 * grid]
        assert_allclose(results.random_effects[subject], weights @ effects, atol=0.01)
        spread = np.atleast_2d(np.cov(effects[:, 2:].T, aweights=weights, ddof=0))
        assert_allclose(results.random_effects_cov[subject].iloc[2:, 2:], spread, atol=5e-4)
    assert results.llf == pytest.approx(total, abs=0.02) and results.llf_error < 0.02


@pytest.mark.parametrize(("size", "count"), [(1, 64), (3, 64), (4, 64), (36, 64)])
def test_the_rules_have_the_normal_moments(size, count):
    points, logs = normal_rule(size, count)
    weights = np.exp(logs)
    assert_allclose([weights.sum(), *(weights @ points), *(weights @ points**3)], np.eye(2 * size + 1)[0], atol=1e-12)
    assert_allclose(weights * points.T @ points, np.eye(size), atol=1e-12)


@pytest.mark.parametrize("prior", [None, "weak"])
def test_the_frozen_gradient_is_exact(prior):
    between = pd.DataFrame(np.random.default_rng(0).standard_normal((9, 2)), range(1, 10), ["age", "dose"])
    model = se.MultilevelVAR(ragged(), random=("mean", "coefs", "state_var"), between=between, trend="ct", prior=prior)
    start = np.delete(list(itertools.islice(model._starts(np.random.default_rng(0)), 2))[1], 5)
    objective = model._objective({5: 0.05}).frozen_at(start)
    params = 0.9 * start + 0.002
    slope = approx_fprime(params, objective.value, 1e-7, centered=True)
    assert_allclose(objective.value_and_gradient(params)[1], slope, rtol=1e-4, atol=1e-4)


def test_no_spread_is_the_model_with_random_means():
    simpler = se.MultilevelVAR(ragged(), random="mean")
    params = simpler.start_params
    assert se.MultilevelVAR(ragged()).loglike(np.r_[params, 0, 0, 0, 0]) == pytest.approx(simpler.loglike(params))


@pytest.mark.slow
def test_standard_errors_are_those_of_the_marginal_likelihood():
    table = se.simulate.multilevel_var([[[0.5]]], 60, 50, coef_sd=0.15, obs_var=0.3, rng=0).observed
    model = se.MultilevelVAR(table)
    results, clustered = model.fit(), model.fit(cov_type="cluster")
    centre, scale = results.params.to_numpy(), results.bse.to_numpy()
    hessian = approx_hess(np.zeros(6), lambda step: model.loglike(centre + scale * step), 0.03)
    assert_allclose(np.linalg.inv(-hessian).diagonal(), 1, rtol=0.05)
    assert model.score(centre) @ results.cov_params() @ model.score(centre) / 2 < 0.01
    scores = np.array([model.clone(own).score(centre) for _, own in table.groupby(level=0)])
    bread = results.cov_params().to_numpy()
    assert_allclose(clustered.bse**2, (bread @ (60 * np.cov(scores.T)) @ bread).diagonal(), rtol=0.01)
