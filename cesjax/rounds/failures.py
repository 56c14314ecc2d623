"""Whether runs fail by chance, or in a region that reaches into the posterior.

A failed run is repeated if it lies there. It was chance if the repeat works.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from jaxtyping import Bool, Float

from cesjax.rounds.error import REPLICATE_DISTANCE, TINY
from cesjax.rounds.geometry import nearest, squared_distances, standardised
from cesjax.rounds.log import RunLog

_LEAST_RECOVERIES = 3  # before failures are put down to chance
_LEAST_FAILURES = 3  # at one place, before that is put down to a region
_MOST_COMPARED = 2048  # runs, in and about the posterior: each is compared with all the others
_BY_CHANCE = 1e-3  # that failures follow the parameters as closely without a cause


class Failures(NamedTuple):
    """Each array has a row for each run of the log."""

    share: Float[Array, ""]  # of the posterior, that may lie where runs fail
    certain_share: Float[Array, ""]
    is_certain: Bool[Array, " capacity"]  # whether runs have failed there too often for chance
    to_repeat: Float[Array, " capacity"]  # the share that is in doubt because of this run


def locate_failures(
    log: RunLog, works: Bool[Array, " capacity"], particles: Float[Array, "m p"], can_repeat: bool
) -> Failures:
    """Without repeats, a failed run's nearest neighbour stands in for one."""
    if len(works) > _MOST_COMPARED:
        distances, own = (
            jnp.sum(standardised(x, particles) ** 2, axis=1) for x in (log.latent, particles)
        )
        beyond = jnp.where(log.told, jnp.maximum(distances, own.max()), jnp.inf)
        rows = jnp.lexsort((np.random.default_rng(0).random(len(works)), beyond))[:_MOST_COMPARED]
        some = locate_failures(
            jax.tree.map(lambda x: x[rows], log), works[rows], particles, can_repeat
        )
        each = (jnp.zeros(len(works), x.dtype).at[rows].set(x) for x in some[2:])
        return Failures(*some[:2], *each)
    runs, failed = standardised(log.latent, particles), log.told & ~works
    is_same = (squared_distances(runs, runs) < REPLICATE_DISTANCE**2) & log.told
    has_recovered, failures = (is_same & works).any(axis=1), jnp.sum(is_same & failed, axis=1)
    if can_repeat:
        recovered, relapsed = has_recovered, ~has_recovered & (failures > 1)
    else:
        recovered = works[nearest(runs, runs, log.told & ~jnp.eye(len(runs), dtype=bool))]
        relapsed = ~recovered
    recoveries, relapses = (jnp.sum(failed & x) for x in (recovered, relapsed))
    by_chance = (recoveries >= jnp.maximum(_LEAST_RECOVERIES, relapses)) & _is_level(log, failed)

    closest = nearest(standardised(particles, particles), runs, log.told)
    shares = jnp.bincount(closest, length=len(runs)) / len(particles)
    is_certain = failed & ~has_recovered & (failures >= _LEAST_FAILURES)
    is_doubtful = failed & ~has_recovered & ~is_certain & (~by_chance | (failures > 1))
    certain = shares @ is_certain
    return Failures(certain + shares @ is_doubtful, certain, is_certain, shares * is_doubtful)


def _is_level(log: RunLog, failed: Bool[Array, " capacity"]) -> Bool[Array, ""]:
    """Whether a regression finds no trend in the failures, which neighbours may not show."""
    told, rate = log.told[:, None], jnp.mean(failed, where=log.told)
    terms = jnp.hstack([log.latent, log.latent**2])
    axes = jnp.linalg.qr(told * (terms - jnp.mean(terms, axis=0, where=told))).Q
    chi_square = jnp.sum((log.told * (failed - rate) @ axes) ** 2) / (rate * (1 - rate) + TINY)
    return gammaincc(axes.shape[1] / 2, chi_square / 2) > _BY_CHANCE
