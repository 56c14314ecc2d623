"""What the data have told of the parameters, and what one more measurement would."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg
from scipy.special import ndtri

from cesjax._base.display import as_text, listed
from cesjax._base.tracing import Array
from cesjax.likelihoods.problem import Problem
from cesjax.priors.prior import Prior
from cesjax.priors.region import Region

MOST_VALUES = 20_000_000  # in one set of draws

_MOST_COMBINED = 100  # parameters; the draws are too few for the covariance of more
_FREE, _FIXED = 0.9, 0.5  # a posterior sd over the prior's
_FALSE_ALARM = 0.01  # that some parameter is said to be far out in its prior
_STEP = 0.01  # of a latent vector, over which a prior's map is linear
_MOST_TERMS, _MOST_ROWS = 5, 20  # that are printed


def prior_draws(prior: Prior, region: Region | None) -> Float[np.ndarray, "n p"]:
    """A Latin hypercube of latent vectors, so that independent parameters have smooth moments."""
    count = np.clip(MOST_VALUES // prior.size, 500, 20_000)
    normal = np.tile(ndtri((np.arange(count) + 0.5) / count)[:, None], prior.size)
    normal = np.random.default_rng(0).permuted(normal, axis=0)
    if region is not None and region.allows is not None:
        normal = np.asarray(region.redrawn(jax.random.key(0), normal))
    return normal


class Identified(NamedTuple):
    """What the data have told of the parameters.

    All is on the scale on which each parameter's prior is N(0, 1). For a `LogNormal`, that is the
    standardised logarithm.

    Attributes:
        ratio: for each parameter's label, its posterior sd over its prior's. Near one, the data
            say nothing of that parameter by itself.
        shift: for each label, how many prior sd the posterior's mean is from the prior's.
        combinations: (p, p), rows of coefficients of the simulator's parameters, from the best
            fixed to the freest. They are uncorrelated, both before and after the data. With over
            100 parameters there are none.
        combination_ratio: (p,), the same ratio for each of those.
    """

    ratio: dict[str, float]
    shift: dict[str, float]
    combinations: Float[np.ndarray, "m p"]
    combination_ratio: Float[np.ndarray, " m"]

    @property
    def far_out(self) -> list[str]:
        """The parameters that lie farther out in their prior than chance would put any."""
        limit = -ndtri(_FALSE_ALARM / 2 / len(self.shift))
        return [label for label, shift in self.shift.items() if abs(shift) > limit]

    def remarks(self) -> list[str]:
        """A line for the parameters that are left free, and one for such a combination."""
        is_free = np.array(list(self.ratio.values())) > _FREE
        free = [label for label, x in zip(self.ratio, is_free) if x]
        lines = [f"The data hardly narrow {listed('parameter', free)}."] * bool(free)
        rows, is_free = self.combinations, is_free[: self.combinations.shape[1]]
        loose = rows[self.combination_ratio > _FREE]
        if len(loose) > is_free.sum() and self.combination_ratio[0] < _FIXED:
            freest = loose[np.argmax(loose**2 @ ~is_free)]
            lines.append(
                f"The data fix {self._written(rows[0])}, and leave {self._written(freest)} free. "
                "See result.identified()."
            )
        return lines

    def _written(self, row: np.ndarray) -> str:
        labels, order = list(self.ratio), np.argsort(-abs(row))[: np.sum(abs(row) > 0.1)]
        terms = [f"{'-+'[int(row[i] > 0)]} {abs(row[i]):.2f} {labels[i]}" for i in order]
        return " ".join(terms[:_MOST_TERMS] + ["+ ..."] * (len(terms) > _MOST_TERMS))[2:]

    def __repr__(self) -> str:
        far = set(self.far_out)
        shown = sorted(self.ratio, key=lambda x: (x not in far, self.ratio[x]))[:_MOST_COMBINED]
        parameters = {
            "parameter": shown,
            "sd over the prior's": [f"{self.ratio[x]:.2g}" for x in shown],
            "shift in prior sd": [f"{self.shift[x]:.1f}" for x in shown],
            "": ["far out" if x in far else _word(self.ratio[x]) for x in shown],
        }
        combinations = {
            "combination": list(map(self._written, self.combinations)),
            "sd over the prior's": [f"{x:.2g}" for x in self.combination_ratio],
            "": list(map(_word, self.combination_ratio)),
        }
        return "\n\n".join(map(as_text, [parameters, combinations][: 1 + self.combinations.any()]))


def _word(ratio: float) -> str:
    return "free" if ratio > _FREE else "fixed" if ratio < _FIXED else ""


def identified(problem: Problem, latent: Float[Array, "n unknowns"]) -> Identified:
    unknowns, size = problem.unknowns, problem.prior.size
    prior = prior_draws(unknowns, problem.region)

    def linearised(u: Array) -> Array:
        """A correlated prior mixes the latent coordinates linearly, and then bends each value."""
        return unknowns.physical_values(_STEP * u) - unknowns.physical_values(-_STEP * u)

    before, after = linearised(prior), linearised(latent)
    mean, sd = before.mean(axis=0), before.std(axis=0) + np.finfo(float).tiny
    each = after.std(axis=0) / sd, (after.mean(axis=0) - mean) / sd
    variances, rows = np.zeros(0), np.zeros((0, size))
    if size <= _MOST_COMBINED and np.isfinite(latent).all():
        covariances = (np.atleast_2d(np.cov(u[:, :size].T)) for u in (latent, prior))
        variances, axes = linalg.eigh(*covariances)
        rows = np.linalg.lstsq(((before - mean) / sd)[:, :size], prior[:, :size] @ axes)[0].T
        rows *= np.sign(rows[np.arange(size), abs(rows).argmax(axis=1)])[:, None]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    ratio, shift = (dict(zip(unknowns.labels, x.tolist())) for x in each)
    return Identified(ratio, shift, rows, np.sqrt(np.maximum(variances, 0)))


class Worth(dict[str, float]):
    """For each output without data, best first: the share of a variance that it would remove."""

    def __repr__(self) -> str:
        names = list(self)[:_MOST_ROWS]
        title = "output" + f" (the best {_MOST_ROWS} of {len(self)})" * (len(self) > _MOST_ROWS)
        return as_text({title: names, "variance removed": [f"{self[x]:.1%}" for x in names]})


def worth(
    names: list[str], measurements: Float[Array, "n m"], targets: Float[Array, "n t"]
) -> Worth:
    """Rank measurements by their squared correlation with the targets.

    That is the share of a target's variance that a linear update by one measurement removes.
    """
    ours, theirs = (
        (x - x.mean(axis=0)) / (len(x) ** 0.5 * x.std(axis=0) + np.finfo(float).tiny)
        for x in (measurements, targets)
    )
    shares = np.sum(ours * np.linalg.multi_dot([theirs, theirs.T, ours]), axis=0) / theirs.shape[1]
    shares = np.maximum(shares - (1 - shares) / len(ours), 0)  # chance gives that much
    return Worth((names[i], float(shares[i])) for i in np.argsort(-shares, kind="stable"))
