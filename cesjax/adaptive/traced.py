"""`run` under a trace: a `while_loop` over the steps of `CES`."""

import jax
from jax import Array

from cesjax.adaptive.method import CES, State
from cesjax.adaptive.traced_result import TracedResult
from cesjax.execution import traceable_simulator
from cesjax.execution.vectorised import MemberStates, first_states, simulate
from cesjax.problem.problem import Problem
from cesjax.tracing.sealing import no_derivative

Carry = tuple[State, MemberStates]


@no_derivative(
    "cesjax.run has no derivative: it makes random and discrete choices, and never differentiates "
    "a simulator."
)
def traced_run(
    key: Array, problem: Problem, method: CES, budget: int, batch_size: int | None
) -> TracedResult:
    """The simulator keeps the caller's precision. Under `vmap`, members that are done wait."""
    method_key, key = jax.random.split(key)
    simulator, prior = traceable_simulator(problem), problem.prior
    state = method.init(method_key, problem, budget, batch_size=batch_size)

    def step(carry: Carry) -> Carry:
        state, members = carry
        batch = method.ask(state)
        run_key, shape = jax.random.fold_in(key, batch.ids[0]), (problem.likelihood.size,)
        outputs, members, _ = simulate(simulator, prior, shape, run_key, batch.latent, members)
        return method.tell(state, batch, outputs), members

    first = state, first_states(simulator, prior, key, method.ask(state).latent)
    return method.result(jax.lax.while_loop(lambda x: ~method.done(x[0]), step, first)[0])
