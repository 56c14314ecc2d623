"""A checked posterior, with the runs and the emulator behind it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from cesjax._core.arrays import PyTree, in_float64
from cesjax._core.axes import places
from cesjax._core.compiling import over_rows
from cesjax._core.export import DRAWS, Variable
from cesjax._core.keys import generator, typed_key
from cesjax._core.summary import tagged
from cesjax.checks.defects import identical_share
from cesjax.checks.faults import Check
from cesjax.checks.residuals import Patterns, advice, patterns
from cesjax.checks.verdict import identical_outputs
from cesjax.emulators import Emulator
from cesjax.history.history import History
from cesjax.likelihoods import Poisson
from cesjax.problem.problem import Problem
from cesjax.results.arviz import data_groups
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs, run_afterwards
from cesjax.storage.provenance import Provenance


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Posterior):
    """What `run`, `from_runs`, `Campaign` and `load` give. Print it for a table and the verdict.

    Attributes:
        samples: in physical units, with the prior's structure and leading axes (chains, draws).
        check: the verdict: `passed`, the `reasons` if not, and the same as typed `faults`.
        rhat, ess, acceptance_rate: of the final chains.
        log_evidence: the log probability of the data, if the sampler estimates it; or else None.
        runs, n_runs, n_batches, n_failed: every run, and the cost.
        emulator: the one behind the draws.
        methods: the names of the "emulator" and the "sampler" that were used.
        noisy: whether the runs were smoothed as noisy.
        fitted: the emulated outputs at the draw that fits best.
        residuals: (observations, d), the data less `fitted`, transformed so that they are
            independent N(0, 1) if the likelihood is right. NaN where there are none.
        notes: advice that is no fault, such as that the residuals call for another likelihood.
        problem: the problem that was solved. A pickled result has it without its simulator.
    """

    problem: Problem
    check: Check
    noisy: bool
    methods: dict[str, str]
    fitted: np.ndarray | None  # these two are None in a result that was stored without them
    residuals: np.ndarray | None
    history: History
    emulator_source: Emulator | Callable[[], Emulator]  # the emulator, or how to fit it again
    log_likelihood: np.ndarray | None  # the emulator's, at each draw
    provenance: Provenance | None = None  # of the simulator, when it made the runs

    @functools.cached_property
    def emulator(self) -> Emulator:
        source = self.emulator_source
        return source if isinstance(source, Emulator) else source()

    @property
    def _patterns(self) -> Patterns | None:
        known = self.residuals is not None and self.fitted is not None
        return patterns(self.residuals, self.fitted) if known else None  # type: ignore[arg-type]

    @property
    def notes(self) -> list[str]:
        model = self.problem.noise_arguments["likelihood"]
        notes = advice(
            self._patterns, isinstance(model, Poisson), bool(self.problem.likelihood.robust.any())
        )
        if (
            self.residuals is not None
            and np.isnan(self.residuals[:, self.problem.likelihood.observed]).any()
        ):
            notes.append(
                "A Custom likelihood has no residuals, so its fit to the data is untested."
            )
        if not any(fault.kind == "identical" for fault in self.check.faults):
            share = identical_share(self.runs, self.history.replicated()[1])
            notes += [fault.message for fault in identical_outputs(share)]
        return notes

    def __getstate__(self) -> dict[str, Any]:
        """A simulator is often a closure, or holds a cluster, and neither can be pickled."""
        bare = eqx.tree_at(lambda p: p.simulator, self.problem, None, is_leaf=lambda x: x is None)
        return vars(self) | {"problem": bare, "emulator_source": self.emulator}

    @property
    def is_external(self) -> bool:
        return self.problem.is_external

    @property
    def runs(self) -> Runs:
        return self.history.runs

    @property
    def n_runs(self) -> int:
        return len(self.runs)

    @property
    def n_batches(self) -> int:
        return self.history.batches

    @property
    def n_failed(self) -> int:
        return int(self.runs.failed.sum())

    def runs_for(self, problem: Problem) -> Runs:
        """The runs as they stand under another problem for the same simulator."""
        ours, theirs, runs = self.problem.labels, problem.labels, self.runs
        order = places("the earlier problem's y", ours, theirs)
        return dataclasses.replace(runs, outputs=runs.outputs[:, order]).under(problem)

    @in_float64
    def predictive(self, key: Array, draws: int = 1000, *, simulator: bool = False) -> np.ndarray:
        """Posterior predictive draws of one new observation, noise included.

        Args:
            key: a JAX random key.
            draws: how many.
            simulator: run the simulator at each draw, in place of the emulator. Those runs are
                not added to this result.

        Returns:
            Shape (draws, d).
        """
        key, latent, size = typed_key(key), self.spaced(draws), self.problem.prior.size
        random = generator(key)
        if simulator:
            outputs = run_afterwards(key, self.problem, latent).outputs
        else:
            mean, variance = over_rows(Emulator.components, self.emulator, latent[:, :size])
            outputs = self.emulator.outputs(random.normal(mean, np.sqrt(variance)))
        return self.problem.likelihood.draw(random, outputs, latent[:, size:])

    def table(self, truth: PyTree = None) -> str:
        """The parameters, the cost and the verdict."""
        return "\n".join([super().table(truth), "", *self.cost(), *self.remarks(), str(self.check)])

    def cost(self) -> list[str]:
        cost = f"{self.n_runs} runs in {self.n_batches} batch{'es' * (self.n_batches != 1)}"
        cost += f", {self.history.reused} of them reused" * (self.history.reused > 0)
        cost += f", of which {self.n_failed} failed" * (self.n_failed > 0)
        lines = [cost + "; the runs are noisy, and were smoothed" * self.noisy + "."]
        if self.methods:
            lines.append(f"Methods: {' and '.join(self.methods.values())}.")
        if unused := np.array(self.problem.names)[~self.problem.likelihood.observed].tolist():
            lines.append(
                f"Outputs [{', '.join(unused)}] were left out: they are NaN in y or in every run."
            )
        return lines

    def remarks(self) -> list[str]:
        """On the residuals, if there are enough to show a pattern."""
        return [str(self._patterns)] * bool(self._patterns) + [f"Note: {x}" for x in self.notes]

    def _repr_html_(self) -> str:
        return super()._repr_html_() + tagged(
            "p", *self.cost(), *self.remarks(), *str(self.check).splitlines()
        )

    def _groups(self) -> dict[str, dict[str, Variable]]:
        groups = super()._groups() | data_groups(self.problem, self.emulator, self.latent)
        if self.log_likelihood is not None:
            likelihood = self.log_likelihood.reshape(self.latent.shape[:2])
            log_prior = -np.sum(self.latent**2 + np.log(2 * np.pi), axis=2) / 2
            statistics = {"lp": likelihood + log_prior, "emulated_log_likelihood": likelihood}
            groups["sample_stats"] = {name: Variable(DRAWS, x) for name, x in statistics.items()}
        return groups

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | {"check": str(self.check), "simulator_runs": self.n_runs}
