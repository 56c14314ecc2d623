"""Derivative-free Bayesian inversion on JAX: calibrate, emulate, sample."""

from cesjax.emulators import GaussianProcess
from cesjax.kalman import EKI, EKS
from cesjax.problem.constrained import constrained_gaussian
from cesjax.problem.distributions import (
    Distribution,
    HalfCauchy,
    LogNormal,
    MultivariateNormal,
    Normal,
    TruncatedNormal,
    Uniform,
)
from cesjax.problem.failures import SimulatorError
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import stateful
from cesjax.samplers import RandomWalk
from cesjax.workflow.calibration import calibrate
from cesjax.workflow.emulation import emulate
from cesjax.workflow.runs import Runs
from cesjax.workflow.sampling import sample
from cesjax.workflow.stored import from_runs

__all__ = [
    "EKI",
    "EKS",
    "Distribution",
    "GaussianProcess",
    "HalfCauchy",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "Problem",
    "RandomWalk",
    "Runs",
    "SimulatorError",
    "TruncatedNormal",
    "Uniform",
    "calibrate",
    "constrained_gaussian",
    "emulate",
    "from_runs",
    "sample",
    "stateful",
]
