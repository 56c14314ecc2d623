"""One round: from the runs so far, an emulated posterior, its check, and the next batch.

It is pure, and can be traced. In a plain call each step is compiled apart, so that an emulator or a
noise model that works in NumPy can stand between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from cesjax._base.compiling import fetched
from cesjax._base.random import split
from cesjax._base.tracing import Array
from cesjax.adaptive import synthetic
from cesjax.adaptive.check import Misfit, check
from cesjax.adaptive.design import Schedule, decide, error_dominates, next_design
from cesjax.adaptive.emulation import Emulation, emulate
from cesjax.adaptive.error import ErrorModel
from cesjax.adaptive.exploration import Exploration, explore
from cesjax.adaptive.failures import locate_failures
from cesjax.adaptive.log import PaddedLog
from cesjax.adaptive.training import step
from cesjax.adaptive.verdict import LIMITS, Measures, has_fault
from cesjax.emulators import Regressor
from cesjax.kalman import Calibrator
from cesjax.likelihoods.problem import Problem
from cesjax.samplers.smc import Tempering
from cesjax.stages.geometry import TINY

_HANDICAP = np.log(1.1)  # by which a later regressor must win
_LEAST_SHARED = 20  # runs that are near by both emulators; with fewer, each is judged on its own


class Round(NamedTuple):
    """What a round finds: the emulated posterior, its particles, its check and the next batch."""

    fit: Emulation
    found: Exploration
    tempering: Tempering | None
    misfit: Misfit
    measures: Measures
    points: Float[Array, "most p"]
    batch_size: Int[Array, ""]  # how many of those to run; zero once more runs cannot help
    rival: Emulation | None = None  # the emulator that lost, if there were two


def one_round(
    key: Array,
    problem: Problem,
    calibrator: Calibrator,
    regressors: Sequence[Regressor],
    schedule: Schedule,
    log: PaddedLog,
    draws: Array | None = None,
) -> Round:
    """Emulate, sample, check, and plan the next batch. Of two `regressors`, the better is used."""
    explore_key, design_key = split(key)
    fit, *rivals = (emulate(problem, regressor, log) for regressor in regressors)
    if rivals and lead(rivals[0], fit) > 0:
        fit, rivals = rivals[0], [fit]
    if problem.is_synthetic:
        fit = synthetic.with_run_distribution(fit)
    found, tempering = explore(explore_key, fit, draws)
    measures, misfit = check(fit.density, fit.training, fit.error, found)
    if misfit is None:
        measures, misfit = synthetic.check_synthetic(fit, found, measures)
    last = planned(design_key, calibrator, schedule, fit, found, misfit, measures)
    return last._replace(tempering=tempering, rival=rivals[0] if rivals else None)


def planned(
    key: Array,
    calibrator: Calibrator,
    schedule: Schedule,
    fit: Emulation,
    found: Exploration,
    misfit: Misfit,
    measures: Measures,
) -> Round:
    """Finish a round: complete its check, and plan its next batch."""
    known = fit._replace(regressor=None, subspace=None, synthetic=None)  # type: ignore[arg-type]
    plan = _plan(key, calibrator, schedule, known, found, misfit, measures)
    return Round(fit, found, None, misfit, *plan)


def lead(challenger: Emulation, holder: Emulation) -> float:
    """The challenger's advantage over the holder: a log ratio of their errors, less a handicap.

    They are compared on the same runs. An error along a few components hides less of the data than
    one that is spread over all.
    """
    both = fetched([(fit.training.rows, fit.error) for fit in (holder, challenger)])
    shared = np.intersect1d(*(rows[error.near] for rows, error in both))

    def loss(rows: np.ndarray, error: ErrorModel) -> float:
        weights = error.weights * (np.isin(rows, shared) | (len(shared) < _LEAST_SHARED))
        root = error.errors * np.sqrt(weights * error.near.sum() / np.sum(weights > 0))[:, None]
        values = np.linalg.svdvals(np.nan_to_num(root, nan=1e50)) ** 2
        each = np.log1p(values).sum() / challenger.problem.prior.size + TINY
        return (each + np.log(-np.expm1(-each))) / 2

    return loss(*both[0]) - loss(*both[1]) - _HANDICAP


@step
def _plan(
    key: Array,
    calibrator: Calibrator,
    schedule: Schedule,
    fit: Emulation,
    found: Exploration,
    misfit: Misfit,
    measures: Measures,
) -> tuple[Measures, Float[Array, "most p"], Int[Array, ""]]:
    """The whole check, and the next batch, with its size."""
    log, capacity = fit.log, len(fit.cost)
    failures = locate_failures(log, jnp.isfinite(fit.cost), found.parameters, schedule.can_run)
    uncovered = jnp.maximum(measures.coverage - failures.share, 0)  # or it would count twice
    measures = measures._replace(failures=failures.share, coverage=uncovered)
    # A plateau that the emulator has learnt does no harm. Otherwise it is the likely cause.
    matters = has_fault(measures._replace(identical=0.0), LIMITS) | (measures.identical > 0.9)
    measures = measures._replace(identical=measures.identical * matters)
    points = found.parameters[:0]
    count: Array = jnp.zeros((), int)
    if schedule.can_run:
        is_settled = ~error_dominates(fit, found) & (measures.untested == 0)
        has_stalled = is_settled & schedule.has_stalled(log.planned, fit.cost, misfit)
        room = schedule.next_batch(log.planned, capacity, fit.error.noisy)
        measures, count = decide(measures, failures, has_stalled, room)
        is_stuck, most = is_settled & (measures.search > 0), schedule.most_batch(capacity)
        points = next_design(key, calibrator, fit, found, failures, is_stuck, count, most)
    elif not fit.problem.is_synthetic:  # a design that was not made for the posterior is sparser
        measures = measures._replace(untested=0.0)
    return Measures(*(jnp.asarray(x, float) for x in measures)), points, count
