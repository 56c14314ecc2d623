"""Where to run the simulator next."""

import numpy as np
from jax import Array
from scipy.special import ndtri

from cesjax.checks.defects import Failing
from cesjax.checks.diagnostics import Diagnostics
from cesjax.checks.settings import SETTINGS
from cesjax.compiling.padding import widened
from cesjax.history.history import Plan, Role
from cesjax.history.replicates import OFFSET
from cesjax.kalman import EKI
from cesjax.problem.problem import Problem
from cesjax.randomness.keys import generator
from cesjax.stages.calibration import kalman_step
from cesjax.stages.runs import Runs
from cesjax.surrogates.surrogate import Surrogate, expect
from cesjax.surrogates.training import Reading, Training

# Shares of a batch. What they leave goes to probes.
_REPLICATES = 0.3  # at most
_CANDIDATES = 0.2  # at most
_KALMAN = 0.3  # while the emulator is lost
_DRAWS_IF_CLOSE, _DRAWS, _DRAWS_IF_LOST = 0.75, 0.5, 0.35
_DRAWS_IF_NOISY = 0.2  # and each is repeated
_DRAWS_IF_REDUCED = 0.9
_DRAWS_IF_SYNTHETIC, _SYNTHETIC_PROBES = 0.2, (0.08, 0.5)

_CLOSE, LOST = 0.3, 10  # the emulator's variance over the noise's
_FLATTEST = 0.15  # the least inverse temperature of a probe, if the emulator is within the noise
_NOISY_PROBES = (0.03, 0.25)  # under noise the slopes limit the accuracy, and wide designs fix them
_MOST_NOISE_TESTS = 2
_FAILURES_REPEATED = 3  # in a batch
_CHOICES = 6  # candidates for each place, when filling gaps
_MOST_SPREAD = 100  # more points fill the gaps by their number


def prior_batch(key: Array, problem: Problem, count: int) -> Plan:
    """A Latin hypercube sample of the prior, with other draws for any that a constraint forbids."""
    random, shape = generator(key), (count, problem.prior.size)
    cells = random.random(shape).argsort(axis=0) + random.uniform(0.01, 0.99, shape)
    return Plan.blind(problem, problem.within(key, ndtri(cells / count)), Role.PRIOR)


def refining_batch(
    key: Array, reading: Reading, surrogate: Surrogate, found: Diagnostics, count: int
) -> Plan:
    """A batch that improves the emulator where the posterior is, and then tests it there."""
    history, training, exploration = reading.history, reading.training, surrogate.exploration
    random, runs, particles = generator(key), training.runs, exploration.particles
    ratio, noisy = surrogate.variance_ratio, surrogate.fit.account.noisy

    def share(fraction: float) -> int:
        # Rounded at random, so that even batches of one take every role in turn.
        return int(fraction * count + random.random())

    def would_fail(points: np.ndarray) -> np.ndarray:
        if found.replicates.sporadic or not runs.failed.any():
            return np.zeros(len(points), bool)
        return runs.failed[surrogate.metric.nearest(runs.latent, points)]

    def choose(points: np.ndarray, wanted: int) -> np.ndarray:
        points = _topped_up(random, random.permutation(points), wanted)
        points = points[~would_fail(points)]
        # Against noise, runs help by their number; otherwise by filling gaps.
        if noisy or wanted > _MOST_SPREAD:
            return points[:wanted]
        return _spread(surrogate, runs, points, wanted)

    def sharpest(wanted: int, taken: np.ndarray) -> np.ndarray:
        """Particles resampled, without replacement, as if the emulator's mean were exact."""
        points = surrogate.particles
        keys = surrogate.sharpening + random.gumbel(size=len(points))
        keys[would_fail(points) | np.isin(points[:, 0], taken[:, 0])] = -np.inf
        return points[np.argsort(-keys)[:wanted]]

    def near_repeats(points: np.ndarray) -> np.ndarray:
        return points + OFFSET * np.diff(random.choice(particles, (len(points), 2)), axis=1)[:, 0]

    def with_nuisance(points: np.ndarray) -> np.ndarray:
        return np.hstack([points, random.choice(particles, len(points))[:, points.shape[1] :]])

    # Directions that were not learnt are an error that no placing of the runs would remove.
    is_unlearnt = surrogate.reduction.is_proper and training.scarce
    is_lost = ratio > LOST and not is_unlearnt
    if is_unlearnt:
        draws, temperatures = _DRAWS_IF_NOISY if noisy else _DRAWS_IF_REDUCED, (1.0, np.inf)
    elif found.law:
        draws, temperatures = _DRAWS_IF_SYNTHETIC, _SYNTHETIC_PROBES
    elif noisy:
        draws, temperatures = _DRAWS_IF_NOISY, _NOISY_PROBES
    else:
        draws = _DRAWS_IF_CLOSE if ratio < _CLOSE else _DRAWS if ratio < LOST else _DRAWS_IF_LOST
        temperatures = _FLATTEST / max(1, ratio) ** 0.5, 1
    edge = _towards_failures(found.failing)
    drawn = choose(particles, share(draws))
    originals = _runs_to_repeat(reading, surrogate, found)[: share(_REPLICATES)]
    repeated = history.plan.latent[originals]
    if noisy and not found.law:  # the draws open the batch
        originals = np.concatenate([originals, len(runs) + np.arange(len(drawn))])
        repeated = np.vstack([repeated, drawn])
    parts = {
        Role.DRAW: drawn,
        Role.REPLICATE: near_repeats(repeated),
        Role.CANDIDATE: with_nuisance(found.candidates[: share(_CANDIDATES)]),
    }
    if is_lost:
        parts[Role.KALMAN] = with_nuisance(_kalman_points(key, training, share(_KALMAN)))
    missing = max(count - sum(map(len, parts.values())) - len(edge), 0)
    # A lost emulator's error has flattened the posterior already, so its probes close in instead.
    pool = sharpest(missing, drawn) if is_lost else exploration.flatter(*temperatures)
    parts[Role.PROBE] = np.vstack([edge, choose(pool, missing)])
    parts[Role.PRIOR] = random.standard_normal((count, particles.shape[1]))

    latent = np.vstack(list(parts.values()))[:count]
    role = np.repeat(list(parts), [len(part) for part in parts.values()])[:count]
    original = np.concatenate([np.full(len(drawn), -1), originals, np.full(count, -1)])[:count]
    if training.problem.region is not None:
        nearest = particles[surrogate.metric.nearest(particles, latent)]
        wanted, latent = latent, training.problem.held_back(latent, nearest)
        is_moved = (latent != wanted).any(axis=1) & (role == Role.REPLICATE)
        role, original = np.where(is_moved, Role.PROBE, role), np.where(is_moved, -1, original)
    expected, emulator = expect(surrogate.density, latent), surrogate.emulator
    mean = emulator.outputs(expected.components)
    variance = expected.variance + emulator.regression.white_variance
    sd = np.sqrt(emulator.output_variance(mean, variance))
    mean, sd = (widened(x, reading.columns) for x in (mean, sd))
    return Plan(latent, role, original, expected.log_likelihood, mean, sd)


def _towards_failures(failing: Failing) -> np.ndarray:
    """A few points that find out where a failing region begins, if that is still open."""
    untried = failing.untried
    if not failing.share <= SETTINGS.failing_share < failing.untried_share:
        return untried[:0]
    return untried[np.arange(_FAILURES_REPEATED) * len(untried) // _FAILURES_REPEATED]


def _kalman_points(key: Array, training: Training, most: int) -> np.ndarray:
    """One bold step of ensemble Kalman inversion from the best runs, which needs no emulator."""
    problem, best, size = training.problem, training.best, training.problem.prior.size
    rows = training.ranked[: 3 * size + 4]
    members, step = training.runs[rows], 3 * size / max(3 * size, np.median(best.excess[rows]))
    residuals = problem.likelihood.residuals(members.outputs, best.nuisance.mode) * np.sqrt(step)
    method = EKI(step_size=1.0)
    state, _ = kalman_step(method, key, method.init(members.latent), residuals)
    return np.asarray(state.ensemble)[:most]


def _spread(surrogate: Surrogate, runs: Runs, points: np.ndarray, count: int) -> np.ndarray:
    """Of a few points for each place, those farthest from the runs and from each other."""
    points, chosen = points[: _CHOICES * count], []
    standard = surrogate.metric.standard(points)
    gaps = surrogate.metric.neighbours(runs.latent, points)[0][:, 0]
    for _ in range(min(count, len(points))):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(standard - standard[chosen[-1]], axis=1))
    return points[chosen]


def _topped_up(random: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    """At least `count` points: these, and others a short step from them."""
    if len(points) >= count:
        return points
    start, towards, away = random.choice(points, (3, 2 * count - len(points)))
    return np.vstack(
        [points, start + random.uniform(0.05, 0.2, (len(start), 1)) * (towards - away)]
    )


def _runs_to_repeat(reading: Reading, surrogate: Surrogate, found: Diagnostics) -> np.ndarray:
    """One run to tell noise from roughness, and failed runs to tell chance from a region."""
    runs, replicates, chosen = reading.training.runs, found.replicates, []
    is_failed = reading.lost.any(axis=1)
    nearest = surrogate.metric.nearest(runs.latent, surrogate.particles)
    closest = np.bincount(nearest, minlength=len(runs))
    if found.looks_noisy and replicates.settled < _MOST_NOISE_TESTS:
        chosen.append(np.where(runs.failed, -1, closest).argmax())
    if replicates.sporadic is None and closest[is_failed].any():
        failed = np.flatnonzero(is_failed & (closest > 0))
        chosen.extend(np.resize(failed[np.argsort(-closest[failed])], _FAILURES_REPEATED))
    return np.array(chosen, int)
