"""results.sample, against conjugate posteriors, emcee's sampler and ArviZ's diagnostics."""

import pickle
import warnings

import emcee
import joblib
import numpy as np
import pytest
from examples import first_order
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statespace_em as se
from statespace_em.parameters.coordinates import Coordinates, find_blocks
from statespace_em.resampling.diagnostics import diagnose
from statespace_em.resampling.hmc import Chains, run_chains
from statespace_em.resampling.posterior import PosteriorResults

with warnings.catch_warnings(action="ignore"):
    import arviz

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
Y = first_order(41).to_numpy()
# With a known first row and no noise, the model is a regression.
REGRESSION = {"trend": "n", "obs_cov": "zero", "initial_state": (Y[0], np.zeros((2, 2)))}
SHARES = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


@pytest.fixture(scope="module")
def fitted():
    return se.EmbeddedVAR(first_order(100), prior="weak").fit()


@pytest.fixture(scope="module")
def drawn(fitted):
    return fitted.sample()


def assert_quantiles(draws, quantiles, ess):
    """Each true quantile has its share of the draws below it, within 4.5 Monte Carlo errors."""
    below = (np.asarray(draws)[:, None] < quantiles).mean(axis=0)
    assert (np.abs(below - SHARES) < 4.5 * np.sqrt(SHARES * (1 - SHARES) / ess)).all(), below


def least(drawn):
    return min(drawn.ess_bulk.min(), drawn.ess_tail.min())


def test_coefficients_have_the_conjugate_normal_posterior():
    cov, prior = np.array([[2.0, 0.8], [0.8, 3]]), se.Prior(coef_sd=0.1, own_lag=1, units="series")
    drawn = se.EmbeddedVAR(Y[1:], state_cov=cov, prior=prior, **REGRESSION).fit().sample(4000)
    precision = np.diag((np.outer(1 / Y[1:].std(axis=0), Y[1:].std(axis=0)).ravel() / 0.1) ** 2)
    spread = np.linalg.inv(np.kron(np.linalg.inv(cov), Y[:-1].T @ Y[:-1]) + precision)
    mean = spread @ (np.linalg.solve(cov, Y[1:].T @ Y[:-1]).ravel() + precision @ np.eye(2).ravel())
    assert least(drawn) > 1500 and not drawn.notes
    for j, (_, column) in enumerate(drawn.params.items()):
        assert_quantiles(column, stats.norm.ppf(SHARES, mean[j], spread[j, j] ** 0.5), least(drawn))


def test_a_flat_prior_gives_the_inverse_wishart():
    y = Y[:16]
    drawn = se.EmbeddedVAR(y[1:], prior_sd=1e4, **REGRESSION).fit().sample(4000)
    errors = y[1:] - y[:-1] @ np.linalg.lstsq(y[:-1], y[1:])[0]
    exact = stats.invwishart.rvs(15 - 2 - 3, errors.T @ errors, 200_000, random_state=0)
    for name, entry in (("state_var.y1", (0, 0)), ("state_cov.y1.y2", (0, 1)), ("state_var.y2", (1, 1))):
        assert_quantiles(drawn.params[name], np.quantile(exact[:, *entry], SHARES), least(drawn))


def test_a_wishart_prior_on_one_variance_gives_the_generalized_inverse_gaussian():
    y, known = Y[1:13, 0], (Y[0, :1], np.zeros((1, 1)))
    model = se.EmbeddedVAR(y, prior=se.Prior(state_df=5), **REGRESSION | {"initial_state": known})
    with model.fix_params({model.param_names[0]: 0.5}):
        drawn = model.fit().sample(4000)
    squares, rate = np.sum((y - 0.5 * Y[:12, 0]) ** 2), 5 / (np.linalg.lstsq(y[:-1, None], y[1:])[1][0] / 10)
    exact = stats.geninvgauss((5 - 12) / 2, np.sqrt(rate * squares), scale=np.sqrt(squares / rate))
    assert_quantiles(drawn.params.iloc[:, 1], exact.ppf(SHARES), least(drawn))
    assert (drawn.params.iloc[:, 0] == 0.5).all() and len(drawn.r_hat) == 1


@pytest.mark.parametrize("pattern", ["scalar", "diagonal", "equal", "full"])
def test_under_every_pattern_the_prior_of_state_cov_keeps_its_scale(pattern):
    """Behind so much noise the posterior is the prior, under which trace(rate @ Q) is a gamma variable."""
    y, prior = np.random.default_rng(0).standard_normal((60, 3)), se.Prior(state_df=1)
    model = se.EmbeddedVAR(y, trend="n", state_cov=pattern, obs_cov=1e6 * np.eye(3), prior=prior)
    results = model.fit_constrained({name: 0 for name in model.param_names if name.startswith("L1")})
    drawn, (power, rate) = results.sample(), model._prior.state_cov
    traces = [np.sum(rate * results._fitted.sigma_u_at(params)) for params in drawn.params.to_numpy()]
    assert least(drawn) > 200
    assert_quantiles(traces, stats.gamma.ppf(SHARES, 3 * power), least(drawn))


@pytest.mark.slow
def test_emcee_finds_the_same_posterior_behind_noise(fitted):
    """emcee moves in the entries of state_cov and the noise's standard deviations, under SciPy's densities."""
    drawn, prior, likelihood = fitted.sample(4000), fitted.model._prior, fitted.model._likelihood().batch
    transition, (power, rate) = prior.transition, prior.state_cov

    def log_density(x):
        params, covs = np.c_[x[:, :9], x[:, 9:] ** 2], x[:, [6, 7, 7, 8]].reshape(-1, 2, 2)
        is_valid = np.linalg.eigvalsh(covs)[:, 0] > 0
        covs[~is_valid] = np.eye(2)
        total = stats.wishart.logpdf(covs.T, 2 * power, np.linalg.inv(2 * rate))
        total += stats.norm.logpdf(x[:, :2], prior.obs_input.mean[:, 0], prior.obs_input.rows).sum(axis=1)
        widths = np.outer(transition.rows, 1 / transition.columns).ravel()
        total += stats.norm.logpdf(x[:, 2:6], transition.mean.ravel(), widths).sum(axis=1)
        total += stats.halfnorm.logpdf(x[:, 9:], scale=prior.noise).sum(axis=1)
        return np.where(is_valid, total + likelihood.of_params.evaluate(params, gradient=False).llf, -np.inf)

    centre = np.r_[fitted.params[:9], np.sqrt(fitted.params[9:])]
    sampler = emcee.EnsembleSampler(192, 11, log_density, vectorize=True, moves=emcee.moves.DEMove())
    start = centre + 0.01 * np.random.default_rng(0).standard_normal((192, 11))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 1500)
    theirs = sampler.get_chain(discard=500, thin=5).swapaxes(0, 1).copy()
    theirs[..., 9:] **= 2
    ess = 1 / (1 / least(drawn) + 1 / diagnose(theirs)["ess_bulk"].min())
    assert ess > 500
    for j, (_, column) in enumerate(drawn.params.items()):
        assert_quantiles(column, np.quantile(theirs[..., j], SHARES), ess)


def test_the_sampler_follows_a_curved_ridge_up_to_a_wall():
    def density(x):
        miss = (x[:, 1] - 3 * x[:, 0] ** 2) / 0.1
        values = np.where(x[:, 2] > 0, -(x[:, 0] ** 2 + miss**2 + x[:, 2] ** 2) / 2, -np.inf)
        return values, np.c_[x[:, 0] * (60 * miss - 1), -10 * miss, -x[:, 2]]

    starts, rng = np.tile([0.1, 0.03, 1], (16, 1)), np.random.default_rng(0)
    draws, diverged = run_chains(density, starts, np.diag([0.1, 0.1, 1]), np.array([0]), 200, rng)
    ess = diagnose(np.abs(draws))["ess_bulk"].min()
    assert ess > 500 and not diverged.any()
    for column in np.abs(draws[..., ::2]).reshape(-1, 2).T:
        assert_quantiles(column, stats.halfnorm.ppf(SHARES), ess)


@pytest.mark.parametrize(
    "index",
    [
        [[0, 1, 3], [1, 2, 4], [3, 4, 5]],
        [[0, 1, 1], [1, 0, 1], [1, 1, 0]],
        [[0, 1, -1], [1, 2, 3], [-1, 3, 4]],
        [[-1, 0], [0, 1]],
    ],
    ids=["full", "equal", "band", "anchored"],
)
def test_jacobian_powers(index):
    index = np.array(index)
    coordinates = Coordinates(index.max() + 1, find_blocks(index, np.diag(2.0 * (index.diagonal() < 0))))
    points = np.random.default_rng(0).uniform(0.5, 2, (3, coordinates.size))
    rest = [np.linalg.slogdet(coordinates.jacobian(x))[1] - np.log(x) @ coordinates.jacobian_powers for x in points]
    assert coordinates.is_safe and np.ptp(rest) < 1e-12


def test_arviz_opens_the_draws_and_agrees_with_the_diagnostics(fitted):
    # Of an odd length, the halves of a chain leave out a draw. ArviZ's versions differ on whether the median counts it.
    drawn = fitted.sample(2048)
    table = arviz.summary(drawn.to_xarray(), round_to="none").loc[drawn.params.columns]
    assert_allclose(table["mean"], drawn.summary_frame()["mean"])
    assert_allclose(table["r_hat"], drawn.r_hat, rtol=1e-6)
    assert_allclose(table["ess_bulk"], drawn.ess_bulk, rtol=0.1)
    tail = arviz.ess(drawn.to_xarray(), method="tail", prob=(0.05, 0.95))  # ArviZ 1 has other tails by default
    assert_allclose([float(tail[name]) for name in table.index], drawn.ess_tail, rtol=0.1)


def test_the_effective_size_of_an_autoregression():
    draws = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal((8, 5000, 1)), axis=1)
    assert diagnose(draws)["ess_bulk"][0] == pytest.approx(40_000 * 0.4 / 1.6, rel=0.1)


def test_the_draws_have_a_bootstraps_attributes(fitted, drawn):
    boot = fitted.bootstrap(5)
    assert {name for name in dir(boot) if name[0] != "_"} < set(dir(drawn)) and "16 chains" in repr(drawn)
    assert drawn.params.shape == (2000, 11) and drawn.conf_int().index.equals(fitted.params.index)
    assert least(drawn) > 400 and drawn.r_hat.max() < 1.05 and not drawn.notes
    assert pickle.loads(pickle.dumps(drawn)).params.equals(drawn.params)


@pytest.mark.slow
def test_the_seed_alone_decides(fitted):
    with joblib.parallel_config("threading"):
        first, threaded = (fitted.sample(8010, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert first.params.equals(threaded.params) and not fitted.sample(128).params.equals(
        fitted.sample(128, rng=1).params
    )
    assert len(first.params) == 8010 and first.n_chains == 32


def test_more_draws_make_the_chains_longer(fitted, drawn):
    """More chains of the same length would leave R-hat as it is."""
    more = fitted.sample(6000)
    assert more.to_xarray().sizes["draw"] == 375 and more.r_hat.mean() - 1 < 0.7 * (drawn.r_hat.mean() - 1)


@pytest.mark.parametrize(
    ("shift", "divergent", "words"),
    [(1.0, 0, "chains disagree"), (0.0, 4, "divergent"), (np.nan, 0, "chains disagree")],
)
def test_poor_chains_are_doubted(fitted, shift, divergent, words):
    draws = np.random.default_rng(0).standard_normal((4, 100, 11)) + np.arange(4)[:, None, None] * shift
    chains = Chains(np.nan_to_num(draws), np.tile(np.arange(100) < divergent, (4, 1)))
    (note,) = PosteriorResults(fitted.params, np.arange(11), chains, 400).notes
    assert words in note


def test_a_posterior_that_the_prior_leaves_flat_warns():
    noise = np.random.default_rng(0).standard_normal((30, 2))
    results = se.EmbeddedVAR(noise, 3, prior=se.Prior(mean_sd=2)).fit()
    with pytest.warns(ConvergenceWarning, match="chains disagree|effective sample size") as caught:
        assert results.sample(128).notes
    assert caught[0].filename == __file__


def test_mistakes_are_named(fitted):
    with pytest.raises(ValueError, match='needs a prior: fit with prior="weak"'):
        se.EmbeddedVAR(Y).fit().sample()
    with pytest.raises(ValueError, match="draws must be at least"):
        fitted.sample(10)
    with pytest.raises(ValueError, match="needs the data that were fitted"):
        fitted.apply(first_order(50)).sample()
