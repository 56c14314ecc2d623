"""Values that carry names: dicts, and the labelled arrays of pandas and xarray.

This module finds their axes, and `axes` matches them.
"""

import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from cesjax._base.axes import (
    Axes,
    Axis,
    Labels,
    Ticks,
    arranged,
    flat_axis,
    laid_out,
    layout_of,
    order_along,
    places,
)
from cesjax._base.tracing import Array, namespace


class Labelled(eqx.Module):
    """Values with the labels of their last axis."""

    values: Array
    labels: Labels = eqx.field(static=True)


def is_from(package: str, value: Any) -> bool:
    """Whether the value's class comes from this package, which is not imported to find out."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def unmasked(value: Any) -> Any:
    """The value with NaN for each masked or missing entry, which `np.asarray` would not keep."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        return np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, list | tuple) and not all(type(x) is float for x in value):
        return [unmasked(x) for x in value]
    if is_from("pandas", value) and hasattr(value, "to_numpy"):
        if not np.any(value.isna()):
            return np.array(value.to_numpy().tolist())
        try:
            return value.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            return value.to_numpy()
    return value


def axes_of(value: Any) -> tuple[Axes, Any]:
    """The axes of a labelled value, and its bare values. Any other value has no axes here."""
    if isinstance(value, Mapping):
        value = Labelled(*labelled(value)[::-1])
    if isinstance(value, Labelled):
        leading = map(Axis, np.shape(value.values)[:-1])
        return (*leading, flat_axis(value.labels)) if value.labels else (), value.values
    if isinstance(value, list | tuple) and value and all(map(_has_axes, value)):
        axes, rows = axes_of(value[0])[0], map(axes_of, value)
        stacked = [arranged("a later row", x, own, axes, "the first") for own, x in rows]
        return (Axis(len(value)), *axes), namespace(stacked).stack(stacked)
    if not _has_axes(value):
        return (), unmasked(value)
    if is_from("pandas", value):
        return tuple(map(_pandas_axis, value.axes)), unmasked(value)
    return tuple(_xarray_axis(value, name) for name in value.dims), np.asarray(value)


def _has_axes(value: Any) -> bool:
    if isinstance(value, Mapping):
        return True
    return (is_from("pandas", value) and hasattr(value, "axes")) or (
        is_from("xarray", value) and hasattr(value, "coords") and value.ndim > 0
    )


def _pandas_axis(index: Any) -> Axis:
    counts = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return Axis(len(index), _ticks(index), "numbering" if counts and not index.name else "labels")


def _xarray_axis(array: Any, name: Any) -> Axis:
    if (index := array.indexes.get(name)) is not None:
        return _pandas_axis(index)._replace(dimension=str(name))
    along = [(str(x.name), _ticks(x.values)) for x in array.coords.values() if x.dims == (name,)]
    return Axis(array.sizes[name], dimension=str(name), coordinates=tuple(along))


def _ticks(labels: Any) -> Ticks:
    return tuple(map(_text, labels))


def _text(label: Any) -> str:
    """A label as text, which is alike for 2 and 2.0, and for times that differ only by rounding."""
    if isinstance(label, tuple):
        return ",".join(map(_text, label))
    if isinstance(label, numbers.Real) and not isinstance(label, numbers.Integral):
        return f"{float(label):.12g}"
    return str(label).removesuffix(" 00:00:00")


def labelled(value: Any, leading: int = 0) -> tuple[Labels, Any]:
    """The labels of a value, if it has any, and its values along one axis after the `leading` ones.

    A dict's entries are put side by side. A value without labels keeps its shape.
    """
    if isinstance(value, Labelled):
        return value.labels, value.values
    layout, columns = {}, []
    if isinstance(value, Mapping):
        for name, entry in value.items():
            axes, entry = axes_of(entry)
            columns.append(entry := namespace(entry).asarray(entry))
            layout[_text(name)] = (axes or tuple(map(Axis, entry.shape)))[leading:]
        if not columns or len(layout) < len(columns):
            raise ValueError("A dict of values needs at least one entry, and names that differ.")
    elif leading and isinstance(value, list | tuple) and value and all(map(_has_axes, value)):
        labels = labelled(value[0])[0]
        rows = [in_order("a later row", row, labels, whose="the first") for row in value]
        return labels, namespace(rows).stack(rows)
    else:
        axes, values = axes_of(value)
        layout, columns = {"": (axes := axes[leading:])}, [values]
        if len(axes) < 2 and not any(axis.ticks or axis.coordinates for axis in axes):
            return None, values
    columns = [x.reshape(*x.shape[:leading], -1) for x in columns]
    return laid_out(layout), namespace(columns).concatenate(columns, axis=-1)


def labelled_rows(value: Any) -> tuple[Labels, Any]:
    """`labelled` for one vector or several, where a table has a row for each."""
    has_rows = isinstance(value, list | tuple) or getattr(value, "ndim", 1) == 2
    return labelled(value, leading=int(has_rows))


def in_order(what: str, value: Any, labels: Labels, leading: int = 0, whose: str = "y") -> Array:
    """The values, with their last axis in the order of `labels`. Without labels, as they are."""
    if labels is None:
        if isinstance(value, Mapping):
            raise ValueError(f"{what} is a dict, so {whose} needs labels too: give it as a dict.")
        return axes_of(value)[1]
    if hasattr(value, "columns") and not _has_axes(value):  # a data frame of polars, say
        value = {name: np.asarray(value[name]) for name in value.columns}
    own, values = labelled(value._asdict() if hasattr(value, "_asdict") else value, leading)
    if own and len(grid := layout_of(own).get("", ())) > 1 and len(own) != len(labels):
        raise ValueError(
            f"The shape of {what} is {tuple(axis.size for axis in grid)}, but {whose} has "
            f"{len(labels)} values. The rows of a y with two axes are taken as repeated "
            "observations: to give it as one grid, put it in a dict or a Dataset."
        )
    order = places(what, own, labels, whose)
    return values if isinstance(order, slice) else namespace(values).asarray(values)[..., order]


def by_first_axis(value: Any) -> tuple[Labels, Any]:
    """The labels of a table's rows, and its values."""
    axes, values = axes_of(value)
    return laid_out({"": axes[:1]}) if axes else None, values


def covariance(what: str, value: Any) -> tuple[Labels, Any]:
    """The labels of a square table, and its values with the rows in the order of the columns."""
    axes, values = axes_of(value)
    if len(axes) != 2 or axes[0].size != axes[1].size:
        return None, values
    rows, columns = axes
    values = values[order_along(f"the rows of {what}", rows, columns, "its columns")]
    named = columns if columns.ticks and columns.kind != "numbering" else rows
    return laid_out({"": (named,)}) if named.ticks else None, values


def covariance_in_order(what: str, value: Any, labels: Labels, whose: str = "y") -> Any:
    own, values = covariance(what, value)
    order = places(what, own, labels, whose)
    return values if isinstance(order, slice) else values[order][:, order]


def matched(**arguments: Any) -> tuple[Labels, list[Any]]:
    """Align labelled arguments for broadcasting; return their common labels, and their values."""
    found = {name: axes_of(value) for name, value in arguments.items()}

    def claim(name: str) -> tuple[int, bool]:
        axes = found[name][0]
        return len(axes), any(axis.ticks and axis.kind != "numbering" for axis in axes)

    axes = found[first := max(found, key=claim)][0]
    values = [arranged(name, x, own, axes, first) for name, (own, x) in found.items()]
    return laid_out({"": axes}) if axes else None, values


def by_run(parameters: list[Any], outputs: Any, labels: Labels) -> tuple[list[Any], Any]:
    """Align tables of parameters and outputs by their row index, with the runs on the first axis.

    The order is that of the first labelled parameter. The data's `labels` tell which of xarray's
    dimensions index outputs, and not runs.
    """
    entries = list(outputs.values()) if isinstance(outputs, Mapping) else [outputs]
    inner = {axis.dimension for axes in layout_of(labels or ()).values() for axis in axes}
    tables = list(filter(_is_table, parameters + entries))
    if not tables:
        return parameters, outputs
    first = min(tables, key=lambda x: x.ndim > 1 and is_from("xarray", x))
    if is_from("xarray", first):
        first = first.transpose(*sorted(first.dims, key=inner.__contains__))
    known = set((rows := _row_axis(first)).ticks or ())

    def ordered(table: Any) -> Any:
        if isinstance(table, Mapping):
            return {name: ordered(entry) for name, entry in table.items()}
        if not _is_table(table):
            return table
        if is_from("xarray", table):
            table = table.transpose(
                *sorted(table.dims, key=lambda x: (x != rows.dimension, x in inner))
            )
        elif table.index.equals(getattr(first, "index", None)):
            return table
        own = _row_axis(table)
        at = {tick: place for place, tick in enumerate(own.ticks or ())}
        # Jobs finish in any order, and those that fail may leave no row. The index says which.
        if own.kind == "labels" and 0 < len(at) == own.size and at.keys() <= known:
            order = np.array([at.get(tick, -1) for tick in rows.ticks or ()])
        else:
            order = np.arange(own.size)[order_along("one table of runs", own, rows, "another")]
        found = (order >= 0).reshape(-1, *[1] * (table.ndim - 1))
        table = table.iloc[order] if is_from("pandas", table) else table[order]
        return table if found.all() else table * np.where(found, np.ones(table.shape), np.nan)

    return list(map(ordered, parameters)), ordered(outputs)


def _is_table(value: Any) -> bool:
    return _has_axes(value) and not isinstance(value, Mapping)


def _row_axis(table: Any) -> Axis:
    if is_from("pandas", table):
        return _pandas_axis(table.index)
    return _xarray_axis(table, table.dims[0])
