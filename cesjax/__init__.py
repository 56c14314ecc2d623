"""Derivative-free Bayesian inversion on JAX: calibrate, emulate, sample.

__init__.pyi lists the public names, and each is imported when it is first used. So importing cesjax
starts no JAX backend, and a worker that only runs a simulator claims no GPU.
"""

from typing import Any

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def result_from_data(data: dict[str, Any]) -> Any:
    """Rebuild a pickled result. Pickles name this function, so it must keep its name and place."""
    from cesjax.adaptive.population import from_data

    return from_data(data)
