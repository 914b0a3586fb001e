"""Arrays over links as long tables and as xarray's objects."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.adapters import import_xarray


def _axes(names: Sequence[Hashable], axis: pd.Index | None) -> dict[str, pd.Index]:
    links = dict.fromkeys(("target", "source"), pd.Index(names, tupleize_cols=False))
    return links if axis is None else {str(axis.name): axis} | links


def long_frame(
    columns: dict[str, np.ndarray], names: Sequence[Hashable], axis: pd.Index | None, times: pd.Index | None
) -> pd.DataFrame:
    """Return a table of arrays whose axes are any time, any `axis` of frequencies or bands, target and source."""
    axes, shape = _axes(names, axis), next(iter(columns.values())).shape
    positions = np.indices(shape, dtype=np.int32).reshape(len(shape), -1)
    labels, titles = [axis[at] for axis, at in zip(axes.values(), positions[-len(axes) :], strict=True)], list(axes)
    if times is not None:
        labels = [times.get_level_values(i)[positions[0]] for i in range(times.nlevels)] + labels
        titles = [*times.names[:-1], times.names[-1] or "time", *titles]
    index = pd.MultiIndex.from_arrays(labels, names=titles)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def as_xarray(
    columns: dict[str, np.ndarray],
    names: Sequence[Hashable],
    axis: pd.Index | None,
    times: pd.Index | None,
    fs: float,
) -> Any:
    """Return the arrays of `long_frame` as an ``xarray.Dataset``."""
    xarray = import_xarray()
    axes = ({} if times is None else {"time": times.to_flat_index().rename("time")}) | _axes(names, axis)
    return xarray.Dataset(
        {name: xarray.DataArray(values.copy(), axes, list(axes), attrs={"fs": fs}) for name, values in columns.items()}
    )
