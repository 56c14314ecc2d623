"""What the samplers share: their interface, and running many chains in step."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cesjax.tracing.devices import sharded
from cesjax.tracing.sealing import no_derivative
from cesjax.tracing.types import AnyArray, PyTree

_LEAST_IN_STEP = 64  # chains on each device, if the devices meet at every step

sampling = no_derivative("A sampler's draws have no derivative: each move is accepted or refused.")

LogDensity = Callable[[Array], Array]
# (key, state) -> (state, acceptance probability), for one chain; states have a `position`.
Transition = Callable[[Array, PyTree], tuple[PyTree, Array]]


class Chains(NamedTuple):
    """What a sampler returns.

    Attributes:
        positions: shape (chains, draws, parameters).
        acceptance_rate: the mean over chains and steps.
        log_evidence: the logarithm of the density's integral, or None.
    """

    positions: Float[Array, "chains draws p"]
    acceptance_rate: Float[Array, ""]
    log_evidence: Float[Array, ""] | None = None


class Sampler(eqx.Module):
    """A method of sampling. Subclass it, and write `run`.

    The prior of the vector that it samples is N(0, I).
    """

    needs_gradient: ClassVar[bool] = False

    @abc.abstractmethod
    def run(
        self,
        key: Array,
        log_density: LogDensity,
        ensemble: Float[AnyArray, "members p"],
        *,
        chains: int,
        draws: int,
        thin: int | AnyArray = 1,
    ) -> Chains:
        """Warm up, then keep every `thin`-th position of each chain until there are `draws`.

        Args:
            key: a JAX random key.
            log_density: of one flat vector. NaN counts as zero density.
            ensemble: (members, parameters), near the density. Chains start from it.
            chains, draws, thin: how many chains, draws from each, and steps for each draw.

        Returns:
            The `Chains`.
        """


def guarded(log_density: LogDensity) -> LogDensity:
    """Treat NaN as zero density: a blackjax chain that starts at NaN would never move."""

    def safe(position: Array) -> Array:
        value = log_density(position)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    return safe


def covariance_factor(ensemble: Float[AnyArray, "members p"]) -> Float[Array, "p p"]:
    """A square root of the ensemble's covariance, from QR so that thin directions keep digits."""
    members, parameters = ensemble.shape
    if members <= parameters:
        raise ValueError(
            f"A covariance in {parameters} parameters needs more than {members} ensemble members."
        )
    return jnp.linalg.qr((ensemble - ensemble.mean(axis=0)) / members**0.5, mode="r").T


def starting_points(
    key: Array, log_density: LogDensity, ensemble: Float[AnyArray, "members p"], chains: int
) -> Float[Array, "chains p"]:
    """Members in random order, passing over those whose density is zero or far below the rest."""
    order = _plausible_order(key, jax.vmap(log_density)(ensemble), ensemble.shape[1], chains)
    return jnp.asarray(ensemble)[order]


def replace_stragglers(key: Array, states: PyTree, values: Array, size: int) -> PyTree:
    """Chains whose log density is far below the rest start again from others."""
    order = _plausible_order(key, values, size, len(values))
    chosen = jnp.where(_plausible(values, size), jnp.arange(len(values)), order)
    return jax.tree.map(lambda x: x[chosen], states)


def _plausible(values: Array, size: int) -> Array:
    """Which log densities are not far below the median. They spread by about √(size/2)."""
    return jnp.isfinite(values) & (values >= jnp.sort(values)[len(values) // 2] - 10 - 2 * size)


def _plausible_order(key: Array, values: Array, size: int, count: int) -> Array:
    plausible = _plausible(values, size)
    order = jnp.argsort(jax.random.uniform(key, values.shape) - plausible)
    return order[jnp.arange(count) % jnp.maximum(plausible.sum(), 1)]


def advance(key: Array, transition: Transition, states: PyTree) -> tuple[PyTree, Array]:
    """One step of every chain, and the mean acceptance probability.

    Devices must meet for that mean, which costs more than a few chains' step.
    """
    keys = jax.random.split(key, len(states.position))
    states, acceptance = sharded(jax.vmap(transition), _LEAST_IN_STEP)(keys, states)
    return states, jnp.nan_to_num(acceptance).mean()


def record(
    key: Array, transition: Transition, states: PyTree, draws: int, thin: int | AnyArray
) -> Chains:
    """Run the chains and keep their draws.

    They are independent, so devices meet only at the end.
    """
    count = len(states.position)

    def share(chains: Array, states: PyTree) -> tuple[Array, Array]:
        def draw(states: PyTree, key: Array) -> tuple[PyTree, PyTree]:
            def step(index: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
                keys = jax.random.split(jax.random.fold_in(key, index), count)[chains]
                states, acceptance = jax.vmap(transition)(keys, carry[0])
                return states, carry[1] + jnp.nan_to_num(acceptance) / thin

            states, acceptance = jax.lax.fori_loop(0, thin, step, (states, jnp.zeros(len(chains))))
            return states, (states.position, acceptance)

        _, (positions, acceptance) = jax.lax.scan(draw, states, jax.random.split(key, draws))
        return positions.swapaxes(0, 1), acceptance.mean(axis=0)

    positions, acceptance = sharded(share)(jnp.arange(count), states)
    return Chains(positions, acceptance.mean())
