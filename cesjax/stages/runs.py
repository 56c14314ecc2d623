"""The record of simulator runs, and how well each fits the data."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Real

from cesjax._base.arguments import check_count, real_array
from cesjax._base.errors import SimulatorError
from cesjax._base.labels import by_run, in_order
from cesjax._base.tracing import Array, Constant, PyTree, has_values, is_traced, namespace, tracing
from cesjax.io.directory import AFTERWARDS
from cesjax.likelihoods.likelihood import NuisanceFit, fit_nuisance
from cesjax.likelihoods.noise import Noise
from cesjax.likelihoods.problem import Problem
from cesjax.likelihoods.simulators import usable
from cesjax.priors.prior import Prior
from cesjax.stages.runners import NO_STATES, Outcome, runner_for, simulate, traceable_simulator

_RULED_OUT = "the likelihood rules out output"


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Simulator runs in the order they were made. Index it like an array to take a subset.

    It is a pytree. Under a trace `batch` stays concrete, so `last` and `every` work there too, and
    indexing by a traced mask keeps the shape and marks the other runs as failed.

    Attributes:
        parameters: in physical units, with the prior's structure and a leading axis.
        outputs: shape (runs, d).
        batch: the iteration of each run, from zero.
        failed: whether the run raised, or its output was NaN, infinite or absurdly large.
        errors: what a run raised, as text; empty if nothing.
    """

    prior: Prior
    latent: Float[Array, "n p"]
    outputs: Float[Array, "n d"]
    batch: np.ndarray
    failed: Bool[Array, " n"]
    errors: np.ndarray
    seeds: np.ndarray | None = None  # those of `Outcome`; they are no part of the pytree

    @classmethod
    def from_arrays(
        cls, problem: Problem, parameters: PyTree, outputs: Real[Array, "n d"]
    ) -> "Runs":
        """Runs made elsewhere.

        Args:
            problem: gives the prior, and the noise against which an output can be absurd.
            parameters: in physical units, with the prior's structure and a leading axis.
            outputs: shape (runs, d); or with labels, a data frame or a dict of columns. Rows that
                have an index are matched to those of the parameters by it.

        Returns:
            The runs, as one batch.
        """
        given = problem.prior.by_name(parameters)
        columns, outputs = by_run(list(given.values()), outputs, problem.labels)
        latent = problem.prior.latent_rows(dict(zip(given, columns)))
        values = real_array("outputs", in_order("outputs", outputs, problem.labels, leading=1))
        expected = (len(latent), problem.likelihood.size)
        if expected[1] == 1 and values.ndim == 1:
            values = values[:, None]
        if values.shape != expected:
            raise ValueError(
                f"outputs has shape {values.shape}; the parameters and y call for {expected}."
            )
        return cls.empty(problem).extended(problem, latent, values)

    @classmethod
    def empty(cls, problem: Problem) -> "Runs":
        latent, outputs = np.zeros((0, problem.prior.size)), np.zeros((0, problem.likelihood.size))
        return cls(
            problem.prior, latent, outputs, np.zeros(0, int), np.zeros(0, bool), np.zeros(0, object)
        )

    def extended(
        self,
        problem: Problem,
        latent: Array,
        outputs: Array,
        errors: Sequence[str] = (),
        batches: int = 1,
        seeds: Sequence[int] = (),
    ) -> "Runs":
        """Append runs, as `batches` new batches of equal size."""
        count, xp = len(latent), namespace(self, problem, latent, outputs)
        if count == 0:
            raise ValueError("There are no runs.")
        batch = self.batch.max(initial=-1) + 1 + np.arange(count) * batches // count
        # Earlier runs are judged again: an output that seemed always NaN may now have a value.
        return Runs(
            self.prior,
            xp.concatenate([self.latent, latent]),
            xp.concatenate([self.outputs, outputs]),
            np.concatenate([self.batch, batch]),
            np.zeros(len(self) + count, bool),
            np.concatenate([self.errors, np.array(errors or [""] * count, object)]),
            np.concatenate([self.seeds_or_zeros, np.array(seeds or [0] * count, object)]),
        ).judged(problem)

    def with_outputs(self, outputs: Array) -> "Runs":
        return dataclasses.replace(self, outputs=outputs)

    def judged(self, problem: Problem) -> "Runs":
        """A copy whose `failed` mask is worked out again for this problem, batch by batch."""
        with np.errstate(invalid="ignore", over="ignore"):
            residuals = problem.observing(self.outputs).residuals(self.outputs)
        sizes = np.diff([0, *np.flatnonzero(np.diff(self.batch)) + 1, len(self)])
        xp = namespace(residuals, self.latent)
        if is_traced(residuals) and (sizes == sizes[0]).all():  # compiled once, not for each
            works = jax.vmap(usable)(residuals.reshape(len(sizes), sizes[0], -1)).ravel()
        else:
            works = xp.concatenate([usable(x) for x in xp.split(residuals, np.cumsum(sizes)[:-1])])
        failed = ~(works & xp.isfinite(self.latent).all(axis=1))
        errors = self.errors if is_traced(failed) else _with_reasons(problem, self, residuals)
        return dataclasses.replace(self, failed=failed, errors=errors)

    def under(self, problem: Problem) -> "Runs":
        """The same physical runs in the latent coordinates of this problem's prior.

        Those that it rules out are left out, with a warning; under a trace they count as failed.
        """
        prior, width = problem.prior, problem.likelihood.size
        if (self.latent.shape[-1], self.outputs.shape[-1]) != (prior.size, width):
            raise ValueError(f"These runs are not of {prior.size} parameters and {width} outputs.")
        if not is_traced(self.prior, prior) and not _same_values(self.prior.fixed, prior.fixed):
            raise ValueError("These runs were made with other values of the fixed parameters.")
        same = self.prior.equals(prior)
        if not is_traced(same) and same:
            return self
        if self.prior.is_dict != prior.is_dict:
            raise ValueError("One of the priors, of these runs and of the problem, has no names.")
        latent = prior.latent_rows(self.parameters, strict=False)
        xp = namespace(latent, same)
        runs = dataclasses.replace(self, prior=prior, latent=xp.where(same, self.latent, latent))
        possible = xp.isfinite(runs.latent).all(axis=1)
        if not is_traced(possible) and not possible.all():
            warnings.warn(
                f"{np.sum(~possible)} of these {len(runs)} runs lie outside this problem's prior, "
                "and are left out.",
                stacklevel=4,
            )
        return runs[possible]

    @property
    def parameters(self) -> PyTree:
        return self.prior.physical_rows(self.latent)

    @property
    def seeds_or_zeros(self) -> np.ndarray:
        return np.zeros(len(self), object) if self.seeds is None else self.seeds

    def last(self) -> "Runs":
        """The last iteration."""
        return self[self.batch == self.batch.max()]

    def every(self, k: int) -> "Runs":
        """Every k-th iteration, counting back from the last."""
        check_count("k", k)
        return self[(self.batch.max() - self.batch) % k == 0]

    def __getitem__(self, index: Any) -> "Runs":
        if is_traced(index):
            if index.dtype != bool:
                raise TypeError("A traced index of runs must be a mask: it cannot change a shape.")
            return dataclasses.replace(self, failed=jnp.logical_or(self.failed, ~index))
        rows = np.atleast_1d(np.arange(len(self))[index])
        latent, outputs = self.latent[..., rows, :], self.outputs[..., rows, :]
        failed = self.failed[..., rows]  # `vmap` puts its own axes first
        errors, seeds = self.errors[rows], self.seeds_or_zeros[rows]
        return Runs(self.prior, latent, outputs, self.batch[rows], failed, errors, seeds)

    def __len__(self) -> int:
        return len(self.batch)

    def __repr__(self) -> str:
        batches = np.unique(self.batch).size
        failed = (
            f", {np.asarray(self.failed).sum(axis=-1)} failed" if has_values(self.failed) else ""
        )
        return f"Runs({len(self)} in {batches} batches{failed})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Constant, Constant]]:
        arrays = self.prior, self.latent, self.outputs, self.failed
        return arrays, (Constant(self.batch), Constant(self.errors))

    @classmethod
    def tree_unflatten(cls, constants: tuple[Constant, Constant], arrays: Sequence[Any]) -> "Runs":
        prior, latent, outputs, failed = arrays
        return cls(prior, latent, outputs, constants[0].value, failed, constants[1].value)


def _same_values(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    return all(np.array_equal(ours[name], theirs[name]) for name in ours.keys() & theirs.keys())


def _with_reasons(problem: Problem, runs: Runs, residuals: Array) -> np.ndarray:
    """The runs' errors, and a reason for each finite output that this likelihood rules out."""
    errors = np.array([x * (not x.startswith(_RULED_OUT)) for x in runs.errors], object)
    outputs = np.where(problem.observing(runs.outputs).likelihood.observed, runs.outputs, 0)
    for row in np.flatnonzero(
        np.isfinite(outputs).all(axis=1) & ~np.isfinite(residuals).all(axis=1)
    ):
        column = np.isfinite(residuals[row]).argmin() % outputs.shape[1]
        errors[row] = f"{_RULED_OUT} {problem.names[column]} = {outputs[row, column]:g}"
    return errors


@contextlib.contextmanager
def handing_back(runs: Callable[[], Runs | dict[Any, Runs]]) -> Iterator[None]:
    """Attach the runs made so far to any exception that leaves this block, even Ctrl-C."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        made = runs()
        count = sum(map(len, made.values())) if isinstance(made, dict) else len(made)
        if getattr(error, "runs", None) is None and count:
            error.runs = made  # type: ignore[union-attr]
            error.add_note(f"The {count} runs made so far are in this error's `runs`.")
        raise


def with_outcomes(runs: Runs, problem: Problem, latent: Array, outcomes: Iterable[Outcome]) -> Runs:
    """Append one batch: those rows of `latent` that have an outcome."""
    if not (ordered := sorted(outcomes, key=lambda outcome: outcome.member)):
        return runs
    members, outputs, errors, seeds = zip(*ordered)
    rows = latent[list(members), : problem.prior.size]
    return runs.extended(problem, rows, np.stack(outputs), errors, seeds=seeds)


def with_batch(runs: Runs, problem: Problem, latent: np.ndarray, made: Iterable[Outcome]) -> Runs:
    """Append one batch, collecting its outcomes from `made`. An error keeps those so far."""
    outcomes: list[Outcome] = []
    with handing_back(lambda: with_outcomes(runs, problem, latent, outcomes)):
        outcomes.extend(made)
    return with_outcomes(runs, problem, latent, outcomes)


def run_afterwards(key: Array, problem: Problem, latent: Array) -> Runs:
    """Run the simulator at draws from a finished posterior, apart from its batches."""
    members, none = latent[:, : problem.prior.size], Runs.empty(problem)
    if not tracing():
        members = np.asarray(members)
        made = runner_for(problem).stream(key, members, AFTERWARDS, range(len(members)))
        return with_batch(none, problem, members, made)
    simulator, shape = traceable_simulator(problem), (problem.likelihood.size,)
    outputs, *_ = simulate(simulator, problem.prior, shape, key, members, NO_STATES)
    return none.extended(problem, members, outputs)


def require_survivors(
    runs: Runs, recent: int, forgive: bool = False, useless: Array | None = None
) -> None:
    """Raise if nearly all the `recent` runs failed, or if all runs gave one output.

    `forgive` turns off the first test. `useless`, if given, takes the place of `runs.failed` in it.
    """
    if len(runs) < 2:
        raise ValueError("One run is too few to learn from.")
    latest = (runs if useless is None else dataclasses.replace(runs, failed=useless))[-recent:]
    survivors = np.nan_to_num(runs.outputs[~runs.failed])
    if (~latest.failed).sum() < 2 and not forgive:
        first = latest[latest.failed][0]
        cause = first.errors[0] or "its output was NaN, infinite or absurdly large"
        raise SimulatorError(
            f"{latest.failed.sum()} of the last {len(latest)} runs failed. The first was at "
            f"{first.parameters!s:.1000}: {cause}\nCheck the simulator there, or narrow the prior. "
            "The runs are in this error's `runs`.",
            runs,
        )
    if len(survivors) > 1 and (survivors == survivors[0]).all():
        raise SimulatorError(
            f"All {len(survivors)} runs gave the same output: the simulator ignores its "
            "parameters. Check that it reads them, and that the prior is wide enough to matter.",
            runs,
        )


class BestFit(NamedTuple):
    """The run that fits best, the noise there, and every run's misfit relative to it."""

    outputs: Float[Array, " d"]
    nuisance: NuisanceFit
    noise: Noise
    excess: Float[Array, " n"]  # each run's deviance less the best's; infinite if it failed
    margin: float  # an excess that a run from the posterior stays below

    @property
    def margins(self) -> Array:
        return self.excess / self.margin

    def of_rows(self, rows: Array) -> "BestFit":
        return self._replace(excess=self.excess[rows])


def best_fit(problem: Problem, runs: Runs) -> BestFit:
    """Find the best run and the nuisance parameters in turn, since each depends on the other."""
    likelihood, xp = problem.likelihood, namespace(problem, runs)
    values = _log_likelihoods(problem, runs, np.zeros(likelihood.nuisance_size))
    for _ in range(1 if likelihood.nuisance is None else 2):
        outputs = xp.where(likelihood.observed, xp.asarray(runs.outputs)[values.argmax()], 0)
        nuisance = fit_nuisance(likelihood, outputs)
        if likelihood.nuisance is not None:
            values = _log_likelihoods(problem, runs, nuisance.mode)
    noise = likelihood.local_noise(outputs, nuisance.mode)
    return BestFit(outputs, nuisance, noise, 2 * (values.max() - values), _margin(problem))


def _log_likelihoods(problem: Problem, runs: Runs, nuisance: Array) -> Array:
    values = problem.likelihood.log_probs(runs.outputs, nuisance)
    xp = namespace(values, runs)
    return xp.where(runs.failed | xp.isnan(values), -np.inf, values)


def _margin(problem: Problem) -> float:
    """An upper bound on the excess chi-square of a run that is drawn from the posterior.

    The parameters add about p to a misfit, and intrinsic noise as large as the data's spreads it by
    √(6 d).
    """
    size = problem.likelihood.size
    return 5 * problem.prior.size + min(3 * size, 9 * size**0.5)
