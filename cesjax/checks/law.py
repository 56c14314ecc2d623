"""Whether runs that it had not seen follow the law that was learnt for a Synthetic likelihood.

Under the law their normal scores are independent, of each other and of the parameters. So products
of Legendre polynomials of their ranks have mean zero. The squared means add up to a chi-square
divergence of the true law from ours: this is Neyman's smooth test.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from cesjax.checks.settings import SETTINGS
from cesjax.checks.shifts import depth_of
from cesjax.densities.synthetic import residuals_about
from cesjax.emulators.scatter import Scatter
from cesjax.surrogates.surrogate import Surrogate, expect
from cesjax.surrogates.synthetic import left_out_means

_DEPTH = 5  # in log density, below the bulk of the posterior: runs within it are tested
_DEGREES = 8  # of the polynomials in one output; enough to see two modes, or a few whole numbers
_JOINT_DEGREES = 2  # of those in a product
_BY_CHANCE = 0.01  # that a sum exceeds what is allowed for, in any output
_LIKE_DATA = 150  # runs that are taken as data, for the coverage
_MOST_WEIGHED = 1024  # runs that stand for the posterior of each


class LawTest(NamedTuple):
    runs: int  # that lie in and about the posterior
    divergences: np.ndarray  # (outputs,): less what chance could give; zero if there is no law
    coverage: float | None  # of the worst parameter's 90% intervals; measured if the law fails

    @property
    def has_failed(self) -> bool:
        is_close = self.divergences.max() <= SETTINGS.law_divergence  # NaN is not
        return self.runs >= SETTINGS.law_runs and not is_close


def _polynomials(shares: np.ndarray, degrees: int) -> np.ndarray:
    """(runs, columns, degrees): orthonormal if the shares are uniform."""
    values = np.polynomial.legendre.legvander(2 * shares - 1, degrees)
    return (values * np.sqrt(2 * np.arange(degrees + 1) + 1))[..., 1:]


def law_test(surrogate: Surrogate) -> LawTest:
    """Test the law on its held-out scores. An output answers for its dependence on earlier ones."""
    assert surrogate.fit.scatter is not None
    law, _, scores, _ = surrogate.fit.scatter
    latent = surrogate.fit.runs.latent
    near = depth_of(surrogate, latent, expect(surrogate.density, latent).log_likelihood) < _DEPTH
    count, divergences = int(near.sum()), np.zeros(surrogate.density.likelihood.size)
    own = _polynomials(special.ndtr(scores[near]), _DEGREES)
    latent = latent[near]
    ranks = (latent.argsort(axis=0).argsort(axis=0) + 0.5) / count
    others = np.hstack([_polynomials(ranks, _JOINT_DEGREES), own[..., :_JOINT_DEGREES]])

    def excess(squares: float, terms: int) -> float:
        """Without a fault, a sum of squared means is a chi-square over the number of runs."""
        return max(squares - special.chdtri(terms, _BY_CHANCE / len(law.outputs)) / count, 0)

    for index, output in enumerate(law.outputs if count else ()):
        given = others[:, : latent.shape[1] + index]
        means = own[:, index].mean(axis=0)
        joint = np.tensordot(own[:, index, :_JOINT_DEGREES], given, (0, 0)) / count
        # One strong pair would be lost among the chance terms of many.
        strongest = np.sum(joint**2, axis=(0, 2)).max() - 2 * np.log(given.shape[1]) / count
        dependence = max(excess(np.sum(joint**2), joint.size), excess(strongest, _JOINT_DEGREES**2))
        divergences[output] = excess(means @ means, _DEGREES) + dependence
    test = LawTest(count, divergences, None)
    return test._replace(coverage=_coverage(surrogate, law)) if test.has_failed else test


def _coverage(surrogate: Surrogate, law: Scatter) -> float | None:
    """The coverage of the worst parameter's 90% intervals, with runs like the data taken as data.

    A wrong law can still give intervals that hold.

    Each is taken as the data in turn. The other runs, weighed by its likelihood, stand for its
    posterior under the design as a prior; so its own parameters' ranks in that should be uniform.
    """
    emulator, runs = surrogate.emulator, surrogate.fit.runs
    y, *others = surrogate.density.likelihood.observations
    # One run cannot stand for several, and a subspace's coordinates are not the parameters.
    if others or surrogate.reduction.is_proper or len(runs) < 2 * _LIKE_DATA:
        return None
    distances = np.sum(surrogate.noise.whiten(runs.outputs - y) ** 2, axis=1)
    pool = np.random.default_rng(0).permutation(len(runs))[:_MOST_WEIGHED]
    means, latent, ranks = left_out_means(emulator)[pool], runs.latent[pool], []
    for row in np.argsort(distances)[:_LIKE_DATA]:
        values = law.scores(residuals_about(emulator, runs.outputs[row], means), latent)[1]
        weights = special.softmax(np.where(pool == row, -np.inf, values.sum(axis=1)))
        ranks.append(weights @ (latent < runs.latent[row]))
    return float(np.mean(abs(np.array(ranks) - 0.5) < 0.45, axis=0).min())
