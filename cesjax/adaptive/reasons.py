"""The check in words: each fault says what is wrong, and what to do next."""

from typing import cast

import numpy as np
from scipy.special import ndtri

from cesjax._base.tracing import Array
from cesjax.adaptive.check import Misfit
from cesjax.adaptive.log import History
from cesjax.adaptive.plain import prepared
from cesjax.adaptive.synthetic import SmoothTest
from cesjax.adaptive.verdict import LIMITS, Check, Fault, Kind, Measures, Verdict
from cesjax.likelihoods.likelihood import Domain
from cesjax.likelihoods.problem import Problem
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import best_fit

_INACCURATE = "The emulator is not yet accurate: "
MESSAGES = {
    "identical": "{:.0%} of the runs gave outputs identical to those of a run at other parameters. "
    "Check that the simulator uses its parameters, does not return a stale file or a fallback "
    "value, and reads and writes enough digits. A run that went wrong should give NaN.",
    "misfit": "No parameters were found that fit the data within the stated noise: the best "
    "chi-square is {misfit.chi_square:.4g} for {misfit.values:.0f} values, after allowing for the "
    "emulator's error.{unfitted}{blame}",
    "search": "The search for the best fit fell short, so a better one may exist. Before you doubt "
    "the model, give a larger budget or a narrower prior.",
    "failures": "The simulator fails inside the posterior: about {:.0%} of the draws are next to "
    "failed runs and rest on extrapolation. Look at result.runs[result.runs.failed], and mend the "
    "simulator or exclude that region in the prior.",
    "other_mode": _INACCURATE + "there may be another mode, where it is unsure. {cure}",
    "untested": _INACCURATE + "too few runs lie within the posterior to test it. {cure}",
    "emulator_error": _INACCURATE
    + "its errors on left-out runs could move the posterior by {:.2g} sd. {cure}",
    "emulator_uncertainty": _INACCURATE
    + "its uncertainty could move or widen the posterior by {:.2g} sd. {cure}",
    "roughness": _INACCURATE
    + "in {:.0%} of the posterior its leave-one-out errors are far larger than elsewhere. {cure}",
    "coverage": "The runs do not cover the posterior: {:.0%} of it lies beyond them, where the "
    "emulator extrapolates. Check that the data lie within the runs' outputs. {cure}",
    "understated": "The emulator's error is larger than the draws allow for: it could move the "
    "posterior by {:.2g} sd, though that is already widened. {cure}",
    "mixing": "The chains have not mixed: R-hat is {rhat:.3f} for {slowest}, with {ess:.0f} "
    "effective draws. Deal first with any other reason. Then leave out the argument sampler, if "
    "you gave it; or ask for fewer effective_draws, or use parameters that are less entangled.",
    "sampler": "The final draws are not of the posterior that was checked. The chains may have "
    "missed a mode. Leave out the argument sampler, or try another key.",
    "budget": "The budget of {spent} runs is spent. To go on without repeating any, make the same "
    "call with a larger budget; and unless the runs are in a directory, with resume=result.",
}
_NOT_AS_LEARNT = (
    "Held-out runs do not follow the synthetic likelihood, in {}. Such an output may have several "
    "modes, take only a few values, or depend on the others along a curve. Transform it, replace "
    "it by an average, or leave it out by setting its datum to NaN."
)
_COVERAGE = (
    " With the runs most like y taken as data, 90% intervals held each parameter at least {:.0%} "
    "of the time."
)


def explained(
    measures: Measures,
    problem: Problem,
    history: History,
    posterior: Posterior,
    misfit: Misfit,
    can_run: bool,
    test: SmoothTest | None = None,
) -> Check:
    """Turn a posterior's measures into a `Check`, with a message for each fault."""
    misfits, cure = not measures.misfit <= LIMITS.misfit, "A larger budget would mend this."
    blame = ""
    if misfits and not measures.search:
        cure, laxer = "Deal first with the misfit.", _laxer(problem, misfit)
        blame = f" Check the model, the data, the noise and the prior, or {laxer}."
    elif not can_run:
        cure = "If the runs have a statistical error of their own, state it as outputs_sd. " * (
            not problem.is_synthetic
        )
        cure += "If more runs can be made, cesjax.run(..., start_from=result) places them."
    words = {
        "misfit": misfit,
        "unfitted": _unfitted(problem, history, misfit) if misfits else "",
        "blame": blame,
        "cure": cure,
        "spent": history.spent,
        "rhat": posterior.unknowns.flatten(posterior.rhat).max(),
        "slowest": posterior.unknowns.labels[posterior.unknowns.flatten(posterior.rhat).argmax()],
        "ess": posterior.unknowns.flatten(posterior.ess).min(),
    }
    faults = [
        Fault(cast(Kind, kind), float(x), float(limit), MESSAGES[kind].format(x, **words))
        for kind, x, limit in zip(measures._fields, measures, LIMITS)
        if not x <= limit
    ]
    holds = not Verdict.of(measures).unreliable
    if test is not None and len(test.outputs):
        columns = np.flatnonzero(problem.without_forecasts()[1])
        message = _NOT_AS_LEARNT.format(problem.listed(columns[test.outputs]))
        message += "" if test.coverage is None else _COVERAGE.format(test.coverage)
        faults = [Fault("law", test.divergence, test.limit, message), *faults]
        holds = holds and test.holds
    return Check(tuple(faults), bool(faults) and holds)


def _laxer(problem: Problem, misfit: Misfit) -> str:
    """Advice on how to relax this problem's likelihood."""
    if problem.is_synthetic:
        return "leave out an output by setting its datum to NaN"
    if problem.likelihood.nuisance is not None:
        return "widen the prior of the noise"
    if problem.noise_arguments["likelihood"] is None:
        errors = (np.atleast_2d(problem.y) - misfit.outputs)[:, problem.likelihood.observed]
        scale = np.sqrt(np.mean(errors**2))
        return f"let the noise be unknown, with noise_sd=cesjax.HalfCauchy({scale:.2g})"
    return "take a likelihood with an unknown scale or dispersion"


def _unfitted(whole: Problem, history: History, misfit: Misfit) -> str:
    """Name the outputs whose data no run reaches, and those that no run fits with the others."""
    columns, problem, runs, _ = prepared(whole, history.runs)
    likelihood = problem.likelihood
    outputs = runs.outputs[~runs.failed]
    random = np.random.default_rng(0)
    y, ends = likelihood.observations.mean(axis=0), (outputs.min(axis=0), outputs.max(axis=0))
    nuisance = best_fit(problem, runs).nuisance.mode

    def pooled(scores: Array) -> np.ndarray:
        return np.where(np.isnan(scores), 0, scores).sum(axis=0) / len(scores) ** 0.5

    def worst(sizes: np.ndarray) -> np.ndarray:
        """By chance, one in a hundred misfits names an output that fits."""
        return np.argsort(-sizes)[: np.sum(sizes > -ndtri(0.005 / len(y)))]

    low, high = (pooled(likelihood.normal_scores(random, np.nan_to_num(x), nuisance)) for x in ends)
    # Correlated noise mixes the outputs' scores. Counts, though, need not be in the outputs' units.
    may_be_beyond = (y < ends[0]) | (y > ends[1]) | (likelihood.domain != Domain.REAL)
    beyond = worst(np.where(may_be_beyond & likelihood.observed, np.maximum(-low, high), 0))
    others = abs(pooled(misfit.residuals[:, columns]))
    others[beyond] = 0
    sentences = " The data of {} lie beyond every run.", " No run fits {} together with the rest."
    named = (np.flatnonzero(columns)[x] for x in (beyond, worst(others)))
    return "".join(x.format(whole.listed(y)) for x, y in zip(sentences, named) if len(y))
