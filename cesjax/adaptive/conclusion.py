"""The final draws, and the result that holds them."""

import dataclasses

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
_PATH_THINNING = 1, 16, 1  # a step along a gradient goes farther, and costs more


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
    patient = graded(faults, found).grade != "unreliable"  # or it is not worth a long wait
    sampler, posterior, of_sampler = _final_draws(key, problem, surrogate, sampling, patient)
    return Result(
        **{field.name: getattr(posterior, field.name) for field in dataclasses.fields(posterior)},
        problem=problem.observing(history.runs.outputs),
        check=graded(faults + of_sampler, found),
        noisy=surrogate.fit.account.noisy,
        methods={"emulator": named(surrogate.fit.method), "sampler": named(sampler)},
        fitted=widened(found.misfit.fitted, reading.columns),
        residuals=widened(found.misfit.residuals, reading.columns),
        history=history,
        emulator_source=surrogate.emulator.widened(reading.columns),
        log_likelihood=expect(surrogate.density, posterior.spaced(None)).log_likelihood,
    )


def _final_draws(
    key: Array, problem: Problem, surrogate: Surrogate, sampling: Sampling, patient: bool
) -> tuple[Sampler, Posterior, list[Fault]]:
    """Longer chains until they mix; and if they plainly will not, or stray, another sampler's."""
    wanted, chosen = sampling.effective_draws, sampling.sampler
    samplers = [chosen] if chosen else samplers_for(problem, surrogate.fit.method)
    density, ensemble = surrogate.density, surrogate.exploration.ensemble
    draws = _DRAWS_PER_EFFECTIVE * max(wanted, _LEAST_EFFECTIVE) // _CHAINS
    for sampler in samplers if patient else samplers[:1]:
        first, longest, hasty = _PATH_THINNING if sampler.needs_gradient else _WALK_THINNING
        thin, most = first, longest if patient else hasty
        while True:
            part = fold_in(key, thin)
            found = sample_density(part, problem, density, sampler, ensemble, _CHAINS, draws, thin)
            faults = mixing_faults(found, wanted, chosen)
            needed = 1.5 * thin * wanted / max(found.unknowns.flatten(found.ess).min(), 1)
            is_hopeless = thin > first and needed > most and sampler is not samplers[-1]
            if not faults or thin >= most or is_hopeless:
                break
            thin = min(int(max(2 * thin, needed)), 8 * thin, most)
        if not (faults := faults or sampler_faults(found, surrogate.exploration.particles, chosen)):
            break
    return sampler, found, faults
