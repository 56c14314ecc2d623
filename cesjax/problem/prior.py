"""Named priors: between the user's parameters and one flat standard normal vector."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cesjax.problem.arrays import AnyArray, Jittable, PyTree, in_float64
from cesjax.problem.compiling import quick_jit
from cesjax.problem.distributions import Distribution
from cesjax.problem.validation import real_array

# A value on a bound lies at infinity in latent coordinates; here Φ(u) is within rounding of it.
_LATENT_BOUND = 8.0


class Prior(Jittable):
    """Independent blocks of parameters, in their declared order.

    A *latent* vector has shape (size,) and is N(0, I) under the prior.
    """

    blocks: tuple[Distribution, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    is_dict: bool = eqx.field(static=True)

    def __init__(self, prior: Distribution | Mapping[str, Distribution]) -> None:
        named = dict(prior) if isinstance(prior, Mapping) else {"theta": prior}
        if not named:
            raise ValueError("The prior is empty: give at least one parameter.")
        for name, block in named.items():
            if not isinstance(name, str):
                raise TypeError(f"Parameter names must be strings, not {name!r}.")
            if not isinstance(block, Distribution):
                raise TypeError(
                    f"The prior of {name!r} must be a cesjax distribution, such as "
                    f"cesjax.Normal(0, 1), not {block!r:.60}."
                )
        self.blocks, self.names = tuple(named.values()), tuple(named)
        self.is_dict = isinstance(prior, Mapping)

    @property
    def size(self) -> int:
        return sum(math.prod(block.shape) for block in self.blocks)

    @property
    def labels(self) -> list[str]:
        """A name for each latent coordinate: "k", or "k[0]", "k[1]" for a vector."""
        return [
            f"{name}[{','.join(map(str, index))}]" if index else name
            for name, block in zip(self.names, self.blocks)
            for index in np.ndindex(block.shape)
        ]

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
        if not isinstance(parameters, Mapping):
            raise TypeError(f"Parameters must be a dict with the keys {list(self.names)}.")
        if set(parameters) != set(self.names):
            raise ValueError(
                f"The parameters have keys {list(parameters)}, the prior has {list(self.names)}."
            )
        return [parameters[name] for name in self.names]

    @in_float64
    def physical_rows(self, latent: np.ndarray) -> PyTree:
        """`to_physical` on the host, over any leading axes."""
        values = self.unpack(_physical_rows(self, latent.reshape(-1, self.size)))
        lead = latent.shape[:-1]
        return self.pack([np.asarray(x).reshape(lead + x.shape[1:]) for x in values])

    def members(self, latent: np.ndarray) -> list[PyTree]:
        """Each row as one member's parameters, in NumPy values that the caller may change."""
        values = map(np.array, self.unpack(self.physical_rows(latent)))
        return [self.pack(list(row)) for row in zip(*values)]

    @in_float64
    def latent_rows(self, parameters: PyTree) -> np.ndarray:
        """`to_latent` on the host, over one leading axis, refusing impossible values."""
        values = [real_array(name, x) for name, x in zip(self.names, self.unpack(parameters))]
        for name, block, x in zip(self.names, self.blocks, values):
            if x.ndim == 0 or x.shape != values[0].shape[:1] + block.shape:
                raise ValueError(
                    f"{name!r} has shape {x.shape}; expected one row of shape {block.shape} "
                    "for each member, and as many rows as the other parameters have."
                )
        latent = np.asarray(_latent_rows(self, self.pack(values)))
        finite = np.isfinite(self.flatten(self.pack(values)))
        for row, column in np.argwhere(np.isnan(latent) | ~finite)[:1]:
            raise ValueError(
                f"{self.labels[column]!r} in row {row} is not finite or lies outside its prior."
            )
        return latent

    def flatten(self, parameters: PyTree) -> np.ndarray:
        """Parameters, with any leading axes, as columns in the order of `labels`."""
        columns = [
            np.reshape(x, (*np.shape(x)[: np.ndim(x) - len(block.shape)], math.prod(block.shape)))
            for block, x in zip(self.blocks, self.unpack(parameters))
        ]
        return np.concatenate(columns, axis=-1)

    def unflatten(self, values: AnyArray) -> PyTree:
        """Invert `flatten`."""
        return self.pack(self._split(values))

    def _split(self, latent: AnyArray) -> list[AnyArray]:
        edges = np.cumsum([0] + [math.prod(block.shape) for block in self.blocks])
        parts = zip(self.blocks, edges, edges[1:])
        lead = latent.shape[:-1]
        return [latent[..., start:end].reshape(lead + block.shape) for block, start, end in parts]


@quick_jit(unoptimised_up_to=10_000)
def _physical_rows(prior: Prior, rows: AnyArray) -> PyTree:
    return jax.vmap(prior.to_physical)(rows)


@quick_jit(unoptimised_up_to=10_000)
def _latent_rows(prior: Prior, rows: PyTree) -> Array:
    return jax.vmap(prior.to_latent)(rows)
