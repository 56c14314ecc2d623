"""`validate`: the test on fresh runs, for a posterior that the three stages made."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from cesjax._base.arguments import check_count, check_instance
from cesjax._base.compiling import over_rows
from cesjax._base.random import typed_key
from cesjax._base.sealing import stage
from cesjax._base.sharding import to_host
from cesjax._base.tracing import Array, Flag, Scalar, is_traced, namespace, require, tracing
from cesjax.emulators import Emulator
from cesjax.likelihoods.problem import Problem
from cesjax.stages.densities import EmulatedPosterior
from cesjax.stages.geometry import moment_statistics
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs, run_afterwards
from cesjax.stages.sampling import MOST_RHAT, log_density

_RANKED = 1024  # draws, among which each run's place is found
_LEAST_RUNS = 8  # with fewer, an error in a quarter of the posterior is missed one time in ten
_MOST_SHIFT = 0.35  # it is the worst of many directions, plus two standard errors
_MOST_ERROR = 10.0  # in log likelihood; a draw that is wrong by more is simply wrong


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Validation:
    """What `validate` returns. It is a pytree, and is true if it passed."""

    shift: Scalar
    passed: Flag
    runs: Runs

    def __bool__(self) -> bool:
        return bool(self.passed)


@stage
def validate(
    key: Array, problem: Problem, emulator: Emulator, posterior: Posterior, runs: int = 32
) -> Validation:
    """Run the simulator at some of the draws, and see how far the emulator's errors moved them.

    It works under `jit`, `vmap` and `scan`. It cannot see a mode that the draws missed, and it
    counts a simulator's own noise as error.

    Args:
        key: a JAX random key.
        problem: the one that was sampled, with its simulator.
        emulator: the one that was sampled.
        posterior: from `sample`, or a `Result`.
        runs: how many to make, at least 8.

    Returns:
        `shift` bounds the error of any mean, in posterior sd, and of any sd, in proportion. It is
        NaN if the draws are, and infinite if a run failed. `passed` says that it is at most 0.35,
        and that every R-hat is below 1.1. `runs` are those that were made.
    """
    key = typed_key(key)
    check_instance("problem", problem, Problem)
    check_instance("emulator", emulator, Emulator)
    check_instance("posterior", posterior, Posterior)
    check_count("runs", runs, _LEAST_RUNS)
    if posterior.latent.ndim != 3:
        raise ValueError("These are several posteriors. Use jax.vmap to validate them.")
    problem, latent = to_host((problem, posterior.latent))
    same = require(
        posterior.unknowns.equals(problem.unknowns), "This posterior is under another prior."
    )
    density = log_density(problem, emulator, posterior.misfit)
    assert isinstance(density, EmulatedPosterior)
    count, latent = latent[..., 0].size, latent.reshape(-1, latent.shape[-1])
    particles, draws = (latent[posterior.spaced_rows(n)] for n in (min(_RANKED, count), runs))
    xp = jnp if tracing() else np
    if not is_traced(particles) and not np.isfinite(latent).all():
        return Validation(np.nan, False, Runs.empty(problem))

    made = run_afterwards(key, problem, draws)
    expected = over_rows(EmulatedPosterior.log_likelihood, density, draws)
    true = density.likelihood.log_probs(made.outputs, draws[:, problem.prior.size :])
    errors = xp.where(made.failed, 0, true - expected)
    shift = measured_shift(particles, draws, errors)
    shift = xp.where(made.failed.any(), np.inf, shift)
    shift = xp.where(same & xp.isfinite(particles).all(), shift, np.nan)
    mixed = posterior.unknowns.flatten(to_host(posterior.rhat)).max() < MOST_RHAT
    passed = (shift <= _MOST_SHIFT) & mixed
    if tracing():
        return Validation(shift, passed, made)
    return Validation(float(shift), bool(passed), made)


def measured_shift(particles: Array, draws: Array, errors: Array) -> Array:
    """The shift that the emulator's `errors` in log likelihood cause, by importance sampling.

    The worst shift gets two standard errors added. Few runs thus need small errors, while many
    runs can show that larger ones cancel, as they do in tens of dimensions.
    """
    xp = namespace(particles, draws, errors)
    errors = xp.clip(errors - xp.median(errors), -_MOST_ERROR, _MOST_ERROR)
    change = xp.exp(errors) / xp.exp(errors).sum() - 1 / len(draws)
    variance = xp.maximum(xp.mean(errors**2) / len(draws), change @ change)
    return abs(moment_statistics(draws, particles) @ change).max() + 2 * xp.sqrt(variance)
