"""Values that carry names: dicts, and the labelled arrays of pandas and xarray."""

import collections
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from cesjax._core.arrays import AnyArray
from cesjax._core.tracing import namespace

Labels = tuple[str, ...] | None


class Labelled(eqx.Module):
    """Values with the labels of their last axis."""

    values: AnyArray
    labels: Labels = eqx.field(static=True)


def indexed(name: str, shape: tuple[int, ...]) -> list[str]:
    """The labels of a value: "k" for a scalar, or "k[0]", "k[1]" for a vector."""
    return [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]


def unmasked(value: Any) -> Any:
    """With NaN for each masked or missing value, which `np.asarray` would not keep."""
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


def labelled(value: Any, leading: int = 0) -> tuple[Labels, Any]:
    """The labels of the last axis, if it has any, and the values.

    A dict's entries are flattened after their `leading` axes, and put side by side.
    """
    if isinstance(value, Labelled):
        return value.labels, value.values
    if is_from("xarray", value) and isinstance(value, Mapping):  # a Dataset
        value = dict(value.items())
    if isinstance(value, Mapping):
        names, columns = [], []
        for name, entry in value.items():
            inner, entry = labelled(entry)
            entry = namespace(entry).asarray(entry)
            shape, name = entry.shape[leading:], _text(name)
            named = inner is not None and len(shape) == 1
            names += [f"{name}[{x}]" for x in inner or ()] if named else indexed(name, shape)
            columns.append(entry.reshape(*entry.shape[:leading], -1))
        if not columns:
            raise ValueError("The dict of values is empty.")
        return tuple(names), namespace(columns).concatenate(columns, axis=-1)
    index = None
    if is_from("pandas", value) and getattr(value, "ndim", 0) > leading:
        index = value.axes[-1] if hasattr(value, "axes") else None
    elif is_from("xarray", value) and value.ndim > leading:
        index = value.indexes.get(value.dims[-1])
    return None if index is None else tuple(map(_text, index)), unmasked(value)


def in_order(what: str, value: Any, labels: Labels, leading: int = 0) -> AnyArray:
    """The values, with their last axis in the order of `labels`. Without labels, as they are."""
    own, values = labelled(value, leading)
    if isinstance(value, Mapping) and labels is None:
        raise ValueError(f"{what} is a dict, so y needs labels too: give it as a dict.")
    order = places(what, own, labels)
    return values if isinstance(order, slice) else namespace(values).asarray(values)[..., order]


def places(what: str, own: Labels, labels: Labels) -> np.ndarray | slice:
    """The index that puts values with their `own` labels in the order of the data's."""
    if own is None or labels is None or own == labels:
        return slice(None)
    if len(set(own)) == len(own) == len(labels) and set(own) == set(labels):
        found = {label: place for place, label in enumerate(own)}
        return np.array([found[label] for label in labels])
    if _is_numbering(own) or _is_numbering(labels):
        return slice(None)
    theirs, ours = collections.Counter(own), collections.Counter(labels)
    missing, extra = list(ours - theirs), list(theirs - ours)
    if not missing and not extra:
        raise ValueError(f"{what} has the labels of y in another order, and some are repeated.")
    raise ValueError(
        f"The labels of {what} are not those of y: it lacks {missing!s:.200}, and y lacks "
        f"{extra!s:.200}."
    )


def matrix_in_order(what: str, value: Any, labels: Labels) -> Any:
    """`in_order` for both axes of a data frame, or of an array of xarray's."""
    if labelled(value)[0] is None or np.ndim(value) != 2:
        return value
    rows, columns = (places(what, labelled(x)[0], labels) for x in (value.T, value))
    return np.asarray(unmasked(value))[rows][:, columns]


def _is_numbering(labels: tuple[str, ...]) -> bool:
    """Whether these are 0, 1, 2, …, which pandas gives to values that have no labels."""
    return all(label == str(place) for place, label in enumerate(labels))


def is_from(package: str, value: Any) -> bool:
    """Without importing the package."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def _text(label: Any) -> str:
    """Alike for 2 and 2.0, and for times that differ only by rounding."""
    if isinstance(label, tuple):
        return ",".join(map(_text, label))
    if isinstance(label, numbers.Real) and not isinstance(label, numbers.Integral):
        return f"{float(label):.12g}"
    return str(label).removesuffix(" 00:00:00")
