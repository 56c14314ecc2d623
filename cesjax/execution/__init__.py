"""How a batch of runs gets made."""

from pathlib import Path

from cesjax.execution.dispatch import ExternalRunner
from cesjax.execution.runner import Runner
from cesjax.execution.vectorised import VectorisedRunner
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import External


def runner_for(problem: Problem, root: Path | None = None, unit: int | None = None) -> Runner:
    simulator, shape = problem.simulator, problem.data.y.shape
    if simulator is None:
        raise ValueError(
            "This problem has no simulator. Use cesjax.from_runs for stored runs, or "
            "cesjax.Campaign to make the runs yourself."
        )
    if isinstance(simulator, External):
        return ExternalRunner(simulator, problem.prior, shape, root)
    return VectorisedRunner(simulator, problem.prior, shape, unit)
