"""The rules by which labelled axes are matched. Every input that has names goes through them.

It imports no JAX, so that `cesjax tell` starts quickly.
"""

import collections
import datetime
import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

Ticks = tuple[str, ...]
Labels = tuple[str, ...] | None

_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d([T ]\d\d:[\d:.]+( ?(Z|UTC|[+-]\d\d:?\d\d))?)?")
_UNITS = re.compile(r"\([^()]*\)|\[[^\d\]][^\]]*\]")


class Axis(NamedTuple):
    """One axis of an array. Without `ticks` or `coordinates`, it has nothing but its order.

    A *numbering* is the 0, 1, 2, … that pandas gives by default. *Headings* come from a file, where
    they may have another letter case, units or a colon.
    """

    size: int
    ticks: Ticks | None = None
    kind: Literal["labels", "numbering", "headings"] = "labels"
    dimension: str | None = None  # xarray's name for it
    coordinates: tuple[tuple[str, Ticks], ...] = ()  # those of xarray's that are not its index


Axes = tuple[Axis, ...]
Layout = dict[str, Axes]  # of each array in a dict; a lone array has the name ""


class LaidOut(tuple):
    """A tuple of flat labels that also records the shapes and axes of the arrays they name."""

    layout: Layout


def laid_out(layout: Layout) -> LaidOut:
    names: list[str] = []
    for name, axes in layout.items():
        if name and len(axes) != 1:
            names += indexed(name, tuple(axis.size for axis in axes))
            continue
        ticks = [axis.ticks or tuple(map(str, range(axis.size))) for axis in axes]
        cells = map(",".join, itertools.product(*ticks))
        names += [f"{name}[{cell}]" for cell in cells] if name else cells
    labels = LaidOut(names)
    labels.layout = layout
    return labels


def indexed(name: str, shape: tuple[int, ...]) -> list[str]:
    """The labels of a value: "k" for a scalar, or "k[0]", "k[1]" for a vector."""
    return [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]


def headed(headings: Sequence[str]) -> LaidOut:
    """Labels for values that a file names by these column headings."""
    return laid_out({"": (Axis(len(headings), tuple(headings), "headings"),)})


def layout_of(labels: Ticks) -> Layout:
    if isinstance(labels, LaidOut):
        return labels.layout
    counts = all(label == str(place) for place, label in enumerate(labels))
    return {"": (Axis(len(labels), labels, "numbering" if counts else "labels"),)}


def flat_axis(labels: Ticks) -> Axis:
    """These labels as a single axis."""
    axes = layout_of(labels).get("", ())
    return axes[0] if len(axes) == 1 else Axis(len(labels), tuple(labels))


def places(what: str, own: Labels, labels: Labels, whose: str = "y") -> np.ndarray | slice:
    """The index that puts values with their `own` labels in the order of these `labels`."""
    if own is None or labels is None:
        return slice(None)
    ours, theirs = layout_of(own), layout_of(labels)
    if list(ours.items()) == list(theirs.items()):
        return slice(None)
    if len(ours) == len(theirs) == 1 and "" in ours | theirs and set(own) != set(labels):
        ours = dict(zip(theirs, ours.values()))  # a lone array stands for a dict's only entry
    if ours.keys() != theirs.keys() or any(len(ours[x]) != len(theirs[x]) for x in ours):
        return order_along(what, flat_axis(own), flat_axis(labels), whose)
    start, blocks = 0, {}
    for name, axes in ours.items():
        shape = [axis.size for axis in axes]
        block = np.arange(start, start := start + math.prod(shape)).reshape(shape)
        where = f"{name!r} in {what}" if len(ours) > 1 else what
        blocks[name] = arranged(where, block, axes, theirs[name], whose).ravel()
    return np.concatenate([blocks[name] for name in theirs])


def arranged(what: str, values: Any, own: Axes, axes: Axes, whose: str) -> Any:
    """Transpose and reorder `values` from their `own` axes to `axes`, ready to broadcast."""
    ours, theirs = ([axis.dimension for axis in x] for x in (own, axes))
    targets = list(range(len(axes) - len(own), len(axes)))
    if None not in ours + theirs and set(ours) <= set(theirs):
        targets = list(map(theirs.index, ours))
    elif any(x and x in theirs and x != theirs[place] for x, place in zip(ours, targets)):
        raise ValueError(f"The dimensions of {what} are {ours}, but those of {whose} are {theirs}.")
    for place, (axis, target) in enumerate(zip(own, targets)):
        values = values[(slice(None),) * place + (order_along(what, axis, axes[target], whose),)]
    shape = [axis.size if place in targets else 1 for place, axis in enumerate(axes)]
    return values.transpose(np.argsort(targets)).reshape(shape) if own else values


def order_along(what: str, own: Axis, axis: Axis, whose: str) -> np.ndarray | slice:
    """The index that puts values along their `own` axis in the order of this `axis`."""
    ours, theirs = _comparable(own, axis)
    if ours is not None and theirs is not None and ours != theirs:
        kinds = {own.kind, axis.kind}
        if "numbering" in kinds:
            _require_rising(what, whose, theirs if own.kind == "numbering" else ours)
        elif (order := _permutation(ours, theirs, "headings" in kinds)) is not None:
            return order
        else:
            raise ValueError(_disagreement(what, whose, ours, theirs))
    if own.size != axis.size:
        raise ValueError(f"There are {own.size} values in {what}, where {whose} has {axis.size}.")
    return slice(None)


def _comparable(own: Axis, axis: Axis) -> tuple[Ticks | None, Ticks | None]:
    """The ticks by which to match two axes: their indexes, or else shared coordinates."""
    ours, theirs = dict(own.coordinates), dict(axis.coordinates)
    if None not in (own.ticks, axis.ticks):
        return own.ticks, axis.ticks
    for known, x in (ours, own), (theirs, axis):
        known |= {x.dimension: x.ticks} if x.dimension and x.ticks else {}
    if shared := sorted(ours.keys() & theirs.keys()):
        first, second = (zip(*(known[name] for name in shared)) for known in (ours, theirs))
        return tuple(map(",".join, first)), tuple(map(",".join, second))
    return None, None


def _permutation(ours: Ticks, theirs: Ticks, are_headings: bool) -> np.ndarray | None:
    """The permutation that matches two sets of labels, trying the strictest spelling first."""
    spellings: list[Any] = [str, _as_instants, _in_float32, *[plain, stem] * are_headings]
    for spelt in spellings:
        found = {spelt(label): place for place, label in enumerate(ours)}
        wanted = list(map(spelt, theirs))
        if len(found) == len(ours) == len(theirs) and found.keys() == set(wanted):
            order = [found[label] for label in wanted]
            pairs = ((ours[place], label) for place, label in zip(order, theirs))
            units = ([_UNITS.findall(plain(x)) for x in pair] for pair in pairs)
            clash = spelt is stem and any(a and b and a != b for a, b in units)
            return None if clash else np.array(order)
    return None


def plain(name: str) -> str:
    """A name without its letter case and the padding that spreadsheets give it."""
    return _as_instants(unicodedata.normalize("NFKC", name)).strip().lstrip("'").casefold()


def stem(name: str) -> str:
    """A plain name without its units and the punctuation after it."""
    return _UNITS.sub("", plain(name)).replace(" ", "").rstrip(":=,")


def _as_instants(label: str) -> str:
    """The label with one spelling for each instant. A time with a zone is never one without."""

    def spelt(date: re.Match[str]) -> str:
        try:
            time = datetime.datetime.fromisoformat(date[0].replace("/", "-").replace("UTC", "Z"))
        except ValueError:
            return date[0]
        return (time.astimezone(datetime.UTC) if time.tzinfo else time).isoformat()

    return _DATE.sub(spelt, label)


def dates_in(labels: Labels) -> list[datetime.datetime] | None:
    """The date in each label, if all have one and no two the same."""
    found = [_DATE.search(_as_instants(label)) for label in labels or ()]
    try:
        dates = [datetime.datetime.fromisoformat(x[0]) for x in found if x]
    except ValueError:
        return None
    return dates if 0 < len(set(dates)) == len(found) else None


def _in_float32(label: str) -> str:
    """The coordinates rounded to float32, in which files often hold those of a grid."""
    is_number = re.fullmatch(r"-?\d{1,6}(\.\d+)?(e-\d+)?", label)
    return str(np.float32(label)) if is_number else label


def _require_rising(what: str, whose: str, labels: Ticks) -> None:
    """Refuse shuffled row numbers beside a numbering: they may be labels, or left by sorting."""
    if all(re.fullmatch(r"-?\d+", label) for label in labels):
        numbers = list(map(int, labels))
        shuffled = numbers != sorted(numbers) and len(set(numbers)) == len(numbers)
        if shuffled and any(0 <= x < len(numbers) for x in numbers):
            raise ValueError(
                f"Of {what} and {whose}, one has pandas' default index and the other has "
                f"{numbers!s:.80}, so either the labels or the order could be meant. For the "
                "order, use .to_numpy() or .reset_index(drop=True). For the labels, use "
                ".sort_index(), or give both an index of their own."
            )


def _disagreement(what: str, whose: str, ours: Ticks, theirs: Ticks) -> str:
    have, want = collections.Counter(ours), collections.Counter(theirs)
    missing, extra = list(want - have), list(have - want)
    if not missing and not extra:
        return f"The labels of {what} are those of {whose} in another order, and some are repeated."
    return (
        f"The labels of {what} are not those of {whose}: it lacks {missing!s:.200}, and {whose} "
        f"lacks {extra!s:.200}. Mend them, with any dates as 2021-03-01; or to match by order, "
        "leave the labels out."
    )
