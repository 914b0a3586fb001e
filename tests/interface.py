"""What a release offers: its public names with their arguments, and the numbers that its saved files give.

Run as a script under a release, this writes that release's record: ``python interface.py released/0.1.0.json``.
"""

import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np

import statespace_em as se

SAVED = Path(__file__).parent / "saved"
MODELS = ("EmbeddedVAR", "LinearStateSpace", "ICLSS", "TimeVaryingVAR", "PenalizedLDS")


def load(name):
    return se.load(SAVED / f"{name}-v1.zip")


def objects():
    """One of every kind of object that the reference names."""
    found = {"se": se, "se.simulate": se.simulate}
    for name in MODELS:
        results = load(name)
        found |= {name: results.model, f"{name} results": getattr(results, "_results", results)}
    var = load("EmbeddedVAR")
    found |= {"spectrum": var.spectrum(), "rpdc": var.rpdc(), "bootstrap": var.bootstrap(3)}
    wide = se.PenalizedLDS(np.random.default_rng(0).standard_normal((40, 9)), 2)
    return found | {
        "penalty selection": wide.select_penalty([0], [0], maxiter=2),
        "forecast": wide.fit().get_forecast(1),
    }


def arguments(function):
    """Name, kind and default of each argument, in order."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def surface(item):
    """Each public name, with its arguments if it is a function or class of this package."""
    names = item.__all__ if inspect.ismodule(item) else [name for name in dir(item) if not name.startswith("_")]
    out = {}
    for name in names:
        value = inspect.getattr_static(item, name)
        is_callable = inspect.isroutine(value) or inspect.isclass(value)
        is_ours = getattr(value, "__module__", "").startswith("statespace_em")
        is_lazy = hasattr(value, "__get__") and not callable(value) and not isinstance(value, classmethod)
        out[name] = arguments(getattr(item, name)) if is_callable and is_ours and not is_lazy else None
    return out


def numbers(name):
    results = load(name)
    found = {key: getattr(results, key) for key in ("llf", "aic", "bic", "df_model", "params", "signal")}
    future = {"exog": np.ones((3, results.model.k_exog))} if getattr(results.model, "k_exog", 0) else {}
    if name == "LinearStateSpace":
        future["transition_scale"] = np.ones((3, results.model.k_states))
    found["forecast"] = results.forecast(3, **future)
    if name != "PenalizedLDS":
        found |= {"bse": results.bse, "cov": results.cov_params(), "resid": results.resid}
    if name.endswith("VAR"):
        found |= {"coefs": results.coefs, "rpdc": results.rpdc(0.1).pvalue, "pdc": results.pdc(0.1).value}
    if name == "ICLSS":
        found |= {"sources": results.sources, "mixing": results.mixing}
    flat = {key: np.asarray(value, dtype=float).ravel() for key, value in found.items()}
    return {key: values[:: max(len(values) // 20, 1)].tolist() for key, values in flat.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record = {
        "names": {label: surface(item) for label, item in objects().items()},
        "numbers": {name: numbers(name) for name in MODELS},
    }
    lines = [
        f"{json.dumps(f'{part}/{label}/{key}')}: {json.dumps(value)}"
        for part, entries in record.items()
        for label, entry in entries.items()
        for key, value in entry.items()
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
