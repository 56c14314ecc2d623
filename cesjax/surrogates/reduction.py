"""A round on the few directions that its emulator sees.

The latent prior is N(0, I). If the emulator depends on a latent vector only through its coordinates
in an orthonormal basis, the emulated posterior is the prior in every other direction. So sampling
and checking need only those coordinates, whose prior is N(0, I) too.
"""

import dataclasses
import functools

import numpy as np
from jax import Array

from cesjax.emulators import Emulator
from cesjax.emulators.spectral_ridge import InSubspace
from cesjax.history.history import History, Plan
from cesjax.priors.distributions import Normal
from cesjax.priors.prior import Prior
from cesjax.priors.region import Region
from cesjax.problem.problem import Problem
from cesjax.randomness.keys import generator
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs
from cesjax.surrogates.training import Reading, Training

_ROWS_AT_ONCE = 128
_NEGLIGIBLE = 1e-6  # of a unit vector


class Reduction:
    """The map to the coordinates that an emulator sees, and back. This one is the identity."""

    is_proper = False

    def __init__(self, emulator: Emulator) -> None:
        self.whole = self.emulator = emulator

    def projected(self, latent: np.ndarray) -> np.ndarray:
        return latent

    def problem(self, problem: Problem) -> Problem:
        return problem

    def runs(self, runs: Runs) -> Runs:
        return runs

    def training(self, training: Training) -> Training:
        return training

    def reading(self, reading: Reading) -> Reading:
        return reading

    def lifted_plan(self, key: Array, plan: Plan, history: History) -> Plan:
        """The plan in all the coordinates, for the batch that follows this history."""
        return plan

    def lifted_posterior(self, key: Array, posterior: Posterior, problem: Problem) -> Posterior:
        return posterior


class _ToSubspace(Reduction):
    is_proper = True

    def __init__(self, emulator: Emulator, regression: InSubspace) -> None:
        self.whole, self.basis = emulator, regression.basis
        self.prior = Prior(Normal(np.zeros(self.basis.shape[1]), 1.0))
        self.emulator = dataclasses.replace(emulator, prior=self.prior, regression=regression.inner)

    def projected(self, latent: np.ndarray) -> np.ndarray:
        """The coordinates in the basis. Any nuisance parameters stay at the end of each row."""
        size = len(self.basis)
        return np.hstack([latent[:, :size] @ self.basis, latent[:, size:]])

    def problem(self, problem: Problem) -> Problem:
        """The problem in the subspace. A constraint needs an emulator that is `also_seeing` it."""
        region = problem.region and problem.region.but(leading=True)
        return problem.but(prior=self.prior, region=region)

    def runs(self, runs: Runs) -> Runs:
        return dataclasses.replace(runs, prior=self.prior, latent=self.projected(runs.latent))

    def training(self, training: Training) -> Training:
        problem, runs = self.problem(training.problem), self.runs(training.runs)
        return dataclasses.replace(training, problem=problem, runs=runs)

    def reading(self, reading: Reading) -> Reading:
        """The reading in the subspace. Earlier particles are dropped: theirs was another."""
        old = reading.history
        plan = old.plan._replace(latent=self.projected(old.plan.latent))
        memories = tuple(x and x._replace(particles=None) for x in old.memories)
        history = History(self.runs(old.runs), plan, memories)
        return reading._replace(history=history, training=self.training(reading.training))

    def _moved(self, latent: np.ndarray, reduced: np.ndarray) -> np.ndarray:
        """These rows, changed in place so that their coordinates are the `reduced` ones."""
        (size, count), steps = self.basis.shape, reduced - self.projected(latent)
        for start in range(0, len(latent), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            latent[rows, :size] += steps[rows, :count] @ self.basis.T
        latent[:, size:] = reduced[:, count:]
        return latent

    def _prior_draws(self, key: Array, like: np.ndarray) -> np.ndarray:
        size, count = self.basis.shape
        return generator(key).standard_normal((len(like), like.shape[1] - count + size))

    def lifted_plan(self, key: Array, plan: Plan, history: History) -> Plan:
        latent, made = self._prior_draws(key, plan.latent), history.plan.latent
        for row in np.flatnonzero(plan.original >= 0):
            first = plan.original[row]
            latent[row] = made[first] if first < len(made) else latent[first - len(made)]
        return plan._replace(latent=self._moved(latent, plan.latent))

    def lifted_posterior(self, key: Array, posterior: Posterior, problem: Problem) -> Posterior:
        """The posterior of all the parameters.

        Each mixes the coordinates, so it gets their worst R-hat and ESS.
        """
        draws, unknowns = posterior.spaced(None), problem.unknowns
        latent = self._moved(self._prior_draws(key, draws), draws)
        rhat, ess = map(posterior.unknowns.flatten, (posterior.rhat, posterior.ess))
        for_all = functools.partial(np.full, unknowns.size)
        return dataclasses.replace(
            posterior,
            unknowns=unknowns,
            latent=latent.reshape(*posterior.latent.shape[:2], -1),
            rhat=unknowns.unflatten(for_all(rhat.max())),
            ess=unknowns.unflatten(for_all(min(ess.min(), float(len(draws))))),
        )


def also_seeing(emulator: Emulator, region: Region | None) -> Emulator:
    """The same emulator. Any subspace of its own now begins with what the constraint sees."""
    if region is None or not isinstance(old := emulator.regression, InSubspace):
        return emulator
    seen = np.equal.outer(np.arange(len(old.basis)), region.places)
    axes, sizes, _ = np.linalg.svd(old.basis * ~seen.any(axis=1)[:, None], full_matrices=False)
    basis = np.hstack([seen, axes[:, sizes > _NEGLIGIBLE]])
    regression = InSubspace(basis, InSubspace(basis.T @ old.basis, old.inner))
    return dataclasses.replace(emulator, regression=regression)


def reduction_of(emulator: Emulator) -> Reduction:
    inner = emulator.regression
    return _ToSubspace(emulator, inner) if isinstance(inner, InSubspace) else Reduction(emulator)
