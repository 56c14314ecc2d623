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

from cesjax._base.tracing import namespace
from cesjax.priors.distributions import Distribution, MultivariateNormal, with_labels

Shapes = tuple[tuple[int, ...], ...]
Places = tuple[tuple[int, ...], ...]


class Block(eqx.Module):
    """The joint law of numbers that each have a name of their own, as PEST's parameters do."""

    law: Distribution
    name: str = eqx.field(static=True)  # for them all; it may be empty

    @property
    def entries(self) -> list["Entry"]:
        return [Entry(self, index) for index in range(math.prod(self.law.shape))]


class Entry(Distribution):
    """One of those numbers. It has a law only together with the others."""

    block: Block
    index: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def from_normal(self, u: Array) -> Array:
        raise TypeError("This parameter is correlated with others. Use the whole prior.")

    def to_normal(self, x: Array) -> Array:
        return self.from_normal(x)


class Product(eqx.Module):
    """Laws that differ only in their arrays are stacked, so that they are compiled once."""

    groups: tuple[Distribution | Block, ...]  # a group of several laws has a leading axis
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
        groups, places = zip(*(_grouped(laws, group) for group in kinds.values()))
        return cls(groups, places, tuple(tuple(law.shape) for law in laws))

    def followed_by(self, other: "Product") -> "Product":
        later = tuple(tuple(len(self.shapes) + i for i in group) for group in other.places)
        return Product(self.groups + other.groups, self.places + later, self.shapes + other.shapes)

    @property
    def laws(self) -> tuple[Distribution, ...]:
        found: dict[int, Distribution] = {}
        for group, places in zip(self.groups, self.places):
            if isinstance(group, Block):
                found |= dict(zip(places, group.entries))
                continue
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
            if isinstance(group, Block):
                x = one(group.law, x.reshape(group.law.shape))
            else:
                x = (one if len(places) == 1 else eqx.filter_vmap(one))(group, x)
            parts.append(jnp.ravel(x))
        return _permuted(jnp.concatenate(parts), np.argsort(order))


def _grouped(laws: Sequence[Any], places: list[int]) -> tuple[Any, tuple[int, ...]]:
    if not isinstance(first := laws[places[0]], Entry):
        return jax.tree.map(_stacked, *(laws[i] for i in places)), tuple(places)
    places = sorted(places, key=lambda i: laws[i].index)
    if [laws[i].index for i in places] != list(range(math.prod(first.block.law.shape))):
        raise ValueError("Parameters that are correlated must all be in the prior, each once.")
    return first.block, tuple(places)


def _kind(law: Distribution) -> Any:
    if isinstance(law, Entry):
        return Entry, id(law.block)
    leaves, structure = jax.tree.flatten(law)
    return structure, *((x.shape, x.dtype.kind) if eqx.is_array(x) else x for x in leaves)


def _stacked(first: Any, *others: Any) -> Any:
    if not others or not eqx.is_array(first):
        return first
    return namespace(first, others).stack([first, *others])


@functools.lru_cache(16)
def _edges(shapes: Shapes) -> np.ndarray:
    return np.cumsum([0, *map(math.prod, shapes)])


@functools.lru_cache(16)
def _order(shapes: Shapes, places: Places) -> np.ndarray:
    """The columns of the flat vector, group by group."""
    edges = _edges(shapes)
    return np.concatenate([np.arange(edges[i], edges[i + 1]) for group in places for i in group])


def _permuted(x: Array, order: np.ndarray) -> Array:
    return x if (np.diff(order) == 1).all() else jnp.asarray(x)[order]


class Stack(Distribution):
    """A vector of independent scalar distributions."""

    product: Product

    def __init__(self, parts: Sequence[Distribution]) -> None:
        self.product = Product.of(parts)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.product.shapes),)

    def from_normal(self, u: Array) -> Array:
        return self.product.apply("from_normal", u)

    def to_normal(self, x: Array) -> Array:
        return self.product.apply("to_normal", x)


def reordered(law: Distribution, order: np.ndarray | slice) -> Distribution:
    """The law of a built-in distribution's flattened entries, taken in this order."""
    if law.entry_labels is None:
        return law
    if isinstance(law, Stack):
        return Stack([law.product.laws[i] for i in np.arange(law.shape[0])[order]])
    if isinstance(law, MultivariateNormal):
        return MultivariateNormal(law.mean[order], law.factor[order] @ law.factor[order].T)
    return with_labels(jax.tree.map(lambda x: x.ravel()[order], law), None)
