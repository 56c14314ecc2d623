"""Confirming the runs of an earlier call, by making one of them again."""

import contextlib
from collections.abc import Generator, Sequence

import numpy as np
from scipy.special import fdtrc

from cesjax._base.errors import SimulatorError
from cesjax._base.tracing import Array
from cesjax.likelihoods.problem import Problem
from cesjax.likelihoods.simulators import absurd
from cesjax.stages.runners import Outcome, Repeat, Runner
from cesjax.stages.runs import Runs, best_fit

_NEGLIGIBLE = 0.1  # in noise sd, over all outputs: it can move a posterior by no more sd than that
_NEAR_SHARE = 0.25  # of the runs: those that fit best
_BY_CHANCE = 5e-4  # how often a simulator's own noise is taken for a change, at each of two tests
_ROUNDING = 1e-5  # of an output that does not vary
# Further repeats show that noise. Each goes this share of the way to another run, which is nothing
# to a smooth simulator, and lets a chaotic one diverge. The first alone settles most changes.
_OFFSETS = np.array([1e-5]), np.linspace(1e-4, 1e-3, 6)


class Confirmation:
    """Withholds new runs until a repeat of an `old` one shows the simulator to be unchanged."""

    def __init__(self, problem: Problem, old: Runs) -> None:
        self.problem, self.old = problem.observing(old.outputs), old
        self.is_due = problem.simulator is not None and not old.failed.all()

    def stream(
        self, runner: Runner, key: Array, latent: Array, batch: int, members: Sequence[int]
    ) -> Generator[Outcome, None, None]:
        """`runner.stream`, with the repeat beside that batch if it is still due."""
        if not self.is_due:
            return runner.stream(key, latent, batch, members)
        test = _Test(self.problem, self.old)
        outcomes = runner.stream(key, latent, batch, members, test.repeats(np.zeros(1)))

        def confirmed(outcomes: Generator[Outcome, None, None]) -> Generator[Outcome, None, None]:
            held = []
            with contextlib.closing(outcomes):
                while (outcome := next(outcomes)).member >= 0:
                    held.append(outcome)
                test.require_same(runner, key, outcome)
                self.is_due = False
                yield from held
                yield from outcomes

        return confirmed(outcomes)

    def settle(self, runner: Runner, key: Array) -> None:
        """Make the repeat alone, when there is no batch to take it."""
        list(self.stream(runner, key, self.old.latent[:0], 0, []))


class _Test:
    """One old run, and the scale on which a repeat of it is compared."""

    def __init__(self, problem: Problem, old: Runs, is_second: bool = False) -> None:
        self.problem, self.old, self.is_second, runs = problem, old, is_second, old[~old.failed]
        if (has_seed := runs.seeds_or_zeros != 0).any():
            runs = runs[has_seed]
        elif getattr(problem.simulator, "init", None):  # later states cannot be made again
            runs = runs[runs.batch == runs.batch[0]]
        best = best_fit(problem, runs)
        self.near = runs[np.argsort(best.excess)[: max(2, int(_NEAR_SHARE * len(runs)))]]
        outputs = np.ma.masked_where(absurd(self.near.outputs), self.near.outputs)
        outputs = np.ma.masked_invalid(outputs)
        # The best run may hide a change, as x = 0 hides a factor on x. So may an output of zero.
        order = np.argsort(np.count_nonzero(outputs.filled(0), axis=1), kind="stable")
        self.run = self.near[order[-2:][0 if is_second else -1]]
        # An output without a stated noise is measured by how much the runs differ in it.
        self.noise = None if problem.is_synthetic else best.noise
        unit = np.ma.maximum(outputs.std(axis=0), _ROUNDING * abs(outputs).max(axis=0)).filled(0)
        has_noise = problem.likelihood.observed & (self.noise is not None)
        self.unit = np.where(has_noise, np.inf, np.where(unit > 0, unit, _ROUNDING))

    def repeats(self, offsets: np.ndarray) -> list[Repeat]:
        latent, seed = self.run.latent, self.run.seeds_or_zeros[0]
        other = self.near.latent[np.abs(self.near.latent - latent).sum(axis=1).argmax()]
        points = self.problem.backtracked(latent + offsets[:, None] * (other - latent), latent)
        # Where its seed is not known, each repeat gets another.
        return [Repeat(x, seed or 1 + int(1e6 * offset)) for x, offset in zip(points, offsets)]

    def require_same(self, runner: Runner, key: Array, first: Outcome) -> None:
        made = [first]
        for offsets in *_OFFSETS, None:
            gaps = self._gaps(made)
            if len(gaps) and np.linalg.norm(gaps[0]) <= _NEGLIGIBLE:
                return
            chance = _chance(gaps)
            if offsets is None or chance < _BY_CHANCE:
                break
            made += runner.stream(key, self.run.latent[:0], 0, [], self.repeats(offsets))
        if chance >= _BY_CHANCE:
            return
        # Under noise with heavy tails or two modes, one run in thirty is that far off by chance.
        if offsets is None and not (np.isnan(chance) or self.is_second):
            second = _Test(self.problem, self.old, is_second=True)
            (first,) = runner.stream(key, self.run.latent[:0], 0, [], second.repeats(np.zeros(1)))
            return second.require_same(runner, key, first)
        raise SimulatorError(self._refusal(made), self.old)

    def _gaps(self, made: list[Outcome]) -> np.ndarray:
        """The scaled differences of the repeats that worked from the old run, a row for each."""
        gaps = np.array([outcome.output for outcome in made]) - self.run.outputs
        gaps = gaps[np.isfinite(gaps[:, self.problem.likelihood.observed]).all(axis=1)]
        gaps = np.where(np.isfinite(gaps), gaps, 0)
        whitened = 0 if self.noise is None or not len(gaps) else self.noise.whiten(gaps)
        return np.clip(whitened + gaps / self.unit, -1e50, 1e50)

    def _refusal(self, made: list[Outcome]) -> str:
        then, now = self.run.outputs[0], made[0].output
        gaps = self._gaps(made[:1])
        shown = np.sort(np.argsort(-abs(gaps[0]))[:5]) if len(gaps) else np.arange(len(then))[:5]
        names = self.problem.names

        def listed(values: Array) -> str:
            return ", ".join(f"[{names[i]}] {values[i]:.9g}" for i in shown)

        return (
            f"The simulator has changed since the earlier runs were made. At "
            f"{self.run.parameters!s:.300} it gave {listed(then)}, and now "
            + (f"it fails: {made[0].error}" if made[0].error else f"it gives {listed(now)}")
            + ".\nThose runs are kept, and none was added. Undo the change, or start afresh in "
            "another directory, where guide= can take the earlier result. If the change does not "
            "matter, pass confirm=False, or --no-confirm on the command line."
        )


def _chance(gaps: np.ndarray) -> float:
    """The p-value, by an F test, of the repeats' mean distance from the old run.

    It is NaN if the repeats are all equal, as two runs that give counts may be by chance.
    """
    if len(gaps) < 2 or (gaps == gaps[0]).all():
        return np.nan
    count, mean = len(gaps), gaps.mean(axis=0)
    gram = (gaps - mean) @ (gaps - mean).T / (count - 1)
    freedom = np.trace(gram) ** 2 / np.sum(gram**2)  # Satterthwaite's
    ratio = mean @ mean / (1 + 1 / count) / np.trace(gram)
    return float(fdtrc(freedom, freedom * (count - 1), ratio))
