"""Draws from a posterior, and what can be done with them."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from cesjax._base import display as arviz
from cesjax._base.arguments import check_count
from cesjax._base.axes import indexed
from cesjax._base.display import Columns, as_html, as_text, field_columns, moment_columns
from cesjax._base.jaxprs import draws_when_traced
from cesjax._base.precision import in_float64
from cesjax._base.sealing import sealed
from cesjax._base.sharding import to_host
from cesjax._base.tracing import Array, PyTree, has_values, tracing
from cesjax.io.tables import write_table
from cesjax.priors.fields import GaussianField
from cesjax.priors.prior import Prior
from cesjax.stages.runners import over_members

_FEW, _MANY = 10, 100  # entries that are listed: of a field, and of a prior without any


def _summarised(unknowns: Prior) -> dict[str, np.ndarray]:
    """The columns of each field or large family of parameters, which is printed as one row."""
    if unknowns.size > _MANY:
        families = unknowns.families
    else:
        dists = ((name, getattr(dist, "base", dist), x) for name, dist, x in unknowns.joint)
        families = {name: x for name, dist, x in dists if isinstance(dist, GaussianField)}
    return {name: columns for name, columns in families.items() if len(columns) > _FEW}


def _values(unknowns: Prior, latent: Array) -> Array:
    """The draws in physical units.

    After `vmap` or `scan`, each leading row has a prior of its own.
    """
    if latent.ndim > 3:
        return jax.vmap(_values)(unknowns, latent)
    return unknowns.physical_values(latent)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What `sample` returns. It is a pytree.

    Attributes:
        samples: in physical units, with the prior's structure and leading axes (chains, draws).
        rhat, ess: for each parameter, the chains' R-hat and effective sample size.
        acceptance_rate: of the chains' proposals.
        log_evidence: the log probability of the data, if the sampler estimates it; or else None.
    """

    unknowns: Prior
    latent: Float[Array, "chains draws unknowns"]
    rhat: PyTree
    ess: PyTree
    acceptance_rate: float
    log_evidence: float | None
    misfit: str = dataclasses.field(default="constant", kw_only=True, metadata={"static": True})

    @functools.cached_property
    def samples(self) -> PyTree:
        return self.unknowns.unflatten(_values(self.unknowns, self.latent))

    def spaced(self, draws: int | None) -> Array:
        """Latent draws taken evenly from all the chains: (draws, unknowns)."""
        latent = self.latent.reshape(-1, self.unknowns.size)
        return latent if draws is None else latent[self.spaced_rows(draws)]

    def spaced_rows(self, draws: int | None) -> np.ndarray:
        count = self.latent[..., 0].size
        draws = count if draws is None else draws
        check_count("draws", draws)
        if draws > count:
            raise ValueError(f"There are only {count} draws, not {draws}.")
        return np.arange(draws) * count // draws

    def push(self, function: Callable[[PyTree], PyTree], draws: int | None = None) -> PyTree:
        """Forward uncertainty: `function` of each draw's parameters, stacked on a leading axis.

        It is vmapped if JAX can trace it. If not, or if it draws random numbers outside JAX, it is
        called once for each draw.

        Args:
            function: of one draw, with the structure of `samples` and any fixed parameters.
            draws: how many, taken evenly from the chains; by default, all.
        """
        return (self._pushed if tracing() else in_float64(self._pushed))(function, draws)

    def _pushed(self, function: Callable[[PyTree], PyTree], draws: int | None) -> PyTree:
        latent, unknowns = self.spaced(draws), self.unknowns
        one = lambda u: function(unknowns.member(unknowns.from_normal(u)))  # noqa: E731
        with contextlib.suppress(TypeError, IndexError):  # JAX's tracing errors are of these kinds
            if not draws_when_traced(one, latent[0]):
                return to_host(jax.jit(sealed(lambda rows: over_members(one, rows)))(latent))
        results = map(function, self.unknowns.members(latent))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each draw, in physical units."""
        values = self.unknowns.flatten(self.samples)
        rows = ([*index, *values[index].tolist()] for index in np.ndindex(values.shape[:2]))
        write_table(Path(path), ["chain", "draw", *self.unknowns.labels], rows)

    def table(self, truth: PyTree = None) -> str:
        """A row for each parameter, beside its true value if that is given. A field has one row."""
        return "\n\n".join(map(as_text, self.tables(truth)))

    def tables(self, truth: PyTree = None) -> list[Columns]:
        """The table of the parameters and that of the fields, as far as there are any.

        Posteriors that come out of `vmap` follow one another, each with its index.
        """
        lead, size, labels = self.latent.shape[:-3], self.unknowns.size, self.unknowns.labels
        rhat, ess = (np.asarray(self.unknowns.flatten(x)) for x in (self.rhat, self.ess))
        draws = np.asarray(_values(self.unknowns, self.latent))
        draws = np.moveaxis(draws.reshape(math.prod(lead), -1, size), 0, 1).reshape(-1, rhat.size)
        if truth is not None:
            truth = np.broadcast_to(self.unknowns.flatten(truth), rhat.shape).ravel()
        rhat, ess, fields = rhat.ravel(), ess.ravel(), _summarised(self.unknowns)
        alone = np.setdiff1d(np.arange(size), np.concatenate([[], *fields.values()]))
        starts = {f"{i} " * bool(i): k * size for k, i in enumerate(indexed("", lead))}
        own = np.add.outer(list(starts.values()), alone).ravel()
        parameters = {
            "parameter": [i + labels[column] for i in starts for column in alone],
            **moment_columns(draws[:, own], None if truth is None else truth[own]),
            "R-hat": [f"{x:.3f}" for x in rhat[own]],
            "ESS": [f"{x:.0f}" for x in ess[own]],
        }
        fields = {i + name: at + x for i, at in starts.items() for name, x in fields.items()}
        summary = field_columns(fields, draws, truth) | {
            "worst R-hat": [f"{rhat[x].max():.3f}" for x in fields.values()],
            "least ESS": [f"{ess[x].min():.0f}" for x in fields.values()],
        }
        return [parameters] * bool(len(own)) + [summary] * bool(fields)

    def to_arviz(self) -> Any:
        """With the `arviz` extra: an InferenceData under ArviZ 0.23, a DataTree under 1.x."""
        return arviz.to_arviz(self._groups(), self._attributes())

    def _groups(self) -> dict[str, dict[str, arviz.Variable]]:
        samples = dict(zip(self.unknowns.names, self.unknowns.unpack(self.samples)))
        return {"posterior": arviz.as_variables(samples)}

    def _attributes(self) -> dict[str, Any]:
        return {"inference_library": "cesjax", "acceptance_rate": self.acceptance_rate}

    def __repr__(self) -> str:
        if has_values(self.latent):
            return self.table()
        return f"Posterior(parameters={list(self.unknowns.names)}, latent={self.latent})"

    def _repr_html_(self) -> str:
        return "".join(map(as_html, self.tables()))
