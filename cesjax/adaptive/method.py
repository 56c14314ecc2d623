"""`CES`: the whole method as pure functions on a state of fixed shape."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from cesjax._base.arguments import check_count, check_instance, real_array
from cesjax._base.compiling import quick_jit
from cesjax._base.labels import in_order
from cesjax._base.precision import (
    in_float64,
    narrowed,
    packed,
    precision,
    short_floats,
    widened,
    x64_is_on,
)
from cesjax._base.random import typed_key
from cesjax._base.sealing import no_derivative
from cesjax._base.sharding import to_host
from cesjax._base.tracing import (
    Array,
    Flag,
    Jittable,
    PyTree,
    Scalar,
    is_traced,
    nan_unless,
    tracing,
)
from cesjax.adaptive.check import Misfit
from cesjax.adaptive.design import Schedule, prior_design
from cesjax.adaptive.draws import Surrogate, final_draws
from cesjax.adaptive.exploration import MOST_FOR_SMC
from cesjax.adaptive.log import PaddedLog
from cesjax.adaptive.round import one_round
from cesjax.adaptive.traced_result import TracedResult
from cesjax.adaptive.verdict import Verdict, warn_if_failed
from cesjax.emulators import GaussianProcess, Regressor
from cesjax.emulators.spectral_ridge import MOST_IN_KERNEL
from cesjax.io.descriptions import named
from cesjax.kalman import EKS, Calibrator
from cesjax.likelihoods.problem import Problem
from cesjax.samplers import Sampler
from cesjax.stages.rounding import resolves_data, resolves_parameters


class Batch(NamedTuple):
    """Runs to make.

    Attributes:
        parameters: in physical units, with the prior's structure and a leading axis.
        ids: the number of each run. It is −1 for a row that only fills the batch up.
        latent: the parameters as latent vectors.
    """

    parameters: PyTree
    ids: Int[Array, " n"]
    latent: Float[Array, "n p"]


class _Latest(NamedTuple):
    """The part of the latest round that the result needs."""

    surrogate: Surrogate
    best: Misfit
    intrinsic: Float[Array, " k"]


class _Contents(NamedTuple):
    key: Array
    problem: Problem
    schedule: Schedule
    log: PaddedLog
    latest: _Latest
    is_due: Flag  # whether a batch is complete, and has had no round
    is_narrow: Bool[Array, ""]  # whether any outputs were made in float32

    @property
    def workload(self) -> PyTree:
        return self.log


class State(eqx.Module):
    """All that `CES` knows of one inversion.

    Attributes:
        pending: for each run that there is room for, whether it is planned and not yet told.
    """

    pending: Bool[Array, " capacity"]
    contents: _Contents  # in float64, and packed if x64 is off


def _step(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Compile a step of `CES`, to work in float64 whatever the caller's precision is.

    A step that returns `_Contents` gives the caller a `State`.
    """

    def wide(x64: bool, traced: bool, *arguments: PyTree) -> PyTree:
        result = function(*widened(arguments))
        if isinstance(result, _Contents):
            return State(result.log.pending, result if x64 else packed(result))
        return narrowed(result) if traced and not x64 else result

    wide.__qualname__ = function.__qualname__  # its name in the cache
    wide = quick_jit(unoptimised_up_to=256)(
        no_derivative("CES has no derivative: its choices are random.")(wide)
    )

    def call(*arguments: PyTree) -> PyTree:
        x64 = x64_is_on()
        if tracing():
            with precision(True):
                return wide(x64, True, *(arguments if x64 else packed(arguments)))
        result = in_float64(wide)(x64, False, *arguments)
        return result if isinstance(result, State) else to_host(result)

    return call


def _is_narrow(outputs: Array) -> np.ndarray:
    return np.asarray(bool(short_floats(outputs)) or tracing() and not x64_is_on())


class CES(Jittable):
    """Calibrate, emulate, sample, in rounds: the algorithm of `run`, step by step.

    Its methods are pure, and work under `jit`, `vmap`, `scan` and `while_loop`.

    Args:
        calibrator: it places some of the runs while the emulator's error hides the data.
        emulator: a regression method. By default it is `GaussianProcess`.
        sampler: for the final draws. By default it is `SMC`, or `HMC` with over ten unknowns.
        effective_draws: the least effective sample size of any parameter.

    Example:
        >>> import jax, cesjax
        >>> problem = cesjax.Problem(None, cesjax.Normal(0, 1), y=[1.0], noise_sd=0.02)
        >>> method = cesjax.CES()
        >>> state = method.init(jax.random.key(0), problem, budget=48)
        >>> while not method.done(state):
        ...     batch = method.ask(state)
        ...     state = method.tell(state, batch, 2 * batch.parameters)
        >>> result = method.result(state)
        >>> print(f"{result.samples.mean():.2f}", result.check)
        0.50 Check passed.
    """

    calibrator: Calibrator = EKS(implicit=True)
    emulator: Regressor | None = None
    sampler: Sampler | None = None
    effective_draws: int = eqx.field(static=True, default=2000)

    def __check_init__(self) -> None:
        check_instance("calibrator", self.calibrator, Calibrator)
        if self.emulator is not None:
            check_instance("emulator", self.emulator, Regressor)
        if self.sampler is not None:
            check_instance("sampler", self.sampler, Sampler)
        check_count("effective_draws", self.effective_draws, 100)

    @property
    def regressor(self) -> Regressor:
        """The `emulator`, or its default."""
        return self.emulator or GaussianProcess()

    def init(
        self,
        key: Array,
        problem: Problem,
        budget: int | Int[Array, ""] = 500,
        *,
        batch_size: int | None = None,
        capacity: int | None = None,
    ) -> State:
        """The state before any run. The arguments are those of `run`, but for the last.

        The state has room for `capacity` runs, by default the budget. States of one capacity share
        their compiled code, and their budgets may be traced.
        """
        if capacity is None or not is_traced(budget):
            check_count("budget", budget)
            check_count("capacity", budget if capacity is None else capacity, int(budget))
        if batch_size is not None:
            check_count("batch_size", batch_size)
        self._require_traceable(problem, budget)
        schedule = Schedule.of(problem.prior.size, budget, batch_size)
        bare = problem.but(simulator=None)
        return _start(self, typed_key(key), bare, schedule, capacity or budget, np.False_)

    def of_runs(
        self, key: Array, problem: Problem, latent: Array, outputs: Array, sd: Array | None = None
    ) -> State:
        """The finished state for runs that were made elsewhere, as `from_runs` needs it."""
        self._require_traceable(problem, count := len(latent))
        log = PaddedLog(latent, outputs, np.zeros(count, int), np.ones(count, bool), sd)
        schedule, bare = Schedule.of(problem.prior.size, 0, None), problem.but(simulator=None)
        return _start(self, typed_key(key), bare, schedule, log, _is_narrow(outputs))

    def _require_traceable(self, problem: Problem, runs: Scalar) -> None:
        check_instance("problem", problem, Problem)
        size = problem.prior.size
        if problem.is_synthetic or size > MOST_IN_KERNEL or not self.regressor.is_traceable:
            raise TypeError(
                f"A Synthetic likelihood, over {MOST_IN_KERNEL} parameters, or an emulator in "
                "NumPy cannot be traced, nor given to CES. Call cesjax.run outside jit, vmap and "
                "scan, or use Campaign."
            )
        if not is_traced(runs) and runs < (least := self.regressor.least_runs(size)):
            raise ValueError(f"{size} parameters need at least {least} runs, not {runs}.")

    def ask(self, state: State, size: int | None = None) -> Batch:
        """The next runs to make.

        A plain call gives all that are pending. A traced one gives `size` rows, by default the
        base batch size, and fills any that it does not need with a repeat whose id is −1.
        """
        if size is not None:
            check_count("size", size)
        elif not is_traced(state):
            size = int(state.pending.sum())
        return _ask(state.contents, size)

    def tell(self, state: State, batch: Batch, outputs: Float[Array, "n d"]) -> State:
        """Record the `outputs` of a batch, or of any part of one, in any order.

        They may have the labels of y. NaN marks a failed run, and runs that were told before are
        passed over. Once none is pending, this makes a round, which plans the next batch.
        """
        is_narrow, labels = _is_narrow(outputs), state.contents.problem.labels
        outputs = real_array("outputs", in_order("outputs", outputs, labels, leading=1))
        # Apart, so that a batch of a new size does not compile the round again.
        return _round_if_due(self, _record(state.contents, batch.ids, outputs, is_narrow).contents)

    def done(self, state: State) -> Array | np.bool_:
        """Whether the check has passed, more runs cannot help, or the budget is spent."""
        return ~state.pending.any(axis=-1)

    def result(self, state: State) -> Any:
        """The posterior of the latest round, with its check. Under a trace it holds arrays."""
        result = _result(self, state.contents)
        if tracing():
            return result
        warn_if_failed((result := result[()]).check, wrapped=False)
        return result


@_step
def _start(
    method: CES,
    key: Array,
    problem: Problem,
    schedule: Schedule,
    log: PaddedLog | int,
    narrow: Array,
) -> _Contents:
    """The first state: from a `log` of finished runs, or from the capacity of an empty log."""
    problem = jax.tree.map(jnp.asarray, problem)  # as a loop would, with any fixed parameters
    first = PaddedLog.empty(problem, log) if isinstance(log, int) else log
    schedule = dataclasses.replace(schedule, budget=jnp.minimum(schedule.budget, len(first.told)))
    first, latest = _advanced(method, key, problem, schedule, first, is_empty=first is not log)
    return _Contents(key, problem, schedule, first, latest, jnp.array(False), narrow)


def _advanced(
    method: CES,
    key: Array,
    problem: Problem,
    schedule: Schedule,
    log: PaddedLog,
    is_empty: bool = False,
) -> tuple[PaddedLog, _Latest]:
    """Plan the next batch: by a round, or from the prior until enough runs have worked."""
    key, problem = jax.random.fold_in(key, log.planned), problem.observing(log.outputs)
    regressor = method.regressor

    def with_round() -> tuple[PaddedLog, _Latest]:
        last = one_round(key, problem, method.calibrator, [regressor], schedule, log)
        # A trace cannot afford to compile a second sampler, so it takes the surer one at once.
        tempering = last.tempering if problem.unknowns.size <= MOST_FOR_SMC else None
        surrogate = Surrogate(last.fit.density, last.found.particles, tempering, last.measures)
        latest = jax.tree.map(
            jnp.asarray, _Latest(surrogate, last.misfit, last.fit.error.intrinsic)
        )
        return log.with_batch(last.points, last.batch_size), latest

    def opening() -> tuple[PaddedLog, _Latest]:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(with_round)[1])
        blank = eqx.tree_at(
            lambda x: x.surrogate.measures.failures, blank, jnp.array(jnp.inf, float)
        )
        count = jnp.clip(schedule.budget - log.planned, 0, schedule.least_batch)
        points = prior_design(key, problem, schedule.least_batch, jnp.maximum(count, 1))
        return log.with_batch(points, count), blank

    if is_empty:
        return opening()
    is_enough = log.working(problem).sum() >= regressor.least_runs(problem.prior.size)
    return jax.lax.cond(is_enough, with_round, opening)


@_step
def _ask(now: _Contents, size: int | None) -> Batch:
    log, prior = now.log, now.problem.prior
    size = min(now.schedule.least_batch, len(log.told)) if size is None else size
    ids = jnp.flatnonzero(log.pending, size=size, fill_value=-1)
    latent = log.latent[jnp.where(ids < 0, log.planned - 1, ids)]
    return Batch(eqx.filter_vmap(prior.member)(jax.vmap(prior.from_normal)(latent)), ids, latent)


@_step
def _record(now: _Contents, ids: Array, outputs: Array, is_narrow: Array) -> _Contents:
    shape = len(ids), now.problem.likelihood.size
    if outputs.shape != shape and (*outputs.shape, 1) != shape:
        raise ValueError(f"outputs has shape {outputs.shape}; the batch and y call for {shape}.")
    log = now.log.with_outputs(ids, outputs.reshape(shape))
    is_due = now.log.pending.any() & ~log.pending.any()
    return now._replace(log=log, is_due=is_due, is_narrow=now.is_narrow | is_narrow)


@_step
def _round_if_due(method: CES, now: _Contents) -> _Contents:
    log, latest = jax.lax.cond(
        now.is_due,
        lambda: _advanced(method, now.key, now.problem, now.schedule, now.log),
        lambda: (now.log, now.latest),
    )
    return now._replace(log=log, latest=latest)


@_step
def _result(method: CES, now: _Contents) -> TracedResult:
    key, problem, schedule, log, (surrogate, best, intrinsic), *_ = now
    found = final_draws(key, surrogate, method.sampler, method.effective_draws)
    chains, rhat, ess, measures = found
    unknowns, draws = problem.unknowns, chains.positions.reshape(-1, chains.positions.shape[2])
    some = draws[:: len(draws) // 64]
    nuisance = jnp.median(some[:, problem.prior.size :], axis=0)
    is_resolved = resolves_data(problem.likelihood, nuisance) & resolves_parameters(unknowns, some)
    is_rounded = now.is_narrow & ~is_resolved & (measures.failures <= 1)
    valid = (measures.failures <= 1) & ~is_rounded
    measures = measures._replace(failures=jnp.where(valid, measures.failures, jnp.inf))
    latent, rhat, ess, rate, evidence = nan_unless(
        valid, (chains.positions, rhat, ess, *chains[1:])
    )
    region = problem.region and problem.region.but(allows=None)
    return TracedResult(
        unknowns=unknowns,
        latent=latent,
        rhat=unknowns.unflatten(rhat),
        ess=unknowns.unflatten(ess),
        acceptance_rate=rate,
        log_evidence=evidence,
        verdict=Verdict.of(measures),
        packed_problem=packed(problem.but(region=region)),
        log=log,
        best=best,
        log_likelihood=jax.lax.map(surrogate.density.log_likelihood, draws, batch_size=500),
        intrinsic=intrinsic,
        is_rounded=is_rounded,
        regressor=method.regressor,
        sampler_name=named(method.sampler or surrogate.sampler),
        can_run=schedule.can_run,
    )
