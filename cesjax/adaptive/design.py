"""Where to run the simulator next."""

import numpy as np
from jax import Array
from scipy.special import ndtri

from cesjax.adaptive.picking import Picker
from cesjax.checks.defects import Failing
from cesjax.checks.diagnostics import Diagnostics
from cesjax.checks.settings import SETTINGS
from cesjax.compiling.padding import widened
from cesjax.history.history import Plan, Role
from cesjax.kalman import EKI
from cesjax.problem.problem import Problem
from cesjax.randomness.keys import generator
from cesjax.stages.calibration import kalman_step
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


def prior_batch(key: Array, problem: Problem, count: int) -> Plan:
    """A Latin hypercube sample of the prior, with other draws for any that a constraint forbids."""
    random, shape = generator(key), (count, problem.prior.size)
    cells = random.random(shape).argsort(axis=0) + random.uniform(0.01, 0.99, shape)
    return Plan.blind(problem, problem.within(key, ndtri(cells / count)), Role.PRIOR)


def refining_batch(
    key: Array, reading: Reading, surrogate: Surrogate, found: Diagnostics, count: int
) -> Plan:
    """A batch that improves the emulator where the posterior is, and then tests it there."""
    training, particles = reading.training, surrogate.exploration.particles
    random, runs, noisy = generator(key), training.runs, surrogate.fit.account.noisy
    picker = Picker(random, surrogate, runs, bool(found.replicates.sporadic))
    draws, temperatures, is_lost = _mix(training, surrogate, found)

    def share(fraction: float) -> int:
        # Rounded at random, so that even batches of one take every role in turn.
        return int(fraction * count + random.random())

    edge = _towards_failures(found.failing)
    drawn = picker.choose(particles, share(draws))
    originals = _runs_to_repeat(reading, surrogate, found)[: share(_REPLICATES)]
    repeated = reading.history.plan.latent[originals]
    if noisy and not found.law:  # the draws open the batch
        originals = np.concatenate([originals, len(runs) + np.arange(len(drawn))])
        repeated = np.vstack([repeated, drawn])
    parts = {
        Role.DRAW: drawn,
        Role.REPLICATE: picker.near_repeats(repeated),
        Role.CANDIDATE: picker.with_nuisance(found.candidates[: share(_CANDIDATES)]),
    }
    if is_lost:
        parts[Role.KALMAN] = picker.with_nuisance(_kalman_points(key, training, share(_KALMAN)))
    missing = max(count - sum(map(len, parts.values())) - len(edge), 0)
    # A lost emulator's error has flattened the posterior already, so its probes close in instead.
    explored = surrogate.exploration
    pool = picker.sharpest(missing, drawn) if is_lost else explored.flatter(*temperatures)
    parts[Role.PROBE] = np.vstack([edge, picker.choose(pool, missing)])
    parts[Role.PRIOR] = random.standard_normal((count, particles.shape[1]))

    latent = np.vstack(list(parts.values()))[:count]
    role = np.repeat(list(parts), [len(part) for part in parts.values()])[:count]
    original = np.concatenate([np.full(len(drawn), -1), originals, np.full(count, -1)])[:count]
    return _plan(reading, surrogate, latent, role, original)


def _mix(
    training: Training, surrogate: Surrogate, found: Diagnostics
) -> tuple[float, tuple[float, float], bool]:
    """The draws' share of a batch, the probes' inverse temperatures, and whether it is lost."""
    ratio, noisy = surrogate.variance_ratio, surrogate.fit.account.noisy
    # Directions that were not learnt are an error that no placing of the runs would remove.
    if surrogate.reduction.is_proper and training.scarce:
        return _DRAWS_IF_NOISY if noisy else _DRAWS_IF_REDUCED, (1.0, np.inf), False
    if found.law:
        return _DRAWS_IF_SYNTHETIC, _SYNTHETIC_PROBES, ratio > LOST
    if noisy:
        return _DRAWS_IF_NOISY, _NOISY_PROBES, ratio > LOST
    draws = _DRAWS_IF_CLOSE if ratio < _CLOSE else _DRAWS if ratio < LOST else _DRAWS_IF_LOST
    return draws, (_FLATTEST / max(1, ratio) ** 0.5, 1), ratio > LOST


def _plan(
    reading: Reading,
    surrogate: Surrogate,
    latent: np.ndarray,
    role: np.ndarray,
    original: np.ndarray,
) -> Plan:
    """Bring these points within any constraint, and record what the emulator expects of them."""
    problem, particles = reading.training.problem, surrogate.exploration.particles
    if problem.region is not None:
        nearest = particles[surrogate.metric.nearest(particles, latent)]
        wanted, latent = latent, problem.held_back(latent, nearest)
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
