"""Where to run the simulator next."""

import numpy as np
from jax import Array
from scipy.special import ndtri

from cesjax.problem.problem import Problem
from cesjax.workflow import evidence
from cesjax.workflow.approach import kalman_points
from cesjax.workflow.arguments import generator
from cesjax.workflow.history import TWIN_OFFSET, History, Plan, Role
from cesjax.workflow.runs import Runs
from cesjax.workflow.survey import Survey

_MOST_TWINS = 2
_MOST_SPREAD = 1000  # more points fill the gaps by their number, and spreading them is slow


def prior_batch(key: Array, problem: Problem, count: int) -> Plan:
    """A Latin hypercube sample of the prior."""
    random, shape = generator(key), (count, problem.prior.size)
    cells = random.random(shape).argsort(axis=0) + random.uniform(0.01, 0.99, shape)
    return Plan.blind(problem, ndtri(cells / count), Role.PRIOR)


def refining_batch(
    key: Array, problem: Problem, history: History, survey: Survey, count: int
) -> Plan:
    """A batch that improves the emulator where the posterior is, and then tests it there."""
    random, runs = generator(key), history.runs
    doubt, noisy = np.median(survey.bulk.doubt), evidence.is_noisy(problem, history)
    avoid_failures = not evidence.failures_are_sporadic(history)

    def share(fraction: float) -> int:
        # Rounded at random, so that even batches of one take every role in turn.
        return int(fraction * count + random.random())

    def choose(candidates: np.ndarray, wanted: int) -> np.ndarray:
        if avoid_failures and runs.failed.any():
            candidates = candidates[~runs.failed[survey.nearest(runs, candidates)]]
        candidates = random.permutation(candidates)
        # Against noise, runs help by their number; otherwise by filling gaps.
        if noisy or wanted > _MOST_SPREAD:
            return candidates[:wanted]
        return _spread(survey, runs, candidates, wanted)

    originals = _runs_to_repeat(problem, history, survey)[: share(0.3)]
    steps = np.diff(random.choice(survey.particles, (len(originals), 2)), axis=1)[:, 0]
    parts = {Role.TWIN: history.plan.latent[originals] + TWIN_OFFSET * steps}
    parts[Role.RIVAL] = evidence.rivals(problem, survey, runs)[0][: share(0.2)]
    if doubt > 10:
        points, deserved = kalman_points(key, problem, history)
        parts[Role.KALMAN] = points[: share(deserved)]
    if noisy:  # the emulator's slopes limit the accuracy, and wide designs pin them down best
        draws, powers = 0.25, (0.03, 0.25)
    else:
        draws = 0.75 if doubt < 0.3 else 0.5 if doubt < 10 else 0.35
        powers = 0.15 / max(1, doubt) ** 0.5, 1
    parts[Role.DRAW] = choose(survey.particles, share(draws))
    missing = max(count - sum(map(len, parts.values())), 0)
    parts[Role.PROBE] = choose(_topped_up(random, _flatter(survey, *powers), missing), missing)
    parts[Role.PRIOR] = random.standard_normal((count, problem.unknowns.size))

    latent = np.vstack(list(parts.values()))[:count]
    role = np.repeat(list(parts), [len(part) for part in parts.values()])[:count]
    twin = np.concatenate([originals, np.full(count, -1)])[:count]
    forecast, emulator = survey.forecast(latent), survey.emulator
    mean = emulator.offset + forecast.components @ emulator.loadings
    sd = np.sqrt(forecast.variance @ emulator.loadings**2 + emulator.white_variance)
    return Plan(latent, role, twin, forecast.log_likelihood, mean, sd)


def _spread(survey: Survey, runs: Runs, candidates: np.ndarray, count: int) -> np.ndarray:
    """Of a few candidates for each place, those farthest from the runs and from each other."""
    candidates = candidates[: 6 * count]
    points, chosen = survey.in_posterior_sd(candidates), []
    gaps = survey.neighbours(runs.latent, candidates)[0][:, 0]
    for _ in range(min(count, len(candidates))):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return candidates[chosen]


def _flatter(survey: Survey, least: float, most: float) -> np.ndarray:
    """Particles from the stages with powers in this range, or else from the stage before it."""
    first, end = np.searchsorted(survey.exploration.powers, [least, most])
    end = max(end, 1)
    return np.concatenate(survey.exploration.path[min(first, end - 1) : end])


def _topped_up(random: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    """At least `count` points: these, and others a short step from them."""
    if len(points) >= count:
        return points
    start, towards, away = random.choice(points, (3, 2 * count - len(points)))
    return np.vstack([points, start + random.uniform(0.1, 0.3, (len(start), 1)) * (towards - away)])


def _runs_to_repeat(problem: Problem, history: History, survey: Survey) -> np.ndarray:
    """One run to tell noise from roughness, and failed runs to tell chance from a region."""
    runs, chosen = history.runs, []
    closest = np.bincount(survey.nearest(runs, survey.particles), minlength=len(runs))
    tried = len(evidence.twin_verdicts(problem, history))
    if tried < _MOST_TWINS and evidence.looks_noisy(survey):
        chosen.append(np.where(runs.failed, -1, closest).argmax())
    if evidence.failures_are_sporadic(history) is None and closest[runs.failed].any():
        failed = np.flatnonzero(runs.failed & (closest > 0))
        chosen.extend(np.resize(failed[np.argsort(-closest[failed])], 3))
    return np.array(chosen, int)
