"""The types of arrays and pytrees that every layer shares.

Shapes are annotated by jaxtyping, as in `Float[Array, "members p"]`. There are p parameters, d
outputs, k components and n runs.
"""

import copy
from typing import Any, Self, TypeAlias

import equinox as eqx
from jaxtyping import PyTree

__all__ = ["AnyArray", "Jittable", "PyTree"]

# NumPy's or JAX's. Containers hold the first on the host, which keeps float64 whatever JAX's
# setting is, and the second once they are inside a kernel.
AnyArray: TypeAlias = Any


class Jittable(eqx.Module):
    """A pytree that `jax.jit` accepts as a function, or as a method's owner, despite its arrays."""

    def __hash__(self) -> int:
        return id(self)

    def but(self, **changes: Any) -> Self:
        """A copy with other values of some fields, which are not checked."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other
