"""Ensemble Kalman kernels.

A kernel sees an ensemble of latent vectors, whose prior is N(0, I), and the whitened residuals
Γ^(−1/2) (G − y) of its members. It never calls the simulator.
"""

from cesjax.kalman.eki import EKI
from cesjax.kalman.eks import EKS
from cesjax.kalman.ensemble import Calibrator, KalmanInfo, KalmanState

__all__ = ["EKI", "EKS", "Calibrator", "KalmanInfo", "KalmanState"]
