"""Observation models for `Problem(..., likelihood=...)`, and the problem that holds them."""

from cesjax.likelihoods.continuous import Correlated, Gaussian, LogNormal, StudentT
from cesjax.likelihoods.counts import Binomial, NegativeBinomial, Poisson
from cesjax.likelihoods.custom import Custom
from cesjax.likelihoods.gaussian import Synthetic
from cesjax.likelihoods.joint import Joint

__all__ = [
    "Binomial",
    "Correlated",
    "Custom",
    "Gaussian",
    "Joint",
    "LogNormal",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
    "Synthetic",
]
