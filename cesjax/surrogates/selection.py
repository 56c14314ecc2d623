"""Fitting a round's emulator, and choosing its method by held-out error."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from cesjax.emulators import Emulator, NeuralNetwork, Regressor
from cesjax.emulators.emulator import leave_components_out
from cesjax.emulators.network import FittedNetwork
from cesjax.history.history import Memory
from cesjax.stages.emulation import fit_emulator, require_learnable
from cesjax.stages.runs import Runs
from cesjax.surrogates.methods import batch_unit, first_method
from cesjax.surrogates.training import Training

_LEAST_FOR_NETWORK = 200  # runs; on fewer it has never been the better
_FEW_PARAMETERS = 8  # up to here a kernel smooths noisy runs as well as anything can
_HANDICAP = np.log(1.1)  # the network must win by this much, since its variance is only a guide
_OUTCLASSED = np.log(2)  # a method that lost by more rests,
_REST = 2.5  # until there are this many times as many runs
_MOST_ERROR = 3.0  # times the median: no one run may rule the covariance of the errors


class Fit(NamedTuple):
    method: Regressor
    emulator: Emulator
    runs: Runs  # that it learnt from, best first
    loss: float  # the mean log length of its leave-one-out errors near the posterior


def best_emulator(
    key: Array, training: Training, method: Regressor | None, memory: Memory
) -> tuple[Fit, Memory]:
    """With `method` None, the better of a kernel method and a network; and what to remember."""
    lead, runs_then = memory.get("contest", (0.0, 0))  # of the network, when both were last fitted
    methods = [method] if method else _contenders(training, lead, runs_then)
    fits = [fit_with(key, training, method, memory) for method in methods]
    if len(fits) == 2:
        lead, runs_then = fits[0].loss - fits[1].loss - _HANDICAP, len(training.runs)
    kept = {name: value for name, value in memory.items() if name.startswith("layer_")}
    if isinstance(network := fits[-1].emulator.regression, FittedNetwork):
        kept = {f"layer_{index}": np.asarray(layer) for index, layer in enumerate(network.layers)}
    return fits[-1 if lead > 0 else 0], kept | {"contest": np.array([lead, runs_then])}


def _contenders(training: Training, lead: float, runs_then: int) -> list[Regressor]:
    problem, count = training.problem, np.sum(~training.runs.failed)
    kernel, network = first_method(problem, training.useful), NeuralNetwork()
    if isinstance(kernel, NeuralNetwork) or count < _LEAST_FOR_NETWORK:
        return [kernel]
    if training.noisy and problem.prior.size <= _FEW_PARAMETERS:
        return [kernel]
    if abs(lead) > _OUTCLASSED and len(training.runs) < _REST * runs_then:
        return [network if lead > 0 else kernel]
    return [kernel, network]


def fit_with(key: Array, training: Training, method: Regressor, memory: Memory) -> Fit:
    """A network goes on from the one in `memory`."""
    problem, runs = training.problem, training.chosen_for(method)
    layers = [memory[name] for name in sorted(memory) if name.startswith("layer_")]
    if isinstance(method, NeuralNetwork) and layers:
        method = dataclasses.replace(method, start=layers)
    require_learnable(runs, method)
    emulator = fit_emulator(key, problem, runs, method, training.best, choose_scales=True)

    # Nearly all of a posterior lies within 3p + 5 of its least cost.
    cost = training.best.cost(problem, runs)
    near = max(batch_unit(problem), np.sum(cost < cost[0] + 3 * problem.prior.size + 5))
    errors = leave_components_out(emulator.regression)[0][: min(near, len(runs))]
    errors = errors * emulator.loadings.any(axis=1)
    lengths = np.linalg.norm(errors, axis=1) + np.finfo(float).tiny
    if not training.noisy:
        errors *= np.minimum(1, _MOST_ERROR * np.median(lengths) / lengths)[:, None]
        emulator = eqx.tree_at(lambda e: e.error, emulator, errors.T @ errors / len(errors))
    return Fit(method, emulator, runs, float(np.log(lengths).mean()))
