"""The emulated posterior of a population: its hyperparameters, and all its members at once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from cesjax.densities.emulated import ConstantErrorPosterior
from cesjax.priors.prior import Prior
from cesjax.problem.population import Hierarchy
from cesjax.tracing.sealing import sealed
from cesjax.tracing.types import AnyArray, Jittable, PyTree

_STEP = 0.1  # of a difference, in normal scores: not every distribution has second derivatives


class Member(NamedTuple):
    """One member's likelihood, and Laplace's approximation to it, in its emulator's coordinates."""

    density: ConstantErrorPosterior
    unknowns: Prior
    mode: Float[AnyArray, " p"]  # under a prior of N(0, I)
    curvature: Float[AnyArray, "p p"]  # there, without that prior's


class PooledPosterior(Jittable):
    """A log density of the latent hyperparameters, followed by the members' standardised scores.

    Each member is measured from its own conditional mode, in units of its conditional sd. That is
    the centred form where its data are strong and the non-centred one where they are weak, so
    neither makes a funnel. The approximation only changes variables: the density stays exact.
    """

    model: Hierarchy
    shared: list[Member]  # for each stack of members of one shape: the arrays that they all have
    stacked: list[Member]  # and the others, with a leading axis
    stacks: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    free: tuple[int, ...] = eqx.field(static=True)  # the unknowns that are not common

    @classmethod
    def of(
        cls, model: Hierarchy, members: Sequence[Member], is_common: np.ndarray
    ) -> "PooledPosterior":
        stacks: dict[object, list[int]] = {}
        for index, member in enumerate(members):
            leaves, structure = jax.tree.flatten(member)
            stacks.setdefault((structure, *map(np.shape, leaves)), []).append(index)
        shared, stacked = [], []
        for some in ([members[i] for i in stack] for stack in stacks.values()):
            is_own = jax.tree.map(lambda *x: any(leaf is not x[0] for leaf in x), *some)
            shared.append(eqx.filter(some[0], is_own, inverse=True))
            stacked.append(
                jax.tree.map(lambda *x: np.stack(x), *(eqx.filter(x, is_own) for x in some))
            )
        free = tuple(np.flatnonzero(~is_common).tolist())
        return cls(model, shared, stacked, tuple(map(tuple, stacks.values())), free)

    def _over_members(self, function: Callable[[Member, Array], PyTree], rows: Array) -> PyTree:
        parts = [
            jax.vmap(lambda own, row, rest=rest: function(eqx.combine(own, rest), row))(
                own, rows[np.array(stack)]
            )
            for rest, own, stack in zip(self.shared, self.stacked, self.stacks)
        ]
        order = np.argsort(np.concatenate(self.stacks))
        return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *parts)

    def _latent(self, hyper: Array, member: Member, scores: Array) -> Float[Array, " p"]:
        own = member.unknowns
        scores = jnp.zeros(own.size).at[np.array(self.free, int)].set(scores)
        return own.to_normal(self.model.values(hyper, own, scores))

    def _scores(self, hyper: Array, member: Member, latent: Array) -> Float[Array, " free"]:
        own = member.unknowns
        return self.model.scores(hyper, own, own.from_normal(latent))[np.array(self.free, int)]

    def _conditional(self, hyper: Array, member: Member) -> tuple[Array, Array]:
        """By one Gauss–Newton step: the mode of the scores, and a root of their precision."""
        start, eye = (
            self._scores(jax.lax.stop_gradient(hyper), member, member.mode),
            np.eye(len(self.free)),
        )
        moves = _STEP * np.vstack([np.zeros(len(eye)), eye])
        points = jax.vmap(lambda z: self._latent(hyper, member, z))(start + moves)
        slopes = (points[1:] - points[0]) / _STEP
        gradient = start + slopes @ (member.curvature @ (points[0] - member.mode) - member.mode)
        root = sealed(jnp.linalg.cholesky)(eye + slopes @ member.curvature @ slopes.T)
        inverse = sealed(solve_triangular)(root, eye, lower=True)
        return start - inverse @ gradient @ inverse, inverse

    def _each(self, vector: Array) -> tuple[Float[Array, "members p"], Float[Array, " members"]]:
        hyper, rest = jnp.split(vector, [self.model.hyperprior.size])

        def one(member: Member, standard: Array) -> tuple[Array, Array]:
            centre, spread = self._conditional(hyper, member)
            latent = self._latent(hyper, member, scores := centre + standard @ spread)
            jacobian = jnp.log(spread.diagonal()).sum()
            return latent, member.density.log_likelihood(latent) - scores @ scores / 2 + jacobian

        return self._over_members(one, rest.reshape(sum(map(len, self.stacks)), len(self.free)))

    def __call__(self, vector: Float[Array, " all"]) -> Float[Array, ""]:
        return self._each(vector)[1].sum() - jnp.sum(vector[: self.model.hyperprior.size] ** 2) / 2

    def members(self, vector: Float[Array, " all"]) -> Float[Array, "members p"]:
        """Each member's latent vector."""
        return self._each(vector)[0]

    def start(self, hyper: Array, choices: Float[Array, "members n p"]) -> Float[Array, " all"]:
        """A vector in which each member is at the one of its `choices` that `hyper` favours.

        Members that have several modes then agree on them, as they must in the posterior.
        """

        def one(member: Member, choices: Array) -> Array:
            centre, spread = self._conditional(hyper, member)
            scores = jax.vmap(lambda latent: self._scores(hyper, member, latent))(choices)
            gap = scores[jnp.sum(scores**2, axis=1).argmin()] - centre
            return sealed(solve_triangular)(spread.T, gap)

        return jnp.append(hyper, self._over_members(one, choices))
