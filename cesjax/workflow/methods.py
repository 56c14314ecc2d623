"""Which batch, emulator and sampler suit a problem's size."""

import dataclasses

from cesjax.emulators import GaussianProcess, InformedSubspace, RandomFeatures, Regressor
from cesjax.problem.problem import Problem
from cesjax.problem.validation import check_instance
from cesjax.samplers import PCN, SMC, Sampler

_MOST_IN_KERNEL = 40
_MOST_TEMPERED = 24  # beyond this, SMC's particles are too few to shape their own proposals
_MANY_RUNS = 2048


def batch_unit(problem: Problem) -> int:
    """The default size of a batch."""
    return max(12, 2 * problem.prior.size + 6)


def can_temper(problem: Problem) -> bool:
    return problem.unknowns.size <= _MOST_TEMPERED


def chosen_emulator(
    problem: Problem, emulator: Regressor | None, useful_runs: int = 0
) -> Regressor:
    """`useful_runs` counts those that would each improve the fit, as noisy runs do."""
    if emulator is not None:
        check_instance("emulator", emulator, Regressor)
        return emulator
    if problem.prior.size > _MOST_IN_KERNEL:
        return InformedSubspace()
    return RandomFeatures() if useful_runs > _MANY_RUNS else GaussianProcess()


def chosen_sampler(problem: Problem, sampler: Sampler | None) -> Sampler:
    if sampler is not None:
        check_instance("sampler", sampler, Sampler)
        return sampler
    return SMC() if can_temper(problem) else PCN("ensemble")


def named(method: object) -> str:
    """The call that builds a method, without the arguments that are at their defaults."""
    if not dataclasses.is_dataclass(method):
        return repr(method)[:40]
    changed = [
        f"{field.name}={named(value)}"
        for field in dataclasses.fields(method)
        if named(value := getattr(method, field.name)) != named(field.default)
    ]
    return f"{type(method).__name__}({', '.join(changed)})"
