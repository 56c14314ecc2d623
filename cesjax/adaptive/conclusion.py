"""The final draws, and the result that holds them."""

import dataclasses

from jax import Array

from cesjax._core.keys import fold_in
from cesjax._core.validation import check_count
from cesjax.checks.diagnostics import Diagnostics
from cesjax.checks.faults import Check, Fault
from cesjax.checks.verdict import mixing_faults, sampler_faults
from cesjax.history.history import History
from cesjax.results.result import Result
from cesjax.samplers import Sampler
from cesjax.stages.sampling import sample_density
from cesjax.surrogates.methods import named
from cesjax.surrogates.surrogate import Surrogate, forecast
from cesjax.surrogates.training import Training

_CHAINS = 16
_DRAWS_PER_EFFECTIVE = 4
_LEAST_EFFECTIVE = 2000  # to plan for: R-hat needs long chains, however few draws are wanted
_MOST_THINNING = 64
_MOST_IF_FAULTY = 6  # a posterior that has failed already is not worth a long wait
_WALK_THINNING = 3  # to begin with; a step along a gradient goes about as far
_WALKS_PER_PATH = 4  # a Hamiltonian path is dearer than this many steps of a walk


@dataclasses.dataclass(frozen=True)
class Sampling:
    sampler: Sampler | None
    effective_draws: int

    def __post_init__(self) -> None:
        check_count("effective_draws", self.effective_draws, 100)


def conclude(
    key: Array,
    history: History,
    training: Training,
    surrogate: Surrogate,
    found: Diagnostics,
    faults: list[Fault],
    sampling: Sampling,
) -> Result:
    """Sample the surrogate's posterior, with longer chains until they mix."""
    problem, wanted = training.problem, sampling.effective_draws
    sampler, density = sampling.sampler or surrogate.sampler, surrogate.density
    draws = _DRAWS_PER_EFFECTIVE * max(wanted, _LEAST_EFFECTIVE) // _CHAINS
    thin, most = _WALK_THINNING, _MOST_IF_FAULTY if faults else _MOST_THINNING
    if sampler.needs_gradient:
        thin, most = 1, most // _WALKS_PER_PATH
    while True:
        ensemble, part = surrogate.exploration.ensemble, fold_in(key, thin)
        posterior = sample_density(part, problem, density, sampler, ensemble, _CHAINS, draws, thin)
        unmixed = mixing_faults(posterior, wanted)
        if not unmixed or thin >= most:
            break
        shortfall = wanted / max(problem.unknowns.flatten(posterior.ess).min(), 1)
        thin = min(int(thin * max(2, 1.5 * shortfall)), 8 * thin, most)
    faults = faults + (unmixed or sampler_faults(posterior, surrogate.exploration.particles))
    return Result(
        **{field.name: getattr(posterior, field.name) for field in dataclasses.fields(posterior)},
        problem=problem,
        check=Check(tuple(faults)),
        noisy=found.looks_noisy if training.stored else training.noisy,
        methods={"emulator": named(surrogate.fit.method), "sampler": named(sampler)},
        fitted=found.fitted,
        residuals=found.residuals,
        history=history,
        emulator_source=surrogate.emulator,
        log_likelihood=forecast(density, posterior.spaced(None)).log_likelihood,
    )
