"""Whether runs that it had not seen follow the law that was learnt for a Synthetic likelihood.

Under the law their normal scores are independent, of each other and of the parameters. So products
of Legendre polynomials of their ranks have mean zero. The squared means add up to a chi-square
divergence of the true law from ours: this is Neyman's smooth test.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from cesjax.densities.synthetic import residuals_about
from cesjax.rounds.check import depth
from cesjax.rounds.emulation import Emulation
from cesjax.rounds.exploration import Exploration

LEAST_TESTED = 100  # runs: with fewer, a law with two modes can pass its test

_MOST_DIVERGENCE = 0.1  # of an output's law from ours, whose density is then wrong by a third
_LEAST_COVERAGE = 0.82  # of 90% intervals: chance gives less about once in a thousand
_DEPTH = 3.5  # in log density, below nearly all the posterior: runs within it are tested
_DEGREES = 8  # of the polynomials in one output; enough to see two modes, or a few whole numbers
_JOINT_DEGREES = 2  # of those in a product
_BY_CHANCE = 0.01  # that a sum exceeds what is allowed for, in any output
_LIKE_DATA = 150  # runs that are taken as data, for the coverage
_MOST_WEIGHED = 1024  # runs that stand for the posterior of each


class LawTest(NamedTuple):
    outputs: np.ndarray  # those that fail it, worst first
    divergence: float  # of the worst, less what chance could give
    coverage: float | None  # of the worst parameter's 90% intervals; measured if the law fails
    limit: float = _MOST_DIVERGENCE

    @property
    def holds(self) -> bool:
        """Whether the intervals hold in spite of the law."""
        return (self.coverage or 0) >= _LEAST_COVERAGE


def left_out_means(fit: Emulation) -> np.ndarray:
    """The components at each training run, as the other runs predict them."""
    return (fit.emulator.scores - fit.error.residuals)[fit.training.works]


def tested_runs(fit: Emulation, found: Exploration) -> np.ndarray:
    """Which training runs lie in and about the posterior."""
    depths = np.asarray(depth(fit.density, fit.training, found, np.zeros(0)))
    return depths[fit.training.works] < _DEPTH


def _polynomials(shares: np.ndarray, degrees: int) -> np.ndarray:
    """(runs, columns, degrees): orthonormal if the shares are uniform."""
    values = np.polynomial.legendre.legvander(2 * shares - 1, degrees)
    return (values * np.sqrt(2 * np.arange(degrees + 1) + 1))[..., 1:]


def law_test(fit: Emulation, found: Exploration) -> LawTest | None:
    """Test the law on its held-out scores. An output answers for its dependence on earlier ones."""
    if fit.law is None or (count := (near := tested_runs(fit, found)).sum()) < LEAST_TESTED:
        return None
    (law, _, scores, _), latent = fit.law, fit.training.latent[fit.training.works][near]
    divergences = np.zeros(fit.problem.likelihood.size)
    own = _polynomials(special.ndtr(scores[near]), _DEGREES)
    ranks = (latent.argsort(axis=0).argsort(axis=0) + 0.5) / count
    others = np.hstack([_polynomials(ranks, _JOINT_DEGREES), own[..., :_JOINT_DEGREES]])

    def excess(squares: float, terms: int) -> float:
        """Without a fault, a sum of squared means is a chi-square over the number of runs."""
        return max(squares - special.chdtri(terms, _BY_CHANCE / len(law.outputs)) / count, 0)

    for index, output in enumerate(law.outputs):
        given = others[:, : latent.shape[1] + index]
        means = own[:, index].mean(axis=0)
        joint = np.tensordot(own[:, index, :_JOINT_DEGREES], given, (0, 0)) / count
        # One strong pair would be lost among the chance terms of many.
        strongest = np.sum(joint**2, axis=(0, 2)).max() - 2 * np.log(given.shape[1]) / count
        dependence = max(excess(np.sum(joint**2), joint.size), excess(strongest, _JOINT_DEGREES**2))
        divergences[output] = excess(means @ means, _DEGREES) + dependence
    failing = np.argsort(-divergences)[: np.sum(~(divergences <= _MOST_DIVERGENCE))]
    return LawTest(failing, float(divergences.max()), _coverage(fit) if len(failing) else None)


def _coverage(fit: Emulation) -> float | None:
    """The coverage of the worst parameter's 90% intervals, with runs like the data taken as data.

    A wrong law can still give intervals that hold.

    Each is taken as the data in turn. The other runs, weighed by its likelihood, stand for its
    posterior under the design as a prior; so its own parameters' ranks in that should be uniform.
    """
    assert fit.law is not None
    training, law, (y, *others) = fit.training, fit.law.law, fit.problem.likelihood.observations
    latent, outputs = training.latent[training.works], training.outputs[training.works]
    # One run cannot stand for several, and a subspace's coordinates are not the parameters.
    if others or fit.subspace.basis is not None or len(latent) < 2 * _LIKE_DATA:
        return None
    distances = np.sum(training.best.noise.whiten(outputs - y) ** 2, axis=1)
    pool = np.random.default_rng(0).permutation(len(latent))[:_MOST_WEIGHED]
    means, ranks = left_out_means(fit)[pool], []
    for row in np.argsort(distances)[:_LIKE_DATA]:
        values = law.scores(residuals_about(fit.emulator, outputs[row], means), latent[pool])[1]
        weights = special.softmax(np.where(pool == row, -np.inf, values.sum(axis=1)))
        ranks.append(weights @ (latent[pool] < latent[row]))
    return float(np.mean(abs(np.array(ranks) - 0.5) < 0.45, axis=0).min())
