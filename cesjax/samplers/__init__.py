"""Samplers, on blackjax. Each takes any log density of a flat vector, and an ensemble near it."""

from cesjax.samplers.chains import Chains, Sampler
from cesjax.samplers.random_walk import RandomWalk

__all__ = ["Chains", "RandomWalk", "Sampler"]
