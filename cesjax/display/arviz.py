"""Posteriors for ArviZ."""

from typing import Any, NamedTuple

import numpy as np

from cesjax.extras import optional

DRAWS = ("chain", "draw")


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: np.ndarray
    labels: Any = None  # of the last dimension


def as_variables(samples: dict[str, np.ndarray]) -> dict[str, Variable]:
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
