"""Fitting a round's emulator, and choosing its method by held-out error."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from cesjax.emulators import Emulator, NeuralNetwork, Regressor
from cesjax.emulators.scatter_fit import FittedScatter
from cesjax.history.history import History, Memory
from cesjax.problem.problem import Problem
from cesjax.stages.emulation import fit_emulator, require_learnable
from cesjax.stages.runs import Runs
from cesjax.surrogates.account import Account, take_account
from cesjax.surrogates.methods import batch_unit, first_method
from cesjax.surrogates.reading import read_history
from cesjax.surrogates.reduction import also_seeing
from cesjax.surrogates.synthetic import learn_scatter
from cesjax.surrogates.training import Training

_LEAST_FOR_NETWORK = 200  # runs; on fewer it has never been the better
_HANDICAP = np.log(1.1)  # the network must win by this much, since its variance is only a guide
_OUTCLASSED = np.log(2)  # a method that lost by more rests,
_REST = 2.5  # until there are this many times as many runs


class Fit(NamedTuple):
    method: Regressor
    emulator: Emulator
    runs: Runs  # that it learnt from, best first
    account: Account
    scatter: FittedScatter | None = None  # the law of the runs, if the likelihood is Synthetic

    @property
    def loss(self) -> float:
        """The log size of an error that would cost as much information, shared among p directions.

        An error along a few components hides less of the data than one that is spread over all.
        """
        lost = np.log1p(np.abs(np.linalg.eigvalsh(self.account.error))).sum()
        each = lost / self.runs.prior.size + np.finfo(float).tiny
        return float(each + np.log(-np.expm1(-each))) / 2


def best_emulator(
    key: Array, training: Training, method: Regressor | None, memory: Memory
) -> tuple[Fit, Memory]:
    """Fit `method`, or the better of a kernel method and a network; and say what to remember."""
    lead, runs_then = memory.lead, memory.runs_then
    methods = [method] if method else _contenders(training, lead, runs_then)
    fits = [fit_with(key, training, methods[0], memory)]
    # No method can remove the scatter, so it is not worth a second fit if that is most of the miss.
    if methods[1:] and np.trace(fits[0].account.error) > fits[0].account.scatter.sum():
        fits.append(fit_with(key, training, methods[1], memory))
        lead, runs_then = fits[0].loss - fits[1].loss - _HANDICAP, len(training.runs)
    layers = tuple(map(np.asarray, fits[-1].emulator.regression.warm_start)) or memory.layers
    return fits[-1 if lead > 0 else 0], Memory(layers=layers, lead=lead, runs_then=runs_then)


def _contenders(training: Training, lead: float, runs_then: int) -> list[Regressor]:
    first, network = first_method(training.problem, training.averaged), NeuralNetwork()
    if len(training.ranked) < max(_LEAST_FOR_NETWORK, batch_unit(training.problem)):
        return [first]
    if abs(lead) > _OUTCLASSED and len(training.runs) < _REST * runs_then:
        return [network if lead > 0 else first]
    return [first, network]


def fit_with(key: Array, training: Training, method: Regressor, memory: Memory) -> Fit:
    """Fit this method to the runs that suit it. A network goes on from the one in `memory`."""
    rows, method = training.chosen(training.count_for(method)), method.resumed([*memory.layers])
    runs, best = training.runs[rows], training.best.of_rows(rows)
    require_learnable(runs, method)
    emulator = fit_emulator(
        key,
        training.problem,
        runs,
        method,
        best,
        choose_scales=True,
        scatter=_relative_scatter(training, rows),
    )
    emulator = also_seeing(emulator, training.problem.region)
    account = take_account(training, rows, emulator)
    emulator = eqx.tree_at(lambda e: e.error, emulator, account.error)
    scatter = learn_scatter(training, rows, emulator) if training.problem.is_synthetic else None
    return Fit(method, emulator, runs, account, scatter)


def refitted(
    key: Array,
    problem: Problem,
    history: History,
    method: Regressor | None,
    outputs_sd: np.ndarray | None = None,
) -> Emulator:
    """The emulator of a result that has kept only its runs."""
    reading = read_history(problem, history, outputs_sd)
    method = method or first_method(problem, reading.training.averaged)
    return fit_with(key, reading.training, method, history.memory).emulator.widened(reading.columns)


def _relative_scatter(training: Training, rows: np.ndarray) -> np.ndarray | float:
    """Each run's scatter over that of the precise runs, and at least one."""
    if training.scatter_sizes is not None:
        sizes = training.scatter_sizes[rows]
    elif training.outputs_sd is not None:
        sizes = np.linalg.norm(training.best.noise.whiten(training.outputs_sd[rows]), axis=1)
    else:
        return 1.0
    return np.maximum(sizes / max(np.quantile(sizes, 0.1), 0.01), 1)
