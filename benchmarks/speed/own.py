"""The parts that we wrote ourselves, against those of the libraries that we build on.

Both sides are compiled by `jax.jit` with its default options.
"""

import functools
from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import cesjax
from benchmarks.scoring import score
from benchmarks.speed.emulation import darcy_runs
from benchmarks.speed.growth import smooth_runs
from benchmarks.speed.timing import Comparison, Timing, in_turn, require
from cesjax._base.random import normal
from cesjax.samplers.chains import mixing
from cesjax.samplers.mixture import fit_mixture
from cesjax.samplers.smc import mixed_moves

KEY = jax.random.key(0)
CHAINS, DRAWS, EFFECTIVE_DRAWS = 16, 500, 2000
WARM_UPS = 150, 500  # the peer gets whichever is faster for each effective draw


def _emulated(problem: cesjax.Problem, runs: cesjax.Runs) -> Callable:
    return cesjax.log_density(problem, cesjax.emulate(KEY, problem, runs))


def _compiled_in_turn(sides: list[Callable], turns: int) -> list[Timing]:
    """Each side is a function of a key. The first call's extra time counts as compilation."""
    calls = [functools.partial(jax.jit(side), KEY) for side in sides]
    first, later = in_turn(calls, 1), in_turn(calls, turns)
    return [x._replace(compilation=y.seconds - x.seconds) for x, y in zip(later, first)]


def _compiling(ours: Timing, peer: Timing) -> str:
    return f"compiling takes {ours.compilation:.1f} s, and theirs {peer.compilation:.1f} s"


def _matching(ours: Timing, peer: Timing) -> Comparison:
    """Compare two sides whose values are draws, which must match."""
    matches = score(np.asarray(ours.value), np.asarray(peer.value)).matches
    return Comparison(
        ours, peer, f"{require(matches, 'the draws match')}; {_compiling(ours, peer)}"
    )


def _blackjax_smc(density: Callable, guides: np.ndarray, key: jax.Array) -> jax.Array:
    method = cesjax.SMC()

    def log_prior(u: jax.Array) -> jax.Array:
        return -u @ u / 2

    def stage(carry: tuple) -> tuple:
        key, state = carry
        key, pick_key, step_key = jax.random.split(key, 3)
        chosen = blackjax.smc.resampling.systematic(pick_key, state.weights, method.particles)
        cloud = jnp.concatenate([state.particles[chosen], guides])
        mixture = fit_mixture(cloud)
        loop = blackjax.adaptive_tempered_smc(
            log_prior,
            lambda u: density(u) - log_prior(u),
            lambda key, state, target: mixed_moves(target, mixture, cloud)(key, state),
            blackjax.mcmc.random_walk.init,
            {},
            blackjax.smc.resampling.systematic,
            target_ess=0.5,
            num_mcmc_steps=method.moves,
        )
        return key, loop.step(step_key, state)[0]

    first_key, key, last_key = jax.random.split(key, 3)
    start = blackjax.smc.tempered.init(normal(first_key, (method.particles, guides.shape[1])))
    last = jax.lax.while_loop(lambda x: x[1].tempering_param < 1, stage, (key, start))[1]
    chosen = blackjax.smc.resampling.systematic(last_key, last.weights, method.particles)
    return last.particles[chosen]


def own_smc(dtype: str) -> Comparison:
    """Both have the same particles, moves and random numbers, on an emulator of 5 parameters."""
    problem, runs = smooth_runs(200)
    density, method = _emulated(problem, runs), cesjax.SMC()
    exact = np.asarray(method.run(KEY, density, runs.latent, chains=16, draws=4000).positions)
    guides = exact[:, ::500].reshape(-1, exact.shape[2])
    sides = [
        jax.jit(lambda key: method.temper(key, density, guides).particles),
        jax.jit(functools.partial(_blackjax_smc, density, guides)),
    ]
    ours, peer = _compiled_in_turn(sides, 15)
    keys = jax.random.split(KEY, 20)
    errors = [np.mean([score(np.asarray(side(x)), exact).mean for x in keys]) for side in sides]
    accuracy = f"the worst mean is {errors[0]:.2f} sd off, and theirs {errors[1]:.2f}"
    return Comparison(
        ours, peer, f"{require(errors[0] < 0.15, accuracy)}; {_compiling(ours, peer)}"
    )


def _blackjax_nuts(density: Callable, starts: np.ndarray, steps: int, key: jax.Array) -> jax.Array:
    def chain(key: jax.Array, start: jax.Array) -> jax.Array:
        warm_key, key = jax.random.split(key)
        warm_up = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False)
        (state, settings), _ = warm_up.run(warm_key, start, steps)
        kernel = blackjax.nuts(density, **settings)

        def step(state: object, key: jax.Array) -> tuple:
            return (state := kernel.step(key, state)[0]), state.position

        return jax.lax.scan(step, state, jax.random.split(key, DRAWS))[1]

    return jax.vmap(chain)(jax.random.split(key, CHAINS), starts)


@functools.cache
def _warm_ups() -> list[Timing]:
    """Our NUTS, our HMC and the peer on Darcy's emulator, each scaled to 2,000 effective draws."""
    problem, runs, _ = darcy_runs()
    density = _emulated(problem, runs)

    def ours(method: cesjax.samplers.Sampler, key: jax.Array) -> jax.Array:
        return method.run(key, density, runs.latent, chains=CHAINS, draws=DRAWS).positions

    sides = [functools.partial(ours, method) for method in (cesjax.NUTS(), cesjax.HMC())]
    sides += [functools.partial(_blackjax_nuts, density, runs.latent[:CHAINS], x) for x in WARM_UPS]
    nuts, hmc, *peers = (
        x.scaled(EFFECTIVE_DRAWS / mixing(np.asarray(x.value))[1].min())
        for x in _compiled_in_turn(sides, 1)
    )
    return [nuts, hmc, min(peers, key=lambda timing: timing.seconds)]


def own_nuts(dtype: str) -> Comparison:
    nuts, _, peer = _warm_ups()
    return _matching(nuts, peer)


def own_hmc(dtype: str) -> Comparison:
    _, hmc, peer = _warm_ups()
    return _matching(hmc, peer)


def own_mixing(dtype: str) -> Comparison:
    """`run` needs these once or twice in a process, so compiling them counts."""
    chains = np.random.default_rng(0).standard_normal((CHAINS, DRAWS, 10))
    theirs = jax.jit(lambda x: (blackjax.diagnostics.rhat(x), blackjax.diagnostics.ess_bulk(x)))
    ours, peer = in_turn([lambda: mixing(chains), lambda: theirs(chains)], 1)
    gap = np.abs(np.divide(ours.value, peer.value) - 1).max()
    return Comparison(ours, peer, require(gap < 0.05, f"they agree to {gap:.0e}"))
