"""Progress bars."""

import io
import sys

import numpy as np
import pytest
from examples import monthly

import statespace_em as se
from statespace_em.runtime import progress

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def test_progress_bar_only_on_request(capsys):
    model = se.EmbeddedVAR(monthly(), order=2)
    model.fit()
    assert capsys.readouterr() == ("", "")
    model.fit_em(maxiter=3, tol=0, disp=True)
    assert "3/3" in capsys.readouterr().err
    model.fit(disp=True)
    assert "100%" in capsys.readouterr().err


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


CALLS = {
    "fit": lambda **disp: se.EmbeddedVAR(monthly(), order=2).fit(**disp),
    "fit_em": lambda **disp: se.EmbeddedVAR(monthly(), order=2).fit_em(**disp),
    "select_order": lambda **disp: se.EmbeddedVAR(monthly()).select_order(2, n_starts=2, **disp),
    "bootstrap": lambda **disp: se.EmbeddedVAR(monthly()["a"]).fit(n_starts=1, disp=False).bootstrap(8, **disp),
    "ICLSS": lambda **disp: se.ICLSS(monthly(), (1, 1)).fit(**disp),
    "TimeVaryingVAR": lambda **disp: se.TimeVaryingVAR(monthly(100)["a"]).fit(**disp),
    "PenalizedLDS": lambda **disp: se.PenalizedLDS(np.random.default_rng(0).random((40, 9)), 2).fit(maxiter=3, **disp),
}


@pytest.mark.slow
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
