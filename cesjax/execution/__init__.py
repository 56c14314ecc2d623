"""How a batch of runs gets made."""

from cesjax.execution.vectorised import VectorisedRunner
from cesjax.problem.problem import Problem


def runner_for(problem: Problem) -> VectorisedRunner:
    if problem.simulator is None:
        raise ValueError("This problem has no simulator. Use cesjax.from_runs for stored runs.")
    return VectorisedRunner(problem.simulator, problem.prior, problem.data.y.shape)
