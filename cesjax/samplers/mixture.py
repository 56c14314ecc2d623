"""A mixture fitted to a cloud of points, as a proposal that follows ridges and separate modes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from cesjax._base.precision import by_precision
from cesjax._base.random import normal
from cesjax._base.tracing import Array, PyTree

_MOST_COMPONENTS = 8
_EM_STEPS = 8
_POINTS_PER_DIMENSION = 8  # that a component needs for its covariance
_BRIDGE_DRAWS = 2000
_BRIDGE_STEPS = 20


class Mixture(NamedTuple):
    """Student-t components: heavier in the tails than what they were fitted to."""

    shares: Float[Array, " c"]
    means: Float[Array, "c p"]
    factors: Float[Array, "c p p"]  # lower triangular
    inverses: Float[Array, "c p p"]

    @property
    def degrees(self) -> int:
        return 3 + self.means.shape[1]

    def draw(self, key: Array) -> Float[Array, " p"]:
        (pick_key, normal_key), size = jax.random.split(key), self.means.shape[1]
        index = jnp.sum(jax.random.uniform(pick_key) > jnp.cumsum(self.shares)[:-1])
        direction, mixing = jnp.split(normal(normal_key, (size + self.degrees,)), [size])
        return self.means[index] + self.factors[index] @ direction / jnp.sqrt(jnp.mean(mixing**2))

    def component_log_densities(self, point: Float[Array, " p"]) -> Float[Array, " c"]:
        size, degrees = len(point), self.degrees
        distance = jnp.sum(jnp.einsum("cij,cj->ci", self.inverses, point - self.means) ** 2, axis=1)
        constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2)
        constant -= size / 2 * math.log(degrees * math.pi)
        log_dets = jnp.log(jnp.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        tails = (degrees + size) / 2 * jnp.log1p(distance / degrees)
        return jnp.log(self.shares) + constant - log_dets - tails

    def log_density(self, point: Float[Array, " p"]) -> Float[Array, ""]:
        return jax.nn.logsumexp(self.component_log_densities(point))


def fit_mixture(points: Float[Array, "n p"]) -> Mixture:
    """A few steps of expectation–maximisation, from clusters about far-apart points."""
    count, size = points.shape
    components = max(1, min(_MOST_COMPONENTS, count // (_POINTS_PER_DIMENSION * size)))
    identity = jnp.eye(size)

    def maximise(membership: Array) -> Mixture:
        weights = membership.sum(axis=0) + 1e-6
        means = membership.T @ points / weights[:, None]
        offsets = points - means[:, None]
        scatter = jnp.einsum("nc,cni,cnj->cij", membership, offsets, offsets)
        # A small cluster borrows the clusters' common shape.
        pooled = scatter.sum(axis=0) / count
        covariances = (scatter + size * pooled) / (weights[:, None, None] + size)
        jitter = by_precision(points, 1e-12, 1e-5)
        factors = jnp.linalg.cholesky(covariances * (1 + jitter * identity) + 1e-28 * identity)
        inverses = solve_triangular(factors, jnp.broadcast_to(identity, factors.shape), lower=True)
        return Mixture((weights + 4) / (weights + 4).sum(), means, factors, inverses)

    def improve(carry: PyTree, _: None) -> tuple[PyTree, None]:
        mixture = maximise(carry[0])
        return (jax.nn.softmax(jax.vmap(mixture.component_log_densities)(points)), mixture), None

    def add_centre(nearest: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        # Not the very farthest, which would make a cluster of each outlier.
        centre = points[jax.lax.top_k(nearest, max(1, count // 50))[1][-1]]
        distances = jnp.sum((points - centre) ** 2, axis=1)
        return jnp.minimum(nearest, distances), distances

    _, distances = jax.lax.scan(add_centre, jnp.full(count, jnp.inf), length=components)
    membership = jax.nn.one_hot(distances.argmin(axis=0), components, dtype=points.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(maximise, membership))
    return jax.lax.scan(improve, (membership, blank), length=_EM_STEPS)[0][1]


def bridge_evidence(
    key: Array,
    log_density: Callable[[Array], Array],
    mixture: Mixture,
    positions: Float[Array, "chains draws p"],
) -> Float[Array, ""]:
    """The log integral of a density, by bridge sampling (Meng and Wong, 1996) from its draws."""
    inside = positions.reshape(-1, positions.shape[-1])
    inside = inside[:: -(-len(inside) // _BRIDGE_DRAWS)]
    points = jnp.concatenate([inside, jax.vmap(mixture.draw)(jax.random.split(key, len(inside)))])
    log_ratios = jax.vmap(lambda u: log_density(u) - mixture.log_density(u))(points).reshape(2, -1)

    def bridge(_: int, log_evidence: Array) -> Array:
        chain_side = jax.nn.logsumexp(jax.nn.log_sigmoid(log_evidence - log_ratios[0]))
        mixture_side = jax.nn.logsumexp(jax.nn.log_sigmoid(log_ratios[1] - log_evidence))
        return log_evidence + mixture_side - chain_side

    return jax.lax.fori_loop(0, _BRIDGE_STEPS, bridge, log_ratios[0].mean())
