"""Named priors: between the user's parameters and one flat standard normal vector."""

import collections
import math
import numbers
import re
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, KeyPath
from jaxtyping import Float

from cesjax._base.arguments import finite_array, real_array
from cesjax._base.axes import Labels, headed, indexed, places, plain
from cesjax._base.compiling import over_rows
from cesjax._base.labels import axes_of, by_run, is_from, labelled
from cesjax._base.tracing import Array, Flag, Jittable, PyTree, is_traced, namespace
from cesjax.priors.distributions import Distribution
from cesjax.priors.foreign import as_distribution, is_distribution
from cesjax.priors.product import Block, Product

ROOT = "theta"  # the name of a prior that is not a dict
# A value on a bound lies at infinity in latent coordinates; here Φ(u) is within rounding of it.
_LATENT_BOUND = 8.0
_FLOAT32 = float(np.finfo(np.float32).eps)
_FAR_TAIL = 6.0  # a prior has a billionth of its mass beyond this latent value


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


class Prior(Jittable):
    """A pytree of independent distributions and fixed values, each named by its path.

    A *latent* vector has shape (size,) and is N(0, I) under the prior. A *fixed* parameter has no
    place in it: it is only handed on to the simulator. Elsewhere a dict leaves it out, and any
    other container has None in its place.
    """

    product: Product
    fixed: dict[str, Any]
    # What else a module holds, such as its activation functions.
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    is_dict: bool = eqx.field(static=True)  # if not, the structures are of {ROOT: prior}
    whole: Structure = eqx.field(static=True)
    inferred: Structure = eqx.field(static=True)

    def __init__(self, prior: PyTree) -> None:
        self.is_dict = isinstance(prior, Mapping)
        for name in prior if self.is_dict else ():
            if not isinstance(name, str):
                raise TypeError(f"Parameter names must be strings, not {name!r}.")
        leaves, nodes = leaves_in_order(
            prior if self.is_dict else {ROOT: prior}, lambda x: x is None or is_distribution(x)
        )
        names, dists, self.fixed, settings = [], {}, {}, {}
        for path, value in leaves:
            names.append(name := path_name(path))
            if (dist := as_distribution(value)) is not None:
                dists[name] = dist
            elif isinstance(value, numbers.Real | Array) and value is not prior:
                finite_array(name, value)
                is_number = isinstance(value, numbers.Real)
                self.fixed[name] = value if is_number else namespace(value).array(value)
            elif _is_setting(path, value):
                settings[name] = value
            else:
                raise TypeError(
                    f"The prior of {name!r} must be a cesjax distribution, such as "
                    "cesjax.Normal(0, 1), one from scipy.stats or NumPyro, or beside those a fixed "
                    f"number; not {value!r:.60}."
                )
        if not dists:
            raise ValueError("The prior is empty: give at least one parameter a distribution.")
        for name, count in collections.Counter(names).items():
            if count > 1:
                raise ValueError(f"Two parameters have the path {name!r}. Rename one of them.")
        self.product, self.settings = Product.of(list(dists.values())), tuple(settings.items())
        self.whole = Structure(nodes.unflatten(names))
        self.inferred = Structure(nodes.unflatten(x if x in dists else None for x in names), True)

    def followed_by(self, other: "Prior") -> "Prior":
        """One prior, a dict, with this one's parameters and then the other's."""
        return self.but(
            product=self.product.followed_by(other.product),
            fixed=self.fixed | other.fixed,
            is_dict=True,
            whole=Structure(self.whole.template | other.whole.template),
            inferred=Structure(self.inferred.template | other.inferred.template),
        )

    def _filled(self, structure: Structure, leaves: list[Any]) -> PyTree:
        tree = structure.filled(leaves)
        return tree if self.is_dict else tree[ROOT]

    def complete(self, parameters: PyTree) -> PyTree:
        """One member's parameters as the simulator gets them: with the fixed ones, in order."""
        return self.completed(self.by_name(parameters))

    def member(self, values: Array) -> PyTree:
        """One member's complete parameters, from its values in the order of `labels`."""
        if not self.fixed and not self.settings:
            return self._filled(self.whole, self._split(values))
        return self.completed(dict(zip(self.names, self._split(values))))

    def completed(self, given: dict[str, Any]) -> PyTree:
        """One member's complete parameters, from its values by name."""
        values = dict(self.settings) | self.fixed | given
        return self._filled(self.whole, [values[name] for name in self.whole.names])

    def extremes(self) -> Array:
        """(2, size): about the least and the greatest value of each parameter."""
        ends = self.physical_values(np.outer([-1, 1], np.full(self.size, _FAR_TAIL)))
        return namespace(ends).sort(ends, axis=0)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters that are inferred."""
        return self.inferred.names

    @property
    def blocks(self) -> tuple[Distribution, ...]:
        """The distributions of the parameters that are inferred."""
        return self.product.dists

    @property
    def named(self) -> dict[str, Distribution]:
        return dict(zip(self.names, self.blocks))

    @property
    def joint(self) -> list[tuple[str, Distribution, np.ndarray]]:
        """The name, distribution and columns of each vector parameter or correlated block."""
        names, edges, found = self.names, self.product.edges, []
        for group, own in zip(self.product.groups, self.product.places):
            if isinstance(group, Block):
                found.append((group.name, group.dist, edges[list(own)]))
        dists = self.blocks if any(self.product.shapes) else ()
        vectors = ((i, dist) for i, dist in enumerate(dists) if dist.shape)
        return found + [(names[i], dist, np.arange(edges[i], edges[i + 1])) for i, dist in vectors]

    @property
    def families(self) -> dict[str, np.ndarray]:
        """Groups of related columns: each joint block, and names that differ only in digits."""
        stems = np.array([re.sub(r"\d+", "#", label) for label in self.labels], object)
        for name, _, columns in self.joint:
            stems[columns] = name or stems[columns]
        found = collections.defaultdict(list)
        for column, stem in enumerate(stems):
            found[stem].append(column)
        return {stem: np.array(columns) for stem, columns in found.items()}

    def equals(self, other: "Prior") -> Flag:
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
        return int(self.product.edges[-1])

    @property
    def labels(self) -> list[str]:
        """A name for each latent coordinate: "k", or "k[0]", "k[1]" for a vector."""
        return [x for pair in zip(self.names, self.product.shapes) for x in indexed(*pair)]

    def from_normal(self, latent: Float[Array, " p"]) -> Float[Array, " p"]:
        """One latent vector as physical values, in the order of `labels`."""
        return self.product.apply("from_normal", latent)

    def to_normal(self, values: Float[Array, " p"]) -> Float[Array, " p"]:
        """Invert `from_normal`."""
        latent = self.product.apply("to_normal", values)
        return jnp.where(jnp.isinf(latent), jnp.sign(latent) * _LATENT_BOUND, latent)

    def to_physical(self, latent: Float[Array, " p"]) -> PyTree:
        """One latent vector as parameters with the prior's structure."""
        return self.unflatten(self.from_normal(latent))

    def to_latent(self, parameters: PyTree) -> Float[Array, " p"]:
        """Invert `to_physical`."""
        return self.to_normal(self.flatten_one(parameters))

    def features(self, latent: Float[Array, " p"]) -> Float[Array, " p"]:
        """One latent vector in the coordinates that emulators learn from."""
        return self.product.apply("feature", latent)

    def smoothed(self, latent: Float[Array, " p"]) -> Float[Array, " p"]:
        """Multiply a latent vector by LᵀL, where L Lᵀ is the prior's correlation matrix."""
        return self.product.apply("smoothed", latent)

    def by_name(self, parameters: PyTree) -> dict[str, Any]:
        """The leaves of parameters that have the prior's structure, or are keyed by their paths."""
        declared = set(self.whole.names)
        if hasattr(parameters, "keys"):  # a dict, or a data frame
            if is_from("pandas", parameters) and any(self.product.shapes):
                parameters = self._gathered(parameters)
            if self.is_dict or declared.issuperset(parameters.keys()):
                parameters = {name: parameters[name] for name in parameters.keys()}  # noqa: SIM118
                flat = declared.issuperset(parameters)
                return parameters if flat else leaves_by_name(parameters, declared)
        elif self.is_dict:
            raise TypeError(f"Parameters must be a dict with the keys {list(self.names)}.")
        return leaves_by_name({ROOT: parameters}, declared)

    def _gathered(self, frame: Any) -> Any:
        """Join a data frame's columns, such as k[0] and k[1], into one parameter k."""
        if not (labels := set(self.labels)) <= set(frame.keys()):
            return frame
        return {name: frame[name] for name in set(frame.keys()) - labels} | {
            name: frame[indexed(name, shape) if shape else name]
            for name, shape in zip(self.names, self.product.shapes)
        }

    def unpack(self, parameters: PyTree) -> list[Array]:
        """The values of `parameters` in the order of `names`."""
        given = self.by_name(parameters)
        if given.keys() - self.fixed.keys() - dict(self.settings).keys() != set(self.names):
            raise ValueError(
                f"The parameters have keys {list(given)}, the prior has {list(self.names)}."
            )
        return [given[name] for name in self.names]

    def _bare(self, parts: list[Any]) -> list[Any]:
        """Strip the labels from the parameters' values, after ordering each as its prior is."""
        if not any(self.product.shapes) or all(map(eqx.is_array, parts)):
            return parts
        return list(map(entries_in_order, self.names, self.blocks, parts))

    def physical_values(self, latent: Float[Array, "*rows p"]) -> Float[Array, "*rows p"]:
        """`from_normal` over any leading axes; in NumPy and float64, unless traced."""
        rows = over_rows(Prior.from_normal, self, latent.reshape(-1, self.size))
        return rows.reshape(latent.shape)

    def physical_rows(self, latent: Array) -> PyTree:
        """`to_physical` over any leading axes; in NumPy and float64, unless traced."""
        return self.unflatten(self.physical_values(latent))

    def members(self, latent: Array) -> list[PyTree]:
        """Each row as one member's parameters, in NumPy values that the caller may change."""
        members = map(self.member, self.physical_values(latent))
        return list(map(unshared, members) if self.has_fixed_arrays else members)

    @property
    def has_fixed_arrays(self) -> bool:
        """Whether members share values that could be changed in place."""
        return any(isinstance(value, np.ndarray) for value in self.fixed.values())

    def latent_rows(self, parameters: PyTree, strict: bool = True) -> Float[Array, "n p"]:
        """`to_latent` over one leading axis. Impossible values are NaN, or refused if `strict`."""
        given = self.by_name(parameters)
        for name in self.fixed.keys() & given.keys():
            value = real_array(name, given[name])
            if not is_traced(value, self) and not np.allclose(value, self.fixed[name], atol=0):
                raise ValueError(
                    f"{name!r} is fixed at {self.fixed[name]}, but these runs have other values."
                )
        parts = self._bare(by_run(self.unpack(parameters), None, None)[0])
        parts = list(map(real_array, self.names, parts))
        for name, shape, x in zip(self.names, self.product.shapes, parts):
            if x.ndim == 0 or x.shape != parts[0].shape[:1] + shape:
                raise ValueError(
                    f"{name!r} has shape {x.shape}; expected one row of shape {shape} "
                    "for each member, and as many rows as the other parameters have."
                )
        values = self._joined(parts)
        latent, xp = over_rows(Prior.to_normal, self, values), namespace(self, values)
        for factor in 1 - _FLOAT32, 1 + _FLOAT32:  # a value on a bound may be rounded past it
            if not is_traced(latent) and np.isnan(latent).any():
                nudged = over_rows(Prior.to_normal, self, factor * values)
                latent = np.where(np.isnan(latent), nudged, latent)
        latent = xp.where(xp.isfinite(values), latent, np.nan)
        if strict and not is_traced(latent):
            for row, column in np.argwhere(np.isnan(latent))[:1]:
                raise ValueError(
                    f"{self.labels[column]!r} in row {row} is not finite or lies outside its prior."
                )
        return latent

    def flatten(self, parameters: PyTree) -> Array:
        """Parameters, with any leading axes, as columns in the order of `labels`."""
        return self._joined(self._bare(self.unpack(parameters)))

    def flatten_one(self, parameters: PyTree) -> Array:
        """`flatten` for one member."""
        parts = [namespace(x).asarray(x, float) for x in self._bare(self.unpack(parameters))]
        for name, shape, x in zip(self.names, self.product.shapes, parts):
            if x.shape != shape:
                raise ValueError(
                    f"{name!r} has shape {x.shape}, but its prior has shape {shape}. "
                    "Use jax.vmap for several members."
                )
        return self._joined(parts)

    def unflatten(self, values: Array) -> PyTree:
        """Invert `flatten`."""
        return self._filled(self.inferred, self._split(values))

    def _joined(self, parts: list[Array]) -> Array:
        xp, shapes = namespace(parts), self.product.shapes
        if not any(shapes):
            return xp.stack(parts, axis=-1)
        columns = [
            xp.reshape(x, (*np.shape(x)[: np.ndim(x) - len(shape)], math.prod(shape)))
            for shape, x in zip(shapes, parts)
        ]
        return xp.concatenate(columns, axis=-1)

    def _split(self, values: Array) -> list[Array]:
        xp, shapes = (jnp if isinstance(values, jax.Array) else np), self.product.shapes
        if not any(shapes):  # one operation, for what may be thousands of names
            return list(jnp.unstack(values, axis=-1) if xp is jnp else xp.moveaxis(values, -1, 0))
        parts = zip(shapes, xp.split(values, self.product.edges[1:-1], axis=-1))
        return [x.reshape(values.shape[:-1] + shape)[()] for shape, x in parts]


def entries_in_order(name: str, dist: Distribution, value: Any) -> Any:
    """A vector's entries in the order of its prior, by their labels or by names such as k[0]."""
    if not dist.shape or not hasattr(value, "ndim"):
        return value
    columns, (own, values) = indexed(name, dist.shape), labelled(value, value.ndim - 1)
    labels: Labels = headed(columns)
    if dist.entry_labels is not None and set(own or ()) != set(columns):
        own, values = labelled(value, max(value.ndim - len(dist.shape), 0))
        labels = dist.entry_labels
    # Names such as k[0] are ours. Unless the value uses them, the prior has no labels to match.
    is_named = len(own or ()) == len(columns) and {*map(plain, own or ())} & {*map(plain, columns)}
    if own is None or (dist.entry_labels is None and not is_named):
        return axes_of(value)[1]
    order = places(repr(name), own, labels, "its prior")
    return values[..., order].reshape(*values.shape[:-1], *dist.shape)


def _is_setting(path: KeyPath, value: Any) -> bool:
    """Whether this leaf is a module's setting, such as a function, and not a parameter."""
    is_function = callable(value) and not isinstance(value, type)
    if isinstance(path[-1], DictKey):
        return value is None and len(path) > 1
    return value is None or is_function or isinstance(path[-1], GetAttrKey)
