"""The verdict on a posterior: the limits that it must meet, and what to say when it does not."""

import dataclasses
import warnings

import numpy as np

from cesjax.problem.problem import Problem
from cesjax.workflow import evidence
from cesjax.workflow.history import History
from cesjax.workflow.posterior import Posterior
from cesjax.workflow.runs import Runs
from cesjax.workflow.survey import Survey

_FRESH_DRAWS = 8
_LIKELIHOOD_ERROR = 0.3
_ROUGH_SHARE = 0.03
_SURPRISE = 1.5
_SHIFT = 0.12
_SHIFT_AIM = 0.07  # while there is budget left
_CROSS_VALIDATION = 2.0
_UNCOVERED = 0.1
_MISFIT_TAIL = 1e-4
_FAILING_SHARE = 0.02
_RHAT = 1.02
_PARETO_K = 0.7
_EFFECTIVE_WEIGHTS = 100

_INACCURATE = "The emulator is not yet accurate"
_SPENT = "The budget of"
_MORE_RUNS = "Make more runs near this posterior."

# A name for each kind of fault that was found, and its description.
Faults = dict[str, str]


class CheckWarning(UserWarning):
    """A posterior did not pass its check."""


@dataclasses.dataclass(frozen=True)
class Check:
    """Each reason says what is wrong and what to do next. There are none if the check passed."""

    reasons: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return not self.reasons

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return "\n- ".join(["Check passed." if self.passed else "Check FAILED:", *self.reasons])


def warn_if_failed(check: Check) -> None:
    if not check.passed:
        # Above this frame are the public function and its float64 wrapper.
        warnings.warn(f"Do not trust this posterior. {check}", CheckWarning, stacklevel=4)


def refinement_faults(problem: Problem, history: History, survey: Survey, last: bool) -> Faults:
    """Judge by runs whose outputs were forecast before they were made."""
    sporadic = bool(evidence.failures_are_sporadic(history))
    faults = _common_faults(problem, history.runs, survey, sporadic)
    detail = _forecast_detail(problem, history, survey)
    detail = detail or _shift_detail(
        evidence.posterior_shift(survey), _SHIFT if last else _SHIFT_AIM
    )
    if detail:
        faults["emulator"] = f"{_INACCURATE}: {detail}. {_MORE_RUNS}"
    return faults


def _forecast_detail(problem: Problem, history: History, survey: Survey) -> str:
    rows = evidence.fresh_rows(history, _FRESH_DRAWS)
    if rows.size == 0:
        return "it has not been tested on enough fresh runs from its posterior"
    if evidence.is_noisy(problem, history):
        if not (ratio := evidence.surprise(history, rows)) <= _SURPRISE:
            return f"fresh runs missed by {ratio:.2g} times its stated error"
    elif (
        not (error := evidence.likelihood_error(problem, history, survey, rows))
        <= _LIKELIHOOD_ERROR
    ):
        return f"fresh runs' log likelihoods were off by {error:.2g}"
    elif (share := evidence.rough_share(problem, survey)) > _ROUGH_SHARE:
        return f"in {share:.0%} of the posterior it misses left-out runs by more than the noise"
    return ""


def stored_faults(problem: Problem, runs: Runs, survey: Survey) -> Faults:
    """Judge without new runs: by cross-validation, and by whether the runs cover the posterior."""
    faults = _common_faults(problem, runs, survey)
    ratio = evidence.cross_validation(survey)
    if ratio <= _CROSS_VALIDATION:
        detail = _shift_detail(max(ratio, 1) * evidence.posterior_shift(survey), _SHIFT)
    else:
        detail = f"in cross-validation it missed by {ratio:.2g} times its stated error"
    if detail:
        faults["emulator"] = f"{_INACCURATE}: {detail}. {_MORE_RUNS}"
    if not (share := evidence.uncovered_share(survey)) <= _UNCOVERED:
        faults["coverage"] = (
            f"The runs do not cover the posterior: {share:.0%} of it lies beyond them, where the "
            f"emulator extrapolates. {_MORE_RUNS}"
        )
    return faults


def _shift_detail(shift: float, limit: float) -> str:
    return "" if shift <= limit else f"its uncertainty could move the posterior by {shift:.2g} sd"


def _common_faults(problem: Problem, runs: Runs, survey: Survey, sporadic: bool = False) -> Faults:
    faults = {}
    chi_square, tail = evidence.misfit_tail(problem, survey)
    if not tail >= _MISFIT_TAIL:
        faults["misfit"] = (
            f"No parameters were found that fit the data within the stated noise: the best "
            f"chi-square is {chi_square:.4g} for {problem.data.counts.sum():.0f} values. Check the "
            "model, the data, the noise and the prior, or let noise_sd be a distribution, such as "
            "cesjax.HalfCauchy(scale)."
        )
    if (share := evidence.failing_share(survey, runs, sporadic)) > _FAILING_SHARE:
        faults["failures"] = (
            f"The simulator fails inside the posterior: about {share:.0%} of the draws are next to "
            "failed runs and rest on extrapolation. Look at result.runs[result.runs.failed], and "
            "mend the simulator or exclude that region in the prior."
        )
    rivals, pressing = evidence.rivals(problem, survey, runs)
    if pressing:
        where = problem.unknowns.flatten(problem.unknowns.physical_rows(rivals[0]))
        faults["rival"] = (
            f"{_INACCURATE} near {np.array2string(where, precision=3, threshold=12)}, where "
            "there may be another mode. Make more runs there."
        )
    return faults


def mixing_faults(posterior: Posterior, effective_draws: int) -> Faults:
    rhat = posterior.unknowns.flatten(posterior.rhat).max()
    ess = posterior.unknowns.flatten(posterior.ess).min()
    if rhat <= _RHAT and ess >= effective_draws:
        return {}
    return {
        "mixing": f"The chains have not mixed: R-hat is {rhat:.3f}, with {ess:.0f} effective draws "
        f"of the {effective_draws} wanted. Try another sampler (SMC keeps several modes), or "
        "parameters that are less entangled."
    }


def reweighting_reasons(before: Check, pareto_k: float, effective: float) -> tuple[str, ...]:
    """Weights mend the emulator's error inside the posterior, and no other fault."""
    reasons = [text for text in before.reasons if not text.startswith((f"{_INACCURATE}:", _SPENT))]
    if not (pareto_k <= _PARETO_K and effective >= _EFFECTIVE_WEIGHTS):
        reasons.append(
            f"The weights are too uneven: Pareto k is {pareto_k:.2f}, with {effective:.0f} "
            "effective draws. Improve the emulator with a larger budget, or reweight more runs."
        )
    return tuple(reasons)


def budget_fault(budget: int) -> Faults:
    return {
        "budget": f"{_SPENT} {budget} runs is spent. To go on without repeating any, call "
        "cesjax.run again with a larger budget and resume=result."
    }
