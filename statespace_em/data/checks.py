"""Data that are well formed but cannot be fitted, and models that cannot be held in memory."""

import os
import re
import sys
from pathlib import Path

import numpy as np

from statespace_em.data.rank import rank_advice

if sys.platform != "win32":
    import resource

# Smallest eigenvalue of a correlation matrix that still counts as full rank.
_COLLINEAR = 1e-13
CLOCK_NAME = re.compile(
    r"(t|times?|timestamp|date|year|quarter|month|week|day|hour|sample|epoch)([ _(\[]+\w{1,7}[)\]]?)?", re.I
)
# Rows that are copied at a time, which bounds the memory.
_BLOCK_ROWS = 1 << 15
# Time seems to run along the rows if their squared steps are this share of the columns'. White noise gives 1.
_SMOOTHER = 0.7
SWAPPED = (
    "endog seems to be (epoch, channel, time), as from MNE's get_data(), but time must run down each panel's rows; "
    "pass the Epochs themselves, or endog.swapaxes(1, 2)"
)


def transpose_hint(n_rows: int, n_columns: int) -> str:
    """Return advice to add to an error if the data look transposed."""
    if n_columns <= n_rows:
        return ""
    return f" endog has {n_rows} rows and {n_columns} columns: if time runs along the columns, pass its transpose."


def seems_swapped(panel: np.ndarray) -> bool:
    """Return whether a panel is wider than long, and smoother along its rows than down its columns."""
    if panel.ndim != 2 or panel.dtype.kind not in "fiu" or not 1 < len(panel) < panel.shape[1]:
        return False
    part = np.ma.masked_invalid(np.asarray(panel[:300, :2000], dtype=float))
    down, along = (np.ma.filled((np.ma.diff(part, axis=axis) ** 2).mean(), 0.0) for axis in (0, 1))
    return bool(along < _SMOOTHER * down)


def memory_limit() -> float:
    """Return STATESPACE_EM_MEMORY_GB if it is set, else the memory of the machine, container or process, in bytes."""
    chosen = os.environ.get("STATESPACE_EM_MEMORY_GB")
    if chosen:
        try:
            return float(chosen) * 1e9
        except ValueError:
            raise ValueError(f"STATESPACE_EM_MEMORY_GB must be a number, not {chosen!r}") from None
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16e9
    if sys.platform != "win32" and (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limit = min(limit, cap)
    try:
        return min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit


def _gigabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.0f}" if n_bytes > 1e11 else f"{n_bytes / 1e9:.3g}"


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse work that is estimated to need more than the memory limit."""
    limit = memory_limit()
    if n_bytes > limit:
        raise ValueError(
            f"{what} needs about {_gigabytes(n_bytes)} GB of memory, above the limit of {_gigabytes(limit)} GB "
            f"(the machine's, or STATESPACE_EM_MEMORY_GB). {advice}"
        )


def check_size(y: np.ndarray, n_params: int, least_rows: int = 2) -> None:
    """Refuse data with no more observations than parameters."""
    cells = y.size - np.count_nonzero(np.isnan(y))
    if cells <= n_params or len(y) < least_rows:
        raise ValueError(
            f"too few rows: endog has {len(y)}, with {cells} observations, but the model has {n_params} free "
            f"parameters and needs at least {max(least_rows, n_params // y.shape[1] + 1)} complete rows. Use more "
            "data or a smaller model." + transpose_hint(*y.shape)
        )


def check_channels(y: np.ndarray, names: list[str]) -> None:
    """Refuse channels that are missing throughout or constant."""
    for name, low, high in zip(names, np.fmin.reduce(y), np.fmax.reduce(y), strict=True):
        if np.isnan(low):
            cause = ", as when each line of a file ends in a separator" * name.startswith("Unnamed: ")
            raise ValueError(f"column {name!r} of endog is missing in every row{cause}; drop it")
        if low == high:
            raise ValueError(f"column {name!r} of endog is constant at {low:g}, so it has no dynamics; drop it")
        if not 1e-60 < high - low < 1e60:
            raise ValueError(f"column {name!r} of endog spans {high - low:g}, too extreme a scale; rescale it")


def _counts_up(values: np.ndarray) -> bool:
    """Return whether `values` stand still or rise evenly, and fall only to start again, as months do."""
    steps = np.diff(values)
    rises, falls = steps[steps > 0], -steps[steps < 0]
    if len(rises) <= 2 * len(falls) or np.isin(values, (0, 1)).all():
        return False
    usual = np.median(rises)
    return bool(np.mean((steps == 0) | (np.abs(steps - usual) <= 0.25 * usual)) > 0.7 and (falls > 1.5 * usual).all())


def clock_columns(panel: np.ndarray, names: list[str]) -> list[int]:
    """Return the columns that count time: straight lines among other channels, or named so and rising in even steps."""
    named = {j for j, name in enumerate(names) if CLOCK_NAME.fullmatch(name.strip())}
    first, second, third = np.asarray(panel[:3], dtype=float) if len(panel) >= 10 else np.zeros((3, len(names)))
    lines = np.flatnonzero(np.abs(first - 2 * second + third) < 0.02 * np.abs(second - first) * (len(names) > 1))
    found = []
    for j in sorted(named.union(lines)) if len(panel) > 3 else ():
        values = np.asarray(panel[:, j], dtype=float)
        steps = np.diff(values)
        if (j in named and _counts_up(values)) or np.abs(steps - steps.mean()).max() < 0.01 * abs(steps.mean()):
            found.append(int(j))
    return found


def _dependent(columns: list[np.ndarray], centred: bool) -> list[int]:
    """Return columns that are linearly dependent on the rows where all are observed, or none."""
    width = sum(part.shape[1] for part in columns)
    gram, total, count, origin = np.zeros((width, width)), np.zeros(width), 0, None
    for start in range(0, len(columns[0]), _BLOCK_ROWS):
        block = np.concatenate([part[start : start + _BLOCK_ROWS] for part in columns], axis=1)
        block = block[~np.isnan(block.sum(axis=1))]
        if len(block):
            origin = block.mean(axis=0) * centred if origin is None else origin
            block -= origin
            gram, total, count = gram + block.T @ block, total + block.sum(axis=0), count + len(block)
    if (count <= 2 * width and count < len(columns[0])) or count <= width:
        return []
    gram -= centred * np.outer(total, total) / count
    scale = np.sqrt(np.abs(gram.diagonal()))
    if centred:
        scale[scale == 0], gram = 1.0, gram + np.diag(scale == 0)
    elif (scale == 0).any():
        return [int(np.argmin(scale))]
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return np.flatnonzero(np.abs(vectors[:, 0]) > 1e-5).tolist() if values[0] < _COLLINEAR * width else []


def check_inputs(u: np.ndarray, names: list[str], argument: str = "exog") -> None:
    """Refuse regressors, the trend's among them, that are collinear."""
    involved = [names[j] for j in _dependent([u], centred=False)] if u.shape[1] else []
    if len(involved) == 1:
        raise ValueError(f"column {involved[0]!r} of {argument} is zero in every row; drop it")
    if involved:
        raise ValueError(
            f"the regressors {involved} are collinear, so their effects cannot be told apart; drop a column of "
            f"{argument}, or leave out the trend or intercept that it repeats"
        )


def check_distinct(y: np.ndarray, names: list[str]) -> None:
    """Refuse a channel that is a copy of another."""
    seen: dict[bytes, int] = {}
    for j in range(y.shape[1]):
        twin = seen.setdefault(y[:1000, j].tobytes(), j)
        if twin != j and np.array_equal(y[:, j], y[:, twin], equal_nan=True):
            raise ValueError(f"columns {names[twin]!r} and {names[j]!r} of endog are duplicates; drop one")


def check_independent(y: np.ndarray, names: list[str], u: np.ndarray, input_names: list[str]) -> None:
    """Refuse channels that repeat one another or the regressors: their likelihood has no maximum."""
    check_distinct(y, names)
    involved = _dependent([y, u], centred=True)
    if involved and involved[0] < len(names):
        raise ValueError(
            f"the columns {[(names + input_names)[j] for j in involved]} are collinear: one is a duplicate or an "
            f"exact combination of the others. {rank_advice(y, names) or 'Drop one'}"
        )
