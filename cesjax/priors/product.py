"""Many independent distributions as one map between flat vectors."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from cesjax._base.tracing import Array, namespace
from cesjax.priors.distributions import Distribution, MultivariateNormal, with_labels

Shapes = tuple[tuple[int, ...], ...]
Places = tuple[tuple[int, ...], ...]


class Block(eqx.Module):
    """One joint distribution over scalars that each have their own name, as in PEST."""

    dist: Distribution
    name: str = eqx.field(static=True)  # for them all; it may be empty

    @property
    def entries(self) -> list["Entry"]:
        return [Entry(self, index) for index in range(math.prod(self.dist.shape))]


class Entry(Distribution):
    """One scalar of a `Block`. It can be transformed only together with the others."""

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
    """Independent distributions. Those of one kind are stacked, so they compile once."""

    groups: tuple[Distribution | Block, ...]  # a group of several distributions has a leading axis
    places: Places = eqx.field(static=True)  # of each group's distributions, among them all
    shapes: Shapes = eqx.field(static=True)  # of each distribution

    @classmethod
    def of(cls, dists: Sequence[Distribution]) -> "Product":
        kinds: dict[Any, list[int]] = {}
        for place, dist in enumerate(dists):
            try:
                kinds.setdefault(_kind(dist), []).append(place)
            except (
                TypeError,
                ValueError,
            ):  # a user's distribution holds something that cannot be compared
                kinds[place] = [place]
        groups, places = zip(*(_grouped(dists, group) for group in kinds.values()))
        return cls(groups, places, tuple(tuple(dist.shape) for dist in dists))

    def followed_by(self, other: "Product") -> "Product":
        later = tuple(tuple(len(self.shapes) + i for i in group) for group in other.places)
        return Product(self.groups + other.groups, self.places + later, self.shapes + other.shapes)

    @property
    def dists(self) -> tuple[Distribution, ...]:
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
        """The offsets of each distribution's values in the flat vector, and its total size."""
        return _edges(self.shapes)

    def apply(self, method: str, flat: Array) -> Array:
        """Apply a method such as `from_normal` of each distribution to its part of `flat`."""

        def one(dist: Distribution, x: Array) -> Array:
            return getattr(dist, method)(x)

        order = _order(self.shapes, self.places)
        flat, start, parts = _permuted(flat, order), 0, []
        for group, places in zip(self.groups, self.places):
            shape = (len(places),) * (len(places) > 1) + self.shapes[places[0]]
            x = flat[start : (start := start + math.prod(shape))].reshape(shape)
            if isinstance(group, Block):
                x = one(group.dist, x.reshape(group.dist.shape))
            else:
                x = (one if len(places) == 1 else eqx.filter_vmap(one))(group, x)
            parts.append(jnp.ravel(x))
        return _permuted(jnp.concatenate(parts), np.argsort(order))


def _grouped(dists: Sequence[Any], places: list[int]) -> tuple[Any, tuple[int, ...]]:
    if not isinstance(first := dists[places[0]], Entry):
        return jax.tree.map(_stacked, *(dists[i] for i in places)), tuple(places)
    places = sorted(places, key=lambda i: dists[i].index)
    if [dists[i].index for i in places] != list(range(math.prod(first.block.dist.shape))):
        raise ValueError("Parameters that are correlated must all be in the prior, each once.")
    return first.block, tuple(places)


def _kind(dist: Distribution) -> Any:
    if isinstance(dist, Entry):
        return Entry, id(dist.block)
    leaves, structure = jax.tree.flatten(dist)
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


def reordered(dist: Distribution, order: np.ndarray | slice) -> Distribution:
    """A built-in distribution with its flattened entries permuted by `order`."""
    if dist.entry_labels is None:
        return dist
    if isinstance(dist, Stack):
        return Stack([dist.product.dists[i] for i in np.arange(dist.shape[0])[order]])
    if isinstance(dist, MultivariateNormal):
        return MultivariateNormal(dist.mean[order], dist.factor[order] @ dist.factor[order].T)
    return with_labels(jax.tree.map(lambda x: x.ravel()[order], dist), None)
