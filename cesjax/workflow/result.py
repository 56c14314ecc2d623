"""A checked posterior, with the runs and the emulator behind it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from cesjax.emulators import Emulator
from cesjax.emulators.posterior import EmulatedPosterior
from cesjax.execution import runner_for
from cesjax.problem.arrays import PyTree, in_float64
from cesjax.problem.problem import Problem
from cesjax.problem.validation import check_count
from cesjax.samplers import Sampler
from cesjax.storage.members import AFTERWARDS
from cesjax.workflow.arguments import checked_key, generator
from cesjax.workflow.check import Check, Faults, mixing_faults
from cesjax.workflow.history import History
from cesjax.workflow.methods import chosen_sampler, named
from cesjax.workflow.posterior import Posterior
from cesjax.workflow.runs import Runs
from cesjax.workflow.sampling import sample_density
from cesjax.workflow.summary import tagged
from cesjax.workflow.survey import Survey, forecast

_CHAINS = 16
_MOST_THINNING = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Posterior):
    problem: Problem
    check: Check
    noisy: bool  # whether the emulator smooths the runs as noisy
    methods: dict[str, str]  # the "emulator" and the "sampler" that were used
    _history: History
    _emulator: Callable[[], Emulator]
    _log_likelihood: np.ndarray | None  # the emulator's, at each draw

    @functools.cached_property
    def emulator(self) -> Emulator:
        return self._emulator()

    @property
    def runs(self) -> Runs:
        return self._history.runs

    @property
    def n_runs(self) -> int:
        return len(self.runs)

    @property
    def n_batches(self) -> int:
        return self._history.batches

    @property
    def n_failed(self) -> int:
        return int(self.runs.failed.sum())

    @in_float64
    def predictive(self, key: Array, draws: int = 1000, *, simulator: bool = False) -> np.ndarray:
        """Posterior predictive draws of one new observation, noise included: (draws, outputs).

        With `simulator=True` each draw costs a run, which is not added to this result.
        """
        key, data = checked_key(key, self.problem), self.problem.data
        random, latent = generator(key), self.spaced(draws)
        expected = forecast(EmulatedPosterior(self.emulator, data), latent)
        if simulator:
            outputs = run_afterwards(key, self.problem, latent).outputs
        else:
            components = random.normal(expected.components, np.sqrt(expected.variance))
            outputs = self.emulator.offset + components @ self.emulator.loadings
        sd = np.sqrt(data.repeats * expected.inflation[:, data.groups])
        return outputs + data.noise.colour(random.normal(0, sd))

    def table(self, truth: PyTree = None) -> str:
        """The parameters, the cost and the verdict."""
        return "\n".join([super().table(truth), "", *self._cost(), str(self.check)])

    def _cost(self) -> list[str]:
        cost = f"{self.n_runs} runs in {self.n_batches} batch{'es' * (self.n_batches != 1)}"
        cost += f", of which {self.n_failed} failed" * (self.n_failed > 0)
        lines = [cost + "; the runs are noisy, and were smoothed" * self.noisy + "."]
        if self.methods:
            lines.append(f"Methods: {' and '.join(self.methods.values())}.")
        if unused := np.flatnonzero(~self.problem.data.noise.observed).tolist():
            lines.append(f"Outputs {unused} were left out: they are NaN in y or in every run.")
        return lines

    def _repr_html_(self) -> str:
        return super()._repr_html_() + tagged("p", *self._cost(), *str(self.check).splitlines())

    def _groups(self) -> dict[str, dict[str, np.ndarray]]:
        groups = super()._groups() | {"observed_data": {"y": self.problem.y}}
        if self._log_likelihood is not None:
            likelihood = self._log_likelihood.reshape(self.latent.shape[:2])
            log_prior = -np.sum(self.latent**2 + np.log(2 * np.pi), axis=2) / 2
            statistics = {"lp": likelihood + log_prior, "emulated_log_likelihood": likelihood}
            groups["sample_stats"] = statistics
        return groups

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | {"check": str(self.check), "simulator_runs": self.n_runs}


def run_afterwards(key: Array, problem: Problem, latent: np.ndarray) -> Runs:
    """Runs that belong to no batch of a result, and keep clear of their folders."""
    members = latent[:, : problem.prior.size]
    outputs, errors = runner_for(problem).batch(key, members, AFTERWARDS)
    return Runs.empty(problem).extended(problem, members, outputs, errors)


def check_sampling(problem: Problem, sampler: Sampler | None, effective_draws: int) -> None:
    chosen_sampler(problem, sampler)
    check_count("effective_draws", effective_draws, 100)


def conclude(
    key: Array,
    problem: Problem,
    history: History,
    survey: Survey,
    faults: Faults,
    noisy: bool,
    sampler: Sampler | None,
    effective_draws: int,
) -> Result:
    """Sample the survey's posterior, with longer chains until they mix."""
    sampler = chosen_sampler(problem, sampler)
    # R-hat needs long chains, however few effective draws are wanted.
    thin, draws = 3, 4 * max(effective_draws, 2000) // _CHAINS
    while True:
        posterior = sample_density(
            jax.random.fold_in(key, thin),
            problem,
            survey.density,
            sampler,
            survey.exploration.ensemble,
            _CHAINS,
            draws,
            thin,
        )
        unmixed = mixing_faults(posterior, effective_draws)
        if not unmixed or thin >= (_MOST_THINNING if not faults else 8):
            break
        shortfall = effective_draws / max(problem.unknowns.flatten(posterior.ess).min(), 1)
        thin = min(int(thin * max(2, 1.5 * shortfall)), 8 * thin, _MOST_THINNING)
    check = Check(tuple((faults | unmixed).values()))
    return Result(
        **vars(posterior),
        problem=problem,
        _emulator=functools.partial(_same, survey.emulator),
        check=check,
        noisy=noisy,
        methods={"emulator": named(survey.method), "sampler": named(sampler)},
        _history=history,
        _log_likelihood=survey.forecast(posterior.spaced(None)).log_likelihood,
    )


def _same(emulator: Emulator) -> Emulator:
    return emulator
