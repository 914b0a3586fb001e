"""Choose the build of a compiled module that suits this processor."""

import importlib
import importlib.util
import os
from types import ModuleType
from typing import TYPE_CHECKING

try:
    from statespace_em.engine._batch import has_avx512
    from statespace_em.engine._core import has_avx2
except ModuleNotFoundError as error:
    if error.name not in ("statespace_em.engine._batch", "statespace_em.engine._core"):
        raise
    raise ImportError(
        "statespace_em was imported from its source folder, where the engine is not compiled. Install it "
        "with `pip install .` and start Python in another folder; run the tests with `pytest`, not "
        "`python -m pytest`."
    ) from error


def builds(name: str) -> list[str]:
    """Return the builds of the module `name` that this processor runs, the fastest first and the portable one last."""
    portable = f"statespace_em.engine.{name}"
    suffixes = ["_avx512"] * has_avx512() + ["_avx2"] * has_avx2()
    return [portable + suffix for suffix in suffixes if importlib.util.find_spec(portable + suffix)] + [portable]


def load(name: str) -> ModuleType:
    """Import the fastest build of `name`, or the portable one if STATESPACE_EM_PORTABLE is set."""
    return importlib.import_module(builds(name)[-1 if os.environ.get("STATESPACE_EM_PORTABLE") else 0])


if TYPE_CHECKING:
    from statespace_em.engine import _batch, _bfgs, _core, _fista, _tape, _varying
else:
    _batch, _bfgs, _core, _fista, _varying = map(load, ("_batch", "_bfgs", "_core", "_fista", "_varying"))
    _tape = load("_tape")

BFGSRuns, RunStatus = _bfgs.Runs, _bfgs.Status
