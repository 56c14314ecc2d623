"""Ensemble Kalman kernels.

A kernel sees an ensemble of latent vectors, whose prior is N(0, I), and the whitened residuals
Γ^(−1/2) (G − y) of its members. It never calls the simulator.
"""

from cesjax.kalman.eki import EKI, ETKI, LocalisedEKI
from cesjax.kalman.eks import EKS
from cesjax.kalman.ensemble import Calibrator, KalmanInfo, KalmanState
from cesjax.kalman.gnki import GNKI
from cesjax.kalman.modifiers import Inflated, Nesterov
from cesjax.kalman.uki import UKI

__all__ = [
    "EKI",
    "EKS",
    "ETKI",
    "GNKI",
    "UKI",
    "Calibrator",
    "Inflated",
    "KalmanInfo",
    "KalmanState",
    "LocalisedEKI",
    "Nesterov",
]
