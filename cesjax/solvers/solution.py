"""What every solver returns."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool

from cesjax.tracing.types import PyTree


class Solution(NamedTuple):
    """The best point that was found, and whether it met the solver's test of convergence.

    A traced solver cannot raise, so one that runs out of steps still gives its best point.
    """

    position: PyTree
    converged: Bool[Array, ""]
