"""Runs, errors and honesty of cesjax.run with default settings: python -m benchmarks.accuracy"""

import argparse
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cesjax
from benchmarks import cases
from benchmarks.catalogue import CATALOGUE
from benchmarks.generated import KINDS, generated_case
from benchmarks.scoring import Score, draws_of, print_table, score

SEEDS = 5


class Outcome(NamedTuple):
    runs: int
    batches: int
    passed: bool
    score: Score


def attempt(name: str, case: cases.Case, seed: int, budget: int) -> Outcome:
    try:
        result = cesjax.run(jax.random.key(seed), case.problem, budget)
    except cesjax.SimulatorError as refusal:  # nearly the whole prior fails: scored as wrong
        print(name, f"seed {seed}:", refusal, file=sys.stderr)
        return Outcome(len(refusal.runs), 1, False, Score(np.inf, 1, 1))
    error = score(case.comparable(draws_of(result)), case.reference)
    outcome = Outcome(result.n_runs, result.n_batches, result.check.passed, error)
    reasons = [reason.split(". ")[0] for reason in result.check.reasons]
    print(name, f"seed {seed}:", *outcome, *reasons, file=sys.stderr, flush=True)
    return outcome


HEADER = [
    "problem",
    "tries",
    "median runs",
    "most batches",
    "match",
    "match and pass",
    "grossly wrong",
    "passed and grossly wrong",
    "worst mean, sd",
]


def summary(name: str, outcomes: list[Outcome]) -> list[object]:
    runs, batches, passed, scores = map(np.array, zip(*outcomes))
    matches = np.array([outcome.score.matches for outcome in outcomes])
    wrong = np.array([outcome.score.grossly_wrong for outcome in outcomes])
    counts = [int(x.sum()) for x in (matches, matches & passed, wrong, wrong & passed)]
    worst = Score(scores[:, 0].max(), scores[:, 1].min(), scores[:, 2].max())
    return [name, len(outcomes), f"{np.median(runs):.0f}", batches.max(), *counts, worst]


def reference_problems(names: list[str]) -> None:
    """Each at its budget, and again at a fifth and at a half of the runs that it needed."""
    rows, starved = [], []
    for name in names:
        entry = CATALOGUE[name]
        if entry.public and not cases.available():
            print(name, cases.MISSING, file=sys.stderr)
            continue
        case = entry.build()
        outcomes = [attempt(name, case, seed, entry.budget) for seed in range(SEEDS)]
        rows.append(summary(name, outcomes))
        needed = min(np.median([outcome.runs for outcome in outcomes]), 300)
        for seed, share in enumerate([0.2, 0.5], SEEDS):
            budget = max(int(share * needed), case.problem.prior.size + 4)
            starved.append(attempt(f"{name} (budget {budget})", case, seed, budget))
        jax.clear_caches()
    if rows:
        print_table(HEADER, [*rows, summary("too small a budget", starved)])


def generated_problems() -> None:
    """Eight with two parameters and five with five, of each kind."""
    rows, everything = [], []
    for kind in KINDS:
        budget = 500 if kind == "noisy" else 250
        outcomes = [
            attempt(kind, generated_case(kind, seed, 2 if seed < 8 else 5), seed, budget)
            for seed in range(13)
        ]
        rows.append(summary(kind, outcomes))
        everything += outcomes
    print_table(HEADER, [*rows, summary("all", everything)])


def coverage(data_sets: int = 100) -> None:
    """A damped oscillation, with its parameters drawn from their prior."""
    times, random = np.linspace(0.2, 3, 10), np.random.default_rng(0)
    prior = {
        "amplitude": cesjax.LogNormal(0, 0.4),
        "decay": cesjax.LogNormal(-0.7, 0.5),
        "frequency": cesjax.Uniform(1, 3),
    }

    def simulator(p: dict[str, jax.Array]) -> jax.Array:
        return p["amplitude"] * jnp.exp(-p["decay"] * times) * jnp.cos(p["frequency"] * times)

    ranks, passed = [], 0
    for seed in range(data_sets):
        truth = [random.lognormal(0, 0.4), random.lognormal(-0.7, 0.5), random.uniform(1, 3)]
        y = simulator(dict(zip(prior, truth))) + 0.05 * random.standard_normal(len(times))
        result = cesjax.run(
            jax.random.key(seed), cesjax.Problem(simulator, prior, y, noise_sd=0.05)
        )
        ranks.append(np.mean(draws_of(result) < truth, axis=0))
        passed += result.check.passed
    rows = [
        [f"{level:.0%}", f"± {2 * np.sqrt(level * (1 - level) / data_sets):.0%}"]
        + [f"{share:.0%}" for share in np.mean(np.abs(np.array(ranks) - 0.5) < level / 2, axis=0)]
        for level in (0.5, 0.9)
    ]
    print_table(["interval", "two standard errors", *prior], rows)
    print(f"\n{passed} of {data_sets} passed their check; all are counted.")


def main() -> None:
    parts = [*CATALOGUE, "generated", "coverage"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    chosen = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cesjax.CheckWarning)
    reference_problems([name for name in chosen if name in CATALOGUE])
    if "generated" in chosen:
        generated_problems()
    if "coverage" in chosen:
        coverage()


if __name__ == "__main__":
    main()
