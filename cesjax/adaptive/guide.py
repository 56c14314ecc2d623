"""Places for first runs, about the posterior of another model. No emulator learns from that."""

import numpy as np

from cesjax.arguments.validation import check_instance
from cesjax.problem.problem import Problem
from cesjax.stages.posterior import Posterior

_DRAWS = 512
_WIDENING = 2.0  # of each sd, up to the prior's


def guided_draws(problem: Problem, guide: Posterior) -> np.ndarray:
    """Latent draws, as under a flatter likelihood. What the guide lacks is drawn from the prior."""
    check_instance("guide", guide, Posterior)
    prior, random = problem.prior, np.random.default_rng(0)
    theirs = {label: column for column, label in enumerate(guide.unknowns.labels)}
    if not (shared := {i: theirs[x] for i, x in enumerate(prior.labels) if x in theirs}):
        raise ValueError(
            f"The guide has the parameters {list(guide.unknowns.names)}, and so none of this "
            f"problem's, {list(prior.names)}. They are matched by name."
        )
    given = guide.unknowns.physical_values(random.choice(np.asarray(guide.spaced(None)), _DRAWS))
    unguided = random.standard_normal((_DRAWS, prior.size))
    values = prior.physical_values(unguided)
    values[:, list(shared)] = given[:, list(shared.values())]
    latent = prior.latent_rows(prior.unflatten(values), strict=False)
    latent = np.where(np.isnan(latent), unguided, latent)  # this prior rules those values out
    centre = latent.mean(axis=0)
    scores, sizes, axes = np.linalg.svd(latent - centre, full_matrices=False)
    variances = np.minimum(sizes**2 / _DRAWS, 1)
    return centre + scores * sizes * _WIDENING / np.sqrt(1 + variances * (_WIDENING**2 - 1)) @ axes
