"""From diagnostics to faults, each of which says what is wrong and what to do next."""

import numpy as np

from cesjax.checks.defects import Failing
from cesjax.checks.diagnostics import Diagnostics
from cesjax.checks.faults import INACCURACIES, Check, Fault, Kind
from cesjax.checks.law import LawTest
from cesjax.checks.misfit import Unfitted
from cesjax.checks.search import Search
from cesjax.checks.settings import SETTINGS
from cesjax.checks.shifts import Gap, gap
from cesjax.problem.problem import Problem
from cesjax.samplers import Sampler
from cesjax.stages.posterior import Posterior

_MOST_NAMED = 10  # outputs
_ASIDE = {"budget", "identical"}  # these only explain other faults
_IN_THE_DRAWS = {"emulator_error", "emulator_uncertainty", "roughness", "budget"}
_INACCURATE = "The emulator is not yet accurate"
_DEFAULT_SAMPLER = "Leave out the argument sampler, so that one is chosen to suit the posterior."
_LARGER_BUDGET = "A larger budget would mend this."
_STATE_SCATTER = "If the runs have a statistical error of their own, state it as outputs_sd. "
_IF_FINISHED = "If more runs can be made, cesjax.run(..., start_from=result) places them."


def _above(kind: Kind, value: float | None, limit: float, message: str) -> list[Fault]:
    """A fault, with `value` formatted into the message, unless it is within the limit or None."""
    if value is None or value <= limit:
        return []
    return [Fault(kind, float(value), limit, message.format(value))]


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
    cure = _STATE_SCATTER * (not found.law) + _IF_FINISHED if found.finished else _LARGER_BUDGET
    faults = [
        *_fit(problem, found),
        *_failures(found.failing),
        *_other_mode(problem, found),
        *_law(problem, found.law),
        *_accuracy(found, limit, cure),
        *_above(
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
    understated = _above(
        "understated",
        max(found.uncertain_shift, found.fresh.typical_shift if found.fresh else 0),
        SETTINGS.law_shift if found.law else SETTINGS.typical_shift,
        "The emulator's error is larger than the draws allow for: it could move the posterior by "
        f"{{:.2g}} sd, though that is already widened. {cure}",
    )
    # A plateau that the emulator has learnt does no harm. Otherwise it is the likely cause.
    return identical_outputs(found.identical_share) + faults + understated


def graded(faults: list[Fault], found: Diagnostics) -> Check:
    """The intervals hold if all that is wrong is an error that they were widened for."""
    harmless = set(_IN_THE_DRAWS)
    if found.hidden_share <= SETTINGS.hidden_share:
        harmless.add("other_mode")
    if (found.uncovered_share or 0) <= SETTINGS.uncovered_fringe:
        harmless.add("coverage")
    if found.law and (found.law.coverage or 0) >= SETTINGS.law_coverage:
        harmless.add("law")
    return Check(tuple(faults), bool(faults) and all(fault.kind in harmless for fault in faults))


def identical_outputs(share: float) -> list[Fault]:
    return _above(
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


def _accuracy(found: Diagnostics, limit: float, cure: str) -> list[Fault]:
    def inaccurate(kind: Kind, value: float | None, limit: float, detail: str) -> list[Fault]:
        return _above(kind, value, limit, f"{_INACCURATE}: {detail}. {cure}")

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
        *_apart(
            "moved",
            found.movement,
            f"{_INACCURATE}: the posterior has moved since it was tested, and {{}}. {cure}",
        ),
    ]


def _fit(problem: Problem, found: Diagnostics) -> list[Fault]:
    """A misfit is blamed on the model only if the search for a better fit has not fallen short."""
    misfit, search, faults = found.misfit, found.search, []
    if found.unfitted is None:
        return []
    advice = _unfitted(problem, found.unfitted)
    if search and not search.is_settled:
        faults, advice = [_short_search(search, advice)], ""
    else:
        if search and search.needed:
            advice += f" {search.agreeing} descents from different starts all ended at this fit."
        advice += f" Check the model, the data, the noise and the prior, or {_laxer(problem)}."
    if misfit.tail < SETTINGS.misfit_tail:
        message = (
            "No parameters were found that fit the data within the stated noise: the best "
            f"chi-square is {misfit.chi_square:.4g} for {misfit.values} values, after allowing for "
            f"the emulator's error.{advice}"
        )
        faults.append(Fault("misfit", misfit.tail, SETTINGS.misfit_tail, message))
    return faults


def _laxer(problem: Problem) -> str:
    if problem.is_synthetic:
        return "leave out an output by setting its datum to NaN"
    if problem.likelihood.nuisance is not None:
        return "widen the prior of the noise"
    if problem.noise_arguments["likelihood"] is None:
        return "let noise_sd be a distribution, such as cesjax.HalfCauchy(scale)"
    return "take a likelihood with an unknown scale or dispersion"


def _short_search(search: Search, unfitted: str) -> Fault:
    best = ", whose chi-square is {:.4g} for {} values".format(*search.chi_square) * search.misfits
    begun = len(search.descents)
    made = f"of {begun} begun, {search.agreeing} ended there" if begun else "none has begun"
    message = (
        "The search for the best fit fell short, so a better one may exist. It takes "
        f"{search.needed} descents from different starts to confirm the best run{best}; {made}."
        f"{unfitted} Before you doubt the model, give a larger budget or a narrower prior."
    )
    return Fault("search", search.agreeing, search.needed, message)


def _unfitted(problem: Problem, outputs: Unfitted) -> str:
    sentences = " The data of {} lie beyond every run.", " No run fits {} together with the rest."
    return "".join(x.format(_listed(problem, y)) for x, y in zip(sentences, outputs) if len(y))


def _listed(problem: Problem, outputs: np.ndarray) -> str:
    names = [problem.names[output] for output in outputs[:_MOST_NAMED]]
    more = f" and {len(outputs) - _MOST_NAMED} more" * (len(outputs) > _MOST_NAMED)
    return f"output{'s' * (len(outputs) > 1)} [{', '.join(names)}]{more}"


def _law(problem: Problem, test: LawTest | None) -> list[Fault]:
    if test is None or not test.has_failed:
        return []
    limit, worst = SETTINGS.law_divergence, np.argsort(-test.divergences)
    message = (
        "Runs that it had not seen are far from the law that was learnt, in "
        f"{_listed(problem, worst[test.divergences[worst] > limit])}. Such an output may have "
        "several modes, take only a few values, or depend on the others along a curve. Transform "
        "it, replace it by an average, or leave it out by setting its datum to NaN."
    )
    if test.coverage is not None:
        message += (
            " With the runs most like y taken as data, 90% intervals held each parameter at least "
            f"{test.coverage:.0%} of the time."
        )
    return [Fault("law", float(test.divergences[worst[0]]), limit, message)]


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


def mixing_faults(
    posterior: Posterior, effective_draws: int, chosen: Sampler | None
) -> list[Fault]:
    rhat = float(posterior.unknowns.flatten(posterior.rhat).max())
    ess = float(posterior.unknowns.flatten(posterior.ess).min())
    if rhat <= SETTINGS.rhat and ess >= effective_draws:
        return []
    message = (
        f"The chains have not mixed: R-hat is {rhat:.3f}, with {ess:.0f} effective draws of the "
        f"{effective_draws} wanted. "
    ) + (
        _DEFAULT_SAMPLER
        if chosen
        else "Deal first with any other reason. Then ask for fewer effective_draws, or rewrite the "
        "parameters so that they are less entangled."
    )
    value, limit = (ess, effective_draws) if rhat <= SETTINGS.rhat else (rhat, SETTINGS.rhat)
    return [Fault("mixing", value, limit, message)]


def sampler_faults(
    posterior: Posterior, particles: np.ndarray, chosen: Sampler | None
) -> list[Fault]:
    """The final draws must be of the posterior that was checked, which `particles` stand for."""
    draws = posterior.spaced(None)
    return _apart(
        "sampler",
        Gap(*np.maximum(gap(particles, draws), gap(draws, particles))),
        "The final draws are not of the posterior that was checked: {}. The chains may have missed "
        "a mode. " + (_DEFAULT_SAMPLER if chosen else "Try another key."),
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
        f"The budget of {budget} runs is spent. To go on without repeating any, make the same call "
        "with a larger budget; and unless the runs are in a directory, with resume=result."
    )
    return Fault("budget", budget, budget, message)
