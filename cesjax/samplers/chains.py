"""What the samplers share: their interface, warm-up, running chains in step, and R-hat and ESS."""

import abc
import importlib
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cesjax._base.sealing import no_derivative
from cesjax._base.sharding import sharded
from cesjax._base.tracing import Array, PyTree, namespace, special_functions

_LEAST_IN_STEP = 64  # chains on each device, if the devices meet at every step

sampling = no_derivative("A sampler's draws have no derivative: each move is accepted or refused.")

LogDensity = Callable[[Array], Array]
# (key, state) -> (state, acceptance probability), for one chain; states have a `position`.
Transition = Callable[[Array, PyTree], tuple[PyTree, Array]]

WINDOWS = 5
_MOST_LOG_SCALE = 30  # a window changes the scale by no more, even if all is accepted


class _Deferred:
    """A module that is imported when it is first used.

    Importing blackjax starts JAX's backend, which would claim a GPU in every worker that imports a
    user's script.
    """

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # asked for by tools that look through modules
            raise AttributeError(name)
        with jax.ensure_compile_time_eval():  # or its constants would be tracers of this trace
            return getattr(importlib.import_module(self._module), name)


diagnostics = _Deferred("blackjax.diagnostics")
ess = _Deferred("blackjax.smc.ess")
hmc = _Deferred("blackjax.mcmc.hmc")
metrics = _Deferred("blackjax.mcmc.metrics")
nuts = _Deferred("blackjax.mcmc.nuts")
random_walk = _Deferred("blackjax.mcmc.random_walk")
resampling = _Deferred("blackjax.smc.resampling")
step_size = _Deferred("blackjax.adaptation.step_size")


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
        ensemble: Float[Array, "members p"],
        *,
        chains: int,
        draws: int,
        thin: int | Array = 1,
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


def covariance_factor(ensemble: Float[Array, "members p"]) -> Float[Array, "p p"]:
    """A square root of the ensemble's covariance, from QR so that thin directions keep digits."""
    members, parameters = ensemble.shape
    if members <= parameters:
        raise ValueError(
            f"A covariance in {parameters} parameters needs more than {members} ensemble members."
        )
    return jnp.linalg.qr((ensemble - ensemble.mean(axis=0)) / members**0.5, mode="r").T


def starting_points(
    key: Array, log_density: LogDensity, ensemble: Float[Array, "members p"], chains: int
) -> Float[Array, "chains p"]:
    """Start the chains at random members, skipping those of very low density."""
    order = _plausible_order(key, jax.vmap(log_density)(ensemble), ensemble.shape[1], chains)
    return jnp.asarray(ensemble)[order]


def replace_stragglers(key: Array, states: PyTree, values: Array, size: int) -> PyTree:
    """Restart each chain whose log density is far below the rest from another chain."""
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
    key: Array, transition: Transition, states: PyTree, draws: int, thin: int | Array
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


def warm_up(
    key: Array,
    transition_for: Callable[[Array], Transition],
    states: PyTree,
    factor: Array,
    steps: int,
    acceptance: float | None,
    standard_factor: float | None = None,
) -> tuple[PyTree, Array]:
    """Run `steps` steps of `transition_for(factor)`; return the states and the tuned factor.

    blackjax's dual averaging moves the scale towards the rate of `acceptance`, if one is given.
    Given also the best factor for a standard normal target, the shape follows the covariance of all
    the chains after each window. blackjax's `window_adaptation` would tune each chain by itself.
    """
    if steps == 0:  # the loops would still be compiled
        return states, factor
    begin, tune, final = step_size.dual_averaging_adaptation(acceptance or 0.0)

    def window(carry: PyTree, inputs: tuple[Array, Array]) -> tuple[PyTree, None]:
        (states, factor), (key, is_last) = carry, inputs

        def step(carry: PyTree, key: Array) -> tuple[PyTree, PyTree]:
            states, tuner = carry
            scale = jnp.exp(jnp.minimum(tuner.log_step_size, _MOST_LOG_SCALE))
            states, rate = advance(key, transition_for(scale * factor), states)
            return (states, tuner if acceptance is None else tune(tuner, rate)), states.position

        keys = jax.random.split(key, -(-steps // WINDOWS))
        (states, tuner), path = jax.lax.scan(step, (states, begin(jnp.ones(()))), keys)
        if acceptance is None:
            return (states, factor), None
        half = len(keys) // 2
        scaled = factor * jnp.minimum(final(tuner), jnp.exp(_MOST_LOG_SCALE))
        if standard_factor is None:
            return (states, scaled), None
        # Blending in the proposal keeps every direction open if the chains barely moved.
        visited = jnp.concatenate([path[half:].reshape(-1, len(factor)), path[-1, 0] + scaled.T])
        return (
            states,
            jnp.where(is_last, scaled, standard_factor * covariance_factor(visited)),
        ), None

    schedule = jax.random.split(key, WINDOWS), jnp.arange(WINDOWS) == WINDOWS - 1
    return jax.lax.scan(window, (states, factor), schedule)[0]


def mixing(
    positions: Float[Array, "chains draws p"],
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Rank-normalised split R-hat and bulk ESS of each parameter (Vehtari et al., 2021).

    Chains that never moved get an infinite R-hat and no effective draws. blackjax has both
    measures, but they would take seconds to compile for each shape.
    """
    xp = namespace(positions)
    with np.errstate(divide="ignore", invalid="ignore"):
        each = xp.vectorize(_rhat_and_ess, signature="(c,n)->(),()")
        rhat, ess = each(xp.moveaxis(positions, 2, 0))
    moved = (xp.ptp(positions, axis=1) > 0).any(axis=0) & ~xp.isnan(positions).any(axis=(0, 1))
    return xp.where(moved & ~xp.isnan(rhat), rhat, np.inf), xp.where(moved, ess, 0)


def _rhat_and_ess(chains: Float[Array, "chains draws"]) -> tuple[Array, Array]:
    xp, length = namespace(chains), chains.shape[1] // 2
    halves = xp.vstack([chains[:, :length], chains[:, length : 2 * length]])
    bulk, tails = _normal_scores(halves), _normal_scores(abs(halves - xp.median(halves)))
    ratios = (_pooled_variance(x) / x.var(axis=1, ddof=1).mean() for x in (bulk, tails))
    return xp.sqrt(xp.maximum(*ratios)), _effective_size(bulk)


def _normal_scores(values: Float[Array, "chains draws"]) -> Float[Array, "chains draws"]:
    """The ranks as normal scores. Equal values, as a refused move leaves, share their mean rank."""
    xp = namespace(values)
    ordered = xp.sort(values.ravel())
    ends = (xp.searchsorted(ordered, values, side) for side in ("left", "right"))
    ranks = (sum(x.astype(values.dtype) for x in ends) + 1) / 2
    return special_functions(values).ndtri((ranks - 3 / 8) / (values.size + 1 / 4))


def _pooled_variance(chains: Float[Array, "chains draws"]) -> Float[Array, ""]:
    return chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _effective_size(chains: Float[Array, "chains draws"]) -> Float[Array, ""]:
    """The ESS by Geyer's initial monotone sequence of sums of neighbouring autocorrelations."""
    xp, length = namespace(chains), chains.shape[1]
    power = abs(xp.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = xp.fft.irfft(power.mean(axis=0))[1 : length - length % 2] / length
    correlations = 1 - (chains.var(axis=1, ddof=1).mean() - covariances) / _pooled_variance(chains)
    correlations = xp.append(1, correlations)
    pairs = xp.minimum.accumulate(correlations.reshape(-1, 2).sum(axis=1))
    count = xp.minimum(xp.sum(pairs > 0), len(pairs) - 1)
    time = 2 * pairs @ (np.arange(len(pairs)) < count) - 1 + xp.maximum(correlations[2 * count], 0)
    return chains.size / xp.maximum(time, 1 / math.log10(chains.size))
