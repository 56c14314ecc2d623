"""The problems of the scorecard, and how a result is judged on each."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import cesjax
from benchmarks import (
    constraints,
    ensembles,
    fields,
    forecasts,
    guides,
    hazards,
    high_dimension,
    populations,
    published,
    random_simulators,
    stragglers,
    wide,
)
from benchmarks.cases import Case
from benchmarks.catalogue import CATALOGUE, TABLES
from benchmarks.least_squares import laplace
from benchmarks.scoring import Score, covers, draws_of, score
from cesjax.adaptive.training import base_batch_size
from cesjax.stages.runs import best_fit

Run = Callable[..., cesjax.Result]  # as `cesjax.run`, with a seed in place of its key


class Outcome(NamedTuple):
    """One row: a problem and a seed."""

    runs: int
    batches: int | None  # None if it was not recorded
    error: list[float]  # a `Score`, or one number; the first entry is the one that is compared
    grade: str
    solved: bool  # whether the error is within the problem's own limit
    covers: bool = True
    grossly_wrong: bool = False
    seconds: float | None = None
    waited: float | None = None  # on a simulated cluster, in the times of a usual run

    @property
    def passed(self) -> bool:
        return self.solved and self.grade == "accurate"


class Trial(NamedTuple):
    title: str
    table: str | None  # the mark in the manual under which it is shown
    attempt: Callable[[Run, int], Outcome]
    seeds: int = 5
    public: bool = True  # whether it reads the public cases


def _outcome(result: cesjax.Result, error: object, *judgements: bool) -> Outcome:
    error, grade = np.atleast_1d(error).tolist(), result.check.grade
    return Outcome(result.n_runs, result.n_batches, error, grade, *judgements)


def _scored(result: cesjax.Result, case: Case, is_solved: Callable[[Score], bool]) -> Outcome:
    draws = case.comparable(draws_of(result))
    error, holds = score(draws, case.reference), covers(draws, case.reference) >= 0.75
    return _outcome(result, error, is_solved(error), holds, error.grossly_wrong)


def _against_reference(
    build: Callable[[], Case],
    budget: int,
    is_solved: Callable[[Score], bool] = Score.matches.fget,
    **options: int,
) -> Callable[[Run, int], Outcome]:
    def attempt(run: Run, seed: int) -> Outcome:
        case = _built(build)
        return _scored(run(seed, case.problem, budget, **options), case, is_solved)

    return attempt


@functools.lru_cache(maxsize=1)
def _built(build: Callable[..., object], *arguments: object) -> object:
    return build(*arguments)


def _by_least_squares(name: str, _: Run, seed: int) -> Outcome:
    case = _built(CATALOGUE[name].build)
    draws, runs, batches = laplace(case.problem, seed)
    error, holds = score(draws, case.reference), covers(draws, case.reference) >= 0.75
    return Outcome(runs, batches, [*error], "none", error.matches, holds, error.grossly_wrong)


def _hazard(run: Run, seed: int) -> Outcome:
    case, budget, _ = hazards.hazard(seed)
    try:
        return _scored(run(seed, case.problem, budget), case, Score.matches.fget)
    except cesjax.SimulatorError as refusal:  # nearly the whole prior fails
        return Outcome(len(refusal.runs), 1, [np.inf, 1, 1], "unreliable", False, False, True)


def _wide(name: str, run: Run, seed: int) -> Outcome:
    """The error is the best run's chi-square, less the least that is known."""
    problem, sd, best = _built(wide.MODELS[name])
    result = run(seed, problem, 3000)
    excess = np.nanmin(np.sum(((result.runs.outputs - problem.y) / sd) ** 2, axis=1)) - best
    return _outcome(result, excess, excess <= problem.prior.size)


def _boehm(run: Run, seed: int) -> Outcome:
    problem = published.boehm()
    result = run(seed, problem, 3000)
    fit = best_fit(problem, result.runs)
    best = problem.likelihood.log_prob(fit.outputs, fit.nuisance.mode)
    excess = 2 * float(published.BOEHM_BEST - best)
    return _outcome(result, excess, excess <= problem.prior.size)


def _misfit(run: Run, seed: int) -> Outcome:
    """Solved if the call stops early, and blames the model and not the budget."""
    problem, least = _built(published.well, 0.02)
    result = run(seed, problem, 400)
    kinds = {fault.kind for fault in result.check.faults}
    excess = np.nanmin(np.sum(problem.residuals(result.runs.outputs) ** 2, axis=1)) / least - 1
    is_blamed = "misfit" in kinds and not kinds & {"budget", "search"}
    return _outcome(result, excess, is_blamed and result.n_runs <= 250)


def _poisson64(run: Run, seed: int) -> Outcome:
    """The error is the median of the posterior means' relative errors."""
    problem, means = high_dimension.poisson64()
    result = run(seed, problem, 20_000)
    error = np.median(np.abs(draws_of(result).mean(axis=0) / means - 1))
    return _outcome(result, error, error <= 0.06)


def _field(name: str, budget: int, run: Run, seed: int) -> Outcome:
    result = run(seed, fields.aquifer(name), budget)
    error, ratio = fields.errors(name, result.samples)
    return _outcome(result, [error, ratio, ratio], Score(error, ratio, ratio).matches)


def _forecast(name: str, run: Run, seed: int) -> Outcome:
    """The error and the grade are those of the forecasts."""
    record, _, outputs = forecasts.with_reference(name)
    result = run(seed, record.problem, record.budget)
    draws = result.forecast(jax.random.key(seed), forecasts.DRAWS)[:, ~record.problem.measured]
    error, holds = forecasts.error_of(name, draws, outputs), covers(draws, outputs) >= 0.75
    outcome = _outcome(result, error, error.matches, holds, error.grossly_wrong)
    return outcome._replace(grade=result.forecast_check.grade)


def _finished(name: str, run: Run, seed: int) -> Outcome:
    """The error is the parameters' CRPS over the prior's. Any grade but the last counts."""
    ensemble = _built(ensembles.ENSEMBLES[name])
    problem = ensembles.problem_of(ensemble, ensembles.data_of(ensemble, seed))
    result = run(seed, problem, made=(ensemble.parameters, ensemble.outputs))
    truth = ensemble.true_parameters[seed]
    holds, _, ours, priors = ensembles.scores(draws_of(result), truth, ensemble.parameters)
    is_usable = result.check.grade != "unreliable"
    return _outcome(result, ours.sum() / priors.sum(), is_usable, holds.mean() >= 0.75)


def _guided(name: str, way: str, run: Run, seed: int) -> Outcome:
    """Only the fine model's runs are counted."""
    (case, coarse), options = _built(guides.PAIRS[name]), {}
    if way == "small":  # the batches that follow a guide's first
        options = {"batch_size": base_batch_size(coarse.prior.size) // 2}
    elif way != "alone":
        model = coarse if way == "guided" else guides.unrelated(coarse, seed)
        options = {"guide": run(100 + seed, model, 500)}
    return _scored(run(seed, case.problem, 500, **options), case, Score.matches.fget)


def _straggling(name: str, wait_for: float, one_sided: bool, run: Run, seed: int) -> Outcome:
    case = _built(CATALOGUE[name].build)
    with stragglers.Cluster() as cluster:
        problem = stragglers.on_cluster(case, cluster, seed, one_sided)
        result = run(seed, problem, 500, batch_size=stragglers.WORKERS, wait_for=wait_for)
    return _scored(result, case, Score.matches.fget)._replace(waited=cluster.now)


def _is_close(error: Score) -> bool:
    """A looser match, for references that are rough themselves."""
    return error.mean <= 0.25 and error.least_sd >= 0.8 and error.most_sd <= 1.25


def _trials() -> dict[str, Trial]:
    partial, trials = functools.partial, {}
    for table, entries in TABLES.items():
        for name, (title, build, budget, public) in entries.items():
            title += f", budget {budget:,}" * (budget != 500)
            trials[name] = Trial(title, table, _against_reference(build, budget), public=public)
    for name in ("lotka_volterra", "Rat42", "hymod", "sneyd"):
        title, build, budget, public = CATALOGUE[name]
        if name in ("lotka_volterra", "Rat42"):
            attempt = _against_reference(build, budget, batch_size=4)
            trials[f"{name}_by_fours"] = Trial(
                f"{title}, `batch_size=4`", "economy", attempt, 5, public
            )
        attempt = partial(_by_least_squares, name)
        trials[f"{name}_least_squares"] = Trial(
            f"{title}, least squares", "economy", attempt, 5, public
        )
    for name in constraints.MODELS:
        attempt = _against_reference(partial(constraints.case_of, name), 500)
        trials[name] = Trial(name, "constraints", attempt, public=False)
    for name in random_simulators.MODELS:
        attempt = _against_reference(partial(random_simulators.case_of, name), 1500, _is_close)
        trials[f"random_{name}"] = Trial(f"`{name}`", "random", attempt, public=False)
    for name in wide.MODELS:
        trials[f"wide_{name}"] = Trial(
            f"`{name}`", "wide", partial(_wide, name), 3, "sneyd" in name
        )
    trials["boehm"] = Trial("Boehm", "wide", _boehm, 1)
    trials["well"] = Trial("a well, with `noise_sd=0.02`", "misfit", _misfit, 3)
    for name, (title, build, budget) in high_dimension.LARGE.items():
        trials[name] = Trial(title, "large", _against_reference(build, budget), 2, False)
    trials["poisson64"] = Trial("poisson64", "poisson64", _poisson64, 1)
    for name in fields.AQUIFERS:
        for budget in fields.BUDGETS:
            attempt = partial(_field, name, budget)
            trials[f"{name}_{budget}"] = Trial(f"{name}, {budget}", None, attempt, 2, False)
    for name in forecasts.RECORDS:
        attempt, is_public = partial(_forecast, name), name not in forecasts.MADE_UP
        trials[f"{name}_forecast"] = Trial(name, "forecasts", attempt, 5, is_public)
    for name in ensembles.ENSEMBLES:
        trials[name] = Trial(name, None, partial(_finished, name), 30)
    attempt = _against_reference(populations.theophylline, 600)
    trials["theophylline"] = Trial("theophylline, 12 simulators", "populations", attempt)
    for count, budget, seeds in (12, 200, 5), (120, 400, 1):
        attempt = _against_reference(partial(populations.one_simulator, count), budget)
        title = f"{count} members, one simulator"
        trials[f"members_{count}"] = Trial(title, "populations", attempt, seeds, False)
    for name, title in guides.TITLES.items():
        for way, words in guides.WAYS.items():
            attempt, is_public = partial(_guided, name, way), name != "darcy"
            trials[f"{name}_{way}"] = Trial(f"{title}, {words}", "guides", attempt, 3, is_public)
    for cause in guides.CAUSES:
        name, title = f"mode_lost_by_{cause}", f"two modes, one lost by the guide's {cause}"
        trials[name] = Trial(title, "guides", partial(_guided, name, "guided"), 10, False)
    for name in ("lotka_volterra", "hymod"):
        title, _, _, is_public = CATALOGUE[name]
        for way, (words, *settings) in stragglers.WAYS.items():
            attempt = partial(_straggling, name, *settings)
            trials[f"{name}_{way}"] = Trial(
                f"{title}, {words}", "stragglers", attempt, 3, is_public
            )
    trials["hazards"] = Trial("hazards", None, _hazard, 200, False)
    return trials


TRIALS = _trials()

# One small problem of each kind that we claim to solve, and how many seeds it gets.
QUICK = {
    "BoxBOD": 2,
    "lotka_volterra": 2,
    "Rat42_by_fours": 2,
    "hymod": 1,
    "climate": 1,
    "two_modes": 2,
    "lynx_hare": 1,
    "lorenz63": 1,
    "coupled_15_8": 1,
    "influenza": 1,
    "sir": 1,
    "outliers": 1,
    "soil": 1,
    "random_ma2": 1,
    "wide_enzyme": 1,
    "well": 1,
    "long_signal": 1,
    "mound_400": 1,
    "climate_forecast": 1,
    "al5083_flyer": 1,
    "theophylline": 1,
    "lotka_volterra_guided": 1,
    "lotka_volterra_early": 1,
    "hazards": 5,
}
