"""Distances and directions, in the units of a cloud of particles."""

import numpy as np
from jaxtyping import Bool, Float, Int

from cesjax._base.linalg import principal_axes
from cesjax._base.precision import least_scale
from cesjax._base.tracing import Array, namespace, special_functions

TINY = 1e-200  # it keeps a ratio of zeros finite

_WATCHED = 32  # parameters, and as many principal axes: those that the data narrow most

Points = Float[Array, "_ p"]


def squared_distances(a: Points, b: Points) -> Float[Array, "m n"]:
    """By a matrix product, so they are exact only near the origin."""
    return (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * a @ b.T


def nearest(places: Points, points: Points, allowed: Bool[Array, "*m n"]) -> Int[Array, " m"]:
    """For each place, the index of the nearest point that is allowed."""
    distances = squared_distances(places, points)
    return namespace(distances).where(allowed, distances, np.inf).argmin(axis=1)


def whitening(cloud: Points) -> Float[Array, "p p"]:
    """W such that `cloud @ W` are uncorrelated with unit variance, widest axis first."""
    xp, scale = namespace(cloud), cloud.std(axis=0) + least_scale(cloud)
    spread, axes = principal_axes((cloud - cloud.mean(axis=0)) / scale)
    return axes.T * len(cloud) ** 0.5 / xp.maximum(spread, 1e-12) / scale[:, None]


def standardised(points: Points, cloud: Points) -> Points:
    """The points in the coordinates that give the cloud mean zero and covariance I."""
    return (points - cloud.mean(axis=0)) @ whitening(cloud)


def directions(cloud: Points) -> Float[Array, "p directions"]:
    """Up to 32 parameter axes and 32 principal axes, the narrowest, as columns."""
    xp = namespace(cloud)
    parameters = xp.eye(cloud.shape[1])[:, cloud.std(axis=0).argsort()]
    return xp.hstack([parameters[:, :_WATCHED], whitening(cloud)[:, -_WATCHED:]])


def moment_statistics(points: Points, cloud: Points) -> Float[Array, "statistics m"]:
    """Statistics of `points` whose means measure shifts in the `cloud`'s means and log sds.

    They are z and (z² − 1)/2, where z is the normal score along each of the cloud's `directions`.
    """
    xp, axes = namespace(points, cloud), directions(cloud)
    ordered, values = xp.sort(cloud @ axes, axis=0).T, (points @ axes).T
    ranks = xp.vectorize(xp.searchsorted, signature="(n),(m)->(m)")(ordered, values)
    normal = special_functions(ranks).ndtri((ranks + 0.5) / (len(cloud) + 1))
    return xp.vstack([normal, (normal**2 - 1) / 2])


def covariance_root(covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """R such that RᵀR is the covariance, which may be singular and in very mixed units."""
    xp = namespace(covariance)
    sd = xp.sqrt(xp.maximum(covariance.diagonal(), TINY))
    values, axes = xp.linalg.eigh(xp.clip(covariance / sd / sd[:, None], -1, 1))
    return (axes * xp.sqrt(xp.maximum(values, 0))).T * sd


def masked_median(values: Float[Array, " n"], mask: Bool[Array, " n"]) -> Array:
    xp = namespace(values, mask)
    return xp.sort(xp.where(mask, values, np.inf))[mask.sum() // 2]
