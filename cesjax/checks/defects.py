"""Signs that the simulator itself goes wrong: a region where it fails, and outputs that repeat."""

from typing import NamedTuple

import numpy as np

from cesjax.stages.runs import Runs
from cesjax.surrogates.gaps import patterns_of
from cesjax.surrogates.geometry import neighbours
from cesjax.surrogates.surrogate import Surrogate

_BY_CHANCE = 5e-4  # the chance that so many neighbouring runs fail without a cause
_MOST_COMPARED = 256  # runs of each kind, those nearest the posterior
_TOUCHING = 1e-3  # in posterior sd: hulls that come closer than this overlap
_LEAST_REPEATS = 4
_MOST_TESTED = 4096  # runs, for whether failures cluster
_SHUFFLES = 100  # so chance passes for a region about one time in fifty


class Failing(NamedTuple):
    share: float  # of the posterior, whose nearest run failed
    untried: np.ndarray  # particles that may lie where runs fail, the farthest out first
    untried_share: float


def fail_at_random(latent: np.ndarray, lost: np.ndarray) -> bool:
    """Whether failures that cannot be repeated lie among the runs as chance would put them.

    A small region shows in the runs' nearest neighbours; and a large one, even in many dimensions,
    in a regression on the parameters and their squares. Both are compared with shuffled runs.
    """
    latent, lost, random = latent[:_MOST_TESTED], lost[:_MOST_TESTED], np.random.default_rng(0)
    if lost.any(axis=1).sum() < _LEAST_REPEATS:
        return False
    patterns = np.transpose([pattern for pattern, _ in patterns_of(lost)[:_MOST_COMPARED]])
    centred, terms = patterns - patterns.mean(axis=0), np.hstack([latent, latent**2])
    pairs, axes = neighbours(latent, latent, 2), np.linalg.qr(terms - terms.mean(axis=0)).Q

    def clustering(x: np.ndarray) -> list[float]:
        return [x[pairs].prod(axis=1).sum(), np.sum((axes.T @ x) ** 2)]

    by_chance = [clustering(random.permutation(centred)) for _ in range(_SHUFFLES)]
    return bool((np.array(clustering(centred)) <= np.max(by_chance, axis=0)).all())


def failing_region(
    surrogate: Surrogate, latent: np.ndarray, lost: np.ndarray, sporadic: bool
) -> Failing:
    """Measure how much of the posterior lies where runs fail.

    If runs also fail by chance, more of the nearest must lack an output than chance explains.

    Otherwise the region's edge may lie anywhere between the failed runs and those that worked.
    """
    particles, metric, is_failed = surrogate.particles, surrogate.metric, lost.sum(axis=1) > 0
    if not is_failed.any():
        return Failing(0.0, particles[:0], 0.0)
    if sporadic:
        patterns = np.array([pattern for pattern, _ in patterns_of(lost)])
        counts = np.ceil(np.log(_BY_CHANCE / len(patterns)) / np.log(patterns.mean(axis=1)))
        distances, nearest = metric.neighbours(latent, particles, int(counts.max()))
        nearest = np.take_along_axis(nearest, distances.argsort(axis=1), axis=1)
        inside = [x[nearest[:, : int(count)]].all(axis=1) for x, count in zip(patterns, counts)]
        return Failing(float(np.any(inside, axis=0).mean()), particles[:0], 0.0)
    share = float(is_failed[metric.nearest(latent, particles)].mean())
    if is_failed.all():
        return Failing(share, particles[:0], 0.0)
    worked, failed = latent[~is_failed], latent[is_failed]
    between = _separating(metric.standard(worked), metric.standard(failed))
    axes = np.eye(latent.shape[1])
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
    from scipy.optimize import nnls  # slow to import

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
