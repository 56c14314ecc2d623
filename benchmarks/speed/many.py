"""A thousand small posteriors: the vmapped stages, against a loop of emcee on the true model."""

import time
from concurrent.futures import ThreadPoolExecutor

import emcee
import jax
import joblib
import numpy as np
from scipy.special import softmax

from benchmarks.decay import MEAN, SD, by_stages, data_sets, log_density
from benchmarks.scoring import score
from benchmarks.speed.timing import Comparison, Timing, measure, require

DATA_SETS, SCORED = 1000, 40  # the peer is timed on those that are scored
WALKERS, BURN_IN = 32, 50
STEPS = (100, 150, 200, 300, 400, 600)  # the peer gets the fewest that are as accurate as we are
AT_ONCE = 50  # data sets: they stay in the cache


def _reference(y: np.ndarray) -> np.ndarray:
    random = np.random.default_rng(0)
    u = random.uniform(-5, 5, (2_000_000, 2))
    return np.exp(MEAN + SD * random.choice(u, 20_000, p=softmax(log_density(u, y))))


def _compiled(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """With the options that docs/jax.md gives for a program that runs once on a CPU."""
    options = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return lowered.compile(options)


def _run_hmc(y: np.ndarray, steps: int) -> np.ndarray:
    random, move = np.random.RandomState(0), emcee.moves.DEMove()
    sampler = emcee.EnsembleSampler(WALKERS, 2, log_density, moves=move, args=[y], vectorize=True)
    tried = random.standard_normal((1000, 2))
    start = tried[np.argsort(-log_density(tried, y))[:WALKERS]]
    sampler.run_mcmc(emcee.State(start, random_state=random.get_state()), BURN_IN + steps)
    return np.exp(MEAN + SD * sampler.get_chain(discard=BURN_IN, flat=True))


def many_posteriors(dtype: str) -> Comparison:
    data = data_sets(DATA_SETS)
    references = [_reference(y) for y in data[:SCORED]]

    def matches(posteriors: list[np.ndarray]) -> int:
        return sum(score(np.asarray(x), y).matches for x, y in zip(posteriors, references))

    keys, start = jax.random.split(jax.random.key(0), DATA_SETS), time.perf_counter()
    data = data.astype(dtype)
    compiled = _compiled(jax.jit(jax.vmap(by_stages)).lower(keys[:AT_ONCE], data[:AT_ONCE]))
    compiling = time.perf_counter() - start

    def share(first: int) -> np.ndarray:
        return np.asarray(compiled(keys[first : first + AT_ONCE], data[first : first + AT_ONCE]))

    with ThreadPoolExecutor(joblib.cpu_count()) as threads:
        firsts = range(0, DATA_SETS, AT_ONCE)
        found = measure(lambda: np.concatenate([*threads.map(share, firsts)]), compiles=False)
    ours = Timing(found.seconds + compiling, compiling, found.megabytes, found.value)
    wanted = matches(ours.value)
    with joblib.Parallel(-1) as pool:
        for steps in STEPS:
            walks = [joblib.delayed(_run_hmc)(y, steps) for y in data[:SCORED]]
            if (reached := matches(pool(walks))) >= wanted:
                break
        peer = measure(lambda: pool(walks), compiles=False)
    accuracy = f"{wanted} of {SCORED} match, and {reached} of the peer's after {steps} steps"
    return Comparison(
        ours, peer.scaled(DATA_SETS / SCORED), require(wanted >= 0.9 * SCORED, accuracy)
    )
