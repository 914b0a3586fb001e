"""The constrained M-step, the likelihood and the changes of form, against independent calculations."""

import numpy as np
import pytest
from examples import with_gaps
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from statsmodels.tools.numdiff import approx_fprime_cs
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX

import statespace_em as se
from statespace_em.analysis import arma
from statespace_em.likelihood.covariance_update import anchored_root_update

pytestmark = pytest.mark.filterwarnings("error")


def anchored_update(moment, first):
    """Galka 2020, Eq. 58."""
    return moment + np.outer(moment[0], moment[0]) * (first - moment[0, 0]) / moment[0, 0] ** 2


def moment(size, seed):
    draws = np.random.default_rng([size, seed]).standard_normal((size, size + 3))
    return draws @ draws.T / size


def random_params(model, rng):
    """Stable poles, MA terms that need not be invertible and, for generalized blocks, noise of full rank."""
    values = dict(zip(model.param_names, rng.standard_normal(model.k_params), strict=True))
    for name, order in zip(model.source_names, model.orders, strict=True):
        root = np.tril(rng.standard_normal((order, order)))
        root[0, 0] = 1
        cov, ar = root @ root.T, -np.poly(rng.uniform(-0.8, 0.8, order))[1:]
        for i in range(order):
            values |= {f"ar.L{i + 1}.{name}": ar[i], f"ma.L{i}.{name}": cov[0, i], f"state_var.L{i}.{name}": cov[i, i]}
            values |= {f"state_cov.L{j}.L{i}.{name}": cov[i, j] for j in range(1, i)}
    return np.array([0.2 + values[name] ** 2 if "obs_var" in name else values[name] for name in model.param_names])


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize("first", [1.0, 0.3])
def test_q_update_equals_a_numerical_constrained_maximiser(size, first):
    target, lower = moment(size, 0), np.tril_indices(size)

    def cov(x):
        root = np.zeros((size, size))
        root[lower] = x
        return root @ root.T

    found = optimize.minimize(
        lambda x: np.linalg.slogdet(cov(x))[1] + np.trace(np.linalg.solve(cov(x), target)),
        np.eye(size)[lower],
        method="SLSQP",
        jac="3-point",
        constraints={"type": "eq", "fun": lambda x: cov(x)[0, 0] - first},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert_allclose(anchored_update(target, first), cov(found.x), atol=1e-5)


@pytest.mark.parametrize("size", [1, 2, 4, 7])
def test_square_root_form_equals_the_direct_one_and_equation_66(size):
    target = moment(size, 1)
    root = anchored_root_update(target, 1.0)
    assert_allclose(root @ root.T, anchored_update(target, 1.0), rtol=0, atol=1e-13)
    assert_allclose(root[:, 0], target[0] / target[0, 0])
    for k in range(1, size):
        minors = [np.linalg.det(target[: k + 1][:, [*range(k), column]]) for column in range(k, size)]
        assert_allclose(root[k:, k], minors / np.sqrt(np.linalg.det(target[:k, :k]) * minors[0]), rtol=1e-9)


def test_square_root_form_takes_a_singular_moment():
    shock = np.array([2.0, 1.8, -0.6])
    root = anchored_root_update(np.outer(shock, shock), 1.0)
    assert_allclose(root @ root.T, np.outer(shock, shock) / 4, atol=1e-14)


def test_one_em_step_equals_the_papers_equations_on_statsmodels_moments():
    y = se.simulate.galka_arma(200, rng=0).observed.to_numpy()
    options = {"trend": "n", "generalized": True, "initial_state": (np.zeros(5), 0.5 * np.eye(5))}
    model = se.ICLSS(y, (3, 2), **options)
    start = random_params(model, np.random.default_rng(0))
    new = model.fit_em(start, maxiter=1, tol=0, acceleration=None).matrices

    # A blank first row makes statsmodels smooth x[0] too.
    padded = se.ICLSS(np.vstack([[np.nan] * 2, y]), (3, 2), **options)
    padded.update(start)
    padded.ssm.initialize_known(*options["initial_state"])
    smoothed = padded.ssm.smooth()
    x, cov, lag = smoothed.smoothed_state, smoothed.smoothed_state_cov, smoothed.smoothed_state_autocov
    m00 = (x[:, :-1] @ x[:, :-1].T + cov[..., :-1].sum(axis=2)) / 200
    m11 = (x[:, 1:] @ x[:, 1:].T + cov[..., 1:].sum(axis=2)) / 200
    m10 = (x[:, 1:] @ x[:, :-1].T + lag[..., :-1].sum(axis=2)) / 200
    for rows in (slice(0, 3), slice(3, 5)):
        held = np.delete(np.eye(5), rows.start, axis=1)
        free, inverse = m10[rows] @ np.linalg.inv(m00), np.linalg.inv(m00)
        values = linalg.block_diag(np.eye(3, k=1), np.eye(2, k=1))[rows] @ held
        a = free - (free @ held - values) @ np.linalg.solve(held.T @ inverse @ held, held.T @ inverse)  # Eq. 48
        residual = m11[rows, rows] - a @ m10[rows].T - m10[rows] @ a.T + a @ m00 @ a.T
        q = residual + np.outer(residual[0], residual[0]) * (1 - residual[0, 0]) / residual[0, 0] ** 2  # Eq. 58
        assert_allclose(new.transition[rows], a, atol=1e-9)
        assert_allclose(new.state_cov[rows, rows], q, atol=1e-9)
    seen, cross = np.eye(5)[[0, 3]], y.T @ x[:, 1:].T / 200
    c = cross @ seen.T @ np.linalg.solve(seen @ m11 @ seen.T, seen)  # Eq. 50
    assert_allclose(new.design, c, atol=1e-9)
    assert_allclose(new.obs_cov, np.diag(np.diag(y.T @ y / 200 - c @ cross.T)), atol=1e-9)


@pytest.mark.parametrize("orders", [(1, 3), (2, 2, 2), (5, 2)], ids=str)
def test_likelihood_and_sources_equal_a_dense_gaussian(orders):
    y = with_gaps(se.simulate.galka_arma(40, rng=1).observed).to_numpy()
    model = se.ICLSS(y, orders, trend="n")
    results = model.smooth(random_params(model, np.random.default_rng(2)))
    own = [
        linalg.toeplitz(arma_acovf(np.r_[1, -results.ar_coefs[name]], np.r_[1, results.ma_coefs[name]], 40))
        for name in model.source_names
    ]
    seen = ~np.isnan(y.T.ravel())
    design, values = np.kron(results.mixing, np.eye(40))[seen], y.T.ravel()[seen]
    cross = linalg.block_diag(*own) @ design.T
    cov = design @ cross + np.diag(results.params[-2:].repeat(40)[seen])
    assert results.llf == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(values), rel=1e-11)
    assert_allclose(results.sources.to_numpy().T.ravel(), cross @ np.linalg.solve(cov, values), atol=1e-8)


def test_one_noiseless_source_is_sarimax():
    y = se.simulate.arma_mixture([[1.2, -0.6]], [[0.4]], [[2.0]], 500, rng=0).observed["y1"]
    ours = se.ICLSS(y, (2,), trend="n", obs_cov="zero").fit()
    theirs = SARIMAX(y, order=(2, 0, 1), tolerance=0).fit(
        disp=False, cov_type="approx", method="nm", xtol=1e-8, ftol=1e-12, maxiter=2000
    )
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)
    assert_allclose(ours.params ** [1, 1, 1, 2], theirs.params, rtol=1e-4)
    assert_allclose(ours.bse[:3], theirs.bse[:3], rtol=1e-3)


@pytest.mark.parametrize("orders", [(1, 3), (5, 2)], ids=str)
@pytest.mark.parametrize("generalized", [False, True])
def test_score_equals_complex_steps_through_statsmodels(orders, generalized):
    model = se.ICLSS(se.simulate.galka_arma(300, rng=1).observed, orders, generalized=generalized)
    params = random_params(model, np.random.default_rng(3))
    expected = approx_fprime_cs(params, model.loglike)
    assert_allclose(model.score(params), expected, rtol=1e-7, atol=1e-7)
    for names in (["ma.L1.s2"], ["ma.L1.s2", "ar.L1.s1", "mixing.y1.s2"]):
        free = ~np.isin(model.param_names, names)
        problem = model._likelihood({i: params[i] for i in np.flatnonzero(~free)})
        assert_allclose(problem.value_and_gradient(params[free])[1], expected[free], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("orders", [(2, 2), (1, 3), (4, 2, 3), (8,)], ids=str)
@pytest.mark.parametrize("generalized", [False, True])
def test_conversion_to_pure_invertible_blocks_keeps_the_likelihood(orders, generalized):
    model = se.ICLSS(with_gaps(se.simulate.galka_arma(500, rng=1).observed), orders, generalized=generalized)
    for seed in range(4):
        results = model.smooth(random_params(model, np.random.default_rng(seed)))
        pure = results.to_pure()
        assert not pure.model.generalized and pure.source_summary()["invertible"].all()
        assert abs(pure.llf - results.llf) < 1e-9
        assert_allclose(pure.signal, results.signal, atol=1e-8)


@pytest.mark.parametrize("zeros", [[-1.0], [0.5, -0.9], [1j, -1j, 0.3], [0.95, 0.9, -0.2, 0.0]], ids=str)
def test_spectral_factor_and_its_inverse(zeros):
    shock = 1.7 * np.poly(zeros).real
    autocov = np.correlate(shock, shock, "full")[len(zeros) :]
    assert_allclose(arma.spectral_factor(autocov), shock, atol=1e-6)
    cov = arma.full_rank_noise(shock)
    assert_allclose([cov.trace(lag) for lag in range(len(cov))], autocov, atol=1e-13)
    assert (np.linalg.eigvalsh(cov)[0] > 1e-7) == (np.abs(zeros).max() < 1)


@pytest.mark.parametrize("generalized", [False, True])
@pytest.mark.parametrize("acceleration", [None, "squarem", "overrelaxed"])
def test_em_from_the_papers_start_never_falls(generalized, acceleration):
    model = se.ICLSS(se.simulate.galka_arma(2000, rng=0).observed, generalized=generalized)
    start = model.paper_start_params
    results = model.fit_em(start, maxiter=30, tol=0, acceleration=acceleration)
    llf = results.em_history["llf"]
    assert llf.is_monotonic_increasing and llf.iloc[0] == pytest.approx(model.loglike(start))
    assert results.llf == pytest.approx(llf.iloc[-1]) and results.llf > llf.iloc[0] + 1000
    assert abs(results.params["ma.L1.s1"] - start[model.param_names.index("ma.L1.s1")]) > 1e-3


@pytest.mark.parametrize("generalized", [False, True])
def test_em_alone_reaches_the_maximum(generalized):
    data = se.simulate.arma_mixture([[1.2, -0.7], [-0.6]], [[0.3], []], [[1, 0.5], [-0.4, 1], [1, 1]], 1000, 1.0, rng=0)
    model = se.ICLSS(data.observed, (2, 1), generalized=generalized)
    results = model.fit_em(tol=1e-11)
    assert results.mle_retvals["converged"] and results.llf == pytest.approx(model.fit().llf, abs=1e-3)


def test_the_papers_start_is_equations_74_and_75():
    y = se.simulate.galka_arma(100, rng=0).observed
    model, pure = se.ICLSS(y, generalized=True), se.ICLSS(y)
    matrices = model.smooth(model.paper_start_params).matrices
    assert_allclose(matrices.transition, linalg.block_diag([[1, 1], [-0.16, 0]], [[1, 1], [-0.24, 0]]))
    assert_allclose(matrices.state_cov, np.kron(np.eye(2), [[1, 1], [1, 1.01]]))
    assert_allclose(matrices.design, [[1, 0, 1, 0]] * 2)
    assert_allclose(matrices.obs_cov, 0.01 * np.eye(2))
    assert pure.loglike(pure.paper_start_params) == pytest.approx(model.loglike(model.paper_start_params), rel=1e-10)
    for orders, last in {
        (1, 1): [2 / 3],
        (3, 3): [4 / 7, 3 / 7, 2 / 7],
        (2, 2, 2): [0.7, 0.3],
        (1, 1, 1): [0.75],
    }.items():
        model = se.ICLSS(y, orders)
        assert_allclose(model.smooth(model.paper_start_params).poles[model.source_names[-1]], last)
