"""How a batch of runs gets made."""

from pathlib import Path

from cesjax.execution.dispatch import ExternalRunner
from cesjax.execution.runner import Runner
from cesjax.execution.vectorised import VectorisedRunner
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import External, Simulator


def runner_for(problem: Problem, root: Path | None = None, unit: int | None = None) -> Runner:
    """A runner for the problem's simulator. Make one for each call, since that may change."""
    simulator, shape = _simulator(problem), (problem.likelihood.size,)
    if isinstance(simulator, External):
        return ExternalRunner(simulator, problem, root)
    return VectorisedRunner(simulator.afresh(problem.prior), problem.prior, shape, unit)


def traceable_simulator(problem: Problem) -> Simulator:
    simulator = _simulator(problem)
    if isinstance(simulator, External):
        # A host callback could do it, but JAX may drop or repeat such calls.
        raise TypeError(
            "An external simulator cannot run under jit, vmap or scan. Call cesjax.run or "
            "calibrate outside them. from_runs, emulate and sample can still be traced."
        )
    return simulator.afresh(problem.prior)


def _simulator(problem: Problem) -> Simulator | External:
    if problem.simulator is None:
        raise ValueError(
            "This problem has no simulator. Use cesjax.from_runs for stored runs, or "
            "cesjax.Campaign to make the runs yourself."
        )
    return problem.simulator
