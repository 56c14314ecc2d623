"""The final draws, and the result that holds them."""

import dataclasses
import math

import numpy as np
from jax import Array

from cesjax.arguments.validation import check_count
from cesjax.checks.diagnostics import Diagnostics
from cesjax.checks.draws import mixing_faults, sampler_faults
from cesjax.checks.faults import Fault, Grade
from cesjax.checks.settings import SETTINGS
from cesjax.checks.shifts import gap
from cesjax.checks.verdict import graded
from cesjax.compiling.padding import widened
from cesjax.history.history import History
from cesjax.problem.problem import Problem
from cesjax.randomness.keys import fold_in
from cesjax.results.result import Result
from cesjax.samplers import Sampler
from cesjax.samplers.restarts import RestartedSMC
from cesjax.stages.posterior import Posterior
from cesjax.stages.sampling import sample_density
from cesjax.storage.recipes import recipe_of
from cesjax.surrogates.methods import named, samplers_for
from cesjax.surrogates.surrogate import Surrogate, expect
from cesjax.surrogates.training import Reading

_CHAINS = 16
_DRAWS_PER_EFFECTIVE = 4
_LEAST_EFFECTIVE = 2000  # to plan for: R-hat needs long chains, however few draws are wanted
_ROOM = 10_000  # values kept for each effective draw that is wanted: by default, 160 MB
_LEAST_KEPT = 0.25  # of the effective draws, however many parameters there are
# Steps for each draw: at first, at most, and at most if the result is unreliable already.
_WALK_THINNING = 3, 64, 6
_PATH_THINNING = 1, 16, 1  # a step along a gradient goes farther, and costs more


@dataclasses.dataclass(frozen=True)
class Sampling:
    sampler: Sampler | None
    effective_draws: int

    def __post_init__(self) -> None:
        check_count("effective_draws", self.effective_draws, 100)

    @property
    def draws(self) -> int:
        """How many draws each chain keeps."""
        return _DRAWS_PER_EFFECTIVE * max(self.effective_draws, _LEAST_EFFECTIVE) // _CHAINS


def prepare_draws(key: Array, problem: Problem, surrogate: Surrogate, sampling: Sampling) -> None:
    """Start to compile the sampler of the final draws, if it is one that can be."""
    sampler = sampling.sampler or samplers_for(problem, surrogate.fit.method)[0]
    ensemble = surrogate.exploration.ensemble
    sampler.prepare(key, surrogate.density, ensemble, chains=_CHAINS, draws=sampling.draws)


def conclude(
    key: Array,
    problem: Problem,
    history: History,
    reading: Reading,
    surrogate: Surrogate,
    found: Diagnostics,
    faults: list[Fault],
    sampling: Sampling,
) -> Result:
    grade, reduction = graded(faults, found).grade, surrogate.reduction
    reduced = reduction.problem(problem)
    samplers = _samplers(reduced, surrogate, sampling.sampler, grade)
    sampler, posterior, unmixed = _final_draws(key, reduced, surrogate, sampling, samplers, grade)
    # Another sampler would not do for draws that stray: it may share the particles' bias.
    particles = surrogate.exploration.particles
    faults = faults + (unmixed or sampler_faults(posterior, particles, sampling.sampler))
    posterior = _thinned(posterior, problem.prior.size, sampling.effective_draws)
    log_likelihood = expect(surrogate.density, posterior.spaced(None)).log_likelihood
    posterior = reduction.lifted_posterior(fold_in(key, 0), posterior, problem)
    account = surrogate.fit.account
    return Result(
        **{field.name: getattr(posterior, field.name) for field in dataclasses.fields(posterior)},
        problem=problem.observing(history.runs.outputs),
        check=graded(faults, found),
        noisy=account.noisy,
        methods={"emulator": named(surrogate.fit.method), "sampler": named(sampler)},
        emulator_recipe=recipe_of(surrogate.fit.method),
        fitted=widened(found.misfit.fitted, reading.columns),
        residuals=widened(found.misfit.residuals, reading.columns),
        history=history,
        emulator_source=reduction.whole.widened(reading.columns),
        log_likelihood=log_likelihood,
        scatter=account.scatter[account.scatter > 0] / len(problem.likelihood.observations),
    )


def _thinned(posterior: Posterior, parameters: int, effective_draws: int) -> Posterior:
    """The posterior with no more draws than there is room for."""
    share = max(_ROOM / parameters, _LEAST_KEPT)
    chains, length, _ = posterior.latent.shape
    count = math.ceil(share * max(effective_draws, _LEAST_EFFECTIVE) / chains)
    if count >= length:
        return posterior
    latent = posterior.latent[:, np.arange(count) * length // count]
    return dataclasses.replace(posterior, latent=latent)


def with_wider_draws(surrogate: Surrogate, result: Result) -> Surrogate | None:
    """The surrogate with the final draws as its particles, if they strayed only by finding more.

    Tempering can lag along a curved ridge, where long chains then do better.
    """
    draws, explored = result.spaced(None), surrogate.exploration
    strayed = any(fault.kind == "sampler" for fault in result.check.faults)
    strayed &= not surrogate.reduction.is_proper  # those are explored by chains already
    if not strayed or gap(explored.particles, draws).unshared > SETTINGS.unshared_mass:
        return None
    particles = np.random.default_rng(0).choice(draws, len(explored.particles), replace=False)
    return dataclasses.replace(
        surrogate,
        exploration=explored._replace(particles=particles),
        memory=surrogate.memory._replace(particles=particles),
    )


def _samplers(
    problem: Problem, surrogate: Surrogate, chosen: Sampler | None, grade: Grade
) -> list[Sampler]:
    """The samplers to try, in order. Restarts are too rough to vouch for an accurate result."""
    first, *others = [chosen] if chosen else samplers_for(problem, surrogate.fit.method)
    if grade == "unreliable" or not others:
        return [first]
    return [first, RestartedSMC(), *others] if grade == "cautious" else [first, *others]


def _final_draws(
    key: Array,
    problem: Problem,
    surrogate: Surrogate,
    sampling: Sampling,
    samplers: list[Sampler],
    grade: Grade,
) -> tuple[Sampler, Posterior, list[Fault]]:
    """Lengthen the chains until they mix; and if they plainly will not, try the next sampler."""
    wanted, draws = sampling.effective_draws, sampling.draws
    density, ensemble = surrogate.density, surrogate.exploration.ensemble
    for sampler in samplers:
        first, longest, hasty = _PATH_THINNING if sampler.needs_gradient else _WALK_THINNING
        thin, most = first, hasty if grade == "unreliable" else longest
        while True:
            part = fold_in(key, thin)
            found = sample_density(part, problem, density, sampler, ensemble, _CHAINS, draws, thin)
            if not (unmixed := mixing_faults(found, wanted, sampling.sampler)):
                return sampler, found, []
            needed = 1.5 * thin * wanted / max(found.unknowns.flatten(found.ess).min(), 1)
            if thin >= most or (thin > first and needed > most and sampler is not samplers[-1]):
                break
            thin = min(int(max(2 * thin, needed)), 8 * thin, most)
    return sampler, found, unmixed
