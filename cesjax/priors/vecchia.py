"""A square root of a large covariance matrix, in memory and time that are linear in its size.

The points are ordered from coarse to fine, and each is drawn given only its nearest predecessors
(Vecchia, 1988; Guinness, 2018). Unlike a circulant embedding, this root is square and has an
inverse, and the points need not form a grid.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from cesjax._base.tracing import Array

Sweep = Callable[["Vecchia", Array], Array]

_NEIGHBOURS = 40  # correlations are then right to about 0.01 in a plane
_AT_ONCE = 2048  # points whose neighbours' covariances are held together
_TIE_BREAK = 1e-6  # of the finest spacing: so that rounding cannot change which points are nearest


class Vecchia(eqx.Module):
    """L = (I − W)⁻¹ diag(sd). Row i of W holds the weights of point i's neighbours."""

    neighbours: Int[Array, "n m"]
    weights: Float[Array, "n m"]  # zero where a point has too few predecessors
    sd: Float[Array, " n"]  # given the neighbours
    steps: Int[Array, "steps width"]  # points that can be drawn together, padded with n

    @classmethod
    def of(cls, places: Array, covariances: Callable[[Array], Array]) -> "Vecchia":
        """Build the root for points at `places`.

        `covariances` maps rows of point indices to the covariance matrix of each row.
        """
        # This generator's stream is frozen, and stored latent vectors depend on it.
        random, count = np.random.RandomState(0), len(places)
        places = places - places.min(axis=0)
        places /= places.max() or 1
        places += _TIE_BREAK / count * random.random_sample(places.shape)
        order = np.lexsort((random.random_sample(count), _levels(places)))
        neighbours = np.empty((count, _NEIGHBOURS), np.int32)
        neighbours[order] = np.append(order, -1)[_predecessors(places[order])]
        weights, sd = np.empty(neighbours.shape), np.empty(count)
        for rows in np.array_split(np.arange(count), -(-count // _AT_ONCE)):
            members = np.column_stack([neighbours[rows], rows])
            real = (members >= 0)[:, None] & (members >= 0)[..., None]
            joint = np.where(real, covariances(members), np.eye(_NEIGHBOURS + 1))
            weights[rows] = np.linalg.solve(joint[:, :-1, :-1], joint[:, :-1, -1:])[..., 0]
            with np.errstate(invalid="ignore"):
                sd[rows] = np.sqrt(joint[:, -1, -1] - np.vecdot(weights[rows], joint[:, -1, :-1]))
        return cls(np.maximum(neighbours, 0), weights, sd, _steps(order, neighbours))

    def _innovations(self, x: Array) -> Array:
        # A neighbour at a time: under `vmap`, all at once would take 40 times the draws' memory.
        def less(total: Array, one: tuple[Array, Array]) -> tuple[Array, None]:
            return total - one[0] * jnp.asarray(x)[one[1]], None

        return jax.lax.scan(less, x, (self.weights.T, self.neighbours.T))[0]

    def rows(self, points: Array, ndim: int) -> tuple[Array, Array]:
        """These points' neighbours, and their weights for values with this many axes."""
        found = [jnp.take(x, points, 0, mode="clip") for x in (self.neighbours, self.weights)]
        return found[0], jnp.expand_dims(found[1], range(2, ndim + 1))

    def times(self, u: Array) -> Array:
        # JAX's own transpose of the sweep would go through the whole vector at every step.
        solves = (lambda _, x: _forward(self, x)), (lambda _, x: _backward(self, x))
        return jax.lax.custom_linear_solve(self._innovations, jnp.multiply(self.sd, u), *solves)

    def transpose_times(self, x: Array) -> Array:
        return self.sd * _backward(self, jnp.asarray(x))

    def solve(self, x: Array) -> Array:
        return self._innovations(x) / self.sd


def _batched_last(sweep: Sweep) -> Sweep:
    """Make `vmap` put its axis last, so that each neighbour's values lie side by side."""
    wrapped = jax.custom_batching.custom_vmap(sweep)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], root: Vecchia, x: Array) -> tuple[Array, bool]:
        if not any(jax.tree.leaves(batched[0])):
            return jnp.moveaxis(wrapped(root, jnp.moveaxis(x, 0, -1)), -1, 0), True

        def stacked(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))

        return jax.lax.map(
            lambda one: wrapped(*one), jax.tree.map(stacked, [root, x], batched)
        ), True

    return wrapped


@_batched_last
def _forward(root: Vecchia, x: Array) -> Array:
    """(I − W)⁻¹ x"""

    def step(x: Array, rows: Array) -> tuple[Array, None]:
        neighbours, weights = root.rows(rows, x.ndim)
        return jnp.asarray(x).at[rows].add(
            jnp.sum(weights * x[neighbours], axis=1), mode="drop"
        ), None

    return jax.lax.scan(step, x, root.steps)[0]


@_batched_last
def _backward(root: Vecchia, x: Array) -> Array:
    """(I − W)⁻ᵀ x"""

    def step(x: Array, rows: Array) -> tuple[Array, None]:
        neighbours, weights = root.rows(rows, x.ndim)
        own = jnp.asarray(x).at[rows].get(mode="fill", fill_value=0)
        return jnp.asarray(x).at[neighbours].add(weights * own[:, None]), None

    return jax.lax.scan(step, x, root.steps, reverse=True)[0]


def _levels(places: Array) -> np.ndarray:
    """Each point's level in a coarse-to-fine order: the first lattice with a node nearest to it."""
    levels, finest = np.full(len(places), np.inf), int(np.log2(len(places))) + 2
    for level in range(finest):
        nodes = np.round(places * 2**level)
        offsets = np.sum((places * 2**level - nodes) ** 2, axis=1)
        order = np.lexsort((offsets, np.isinf(levels), *nodes.T))
        first = order[np.append(True, np.diff(nodes[order], axis=0).any(axis=1))]
        levels[first] = np.minimum(levels[first], level)
    return levels


def _predecessors(places: Array) -> np.ndarray:
    """For each point, the nearest of those before it; −1 where there are too few."""
    from scipy.spatial import KDTree  # slow to import

    found, start = np.full((len(places), _NEIGHBOURS), -1), 1
    while start < len(places):
        # Four in five of the tree's points precede each of these, so twice as many are enough.
        end = min(start + 1 + start // 4, len(places))
        nearest = KDTree(places[:end]).query(places[start:end], min(end, 2 * _NEIGHBOURS))[1]
        nearest[nearest >= np.arange(start, end)[:, None]] = -1
        kept = np.argsort(nearest < 0, axis=1, kind="stable")[:, :_NEIGHBOURS]
        found[start:end, : kept.shape[1]] = np.take_along_axis(nearest, kept, axis=1)
        start = end
    return found


def _steps(order: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Rows of points, each of whose neighbours all lie in earlier rows."""
    depth = np.zeros(len(order) + 1, int)  # the last entry is that of a missing neighbour
    for point in order:
        depth[point] = depth[neighbours[point]].max() + 1
    sizes = np.bincount(depth[:-1])[1:]
    width = -(-len(order) // (2 * len(sizes)))  # so padding adds at most a half
    levels = np.split(np.argsort(depth[:-1], kind="stable"), np.cumsum(sizes)[:-1])
    padded = [np.append(x, np.full(-len(x) % width, len(order))) for x in levels]
    return np.concatenate(padded).reshape(-1, width).astype(np.int32)
