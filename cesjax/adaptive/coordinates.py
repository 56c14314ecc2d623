"""The coordinates in which the members of a population are emulated."""

from collections.abc import Iterable

import numpy as np
from jax import Array

from cesjax.compiling.kernels import over_rows
from cesjax.priors.distributions import LogNormal, Normal
from cesjax.priors.prior import Prior
from cesjax.priors.product import Product
from cesjax.problem.population import Hierarchy, Population
from cesjax.problem.problem import Problem

_DRAWS = 2048
_WITHIN_ONE_SD = 0.683
_FAR = 3.0  # times the sd of latent draws that show how far a population can reach


class Coordinates:
    """The members' parameters, or their logarithms, less a centre and over a scale.

    They reach wherever the population can, as a member's own prior need not. The ledgers keep runs
    without the centre and the scale, which follow the population from round to round.
    """

    def __init__(self, population: Population, model: Hierarchy) -> None:
        self.model, self.first = model, population.first
        priors = [problem.prior for problem in population.problems.values()]
        hyper = np.random.default_rng(1).standard_normal((_DRAWS, model.hyperprior.size))
        far = self.drawn(_FAR * hyper, _FAR)
        self.bounds = np.fmin.reduce(far), np.fmax.reduce(far)
        least = np.min([self.bounds[0], *(prior.extremes()[0] for prior in priors)], axis=0)
        edges = priors[0].product.edges
        self.is_log = np.repeat(np.minimum.reduceat(least, edges[:-1]) >= 0, np.diff(edges))
        self.follow_priors(priors)

    def drawn(self, hyper: np.ndarray, sd: float = 1.0) -> np.ndarray:
        """The parameters of a new member at each of these latent hyperparameters."""
        scores = np.random.default_rng(0).normal(0, sd, (len(hyper), self.model.unknowns.size))
        return over_rows(_new_member, self.model, hyper, scores)[:, : self.first.prior.size]

    def plain(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.is_log, np.log(values), values)

    def follow(self, values: np.ndarray) -> None:
        """Centre on these draws, with a scale that keeps even a minor mode within reach."""
        self.centre = np.nanmedian(plain := self.plain(values), axis=0)
        usual, most = np.nanquantile(abs(plain - self.centre), [_WITHIN_ONE_SD, 0.99], axis=0)
        self.scale = np.where(most > 0, np.maximum(usual, most / _FAR), 1.0)

    def follow_priors(self, priors: Iterable[Prior]) -> None:
        latent = np.random.default_rng(0).standard_normal((128, len(self.is_log)))
        self.follow(np.vstack([prior.physical_values(latent) for prior in priors]))

    def problem(self, problem: Problem, is_scaled: bool = True) -> Problem:
        """The problem with a prior that is N(0, I) in these coordinates."""
        prior, moments = problem.prior, (self.centre, self.scale) if is_scaled else (0.0, 1.0)
        parts = (
            np.split(x, prior.product.edges[1:-1])
            for x in np.broadcast_arrays(self.is_log, *moments)
        )
        laws = [
            (LogNormal if is_log.all() else Normal)(centre.reshape(shape), scale.reshape(shape))
            for shape, is_log, centre, scale in zip(prior.product.shapes, *parts)
        ]
        return problem.but(prior=prior.but(product=Product.of(laws)))

    def allowed(self, latent: np.ndarray) -> np.ndarray:
        """Points of a round as the ledgers keep them, and no farther out than a member can be."""
        return np.clip(self.centre + self.scale * latent, *map(self.plain, self.bounds))


def _new_member(model: Hierarchy, hyper: Array, scores: Array) -> Array:
    return model.values(hyper, model.unknowns, scores)
