"""The first steps of a round, on runs that a test makes up."""

import jax
import numpy as np

import cesjax
from cesjax.history.history import History, Memory, Plan, Role
from cesjax.surrogates.reading import read_history
from cesjax.surrogates.selection import fit_with


def stored(problem, parameters, outputs, outputs_sd=None):
    runs = cesjax.Runs.from_arrays(problem, parameters, outputs)
    return read_history(problem, History.of_stored(problem, runs), outputs_sd)


def placed(problem, parameters, outputs, originals=(), batches=1):
    """As if `run` had made them. The last ones repeat the `originals`."""
    runs = cesjax.Runs.empty(problem).extended(problem, parameters, outputs, batches=batches)
    plan, first = Plan.blind(problem, runs.latent, Role.PRIOR), len(runs) - len(originals)
    plan.role[first:], plan.original[first:] = Role.REPLICATE, originals
    return read_history(problem, History(runs, plan, ({},) * batches))


def fitted(reading):
    return fit_with(jax.random.key(0), reading.training, cesjax.GaussianProcess(), Memory())


def in_outputs(fit):
    """The error's covariance, and the scatter's variances, in the outputs' own units."""
    loadings = fit.emulator.loadings
    return loadings.T @ fit.account.error @ loadings, np.sum(loadings.T**2 * fit.account.scatter, 1)
