"""Distances and medians, for rows that may be masked."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from cesjax.surrogates.geometry import whitening


def squared_distances(a: Float[Array, "m p"], b: Float[Array, "n p"]) -> Float[Array, "m n"]:
    """By a matrix product, so they are exact only near the origin."""
    return jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1) - 2 * a @ b.T


def standardised(points: Float[Array, "n p"], cloud: Float[Array, "m p"]) -> Float[Array, "n p"]:
    """The points in the coordinates that give the cloud mean zero and covariance I."""
    return (points - cloud.mean(axis=0)) @ whitening(cloud)


def nearest(
    places: Float[Array, "m p"], points: Float[Array, "n p"], allowed: Bool[Array, "*m n"]
) -> Int[Array, " m"]:
    """For each place, the index of the nearest point that is allowed."""
    return jnp.where(allowed, squared_distances(places, points), jnp.inf).argmin(axis=1)


def masked_median(values: Float[Array, " n"], mask: Bool[Array, " n"]) -> Float[Array, ""]:
    return jnp.sort(jnp.where(mask, values, jnp.inf))[mask.sum() // 2]
