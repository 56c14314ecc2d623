"""The faults of the final draws, and of their reweighting."""

import numpy as np

from cesjax.checks.faults import INACCURACIES, Check, Fault
from cesjax.checks.limits import apart
from cesjax.checks.settings import SETTINGS
from cesjax.checks.shifts import Gap, gap
from cesjax.samplers import Sampler
from cesjax.stages.posterior import Posterior

_ASIDE = {"budget", "identical"}  # these only explain other faults
_DEFAULT_SAMPLER = "Leave out the argument sampler, so that one is chosen to suit the posterior."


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
    """A fault, if the final draws are not of the posterior whose `particles` were checked."""
    draws = posterior.spaced(None)
    return apart(
        "sampler",
        Gap(*np.maximum(gap(particles, draws), gap(draws, particles))),
        "The final draws are not of the posterior that was checked: {}. The chains may have missed "
        "a mode. " + (_DEFAULT_SAMPLER if chosen else "Try another key."),
    )


def reweighted_check(before: Check, pareto_k: float, effective: float) -> Check:
    """The check after reweighting, which mends only the emulator's error in the posterior."""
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
