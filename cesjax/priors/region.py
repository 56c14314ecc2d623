"""The part of a prior that a constraint allows."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var

from cesjax._base.compiling import over_rows, quick_jit
from cesjax._base.jaxprs import version
from cesjax._base.random import normal
from cesjax._base.tracing import (
    Array,
    Jittable,
    PyTree,
    as_pytree,
    namespace,
    nan_unless,
    require,
    tracing,
)
from cesjax.priors.prior import Prior

LEAST_MASS = 1e-4  # of the prior: a draw from less would take too many tries

_HITS = 2500  # allowed draws, which give the mass to 2%
_TRIES_AT_ONCE, _VALUES_AT_ONCE = 4096, 2**20
_MOST_TRIES = 2 / LEAST_MASS  # for each draw, beside some hundreds to spare
_SHARES = 0.5 ** np.arange(1, 12)  # of a step, to choose among


class Region(Jittable):
    """The part of the prior that a constraint allows.

    Methods take latent vectors, to which any nuisance parameters may be appended.
    """

    allows: Callable[[PyTree], Array] | None  # None if it was stored, which keeps no code
    prior: Prior
    mass: Array
    balance: Array  # a moment of the region: with the mass, it tells one from another
    example: Array  # allowed values of the `columns`
    columns: tuple[int, ...] = eqx.field(static=True)  # of the prior, that the constraint sees
    leading: bool = eqx.field(static=True, default=False)  # whether vectors begin with those

    @classmethod
    def of(cls, constraint: Any, prior: Prior) -> "Region":
        if not callable(constraint):
            raise TypeError(f"constraint must be a function, not {constraint!r:.60}.")

        def call(*values: Array) -> Array:
            return jnp.asarray(constraint(prior.completed(dict(zip(prior.names, values)))))

        zeros = [np.zeros(shape) for shape in prior.product.shapes]
        columns = _columns_seen(call, zeros, prior)
        allows, blank = as_pytree(constraint, version(call, *zeros)), np.zeros(())
        region = cls(allows, prior, blank, blank, blank, columns)
        mass, balance, example = (_traced_survey if tracing() else _survey)(region)
        enough = require(
            mass >= LEAST_MASS,
            "The constraint leaves almost none of the prior: under one draw in 10,000. Check it, "
            "or build it into the parameters, as by taking the gaps between ordered values.",
        )
        mass, balance, example = nan_unless(enough, (mass, balance, example))
        return region.but(mass=mass, balance=balance, example=example)

    @property
    def places(self) -> np.ndarray:
        return np.arange(len(self.columns)) if self.leading else np.array(self.columns, int)

    def _allows(self, values: Array) -> Array:
        if self.allows is None:
            raise ValueError("A constraint is not stored with a result. Give the problem again.")
        latent = jnp.zeros(self.prior.size).at[np.array(self.columns, int)].set(values)
        parameters = self.prior.member(self.prior.from_normal(jax.lax.stop_gradient(latent)))
        return jnp.all(jnp.asarray(self.allows(parameters))) & jnp.isfinite(values).all()

    def contains(self, latent: Array) -> Array:
        return self._allows(latent[self.places]) & (self.mass > 0)

    def or_example(self, latent: Array) -> Array:
        return jnp.where(
            self.contains(latent), latent, jnp.asarray(latent).at[self.places].set(self.example)
        )

    def _rejection(self, key: Array, count: int) -> tuple[Array, Array]:
        """Rejection sampling: `count` draws of the `columns`, and the acceptance rate.

        Rows are NaN if too few draws were accepted.
        """
        size = int(np.clip(_VALUES_AT_ONCE // self.prior.size, 1, _TRIES_AT_ONCE))
        most = _MOST_TRIES * (count + 100) / size

        def attempt(carry: PyTree) -> PyTree:
            attempts, hits, draws = carry
            tried = normal(jax.random.fold_in(key, attempts), (size, len(self.columns)))
            allowed = jax.vmap(self._allows)(tried)
            rows = jnp.where(allowed, hits + jnp.cumsum(allowed) - 1, count)
            return attempts + 1, hits + allowed.sum(), draws.at[rows].set(tried, mode="drop")

        def goes_on(carry: PyTree) -> Array:
            attempts, hits, _ = carry
            is_hopeless = (hits + 100) * _MOST_TRIES < 1.0 * attempts * size
            return (hits < count) & (attempts < most) & ~is_hopeless

        zero, blank = jnp.zeros((), int), jnp.full((count, len(self.columns)), jnp.nan)
        attempts, hits, draws = jax.lax.while_loop(goes_on, attempt, (zero, zero, blank))
        return draws, hits / attempts / size

    @quick_jit(fetch=True)
    def redrawn(self, key: Array, latent: Array) -> Array:
        """Replace each prior draw that breaks the constraint by one that keeps it."""
        others = jnp.asarray(latent).at[:, self.places].set(self._rejection(key, len(latent))[0])
        return jnp.where(jax.vmap(self.contains)(latent)[:, None], latent, others)

    def backtracked(self, latent: Array, allowed: Array) -> Array:
        """Move each forbidden row towards its `allowed` one, by halving, until it is allowed."""
        return over_rows(
            _backtracked, self, latent, namespace(allowed).resize(allowed, latent.shape)
        )


def log_prior(region: Region | None, latent: Array) -> Array:
    """The log density of one latent vector, under a prior that may be cut to a region."""
    value = jax.scipy.stats.norm.logpdf(latent).sum()
    if region is None:
        return value
    return value + jnp.where(region.contains(latent), -jnp.log(region.mass), -jnp.inf)


def _backtracked(region: Region, latent: Array, allowed: Array) -> Array:
    shares = _SHARES[:, None].astype(latent.dtype)
    tried = jnp.vstack([latent, allowed + shares * (latent - allowed), allowed])
    return tried[jnp.argmax(jnp.append(jax.vmap(region.contains)(tried[:-1]), True))]


def _traced_survey(region: Region) -> tuple[Array, Array, Array]:
    draws, mass = region._rejection(jax.random.key(0, impl="threefry2x32"), _HITS)
    return mass, jnp.nanmean(draws, axis=0) @ np.cos(region.columns), draws[0]


_survey = quick_jit(fetch=True)(_traced_survey)


def _columns_seen(
    call: Callable[..., Array], zeros: list[np.ndarray], prior: Prior
) -> tuple[int, ...]:
    """The latent coordinates that the constraint's traced program depends on."""
    try:
        program = jax.make_jaxpr(call)(*zeros)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace the constraint. Write it with jax.numpy, and join its conditions "
            "with & and |, not with `and` and `or`."
        ) from error
    if (kind := program.out_avals[0].dtype) != np.bool_:
        raise TypeError(f"The constraint must say whether parameters are allowed, not give {kind}.")
    used = {x for step in program.eqns for x in step.invars if isinstance(x, Var)}
    seen = np.repeat([x in used for x in program.jaxpr.invars], np.diff(prior.product.edges))
    for *_, columns in prior.joint:
        seen[columns] = seen[columns].any()
    return tuple(np.flatnonzero(seen).tolist())
