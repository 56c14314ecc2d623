"""From diagnostics to faults, each of which says what is wrong and what to do next."""

import numpy as np

from cesjax.checks.defects import Failing
from cesjax.checks.diagnostics import Diagnostics
from cesjax.checks.faults import Check, Fault, Kind
from cesjax.checks.limits import above, apart
from cesjax.checks.model_faults import law_faults, misfit_faults
from cesjax.checks.settings import SETTINGS
from cesjax.problem.problem import Problem

_IN_THE_DRAWS = {"emulator_error", "emulator_uncertainty", "roughness", "budget"}
_INACCURATE = "The emulator is not yet accurate"
_LARGER_BUDGET = "A larger budget would mend this."
_STATE_SCATTER = "If the runs have a statistical error of their own, state it as outputs_sd. "
_IF_FINISHED = "If more runs can be made, cesjax.run(..., start_from=result) places them."


def round_faults(problem: Problem, found: Diagnostics, can_go_on: bool) -> list[Fault]:
    """A round's faults.

    While runs can be made, the emulator is held to its aim and not its limit.
    """
    limit = SETTINGS.predicted_shift_aim if can_go_on else SETTINGS.predicted_shift
    cure = _STATE_SCATTER * (not found.law) + _IF_FINISHED if found.finished else _LARGER_BUDGET
    faults = [
        *misfit_faults(problem, found),
        *_failures(found.failing),
        *_other_mode(problem, found),
        *law_faults(problem, found.law),
        *_accuracy(found, limit, cure),
        *above(
            "coverage",
            found.uncovered_share,
            SETTINGS.uncovered_share,
            "The runs do not cover the posterior: {:.0%} of it lies beyond them, where the "
            "emulator extrapolates. Check that the data lie within the runs' outputs, and that the "
            "prior is no wider than their design. Otherwise only runs there can help.",
        ),
    ]
    if not faults:
        return []
    understated = above(
        "understated",
        max(found.uncertain_shift, found.fresh.typical_shift if found.fresh else 0),
        SETTINGS.law_shift if found.law else SETTINGS.typical_shift,
        "The emulator's error is larger than the draws allow for: it could move the posterior by "
        f"{{:.2g}} sd, though that is already widened. {cure}",
    )
    # A plateau that the emulator has learnt does no harm. Otherwise it is the likely cause.
    return identical_outputs(found.identical_share) + faults + understated


def graded(faults: list[Fault], found: Diagnostics) -> Check:
    """The check. The intervals hold if all that is wrong is an error that they were widened for."""
    harmless = set(_IN_THE_DRAWS)
    if found.hidden_share <= SETTINGS.hidden_share:
        harmless.add("other_mode")
    if (found.uncovered_share or 0) <= SETTINGS.uncovered_fringe:
        harmless.add("coverage")
    if found.law and (found.law.coverage or 0) >= SETTINGS.law_coverage:
        harmless.add("law")
    return Check(tuple(faults), bool(faults) and all(fault.kind in harmless for fault in faults))


def identical_outputs(share: float) -> list[Fault]:
    return above(
        "identical",
        share,
        SETTINGS.identical_share,
        "{:.0%} of the runs gave outputs identical to those of a run at other parameters. Check "
        "that the simulator does not return a stale file or a fallback value, and that it reads "
        "and writes enough digits. A run that went wrong should give NaN.",
    )


def excess_scatter(problem: Problem, variances: np.ndarray) -> list[str]:
    """A note, if the runs scatter clearly more than a stated noise. Its variance is the unit."""
    if problem.is_synthetic or problem.likelihood.nuisance is not None or not len(variances):
        return []
    if variances.mean() <= SETTINGS.mean_scatter and variances.max() <= SETTINGS.most_scatter:
        return []
    return [
        f"Near the posterior the runs scatter by up to {variances.max() ** 0.5:.3g} times the "
        "stated noise, and that was averaged out. If y is itself one such run, this posterior is "
        "too narrow: use likelihood=cesjax.likelihoods.Synthetic()."
    ]


def _failures(failing: Failing) -> list[Fault]:
    return above(
        "failures",
        failing.share,
        SETTINGS.failing_share,
        "The simulator fails inside the posterior: about {:.0%} of the draws are next to "
        "failed runs and rest on extrapolation. Look at result.runs[result.runs.failed], and "
        "mend the simulator or exclude that region in the prior.",
    ) or above(
        "failures",
        failing.untried_share,
        SETTINGS.failing_share,
        "The simulator may fail inside the posterior: {:.0%} of the draws lie beyond every run "
        "that worked, towards runs that failed. Make more runs there, or exclude that region in "
        "the prior.",
    )


def _accuracy(found: Diagnostics, limit: float, cure: str) -> list[Fault]:
    def inaccurate(kind: Kind, value: float | None, limit: float, detail: str) -> list[Fault]:
        return above(kind, value, limit, f"{_INACCURATE}: {detail}. {cure}")

    faults, fresh = [], found.fresh
    if found.law and found.law.runs < SETTINGS.law_runs:
        detail = f"only {found.law.runs} runs about the posterior have tested the law of a run"
        message = f"{_INACCURATE}: {detail}. {cure}"
        faults = [Fault("untested", found.law.runs, SETTINGS.law_runs, message)]
    elif not (fresh or found.law or found.finished):
        detail = "it has not been tested on enough fresh runs from its posterior"
        faults = [Fault("untested", 0, SETTINGS.fresh_draws, f"{_INACCURATE}: {detail}. {cure}")]
    return [
        *faults,
        *inaccurate(
            "emulator_error",
            fresh.shift if fresh else None,
            SETTINGS.measured_shift,
            "its errors on fresh runs could move the posterior by {:.2g} sd",
        ),
        *inaccurate(
            "emulator_error",
            found.cross_validation,
            SETTINGS.cross_validation,
            "in cross-validation it missed by {:.2g} times its stated error",
        ),
        *inaccurate(
            "emulator_uncertainty",
            found.predicted_shift * max(found.cross_validation or 1, 1),
            limit,
            "its uncertainty could move or widen the posterior by {:.2g} sd",
        ),
        *inaccurate(
            "roughness",
            fresh.excess_scatter if fresh else None,
            SETTINGS.excess_scatter,
            "fresh runs scatter by {:.2g} noise variances more than their replicates do",
        ),
        *inaccurate(
            "roughness",
            found.rough_share,
            SETTINGS.rough_share,
            "in {:.0%} of the posterior it misses left-out runs by far more than elsewhere",
        ),
        *apart(
            "moved",
            found.movement,
            f"{_INACCURATE}: the posterior has moved since it was tested, and {{}}. {cure}",
        ),
    ]


def _other_mode(problem: Problem, found: Diagnostics) -> list[Fault]:
    if not found.pressing:
        return []
    where = problem.prior.physical_values(found.candidates[0])
    message = (
        f"{_INACCURATE} near {np.array2string(where, precision=3, threshold=12)}, where there may "
        "be another mode. If such values are not plausible, exclude them in the prior. Otherwise "
        "only more runs can tell."
    )
    return [Fault("other_mode", found.pressing, 0, message)]


def budget_fault(budget: int) -> Fault:
    message = (
        f"The budget of {budget} runs is spent. To go on without repeating any, make the same call "
        "with a larger budget; and unless the runs are in a directory, with resume=result."
    )
    return Fault("budget", budget, budget, message)
