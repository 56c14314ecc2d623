"""Modules that are imported when they are first used.

Importing blackjax starts JAX's backend, which would claim a GPU in every worker that imports a
user's script. And a process that finds its kernels on disk needs none of these.
"""

import importlib
from typing import Any

import jax


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # asked for by tools that look through modules
            raise AttributeError(name)
        with jax.ensure_compile_time_eval():  # or its constants would be tracers of this trace
            return getattr(importlib.import_module(self._module), name)


diagnostics = _Deferred("blackjax.diagnostics")
ess = _Deferred("blackjax.smc.ess")
hmc = _Deferred("blackjax.mcmc.hmc")
metrics = _Deferred("blackjax.mcmc.metrics")
nuts = _Deferred("blackjax.mcmc.nuts")
random_walk = _Deferred("blackjax.mcmc.random_walk")
resampling = _Deferred("blackjax.smc.resampling")
step_size = _Deferred("blackjax.adaptation.step_size")
