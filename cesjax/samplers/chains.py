"""What the samplers share: their interface, and running many chains in step."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from cesjax.problem.arrays import AnyArray, PyTree
from cesjax.problem.devices import sharded

LogDensity = Callable[[Array], Array]
# (key, state) -> (state, acceptance probability), for one chain; states have a `position`.
Transition = Callable[[Array, PyTree], tuple[PyTree, Array]]


class Chains(NamedTuple):
    positions: Array  # (chains, draws, parameters)
    acceptance_rate: Array
    log_evidence: Array | None = None


class Sampler(eqx.Module):
    """A method of sampling. The prior of the vector that it samples is N(0, I)."""

    needs_gradient: ClassVar[bool] = False

    @abc.abstractmethod
    def run(
        self,
        key: Array,
        log_density: LogDensity,
        ensemble: AnyArray,
        *,
        chains: int,
        draws: int,
        thin: int | AnyArray = 1,
    ) -> Chains:
        """Warm up, then keep every `thin`-th position of each chain until there are `draws`."""


def guarded(log_density: LogDensity) -> LogDensity:
    """Treat NaN as zero density: a blackjax chain that starts at NaN would never move."""

    def safe(position: Array) -> Array:
        value = log_density(position)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    return safe


def covariance_factor(ensemble: AnyArray) -> Array:
    """A square root of the ensemble's covariance, from QR so that thin directions keep digits."""
    members, parameters = ensemble.shape
    if members <= parameters:
        raise ValueError(
            f"A covariance in {parameters} parameters needs more than {members} ensemble members."
        )
    return jnp.linalg.qr((ensemble - ensemble.mean(axis=0)) / members**0.5, mode="r").T


def starting_points(key: Array, log_density: LogDensity, ensemble: AnyArray, chains: int) -> Array:
    """Members in random order, passing over those whose density is zero or far below the rest."""
    values = jax.vmap(log_density)(ensemble)
    plausible = values >= jnp.sort(values)[len(values) // 2] - 10 - 2 * ensemble.shape[1]
    plausible &= jnp.isfinite(values)
    order = jnp.argsort(jax.random.uniform(key, values.shape) - plausible)
    return jnp.asarray(ensemble)[order[jnp.arange(chains) % jnp.maximum(plausible.sum(), 1)]]


def advance(key: Array, transition: Transition, states: PyTree) -> tuple[PyTree, Array]:
    """One step of every chain, and the mean acceptance probability."""
    keys = jax.random.split(key, len(states.position))
    states, acceptance = sharded(jax.vmap(transition))(keys, states)
    return states, jnp.nan_to_num(acceptance).mean()


def record(
    key: Array, transition: Transition, states: PyTree, draws: int, thin: int | AnyArray
) -> Chains:
    def draw(states: PyTree, key: Array) -> tuple[PyTree, PyTree]:
        def step(index: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            states, acceptance = advance(jax.random.fold_in(key, index), transition, carry[0])
            return states, carry[1] + acceptance / thin

        states, acceptance = jax.lax.fori_loop(0, thin, step, (states, jnp.zeros(())))
        return states, (states.position, acceptance)

    _, (positions, acceptance) = jax.lax.scan(draw, states, jax.random.split(key, draws))
    return Chains(positions.swapaxes(0, 1), acceptance.mean())
