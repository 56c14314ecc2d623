"""Hamiltonian samplers, for log densities that can be differentiated."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cesjax._base.arguments import check_count
from cesjax._base.compiling import quick_jit
from cesjax._base.precision import least_scale
from cesjax._base.random import normal
from cesjax._base.tracing import Array, PyTree
from cesjax.samplers.chains import (
    WINDOWS,
    Chains,
    LogDensity,
    Sampler,
    Transition,
    advance,
    covariance_factor,
    guarded,
    hmc,
    metrics,
    nuts,
    random_walk,
    record,
    replace_stragglers,
    sampling,
    starting_points,
    step_size,
    warm_up,
)
from cesjax.samplers.mixture import Mixture, bridge_evidence, fit_mixture

_ACCEPTANCE = 0.8
_PATH_LENGTH = 3.0  # in posterior sd, before jitter: about half a period of a Gaussian
_MOST_LEAPFROGS = 40
_LEAST_JITTER = 0.3  # of the step: short steps free a chain from a sharp bend
_MOST_JUMPING = 32  # in more dimensions, a mixture's draws are all refused

_NUTS_ACCEPTANCE = 0.9  # all the chains share one step, so it must suit the hardest place


class HMC(Sampler):
    """Hamiltonian Monte Carlo (Neal, 2011), with one path length for all the chains.

    No chain waits for another, as in NUTS, so this is faster on an emulator. The mass matrix
    matches the covariance of the positions to that of the gradients, which is exact for a Gaussian
    from p + 1 points. Paths are long enough to cross the direction that is then widest. With up to
    32 unknowns each step also proposes a draw from a mixture fitted to the warm-up, which lets
    chains change modes and gives the log evidence.

    It differentiates the emulator, never the simulator.

    Args:
        warmup: steps of each chain that are thrown away.
    """

    warmup: int = eqx.field(static=True, default=200)
    needs_gradient: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("warmup", self.warmup, 10 * WINDOWS)

    @sampling
    @quick_jit()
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
        start_key, warmup_key, draw_key, bridge_key = jax.random.split(key, 4)
        log_density, size = guarded(log_density), ensemble.shape[1]
        init = jax.vmap(lambda u: hmc.init(u, log_density))
        members = init(
            starting_points(start_key, log_density, ensemble, max(chains, len(ensemble)))
        )
        states = jax.tree.map(lambda x: x[:chains], members)
        states, factor, step, visited = self._warm_up(warmup_key, log_density, states, members)
        mixture = fit_mixture(visited) if size <= _MOST_JUMPING else None
        moves = _moves(log_density, factor, step, mixture, _widest(visited, factor))
        result = record(draw_key, moves, states, draws, thin)
        if mixture is None:
            return result
        evidence = bridge_evidence(bridge_key, log_density, mixture, result.positions)
        return result._replace(log_evidence=evidence)

    def _warm_up(
        self, key: Array, log_density: LogDensity, states: PyTree, members: PyTree
    ) -> tuple[PyTree, Array, Array, Array]:
        """Tune the step and the mass; return the states, the mass factor, the step and the path."""
        begin, tune, final = step_size.dual_averaging_adaptation(_ACCEPTANCE)
        steps, size = self.warmup // WINDOWS, states.position.shape[1]

        def window(carry: PyTree, key: Array) -> tuple[PyTree, PyTree]:
            states, factor, step = carry

            def move(carry: PyTree, key: Array) -> tuple[PyTree, PyTree]:
                states, tuner = carry
                moves = _moves(log_density, factor, jnp.exp(tuner.log_step_size), None)
                states, acceptance = advance(key, moves, states)
                return (states, tune(tuner, acceptance)), states

            keys = jax.random.split(key, steps + 1)
            (states, tuner), path = jax.lax.scan(move, (states, begin(step / 4)), keys[1:])
            recent = jax.tree.map(lambda x: x[steps // 2 :].reshape(-1, *x.shape[2:]), path)
            states = replace_stragglers(keys[0], states, states.logdensity, size)
            return (states, self._factor(recent), final(tuner)), (factor, recent.position)

        first = states, self._factor(members), jnp.asarray(size**-0.25)
        (states, _, step), (factors, visited) = jax.lax.scan(
            window, first, jax.random.split(key, WINDOWS)
        )
        return states, factors[-1], step, visited[-1]

    def _factor(self, states: PyTree) -> Float[Array, "p p"]:
        return _fisher_factor(states)


class StandardisedHMC(HMC):
    """For a density whose coordinates are about N(0, I), but for the `leading` ones.

    From fewer states than twice the coordinates, an estimate of their mass would do harm.
    """

    leading: int = eqx.field(static=True, default=1)

    def _factor(self, states: PyTree) -> Float[Array, "p p"]:
        (count, size), first = states.position.shape, slice(self.leading)
        if count >= 2 * size:
            return _fisher_factor(states)
        some = jax.tree.map(lambda x: x[:, first] if x.ndim == 2 else x, states)
        return jnp.eye(size).at[first, first].set(_fisher_factor(some))


def _moves(
    log_density: LogDensity,
    factor: Array,
    step: Array,
    jumps: Mixture | None,
    width: Array | float = 1,
) -> Transition:
    leapfrogs = jnp.clip(jnp.ceil(_PATH_LENGTH * width / step), 1, _MOST_LEAPFROGS).astype(int)
    kernel, unit_mass = hmc.build_kernel(), metrics.default_metric(jnp.ones(len(factor)))
    unit_mass = unit_mass._replace(sample_momentum=lambda key, z: normal(key, z.shape))

    def transition(key: Array, state: PyTree) -> tuple[PyTree, Array]:
        key, jitter_key, jump_key = jax.random.split(key, 3)
        jittered = step * jax.random.uniform(jitter_key, minval=_LEAST_JITTER)
        # The path is followed in coordinates that make the mass matrix the identity.
        origin = hmc.HMCState(0 * state.position, state.logdensity, state.logdensity_grad @ factor)

        def local(z: Array) -> Array:
            return log_density(state.position + factor @ z)

        end, info = kernel(key, origin, local, jittered, unit_mass, leapfrogs)
        position = state.position + factor @ end.position
        if jumps is not None:
            position = random_walk.build_rmh()(
                jump_key,
                random_walk.RWState(position, end.logdensity),
                log_density,
                lambda key, _: jumps.draw(key),
                lambda old, new: jumps.log_density(new.position),
            )[0].position
        return hmc.init(position, log_density), info.acceptance_rate

    return transition


def _widest(positions: Float[Array, "n p"], factor: Float[Array, "p p"]) -> Float[Array, ""]:
    """The posterior's greatest sd after preconditioning. It exceeds one on a curved ridge."""
    standard = jnp.linalg.solve(factor, (positions - positions.mean(axis=0)).T)
    by_chance = np.sqrt(standard.shape).sum()  # the norm of as many standard normal numbers
    return jnp.fmax(jnp.linalg.norm(standard, 2) / by_chance, 1)


def _fisher_factor(states: PyTree) -> Float[Array, "p p"]:
    """A root of the Σ that solves Σ Cov(gradient) Σ = Cov(position).

    A trace of the prior, whose two covariances are both I, settles directions that no state spans.
    """
    positions, gradients = states.position, jnp.nan_to_num(states.logdensity_grad)
    # A few chains in a sharp bend must not set the scale for all.
    lengths = jnp.linalg.norm(gradients, axis=1, keepdims=True)
    gradients *= jnp.minimum(1, 3 * jnp.median(lengths) / (lengths + least_scale(lengths)))

    def root(rows: Array) -> Array:
        spread = (rows - rows.mean(axis=0)) / len(rows) ** 0.5
        return jnp.linalg.qr(jnp.vstack([spread, 1e-10 * jnp.eye(rows.shape[1])]), mode="r")

    spread = root(positions)
    _, singular, axes = jnp.linalg.svd(root(gradients) @ spread.T)
    return spread.T @ axes.T / jnp.sqrt(singular)


class NUTS(Sampler):
    """NUTS with a dense mass matrix, first the ensemble's covariance and then the chains' own.

    It differentiates the emulator, never the simulator. See Hoffman and Gelman (2014).

    Args:
        warmup: steps of each chain that are thrown away.
        max_doublings: a trajectory has at most 2 to this power steps.
    """

    warmup: int = eqx.field(static=True, default=150)
    max_doublings: int = eqx.field(static=True, default=7)
    needs_gradient: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("warmup", self.warmup, 10 * WINDOWS)
        check_count("max_doublings", self.max_doublings)

    @sampling
    @quick_jit()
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
        start_key, warmup_key, draw_key = jax.random.split(key, 3)
        log_density, kernel = guarded(log_density), nuts.build_kernel()

        def transition_for(factor: Array) -> Transition:
            def transition(key: Array, state: PyTree) -> tuple[PyTree, Array]:
                # The step size is folded into the factor.
                inverse_mass = factor @ factor.T
                state, info = kernel(key, state, log_density, 1.0, inverse_mass, self.max_doublings)
                return state, info.acceptance_rate

            return transition

        starts = starting_points(start_key, log_density, ensemble, chains)
        states = jax.vmap(lambda u: nuts.init(u, log_density))(starts)
        step = ensemble.shape[1] ** -0.25
        factor = step * covariance_factor(ensemble)
        states, factor = warm_up(
            warmup_key, transition_for, states, factor, self.warmup, _NUTS_ACCEPTANCE, step
        )
        return record(draw_key, transition_for(factor), states, draws, thin)
