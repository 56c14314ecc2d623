"""Fitting and sampling an emulator of Darcy flow, against scikit-learn and emcee."""

import functools
import warnings
from collections.abc import Callable

import emcee
import jax
import joblib
import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler

import cesjax
from benchmarks.scoring import score
from benchmarks.speed.timing import (
    Comparison,
    Timing,
    at_best_threads,
    in_precision,
    measure,
    require,
)
from cesjax.emulators import Emulator
from cesjax.models import darcy

KEY = jax.random.key(1)
EFFECTIVE_DRAWS = 2000
FLOAT32_ERROR = 0.05  # in noise sd. The peer works in float64, which float32 cannot match
WALKERS, STEPS = 64, 800


@functools.cache
def darcy_runs() -> tuple[cesjax.Problem, cesjax.Runs, cesjax.Runs]:
    """The last ensemble of the paper's calibration, and another one to hold out."""
    problem = darcy.example(jax.random.key(0)).problem
    training, held_out = (
        cesjax.calibrate(key, problem, cesjax.EKS(max_step=0.25), members=512).runs.last()
        for key in jax.random.split(KEY)
    )
    return problem, training, held_out


def _standard(latent: np.ndarray) -> np.ndarray:
    training = darcy_runs()[1].latent
    return (latent - training.mean(axis=0)) / training.std(axis=0)


def _error(predictions: np.ndarray) -> float:
    problem, _, held_out = darcy_runs()
    return float(
        np.sqrt(np.mean(problem.likelihood.noise.whiten(predictions - held_out.outputs) ** 2))
    )


def _fitted(inputs: np.ndarray, outputs: np.ndarray) -> GaussianProcessRegressor:
    kernel = kernels.ConstantKernel() * kernels.RBF(np.full(10, 3.0))
    kernel += kernels.WhiteKernel(1e-2, (1e-10, 1))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return GaussianProcessRegressor(kernel, normalize_y=True).fit(inputs, outputs)


@functools.cache
def _peer_fit(shared: bool) -> Timing:
    """Its value is a list of processes: one for all the outputs, or one for each."""
    inputs, outputs = _standard(darcy_runs()[1].latent), darcy_runs()[1].outputs
    if shared:
        return at_best_threads(lambda: [_fitted(inputs, outputs)])
    tasks = [joblib.delayed(_fitted)(inputs, column) for column in outputs.T]
    return measure(lambda: joblib.Parallel(-1)(tasks), compiles=False)


def _fit(dtype: str, **options: object) -> Callable[[], Emulator]:
    problem, training, _ = darcy_runs()
    emulate = in_precision(dtype, functools.partial(cesjax.emulate, **options))
    return functools.partial(emulate, KEY, problem, training)


def _held_out_error(emulator: Emulator) -> float:
    return _error(np.asarray(jax.vmap(emulator.predict)(darcy_runs()[2].parameters).mean))


def _compare(ours: Timing, peer: Timing, dtype: str) -> Comparison:
    error, inputs = _held_out_error(ours.value), _standard(darcy_runs()[2].latent)
    other = _error(np.column_stack([model.predict(inputs) for model in peer.value]))
    accuracy = f"held-out error {error:.2g} noise sd, theirs {other:.2g}"
    limit = other if dtype == "float64" else max(other, FLOAT32_ERROR)
    return Comparison(ours, peer, require(error <= limit, accuracy))


def gp_fit(dtype: str) -> Comparison:
    peer = _peer_fit(shared=True)  # first, so that making the runs is not taken for compiling
    return _compare(measure(_fit(dtype)), peer, dtype)


def gp_fit_per_output(dtype: str) -> Comparison:
    method, peer = cesjax.GaussianProcess(shared=False), _peer_fit(shared=False)
    return _compare(measure(_fit(dtype, method=method, decorrelate="none")), peer, dtype)


def network_fit(dtype: str) -> Comparison:
    """The peer has three hidden layers of the same width, and stops when it stops improving."""
    inputs, outputs = _standard(darcy_runs()[1].latent), darcy_runs()[1].outputs
    network = MLPRegressor(
        hidden_layer_sizes=(48,) * 3,
        activation="tanh",
        solver="lbfgs",
        max_iter=5000,
        random_state=0,
    )
    model = TransformedTargetRegressor(network, transformer=StandardScaler())
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        peer = at_best_threads(lambda: [model.fit(inputs, outputs)])
    return _compare(measure(_fit(dtype, method=cesjax.NeuralNetwork(48))), peer, dtype)


def mcmc(dtype: str) -> Comparison:
    """Each side has one process for all outputs, counts its variance, and has its best move.

    Both start from the ensemble, so the peer throws no steps away, and we only tune ours. The
    peer's time is scaled to 2,000 effective draws.
    """
    (problem, training, _), emulator = darcy_runs(), _fit(dtype)()
    (process,), sampler = _peer_fit(shared=True).value, cesjax.PCN("ensemble", warmup=50)
    settings = {"method": sampler, "ensemble": training.parameters, "draws": 250, "misfit": "total"}
    sample = in_precision(dtype, functools.partial(cesjax.sample, **settings))
    ours = measure(lambda: sample(KEY, problem, emulator))
    require(ours.value.ess.min() >= EFFECTIVE_DRAWS, f"{ours.value.ess.min():.0f} effective draws")

    def log_density(latent: np.ndarray) -> np.ndarray:
        mean, sd = process.predict(_standard(latent), return_std=True)
        variance = problem.likelihood.noise.sd**2 + sd**2
        misfit = np.sum((mean - problem.y) ** 2 / variance + np.log(variance), axis=1)
        return -(misfit + np.sum(latent**2, axis=1)) / 2

    def walk() -> np.ndarray:
        moves = emcee.moves.DEMove()  # in ten dimensions, faster than the default stretch move
        sampler = emcee.EnsembleSampler(WALKERS, 10, log_density, moves=moves, vectorize=True)
        random = np.random.RandomState(0).get_state()
        sampler.run_mcmc(emcee.State(training.latent[:WALKERS], random_state=random), STEPS)
        return sampler.get_chain()

    peer = at_best_threads(walk)
    effective = WALKERS * STEPS / emcee.autocorr.integrated_time(peer.value, tol=0).max()
    error = score(peer.value, np.asarray(ours.value.latent))
    accuracy = require(error.matches, f"the draws match: {error}")
    return Comparison(ours, peer.scaled(EFFECTIVE_DRAWS / effective), accuracy)
