"""Threads and workers get the serial numbers."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from cases import cases
from examples import first_order, monthly, with_gaps
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import ThreadpoolController, threadpool_limits

import statespace_em as se
from statespace_em.engine import threads
from statespace_em.runtime.parallel import run_all
from statespace_em.runtime.warning_filters import filtering

pytestmark = pytest.mark.filterwarnings("error")


def test_a_callback_is_called_in_this_process_whatever_the_workers(any_doubts):
    model, serial, spread, orders = se.EmbeddedVAR(monthly(), 2), [], [], []
    model.fit(n_starts=3, callback=serial.append)
    with joblib.parallel_config("loky"):
        model.fit(n_starts=3, callback=spread.append, n_jobs=2)
        model.select_order(2, n_jobs=2, callback=orders.append)
    assert_array_equal(spread, serial)
    assert serial and len({len(x) for x in orders}) == 2


def in_threads(calls):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(lambda call: np.asarray(call()), calls))


@pytest.mark.slow
@cases(lambda case: not case.name.endswith(("dual", "separated")))
def test_threads_get_the_serial_numbers(case):
    def calls():
        model = case.build(**case.rows(None, -20))
        shared = model.smooth(case.fitted.params)
        uses = [model.loglike, lambda p: model.smooth(p).signal, lambda p: shared.forecast(3, **case.future(3))]
        if case.is_statsmodels:
            uses += [model.score, lambda p: model.simulate(p, 50, rng=0), lambda p: model.impulse_responses(p, 5)]
            uses += [lambda p: model.smooth(p, return_ssm=True).llf, lambda p: shared.predict(10, 30, dynamic=5)]
        return [lambda use=use, s=s: use(s * case.fitted.params) for s in np.linspace(0.8, 1, 6) for use in uses]

    for found, call in zip(in_threads(calls()), calls(), strict=True):
        assert_allclose(found, call(), rtol=1e-10, atol=1e-12)


def test_a_filter_of_warnings_reaches_neither_another_thread_nor_beyond_its_block():
    def warn():
        warnings.warn("a doubt", UserWarning, stacklevel=1)

    filters = list(warnings.filters)
    with filtering("ignore", Warning), pytest.raises(UserWarning):
        in_threads([warn])
    assert warnings.filters == filters

    # The order in which a block of ours and one of pandas' may overlap in two threads.
    ours, theirs = filtering("ignore", Warning), warnings.catch_warnings()
    ours.__enter__()
    warn()
    theirs.__enter__()
    ours.__exit__(None, None, None)
    theirs.__exit__(None, None, None)
    with pytest.raises(UserWarning):
        warn()


def test_threads_fit_one_model_under_their_own_constraints():
    model = se.EmbeddedVAR(with_gaps(first_order(1000)), prior_sd=1.0)

    def in_block(value):
        with model.fix_params({"L1.a.a": value}):
            return model.fit(cov_type="none").params

    calls = [lambda: model.fit().params]
    calls += [lambda v=v: model.fit_constrained({"L1.b.b": v}).params for v in (0.7, 0.8)]
    calls += [lambda v=v: in_block(v) for v in (0.7, 0.8)]
    assert_allclose(in_threads(2 * calls), 2 * [call() for call in calls], rtol=1e-9)
    with model.fix_params({"L1.a.a": 0.5}):
        assert in_threads([lambda: model.score(model.start_params)])[0].shape == (10,)


class ThreadLocalBlas:
    """A library whose limit, like MKL's, holds only in the thread that sets it."""

    user_api, internal_api, prefix, threading_layer = "blas", "mkl", "libmkl_rt", "intel"
    filepath = "libmkl_rt.so"

    def __init__(self):
        self.local = threading.local()

    @property
    def num_threads(self):
        return getattr(self.local, "count", 8)

    def get_num_threads(self):
        return self.num_threads

    def set_num_threads(self, count):
        self.local.count = count

    def info(self, *args, **kwargs):
        return {name: getattr(self, name) for name in ("user_api", "internal_api", "prefix", "num_threads")}


def test_the_blas_limit_is_set_in_each_worker(monkeypatch):
    blas = ThreadLocalBlas()
    controller = ThreadpoolController._from_controllers([blas])
    monkeypatch.setattr(threads, "_controllers", lambda: (controller, controller))
    with threads.serial_blas(), joblib.parallel_config("threading"):
        assert run_all(blas.get_num_threads, [()] * 4, 2, "") == [1] * 4
        assert threads.interruptibly(lambda _: blas.num_threads, np.empty((600, 600))) == 1
    assert blas.num_threads == 8


@pytest.fixture
def blas_limits():
    """Give BLAS two threads, and return a function that reads its limits."""
    controller = ThreadpoolController().select(user_api="blas")

    def limits():
        return {library.num_threads for library in controller.lib_controllers}

    before = [(library, library.num_threads) for library in controller.lib_controllers]
    threads._set_limits([(library, 2) for library, _ in before])
    if limits() != {2}:
        pytest.skip("this BLAS has no threads")
    yield limits
    threads._set_limits(before)


def test_the_blas_limit_is_restored_if_the_first_fit_to_begin_ends_first(blas_limits):
    first, second = threads.serial_blas(), threads.serial_blas()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert other.submit(blas_limits).result() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert one.submit(blas_limits).result() == other.submit(blas_limits).result() == blas_limits() == {2}


def test_the_user_can_limit_blas_in_another_thread_during_and_after_a_fit(blas_limits):
    def limited(count):
        with threadpool_limits(count):
            return blas_limits()

    with ThreadPoolExecutor(1) as pool:
        with threads.serial_blas():
            assert pool.submit(limited, 2).result() == {2}
        assert pool.submit(limited, 1).result() == {1}


def test_a_limit_of_the_users_that_ends_during_a_fit_does_not_come_back(blas_limits):
    fit = threads.serial_blas()
    with ThreadPoolExecutor(1) as pool:
        with threadpool_limits(1):
            pool.submit(fit.__enter__).result()
        pool.submit(fit.__exit__, None, None, None).result()
    assert blas_limits() == {2}
