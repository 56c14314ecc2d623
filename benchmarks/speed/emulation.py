"""Fitting and sampling an emulator of Darcy flow, against scikit-learn and emcee."""

import functools
import warnings

import emcee
import jax
import joblib
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import cesjax
from benchmarks.scoring import score
from benchmarks.speed.timing import Comparison, Timing, measure, require
from cesjax.emulators import Emulator
from cesjax.models import darcy

KEY = jax.random.key(1)
EFFECTIVE_DRAWS = 2000
WALKERS, STEPS = 64, 800


@functools.cache
def _runs() -> tuple[cesjax.Problem, cesjax.Runs, cesjax.Runs]:
    """The last ensemble of the paper's calibration, and another one to hold out."""
    problem = darcy.example(jax.random.key(0)).problem
    training, held_out = (
        cesjax.calibrate(key, problem, cesjax.EKS(max_step=0.25), members=512).runs.last()
        for key in jax.random.split(KEY)
    )
    return problem, training, held_out


def _standard(latent: np.ndarray) -> np.ndarray:
    training = _runs()[1].latent
    return (latent - training.mean(axis=0)) / training.std(axis=0)


def _error(predictions: np.ndarray) -> float:
    problem, _, held_out = _runs()
    return float(
        np.sqrt(np.mean(problem.likelihood.noise.whiten(predictions - held_out.outputs) ** 2))
    )


@functools.cache
def _peer_fit() -> Timing:
    training = _runs()[1]
    kernel = kernels.ConstantKernel() * kernels.RBF(np.full(10, 3.0))
    kernel += kernels.WhiteKernel(1e-2, (1e-10, 1))

    fit = joblib.delayed(functools.partial(_fitted, kernel, _standard(training.latent)))
    return measure(lambda: joblib.Parallel(-1)(map(fit, training.outputs.T)), compiles=False)


def _fitted(kernel: object, inputs: np.ndarray, output: np.ndarray) -> GaussianProcessRegressor:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return GaussianProcessRegressor(kernel, normalize_y=True).fit(inputs, output)


def _emulator(**options: object) -> Emulator:
    problem, training, _ = _runs()
    return cesjax.emulate(KEY, problem, training, **options)


def _compare_fits(**options: object) -> Comparison:
    held_out = _runs()[2]
    ours, peer = measure(lambda: _emulator(**options)), _peer_fit()
    error = _error(np.asarray(jax.vmap(ours.value.predict)(held_out.parameters).mean))
    other = _error(np.column_stack([gp.predict(_standard(held_out.latent)) for gp in peer.value]))
    accuracy = f"held-out error {error:.3g} noise sd, the peer's {other:.3g}"
    return Comparison(ours, peer, require(error <= other, accuracy))


def gp_fit(dtype: str) -> Comparison:
    return _compare_fits()


def gp_fit_per_output(dtype: str) -> Comparison:
    return _compare_fits(method=cesjax.GaussianProcess(shared=False), decorrelate="none")


def mcmc(dtype: str) -> Comparison:
    """Each side counts the emulator's variance, and has its best move for a single mode.

    The peer's time is scaled to 2,000 effective draws.
    """
    (problem, training, _), emulator, processes = _runs(), _emulator(), _peer_fit().value
    sampler, ensemble = cesjax.PCN("ensemble"), training.parameters
    ours = measure(
        lambda: cesjax.sample(KEY, problem, emulator, sampler, ensemble=ensemble, draws=250)
    )
    require(ours.value.ess.min() >= EFFECTIVE_DRAWS, f"{ours.value.ess.min():.0f} effective draws")

    def log_density(latent: np.ndarray) -> np.ndarray:
        predictions = [gp.predict(_standard(latent), return_std=True) for gp in processes]
        mean, sd = np.transpose(predictions, (1, 2, 0))
        variance = problem.likelihood.noise.sd**2 + sd**2
        misfit = np.sum((mean - problem.y) ** 2 / variance + np.log(variance), axis=1)
        return -(misfit + np.sum(latent**2, axis=1)) / 2

    def walk() -> np.ndarray:
        moves = emcee.moves.DEMove()  # in ten dimensions, faster than the default stretch move
        sampler = emcee.EnsembleSampler(WALKERS, 10, log_density, moves=moves, vectorize=True)
        random = np.random.RandomState(0).get_state()
        sampler.run_mcmc(emcee.State(training.latent[:WALKERS], random_state=random), STEPS)
        return sampler.get_chain()

    peer = measure(walk, compiles=False)
    effective = WALKERS * STEPS / emcee.autocorr.integrated_time(peer.value, tol=0).max()
    error = score(peer.value, ours.value.latent)
    accuracy = require(error.matches, f"the draws match: {error}")
    return Comparison(ours, peer.scaled(EFFECTIVE_DRAWS / effective), accuracy)
