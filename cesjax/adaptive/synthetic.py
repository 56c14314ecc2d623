"""The steps of a round under a synthetic likelihood. They work in NumPy, between compiled steps.

An emulator needs a noise in which to measure the runs, and must know which runs lie near the
posterior. A pilot emulator and the distribution of its residuals give both. That ranks a run by its
parameters alone: to choose runs by their outputs would bias their noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from cesjax._base.compiling import fetched, over_rows
from cesjax._base.tracing import Array
from cesjax.adaptive.check import Misfit, depth
from cesjax.adaptive.emulation import Emulation, emulate
from cesjax.adaptive.exploration import Exploration
from cesjax.adaptive.log import PaddedLog
from cesjax.adaptive.verdict import Measures
from cesjax.emulators import Emulator, Regressor
from cesjax.emulators.synthetic import fit_run_distribution, robust_covariance
from cesjax.likelihoods.problem import Problem
from cesjax.stages.densities import SyntheticPosterior, residuals_about
from cesjax.stages.geometry import moment_statistics
from cesjax.stages.runs import Runs

_NEAREST = 0.25  # the share of the runs whose distances from the data give a first noise
_LEAST_SHARE = 1e-6  # of an output's size: the noise of one that is constant
_ROUNDED = 0.05  # of an output's sd: by so much the data may have been rounded

LEAST_TESTED = 100  # runs: with fewer, a distribution with two modes can pass its test

_MOST_DIVERGENCE = 0.1  # chi-square, in one output: its density is then wrong by a third
_LEAST_COVERAGE = 0.82  # of 90% intervals: chance gives less about once in a thousand
_DEPTH = 3.5  # in log density, below nearly all the posterior: runs within it are tested
_DEGREES = 8  # of the polynomials in one output; enough to see two modes, or a few whole numbers
_JOINT_DEGREES = 2  # of those in a product
_BY_CHANCE = 0.01  # that a sum exceeds what is allowed for, in any output
_LIKE_DATA = 150  # runs that are taken as data, for the coverage
_MOST_WEIGHED = 1024  # runs that stand for the posterior of each


def with_rough_noise(problem: Problem, runs: Runs) -> Problem:
    """For a Synthetic problem, set a first noise from the runs nearest to the data."""
    if not problem.is_synthetic:
        return problem
    gaps = abs(runs.outputs[~runs.failed] - problem.likelihood.observations.mean(axis=0))
    gaps = np.where(problem.likelihood.observed, gaps, 0)
    ranks = gaps.argsort(axis=0).argsort(axis=0).sum(axis=1)
    nearest = gaps[ranks <= np.quantile(ranks, _NEAREST)].mean(axis=0)
    return _with_noise(problem, np.diag(np.where(nearest > 0, nearest, gaps.mean(axis=0)) ** 2))


def _with_noise(problem: Problem, covariance: np.ndarray) -> Problem:
    size = np.abs(problem.likelihood.observations).max(axis=0)
    blank = np.where(size > 0, _LEAST_SHARE * size, 1) ** 2 * (covariance.diagonal() == 0)
    return problem.with_learnt_noise(covariance + np.diag(blank))


def with_learnt_noise(
    rough: Problem, regressor: Regressor, log: PaddedLog
) -> tuple[Problem, PaddedLog]:
    """Fit a pilot emulator; return the problem with its noise, and the log with each run's."""
    pilot = with_run_distribution(
        emulate(rough, regressor, log._replace(outputs_sd=np.zeros_like(log.outputs)))
    )
    assert pilot.synthetic is not None
    (dist, *_, weights), emulator, latent = pilot.synthetic, pilot.emulator, pilot.log.latent
    means = over_rows(Emulator.components, emulator, latent)[0]
    each = (residuals_about(emulator, y, means) for y in rough.likelihood.observations)
    excess = -2 * np.hstack([dist.scores(x, latent)[1] for x in each]).sum(axis=1)
    excess = np.where(np.isfinite(pilot.cost), np.nan_to_num(excess, nan=1e300), np.inf)
    best = np.argmin(excess + np.sum(latent**2, axis=1))
    log_scales = dist.arguments(np.zeros_like(log.outputs), latent)[1]
    sizes = np.sqrt(np.mean(np.exp(2 * (log_scales - log_scales[best])), axis=1, keepdims=True))

    residuals = _left_out(pilot) / sizes[pilot.training.rows[pilot.training.works]]
    typical = np.nan_to_num(emulator.outputs(means[best]))
    slopes = 1 if emulator.transform is None else emulator.transform.slope(typical)
    covariance = robust_covariance(slopes * residuals, weights)
    sd = sizes * np.sqrt(covariance.diagonal())
    return _with_noise(rough, covariance), log._replace(outputs_sd=sd, excess=excess - excess.min())


def _left_out(fit: Emulation) -> Array:
    outputs = fit.training.outputs[fit.training.works]
    return residuals_about(fit.emulator, outputs, left_out_means(fit))


def with_run_distribution(fit: Emulation) -> Emulation:
    """Fit the distribution of the LOO residuals, and use it as the likelihood."""
    fit = fetched(fit)
    problem, training, cost = fit.problem, fit.training, fit.error.cost[fit.training.works]
    # Enough runs for a few slopes count fully, and the others less as they lie farther out.
    enough = np.sort(cost)[: 10 * problem.prior.size + 20].max()
    weights = 1 / np.clip(cost / max(enough, training.best.margin), 1, 1e6)
    latent, outputs = training.latent[training.works], training.outputs[training.works]
    fitted = fit_run_distribution(latent, outputs, _left_out(fit), weights)
    density = SyntheticPosterior(
        fit.emulator, problem.likelihood, None, fitted.dist, region=problem.region
    )
    return fit._replace(density=density, synthetic=fitted)


def check_synthetic(
    fit: Emulation, found: Exploration, measures: Measures
) -> tuple[Measures, Misfit]:
    """Complete the measures of a synthetic likelihood, and find the misfit under it."""
    assert fit.synthetic is not None
    (found, measures), emulator, dist = fetched((found, measures)), fit.emulator, fit.synthetic.dist
    likelihood, y = fit.problem.likelihood, fit.problem.likelihood.observations
    particles, best = found.particles[::2], found.log_likelihood.argmax()
    statistics = moment_statistics(particles, found.particles)
    weights = np.tile(statistics - statistics.mean(axis=1, keepdims=True), len(y)) / len(particles)
    residuals = np.vstack([*residuals_about(emulator, y[:, None], found.components[::2])])
    variance = fit.synthetic.variance_of_sums(residuals, np.tile(particles, (len(y), 1)), weights)
    shift = np.sqrt(measures.emulator_uncertainty**2 + variance.max())

    # An output without a distribution must follow from the others in the data too.
    slack = _ROUNDED * fit.training.outputs[fit.training.works].std(axis=0)
    agrees = np.isclose(y, dist.completed(y), atol=slack) | ~likelihood.observed
    scores, mean = np.where(agrees, np.nan, np.inf), found.components[best]
    latent = np.tile(found.particles[best], (len(y), 1))
    scores[:, dist.outputs] = dist.scores(residuals_about(emulator, y, mean), latent)[0]
    chi_square, values = np.nansum(scores**2), np.sum(~np.isnan(scores), dtype=float)
    tail = special.chdtrc(values, chi_square)
    measures = measures._replace(
        misfit=-np.log10(np.maximum(tail, 1e-300)),
        untested=np.maximum(LEAST_TESTED - tested_runs(fit, found).sum(dtype=float), 0),
        emulator_uncertainty=shift,
        understated=4 * shift,  # the draws do not allow for the distribution's own uncertainty
    )
    return measures, Misfit(emulator.outputs(mean), scores, chi_square, values, tail)


def draw_runs(random: np.random.Generator, fit: Emulation, latent: Array) -> Array:
    """Draw the outputs of one emulated run at each latent vector."""
    assert fit.synthetic is not None
    emulator, dist, latent = fit.emulator, fit.synthetic.dist, fit.subspace.projected(latent)
    means = over_rows(Emulator.components, emulator, latent)[0]
    values = dist.draw(random, latent) + emulator.offset + means @ emulator.loadings
    values = values if emulator.transform is None else emulator.transform.inverse(values)
    return dist.completed(np.nan_to_num(values)) + 0 * emulator.offset


class SmoothTest(NamedTuple):
    """Neyman's smooth test of the synthetic likelihood, on runs that it had not seen."""

    outputs: np.ndarray  # those that fail it, worst first
    divergence: float  # of the worst, less what chance could give
    coverage: float | None  # of the worst parameter's 90% intervals; measured if the test fails
    limit: float = _MOST_DIVERGENCE

    @property
    def holds(self) -> bool:
        """Whether the posterior's intervals hold although the test failed."""
        return (self.coverage or 0) >= _LEAST_COVERAGE


def left_out_means(fit: Emulation) -> Array:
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


def smooth_test(fit: Emulation, found: Exploration) -> SmoothTest | None:
    """Test the learnt distribution on held-out runs, by Neyman's smooth test.

    If it is right, their normal scores are independent of each other and of the parameters. So
    products of Legendre polynomials of their ranks have mean zero, and the squared means add up to
    a chi-square divergence from the true distribution.
    """
    if fit.synthetic is None or (count := (near := tested_runs(fit, found)).sum()) < LEAST_TESTED:
        return None
    (dist, _, scores, _), latent = fit.synthetic, fit.training.latent[fit.training.works][near]
    divergences = np.zeros(fit.problem.likelihood.size)
    own = _polynomials(special.ndtr(scores[near]), _DEGREES)
    ranks = (latent.argsort(axis=0).argsort(axis=0) + 0.5) / count
    others = np.hstack([_polynomials(ranks, _JOINT_DEGREES), own[..., :_JOINT_DEGREES]])

    def excess(squares: float, terms: int) -> float:
        """Without a fault, a sum of squared means is a chi-square over the number of runs."""
        return max(squares - special.chdtri(terms, _BY_CHANCE / len(dist.outputs)) / count, 0)

    for index, output in enumerate(dist.outputs):
        given = others[:, : latent.shape[1] + index]
        means = own[:, index].mean(axis=0)
        joint = np.tensordot(own[:, index, :_JOINT_DEGREES], given, (0, 0)) / count
        # One strong pair would be lost among the chance terms of many.
        strongest = np.sum(joint**2, axis=(0, 2)).max() - 2 * np.log(given.shape[1]) / count
        dependence = max(excess(np.sum(joint**2), joint.size), excess(strongest, _JOINT_DEGREES**2))
        divergences[output] = excess(means @ means, _DEGREES) + dependence
    failing = np.argsort(-divergences)[: np.sum(~(divergences <= _MOST_DIVERGENCE))]
    return SmoothTest(failing, float(divergences.max()), _coverage(fit) if len(failing) else None)


def _coverage(fit: Emulation) -> float | None:
    """The coverage of the worst parameter's 90% intervals, with runs like the data as data.

    A wrong synthetic likelihood can still give intervals that hold. Each such run is taken as the
    data in turn. The other runs, weighted by its likelihood, stand for its posterior under the
    design as a prior, so its own parameters' ranks in that should be uniform.
    """
    assert fit.synthetic is not None
    training = fit.training
    dist = fit.synthetic.dist
    (y, *others) = fit.problem.likelihood.observations
    latent, outputs = training.latent[training.works], training.outputs[training.works]
    # One run cannot stand for several, and a subspace's coordinates are not the parameters.
    if others or fit.subspace.basis is not None or len(latent) < 2 * _LIKE_DATA:
        return None
    distances = np.sum(training.best.noise.whiten(outputs - y) ** 2, axis=1)
    pool = np.random.default_rng(0).permutation(len(latent))[:_MOST_WEIGHED]
    means, ranks = left_out_means(fit)[pool], []
    for row in np.argsort(distances)[:_LIKE_DATA]:
        values = dist.scores(residuals_about(fit.emulator, outputs[row], means), latent[pool])[1]
        weights = special.softmax(np.where(pool == row, -np.inf, values.sum(axis=1)))
        ranks.append(weights @ (latent[pool] < latent[row]))
    return float(np.mean(abs(np.array(ranks) - 0.5) < 0.45, axis=0).min())
