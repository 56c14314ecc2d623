"""Samplers, on blackjax. Each takes any log density of a flat vector, and an ensemble near it."""

from cesjax.samplers.chains import Chains, Sampler
from cesjax.samplers.hmc import HMC, NUTS
from cesjax.samplers.metropolis import PCN, RandomWalk
from cesjax.samplers.smc import SMC

__all__ = ["HMC", "NUTS", "PCN", "SMC", "Chains", "RandomWalk", "Sampler"]
