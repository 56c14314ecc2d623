"""A round in a plain call: any number of runs are padded to a capacity, and methods are chosen."""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from cesjax._base.cache import compiling_ahead
from cesjax._base.compiling import doubled_up, fetched, one_blas_thread, over_rows, padded
from cesjax._base.tracing import Array
from cesjax.adaptive import synthetic
from cesjax.adaptive.design import Schedule
from cesjax.adaptive.emulation import Emulation, emulate
from cesjax.adaptive.exploration import MOST_FOR_SMC
from cesjax.adaptive.gaps import filled, patched, patterns_of
from cesjax.adaptive.log import History, Memory, PaddedLog
from cesjax.adaptive.round import Round, lead, one_round
from cesjax.adaptive.training import base_batch_size, select_runs, training_size
from cesjax.emulators import GaussianProcess, NeuralNetwork, RandomFeatures, Regressor
from cesjax.emulators.spectral_ridge import MOST_IN_KERNEL, SpectralRidge
from cesjax.kalman import Calibrator
from cesjax.likelihoods.problem import Problem
from cesjax.priors.prior import Prior
from cesjax.stages.emulation import UNFITTED, require_learnable
from cesjax.stages.runs import Runs, best_fit

_LEAST_FOR_NETWORK = 200  # runs; on fewer it has never been the better
_OUTCLASSED, _REST = np.log(2), 2.5  # a method that lost by more rests until the runs grow so much


class Prepared(NamedTuple):
    """The runs, preprocessed for a round: without the forecasts, and with their gaps filled."""

    columns: Bool[Array, " d"]  # which of the outputs the likelihood needs
    problem: Problem
    runs: Runs
    log: PaddedLog


def prepared(problem: Problem, runs: Runs, outputs_sd: Array | None = None) -> Prepared:
    problem, columns = problem.without_forecasts()
    runs = runs.with_outputs(runs.outputs[:, columns])
    problem = problem.observing(runs.outputs).but(simulator=None, labels=None, featured=())
    runs, gaps = patched(problem, runs)
    problem = synthetic.with_rough_noise(problem, runs)
    capacity = doubled_up(_least_capacity(problem.prior.size), len(runs))
    sd = None if outputs_sd is None else np.nan_to_num(outputs_sd[:, columns])

    def log_of(outputs: Array) -> PaddedLog:
        return PaddedLog.of(runs, outputs, sd, capacity)

    if not gaps.any():
        return Prepared(columns, problem, runs, log_of(runs.outputs))
    size = training_size(GaussianProcess(), capacity)
    whole = filled(
        lambda x: (problem, select_runs(problem, log_of(x), size, False)[0]), runs.outputs, gaps
    )
    patterns: Array = np.transpose([pattern for pattern, _ in patterns_of(gaps)])
    patterns = padded(patterns, capacity, doubled_up(4, patterns.shape[1]))
    return Prepared(
        columns, problem, runs.with_outputs(whole), log_of(whole)._replace(gaps=patterns)
    )


def _least_capacity(parameters: int) -> int:
    """The first capacity of the log. Each costs a compilation, so it suits a typical call."""
    if parameters > MOST_IN_KERNEL:
        return 1024 if parameters < 4096 else 256  # or the padding would rule the memory
    return 128 if parameters <= 5 else 256


def kernel_method(problem: Problem, runs: Runs | None = None) -> Regressor:
    """The default kernel regression. Given many noisy `runs`, it is one that can use them all."""
    if problem.prior.size > MOST_IN_KERNEL:
        return SpectralRidge()
    most = GaussianProcess().most_runs
    if runs and len(runs) > 2 * most and np.sum(best_fit(problem, runs).margins < 1) > most:
        return RandomFeatures()
    return GaussianProcess()


def _contenders(given: Prepared, memory: Memory) -> list[Regressor]:
    """The regressors to fit in this round: a kernel method, a network, or both."""
    problem, count = given.problem, int(np.sum(~given.runs.failed))
    may_be_noisy = memory.is_noisy or not given.runs.batch.any()  # a finished ensemble may hide it
    both = [kernel_method(problem, given.runs if may_be_noisy else None), NeuralNetwork()]
    size = problem.prior.size
    if size <= MOST_FOR_SMC or count < base_batch_size(size):
        return both[:1]
    if size > MOST_IN_KERNEL and not _is_correlated(problem.prior):
        return both[1:]  # the ridge has then no spectrum to go by, and extrapolates wildly
    if count < _LEAST_FOR_NETWORK:
        return both[:1]
    if abs(memory.lead) > _OUTCLASSED and len(given.runs) < _REST * memory.runs_then:
        return [both[memory.lead > 0]]
    return both


def _is_correlated(prior: Prior) -> bool:
    latent = np.random.default_rng(0).standard_normal((1, prior.size))
    return not np.allclose(over_rows(Prior.smoothed, prior, latent), latent)


def _inputs(given: Prepared, method: Regressor) -> tuple[Problem, PaddedLog]:
    require_learnable(given.runs[~given.runs.failed], method)
    if given.problem.is_synthetic:
        return synthetic.with_learnt_noise(given.problem, kernel_method(given.problem), given.log)
    return given.problem, given.log


def plain_round(
    key: Array,
    given: Prepared,
    memory: Memory,
    calibrator: Calibrator,
    chosen: Regressor | None,
    schedule: Schedule,
    draws: np.ndarray | None = None,
) -> tuple[Round, Memory]:
    """Make one round on the host; return it with the `Memory` for the next."""
    methods = [chosen] if chosen else _contenders(given, memory)
    problem, log = _inputs(given, methods[0])
    methods = [method.resumed([*memory.layers]) for method in methods]
    arguments = key, problem, calibrator, methods, schedule, log, draws
    if len(methods) == 1 and methods[0].is_traceable and not problem.is_synthetic:
        with compiling_ahead():
            one_round(*arguments)
    with one_blas_thread() if len(log.told) <= 512 else contextlib.nullcontext():
        last = fetched(one_round(*arguments))
    if not np.isfinite(last.fit.cost).any():
        raise ValueError("The likelihood is NaN or zero at every run. Check its arguments.")
    if not np.isfinite(last.fit.error.covariance).all():
        raise ValueError(UNFITTED)
    fits = sorted(
        filter(None, [last.fit, last.rival]), key=lambda x: type(x.regressor) is NeuralNetwork
    )
    layers = tuple(fits[-1].emulator.regression.warm_start) or memory.layers
    memory = memory._replace(layers=layers, is_noisy=bool(last.fit.error.noisy))
    if last.rival:
        memory = memory._replace(lead=float(lead(fits[1], fits[0])), runs_then=len(given.runs))
    return last._replace(rival=None), memory


def refitted(
    problem: Problem, history: History, method: Regressor | None, outputs_sd: Array | None
) -> Emulation:
    """Fit the last round's emulator again, for a result that has kept only its runs."""
    given = prepared(problem, history.runs, outputs_sd)
    method = (method or kernel_method(given.problem)).resumed([*history.memory.layers])
    problem, log = _inputs(given, method)
    fit = fetched(emulate(problem, method, log))
    return synthetic.with_run_distribution(fit) if problem.is_synthetic else fit
