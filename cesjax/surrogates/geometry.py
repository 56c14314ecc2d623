"""Distances and directions, in the units of a cloud of posterior particles."""

import numpy as np

from cesjax.tracing.precision import least_scale
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace

_PAIRS_AT_ONCE = 4_000_000  # 32 MB of distances


def whitening(points: AnyArray) -> AnyArray:
    """W such that `points @ W` are uncorrelated with unit variance, widest axis first."""
    xp, scale = namespace(points), points.std(axis=0) + least_scale(points)
    _, spread, axes = xp.linalg.svd((points - points.mean(axis=0)) / scale, full_matrices=False)
    return axes.T * len(points) ** 0.5 / xp.maximum(spread, 1e-12) / scale[:, None]


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """R such that RᵀR is the covariance, which may be singular and in very mixed units."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0)) + 1e-100
    values, axes = np.linalg.eigh(np.clip(covariance / sd / sd[:, None], -1, 1))
    return (axes * np.sqrt(np.maximum(values, 0))).T * sd


def directions(points: AnyArray, most: int | None = None) -> AnyArray:
    """As columns: the parameters and the principal axes, or the `most` narrowest of each."""
    xp = namespace(points)
    parameters = xp.eye(points.shape[1])[:, points.std(axis=0).argsort()]
    return xp.hstack([parameters[:, :most], whitening(points)[:, ::-1][:, :most]])


def neighbours(points: np.ndarray, places: np.ndarray, count: int = 1) -> np.ndarray:
    """For each place, the indices of the `count` nearest points, in no order.

    By matrix products, since a k-d tree is far slower in tens of dimensions.
    """
    halves, count = np.sum(points**2, axis=1) / 2, min(count, len(points))
    blocks = np.array_split(places, 1 + len(places) * len(points) // _PAIRS_AT_ONCE)
    return np.vstack(
        [np.argpartition(halves - x @ points.T, count - 1)[:, :count].copy() for x in blocks]
    )


class Metric:
    """Coordinates that make the posterior of the simulator's parameters standard."""

    def __init__(self, particles: np.ndarray) -> None:
        self.centre, self.whiten = particles.mean(axis=0), whitening(particles)

    def standard(self, latent: np.ndarray) -> np.ndarray:
        return (latent[:, : len(self.centre)] - self.centre) @ self.whiten

    def neighbours(
        self, points: np.ndarray, latent: np.ndarray, count: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `latent`, the distances and indices of the `count` nearest `points`."""
        points, latent = self.standard(points), self.standard(latent)
        indices = neighbours(points, latent, count)
        return np.linalg.norm(points[indices] - latent[:, None], axis=2), indices

    def nearest(self, points: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return self.neighbours(points, latent)[1][:, 0]
