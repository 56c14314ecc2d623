"""The check of the forecasts, and whether more runs should be made for them."""

import numpy as np
from scipy.special import ndtri

from cesjax.problem.problem import Problem
from cesjax.results.forecaster import Forecaster, fit_forecaster
from cesjax.rounds.faults import Check, Fault
from cesjax.rounds.history import Memory
from cesjax.rounds.round import Round
from cesjax.rounds.schedule import BATCHES_TO_BLAME
from cesjax.rounds.training import base_batch_size
from cesjax.rounds.verdict import Verdict
from cesjax.stages.runs import Runs

_LIMIT, _AIM = 0.25, 0.2  # the emulator's error over a forecast's sd: to pass, and to stop
_PROGRESS = 0.8  # twice the runs must cut the errors to this share, or more will not mend them
_DRAWS = 512
_LEAST_AXIS = 1e-4  # of the forecasts' variance: a principal axis with less is not tested
_AXIS_WEIGHT = 0.6  # so that an axis may be a tenth too wide
_RUNS_IF_CONSTANT = 15  # over the runs that agree: 60 pass, and leave a chance of 5% that it varies


def relative_errors(forecaster: Forecaster, runs: Runs, latent: np.ndarray) -> np.ndarray:
    """For each forecast, the emulator's error over its sd; zero for the other outputs.

    It is the greater of those in the user's units, which the tails rule, and in normal scores.
    An error along a principal axis of the forecasts counts for the one that has most of that axis.
    """
    errors, fit = np.zeros(runs.outputs.shape[1]), forecaster.fit
    emulated = np.any([errors, *(part.columns for part in forecaster.parts[1:])], axis=0)
    near = runs.outputs[fit.training.rows[fit.error.nearest]]
    low, high = np.fmin.reduce(near), np.fmax.reduce(near)
    errors[emulated] = min(_RUNS_IF_CONSTANT / len(near), 1)
    if not (varies := emulated & (low < high)).any():
        return errors
    latent = latent[np.arange(_DRAWS) * len(latent) // _DRAWS]
    both = np.array([forecaster.draw(x, latent, varies) for x in (None, np.random.default_rng(0))])
    sd = both[1].std(axis=0) + np.finfo(float).tiny
    signal, error = (both[0] - both[0].mean(axis=0)) / sd, (both[1] - both[0]) / sd
    ranks = both.reshape(2 * _DRAWS, -1).argsort(axis=0).argsort(axis=0).reshape(both.shape)
    by_rank = np.std(np.subtract(*ndtri((ranks + 0.5) / (2 * _DRAWS))), axis=0)
    # The runs at a threshold have no ranks, and those past it are too few to extrapolate from.
    near, low, high = (x[..., varies] for x in (near, low, high))
    has_floor, has_ceiling = (np.sum(near == x, axis=0) > 1 for x in (low, high))
    beyond = (
        np.clip(both[0] - high, 0, None) * has_floor + np.clip(low - both[0], 0, None) * has_ceiling
    )
    each = np.maximum(
        error.std(axis=0), np.where(has_floor | has_ceiling, beyond.std(axis=0) / sd, by_rank)
    )
    _, sizes, axes = np.linalg.svd(signal, full_matrices=False)
    axes = axes[sizes**2 >= _LEAST_AXIS * signal.size]
    along = np.linalg.norm(error @ axes.T, axis=0)
    along *= _AXIS_WEIGHT / np.hypot(along, sizes[: len(axes)])
    np.maximum.at(each, abs(axes).argmax(axis=1), along)
    errors[varies] = np.minimum(each, 1)
    return errors


def forecast_check(problem: Problem, posterior: Check, errors: np.ndarray) -> Check:
    """Forecasts have the posterior's faults, and perhaps one of their own."""
    if not len(poor := np.argsort(-errors)[: np.sum(errors > _LIMIT)]):
        return posterior
    source = "The runs' scatter, or the emulator's error," if problem.is_synthetic else "Its error"
    message = (
        f"The emulator is unsure of {problem.listed(poor)}. {source} is up to "
        f"{errors[poor[0]]:.0%} of their sd. More runs near the posterior may narrow them."
    )
    fault = Fault("forecast", float(errors[poor[0]]), _LIMIT, message)
    return Check((*posterior.faults, fault), posterior.grade != "unreliable")


def runs_may_help(problem: Problem, runs: Runs, last: Round, memory: Memory) -> Memory | None:
    """What to remember, if forecasts need more runs than a posterior that has passed."""
    if problem.measured.all() or problem.is_synthetic or not Verdict.of(last.measures).passed:
        return None
    latent = last.fit.subspace.lifted(np.random.default_rng(0), last.found.particles)
    errors = relative_errors(fit_forecaster(problem, runs, None, last.fit), runs, latent)
    if not (total := float(errors[errors > _AIM].sum())):
        return None
    earlier, runs_then = memory.forecast_errors
    if len(runs) < 2 * runs_then:
        return memory
    is_late = len(runs) >= BATCHES_TO_BLAME * base_batch_size(problem.prior.size)
    is_stuck = is_late and runs_then and total > _PROGRESS * earlier
    return None if is_stuck else memory._replace(forecast_errors=(total, len(runs)))
