"""Problems whose parameters are drawn from one population, which is itself unknown."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cesjax._base.arguments import check_instance
from cesjax._base.jaxprs import version
from cesjax._base.tracing import Array, PyTree, as_pytree, function_in, refuse_tracing
from cesjax.likelihoods.gaussian import GaussianLikelihood
from cesjax.likelihoods.problem import Problem
from cesjax.likelihoods.simulators import Simulator
from cesjax.priors.foreign import as_distribution
from cesjax.priors.prior import Prior


class Hierarchy(eqx.Module):
    """The map to a member's parameters from the hyperparameters and from its own normal scores."""

    hyperprior: Prior
    prior: Callable[[PyTree], PyTree]
    unknowns: Prior  # of a member, for their names and shapes
    is_dict: bool = eqx.field(static=True)  # whether the simulator's parameters are

    def given(self, hyper: Float[Array, " h"]) -> dict[str, Any]:
        """By name, the distributions and the common values at one latent vector."""
        tree = self.prior(self.hyperprior.member(self.hyperprior.from_normal(hyper)))
        return self.unknowns.but(is_dict=self.is_dict).by_name(tree)

    def _parts(self, hyper: Array, own: Prior, vector: Array) -> Iterable[tuple[Any, Any, Array]]:
        """For each unknown: its distribution or None, its given value, and its part of `vector`."""
        given = own.named | self.given(hyper)
        parts = jnp.split(vector, own.product.edges[1:-1])
        for name, shape, part in zip(own.names, own.product.shapes, parts):
            yield as_distribution(given[name]), given[name], part.reshape(shape)

    def values(self, hyper: Array, own: Prior, scores: Float[Array, " p"]) -> Float[Array, " p"]:
        """A member's physical values, from the hyperparameters and its normal `scores`.

        An unknown of the noise that is not pooled keeps its `own` prior.
        """
        parts = self._parts(hyper, own, scores)
        return jnp.hstack(
            [jnp.ravel(dist.from_normal(z) if dist else x + 0 * z) for dist, x, z in parts]
        )

    def scores(self, hyper: Array, own: Prior, values: Float[Array, " p"]) -> Float[Array, " p"]:
        """Invert `values`. The score of a common value is zero, as is that of an impossible one."""
        parts = self._parts(hyper, own, values)
        scores = jnp.hstack(
            [jnp.ravel(dist.to_normal(x) if dist else 0 * x) for dist, _, x in parts]
        )
        return jnp.where(jnp.isfinite(scores), scores, 0)


class Population:
    """Subjects or sites that each have their own parameters. Give it to `run` as the problem.

    Args:
        problems: a list or a dict of problems, one for each member, with the same parameters. A
            problem's own prior says only where its first runs go. Members with the same simulator
            object and the same fixed parameters share their runs.
        hyperprior: distributions for the population's own parameters, as for a `Problem`'s prior.
        prior: a JAX function from those to the prior of one member. A parameter that it gives as a
            plain value is common to all members. It may also give an unknown of the noise, such as
            "noise_sd"; otherwise each member has its own.

    Example:
        >>> import cesjax
        >>> twice, start = lambda p: 2 * p["x"], {"x": cesjax.Normal(0, 1)}
        >>> cesjax.Population(
        ...     [cesjax.Problem(twice, start, [y], noise_sd=0.1) for y in (0.8, 1.1, 1.7)],
        ...     hyperprior={"mu": cesjax.Normal(0, 1), "tau": cesjax.LogNormal(-1, 0.5)},
        ...     prior=lambda h: {"x": cesjax.Normal(h["mu"], h["tau"])},
        ... )
        Population(members=3, hyperparameters=['mu', 'tau'], parameters=['x'])
    """

    def __init__(
        self,
        problems: Iterable[Problem] | Mapping[Hashable, Problem],
        hyperprior: PyTree,
        prior: Callable[[PyTree], PyTree],
    ) -> None:
        refuse_tracing("Population")
        self.is_named = isinstance(problems, Mapping)
        named: Any = problems if self.is_named else enumerate(problems)
        self.problems: dict[Hashable, Problem] = dict(named)
        if not self.problems:
            raise ValueError("A population needs at least one problem.")
        if not callable(prior):
            raise TypeError(
                "prior must be a function from the hyperparameters to a member's prior."
            )
        self.hyperprior, self.prior = Prior(hyperprior), prior
        first = next(iter(self.problems.values()))
        for name, problem in self.problems.items():
            check_instance(f"member {name!r}", problem, Problem)
            if problem.is_synthetic or problem.region:
                raise ValueError(f"Member {name!r} may have neither Synthetic nor a constraint.")
            if problem.unknowns.labels != first.unknowns.labels:
                raise ValueError(
                    f"Member {name!r} has the unknowns {problem.unknowns.labels!s:.200}, but the "
                    f"first has {first.unknowns.labels!s:.200}. They must be the same, in order."
                )
        self.first = first
        self.is_common = self._common_columns()

    def hierarchy(self) -> Hierarchy:
        """The `Hierarchy` for one call. It reuses compiled code only if `prior` is unchanged."""
        model, zeros = self._hierarchy(), np.zeros(self.first.unknowns.size)
        trace = version(
            lambda hyper: model.values(hyper, model.unknowns, zeros), np.zeros(self.hyperprior.size)
        )
        return self._hierarchy(trace)

    def _hierarchy(self, trace: Hashable = None) -> Hierarchy:
        prior, first = as_pytree(self.prior, trace), self.first
        return Hierarchy(self.hyperprior, prior, first.unknowns, first.prior.is_dict)

    def _common_columns(self) -> np.ndarray:
        """Which of a member's unknowns are common. It refuses a `prior` that does not fit them."""
        own, unknowns, is_common = self.first.prior, self.first.unknowns, {}

        def examine(hyper: Array) -> None:
            given = self._hierarchy().given(hyper)
            if not set(own.names) <= given.keys() <= set(unknowns.names):
                raise ValueError(
                    f"prior gives {list(given)}, but a member's parameters are {list(own.names)}."
                )
            for name, value in given.items():
                dist, wanted = as_distribution(value), unknowns.named[name].shape
                shape, is_common[name] = dist.shape if dist else jnp.shape(value), dist is None
                if shape != wanted:
                    raise ValueError(f"prior gives {name!r} the shape {shape}, and not {wanted}.")

        try:
            jax.eval_shape(examine, np.zeros(self.hyperprior.size))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "JAX cannot trace prior. Write it with jax.numpy and cesjax's distributions."
            ) from error
        return np.repeat(
            [is_common.get(x, False) for x in unknowns.names], np.diff(unknowns.product.edges)
        )

    def groups(self) -> list[list[Hashable]]:
        """The members that can share their runs."""
        found: dict[Hashable, list[Hashable]] = {}
        for name, problem in self.problems.items():
            found.setdefault(_runs_key(problem), []).append(name)
        return list(found.values())

    def __repr__(self) -> str:
        return (
            f"Population(members={len(self.problems)}, hyperparameters="
            f"{list(self.hyperprior.names)}, parameters={list(self.first.unknowns.names)})"
        )


def _runs_key(problem: Problem) -> Hashable:
    """A key that is equal for problems that can share runs and an emulator."""
    simulator, prior, likelihood = problem.simulator, problem.prior, problem.likelihood
    code: Hashable = id(simulator)
    if isinstance(simulator, Simulator):
        parts = simulator.function, simulator.init
        code = *(id(x and function_in(x)) for x in parts), simulator.float32
    fixed = tuple((name, np.shape(x), np.asarray(x).tobytes()) for name, x in prior.fixed.items())
    scale = None
    if not isinstance(likelihood, GaussianLikelihood):
        scale = likelihood.domain.tobytes(), likelihood.observed.tobytes()
    settings = tuple((name, id(x)) for name, x in prior.settings)
    return code, fixed, settings, problem.labels, likelihood.size, scale


def covering(problems: list[Problem]) -> Problem:
    """A problem that observes every output that any of these does, for their shared runs."""
    first = problems[0]
    if all((x.measured == first.measured).all() for x in problems):
        return first
    y, sd = np.full(first.likelihood.size, np.nan), np.full(first.likelihood.size, np.inf)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (16, len(y)))
    for likelihood in (problem.likelihood for problem in problems):
        noise = likelihood.local_noise(
            likelihood.observations[0], np.zeros(likelihood.nuisance_size)
        )
        own = np.sqrt(np.mean(np.square(noise.colour(probes)), axis=0))
        y = np.where(likelihood.observed, likelihood.observations[0], y)
        sd = np.where(likelihood.observed, np.minimum(sd, own), sd)
    bare = Problem(None, first.prior, y, noise_sd=np.where(np.isnan(y), np.nan, sd))
    return bare.but(simulator=first.simulator, labels=first.labels)
