"""The final draws, and the result that holds them."""

import dataclasses
from collections.abc import Iterator

from jax import Array

from cesjax._core.keys import fold_in
from cesjax._core.padding import widened
from cesjax._core.validation import check_count
from cesjax.checks.diagnostics import Diagnostics
from cesjax.checks.faults import Fault
from cesjax.checks.verdict import graded, mixing_faults, sampler_faults
from cesjax.history.history import History
from cesjax.problem.problem import Problem
from cesjax.results.result import Result
from cesjax.samplers import Sampler
from cesjax.stages.posterior import Posterior
from cesjax.stages.sampling import sample_density
from cesjax.surrogates.methods import named, samplers_for
from cesjax.surrogates.reading import Reading
from cesjax.surrogates.surrogate import Surrogate, expect

_CHAINS = 16
_DRAWS_PER_EFFECTIVE = 4
_LEAST_EFFECTIVE = 2000  # to plan for: R-hat needs long chains, however few draws are wanted
# Steps for each draw: at first, at most, and at most if the result is unreliable already.
_WALK_THINNING = 3, 64, 6
_PATH_THINNING = 1, 32, 1  # a step along a gradient goes farther, and costs more


@dataclasses.dataclass(frozen=True)
class Sampling:
    sampler: Sampler | None
    effective_draws: int

    def __post_init__(self) -> None:
        check_count("effective_draws", self.effective_draws, 100)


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
    """Sample the surrogate's posterior. If the chains cannot mix, another sampler is tried."""
    samplers = (
        [sampling.sampler] if sampling.sampler else samplers_for(problem, surrogate.fit.method)
    )
    patient = graded(faults, found).grade != "unreliable"  # or it is not worth a long wait
    wanted, samplers = sampling.effective_draws, samplers if patient else samplers[:1]
    for sampler in samplers:
        first, most, hasty = _PATH_THINNING if sampler.needs_gradient else _WALK_THINNING
        limits = first, most if patient else hasty
        for thin, posterior in _lengthening(key, problem, surrogate, sampler, wanted, *limits):
            unmixed = mixing_faults(posterior, wanted, sampling.sampler)
            is_hopeless = thin > first and thin * _shortfall(posterior, wanted) > most
            if not unmixed or (is_hopeless and sampler is not samplers[-1]):
                break
        if not unmixed:
            break
    particles = surrogate.exploration.particles
    faults = faults + (unmixed or sampler_faults(posterior, particles, sampling.sampler))
    return Result(
        **{field.name: getattr(posterior, field.name) for field in dataclasses.fields(posterior)},
        problem=problem.observing(history.runs.outputs),
        check=graded(faults, found),
        noisy=surrogate.fit.account.noisy,
        methods={"emulator": named(surrogate.fit.method), "sampler": named(sampler)},
        fitted=widened(found.misfit.fitted, reading.columns),
        residuals=widened(found.misfit.residuals, reading.columns),
        history=history,
        emulator_source=surrogate.emulator.widened(reading.columns),
        log_likelihood=expect(surrogate.density, posterior.spaced(None)).log_likelihood,
    )


def _lengthening(
    key: Array,
    problem: Problem,
    surrogate: Surrogate,
    sampler: Sampler,
    wanted: int,
    thin: int,
    most: int,
) -> Iterator[tuple[int, Posterior]]:
    """Chains that take more and more steps for each draw, up to the `most`."""
    density, ensemble = surrogate.density, surrogate.exploration.ensemble
    draws = _DRAWS_PER_EFFECTIVE * max(wanted, _LEAST_EFFECTIVE) // _CHAINS
    while True:
        part = fold_in(key, thin)
        posterior = sample_density(part, problem, density, sampler, ensemble, _CHAINS, draws, thin)
        yield thin, posterior
        if thin >= most:
            return
        thin = min(int(thin * max(2, _shortfall(posterior, wanted))), 8 * thin, most)


def _shortfall(posterior: Posterior, wanted: int) -> float:
    """How many times longer the chains should be, with some to spare."""
    return 1.5 * wanted / max(posterior.unknowns.flatten(posterior.ess).min(), 1)
