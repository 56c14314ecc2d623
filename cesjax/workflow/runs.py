"""The record of simulator runs."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cesjax.problem.arrays import PyTree
from cesjax.problem.failures import SimulatorError, usable
from cesjax.problem.prior import Prior
from cesjax.problem.problem import Problem
from cesjax.problem.validation import check_count, real_array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Simulator runs in the order they were made. Index it like an array to take a subset."""

    prior: Prior
    latent: np.ndarray  # (runs, p)
    outputs: np.ndarray  # (runs, d)
    batch: np.ndarray  # the iteration of each run, from zero
    failed: np.ndarray
    errors: np.ndarray  # what a run raised, as text; empty if nothing

    @classmethod
    def from_arrays(cls, problem: Problem, parameters: PyTree, outputs: ArrayLike) -> "Runs":
        """Runs made elsewhere. `parameters` has the prior's structure with a leading axis."""
        latent, values = problem.prior.latent_rows(parameters), real_array("outputs", outputs)
        expected = (len(latent), problem.data.y.size)
        if expected[1] == 1 and values.ndim == 1:
            values = values[:, None]
        if values.shape != expected:
            raise ValueError(
                f"outputs has shape {values.shape}; the parameters and y call for {expected}."
            )
        return cls.empty(problem).extended(problem, latent, values)

    @classmethod
    def empty(cls, problem: Problem) -> "Runs":
        latent, outputs = np.zeros((0, problem.prior.size)), np.zeros((0, problem.data.y.size))
        return cls(
            problem.prior, latent, outputs, np.zeros(0, int), np.zeros(0, bool), np.zeros(0, object)
        )

    def extended(
        self, problem: Problem, latent: np.ndarray, outputs: np.ndarray, errors: Sequence[str] = ()
    ) -> "Runs":
        """These runs and one more batch."""
        count = len(latent)
        if count == 0:
            raise ValueError("There are no runs.")
        batch = np.full(count, self.batch.max(initial=-1) + 1)
        new = (
            latent,
            outputs,
            batch,
            np.zeros(count, bool),
            np.array(errors or [""] * count, object),
        )
        runs = Runs(self.prior, *map(np.concatenate, zip(self._columns, new)))
        # Earlier runs are judged again: an output that seemed always NaN may now have a value.
        with np.errstate(invalid="ignore", over="ignore"):
            residuals = problem.observing(runs.outputs).residuals(runs.outputs)
        for rows in np.split(np.arange(len(runs)), np.flatnonzero(np.diff(runs.batch)) + 1):
            runs.failed[rows] = ~usable(residuals[rows])
        return runs

    @property
    def parameters(self) -> PyTree:
        """In physical units, with the prior's structure and a leading axis."""
        return self.prior.physical_rows(self.latent)

    def last(self) -> "Runs":
        """The last iteration."""
        return self[self.batch == self.batch.max()]

    def every(self, k: int) -> "Runs":
        """Every k-th iteration, counting back from the last."""
        check_count("k", k)
        return self[(self.batch.max() - self.batch) % k == 0]

    @property
    def _columns(self) -> tuple[np.ndarray, ...]:
        return self.latent, self.outputs, self.batch, self.failed, self.errors

    def __getitem__(self, index: Any) -> "Runs":
        rows = np.atleast_1d(np.arange(len(self))[index])
        return Runs(self.prior, *(column[rows] for column in self._columns))

    def __len__(self) -> int:
        return len(self.latent)

    def __repr__(self) -> str:
        batches = np.unique(self.batch).size
        return f"Runs({len(self)} in {batches} batches, {self.failed.sum()} failed)"


def require_survivors(runs: Runs, recent: int, forgive: bool = False) -> None:
    """Stop if the `recent` latest runs failed, unless we `forgive` that, or if none differ."""
    if len(runs) < 2:
        raise ValueError("One run is too few to learn from.")
    latest = runs[-recent:]
    survivors = np.nan_to_num(runs.outputs[~runs.failed])
    if (~latest.failed).sum() < 2 and not forgive:
        first = latest[latest.failed][0]
        cause = first.errors[0] or "its output was NaN, infinite or absurdly large"
        raise SimulatorError(
            f"{latest.failed.sum()} of the last {len(latest)} runs failed. The first was at "
            f"{first.parameters}: {cause}\nCheck the simulator there, or narrow the prior. "
            "The runs are in this error's `runs`.",
            runs,
        )
    if len(survivors) > 1 and (survivors == survivors[0]).all():
        raise SimulatorError(
            f"All {len(survivors)} runs gave the same output: the simulator ignores its "
            "parameters. Check that it reads them, and that the prior is wide enough to matter.",
            runs,
        )
