"""How well `run` does, beside a stored baseline: python -m benchmarks.scorecard

It exits with an error if a problem has become worse.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np

import cesjax
from benchmarks import cases, hazards
from benchmarks.resuming import is_publishing, parse_and_resume, published_rows, rows_of
from benchmarks.scoring import Score
from benchmarks.tables import print_table
from benchmarks.trials import QUICK, TRIALS, Outcome

saved = rows_of("scorecard")
GRADES = "accurate", "cautious", "unreliable"
_HEADER = ["problem", "median runs", "most batches", "solved", " / ".join(GRADES), "worst error"]
_MOST_GROWTH = 1.5  # of the runs, and of the error of a problem that is not solved
_SEEDS_PER_LAPSE = 30  # among many seeds, chance alone changes a few rows


def measure(name: str, seed: int) -> Outcome:
    """One row. Its seconds leave out the reference, and include any compilation."""
    seconds = None

    def run(
        seed: int, problem: cesjax.Problem, *budget: int, made: tuple = (), **options: int
    ) -> cesjax.Result:
        """`run`; or `from_runs`, on runs that are already `made`."""
        nonlocal seconds
        call, start = cesjax.from_runs if made else cesjax.run, time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=cesjax.CheckWarning):
            result = call(jax.random.key(seed), problem, *budget, *made, **options)
        seconds = time.perf_counter() - start
        faults = (f"{fault.kind} {fault.value:.2g}" for fault in result.check.faults)
        print(f"{name}, seed {seed}:", result.n_runs, *faults, file=sys.stderr, flush=True)
        return result

    return TRIALS[name].attempt(run, seed)._replace(seconds=seconds)


def outcomes_of(name: str, seeds: int) -> list[Outcome]:
    return [Outcome(*saved(f"{name}, seed {x}", measure, name, x)) for x in range(seeds)]


def baseline_of(name: str, seeds: int) -> list[Outcome]:
    rows = (published_rows().get(f"scorecard: {name}, seed {x}") for x in range(seeds))
    return [Outcome(*row) for row in rows if row]


def regressions(new: list[Outcome], old: list[Outcome]) -> list[str]:
    """How a problem has become worse. Seeds are pooled, since any change alters the draws."""

    def gain(test: Callable[[Outcome], bool]) -> int:
        return sum(map(test, new)) - sum(map(test, old))

    def error(outcomes: list[Outcome]) -> float:
        return np.median([x.error[0] for x in outcomes])

    new, slack = new[: len(old)], len(old) // _SEEDS_PER_LAPSE
    is_unsolved = not all(x.solved for x in new)
    found = {
        "solved less often": gain(lambda x: x.solved) < -slack,
        "passes less often": gain(lambda x: x.passed) < -slack,
        "wrong, yet accurate": gain(lambda x: x.grossly_wrong and x.grade == "accurate") > 0,
        "cautious, yet no cover": gain(lambda x: x.grade == "cautious" and not x.covers) > slack,
        "more runs": bool(old) and runs_ratio(new, old) > _MOST_GROWTH,
        "larger error": is_unsolved and error(new) > _MOST_GROWTH * error(old),
    }
    return [text for text, is_worse in found.items() if is_worse]


def runs_ratio(new: list[Outcome], old: list[Outcome]) -> float:
    """The geometric mean of the ratios of runs."""
    return float(np.exp(np.mean([np.log(x.runs / y.runs) for x, y in zip(new, old)])))


def _error(values: list[float]) -> str:
    return str(Score(*values)) if len(values) == 3 else f"{values[0]:.3g}"


def _cells(outcome: Outcome) -> list[str]:
    seconds = "–" if outcome.seconds is None else f"{outcome.seconds:.0f}"
    error = _error(outcome.error) + " ✗" * (not outcome.solved)
    return [str(outcome.runs), str(outcome.batches or "–"), error, outcome.grade, seconds]


def _print_rows(found: dict[str, list[Outcome]]) -> None:
    rows = []
    for name, outcomes in found.items():
        old = [*map(_cells, baseline_of(name, len(outcomes))), *[["–"] * 5] * len(outcomes)]
        for seed, outcome in enumerate(outcomes):
            rows.append([name, seed, *map("{} ({})".format, _cells(outcome), old[seed])])
    print("\nThe baseline is in brackets, and ✗ marks an error beyond the problem's limit.")
    print_table(None, ["problem", "seed", "runs", "batches", "error", "grade", "seconds"], rows)


def _summary(name: str, outcomes: list[Outcome]) -> list[object]:
    errors = [x.error for x in outcomes]
    grades = [sum(x.grade == grade for x in outcomes) for grade in GRADES]
    return [
        TRIALS[name].title,
        round(np.median([x.runs for x in outcomes])),
        max(x.batches or 0 for x in outcomes) or "–",
        f"{sum(x.solved for x in outcomes)} of {len(outcomes)}",
        " / ".join(map(str, grades)) if any(grades) else "–",
        _error(Score.worst(errors) if len(errors[0]) == 3 else max(errors)),
        *([f"{np.mean([x.waited for x in outcomes]):.0f}"] if outcomes[0].waited else []),
    ]


def _print_summaries(found: dict[str, list[Outcome]]) -> None:
    for table in filter(None, dict.fromkeys(TRIALS[name].table for name in found)):
        rows = [_summary(*row) for row in found.items() if TRIALS[row[0]].table == table]
        print_table(table, [*_HEADER, "mean time"][: len(rows[0])], rows)


def _print_hazards(table: str, outcomes: list[Outcome]) -> None:
    rows = []
    for grade in GRADES:
        graded = [(x, hazards.is_sound(i)) for i, x in enumerate(outcomes) if x.grade == grade]
        counts = [(1, x.solved, x.solved and ok, x.covers, x.grossly_wrong) for x, ok in graded]
        worst = max((x.error[0] for x, _ in graded), default=np.inf)
        totals = np.reshape(counts, (-1, 5)).sum(axis=0).astype(int)
        rows.append([grade, *totals, f"{worst:.2f}" if worst < np.inf else "–"])
    header = ["grade", "results", "match", "of which sound", "cover", "grossly wrong", "worst mean"]
    print_table(table, header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="every problem and seed")
    parser.add_argument("--only", choices=TRIALS, nargs="+", metavar="NAME")
    parser.add_argument("--seeds", type=int, help="the most for each problem")
    options = parse_and_resume(parser)
    jax.config.update("jax_enable_x64", True)
    is_full = options.full or is_publishing()
    wanted = {x: TRIALS[x].seeds for x in options.only or [*TRIALS] * is_full} or QUICK
    found = {}
    for name, seeds in wanted.items():
        if TRIALS[name].public and not cases.available():
            print(name, cases.MISSING, file=sys.stderr)
            continue
        found[name] = outcomes_of(name, min(seeds, options.seeds or seeds))
        jax.clear_caches()
    (_print_summaries if is_publishing() else _print_rows)(found)
    if "hazards" in found:
        _print_hazards("hazards", found["hazards"])
    pairs = {name: (new, baseline_of(name, len(new))) for name, new in found.items()}
    if ratios := [runs_ratio(*pair) for pair in pairs.values() if pair[1]]:
        print(f"\nRuns, as a geometric mean: {np.exp(np.log(ratios).mean()):.2f} of the baseline.")
    worse = {name: regressions(*pair) for name, pair in pairs.items() if pair[1]}
    if lines := [f"{name} is worse: {'; '.join(ways)}." for name, ways in worse.items() if ways]:
        sys.exit("\n".join(lines))


if __name__ == "__main__":
    main()
