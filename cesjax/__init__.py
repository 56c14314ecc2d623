"""Derivative-free Bayesian inversion on JAX: calibrate, emulate, sample."""

from cesjax import plots
from cesjax.emulators import GaussianProcess, InformedSubspace, NeuralEnsemble, RandomFeatures
from cesjax.execution.functions import external, umbridge
from cesjax.execution.programs import executable
from cesjax.kalman import EKI, EKS, ETKI, GNKI, UKI, Inflated, LocalisedEKI, Nesterov
from cesjax.problem.constrained import constrained_gaussian
from cesjax.problem.covariances import BlockDiagonal, LowRank, estimate_noise
from cesjax.problem.devices import on_devices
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
from cesjax.samplers import NUTS, PCN, SMC, RandomWalk
from cesjax.storage.priors import read_prior
from cesjax.workflow.calibration import calibrate
from cesjax.workflow.check import CheckWarning
from cesjax.workflow.emulation import emulate
from cesjax.workflow.loop import Campaign, run
from cesjax.workflow.result import Result
from cesjax.workflow.reweighting import reweight
from cesjax.workflow.runs import Runs
from cesjax.workflow.sampling import log_density, sample
from cesjax.workflow.saved import load
from cesjax.workflow.sensitivity import sobol_indices
from cesjax.workflow.stored import from_runs

__all__ = [
    "EKI",
    "EKS",
    "ETKI",
    "GNKI",
    "NUTS",
    "PCN",
    "SMC",
    "UKI",
    "BlockDiagonal",
    "Campaign",
    "CheckWarning",
    "Distribution",
    "Gamma",
    "GaussianProcess",
    "HalfCauchy",
    "Inflated",
    "InformedSubspace",
    "LocalisedEKI",
    "LogNormal",
    "LowRank",
    "MultivariateNormal",
    "Nesterov",
    "NeuralEnsemble",
    "Normal",
    "Problem",
    "RandomFeatures",
    "RandomWalk",
    "Result",
    "Runs",
    "SimulatorError",
    "TruncatedNormal",
    "Uniform",
    "calibrate",
    "constrained_gaussian",
    "emulate",
    "estimate_noise",
    "executable",
    "external",
    "from_runs",
    "load",
    "log_density",
    "on_devices",
    "plots",
    "read_prior",
    "reweight",
    "run",
    "sample",
    "sobol_indices",
    "stateful",
    "umbridge",
]
