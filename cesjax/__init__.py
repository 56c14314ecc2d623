"""Derivative-free Bayesian inversion on JAX: calibrate, emulate, sample."""

from cesjax.emulators import GaussianProcess
from cesjax.execution.functions import external, umbridge
from cesjax.execution.programs import executable
from cesjax.kalman import EKI, EKS
from cesjax.problem.constrained import constrained_gaussian
from cesjax.problem.distributions import (
    Distribution,
    Gamma,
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
from cesjax.samplers import NUTS, SMC, RandomWalk
from cesjax.storage.priors import read_prior
from cesjax.workflow.calibration import calibrate
from cesjax.workflow.check import CheckWarning
from cesjax.workflow.emulation import emulate
from cesjax.workflow.loop import Campaign, run
from cesjax.workflow.result import Result
from cesjax.workflow.runs import Runs
from cesjax.workflow.sampling import sample
from cesjax.workflow.saved import load
from cesjax.workflow.stored import from_runs

__all__ = [
    "EKI",
    "EKS",
    "NUTS",
    "SMC",
    "Campaign",
    "CheckWarning",
    "Distribution",
    "Gamma",
    "GaussianProcess",
    "HalfCauchy",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "Problem",
    "RandomWalk",
    "Result",
    "Runs",
    "SimulatorError",
    "TruncatedNormal",
    "Uniform",
    "calibrate",
    "constrained_gaussian",
    "emulate",
    "executable",
    "external",
    "from_runs",
    "load",
    "read_prior",
    "run",
    "sample",
    "stateful",
    "umbridge",
]
