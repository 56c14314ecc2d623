"""The check in words: each fault says what is wrong, and what to do next."""

from typing import cast

from cesjax.checks.faults import Check, Fault, Kind
from cesjax.rounds.check import Fit
from cesjax.rounds.verdict import LIMITS, Verdict

_INACCURATE = "The emulator is not yet accurate: "
_MESSAGES = {
    "misfit": "No parameters were found that fit the data within the stated noise: the best "
    "chi-square is {fit.chi_square:.4g} for {fit.values:.0f} values, after allowing for the "
    "emulator's error.{blame}",
    "search": "The search for the best fit fell short, so a better one may exist. Before you doubt "
    "the model, give a larger budget or a narrower prior.",
    "failures": "The simulator fails inside the posterior: about {:.0%} of the draws are next to "
    "failed runs and rest on extrapolation. Look at result.runs[result.runs.failed], and mend the "
    "simulator or exclude that region in the prior.",
    "identical": "All the runs gave the same outputs. Check that the parameters are used.",
    "other_mode": _INACCURATE + "there may be another mode, where it is unsure. {cure}",
    "untested": _INACCURATE + "too few runs lie within the posterior to test it. {cure}",
    "emulator_error": _INACCURATE
    + "its errors on left-out runs could move the posterior by {:.2g} sd. {cure}",
    "emulator_uncertainty": _INACCURATE
    + "its uncertainty could move or widen the posterior by {:.2g} sd. {cure}",
    "roughness": _INACCURATE
    + "in {:.0%} of the posterior it misses left-out runs by far more than elsewhere. {cure}",
    "coverage": "The runs do not cover the posterior: {:.0%} of it lies beyond them, where the "
    "emulator extrapolates. {cure}",
    "understated": "The emulator's error is larger than the draws allow for: it could move the "
    "posterior by {:.2g} sd, though that is already widened. {cure}",
    "mixing": "The chains have not mixed. Deal first with any other reason. Then leave the sampler "
    "to cesjax, ask for fewer effective_draws, or use parameters that are less entangled.",
    "sampler": "The final draws differ by {:.2g} sd from the posterior that was checked. The "
    "chains may have missed a mode. Leave the sampler to cesjax, or try another key.",
    "budget": "The budget is spent. To go on without repeating any run, make a plain call to "
    "cesjax.run with start_from=result.",
}
_NOTHING_LEARNT = (
    "Too few runs worked to fit an emulator, or the problem holds a value that is not allowed, so "
    "the draws are NaN. A plain call with this problem says which."
)
_ROUNDED = (
    "Float32 cannot resolve this problem, so the draws are NaN. Call "
    "jax.config.update('jax_enable_x64', True) first, or subtract an offset."
)


def explained(verdict: Verdict, fit: Fit, can_run: bool, is_rounded: bool) -> Check:
    """The check of one posterior, whose arrays are on the host."""
    measures = verdict.measures
    if is_rounded or measures.failures > 1:
        message = _ROUNDED if is_rounded else _NOTHING_LEARNT
        return Check((Fault("failures", 1.0, LIMITS.failures, message),))
    blame = " Check the model, the data, the noise and the prior; more runs are unlikely to help."
    words = {
        "fit": fit,
        "blame": blame * (not measures.search),
        "cure": "More runs would mend this.",
    }
    if measures.misfit > LIMITS.misfit and not measures.search:
        words["cure"] = "Deal first with the misfit."
    elif not can_run:
        words["cure"] = "If more runs can be made, cesjax.run(..., start_from=result) places them."
    faults = [
        Fault(cast(Kind, kind), float(x), limit, _MESSAGES[kind].format(x, **words))
        for kind, x, limit in zip(measures._fields, measures, LIMITS)
        if not x <= limit
    ]
    return Check(tuple(faults), bool(faults) and not verdict.unreliable)
