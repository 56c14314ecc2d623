"""Samplers, on blackjax. Each takes any log density of a flat vector, and an ensemble near it."""

from cesjax.samplers.chains import Chains, Sampler
from cesjax.samplers.hmc import HMC
from cesjax.samplers.nuts import NUTS
from cesjax.samplers.pcn import PCN
from cesjax.samplers.random_walk import RandomWalk
from cesjax.samplers.smc import SMC

__all__ = ["HMC", "NUTS", "PCN", "SMC", "Chains", "RandomWalk", "Sampler"]
