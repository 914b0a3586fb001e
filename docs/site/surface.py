"""The supported names, as docs/api.md defines them."""

import inspect
import re
import sys
from pathlib import Path
from typing import Any

from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import statespace_em as se


def is_ours(item: Any) -> bool:
    """Return whether this package defines a class or function."""
    return getattr(item, "__module__", "").startswith("statespace_em")


def exported() -> dict[str, Any]:
    """Return the classes and functions that users import, by their names below the package."""
    found = {name: getattr(se, name) for name in se.__all__ if name != "simulate"}
    return found | {f"simulate.{name}": getattr(se.simulate, name) for name in se.simulate.__all__}


def returned() -> dict[str, type]:
    """Return the classes in the first column of the table of returned objects."""
    table = (Path(__file__).parents[1] / "api.md").read_text("utf-8").split("## Returned objects")[1].split("\n## ")[0]
    modules = [module for name, module in sys.modules.items() if name.startswith("statespace_em")]
    classes = {
        one.__name__: one
        for module in modules
        for one in vars(module).values()
        if isinstance(one, type) and is_ours(one)
    }
    return {
        name: classes[name] for row in re.findall(r"^\|(.*?)\|", table, re.M) for name in re.findall(r"`(\w+)`", row)
    }


def _only_overrides(owner: type, name: str) -> bool:
    """Return whether an adapter answers a name of statsmodels with no further arguments."""
    base = MLEModel if issubclass(owner, MLEModel) else MLEResults
    if not owner.__name__.endswith("Adapter") or name == "k_params":
        return False
    ours, theirs = vars(owner)[name], getattr(base, name, None)
    if not (inspect.isfunction(ours) and inspect.isfunction(theirs)):
        return True
    return inspect.signature(ours).parameters.keys() <= {*inspect.signature(theirs).parameters, "args", "kwargs"}


def members(cls: type) -> list[str]:
    """Return the methods and properties that this package gives a class. Fields are in its docstring."""
    fields = {*getattr(cls, "_fields", ()), *getattr(cls, "__dataclass_fields__", ())}
    owners: dict[str, type] = {}
    for base in filter(is_ours, cls.__mro__):
        for name in vars(base):
            owners.setdefault(name, base)
    public = [name for name in owners if not name.startswith("_") and name not in fields]
    return sorted(name for name in public if not _only_overrides(owners[name], name))
