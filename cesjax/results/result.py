"""A checked posterior, with the runs and the emulator behind it."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from cesjax.arguments.axes import places
from cesjax.arguments.validation import check_count
from cesjax.compiling.padding import widened
from cesjax.display.arviz import DRAWS, Variable
from cesjax.display.tables import Columns, as_html, as_text, moment_columns, tagged
from cesjax.emulators import Emulator, Regressor
from cesjax.likelihoods import Poisson
from cesjax.likelihoods.likelihood import Domain
from cesjax.problem.failures import absurd
from cesjax.problem.problem import Problem
from cesjax.randomness.keys import generator, typed_key
from cesjax.results.arviz import data_groups, predictions
from cesjax.results.forecaster import Forecaster, fit_forecaster
from cesjax.results.residuals import Patterns, advice, excess_scatter, patterns
from cesjax.rounds.check import identical_share
from cesjax.rounds.emulation import Emulation
from cesjax.rounds.faults import Check
from cesjax.rounds.gaps import patched
from cesjax.rounds.history import History
from cesjax.rounds.plain import refitted
from cesjax.rounds.reasons import MESSAGES
from cesjax.rounds.synthetic import draw_runs
from cesjax.rounds.verdict import LIMITS
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs, run_afterwards
from cesjax.tracing.placement import on_cpu
from cesjax.tracing.precision import in_float64
from cesjax.tracing.types import PyTree

_SUMMARISED = 2000  # draws
_MOST_PRINTED = 20  # outputs


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Posterior):
    """What `run`, `from_runs`, `Campaign` and `load` give. Print it for a table and the verdict.

    Attributes:
        samples: in physical units, with the prior's structure and leading axes (chains, draws).
        check: the verdict: its `grade`, whether it `passed`, the `reasons` if not, and the same as
            typed `faults`.
        rhat, ess, acceptance_rate: of the final chains.
        log_evidence: the log probability of the data, if the sampler estimates it; or else None.
        runs, n_runs, n_batches, n_failed: every run, and the cost.
        emulator: the one behind the draws. It has only the outputs with data; see `forecast`.
        emulator_share: for each output, the share of its variance in `forecast` that is the
            emulator's error.
        methods: the names of the "emulator" and the "sampler" that were used.
        noisy: whether the runs were found to scatter, and that was averaged out.
        fitted: the emulated outputs at the draw that fits best.
        residuals: (observations, d), the data less `fitted` and a draw of the emulator's error,
            transformed so that they are independent N(0, 1) if the likelihood is right. NaN where
            there are none.
        notes: advice that is no fault, such as that the residuals call for another likelihood.
        problem: the problem that was solved. Pickling drops its simulator and constraint.
    """

    problem: Problem
    check: Check
    noisy: bool
    methods: dict[str, str]
    fitted: np.ndarray | None  # these two are None in a result that was stored without them
    residuals: np.ndarray | None
    history: History
    log_likelihood: np.ndarray | None  # the emulator's, at each draw
    regressor: Regressor | None  # the emulator's method; None if it was the user's, and is lost
    outputs_sd: np.ndarray | None = None  # the intrinsic noise of each run, if the user stated it
    scatter: np.ndarray | None = None  # of a run's components, in variances of a datum's noise
    emulation: Emulation | None = None  # that of the last round; a stored result fits it again

    @functools.cached_property
    @in_float64
    @on_cpu()
    def _fit(self) -> Emulation:
        if self.regressor is None:
            message = "The emulator was not one of cesjax's own, so the default stands in for it."
            warnings.warn(message, stacklevel=7)
        runs = self.problem, self.history, self.regressor, self.outputs_sd
        return self.emulation or refitted(*runs)

    @functools.cached_property
    def emulator(self) -> Emulator:
        emulator = self._fit.subspace.whole_emulator(self._fit.emulator, self.problem.prior)
        if emulator.transform is not None and not emulator.transform.scale.any():
            emulator = dataclasses.replace(emulator, transform=None)
        return emulator.widened(self.problem.without_forecasts()[1])

    @functools.cached_property
    @in_float64
    @on_cpu()
    def _forecaster(self) -> Forecaster:
        return fit_forecaster(self.problem, self.runs, self.outputs_sd, self._fit)

    @functools.cached_property
    def emulator_share(self) -> Float[np.ndarray, " d"]:
        return in_float64(self._forecaster.emulator_share)(self._some_draws)

    @property
    def _some_draws(self) -> np.ndarray:
        return self.spaced(min(_SUMMARISED, self.latent[..., 0].size))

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
            and not self.problem.is_synthetic
            and np.isnan(self.residuals[:, self.problem.likelihood.observed]).any()
        ):
            notes.append(
                "A Custom likelihood has no residuals, so its fit to the data is untested."
            )
        if self.scatter is not None and self.outputs_sd is None:
            notes += excess_scatter(self.problem, self.scatter)
        is_a_fault = any(fault.kind == "identical" for fault in self.check.faults)
        if not is_a_fault and not self.problem.is_synthetic:
            share = identical_share(self.runs.latent, self.runs.outputs, ~self.runs.failed)
            notes += [MESSAGES["identical"].format(share)] * bool(share > LIMITS.identical)
        return notes

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds plain, versioned data, so that it opens in every later release."""
        import cesjax
        from cesjax.results.saved import as_data

        return cesjax.result_from_data, (as_data(self),)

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
        return runs.with_outputs(runs.outputs[:, order]).under(problem)

    @in_float64
    def predictive(
        self, key: Array, draws: int = 1000, *, simulator: bool = False
    ) -> Float[np.ndarray, "draws d"]:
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
        random, observed = generator(key), self.problem.likelihood.observed
        if simulator:
            outputs = run_afterwards(key, self.problem, latent).outputs
        elif self.problem.is_synthetic:
            outputs = self._emulated_runs(random, latent)
        else:
            outputs = widened(self._forecast(random, latent, observed), observed)
        return self.problem.likelihood.draw(random, outputs, latent[:, size:])

    @in_float64
    def _emulated_runs(self, random: np.random.Generator, latent: np.ndarray) -> np.ndarray:
        return widened(draw_runs(random, self._fit, latent), self.problem.without_forecasts()[1])

    @in_float64
    def forecast(self, key: Array, draws: int = 1000) -> Float[np.ndarray, "draws d"]:
        """Posterior draws of all the simulator's outputs, whether they have data or not.

        They lack the data's noise. They hold the emulator's error, which is drawn given what the
        observed outputs leave of the data. No run is made. Under a `Synthetic` likelihood, the
        outputs without data are those of the run that gave y, with their scatter.

        Args:
            key: a JAX random key.
            draws: how many, taken evenly from the chains.

        Returns:
            Shape (draws, d). An output that is NaN in every run is NaN.
        """
        check_count("draws", draws)
        latent, everything = self.spaced(None), np.ones(self.problem.likelihood.size, bool)
        rows = np.arange(draws) * len(latent) // draws
        return self._forecast(generator(typed_key(key)), latent[rows], everything)

    @in_float64
    def _forecast(
        self, random: np.random.Generator, latent: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """Draw these outputs.

        Counts and probabilities stay in their range, unless the runs leave it. So does an output
        that the runs bring down to zero and no further.
        """
        values, likelihood = self._forecaster.draw(random, latent, wanted), self.problem.likelihood
        domain = np.where(likelihood.outside(self.runs.outputs).any(axis=0), 0, likelihood.domain)
        is_often_zero = np.fmin.reduce(self.runs.outputs) == 0
        domain = np.where((domain == 0) & is_often_zero, Domain.POSITIVE, domain)
        low, high = np.array([[-np.inf, 0, 0], [np.inf, np.inf, 1]])[:, domain[wanted]]
        return np.clip(values, low, high, out=values)

    def forecast_columns(self) -> Columns:
        """The table of the outputs without data, or of some of many; empty if there are none."""
        unmeasured = np.flatnonzero(~self.problem.measured & ~self._never_given)
        if not (count := min(len(unmeasured), _MOST_PRINTED)):
            return {}
        shown = unmeasured[np.linspace(0, len(unmeasured) - 1, count).round().astype(int)]
        names = self.problem.names
        if len(featured := [x for x in unmeasured if names[x] in self.problem.featured]):
            shown, count = np.array(featured), len(featured)
        wanted = np.isin(np.arange(self.problem.likelihood.size), shown)
        draws = self._forecast(np.random.default_rng(0), self._some_draws, wanted)
        title = "forecast" + f" ({count} of {len(unmeasured)})" * (count < len(unmeasured))
        return {
            title: [names[column] for column in shown],
            **moment_columns(draws, None),
            "emulator's share": [f"{share:.0%}" for share in self.emulator_share[shown]],
        }

    @property
    def _never_given(self) -> np.ndarray:
        return np.isnan(self.runs.outputs).all(axis=0)

    def table(self, truth: PyTree = None) -> str:
        """The grade, the parameters, any forecasts, the cost and the verdict's reasons."""
        parts = [self.check.headline, super().table(truth)]
        parts += [as_text(forecasts)] if (forecasts := self.forecast_columns()) else []
        return "\n\n".join([*parts, "\n".join([*self.cost(), *self.remarks(), str(self.check)])])

    @in_float64
    def cost(self) -> list[str]:
        cost = f"{self.n_runs} runs in {self.n_batches} batch{'es' * (self.n_batches != 1)}"
        cost += f", {self.history.reused} of them reused" * (self.history.reused > 0)
        cost += f", of which {self.n_failed} failed" * (self.n_failed > 0)
        is_smoothed = self.noisy and not self.problem.is_synthetic
        lines = [cost + "; the runs are noisy, and were smoothed" * is_smoothed + "."]
        if self.methods:
            lines.append(f"Methods: {' and '.join(self.methods.values())}.")
        if partly := np.sum(self.runs.failed & ~patched(self.problem, self.runs)[0].failed):
            lines.append(f"Of the failed runs, {partly} gave some outputs, and those were used.")
        if count := absurd(self.runs.outputs[:, ~self.problem.measured])[~self.runs.failed].sum():
            lines.append(f"Of the runs' forecasts, {count} were absurdly large, and were left out.")
        if unused := np.array(self.problem.names)[self._never_given].tolist():
            listed = ", ".join(unused[:_MOST_PRINTED] + ["..."] * (len(unused) > _MOST_PRINTED))
            lines.append(f"Outputs [{listed}] were left out: they are NaN in every run.")
        return lines

    def remarks(self) -> list[str]:
        """Remarks on the residuals, if there are enough to show a pattern; and the notes."""
        return [str(self._patterns)] * bool(self._patterns) + [f"Note: {x}" for x in self.notes]

    def _repr_html_(self) -> str:
        tables = super()._repr_html_() + (as_html(x) if (x := self.forecast_columns()) else "")
        lines = *self.cost(), *self.remarks(), *str(self.check).splitlines()
        return tagged("p", self.check.headline) + tables + tagged("p", *lines)

    def _groups(self) -> dict[str, dict[str, Variable]]:
        groups = super()._groups() | data_groups(
            self.problem, self.emulator, self.latent, self._emulated_runs
        )
        forecast = functools.partial(self._forecast, np.random.default_rng(0))
        groups |= predictions(self.problem, self.latent, forecast)
        if self.log_likelihood is not None:
            likelihood = self.log_likelihood.reshape(self.latent.shape[:2])
            log_prior = -np.sum(self.latent**2 + np.log(2 * np.pi), axis=2) / 2
            log_prior -= np.log(self.problem.region.mass) if self.problem.region else 0
            statistics = {"lp": likelihood + log_prior, "emulated_log_likelihood": likelihood}
            groups["sample_stats"] = {name: Variable(DRAWS, x) for name, x in statistics.items()}
        return groups

    def _attributes(self) -> dict[str, Any]:
        check = {"check": str(self.check), "grade": self.check.grade}
        return super()._attributes() | check | {"simulator_runs": self.n_runs}
