"""The No-U-Turn sampler, for log densities that can be differentiated."""

from typing import ClassVar

import equinox as eqx
import jax
from jax import Array
from jaxtyping import Float

from cesjax.arguments.validation import check_count
from cesjax.compiling.kernels import quick_jit
from cesjax.randomness.splitmix import quick_key
from cesjax.samplers.chains import (
    Chains,
    LogDensity,
    Sampler,
    Transition,
    covariance_factor,
    guarded,
    record,
    sampling,
    starting_points,
)
from cesjax.samplers.deferred import nuts
from cesjax.samplers.warmup import WINDOWS, warm_up
from cesjax.tracing.types import AnyArray, PyTree

_ACCEPTANCE = 0.9  # all the chains share one step, so it must suit the hardest place


class NUTS(Sampler):
    """NUTS with a dense mass matrix, first the ensemble's covariance and then the chains' own.

    It differentiates the emulator, never the simulator. See Hoffman and Gelman (2014).

    Args:
        warmup: steps of each chain that are thrown away.
        max_doublings: a trajectory has at most 2 to this power steps.
    """

    warmup: int = eqx.field(static=True, default=150)
    max_doublings: int = eqx.field(static=True, default=7)
    needs_gradient: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("warmup", self.warmup, 10 * WINDOWS)
        check_count("max_doublings", self.max_doublings)

    @sampling
    @quick_jit()
    def run(
        self,
        key: Array,
        log_density: LogDensity,
        ensemble: Float[AnyArray, "members p"],
        *,
        chains: int,
        draws: int,
        thin: int | AnyArray = 1,
    ) -> Chains:
        start_key, warmup_key, draw_key = jax.random.split(quick_key(key), 3)
        log_density, kernel = guarded(log_density), nuts.build_kernel()

        def transition_for(factor: Array) -> Transition:
            def transition(key: Array, state: PyTree) -> tuple[PyTree, Array]:
                # The step size is folded into the factor.
                inverse_mass = factor @ factor.T
                state, info = kernel(key, state, log_density, 1.0, inverse_mass, self.max_doublings)
                return state, info.acceptance_rate

            return transition

        starts = starting_points(start_key, log_density, ensemble, chains)
        states = jax.vmap(lambda u: nuts.init(u, log_density))(starts)
        step = ensemble.shape[1] ** -0.25
        factor = step * covariance_factor(ensemble)
        states, factor = warm_up(
            warmup_key, transition_for, states, factor, self.warmup, _ACCEPTANCE, step
        )
        return record(draw_key, transition_for(factor), states, draws, thin)
