"""The interface of a prior distribution."""

import abc

import equinox as eqx
from jax import Array
from jaxtyping import Float

from cesjax.arguments.axes import Labels


class Distribution(eqx.Module):
    """The law of `from_normal(u)` for u ~ N(0, I).

    For a prior of your own, subclass it with `shape`, `from_normal` and `to_normal`, written in
    JAX. Array arguments to any distribution are broadcast together, and make a vector parameter.
    Those with labels are matched by them, in the order of the first.
    """

    entry_labels: Labels = eqx.field(static=True, default=None, init=False, repr=False)

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""

    @abc.abstractmethod
    def from_normal(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Map one standard normal value to physical units."""

    @abc.abstractmethod
    def to_normal(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Invert `from_normal`. A value outside the support gives NaN."""

    def feature(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """A coordinate without units in which a simulator is likely to be smooth."""
        return u

    def smoothed(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Lᵀ L u, where L Lᵀ holds the correlations: each direction times its eigenvalue."""
        return u
