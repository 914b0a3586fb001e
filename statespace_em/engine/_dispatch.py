"""Choose the build of a compiled module that suits this processor."""

import importlib
import importlib.util
import os
from types import ModuleType
from typing import TYPE_CHECKING

try:
    from statespace_em.engine._core import has_avx2
except ModuleNotFoundError as error:
    if error.name != "statespace_em.engine._core":
        raise
    raise ImportError(
        "statespace_em was imported from its source folder, where the engine is not compiled. Install it "
        "with `pip install .` and start Python in another folder; run the tests with `pytest`, not "
        "`python -m pytest`."
    ) from error


def load(name: str) -> ModuleType:
    """Import the AVX2 build of `name` if it can run and STATESPACE_EM_PORTABLE is unset, else the other."""
    portable = f"statespace_em.engine.{name}"
    fast = has_avx2() and not os.environ.get("STATESPACE_EM_PORTABLE")
    if fast and importlib.util.find_spec(portable + "_avx2") is not None:
        return importlib.import_module(portable + "_avx2")
    return importlib.import_module(portable)


if TYPE_CHECKING:
    from statespace_em.engine import _batch, _bfgs, _core, _fista, _tape, _varying
else:
    _batch, _bfgs, _core, _fista, _varying = map(load, ("_batch", "_bfgs", "_core", "_fista", "_varying"))
    _tape = load("_tape")

BFGSRuns, RunStatus = _bfgs.Runs, _bfgs.Status
