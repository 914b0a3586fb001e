"""Progress bars, and Ctrl-C."""

import _thread
import io
import signal
import sys
import threading

import numpy as np
import pytest
from examples import monthly, with_gaps

import statespace_em as se
from statespace_em.engine import interruptibly
from statespace_em.estimation import progress

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.fixture
def sigint_handler():
    """A background job starts with SIGINT ignored, and then `interrupt_main` does nothing."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_progress_bar_only_on_request(capsys):
    model = se.EmbeddedVAR(monthly(), order=2)
    model.fit()
    assert capsys.readouterr() == ("", "")
    model.fit_em(maxiter=3, tol=0, disp=True)
    assert "3/3" in capsys.readouterr().err
    model.fit(disp=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.usefixtures("sigint_handler")
def test_ctrl_c_stops_a_fit_and_leaves_the_model_usable():
    model = se.EmbeddedVAR(with_gaps(monthly(3000)), order=2)
    start = model.start_params
    before = model.loglike(start)
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        model.fit_em(start, maxiter=10**9, tol=0)
    assert model.loglike(start) == before


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


CALLS = {
    "fit": lambda **disp: se.EmbeddedVAR(monthly(), order=2).fit(**disp),
    "fit_em": lambda **disp: se.EmbeddedVAR(monthly(), order=2).fit_em(**disp),
    "select_order": lambda **disp: se.EmbeddedVAR(monthly()).select_order(2, **disp),
    "bootstrap": lambda **disp: se.EmbeddedVAR(monthly()["a"]).fit(disp=False).bootstrap(8, **disp),
    "ICLSS": lambda **disp: se.ICLSS(monthly(), (1, 1)).fit(**disp),
    "TimeVaryingVAR": lambda **disp: se.TimeVaryingVAR(monthly(100)["a"]).fit(**disp),
    "PenalizedLDS": lambda **disp: se.PenalizedLDS(np.random.default_rng(0).random((40, 9)), 2).fit(maxiter=3, **disp),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("stream", "patience", "options", "shown"),
    [
        (Terminal, 0, {}, True),
        (Notebook, 0, {}, True),
        (Terminal, 0, {"disp": False}, False),
        (Terminal, 1e6, {}, False),
        (io.StringIO, 0, {}, False),
    ],
    ids=["terminal", "notebook", "told not to", "soon done", "log file"],
)
def test_a_long_call_shows_progress_to_whoever_watches(monkeypatch, stream, patience, options, shown, name):
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", stream())
    CALLS[name](**options)
    assert bool(sys.stderr.getvalue()) == shown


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
