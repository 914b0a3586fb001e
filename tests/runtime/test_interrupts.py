"""Ctrl-C stops a long computation."""

import _thread
import signal
import threading

import numpy as np
import pytest
from examples import monthly, with_gaps

import statespace_em as se
from statespace_em.engine import interruptibly

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.fixture
def sigint_handler():
    """A background job starts with SIGINT ignored, and then `interrupt_main` does nothing."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("sigint_handler")
def test_ctrl_c_stops_a_fit_and_leaves_the_model_usable():
    model = se.EmbeddedVAR(with_gaps(monthly(3000)), order=2)
    start = model.start_params
    before = model.loglike(start)
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        model.fit_em(start, maxiter=10**9, tol=0)
    assert model.loglike(start) == before


@pytest.mark.slow
@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.usefixtures("sigint_handler")
def test_ctrl_c_reaches_into_one_pass(n_threads):
    """Left alone, each of these panels would take minutes."""
    y = np.random.default_rng(0).standard_normal((2, 40_000, 1))
    y[0, ::7] = y[1, ::5] = np.nan
    dense = np.linalg.qr(np.random.default_rng(1).standard_normal((400, 400)))[0] * 0.9
    options = {"design": np.ones((1, 400)), "state_cov": "identity", "initial_state": "stationary"}
    model = se.LinearStateSpace(y, 400, transition=dense, **options)
    model.n_threads = n_threads
    threading.Timer(1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        model.score(np.ones(model.k_params))


@pytest.mark.usefixtures("sigint_handler")
def test_ctrl_c_does_not_wait_for_a_large_decomposition():
    release, matrix = threading.Event(), np.empty((600, 600))

    def endless(matrix):
        _thread.interrupt_main()
        release.wait()

    with pytest.raises(KeyboardInterrupt):
        interruptibly(endless, matrix)
    release.set()
    with pytest.raises(np.linalg.LinAlgError):
        interruptibly(np.linalg.cholesky, -np.eye(600))
