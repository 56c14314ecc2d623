"""Draws from a posterior, and what can be done with them."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cesjax.execution.vectorised import over_members
from cesjax.problem.arrays import PyTree, in_float64
from cesjax.problem.extras import optional
from cesjax.problem.prior import Prior
from cesjax.problem.validation import check_count
from cesjax.storage.tables import write_table
from cesjax.workflow.summary import Columns, as_html, as_text, moment_columns


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    unknowns: Prior
    latent: np.ndarray  # (chains, draws, unknowns)
    rhat: PyTree  # these two have the structure of the prior
    ess: PyTree
    acceptance_rate: float
    log_evidence: float | None  # from SMC only

    @functools.cached_property
    def samples(self) -> PyTree:
        """In physical units, with the prior's structure and leading axes (chains, draws)."""
        return self.unknowns.physical_rows(self.latent)

    def spaced(self, draws: int | None) -> np.ndarray:
        """Latent draws taken evenly from all the chains: (draws, unknowns)."""
        return self.latent.reshape(-1, self.unknowns.size)[self._spaced_rows(draws)]

    def _spaced_rows(self, draws: int | None) -> np.ndarray:
        count = self.latent[..., 0].size
        draws = count if draws is None else draws
        check_count("draws", draws)
        if draws > count:
            raise ValueError(f"There are only {count} draws, not {draws}.")
        return np.arange(draws) * count // draws

    @in_float64
    def push(self, function: Callable[[PyTree], PyTree], draws: int | None = None) -> PyTree:
        """Forward uncertainty: `function` of each draw's parameters, stacked on a leading axis.

        It is vmapped if JAX can trace it, and otherwise called once for each draw.
        """
        latent = self.spaced(draws)
        one = lambda u: function(self.unknowns.to_physical(u))  # noqa: E731
        try:
            return jax.device_get(jax.jit(lambda rows: over_members(one, rows))(latent))
        except (TypeError, IndexError):  # JAX's tracing errors are of these kinds
            results = map(function, self.unknowns.members(latent))
            return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each draw, in physical units."""
        values = self.unknowns.flatten(self.samples)
        rows = ([*index, *values[index].tolist()] for index in np.ndindex(values.shape[:2]))
        write_table(Path(path), ["chain", "draw", *self.unknowns.labels], rows)

    def table(self, truth: PyTree = None) -> str:
        """A row for each parameter, beside its true value if that is given."""
        return as_text(self._columns(truth))

    def _columns(self, truth: PyTree = None) -> Columns:
        flatten = self.unknowns.flatten
        draws = flatten(self.samples).reshape(-1, self.unknowns.size)
        return {
            "parameter": self.unknowns.labels,
            **moment_columns(draws, None if truth is None else flatten(truth)),
            "R-hat": [f"{x:.3f}" for x in flatten(self.rhat)],
            "ESS": [f"{x:.0f}" for x in flatten(self.ess)],
        }

    def to_arviz(self) -> Any:
        """With the `arviz` extra: an InferenceData under ArviZ 0.23, a DataTree under 1.x."""
        arviz = optional("arviz", "arviz")
        if arviz.__version__.startswith("0."):
            converted = arviz.from_dict(**self._groups())
        else:
            converted = arviz.from_dict(self._groups())
        converted.posterior.attrs.update(self._attributes())
        return converted

    def _groups(self) -> dict[str, dict[str, np.ndarray]]:
        return {"posterior": dict(zip(self.unknowns.names, self.unknowns.unpack(self.samples)))}

    def _attributes(self) -> dict[str, Any]:
        return {"inference_library": "cesjax", "acceptance_rate": self.acceptance_rate}

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return as_html(self._columns())
