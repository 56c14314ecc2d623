"""Which batch, emulators and sampler suit a problem."""

import dataclasses

from cesjax.arguments.validation import check_instance
from cesjax.emulators import GaussianProcess, RandomFeatures, Regressor
from cesjax.emulators.spectral_ridge import MOST_IN_KERNEL, SpectralRidge
from cesjax.problem.problem import Problem
from cesjax.samplers import HMC, SMC, Sampler

_LEAST_UNIT = 12
_UNITS_IN_BUDGET = 10  # at least, if there are many parameters
_MOST_TEMPERED = 24  # unknowns; beyond this, SMC's particles are too few to shape their proposals
_MANY_RUNS = 2048  # twice what a Gaussian process takes


def batch_unit(problem: Problem, budget: int | None = None) -> int:
    """The least default size of a batch: two runs for each slope, and a few to test with.

    Many slopes are learnt in part, from what the `budget` affords.
    """
    size = 2 * problem.prior.size + 6
    if budget is not None and problem.prior.size > MOST_IN_KERNEL:
        size = min(size, budget // _UNITS_IN_BUDGET)
    return max(_LEAST_UNIT, size)


def first_method(problem: Problem, averaged: int = 0) -> Regressor:
    """The kernel method that suits the problem.

    `averaged` counts the runs that would each improve the fit, as noisy runs do.
    """
    if problem.prior.size > MOST_IN_KERNEL:
        return SpectralRidge()
    return RandomFeatures() if averaged > _MANY_RUNS else GaussianProcess()


def samplers_for(problem: Problem, emulator: Regressor) -> list[Sampler]:
    """The default, and then any to turn to if its chains do not mix.

    A network has false optima far from its runs, which a search of the whole prior finds.
    """
    if problem.unknowns.size > _MOST_TEMPERED:
        return [HMC()]
    return [SMC(), HMC()] if emulator.is_local else [HMC(), SMC()]


def check_methods(emulator: Regressor | None, sampler: Sampler | None) -> None:
    if emulator is not None:
        check_instance("emulator", emulator, Regressor)
    if sampler is not None:
        check_instance("sampler", sampler, Sampler)


def named(method: object) -> str:
    """The call that builds a method, without its default arguments. It is for people to read."""
    if not dataclasses.is_dataclass(method):
        return repr(method)[:40]
    changed = [
        f"{field.name}={named(value)}"
        for field in dataclasses.fields(method)
        if field.repr and named(value := getattr(method, field.name)) != named(field.default)
    ]
    return f"{type(method).__name__}({', '.join(changed)})"
