"""Calibrate: move an ensemble towards the posterior, keeping every run."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from tqdm import tqdm

from cesjax._base.arguments import check_count, check_instance
from cesjax._base.compiling import quick_jit
from cesjax._base.precision import x64_is_on
from cesjax._base.random import typed_key
from cesjax._base.sealing import stage
from cesjax._base.sharding import to_host
from cesjax._base.tracing import Array, PyTree, namespace, nan_unless, tracing
from cesjax.kalman import EKS, Calibrator, KalmanInfo, KalmanState
from cesjax.likelihoods.problem import Problem
from cesjax.stages.confirmation import Confirmation
from cesjax.stages.rounding import resolves_data, resolves_parameters
from cesjax.stages.runners import (
    MemberStates,
    first_states,
    runner_for,
    simulate,
    traceable_simulator,
)
from cesjax.stages.runs import Runs, handing_back, require_survivors, with_batch


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` returns. It is a pytree."""

    runs: Runs
    ensemble: PyTree  # after the last update, in physical units; these members were not run
    step_sizes: Float[Array, " iterations"]


class _Progress(NamedTuple):
    state: KalmanState
    seen: Float[Array, "1 d"]  # NaN for each output that no run has given yet
    working: Bool[Array, ""]  # whether every update so far had members to learn from


@stage
def calibrate(
    key: Array,
    problem: Problem,
    method: Calibrator = EKS(),
    *,
    members: int = 100,
    iterations: int = 30,
    resume: Calibration | PyTree = None,
    progress: bool = False,
    confirm: bool = True,
) -> Calibration:
    """Move an ensemble from the prior towards the data: the first stage of Cleary et al. (2021).

    Each iteration runs every member, then updates them. Unknown noise levels are held at their
    prior medians. A member whose step would break a constraint takes a shorter one.

    With a simulator written in JAX, it works under `jit`, `vmap` and `scan`. Where a plain call
    would raise, because nearly all runs failed or none differ, a traced one gives an ensemble of
    NaN, as it does if x64 is off and float32 cannot resolve the data or the prior. Iterations that
    a `stop_time` makes needless come first in a traced call, as failed runs.

    Args:
        key: a JAX random key.
        problem: with its simulator.
        method: the ensemble Kalman method.
        members: the size of the ensemble, unless that comes from `resume`.
        iterations: how many; fewer if the method has a `stop_time`.
        resume: an earlier calibration, perhaps by another method or under another prior. Its
            ensemble is the start, and its runs are kept. It may also be an ensemble alone, in
            physical units, which `scan` can carry from one window of data to the next.
        progress: show a progress bar, unless traced.
        confirm: in a plain call, repeat one of the runs of `resume`, and refuse them if the
            simulator has changed.

    Returns:
        A `Calibration`: all the `runs`, the final `ensemble` in physical units, and the
        `step_sizes`.

    Example:
        >>> import jax, cesjax
        >>> problem = cesjax.Problem(lambda x: 2 * x, cesjax.Normal(0, 1), y=[1.0], noise_sd=0.01)
        >>> calibration = cesjax.calibrate(jax.random.key(0), problem, cesjax.GNKI(), members=20)
        >>> print(calibration.runs, f"{calibration.ensemble.mean():.2f}")
        Runs(600 in 30 batches, 0 failed) 0.50
    """
    key = typed_key(key)
    check_instance("problem", problem, Problem)
    problem.require_stated_noise()
    check_instance("method", method, Calibrator)
    check_count("members", members, 2)
    check_count("iterations", iterations)
    problem, (start_key, key) = to_host(problem), jax.random.split(key)
    runs = Runs.empty(problem)
    step_sizes: Array = np.zeros(0)
    if isinstance(resume, Calibration):
        runs = dataclasses.replace(to_host(resume.runs), seeds=resume.runs.seeds).under(problem)
        step_sizes = resume.step_sizes
        resume = resume.ensemble
    if resume is None:
        start: Array = jax.random.normal(start_key, (members, problem.prior.size))
        start = problem.within(start_key, start)
    else:
        try:
            start = problem.prior.latent_rows(resume)
        except (TypeError, ValueError) as error:
            message = f"resume must be a Calibration or an ensemble of these parameters. {error}"
            raise ValueError(message) from None
    nothing = np.full((1, problem.likelihood.size), np.nan)
    state = method.init(start)
    state = _backtracked(problem, state, problem.within(start_key, start))
    first = _Progress(state, _seen(nothing, runs.outputs), np.array(True))
    rounds = len(step_sizes) + np.arange(iterations)
    steps: Array
    if tracing():
        last, runs, steps = _scanned(key, problem, method, first, runs, rounds)
    else:
        last, runs, steps = _looped(key, problem, method, first, runs, rounds, progress, confirm)
    estimate = problem.backtracked(*to_host((method.estimate(last.state), last.state.ensemble)))
    ensemble = problem.prior.physical_rows(estimate)
    step_sizes = namespace(steps, step_sizes).concatenate([step_sizes, steps])
    valid, likelihood = last.working, problem.likelihood
    if not x64_is_on():
        valid &= resolves_data(likelihood, np.zeros(likelihood.nuisance_size))
        valid &= resolves_parameters(problem.prior, start)
    return Calibration(runs, nan_unless(valid, ensemble), step_sizes)


def _keys(key: Array, iteration: Array) -> Array:
    """An iteration's two keys: for the simulator, and for the update."""
    return jax.random.split(jax.random.fold_in(key, iteration))


def _seen(seen: Array, outputs: Array) -> Array:
    xp = namespace(seen, outputs)
    return xp.where(xp.isnan(seen) & xp.isnan(outputs).all(axis=0), np.nan, 0.0)


def _backtracked(problem: Problem, state: KalmanState, allowed: Array) -> KalmanState:
    return state._replace(ensemble=problem.backtracked(state.ensemble, allowed))


def _update(
    key: Array, problem: Problem, method: Calibrator, before: _Progress, outputs: Array
) -> tuple[_Progress, Array]:
    """Take one Kalman step from an iteration's outputs; return the new state and the step size."""
    seen = _seen(before.seen, outputs)
    with np.errstate(invalid="ignore", over="ignore"):
        residuals = problem.observing(seen).residuals(outputs)
    state, info = kalman_step(method, key, before.state, residuals)
    state = _backtracked(problem, state, before.state.ensemble)
    return _Progress(state, seen, before.working & ((~info.failed).sum() >= 2)), info.step_size


@quick_jit(unoptimised_up_to=10_000, fetch=True)
def kalman_step(
    method: Calibrator, key: Array, state: KalmanState, residuals: Array
) -> tuple[KalmanState, KalmanInfo]:
    return method.step(key, state, residuals)


def _looped(
    key: Array,
    problem: Problem,
    method: Calibrator,
    now: _Progress,
    runs: Runs,
    rounds: np.ndarray,
    progress: bool,
    confirm: bool,
) -> tuple[_Progress, Runs, np.ndarray]:
    """The iterations on the host, where a simulator can be external and a failure can raise."""
    runner, steps = runner_for(problem), []
    confirmation = Confirmation(problem, runs if confirm else runs[:0])
    with handing_back(lambda: runs):
        for iteration in tqdm(rounds.tolist(), "calibrate", unit="iteration", disable=not progress):
            (run_key, update_key), latent = _keys(key, iteration), np.asarray(now.state.ensemble)
            made = confirmation.stream(runner, run_key, latent, iteration, range(len(latent)))
            runs = with_batch(runs, problem, latent, made)
            require_survivors(runs, len(latent))
            now, step = _update(update_key, problem, method, now, runs.outputs[-len(latent) :])
            if not np.isfinite(now.state.ensemble).all():
                raise ValueError(
                    "The runs differ by so many noise sd that rounding would spoil a step of "
                    f"{step:.3g}. Check the noise, or leave step_size to its default."
                )
            steps.append(step)
            if method.finished(now.state):
                break
    return now, runs, np.array(steps)


def _scanned(
    key: Array, problem: Problem, method: Calibrator, first: _Progress, runs: Runs, rounds: Array
) -> tuple[_Progress, Runs, Array]:
    """The same iterations as one `scan`."""
    simulator, prior, size = traceable_simulator(problem), problem.prior, problem.likelihood.size
    members = len(first.state.ensemble)

    def iterate(now: _Progress, states: MemberStates, iteration: Array) -> PyTree:
        (run_key, update_key), latent = _keys(key, iteration), now.state.ensemble
        outputs, states, _ = simulate(simulator, prior, (size,), run_key, latent, states)
        now, step = _update(update_key, problem, method, now, outputs)
        return (now, states), (latent, outputs, step, True)

    def idle(now: _Progress, states: MemberStates, iteration: Array) -> PyTree:
        outputs, step = jnp.full((members, size), jnp.nan), 0 * now.state.time
        return (now, states), (now.state.ensemble, outputs, step, False)

    def body(carry: PyTree, iteration: Array) -> PyTree:
        return jax.lax.cond(method.finished(carry[0].state), idle, iterate, *carry, iteration)

    start = first, first_states(simulator, prior, key, first.state.ensemble)
    (last, _), (*record, made) = jax.lax.scan(body, start, rounds)
    # So that `runs.last()` is the last iteration that was made.
    latent, outputs, steps = (jnp.roll(x, jnp.sum(~made), axis=0) for x in record)
    runs = runs.extended(
        problem, latent.reshape(-1, prior.size), outputs.reshape(-1, size), batches=len(rounds)
    )
    values = jnp.nan_to_num(runs.outputs)
    differ = jnp.any((values != values[runs.failed.argmin()]) & ~runs.failed[:, None])
    return last._replace(working=last.working & differ), runs, steps
