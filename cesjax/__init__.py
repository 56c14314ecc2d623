"""Derivative-free Bayesian inversion on JAX: calibrate, emulate, sample.

Each name is imported when it is first used. So importing cesjax is quick and starts no JAX backend,
and a worker that only runs a simulator claims no GPU.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cesjax import likelihoods, plots
    from cesjax.adaptive.campaign import Campaign
    from cesjax.adaptive.loading import load
    from cesjax.adaptive.method import CES
    from cesjax.adaptive.run import run
    from cesjax.adaptive.stored import from_runs
    from cesjax.emulators import (
        GaussianProcess,
        InformedSubspace,
        NeuralEnsemble,
        NeuralNetwork,
        RandomFeatures,
    )
    from cesjax.execution.functions import external
    from cesjax.execution.programs import executable
    from cesjax.execution.servers import umbridge
    from cesjax.formats.priors import read_prior
    from cesjax.kalman import EKI, EKS, ETKI, GNKI, UKI, Inflated, LocalisedEKI, Nesterov
    from cesjax.likelihoods.covariances import BlockDiagonal, LowRank, estimate_noise
    from cesjax.pest.export import write_ensembles
    from cesjax.pest.problem import read_pest
    from cesjax.priors.constrained import constrained_gaussian
    from cesjax.priors.distributions import (
        Distribution,
        Gamma,
        HalfCauchy,
        LogNormal,
        MultivariateNormal,
        Normal,
        TruncatedNormal,
        Uniform,
    )
    from cesjax.priors.fields import GaussianField
    from cesjax.problem.errors import SimulatorError
    from cesjax.problem.population import Population
    from cesjax.problem.problem import Problem
    from cesjax.problem.simulators import stateful
    from cesjax.results.population import PopulationResult
    from cesjax.results.result import Result
    from cesjax.results.reweighting import reweight
    from cesjax.rounds.faults import CheckWarning
    from cesjax.rounds.validation import validate
    from cesjax.samplers import HMC, NUTS, PCN, SMC, RandomWalk
    from cesjax.stages.calibration import calibrate
    from cesjax.stages.emulation import emulate
    from cesjax.stages.runs import Runs
    from cesjax.stages.sampling import log_density, sample
    from cesjax.stages.sensitivity import sobol_indices
    from cesjax.tracing.devices import on_devices

_HOMES = {
    "tracing.devices": "on_devices",
    "problem.errors": "SimulatorError",
    "adaptive.campaign": "Campaign",
    "adaptive.loading": "load",
    "adaptive.run": "run",
    "adaptive.stored": "from_runs",
    "rounds.faults": "CheckWarning",
    "rounds.validation": "validate",
    "emulators": "GaussianProcess InformedSubspace NeuralEnsemble NeuralNetwork RandomFeatures",
    "execution.functions": "external",
    "execution.programs": "executable",
    "execution.servers": "umbridge",
    "kalman": "EKI EKS ETKI GNKI UKI Inflated LocalisedEKI Nesterov",
    "likelihoods.covariances": "BlockDiagonal LowRank estimate_noise",
    "pest.export": "write_ensembles",
    "pest.problem": "read_pest",
    "priors.constrained": "constrained_gaussian",
    "priors.distributions": "Distribution Gamma HalfCauchy LogNormal MultivariateNormal Normal "
    "TruncatedNormal Uniform",
    "priors.fields": "GaussianField",
    "problem.population": "Population",
    "problem.problem": "Problem",
    "results.population": "PopulationResult",
    "problem.simulators": "stateful",
    "results.result": "Result",
    "results.reweighting": "reweight",
    "adaptive.method": "CES",
    "samplers": "HMC NUTS PCN SMC RandomWalk",
    "stages.calibration": "calibrate",
    "stages.emulation": "emulate",
    "stages.runs": "Runs",
    "stages.sampling": "log_density sample",
    "stages.sensitivity": "sobol_indices",
    "formats.priors": "read_prior",
}
_MODULES = ("emulators", "kalman", "likelihoods", "models", "plots", "samplers")

__all__ = [
    "CES",
    "EKI",
    "EKS",
    "ETKI",
    "GNKI",
    "HMC",
    "NUTS",
    "PCN",
    "SMC",
    "UKI",
    "BlockDiagonal",
    "Campaign",
    "CheckWarning",
    "Distribution",
    "Gamma",
    "GaussianField",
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
    "NeuralNetwork",
    "Normal",
    "Population",
    "PopulationResult",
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
    "likelihoods",
    "load",
    "log_density",
    "on_devices",
    "plots",
    "read_pest",
    "read_prior",
    "reweight",
    "run",
    "sample",
    "sobol_indices",
    "stateful",
    "umbridge",
    "validate",
    "write_ensembles",
]


def result_from_data(data: dict[str, Any]) -> "Result":
    """What a pickled result calls to be rebuilt. Its name is part of the stored format."""
    return importlib.import_module("cesjax.results.population").from_data(data)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"cesjax.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"cesjax.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'cesjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES})
