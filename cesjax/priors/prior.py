"""Named priors: between the user's parameters and one flat standard normal vector."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cesjax._core.arrays import AnyArray, Jittable, PyTree
from cesjax._core.compiling import over_rows
from cesjax._core.labels import indexed
from cesjax._core.tracing import is_traced, namespace
from cesjax._core.validation import finite_array, real_array
from cesjax.priors.distributions import Distribution
from cesjax.priors.foreign import as_distribution

# A value on a bound lies at infinity in latent coordinates; here Φ(u) is within rounding of it.
_LATENT_BOUND = 8.0
_FAR_TAIL = 6.0  # a prior has a billionth of its mass beyond this latent value


class Prior(Jittable):
    """Independent blocks of parameters, in their declared order.

    A *latent* vector has shape (size,) and is N(0, I) under the prior. A *fixed* parameter has no
    place in it: it is only handed on to the simulator.
    """

    blocks: tuple[Distribution, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    is_dict: bool = eqx.field(static=True)
    fixed: dict[str, AnyArray]
    declared: tuple[str, ...] = eqx.field(static=True)  # all the names, the fixed ones too

    def __init__(self, prior: Distribution | Mapping[str, Any]) -> None:
        self.is_dict = isinstance(prior, Mapping)
        named = dict(prior) if isinstance(prior, Mapping) else {"theta": prior}
        free, self.fixed, self.declared = {}, {}, tuple(named)
        for name, value in named.items():
            if not isinstance(name, str):
                raise TypeError(f"Parameter names must be strings, not {name!r}.")
            if (law := as_distribution(value)) is not None:
                free[name] = law
            elif self.is_dict and isinstance(value, numbers.Real | np.ndarray | Array):
                finite_array(name, value)
                self.fixed[name] = (
                    value if isinstance(value, numbers.Real) else namespace(value).array(value)
                )
            else:
                raise TypeError(
                    f"The prior of {name!r} must be a cesjax distribution, such as "
                    f"cesjax.Normal(0, 1), one from scipy.stats, or in a dict a fixed number; not "
                    f"{value!r:.60}."
                )
        if not free:
            raise ValueError("The prior is empty: give at least one parameter a distribution.")
        self.blocks, self.names = tuple(free.values()), tuple(free)

    def complete(self, parameters: PyTree) -> PyTree:
        """One member's parameters as the simulator gets them: with the fixed ones, in order."""
        if not self.is_dict:
            return parameters
        return {name: (self.fixed | parameters)[name] for name in self.declared}

    def extremes(self) -> AnyArray:
        """(2, size): about the least and the greatest value of each parameter."""
        ends = self.flatten(self.physical_rows(np.outer([-1, 1], np.full(self.size, _FAR_TAIL))))
        return namespace(ends).sort(ends, axis=0)

    @property
    def named(self) -> dict[str, Distribution]:
        return dict(zip(self.names, self.blocks))

    def equals(self, other: "Prior") -> AnyArray:
        """Whether the two map latent vectors alike. If either is traced, so may this be."""
        if self is other:
            return True
        ours, theirs = jax.tree.leaves(self), jax.tree.leaves(other)
        forms = [
            (jax.tree.structure(x), list(map(np.shape, jax.tree.leaves(x)))) for x in (self, other)
        ]
        if forms[0] != forms[1]:
            return False
        xp = namespace(self, other)
        return xp.all(xp.array([True] + [xp.all(a == b) for a, b in zip(ours, theirs)]))

    @property
    def size(self) -> int:
        return sum(math.prod(block.shape) for block in self.blocks)

    @property
    def labels(self) -> list[str]:
        """A name for each latent coordinate: "k", or "k[0]", "k[1]" for a vector."""
        return [x for name, block in self.named.items() for x in indexed(name, block.shape)]

    def to_physical(self, latent: Array) -> PyTree:
        """One latent vector as parameters with the prior's structure."""
        parts = zip(self.blocks, self._split(latent))
        return self.pack([block.from_normal(u) for block, u in parts])

    def to_latent(self, parameters: PyTree) -> Array:
        """Invert `to_physical`."""
        parts = []
        for name, block, x in zip(self.names, self.blocks, self.unpack(parameters)):
            if jnp.shape(x) != block.shape:
                raise ValueError(
                    f"{name!r} has shape {jnp.shape(x)}, but its prior has shape {block.shape}. "
                    "Use jax.vmap for several members."
                )
            parts.append(block.to_normal(x).ravel())
        latent = jnp.concatenate(parts)
        return jnp.where(jnp.isinf(latent), jnp.sign(latent) * _LATENT_BOUND, latent)

    def features(self, latent: Array) -> Array:
        """One latent vector in the coordinates that emulators learn from."""
        parts = zip(self.blocks, self._split(latent))
        return jnp.concatenate([block.feature(u).ravel() for block, u in parts])

    def pack(self, values: list[PyTree]) -> PyTree:
        return dict(zip(self.names, values)) if self.is_dict else values[0]

    def unpack(self, parameters: PyTree) -> list[PyTree]:
        """The values of `parameters` in declared order."""
        if not self.is_dict:
            return [parameters]
        if not hasattr(parameters, "keys"):  # a dict, or a data frame
            raise TypeError(f"Parameters must be a dict with the keys {list(self.names)}.")
        if set(parameters.keys()) - set(self.fixed) != set(self.names):
            raise ValueError(
                f"The parameters have keys {list(parameters)}, the prior has {list(self.names)}."
            )
        return [parameters[name] for name in self.names]

    def physical_rows(self, latent: AnyArray) -> PyTree:
        """`to_physical` over any leading axes; in NumPy and float64, unless traced."""
        values = self.unpack(over_rows(Prior.to_physical, self, latent.reshape(-1, self.size)))
        return self.pack([x.reshape(latent.shape[:-1] + x.shape[1:]) for x in values])

    def members(self, latent: np.ndarray) -> list[PyTree]:
        """Each row as one member's parameters, in NumPy values that the caller may change."""
        values = map(np.array, self.unpack(self.physical_rows(latent)))
        return [self.complete(self.pack(list(row))) for row in zip(*values)]

    def latent_rows(self, parameters: PyTree, strict: bool = True) -> AnyArray:
        """`to_latent` over one leading axis. Impossible values are NaN, or refused if `strict`."""
        for name in self.fixed.keys() & set(getattr(parameters, "keys", tuple)()):
            given = real_array(name, parameters[name])
            if not is_traced(given, self) and not np.allclose(given, self.fixed[name], atol=0):
                raise ValueError(
                    f"{name!r} is fixed at {self.fixed[name]}, but these runs vary it."
                )
        values = [real_array(name, x) for name, x in zip(self.names, self.unpack(parameters))]
        for name, block, x in zip(self.names, self.blocks, values):
            if x.ndim == 0 or x.shape != values[0].shape[:1] + block.shape:
                raise ValueError(
                    f"{name!r} has shape {x.shape}; expected one row of shape {block.shape} "
                    "for each member, and as many rows as the other parameters have."
                )
        latent, xp = over_rows(Prior.to_latent, self, self.pack(values)), namespace(self, values)
        latent = xp.where(xp.isfinite(self.flatten(self.pack(values))), latent, np.nan)
        if strict and not is_traced(latent):
            for row, column in np.argwhere(np.isnan(latent))[:1]:
                raise ValueError(
                    f"{self.labels[column]!r} in row {row} is not finite or lies outside its prior."
                )
        return latent

    def flatten(self, parameters: PyTree) -> AnyArray:
        """Parameters, with any leading axes, as columns in the order of `labels`."""
        xp = namespace(parameters)
        columns = [
            xp.reshape(x, (*np.shape(x)[: np.ndim(x) - len(block.shape)], math.prod(block.shape)))
            for block, x in zip(self.blocks, self.unpack(parameters))
        ]
        return xp.concatenate(columns, axis=-1)

    def unflatten(self, values: AnyArray) -> PyTree:
        """Invert `flatten`."""
        return self.pack(self._split(values))

    def _split(self, latent: AnyArray) -> list[AnyArray]:
        edges = np.cumsum([0] + [math.prod(block.shape) for block in self.blocks])
        parts = zip(self.blocks, edges, edges[1:])
        lead = latent.shape[:-1]
        return [latent[..., start:end].reshape(lead + block.shape) for block, start, end in parts]
