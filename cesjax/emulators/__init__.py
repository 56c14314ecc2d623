"""Emulators: cheap stand-ins for the simulator that know their own uncertainty."""

from cesjax.emulators.emulator import Emulator, LeaveOneOut, Prediction
from cesjax.emulators.gp import GaussianProcess
from cesjax.emulators.neural_ensemble import NeuralEnsemble
from cesjax.emulators.neural_network import NeuralNetwork
from cesjax.emulators.random_features import RandomFeatures
from cesjax.emulators.regression import Regression, Regressor, TrainingSet
from cesjax.emulators.subspace import InformedSubspace

__all__ = [
    "Emulator",
    "GaussianProcess",
    "InformedSubspace",
    "LeaveOneOut",
    "NeuralEnsemble",
    "NeuralNetwork",
    "Prediction",
    "RandomFeatures",
    "Regression",
    "Regressor",
    "TrainingSet",
]
