"""Saved results: a zip archive of JSON and plain arrays; docs/saving.md gives the format."""

import json
import math
import os
import re
import secrets
import shutil
import stat
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from statespace_em.data.checks import check_memory
from statespace_em.data.codec import decode, encode

FORMAT, FORMAT_VERSION = "statespace_em", 4
_MANIFEST = "manifest.json"
# The limits of `load`. `save` does not compress, so only a file that was packed again can near the first.
_MOST_INFLATION, _SMALL, _MOST_NESTING = 100, 1 << 20, 64
# Bytes of Python objects that a byte of JSON can become.
_JSON_GROWTH = 40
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

    def fill(file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_MANIFEST, json.dumps(manifest | content | {"n_arrays": len(arrays)}, allow_nan=False))
            for number, array in enumerate(arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    if hasattr(fname, "write"):
        fill(fname)
    else:
        _replace(Path(os.path.realpath(fname)), fill)


def note_data_stay(remove_data: bool) -> None:
    """Say that the argument of ``save`` cannot be honoured."""
    if remove_data:
        message = "The data are saved in spite of remove_data, since every result is computed from them."
        warnings.warn(message, ValueWarning, stacklevel=3)


def _replace(path: Path, fill: Callable[[BinaryIO], None]) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {path.parent} does not exist")
    old = path.stat() if path.exists() else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        error = IsADirectoryError if path.is_dir() else ValueError
        raise error(f"cannot save to {path}: it is not a regular file. To write into a pipe or device, pass it opened")
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    mode = 0o666 if old is None else 0o600  # the new file is never open to more readers than the old one
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _inherit(path, partial, old)
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _inherit(source: Path, target: Path, old: os.stat_result) -> None:
    """Copy the owner and group where that is allowed, and then the permissions."""
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(target, owner, old.st_gid)
    shutil.copystat(source, target)
    if target.stat().st_gid != old.st_gid:
        target.chmod(stat.S_IMODE(old.st_mode) & ~stat.S_IRWXG)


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
        If the file is damaged, is a pickle, exceeds the limits on its sizes, or was written in a newer format.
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
    with _reading(name):
        archive = zipfile.ZipFile(fname)
    with archive:
        size = sum(member.file_size for member in archive.infolist())
        _check_sizes(name, archive, size, fname.seek(0, os.SEEK_END))
        with _reading(name):
            manifest = _read_manifest(archive)
            is_ours = manifest.get("format") == FORMAT
            is_newer = is_ours and manifest["format_version"] > FORMAT_VERSION
        if not is_ours:
            raise ValueError(f"{name} was not written by statespace_em's results.save")
        if is_newer:
            raise ValueError(
                f"{name} has format version {manifest['format_version']}, newer than the {FORMAT_VERSION} that this "
                "release reads; upgrade statespace_em"
            )
        with _reading(name):
            arrays = {number: _read_array(archive, number, size) for number in range(manifest["n_arrays"])}
            state = {key: decode(value, arrays, size) for key, value in manifest["state"].items()}
            model_class = _MODELS[manifest["model"]]
            state["format_version"] = manifest["format_version"]
            return model_class._results_class._restore(model_class, state)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Turn any failure into the documented one: zipfile, zlib, json, numpy and pandas each have their own."""
    try:
        yield
    except Warning:
        raise
    except Exception as error:
        raise ValueError(f"{name} is truncated or damaged ({error!r}); restore it from a copy or fit again") from error


def _check_sizes(name: str, archive: zipfile.ZipFile, inflated: int, packed: int) -> None:
    """Hold the sizes that the archive declares to the limits. zipfile yields no more of a member than that."""
    with _reading(name):
        if inflated > _MOST_INFLATION * packed + _SMALL:
            raise ValueError(f"it declares {inflated:,} bytes, over {_MOST_INFLATION} times its own size")
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
            raise ValueError("a member is neither stored nor deflated")
    text = sum(member.file_size for member in archive.infolist() if member.filename == _MANIFEST)
    check_memory(inflated + _JSON_GROWTH * text, f"Opening {name}", "If the file is sound, raise the limit.")


def _read_manifest(archive: zipfile.ZipFile) -> dict[str, Any]:
    """Read every member to its checksum, and then parse the manifest if there is one."""
    for member in archive.infolist():
        with archive.open(member) as stream:
            while stream.read(1 << 20):
                pass
    if _MANIFEST not in archive.namelist():
        return {}
    with archive.open(_MANIFEST) as stream:
        text = stream.read(archive.getinfo(_MANIFEST).file_size)
    marks = np.frombuffer(re.sub(rb'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', b"", text), np.uint8)
    if np.cumsum(np.where(np.isin(marks, list(b"[{")), 1, -1)).max(initial=0) > _MOST_NESTING:
        raise ValueError(f"its manifest is nested more than {_MOST_NESTING} deep")
    return json.loads(text.decode())


def _read_array(archive: zipfile.ZipFile, number: int, most: int) -> np.ndarray:
    member = archive.getinfo(f"{number}.npy")
    with archive.open(member) as stream:
        major = np.lib.format.read_magic(stream)[0]
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.kind not in "fiub":
            raise ValueError(f"{member.filename} holds {dtype}, but only numbers are read (allow_pickle=False)")
        if math.prod(shape) * dtype.itemsize != member.file_size - stream.tell() or max(shape, default=0) > most:
            raise ValueError(f"{member.filename} declares the shape {shape}, but has {member.file_size:,} bytes")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)
