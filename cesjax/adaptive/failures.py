"""Whether runs fail by chance, or in a region that reaches into the posterior.

A failed run is repeated if it lies there. It was chance if the repeat works. A run that lacks only
some outputs has failed in those, and each such pattern of gaps is judged apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Bool, Float

from cesjax._base.tracing import Array
from cesjax.adaptive.error import REPLICATE_DISTANCE
from cesjax.adaptive.log import PaddedLog
from cesjax.stages.geometry import TINY, nearest, squared_distances, standardised

_LEAST_REPEATS = 3  # that recover before failures are put down to chance, or that fail at one place
_MOST_COMPARED = 2048  # runs, in and about the posterior: each is compared with all the others
_BY_CHANCE = 1e-3  # that failures follow the parameters as closely without a cause


class Failures(NamedTuple):
    """Where runs fail, as shares of the posterior and as a row for each run of the log."""

    share: Float[Array, ""]  # of the posterior, that may lie where runs fail
    certain_share: Float[Array, ""]
    is_avoided: Bool[Array, " capacity"]  # whether it failed, and perhaps not by chance
    to_repeat: Float[Array, " capacity"]  # the share that is in doubt because of this run


def locate_failures(
    log: PaddedLog,
    works: Bool[Array, " capacity"],
    particles: Float[Array, "m p"],
    can_repeat: bool,
) -> Failures:
    """Judge whether failed runs mark a region, and how much of the posterior lies in it.

    Unless it `can_repeat` runs, a failed run's nearest neighbour stands in for a repeat.
    """
    runs, particles = (standardised(x, particles) for x in (log.latent, particles))
    failed = log.told[:, None] & (~works[:, None] | (False if log.gaps is None else log.gaps))
    rows, size = jnp.arange(len(works)), len(works)
    if size > _MOST_COMPARED:
        beyond = jnp.maximum(jnp.sum(runs**2, axis=1), jnp.sum(particles**2, axis=1).max())
        jitter = np.random.default_rng(0).random(size)
        rows = jnp.lexsort((jitter, jnp.where(log.told, beyond, jnp.inf)))[:_MOST_COMPARED]
    latent, runs, told, failed = (x[rows] for x in (log.latent, runs, log.told, failed))

    distances = jnp.where(told, squared_distances(runs, runs), jnp.inf)
    is_same = 1.0 * (distances < REPLICATE_DISTANCE**2)
    has_recovered, failures = is_same @ ~failed > 0, is_same @ failed
    is_other = ~jnp.eye(len(runs), dtype=bool)
    neighbours = failed[jax.lax.top_k(-jnp.where(is_other, distances, jnp.inf), _LEAST_REPEATS)[1]]
    if can_repeat:
        recovered, relapsed = has_recovered, ~has_recovered & (failures > 1)
    else:
        recovered, relapsed = ~neighbours[:, 0], neighbours[:, 0]
    recoveries, relapses = (jnp.sum(failed & x) for x in (recovered, relapsed))
    by_chance = recoveries >= jnp.maximum(_LEAST_REPEATS, relapses)
    by_chance &= _has_no_trend(latent, told, failed)

    is_lasting = failed & ~has_recovered
    is_certain = (is_lasting & (failures >= _LEAST_REPEATS * (1 + (recoveries > 0)))).any(axis=1)
    # Failures by chance must not hide a region. Without repeats, nothing could clear a suspect.
    is_suspect = ~by_chance | (failures > 1) | can_repeat & neighbours.all(axis=1)
    is_doubtful = (is_lasting & is_suspect).any(axis=1) & ~is_certain
    closest, is_avoided = nearest(particles, runs, told), is_certain | is_doubtful
    shares, may_fail = jnp.bincount(closest, length=len(runs)) / len(closest), is_avoided[closest]
    if can_repeat:  # until more runs find its edge, a region may reach to the nearest that worked
        reach = jnp.where(is_avoided, jnp.inf, distances).min(axis=1) * is_avoided
        may_fail |= (squared_distances(particles, runs) < reach).any(axis=1)
    each = (jnp.zeros(size, x.dtype).at[rows].set(x) for x in (is_avoided, shares * is_doubtful))
    return Failures(jnp.mean(may_fail, dtype=float), shares @ is_certain, *each)


def _has_no_trend(latent: Array, told: Array, failed: Bool[Array, "n m"]) -> Bool[Array, " m"]:
    """Whether a quadratic regression of the failures on the parameters finds no trend."""
    told, terms = told[:, None], jnp.hstack([latent, latent**2])
    rate, centre = (jnp.mean(x, axis=0, where=told) for x in (1.0 * failed, terms))
    axes = jax.lax.linalg.qr(told * (terms - centre), full_matrices=False)[0]
    squares = jnp.sum((axes.T @ (told * (failed - rate))) ** 2, axis=0) / (rate * (1 - rate) + TINY)
    return gammaincc(axes.shape[1] / 2, squares / 2) > _BY_CHANCE / len(rate)
