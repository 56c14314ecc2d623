"""A checked posterior, with the runs and the emulator behind it."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from cesjax._base.arguments import check_count
from cesjax._base.axes import places
from cesjax._base.compiling import widened
from cesjax._base.devices import on_cpu
from cesjax._base.display import (
    DRAWS,
    Columns,
    Variable,
    abridged,
    as_html,
    as_text,
    listed,
    moment_columns,
    tagged,
)
from cesjax._base.precision import in_float64
from cesjax._base.random import generator, typed_key
from cesjax._base.tracing import Array, PyTree
from cesjax.adaptive.advice import Patterns, advice, excess_noise, patterns
from cesjax.adaptive.arviz import check_attributes, data_groups, predictions
from cesjax.adaptive.check import identical_share
from cesjax.adaptive.emulation import Emulation
from cesjax.adaptive.forecaster import Forecaster, fit_forecaster, forecast_check, relative_errors
from cesjax.adaptive.gaps import patched
from cesjax.adaptive.information import MOST_VALUES, Identified, Worth, identified, worth
from cesjax.adaptive.log import History
from cesjax.adaptive.measurements import NO_LEVEL, Score, draw_measurements, held_out, scored
from cesjax.adaptive.plain import refitted
from cesjax.adaptive.reasons import MESSAGES
from cesjax.adaptive.synthetic import draw_runs
from cesjax.adaptive.verdict import LIMITS, Check
from cesjax.emulators import Emulator, Regressor
from cesjax.likelihoods.likelihood import Domain
from cesjax.likelihoods.problem import Problem
from cesjax.likelihoods.simulators import absurd
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs, run_afterwards

_SUMMARISED, _SCORED, _LEAST_DRAWS = 2000, 8000, 200  # draws
_MOST_PRINTED = 20  # outputs


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Posterior):
    """What `run`, `from_runs`, `Campaign` and `load` give. Print it for a table and the verdict.

    Attributes:
        samples: in physical units, with the prior's structure and leading axes (chains, draws).
        check: the verdict: its `grade`, whether it `passed`, the `reasons` if not, and the same as
            typed `faults`.
        contradicts: those of "likelihood" and "prior" that the data contradict; `notes` says how.
        forecast_check: the verdict on the forecasts, like `check`; None if there are none.
        rhat, ess, acceptance_rate: of the final chains.
        log_evidence: the log probability of the data, if the sampler estimates it; or else None.
        runs, n_runs, n_batches, n_failed: every run, and the cost.
        emulator: the one behind the draws. It has only the outputs with data; see `forecast`.
        emulator_share: for each output, the share of its variance in `forecast` that is the
            emulator's error.
        methods: the names of the "emulator" and the "sampler" that were used.
        noisy: whether the runs were found to be noisy, and that was averaged out.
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
    fitted: Float[Array, " d"] | None  # these two are None in a result that was stored without them
    residuals: Float[Array, "repeats d"] | None
    history: History
    log_likelihood: Array | None  # the emulator's, at each draw
    regressor: Regressor | None  # the emulator's method; None if it was the user's, and is lost
    outputs_sd: Array | None = None  # the intrinsic noise of each run, if the user stated it
    intrinsic_variance: Array | None = None  # of a run's components, in noise variances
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

    @functools.cached_property
    @in_float64
    def forecast_check(self) -> Check | None:
        if self.problem.measured.all():
            return None
        errors = relative_errors(self._forecaster, self.runs, self.spaced(None))
        return forecast_check(self.problem, self.check, errors)

    @property
    def _some_draws(self) -> Array:
        return self._affordable(_SUMMARISED, 1)

    def _drawn(self, draws: int) -> Array:
        """Evenly spaced latent draws, repeated if the chains have too few."""
        check_count("draws", draws)
        latent = self.spaced(None)
        return latent[np.arange(draws) * len(latent) // draws]

    def _affordable(self, draws: int, width: int) -> Array:
        """Up to `draws` latent draws, but few enough that `width` values of each fit in memory."""
        most = max(MOST_VALUES // width, _LEAST_DRAWS)
        return self.spaced(min(draws, most, self.latent[..., 0].size))

    @property
    def _patterns(self) -> Patterns | None:
        known = self.residuals is not None and self.fitted is not None
        return patterns(self.residuals, self.fitted) if known else None  # type: ignore[arg-type]

    @functools.cached_property
    def _conflicts(self) -> dict[str, list[str]]:
        """Notes on how the data contradict the likelihood, and the prior."""
        notes: dict[str, list[str]] = {"likelihood": [], "prior": []}
        if self.residuals is not None and self.fitted is not None:
            notes["likelihood"] += advice(self.problem, self.residuals, self.fitted)
        if far := self._identified.far_out:
            most = max(abs(self._identified.shift[label]) for label in far)
            notes["prior"].append(
                f"The data put {listed('parameter', far)} up to {most:.1f} sd from the centre of "
                "the prior, which may be holding the fit back. Check the units, or widen the prior."
            )
        return notes

    @property
    def _is_fit_tested(self) -> bool:
        observed = self.problem.likelihood.observed
        return self.residuals is not None and not np.isnan(self.residuals[:, observed]).any()

    @property
    def notes(self) -> list[str]:
        notes = [note for some in self._conflicts.values() for note in some]
        if self.residuals is not None and not (self.problem.is_synthetic or self._is_fit_tested):
            notes.append(
                "A Custom likelihood has no residuals, so its fit to the data is untested."
            )
        if self.intrinsic_variance is not None and self.outputs_sd is None:
            notes += excess_noise(self.problem, self.intrinsic_variance)
        is_a_fault = any(fault.kind == "identical" for fault in self.check.faults)
        if not is_a_fault and not self.problem.is_synthetic:
            share = identical_share(self.runs.latent, self.runs.outputs, ~self.runs.failed)
            notes += [MESSAGES["identical"].format(share)] * bool(share > LIMITS.identical)
        return notes

    @property
    def contradicts(self) -> list[str]:
        kinds = {fault.kind for fault in self.check.faults}
        misfits = "misfit" in kinds and "search" not in kinds
        if self.check.grade == "unreliable" and not misfits:  # its residuals may be our own fault
            return []
        return [x for x, notes in self._conflicts.items() if notes or misfits and x == "likelihood"]

    @property
    def headline(self) -> str:
        """Whether the posterior was computed well, and whether the data agree with its problem."""
        if self.contradicts:
            opening = "But the" if self.check.grade != "unreliable" else "The"
            agreement = f"{opening} data contradict the {' and the '.join(self.contradicts)}."
        elif self.check.grade == "unreliable":
            agreement = "Whether the data agree with the likelihood and the prior is not yet known."
        else:
            tested = "the likelihood or " * self._is_fit_tested
            agreement = f"Nothing in the data contradicts {tested}the prior."
        return f"{self.check.headline}\n{agreement}"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds plain, versioned data, so that it opens in every later release."""
        import cesjax
        from cesjax.adaptive.saved import as_data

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
        """The runs, converted to another problem's prior and order of outputs."""
        ours, theirs, runs = self.problem.labels, problem.labels, self.runs
        order = places("the earlier problem's y", ours, theirs)
        return runs.with_outputs(runs.outputs[:, order]).under(problem)

    @in_float64
    def predictive(
        self, key: Array, draws: int = 1000, *, simulator: bool = False
    ) -> Float[Array, "draws d"]:
        """Draws of a measurement of each output, with data or without: `forecast` plus noise.

        An output with data gets a new observation. For one without, correlated noise is drawn
        given the residuals of the data. Row i is at the same draw as that of `forecast` and `push`.

        Args:
            key: a JAX random key.
            draws: how many.
            simulator: run the simulator at each draw, in place of the emulator. Those runs are
                not added to this result.

        Returns:
            Shape (draws, d). An output is NaN if its noise has no known level.
        """
        key, latent = typed_key(key), self._drawn(draws)
        if not simulator:
            return self._measured(generator(key), latent)[1]
        outputs = run_afterwards(key, self.problem, latent).outputs
        nuisance = latent[:, self.problem.prior.size :]
        return draw_measurements(generator(key), self.problem, outputs, nuisance)

    @in_float64
    @on_cpu()
    def _measured(self, random: np.random.Generator, latent: Array) -> tuple[Array, Array]:
        """Draws of all the outputs, and of their measurements."""
        problem = self.problem
        outputs = self._forecast(random, latent, np.ones(problem.likelihood.size, bool))
        if problem.is_synthetic:
            return outputs, np.where(problem.measured, self._emulated_runs(random, latent), outputs)
        return outputs, draw_measurements(random, problem, outputs, latent[:, problem.prior.size :])

    @in_float64
    def score(self, y_new: Any) -> Score:
        """Test the forecasts against measurements that were held out.

        Args:
            y_new: labelled as y is, for any of the outputs without data. Without labels, a value
                or NaN for every output, or for each one without data.

        Returns:
            The `coverage` and `width` of the 90% intervals, the `crps`, and the `log_density`.
        """
        new, size = held_out(self.problem, y_new), self.problem.prior.size
        latent = self._affordable(_SCORED, len(new))
        outputs, measurements = self._measured(np.random.default_rng(0), latent)
        return scored(self.problem, new, outputs, latent[:, size:], measurements)

    def identified(self) -> Identified:
        """How far the data have narrowed each parameter, and which combinations they fix.

        Returns:
            For each label, the `ratio` of its sd to the prior's and the `shift` of its mean; those
            that are `far_out`; and the `combinations`, each with its `combination_ratio`.
        """
        return self._identified

    @functools.cached_property
    @in_float64
    def _identified(self) -> Identified:
        return identified(self.problem, self._affordable(_SCORED, self.unknowns.size))

    @in_float64
    def worth(self, of: str | int | None = None) -> Worth:
        """Rank the outputs without data by what one measurement would tell. It makes no runs.

        The estimate is that of a linear update, which is exact for a linear, Gaussian problem.

        Args:
            of: the name or label of a parameter, or the label or index of an output. By default,
                it is the mean over the simulator's parameters.

        Returns:
            A dict, best first, of the share of that variance which each measurement would remove.
            An output without a noise level is left out.
        """
        problem, names = self.problem, self.problem.names
        if not len(free := np.flatnonzero(~problem.measured & ~self._never_given)):
            raise ValueError("Every output has data. Put NaN in y for those to be ranked.")
        if not problem.has_noise_level[free].any():
            raise ValueError(NO_LEVEL.format(problem.listed(free)))
        latent = self._affordable(_SCORED, len(names) + self.unknowns.size)
        outputs, measurements = self._measured(np.random.default_rng(0), latent)
        labels = self.unknowns.labels
        own = [i for i, x in enumerate(labels) if x == of or x.startswith((f"{of}[", f"{of}."))]
        if own or of is None:
            targets = self.unknowns.physical_values(latent)[:, own or slice(problem.prior.size)]
        elif str(of) in names or isinstance(of, int | np.integer) and abs(of) < len(names):
            targets = outputs[:, [names.index(of) if isinstance(of, str) else of]]
        else:
            raise ValueError(f"{of!r} is neither a parameter nor an output.")
        if np.isnan(targets).any():
            raise ValueError(f"There are no draws of {of!r}: too few runs gave it.")
        free = free[np.isfinite(measurements[:, free]).all(axis=0)]
        return worth([names[i] for i in free], measurements[:, free], targets)

    @in_float64
    def _emulated_runs(self, random: np.random.Generator, latent: Array) -> np.ndarray:
        return widened(draw_runs(random, self._fit, latent), self.problem.without_forecasts()[1])

    @in_float64
    def forecast(self, key: Array, draws: int = 1000) -> Float[np.ndarray, "draws d"]:
        """Posterior draws of all the simulator's outputs, whether they have data or not.

        They lack the data's noise. They hold the emulator's error, which is drawn given what the
        observed outputs leave of the data. No run is made. Under a `Synthetic` likelihood, the
        outputs without data are those of the run that gave y, with their intrinsic noise.

        Args:
            key: a JAX random key.
            draws: how many, taken evenly from the chains.

        Returns:
            Shape (draws, d). An output that is NaN in every run is NaN.
        """
        everything = np.ones(self.problem.likelihood.size, bool)
        return self._forecast(generator(typed_key(key)), self._drawn(draws), everything)

    @in_float64
    def _forecast(
        self, random: np.random.Generator, latent: Array, wanted: np.ndarray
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
        random, wanted = np.random.default_rng(0), np.isin(np.arange(len(names)), shown)
        model = moment_columns(self._forecast(random, self._some_draws, wanted), None)
        intervals = ["–"] * count
        if self.problem.has_noise_level[shown].any():
            latent = self._affordable(_SUMMARISED, len(names))
            measured = moment_columns(self._measured(random, latent)[1][:, shown], None)
            intervals = _intervals(measured)
        title = "forecast" + f" ({count} of {len(unmeasured)})" * (count < len(unmeasured))
        return {
            title: [names[column] for column in shown],
            "model's mean": model["mean"],
            "its sd": model["sd"],
            "95% of the model's value": _intervals(model),
            "95% of a measurement": intervals,
            "emulator's share": [f"{share:.0%}" for share in self.emulator_share[shown]],
        }

    def forecast_remarks(self) -> list[str]:
        """The forecasts' own grade, and any that lack a noise level."""
        unmeasured = ~self.problem.measured & ~self._never_given
        if not unmeasured.any() or (check := self.forecast_check) is None:
            return []
        own = [fault.message for fault in check.faults if fault.kind == "forecast"]
        grade = f"The forecasts are {check.grade}"
        grade += ", as the posterior is." if not own else "."
        grade += " Their intervals allow for the emulator's error." * (check.grade == "cautious")
        blank = np.flatnonzero(unmeasured & ~self.problem.has_noise_level)
        return [grade, *own] + [NO_LEVEL.format(self.problem.listed(blank))] * bool(len(blank))

    @property
    def _never_given(self) -> np.ndarray:
        return np.all(np.isnan(self.runs.outputs), axis=0)

    def table(self, truth: PyTree = None) -> str:
        """The grade, the parameters, any forecasts, the cost and the verdict's reasons."""
        parts = ["\n".join([self.headline, *self.noted()]), super().table(truth)]
        if forecasts := self.forecast_columns():
            parts.append("\n".join([as_text(forecasts), *self.forecast_remarks()]))
        return "\n\n".join([*parts, "\n".join([*self.remarks(), *self.cost(), str(self.check)])])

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
            lines.append(f"Outputs [{abridged(unused)}] were left out: they are NaN in every run.")
        return lines

    def remarks(self) -> list[str]:
        """Remarks on the residuals, if there are enough to show a pattern; and on what is free."""
        return [str(self._patterns)] * bool(self._patterns) + self._identified.remarks()

    def noted(self) -> list[str]:
        return [f"Note: {note}" for note in self.notes]

    def _repr_html_(self) -> str:
        tables = super()._repr_html_() + (as_html(x) if (x := self.forecast_columns()) else "")
        lines = *self.forecast_remarks(), *self.remarks(), *self.cost()
        opening = tagged("p", *self.headline.splitlines(), *self.noted())
        return opening + tables + tagged("p", *lines, *str(self.check).splitlines())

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
        return super()._attributes() | check_attributes(self.check, self.n_runs)


def _intervals(moments: Columns) -> list[str]:
    return ["–" if x == "nan" else f"{x} to {y}" for x, y in zip(moments["2.5%"], moments["97.5%"])]
