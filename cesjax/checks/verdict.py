"""From diagnostics to faults, each of which says what is wrong and what to do next."""

import numpy as np

from cesjax.checks.defects import Failing
from cesjax.checks.diagnostics import Diagnostics
from cesjax.checks.faults import INACCURACIES, Check, Fault, Kind
from cesjax.checks.settings import SETTINGS
from cesjax.checks.shifts import Gap, gap
from cesjax.problem.problem import Problem
from cesjax.stages.posterior import Posterior

_INACCURATE = "The emulator is not yet accurate"
_ASIDE = {"budget", "identical"}  # these only explain other faults
_MORE_RUNS = "Make more runs near this posterior."


def _above(kind: Kind, value: float | None, limit: float, message: str) -> list[Fault]:
    """A fault, with `value` formatted into the message, unless it is within the limit or None."""
    if value is None or value <= limit:
        return []
    return [Fault(kind, float(value), limit, message.format(value))]


def _inaccurate(kind: Kind, value: float | None, limit: float, detail: str) -> list[Fault]:
    return _above(kind, value, limit, f"{_INACCURATE}: {detail}. {_MORE_RUNS}")


def _apart(kind: Kind, found: Gap | None, message: str) -> list[Fault]:
    if found is None:
        return []
    return _above(
        kind, found.mean, SETTINGS.mean_gap, message.format("a mean differs by {:.2g} sd")
    ) or _above(
        kind, found.unshared, SETTINGS.unshared_mass, message.format("they differ in {:.0%} of it")
    )


def round_faults(problem: Problem, found: Diagnostics, can_go_on: bool) -> list[Fault]:
    """While more runs can be made, the emulator is held to its aim rather than its limit."""
    limit = SETTINGS.predicted_shift_aim if can_go_on else SETTINGS.predicted_shift
    faults = [
        *_misfit(problem, found),
        *_failures(found.failing),
        *_other_mode(problem, found),
        *_accuracy(found, limit),
        *_above(
            "coverage",
            found.uncovered_share,
            SETTINGS.uncovered_share,
            "The runs do not cover the posterior: {:.0%} of it lies beyond them, where the "
            f"emulator extrapolates. {_MORE_RUNS}",
        ),
    ]
    # A plateau that the emulator has learnt does no harm. Otherwise it is the likely cause.
    return identical_outputs(found.identical_share) + faults if faults else []


def identical_outputs(share: float) -> list[Fault]:
    return _above(
        "identical",
        share,
        SETTINGS.identical_share,
        "{:.0%} of the runs gave outputs identical to those of a run at other parameters. Check "
        "that the simulator does not return a stale file or a fallback value, and that it reads "
        "and writes enough digits. A run that went wrong should give NaN.",
    )


def _failures(failing: Failing) -> list[Fault]:
    return _above(
        "failures",
        failing.share,
        SETTINGS.failing_share,
        "The simulator fails inside the posterior: about {:.0%} of the draws are next to "
        "failed runs and rest on extrapolation. Look at result.runs[result.runs.failed], and "
        "mend the simulator or exclude that region in the prior.",
    ) or _above(
        "failures",
        failing.untried_share,
        SETTINGS.failing_share,
        "The simulator may fail inside the posterior: {:.0%} of the draws lie beyond every run "
        "that worked, towards runs that failed. Make more runs there, or exclude that region in "
        "the prior.",
    )


def _accuracy(found: Diagnostics, limit: float) -> list[Fault]:
    faults = []
    if found.measured_shift is None and found.cross_validation is None:
        detail = "it has not been tested on enough fresh runs from its posterior"
        faults = [
            Fault("untested", 0, SETTINGS.fresh_draws, f"{_INACCURATE}: {detail}. {_MORE_RUNS}")
        ]
    return [
        *faults,
        *_inaccurate(
            "emulator_error",
            found.measured_shift,
            SETTINGS.measured_shift,
            "its errors on fresh runs could move the posterior by {:.2g} sd",
        ),
        *_inaccurate(
            "emulator_error",
            found.cross_validation,
            SETTINGS.cross_validation,
            "in cross-validation it missed by {:.2g} times its stated error",
        ),
        *_inaccurate(
            "emulator_uncertainty",
            found.predicted_shift * max(found.cross_validation or 1, 1),
            limit,
            "its uncertainty could move the posterior by {:.2g} sd",
        ),
        *_inaccurate(
            "roughness",
            found.excess_scatter,
            SETTINGS.excess_scatter,
            "fresh runs scatter by {:.2g} noise variances more than their replicates do",
        ),
        *_inaccurate(
            "roughness",
            found.rough_share,
            SETTINGS.rough_share,
            "in {:.0%} of the posterior it misses left-out runs by far more than elsewhere",
        ),
        *_apart(
            "moved",
            found.movement,
            f"{_INACCURATE}: the posterior has moved since it was tested, and {{}}. {_MORE_RUNS}",
        ),
    ]


def _misfit(problem: Problem, found: Diagnostics) -> list[Fault]:
    if found.misfit_tail >= SETTINGS.misfit_tail:
        return []
    cure = "take a likelihood with an unknown scale or dispersion"
    if problem.noise_arguments["likelihood"] is None:
        cure = "let noise_sd be a distribution, such as cesjax.HalfCauchy(scale)"
    message = (
        "No parameters were found that fit the data within the stated noise: the best chi-square "
        f"is {found.chi_square:.4g} for {found.values} values. Check the model, the data, the "
        f"noise and the prior, or {cure}."
    )
    return [Fault("misfit", found.misfit_tail, SETTINGS.misfit_tail, message)]


def _other_mode(problem: Problem, found: Diagnostics) -> list[Fault]:
    if not found.pressing:
        return []
    where = problem.prior.physical_values(found.candidates[0])
    message = (
        f"{_INACCURATE} near {np.array2string(where, precision=3, threshold=12)}, where there may "
        "be another mode. Make more runs there."
    )
    return [Fault("other_mode", found.pressing, 0, message)]


def mixing_faults(posterior: Posterior, effective_draws: int) -> list[Fault]:
    rhat = float(posterior.unknowns.flatten(posterior.rhat).max())
    ess = float(posterior.unknowns.flatten(posterior.ess).min())
    if rhat <= SETTINGS.rhat and ess >= effective_draws:
        return []
    message = (
        f"The chains have not mixed: R-hat is {rhat:.3f}, with {ess:.0f} effective draws of the "
        f"{effective_draws} wanted. Try another sampler (SMC keeps several modes), or parameters "
        "that are less entangled."
    )
    value, limit = (ess, effective_draws) if rhat <= SETTINGS.rhat else (rhat, SETTINGS.rhat)
    return [Fault("mixing", value, limit, message)]


def sampler_faults(posterior: Posterior, particles: np.ndarray) -> list[Fault]:
    """The final draws must be of the posterior that was checked, which `particles` stand for."""
    draws = posterior.spaced(None)
    return _apart(
        "sampler",
        Gap(*np.maximum(gap(particles, draws), gap(draws, particles))),
        "The final draws are not of the posterior that was checked: {}. The chains may have missed "
        "a mode. If you chose the sampler, use the default; if not, try another key.",
    )


def reweighted_check(before: Check, pareto_k: float, effective: float) -> Check:
    """Weights mend the emulator's error inside the posterior, and no other fault."""
    faults = [fault for fault in before.faults if fault.kind not in INACCURACIES | _ASIDE]
    message = (
        f"The weights are too uneven: Pareto k is {pareto_k:.2f}, with {effective:.0f} effective "
        "draws. Improve the emulator with a larger budget, or reweight more runs."
    )
    if not pareto_k <= SETTINGS.pareto_k:
        faults.append(Fault("weights", pareto_k, SETTINGS.pareto_k, message))
    elif not effective >= SETTINGS.effective_weights:
        faults.append(Fault("weights", effective, SETTINGS.effective_weights, message))
    return Check(tuple(faults))


def budget_fault(budget: int) -> Fault:
    message = (
        f"The budget of {budget} runs is spent. To go on without repeating any, call cesjax.run "
        "again with a larger budget and resume=result."
    )
    return Fault("budget", budget, budget, message)
