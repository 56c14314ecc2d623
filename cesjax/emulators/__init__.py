"""Emulators: cheap stand-ins for the simulator that know their own uncertainty."""

from cesjax.emulators.emulator import Emulator, LeaveOneOut, Prediction
from cesjax.emulators.gp import GaussianProcess
from cesjax.emulators.regression import Regression, Regressor, TrainingSet

__all__ = [
    "Emulator",
    "GaussianProcess",
    "LeaveOneOut",
    "Prediction",
    "Regression",
    "Regressor",
    "TrainingSet",
]
