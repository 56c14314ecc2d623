"""The faults of a model that does not describe the data, or of a law that is not the runs'."""

import numpy as np

from cesjax.checks.diagnostics import Diagnostics
from cesjax.checks.faults import Fault
from cesjax.checks.law import LawTest
from cesjax.checks.misfit import Unfitted
from cesjax.checks.search import Search
from cesjax.checks.settings import SETTINGS
from cesjax.problem.problem import Problem

_MOST_NAMED = 10  # outputs


def misfit_faults(problem: Problem, found: Diagnostics) -> list[Fault]:
    """The faults of the best fit. The model is blamed only if the search has not fallen short."""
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


def law_faults(problem: Problem, test: LawTest | None) -> list[Fault]:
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


def _listed(problem: Problem, outputs: np.ndarray) -> str:
    names = [problem.names[output] for output in outputs[:_MOST_NAMED]]
    more = f" and {len(outputs) - _MOST_NAMED} more" * (len(outputs) > _MOST_NAMED)
    return f"output{'s' * (len(outputs) > 1)} [{', '.join(names)}]{more}"
