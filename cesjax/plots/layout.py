"""What the figures share: colours, grids of panels, and the choice of parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from cesjax._base.errors import optional
from cesjax._base.tracing import Array, PyTree
from cesjax.priors.prior import Prior, entries_in_order

Figure: TypeAlias = Any
Names: TypeAlias = Sequence[str] | None
Units: TypeAlias = Mapping[str, str] | None

POSTERIOR, PRIOR, TRUTH = "#1f6fb2", "#8c8c8c", "#d95f02"


def tint(colour: str, strength: float) -> str:
    """The opaque colour that this one gives on white, at that opacity."""
    colours = optional("matplotlib.colors", "plots")
    return colours.to_hex(1 - strength * (1 - np.array(colours.to_rgb(colour))))


def subplots(rows: int, columns: int, width: float, height: float) -> tuple[Figure, np.ndarray]:
    """`width` and `height` are of the whole figure, in inches."""
    figure, axes = optional("matplotlib.pyplot", "plots").subplots(
        rows, columns, figsize=(width, height), squeeze=False, layout="constrained"
    )
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    return figure, axes


def panels(count: int) -> tuple[Figure, np.ndarray]:
    columns = min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    figure, axes = subplots(rows, columns, 3.2 * columns + 0.4, 2 * rows + 0.6)
    for spare in axes.ravel()[count:]:
        spare.remove()
    return figure, axes.ravel()[:count]


def legend(figure: Figure, panel: Any, columns: int = 4) -> None:
    entries = panel.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)


def titles(prior: Prior, units: Units) -> list[str]:
    given = {
        column: unit for name, unit in (units or {}).items() for column in _columns(prior, name)
    }
    labels = map(literal, prior.labels)
    return [f"{text} ({given[i]})" if i in given else text for i, text in enumerate(labels)]


def literal(name: str) -> str:
    """Escape dollar signs, between which matplotlib would read mathematics."""
    return name.replace("$", r"\$")


def choose(prior: Prior, names: Names, rank: Array, most: int) -> list[int]:
    """The columns that `names` asks for, or else the `most` of lowest `rank`, in their order."""
    if names is None:
        return sorted(np.argsort(rank, kind="stable")[:most].tolist())
    if isinstance(names, str) or not names:
        raise TypeError('parameters must be a list of names, such as ["a", "k[0]"].')
    return [column for name in names for column in _columns(prior, name)]


def note_choice(figure: Figure, prior: Prior, names: Names, shown: int, which: str) -> None:
    if names is None and shown < prior.size:
        figure.suptitle(f"The {shown} of {prior.size} parameters {which}", fontsize=10)


def true_values(prior: Prior, truth: PyTree) -> np.ndarray:
    """The true values in order, with NaN for those that are not given, such as a noise level."""
    if truth is not None and not isinstance(truth, Mapping):
        root = next(iter(prior.inferred.template))
        truth = {root: truth} if prior.is_dict else truth
    values, dists = np.full(prior.size, np.nan), prior.named
    for name, value in ({} if truth is None else prior.by_name(truth)).items():
        if name not in prior.fixed and name not in dict(prior.settings):
            value = entries_in_order(name, dists[name], value) if name in dists else value
            values[_columns(prior, name)] = np.ravel(value)
    return values


def _columns(prior: Prior, name: str) -> list[int]:
    if name in (names := prior.names):
        return list(range(*prior.product.edges[names.index(name) :][:2]))
    inside = f"{name}[", f"{name}."
    found = [i for i, text in enumerate(prior.labels) if name == text or text.startswith(inside)]
    if not found:
        raise ValueError(f"There is no parameter {name!r}; the names are {list(names)!s:.300}.")
    return found
