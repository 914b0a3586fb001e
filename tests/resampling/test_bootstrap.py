"""The bootstrap, on one process and on a cluster."""

import joblib
import numpy as np
import pytest
from examples import monthly, with_gaps
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statespace_em as se
from statespace_em.resampling import bootstrap, replicates


@pytest.fixture(scope="module")
def small():
    return se.EmbeddedVAR([with_gaps(monthly(rows, rows))["b"] for rows in (150, 100)], order=2).fit()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["innovations", "parametric"])
def test_agrees_with_the_hessian_on_a_long_series(method):
    results = se.EmbeddedVAR(monthly(3000), order=2).fit()
    boot = results.bootstrap(250, method=method)
    assert boot.n_failed == 0 and boot.params.shape == (250, 15)
    assert_allclose(boot.bse, results.bse, rtol=0.2)
    assert ((boot.conf_int()[0] < results.params) & (results.params < boot.conf_int()[1])).all()
    assert_allclose(boot.conf_int(0.1), np.percentile(boot.params, [5, 95], axis=0).T)


def test_replicates_keep_gaps_and_panels(small):
    problem, errors = small.model._likelihood(), small.standardized_forecasts_error.T
    rng = np.random.default_rng(0)
    for data in replicates.generate(problem, small.params.to_numpy(), errors, [rng] * 3):
        assert np.array_equal(np.isnan(data.y), np.isnan(small.model.endog)) and data.starts.tolist() == [0, 150, 250]
        drawn = problem.on(data).engine.trace(problem.structure.pack(small.params.to_numpy()), "standardized")
        distance = np.abs(drawn["standardized"][~np.isnan(data.y)][:, None] - errors[~np.isnan(errors)])
        assert distance.min(axis=1).max() < 1e-9


@pytest.mark.parametrize("noise", ["diagonal", [["r", 0], [0, 0]]])
def test_replicates_in_lockstep_are_those_fitted_one_by_one(noise, any_doubts):
    # Without noise in the data, many replicates end on the boundary.
    results = se.EmbeddedVAR(monthly(200, ratio=0), 2, obs_cov=noise).fit()
    problem, start = results.model._likelihood(), np.asarray(results.params)
    datasets = replicates.generate(problem, start, None, [np.random.default_rng(0)] * 12)
    refitter = replicates.Refitter(problem, start)
    together, alone = refitter(datasets), np.array([replicates.refit(problem.on(data), start) for data in datasets])
    assert refitter.n_together > 1 and (alone == 0).any()
    assert_allclose(together, alone, atol=1e-4)
    assert not together[alone == 0].any()
    assert np.array_equal(refitter(datasets[5:7]), together[5:7])


def test_failed_replicates_are_counted(small, monkeypatch):
    generate = bootstrap.generate

    def sometimes_overflowing(*args):
        datasets = generate(*args)
        for data in datasets[::5]:
            data.y[:] *= 1e200
        return datasets

    monkeypatch.setattr(bootstrap, "generate", sometimes_overflowing)
    with pytest.warns(ConvergenceWarning, match="2 of 10"):
        boot = small.bootstrap(10)
    assert boot.n_failed == 2 and boot.params.index.tolist() == [1, 2, 3, 4, 6, 7, 8, 9] and boot.bse.notna().all()


def test_fixed_parameters_and_a_diffuse_start():
    y = np.cumsum(np.random.default_rng(0).standard_normal(300)) + 1e4
    model = se.LinearStateSpace(y, 1, transition="identity", initial_state="diffuse")
    results = model.fit_constrained({"obs_var.y": 0.01})
    boot = results.bootstrap(100)
    assert (boot.params["obs_var.y"] == 0.01).all()
    assert boot.bse["state_var.y"] == pytest.approx(results.bse[0], rel=0.3)


def test_seed_alone_decides(small):
    serial = small.bootstrap(8, rng=5).params
    assert not serial.equals(small.bootstrap(8, rng=6).params)
    with joblib.parallel_config(backend="threading"):
        assert serial.equals(small.bootstrap(8, n_jobs=3, rng=5).params)


def count_fits_on_this_worker():
    """Run on a Dask worker: count the replicates and single starts that are run there, and return the count so far."""
    from statespace_em.optimize import local

    if not hasattr(local, "calls"):
        warm_start, generate, local.calls = local.warm_start, bootstrap.generate, []
        local.warm_start = lambda *args: (local.calls.append(1), warm_start(*args))[1]
        bootstrap.generate = lambda *args: (local.calls.extend(args[-1]), generate(*args))[1]
    return len(local.calls)


@pytest.mark.slow
def test_dask_cluster_does_the_fits_and_gets_the_serial_numbers(small):
    import sys

    import cloudpickle
    from dask.distributed import Client, LocalCluster

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    # The starts of a small table run in lockstep, in the calling process.
    long = se.EmbeddedVAR(monthly(5000), order=2)
    serial = small.bootstrap(24, rng=1), long.fit(n_starts=4), small.model.select_order(2)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        client.run(count_fits_on_this_worker)
        assert small.bootstrap(24, rng=1).params.equals(serial[0].params)
        counts = client.run(count_fits_on_this_worker).values()
        assert sum(counts) == 24 and min(counts) > 0
        assert long.fit(n_starts=4).params.equals(serial[1].params)
        assert sum(client.run(count_fits_on_this_worker).values()) == 28
        assert small.model.select_order(2).equals(serial[2])
