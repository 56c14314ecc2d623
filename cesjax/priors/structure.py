"""Pytrees whose leaves are named by their paths, and whose dicts keep their order."""

from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, KeyPath

from cesjax.tracing.types import PyTree


class _InOrder(dict):
    """A dict that JAX leaves in order, and puts together as a plain one.

    JAX sorts a plain dict's keys.
    """


def _flatten(node: dict) -> tuple[list[Any], tuple[Any, ...]]:
    return [(DictKey(key), value) for key, value in node.items()], tuple(node)


def _unflatten(keys: tuple[Any, ...], values: Iterable[Any]) -> Any:
    return dict(zip(keys, values))


jax.tree_util.register_pytree_with_keys(_InOrder, _flatten, _unflatten)


def _in_order(tree: PyTree, is_leaf: Callable[[Any], bool], prune: bool = False) -> PyTree:
    def ordered(node: Any) -> Any:
        if not isinstance(node, Mapping):
            return node
        kept = ((key, x) for key, x in node.items() if not prune or jax.tree.leaves(x))
        return _InOrder((key, _in_order(x, is_leaf, prune)) for key, x in kept)

    return jax.tree.map(ordered, tree, is_leaf=lambda x: isinstance(x, Mapping) or is_leaf(x))


def path_name(path: KeyPath) -> str:
    """A leaf's path as a name, such as "layers[0].weight"."""
    name = ""
    for step in path:
        key = step.name if isinstance(step, GetAttrKey) else getattr(step, "key", None)
        index = getattr(step, "idx", key)
        name += "." * bool(name) + key if isinstance(key, str) else f"[{index}]"
    return name


def leaves_in_order(
    tree: PyTree, is_leaf: Callable[[Any], bool]
) -> tuple[list[tuple[KeyPath, Any]], Any]:
    """`jax.tree.flatten_with_path`, with each dict in its own order."""
    return jax.tree.flatten_with_path(_in_order(tree, is_leaf), is_leaf)


def unshared(tree: PyTree) -> PyTree:
    """The tree with a copy of each NumPy array, which its new owner may change."""
    leaves, nodes = leaves_in_order(tree, lambda _: False)
    return nodes.unflatten(x.copy() if isinstance(x, np.ndarray) else x for _, x in leaves)


def leaves_by_name(tree: PyTree, names: Container[str]) -> dict[str, Any]:
    """The leaves by their paths. Whatever lies at one of these paths is a leaf, even a list."""
    leaves = jax.tree.leaves_with_path(
        tree, lambda path, _: path_name(path) in names, is_leaf_takes_path=True
    )
    return {path_name(path): leaf for path, leaf in leaves if leaf is not None}


class Structure:
    """The structure of a pytree whose leaves are their own names.

    With `prune`, each dict drops the entries that have no leaves.
    """

    def __init__(self, template: PyTree, prune: bool = False) -> None:
        self._nodes: Any
        names, self._nodes = jax.tree.flatten(_in_order(template, lambda _: False, prune))
        self.names: tuple[str, ...] = tuple(names)

    def filled(self, leaves: Iterable[Any]) -> PyTree:
        return self._nodes.unflatten(leaves)

    @property
    def template(self) -> PyTree:
        return self.filled(self.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._nodes == other._nodes

    def __hash__(self) -> int:
        return hash(self.names)

    def __reduce__(self) -> tuple[Any, ...]:
        return Structure, (self.template,)

    def __repr__(self) -> str:
        return repr(self.template)
