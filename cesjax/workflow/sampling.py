"""Sample: MCMC on the emulator, or on the simulator itself."""

import equinox as eqx
import jax
import numpy as np
from jax import Array

from cesjax.emulators import Emulator
from cesjax.emulators.posterior import EmulatedPosterior
from cesjax.execution.vectorised import explained_errors
from cesjax.problem.arrays import PyTree, check_count, in_float64
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import Simulator
from cesjax.samplers import Chains, RandomWalk, Sampler
from cesjax.samplers.chains import LogDensity
from cesjax.samplers.diagnostics import mixing
from cesjax.workflow.arguments import check_instance, checked_key
from cesjax.workflow.posterior import Posterior
from cesjax.workflow.true_posterior import TruePosterior


@in_float64
def sample(
    key: Array,
    problem: Problem,
    emulator: Emulator | None,
    method: Sampler = RandomWalk(),
    *,
    ensemble: PyTree,
    misfit: str = "latent",
    chains: int = 32,
    draws: int = 1000,
    thin: int = 1,
) -> Posterior:
    """Sample the posterior with `emulator` in place of the simulator.

    Args:
        emulator: None runs the simulator itself at every step, which gives the gold standard.
        ensemble: where to start, such as `calibration.ensemble`: parameters in physical units
            with a leading axis.
        misfit: the likelihood's covariance: "latent" (the data's noise plus the emulator's
            latent variance), "total" (plus its white noise too), "mean" (the data's noise
            alone) or "gp" (the emulator's variance and white noise alone).
        draws: kept from each chain, one every `thin` steps.
    """
    density_key, level_key, key = jax.random.split(checked_key(key, problem), 3)
    check_instance("method", method, Sampler)
    check_count("chains", chains)
    check_count("draws", draws, 8)
    check_count("thin", thin)
    start = problem.prior.latent_rows(ensemble)
    if len(start) <= problem.unknowns.size or not np.ptp(start, axis=0).all():
        raise ValueError(
            f"The ensemble needs more than {problem.unknowns.size} members, and must vary in "
            "every parameter."
        )
    levels = jax.random.normal(level_key, (len(start), problem.unknowns.size - problem.prior.size))
    start = np.hstack([start, levels])
    density = _log_density(density_key, problem, emulator, misfit, start[0])
    result = run_sampler(method, key, density, start, chains, draws, np.asarray(thin))
    return as_posterior(problem, result)


def _log_density(
    key: Array, problem: Problem, emulator: Emulator | None, misfit: str, example: np.ndarray
) -> LogDensity:
    if emulator is not None:
        check_instance("emulator", emulator, Emulator)
        if not eqx.tree_equal(emulator.prior, problem.prior):
            raise ValueError("The emulator was fitted under another prior. Fit it again.")
        return EmulatedPosterior(emulator, problem.data, misfit)
    if not isinstance(problem.simulator, Simulator):
        raise ValueError("Sampling without an emulator needs a simulator written in JAX.")
    density = TruePosterior(problem.simulator, problem.prior, problem.data, key)
    with explained_errors():
        eqx.filter_eval_shape(density, example)
    return density


@eqx.filter_jit
def run_sampler(
    method: Sampler,
    key: Array,
    density: LogDensity,
    start: Array,
    chains: int,
    draws: int,
    thin: Array,
) -> Chains:
    return method.run(key, density, start, chains=chains, draws=draws, thin=thin)


def as_posterior(problem: Problem, chains: Chains) -> Posterior:
    rhat, ess = map(problem.unknowns.unflatten, jax.device_get(mixing(chains.positions)))
    return Posterior(
        problem.unknowns,
        np.asarray(chains.positions),
        rhat,
        ess,
        float(chains.acceptance_rate),
        None if chains.log_evidence is None else float(chains.log_evidence),
        0 if chains.divergences is None else int(chains.divergences),
    )
