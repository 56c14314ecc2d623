"""Sample: MCMC on the emulator, or on the simulator itself."""

import equinox as eqx
import jax
import numpy as np
from jax import Array

from cesjax.emulators import Emulator
from cesjax.emulators.posterior import EmulatedPosterior
from cesjax.execution.vectorised import explained_errors
from cesjax.problem.arrays import PyTree, in_float64
from cesjax.problem.devices import all_devices, to_host
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import Simulator
from cesjax.problem.validation import check_count, check_instance
from cesjax.samplers import RandomWalk, Sampler
from cesjax.samplers.chains import LogDensity
from cesjax.samplers.diagnostics import mixing
from cesjax.workflow.arguments import checked_key, generator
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
    density_key, key = jax.random.split(checked_key(key, problem))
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
    if emulator is None and method.needs_gradient:
        raise ValueError(f"{type(method).__name__} needs an emulator: simulators have no gradient.")
    levels = problem.unknowns.size - problem.prior.size
    start = np.hstack([start, generator(key).standard_normal((len(start), levels))])
    if emulator is None:
        density = _true_density(density_key, problem, start[0])
    else:
        density = log_density(problem, emulator, misfit)
    return sample_density(key, problem, density, method, start, chains, draws, thin)


@in_float64
def log_density(problem: Problem, emulator: Emulator, misfit: str = "latent") -> LogDensity:
    """The emulated log posterior, up to the evidence, for a sampler of your own.

    It is a pytree, and a function of one latent vector: the parameters, then any unknown noise
    levels. `problem.unknowns.to_physical` converts such a vector. `misfit` is that of `sample`.
    """
    check_instance("problem", problem, Problem)
    check_instance("emulator", emulator, Emulator)
    if not eqx.tree_equal(emulator.prior, problem.prior):
        raise ValueError("The emulator was fitted under another prior. Fit it again.")
    if emulator.offset.shape != problem.data.y.shape:
        raise ValueError(
            f"The emulator has {emulator.offset.size} outputs, y has {problem.data.y.size}."
        )
    return EmulatedPosterior(emulator, problem.observing(emulator.offset[None]).data, misfit)


def _true_density(key: Array, problem: Problem, example: np.ndarray) -> LogDensity:
    if not isinstance(problem.simulator, Simulator):
        raise ValueError("Sampling without an emulator needs a simulator written in JAX.")
    density = TruePosterior(problem.simulator, problem.prior, problem.data, key)
    with explained_errors():
        eqx.filter_eval_shape(density, example)
    return density


def sample_density(
    key: Array,
    problem: Problem,
    density: LogDensity,
    method: Sampler,
    start: np.ndarray,
    chains: int,
    draws: int,
    thin: int,
) -> Posterior:
    with all_devices():
        # As an array, `thin` can change without a new compilation.
        result = method.run(key, density, start, chains=chains, draws=draws, thin=np.asarray(thin))
    result = to_host(result)
    rhat, ess = map(problem.unknowns.unflatten, jax.device_get(mixing(result.positions)))
    evidence = None if result.log_evidence is None else float(result.log_evidence)
    positions, rate = np.asarray(result.positions), float(result.acceptance_rate)
    return Posterior(problem.unknowns, positions, rhat, ess, rate, evidence)
