"""Many independent distributions as one map between flat vectors."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cesjax._core.tracing import namespace

Distribution = Any  # `Stack` is one, and is built on this module

Shapes = tuple[tuple[int, ...], ...]
Places = tuple[tuple[int, ...], ...]


class Product(eqx.Module):
    """Laws that differ only in their arrays are stacked, so that they are compiled once."""

    groups: tuple[Distribution, ...]  # with a leading axis, unless the group has only one law
    places: Places = eqx.field(static=True)  # of each group's laws, among them all
    shapes: Shapes = eqx.field(static=True)  # of each law

    @classmethod
    def of(cls, laws: Sequence[Distribution]) -> "Product":
        kinds: dict[Any, list[int]] = {}
        for place, law in enumerate(laws):
            try:
                kinds.setdefault(_kind(law), []).append(place)
            except (TypeError, ValueError):  # a user's law holds something that cannot be compared
                kinds[place] = [place]
        places = tuple(map(tuple, kinds.values()))
        groups = tuple(jax.tree.map(_stacked, *(laws[i] for i in group)) for group in places)
        return cls(groups, places, tuple(tuple(law.shape) for law in laws))

    def followed_by(self, other: "Product") -> "Product":
        later = tuple(tuple(len(self.shapes) + i for i in group) for group in other.places)
        return Product(self.groups + other.groups, self.places + later, self.shapes + other.shapes)

    @property
    def laws(self) -> tuple[Distribution, ...]:
        found = {}
        for group, places in zip(self.groups, self.places):
            leaves, kind = jax.tree.flatten(group)
            for row, place in enumerate(places):
                own = [x[row, ...] if len(places) > 1 and eqx.is_array(x) else x for x in leaves]
                found[place] = jax.tree.unflatten(kind, own)
        return tuple(found[place] for place in range(len(found)))

    @property
    def edges(self) -> np.ndarray:
        """Where each law's values begin in the flat vector, and where the last end."""
        return _edges(self.shapes)

    def apply(self, method: str, flat: Array) -> Array:
        """A method of each law, such as `from_normal`, on its own part of a vector."""

        def one(law: Distribution, x: Array) -> Array:
            return getattr(law, method)(x)

        order = _order(self.shapes, self.places)
        flat, start, parts = _permuted(flat, order), 0, []
        for group, places in zip(self.groups, self.places):
            shape = (len(places),) * (len(places) > 1) + self.shapes[places[0]]
            x = flat[start : (start := start + math.prod(shape))].reshape(shape)
            parts.append(jnp.ravel((one if len(places) == 1 else eqx.filter_vmap(one))(group, x)))
        return _permuted(jnp.concatenate(parts), np.argsort(order))


def _kind(law: Distribution) -> Any:
    leaves, structure = jax.tree.flatten(law)
    return structure, *((x.shape, x.dtype.kind) if eqx.is_array(x) else x for x in leaves)


def _stacked(first: Any, *others: Any) -> Any:
    if not others or not eqx.is_array(first):
        return first
    return namespace(first, others).stack([first, *others])


@functools.lru_cache(16)
def _edges(shapes: Shapes) -> np.ndarray:
    return np.cumsum([0, *map(math.prod, shapes)])


def _order(shapes: Shapes, places: Places) -> np.ndarray:
    """The columns of the flat vector, group by group."""
    edges = _edges(shapes)
    return np.concatenate([np.arange(edges[i], edges[i + 1]) for group in places for i in group])


def _permuted(x: Array, order: np.ndarray) -> Array:
    return x if (np.diff(order) == 1).all() else jnp.asarray(x)[order]
