"""Signs that the simulator itself goes wrong: a region where it fails, and outputs that repeat."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from cesjax.stages.runs import Runs
from cesjax.surrogates.surrogate import Surrogate

_BY_CHANCE = 5e-4  # the chance that so many neighbouring runs fail without a cause
_MOST_COMPARED = 256  # runs of each kind, those nearest the posterior
_TOUCHING = 1e-3  # in posterior sd: hulls that come closer than this overlap
_LEAST_REPEATS = 4


class Failing(NamedTuple):
    share: float  # of the posterior, whose nearest run failed
    untried: np.ndarray  # particles that may lie where runs fail, the farthest out first
    untried_share: float


def failing_region(surrogate: Surrogate, runs: Runs, sporadic: bool) -> Failing:
    """Where runs also fail by chance, so many of the nearest must have failed that it is no chance.

    Otherwise the region's edge may lie anywhere between the failed runs and those that worked.
    """
    particles, metric = surrogate.particles, surrogate.metric
    if not runs.failed.any():
        return Failing(0.0, particles[:0], 0.0)
    count = int(np.ceil(np.log(_BY_CHANCE) / np.log(runs.failed.mean()))) if sporadic else 1
    nearest = metric.neighbours(runs.latent, particles, count)[1]
    share = float(runs.failed[nearest].all(axis=1).mean())
    if sporadic:
        return Failing(share, particles[:0], 0.0)
    worked, failed = runs.latent[~runs.failed], runs.latent[runs.failed]
    between = _separating(metric.standard(worked), metric.standard(failed))
    axes = np.eye(runs.prior.size)
    axes = np.hstack([axes, -axes, metric.whiten @ between])
    edge = (worked @ axes).max(axis=0)
    beyond = (particles[:, : len(axes)] @ axes - edge) * ((failed @ axes).max(axis=0) > edge)
    worst = beyond[:, np.sum(beyond > 0, axis=0).argmax()]
    untried = particles[np.argsort(-worst)[: np.sum(worst > 0)]]
    return Failing(share, untried, len(untried) / len(particles))


def _separating(worked: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """As columns, the directions that best part the runs that worked from the nearest that failed.

    Each joins the closest points of two convex hulls: of the former, and of 1, 2, 4, … failed runs.
    """
    worked, failed = (
        x[np.argsort(np.sum(x**2, axis=1))[:_MOST_COMPARED]] for x in (worked, failed)
    )
    found, size = [], worked.shape[1]
    for count in 2 ** np.arange((len(failed) - 1).bit_length() + 1):
        points = np.vstack([-worked, failed[:count]]).T
        is_failed = np.arange(points.shape[1]) >= len(worked)
        heavy = np.abs(points).max() / _TOUCHING  # so that each hull's weights add up to one
        system = np.vstack([points, heavy * is_failed, heavy * ~is_failed])
        weights, gap = nnls(system, np.append(np.zeros(size), [heavy, heavy]), maxiter=100_000)
        if gap > _TOUCHING:
            found.append(points @ weights)
    return np.reshape(found, (-1, size)).T


def identical_share(runs: Runs, repeats: np.ndarray) -> float:
    """The share of the working runs that gave exactly what a run at other parameters gave.

    The rows of `repeats` were made next to other runs on purpose, and are left out.
    """
    runs = runs[~runs.failed & ~np.isin(np.arange(len(runs)), repeats)]
    places: dict[int, set[bytes]] = {}
    for latent, output in zip(runs.latent, runs.outputs):
        places.setdefault(hash(output.tobytes()), set()).add(latent.tobytes())
    count = sum(len(group) for group in places.values() if len(group) > 1)
    return count / len(runs) if count >= _LEAST_REPEATS else 0.0
