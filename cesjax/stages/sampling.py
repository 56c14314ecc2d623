"""Sample: MCMC on the emulator, or on the simulator itself."""

import dataclasses
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cesjax._base.arguments import check_count, check_instance
from cesjax._base.compiling import fetched, over_rows
from cesjax._base.errors import check_output
from cesjax._base.precision import full_products, in_float64, x64_is_on
from cesjax._base.random import typed_key
from cesjax._base.sealing import stage
from cesjax._base.sharding import all_devices, to_host
from cesjax._base.tracing import (
    Array,
    Flag,
    PyTree,
    is_traced,
    namespace,
    nan_unless,
    require,
    tracing,
)
from cesjax.emulators import Emulator
from cesjax.likelihoods.likelihood import Likelihood
from cesjax.likelihoods.problem import Problem
from cesjax.likelihoods.simulators import Simulator
from cesjax.priors.prior import Prior
from cesjax.priors.region import Region, log_prior
from cesjax.samplers import RandomWalk, Sampler
from cesjax.samplers.chains import LogDensity, mixing
from cesjax.stages.densities import emulated_posterior
from cesjax.stages.posterior import Posterior
from cesjax.stages.rounding import resolves_data, resolves_density, resolves_parameters
from cesjax.stages.runners import explained_errors, traceable_simulator

_ROUNDING_DRAWS = 64
MOST_RHAT = 1.1


class TruePosterior(eqx.Module):
    """The log posterior density, of which each evaluation is a run.

    A random or stateful simulator gets a key made from the position's bits. So every proposal
    sees fresh noise, while a chain keeps the value it has: the paper's misfit Φ_T.
    """

    simulator: Simulator
    prior: Prior
    likelihood: Likelihood
    key: Array
    region: Region | None = None

    def __call__(self, latent: Float[Array, " unknowns"]) -> Float[Array, ""]:
        parameters: Array
        parameters, nuisance = jnp.split(latent, [self.prior.size])
        if self.region is not None:  # under `vmap` a run cannot be skipped, so another is made
            parameters = self.region.or_example(parameters)
        words = jax.lax.bitcast_convert_type(parameters, jnp.uint32)
        init_key, run_key = jax.random.split(jax.random.fold_in(self.key, words.sum()))
        state = self.simulator.initial_state(init_key)
        physical = self.prior.member(self.prior.from_normal(parameters))
        output, _ = self.simulator.or_nan(run_key, physical, state)
        check_output(output.shape, output.dtype, (self.likelihood.size,))
        log_likelihood = self.likelihood.log_prob(output, nuisance)
        return log_likelihood + log_prior(self.region, latent)


@stage
def sample(
    key: Array,
    problem: Problem,
    emulator: Emulator | None,
    method: Sampler = RandomWalk(),
    *,
    ensemble: PyTree,
    misfit: str = "constant",
    chains: int = 32,
    draws: int = 1000,
    thin: int = 1,
) -> Posterior:
    """MCMC with an emulator in place of the simulator: the third stage of Cleary et al. (2021).

    It works under `jit`, `vmap` and `scan`. Where a plain call would raise, because the ensemble or
    the emulator cannot be used, a traced one gives draws of NaN, as it does if x64 is off and
    float32 cannot resolve the posterior. A plain call warns if an R-hat is above 1.1. Nothing here
    checks the emulator: `validate` does.

    Args:
        key: a JAX random key.
        problem: gives the prior, the data and the noise.
        emulator: from `emulate`. None runs the simulator itself at every step, which gives the
            gold standard.
        method: the sampler.
        ensemble: where to start, such as `calibration.ensemble`: parameters in physical units
            with a leading axis.
        misfit: what the likelihood adds to the data's noise: the emulator's error where its runs
            fit best ("constant"), or nothing ("mean"). The others follow the paper, and vary with
            the parameters: the latent variance ("latent"), the white noise too ("total"), or
            those two in place of the data's noise ("gp"). If the model cannot fit the data, these
            three draw the chains to where the emulator knows least.
        chains: how many.
        draws: kept from each chain.
        thin: steps for each draw that is kept.

    Returns:
        A `Posterior`, with `samples`, `rhat`, `ess`, `acceptance_rate` and `table()`.

    Example:
        >>> import jax, cesjax
        >>> key = jax.random.key(0)
        >>> problem = cesjax.Problem(lambda x: 2 * x, cesjax.Normal(0, 1), y=[1.0], noise_sd=0.02)
        >>> calibration = cesjax.calibrate(key, problem, cesjax.GNKI(), members=20)
        >>> emulator = cesjax.emulate(key, problem, calibration.runs.last())
        >>> posterior = cesjax.sample(key, problem, emulator, ensemble=calibration.ensemble)
        >>> print(f"{posterior.samples.mean():.2f} ± {posterior.samples.std():.2f}")
        0.50 ± 0.01
    """
    density_key, level_key, key = jax.random.split(typed_key(key), 3)
    check_instance("problem", problem, Problem)
    problem.require_stated_noise()
    check_instance("method", method, Sampler)
    check_count("chains", chains)
    check_count("draws", draws, 8)
    check_count("thin", thin)
    start, size = problem.prior.latent_rows(ensemble), problem.unknowns.size
    valid = require(
        len(start) > size and (start.max(axis=0) > start.min(axis=0)).all(),
        f"The ensemble needs more than {size} members, and must vary in every parameter.",
    )
    if emulator is None and method.needs_gradient:
        raise ValueError(f"{type(method).__name__} needs an emulator: simulators have no gradient.")
    if levels := problem.likelihood.nuisance_size:
        start = jnp.hstack([start, jax.random.normal(level_key, (len(start), levels))])
    if emulator is None:
        density = _true_density(density_key, problem, start[0])
    else:
        density = log_density(problem, emulator, misfit)
    posterior = sample_density(key, problem, density, method, start, chains, draws, thin, valid)
    if not x64_is_on():
        # A random simulator's own density is rough by design.
        smooth = emulator is not None or not problem.simulator.is_random  # type: ignore[union-attr]
        posterior = _nan_if_rounded(posterior, problem, density if smooth else None)
    if not tracing() and (rhat := problem.unknowns.flatten(posterior.rhat).max()) > MOST_RHAT:
        warnings.warn(
            f"Do not trust these draws: the chains disagree, with an R-hat of {rhat:.2f}. They may "
            "be too short, or have found several modes, some perhaps only the emulator's. Raise "
            "thin, train the emulator on more of the runs, or use cesjax.run.",
            stacklevel=4,
        )
    return dataclasses.replace(posterior, misfit=misfit)


def _nan_if_rounded(
    posterior: Posterior, problem: Problem, density: LogDensity | None
) -> Posterior:
    latent = posterior.spaced(min(_ROUNDING_DRAWS, posterior.latent[..., 0].size))
    valid = resolves_data(problem.likelihood, jnp.median(latent[:, problem.prior.size :], axis=0))
    valid &= resolves_parameters(posterior.unknowns, latent)
    if density is not None:
        valid &= resolves_density(density, latent)
    return dataclasses.replace(nan_unless(valid, posterior), unknowns=posterior.unknowns)


def log_density(problem: Problem, emulator: Emulator, misfit: str = "constant") -> LogDensity:
    """The emulated log posterior, up to the evidence, for a sampler of your own.

    Args:
        problem: with the prior under which the emulator was fitted. Its data and noise may differ.
        emulator: from `emulate`, or `result.emulator`.
        misfit: as for `sample`.

    Returns:
        A pytree that is a function of one latent vector: the parameters, then any unknown noise
        levels. `problem.unknowns.to_physical` converts such a vector.
    """
    return (full_products if tracing() else in_float64)(_log_density)(problem, emulator, misfit)


def _log_density(problem: Problem, emulator: Emulator, misfit: str) -> LogDensity:
    check_instance("problem", problem, Problem)
    problem.require_stated_noise()
    check_instance("emulator", emulator, Emulator)
    problem, emulator = to_host((problem, emulator))
    same = require(
        emulator.prior.equals(problem.prior),
        "The emulator was fitted under another prior. Fit it again.",
    )
    if emulator.offset.size != problem.likelihood.size:
        raise ValueError(
            f"The emulator has {emulator.offset.size} outputs, y has {problem.likelihood.size}."
        )
    likelihood = problem.observing(emulator.offset[None]).likelihood
    density = emulated_posterior(nan_unless(same, emulator), likelihood, misfit)
    return dataclasses.replace(density, region=problem.region)


def _true_density(key: Array, problem: Problem, example: Array) -> LogDensity:
    if not isinstance(problem.simulator, Simulator):
        raise ValueError("Sampling without an emulator needs a simulator written in JAX.")
    simulator = traceable_simulator(problem)
    density = TruePosterior(simulator, problem.prior, problem.likelihood, key, problem.region)
    with explained_errors():
        eqx.filter_eval_shape(density, example)
    return density


def sample_density(
    key: Array,
    problem: Problem,
    density: LogDensity,
    method: Sampler,
    start: Array,
    chains: int,
    draws: int,
    thin: int,
    valid: Flag = True,
) -> Posterior:
    with all_devices():
        # As an array, `thin` can change without a new compilation.
        result = method.run(key, density, start, chains=chains, draws=draws, thin=np.asarray(thin))
    positions, rate, evidence = fetched(result)
    # A chain that finds no density stays where it began, which would look like an answer.
    if is_traced(positions) or not (positions[:, 0] < positions[:, -1]).any():
        values = over_rows(_value, density, positions[:, -1])
        valid &= require(
            namespace(values).isfinite(values).any(),
            "The density is NaN or zero wherever the chains went. Start them from an ensemble at "
            "which the simulator works, and that any constraint allows.",
        )
    rhat, ess = map(problem.unknowns.unflatten, mixing(positions))
    if not is_traced(rate):
        rate, evidence = float(rate), None if evidence is None else float(evidence)
    return Posterior(problem.unknowns, *nan_unless(valid, (positions, rhat, ess, rate, evidence)))


def _value(density: LogDensity, position: Array) -> Array:
    return density(position)
