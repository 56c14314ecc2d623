"""`run` for a population: a run log for each group that shares its runs, and pooled rounds."""

import contextlib
import dataclasses
import itertools
import os
import pickle
from collections.abc import Iterable

import numpy as np
from tqdm import tqdm

from cesjax._base.arguments import check_count, check_instance
from cesjax._base.compiling import over_rows
from cesjax._base.devices import on_cpu
from cesjax._base.random import fold_in, split, typed_key
from cesjax._base.tracing import Array
from cesjax.adaptive.design import Schedule
from cesjax.adaptive.draws import Draws, Surrogate, final_draws
from cesjax.adaptive.log import History, Memory, Plan, Role
from cesjax.adaptive.method import CES
from cesjax.adaptive.pooled import Group, PooledPosterior, PooledRound, pooled_round
from cesjax.adaptive.population import PopulationResult, pooled_check
from cesjax.adaptive.reasons import MESSAGES
from cesjax.adaptive.result import Result
from cesjax.adaptive.round import Round
from cesjax.adaptive.verdict import Check, Fault, Measures
from cesjax.drivers.conclusion import as_result
from cesjax.drivers.loop import Launcher, Loop
from cesjax.drivers.run_log import RunLog
from cesjax.emulators import GaussianProcess
from cesjax.emulators.spectral_ridge import MOST_IN_KERNEL
from cesjax.io.descriptions import describe
from cesjax.io.directory import RunDirectory, differences, locked
from cesjax.io.files import write_atomically
from cesjax.likelihoods.population import Hierarchy, Population, covering
from cesjax.likelihoods.problem import Problem
from cesjax.priors.distributions import LogNormal, Normal
from cesjax.priors.prior import Prior
from cesjax.priors.product import Product
from cesjax.samplers import HMC
from cesjax.samplers.chains import Chains, mixing
from cesjax.samplers.hmc import StandardisedHMC
from cesjax.stages.runs import handing_back

_DRAWS = 2048
_WITHIN_ONE_SD = 0.683
_FAR = 3.0  # times the sd of latent draws that show how far a population can reach

RESULT = "population.pkl"

_POOLED = Fault("population", 1.0, 0.0, "It is pooled with members whose check did not pass.")


class Coordinates:
    """The members' parameters, or their logarithms, less a centre and over a scale.

    They reach wherever the population can, as a member's own prior need not. The run logs keep runs
    without the centre and the scale, which follow the population from round to round.
    """

    def __init__(self, population: Population, model: Hierarchy) -> None:
        self.model, self.first = model, population.first
        priors = [problem.prior for problem in population.problems.values()]
        hyper = np.random.default_rng(1).standard_normal((_DRAWS, model.hyperprior.size))
        far = self.drawn(_FAR * hyper, _FAR)
        self.bounds = np.fmin.reduce(far), np.fmax.reduce(far)
        least = np.min([self.bounds[0], *(prior.extremes()[0] for prior in priors)], axis=0)
        edges = priors[0].product.edges
        self.is_log = np.repeat(np.minimum.reduceat(least, edges[:-1]) >= 0, np.diff(edges))
        self.follow_priors(priors)

    def drawn(self, hyper: np.ndarray, sd: float = 1.0) -> np.ndarray:
        """The parameters of a new member at each of these latent hyperparameters."""
        scores = np.random.default_rng(0).normal(0, sd, (len(hyper), self.model.unknowns.size))
        return over_rows(_new_member, self.model, hyper, scores)[:, : self.first.prior.size]

    def plain(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.is_log, np.log(values), values)

    def follow(self, values: np.ndarray) -> None:
        """Centre on these draws, with a scale that keeps even a minor mode within reach."""
        self.centre = np.nanmedian(plain := self.plain(values), axis=0)
        usual, most = np.nanquantile(abs(plain - self.centre), [_WITHIN_ONE_SD, 0.99], axis=0)
        self.scale = np.where(most > 0, np.maximum(usual, most / _FAR), 1.0)

    def follow_priors(self, priors: Iterable[Prior]) -> None:
        latent = np.random.default_rng(0).standard_normal((128, len(self.is_log)))
        self.follow(np.vstack([prior.physical_values(latent) for prior in priors]))

    def problem(self, problem: Problem, is_scaled: bool = True) -> Problem:
        """The problem with a prior that is N(0, I) in these coordinates."""
        prior, moments = problem.prior, (self.centre, self.scale) if is_scaled else (0.0, 1.0)
        parts = (
            np.split(x, prior.product.edges[1:-1])
            for x in np.broadcast_arrays(self.is_log, *moments)
        )
        dists = [
            (LogNormal if is_log.all() else Normal)(centre.reshape(shape), scale.reshape(shape))
            for shape, is_log, centre, scale in zip(prior.product.shapes, *parts)
        ]
        return problem.but(prior=prior.but(product=Product.of(dists)))

    def allowed(self, latent: np.ndarray) -> np.ndarray:
        """Convert a round's points to the run logs' coordinates, clipped to the population."""
        return np.clip(self.centre + self.scale * latent, *map(self.plain, self.bounds))


def _new_member(model: Hierarchy, hyper: Array, scores: Array) -> Array:
    return model.values(hyper, model.unknowns, scores)


class PopulationLoop:
    """The loop of `run` for a population. The arguments are those of `run`."""

    def __init__(
        self,
        key: Array,
        population: Population,
        method: CES,
        budget: int,
        batch_size: int | None,
        directory: str | os.PathLike[str] | None,
    ) -> None:
        check_count("budget", budget)
        self.key, self.population, self.method = typed_key(key), population, method
        self.budget, self.size = budget, population.first.prior.size
        self.regressor = method.emulator or GaussianProcess()
        if self.size > MOST_IN_KERNEL or not self.regressor.is_traceable:
            raise ValueError(
                f"Members need a traceable emulator, and at most {MOST_IN_KERNEL} parameters."
            )
        if any(problem.simulator is None for problem in population.problems.values()):
            raise ValueError("Every member of a population needs its simulator.")
        self.model, self.groups = population.hierarchy(), population.groups()
        self.coordinates = Coordinates(population, self.model)
        self.store = None if directory is None else RunDirectory(directory)
        self.members = [[population.problems[name] for name in group] for group in self.groups]
        self.loops = [
            Loop(
                fold_in(self.key, 2 * index),
                self.coordinates.problem(covering(members), is_scaled=False),
                method,
                budget,
                batch_size,
                None if directory is None else os.path.join(directory, f"group_{index:03d}"),
            )
            for index, members in enumerate(self.members)
        ]
        if budget < (least := len(self.loops) * self.regressor.least_runs(self.size)):
            raise ValueError(
                f"A budget of {budget} is too small to start: {len(self.loops)} simulators need at "
                f"least {least} runs, and usually {4 * len(self.loops) * self.loops[0].base_size}."
            )

    def resume(self, earlier: PopulationResult) -> None:
        check_instance("resume", earlier, PopulationResult)
        if list(earlier.named) != list(self.population.problems):
            raise ValueError("resume is the result of a population with other members.")
        for name, problem in self.population.problems.items():
            old = earlier.named[name].problem
            if differences(describe(old), describe(problem.but(prior=old.prior))):
                raise ValueError(f"resume has another y or noise for member {name!r}.")
        for loop, group in zip(self.loops, self.groups):
            history = earlier.named[group[0]].history
            loop.run_log.history = history._replace(runs=history.runs.under(loop.problem))
        self.coordinates.follow_priors([old.prior])

    def complete(self, progress: bool, confirm: bool) -> PopulationResult:
        with contextlib.ExitStack() as stack:
            if self.store is not None:
                if (self.store.path / "cesjax.json").exists():
                    raise ValueError(f"{self.store.path} holds the runs of a single problem.")
                stack.enter_context(locked(self.store.path))
                if saved := self.store.read("coordinates"):
                    self.coordinates.centre = saved["centre"]
                    self.coordinates.scale = saved["scale"]
            run_logs = [stack.enter_context(loop.opened()) for loop in self.loops]
            if (begun := sum(run_log.planned for run_log in run_logs)) > self.budget:
                raise ValueError(f"budget must be at least the {begun} runs already made or begun.")
            stack.enter_context(
                handing_back(lambda: {x[0]: y.told.runs for x, y in zip(self.groups, run_logs)})
            )
            earlier = [run_log.spent for run_log in run_logs]
            bar = tqdm(total=self.budget, initial=sum(earlier), unit="run", disable=not progress)
            stack.enter_context(bar)
            launchers = [
                stack.enter_context(contextlib.closing(Launcher(*pair, bar.update, confirm)))
                for pair in zip(self.loops, run_logs)
            ]
            while True:
                for launcher in launchers:
                    launcher.collect()
                if (result := self._advance(run_logs, earlier)) is not None:
                    break
            for launcher in launchers:
                launcher.settle()
            if self.store is not None:
                write_atomically(self.store.path / RESULT, pickle.dumps(result))
            return result

    @on_cpu()
    def _advance(self, run_logs: list[RunLog], earlier: list[int]) -> PopulationResult | None:
        """Begin a batch for the groups that need one, or conclude."""
        spent, coordinates = sum(run_log.spent for run_log in run_logs), self.coordinates
        keys, left = split(fold_in(self.key, 2 * spent + 1), 3), self.budget - spent
        batches = [
            self._first_runs(fold_in(keys[0], index), index)
            if loop.needs_prior_runs(run_log.history.runs, left, run_log.spent == before)
            else np.zeros((0, self.size))
            for index, (loop, run_log, before) in enumerate(zip(self.loops, run_logs, earlier))
        ]
        role = Role.PRIOR
        if not any(map(len, batches)):
            groups = [self._group(*x, left) for x in zip(self.loops, self.members, run_logs)]
            methods = self.method.calibrator, self.regressor
            last = pooled_round(keys[1], self.model, self.population.is_common, groups, *methods)
            batches = [coordinates.allowed(_batch(*x)) for x in zip(groups, last.rounds)]
            if not any(map(len, batches)):
                return self._concluded(keys[2], run_logs, groups, last)
            role, hyper = Role.DESIGN, last.particles[:, : self.model.hyperprior.size]
            coordinates.follow(coordinates.drawn(hyper))
            if self.store is not None:
                saved = {"centre": coordinates.centre, "scale": coordinates.scale}
                self.store.write("coordinates", saved)
        turns = sorted((row, index) for index, x in enumerate(batches) for row in range(len(x)))
        counts = np.bincount([index for _, index in turns[:left]], minlength=len(run_logs))
        for run_log, points, count in zip(run_logs, batches, counts):
            if count:
                run_log.begin(Plan.of(points[:count], role), Memory())
        return None

    def _first_runs(self, key: Array, index: int) -> np.ndarray:
        """Draws from the own prior of each of a group's members in turn."""
        loop, members = self.loops[index], self.members[index]
        latent = loop.prior_batch(key, count := loop.batch_size or loop.base_size, count).latent
        values = [x.prior.physical_values(u) for u, x in zip(latent, itertools.cycle(members))]
        return self.coordinates.plain(np.array(values))

    def _group(self, loop: Loop, members: list[Problem], run_log: RunLog, left: int) -> Group:
        coordinates, runs = self.coordinates, run_log.history.runs
        problem, *members = (
            coordinates.problem(x.observing(runs.outputs)).but(simulator=None, labels=None)
            for x in (loop.problem, *members)
        )
        latent = (runs.latent - coordinates.centre) / coordinates.scale
        runs = dataclasses.replace(runs, prior=problem.prior, latent=latent)
        schedule = Schedule.of(self.size, len(runs) + left, loop.batch_size)
        return Group(problem, members, runs, schedule)

    def _concluded(
        self, key: Array, run_logs: list[RunLog], groups: list[Group], last: PooledRound
    ) -> PopulationResult:
        hyperprior, problems = self.model.hyperprior, self.population.problems
        surrogate = Surrogate(last.density, last.particles, None, Measures())
        sampler = StandardisedHMC(leading=hyperprior.size)
        chains, rhat, ess, mixed = final_draws(key, surrogate, sampler, self.method.effective_draws)
        *shape, width = chains.positions.shape
        vectors, members = chains.positions.reshape(-1, width), {}
        latent = over_rows(PooledPosterior.members, last.density, vectors)
        each = iter(np.moveaxis(latent.reshape(*shape, len(problems), -1), 2, 0))
        for names, run_log, group, rounds in zip(self.groups, run_logs, groups, last.rounds):
            history = run_log.history._replace(runs=group.runs)
            for name, own in zip(names, rounds):
                measures = own.measures._replace(mixing=mixed.mixing, sampler=mixed.sampler)
                draws = Chains(positions := next(each), chains.acceptance_rate)
                found = Draws(draws, *mixing(positions), measures._replace(budget=0.0))
                members[name] = self._member(key, problems[name], history, own, found)
        check = pooled_check({name: members[name].check for name in problems})
        spent = sum(run_log.spent for run_log in run_logs)
        if any(own.measures.budget for rounds in last.rounds for own in rounds):
            fault = Fault("budget", 1.0, 0.0, MESSAGES["budget"].format(spent=spent))
            check = dataclasses.replace(check, faults=(*check.faults, fault))
        members = {name: _within(members[name], check) for name in problems}
        return PopulationResult(
            unknowns=hyperprior,
            latent=chains.positions[..., : hyperprior.size],
            rhat=hyperprior.unflatten(rhat[: hyperprior.size]),
            ess=hyperprior.unflatten(1.0 * ess[: hyperprior.size]),
            acceptance_rate=float(chains.acceptance_rate),
            log_evidence=None,
            members=members if self.population.is_named else list(members.values()),
            check=check,
            n_runs=spent,
            n_batches=max(run_log.batches for run_log in run_logs),
            n_failed=sum(int(run_log.history.runs.failed.sum()) for run_log in run_logs),
        )

    def _member(
        self, key: Array, problem: Problem, history: History, last: Round, found: Draws
    ) -> Result:
        """One member's `Result`. It fits its own emulator, since the round's has forecasts."""
        problem, columns = self.coordinates.problem(problem), problem.without_forecasts()[1]
        outputs, residuals = (x[..., columns] for x in last.misfit[:2])
        last = last._replace(misfit=last.misfit._replace(outputs=outputs, residuals=residuals))
        sampled = found, last.fit.density, HMC(), self.method.effective_draws
        return dataclasses.replace(as_result(key, problem, history, last, *sampled), emulation=None)


def _batch(group: Group, rounds: list[Round]) -> np.ndarray:
    """A group's next batch: the points of the members that need runs, taken in turn."""
    wanted = [own.points[: own.batch_size] for own in rounds if own.batch_size]
    turns = [x for row in itertools.zip_longest(*wanted) for x in row if x is not None]
    grown = max(map(len, wanted), default=0) * len(wanted) // len(rounds)
    count = max(2 * min(len(wanted), len(group.runs)), grown, group.schedule.base_size)
    return np.reshape(turns[: group.schedule.batch_size or count], (-1, group.problem.prior.size))


def _within(member: Result, whole: Check) -> Result:
    """The member's result, with its grade lowered to that of the `whole` population."""
    if member.check.grade == whole.grade:
        return member
    return dataclasses.replace(
        member, check=Check((*member.check.faults, _POOLED), whole.intervals_hold)
    )
