"""Saved results: a zip archive of JSON and plain arrays; docs/saving.md gives the format."""

import json
import os
import secrets
import zipfile
from collections.abc import Callable
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from statespace_em.data.codec import decode, encode

FORMAT, FORMAT_VERSION = "statespace_em", 2
_MANIFEST = "manifest.json"
_MODELS: dict[str, Any] = {}
T = TypeVar("T")


def saveable(model_class: T) -> T:
    """Register a model class, whose ``_results_class._restore(model_class, state)`` rebuilds saved results."""
    _MODELS[model_class.__name__] = model_class  # type: ignore[attr-defined]
    return model_class


def without_cache(item: object) -> dict[str, Any]:
    """Return an object's attributes without those that it computes on demand, for a pickle or a copy."""
    lazy = {name for cls in type(item).__mro__ for name, v in vars(cls).items() if isinstance(v, cached_property)}
    return {name: value for name, value in vars(item).items() if name not in lazy}


def write(fname: Any, model_class: type, state: dict[str, Any]) -> None:
    """Write `state` to an open binary file, or to a path that holds either the old file or the whole new one."""
    if _MODELS.get(model_class.__name__) is not model_class:
        raise TypeError(f"{model_class.__name__} is not one of statespace_em's own models; use pickle for a subclass")
    arrays: list[np.ndarray] = []
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": version("statespace_em")}
    content = {"model": model_class.__name__, "state": {name: encode(value, arrays) for name, value in state.items()}}

    def fill(file: Any) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_MANIFEST, json.dumps(manifest | content | {"n_arrays": len(arrays)}, allow_nan=False))
            for number, array in enumerate(arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    if hasattr(fname, "write"):
        fill(fname)
    else:
        _replace(Path(os.path.realpath(fname)), fill)


def _replace(path: Path, fill: Callable[[Any], None]) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {path.parent} does not exist")
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(fname: Any) -> Any:
    """Open results written by their ``save`` method. No code in the file is run.

    Parameters
    ----------
    fname : str, path or binary file
        The saved results of any model.

    Returns
    -------
    results
        As they were saved, with their model and data.

    Raises
    ------
    ValueError
        If the file is damaged, is a pickle, or was written in a newer format.
    """
    if not hasattr(fname, "read"):
        with open(fname, "rb") as file:
            return load(file)
    name, head = getattr(fname, "name", "the file"), fname.read(2)
    if head[:1] == b"\x80":
        raise ValueError(
            f"{name} is a pickle, which can run code, so load does not open it. If you trust it, open it with "
            "pickle.load and call save on the results"
        )
    if head != b"PK"[: len(head)]:
        raise ValueError(f"{name} was not written by statespace_em's results.save")
    try:
        with zipfile.ZipFile(fname) as archive:
            manifest = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else {}
            readable = manifest.get("format") == FORMAT and manifest["format_version"] <= FORMAT_VERSION
            if readable:
                arrays = [_read_array(archive, number) for number in range(manifest["n_arrays"])]
                state = {key: decode(value, arrays) for key, value in manifest["state"].items()}
                model_class = _MODELS[manifest["model"]]
                return model_class._results_class._restore(model_class, state)
    except MemoryError:
        raise
    except Exception as error:  # zipfile, zlib, json, numpy and pandas each have their own for damage
        raise ValueError(f"{name} is truncated or damaged ({error!r}); restore it from a copy or fit again") from error
    if manifest.get("format") != FORMAT:
        raise ValueError(f"{name} was not written by statespace_em's results.save")
    raise ValueError(
        f"{name} has format version {manifest['format_version']}, newer than the {FORMAT_VERSION} that this "
        "release reads; upgrade statespace_em"
    )


def _read_array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    with archive.open(f"{number}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)
