"""Posteriors as tables for people, and as objects for ArviZ."""

import collections
import html
from typing import Any, NamedTuple

import numpy as np

from cesjax._base.errors import optional
from cesjax._base.tracing import Array

Columns = dict[str, list[str]]


DRAWS = ("chain", "draw")


def abridged(names: list[str], most: int = 10) -> str:
    """The first few names, such as "a, b and 3 more"."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def listed(noun: str, names: list[str]) -> str:
    """A noun and the first few names, such as "outputs [a, b]"."""
    return f"{noun}{'s' * (len(names) > 1)} [{abridged(names)}]"


def moment_columns(draws: Array, truth: np.ndarray | None) -> Columns:
    """The moments of (draws, parameters), with enough digits for a narrow posterior."""
    draws = np.asarray(draws, float)
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    narrowness = np.nan_to_num(np.log10((np.abs(mean) + sd + 1e-300) / (sd + 1e-300)))
    digits = np.clip(3 + narrowness, 3, 12).astype(int)
    values = {"truth": truth, "mean": mean, "sd": sd, "2.5%": low, "97.5%": high}
    return {
        name: [f"{x:.{3 if name == 'sd' else n}g}" for x, n in zip(column, digits)]
        for name, column in values.items()
        if column is not None
    }


def field_columns(
    fields: dict[str, np.ndarray], draws: np.ndarray, truth: np.ndarray | None
) -> Columns:
    """A row for each named set of columns, with the range of their means and of their sds."""
    columns: Columns = collections.defaultdict(list)
    for name, own in fields.items():
        values = np.asarray(draws[:, own], float)
        columns["field"].append(name)
        columns["values"].append(str(len(own)))
        for title, moment in ("means", values.mean(axis=0)), ("sds", values.std(axis=0)):
            columns[title].append(f"{moment.min():.3g} to {moment.max():.3g}")
        if truth is not None:
            low, high = np.quantile(values, [0.025, 0.975], axis=0)
            share = np.mean((low <= truth[own]) & (truth[own] <= high))
            columns["truth in 95%"].append(f"{share:.0%}")
    return dict(columns)


def as_text(columns: Columns) -> str:
    widths = [max(map(len, [name, *cells])) for name, cells in columns.items()]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in [tuple(columns), *zip(*columns.values())]
    )


def as_html(columns: Columns) -> str:
    body = "".join(f"<tr>{tagged('td', *row)}</tr>" for row in zip(*columns.values()))
    return f"<table><thead><tr>{tagged('th', *columns)}</tr></thead><tbody>{body}</tbody></table>"


def tagged(tag: str, *texts: str) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: Array
    labels: Any = None  # of the last dimension


def as_variables(samples: dict[str, Array]) -> dict[str, Variable]:
    """The samples as variables. A name that xarray refuses, such as "draw" or "a/b", is altered."""
    variables = {}
    for name, values in samples.items():
        safe = name.replace("/", "_")
        while safe in DRAWS or safe in variables or (safe != name and safe in samples):
            safe += "_"
        extra = tuple(f"{safe}_dim_{axis}" for axis in range(values.ndim - 2))
        variables[safe] = Variable(DRAWS + extra, values)
    return variables


def to_arviz(groups: dict[str, dict[str, Variable]], attributes: dict[str, Any]) -> Any:
    """An InferenceData under ArviZ 0.23, and a DataTree under 1.x."""
    arviz, xarray = optional("arviz", "arviz"), optional("xarray", "arviz")

    def dataset(variables: dict[str, Variable]) -> Any:
        coordinates: dict[str, Any] = {}
        for dimensions, values, labels in variables.values():
            coordinates |= {name: np.arange(size) for name, size in zip(dimensions, values.shape)}
            coordinates |= {} if labels is None else {dimensions[-1]: list(labels)}
        return xarray.Dataset({name: x[:2] for name, x in variables.items()}, coordinates)

    datasets = {name: dataset(variables) for name, variables in groups.items()}
    datasets["posterior"].attrs.update(attributes)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)
