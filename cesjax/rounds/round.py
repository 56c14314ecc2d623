"""One round: from the runs so far, an emulated posterior, its check, and the next batch."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from cesjax.densities.emulated import ConstantErrorPosterior
from cesjax.emulators import Regressor
from cesjax.kalman import Calibrator
from cesjax.problem.problem import Problem
from cesjax.rounds.check import Fit, best_particle, check
from cesjax.rounds.design import is_lost, next_design, prior_design
from cesjax.rounds.emulation import emulate, select_runs
from cesjax.rounds.error import estimate_error
from cesjax.rounds.exploration import explore
from cesjax.rounds.failures import locate_failures
from cesjax.rounds.log import RunLog
from cesjax.rounds.schedule import Schedule, decide
from cesjax.rounds.verdict import Measures
from cesjax.samplers.smc import Tempering


class Surrogate(NamedTuple):
    """What a round leaves for the result."""

    density: ConstantErrorPosterior
    tempering: Tempering
    measures: Measures
    fit: Fit
    intrinsic: Float[Array, " k"]


class Round(NamedTuple):
    surrogate: Surrogate
    points: Float[Array, "most p"]
    batch_size: Int[Array, ""]  # how many of those to run; zero once more runs cannot help


@eqx.filter_jit
def one_round(
    key: Array,
    problem: Problem,
    calibrator: Calibrator,
    regressor: Regressor,
    schedule: Schedule,
    log: RunLog,
    works: Bool[Array, " capacity"],
) -> Round:
    keys, most = jax.random.split(key, 3), schedule.most_batch
    training, cost = select_runs(problem, log, works, schedule.training)
    emulator = emulate(keys[0], problem, regressor, training)
    error = estimate_error(problem.likelihood, training, emulator)
    found = explore(keys[1], problem, emulator, training, error)

    fit = best_particle(error, found)
    failures = locate_failures(log, works, found.parameters, schedule.can_run)
    measures = check(training, error, found, fit)._replace(failures=failures.share)

    if schedule.can_run:
        is_settled = ~is_lost(error, found) & (measures.untested == 0)
        has_stalled = is_settled & schedule.has_stalled(log.planned, cost, fit)
        room = schedule.next_batch(log.planned, error.noisy)
        measures, count = decide(measures, failures, has_stalled, room)
        known = log, training, error, found, failures, is_settled & (measures.search > 0)
        points = next_design(keys[2], problem, calibrator, *known, most)
    else:
        measures, count = measures._replace(untested=0.0), jnp.zeros((), int)
        points = jnp.zeros((most, problem.prior.size))
    measures = Measures(*(jnp.asarray(x, float) for x in measures))
    surrogate = Surrogate(found.density, found.tempering, measures, fit, error.intrinsic)
    return Round(jax.tree.map(jnp.asarray, surrogate), points, count)


def advance(
    key: Array,
    problem: Problem,
    calibrator: Calibrator,
    regressor: Regressor,
    schedule: Schedule,
    log: RunLog,
    is_empty: bool = False,
) -> Round:
    """A round; or, until enough runs have worked, more draws from the prior."""
    problem = problem.observing(log.outputs)
    works = log.working(problem)
    arguments = key, problem, calibrator, regressor, schedule, log, works

    def opening() -> Round:
        shapes = eqx.filter_eval_shape(one_round, *arguments).surrogate
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        nothing_works = blank.measures._replace(failures=jnp.array(jnp.inf, float))
        count = schedule.next_batch(log.planned, False)
        points = prior_design(key, problem, schedule.most_batch, jnp.maximum(count, 1))
        return Round(blank._replace(measures=nothing_works), points, count)

    if is_empty:
        return opening()
    is_enough = works.sum() >= regressor.least_runs(problem.prior.size)
    return jax.lax.cond(is_enough, lambda: one_round(*arguments), opening)
