"""Which runs an emulator learns from, and how much weight each has."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from cesjax._base.compiling import quick_jit
from cesjax._base.tracing import Array
from cesjax.adaptive.log import PaddedLog
from cesjax.emulators import Regressor
from cesjax.likelihoods.problem import Problem
from cesjax.stages.runs import BestFit, Runs, best_fit

# For the steps between the kernels, which take far longer to compile than to run.
step = quick_jit(unoptimised_up_to=4096)

_SHARE_OF_BEST = 0.6  # of the training runs, if there is no room for all; the rest are the latest
_PADDINGS = 4 ** np.arange(5, 9)  # for a method whose rows cost less than a compilation


class Training(NamedTuple):
    """The runs that an emulator learns from, best first. Padding comes last."""

    rows: Int[Array, " n"]  # of the log
    latent: Float[Array, "n p"]
    outputs: Float[Array, "n d"]  # zero where there is no datum
    outputs_sd: Float[Array, "n d"] | None
    batch: Int[Array, " n"]
    works: Bool[Array, " n"]  # False for padding
    cost: Float[Array, " n"]  # twice the negative log posterior, less its least value
    is_ranked: Bool[Array, ""]  # whether that cost is free of each run's own noise
    remoteness: Float[Array, " n"]  # the log of a run's distance from the data; zero if it is near
    best: BestFit
    is_scarce: bool  # whether there are many parameters, and few runs for each

    @property
    def weights(self) -> Float[Array, " n"]:
        return self.works * np.e**-self.remoteness


def base_batch_size(parameters: int) -> int:
    """The default batch: two runs for each parameter, and a few more to test with."""
    return max(2 * parameters + 6, 12)


def training_size(regressor: Regressor, capacity: int) -> int:
    if regressor.most_runs:
        return min(capacity, regressor.most_runs)
    return int(_PADDINGS[_PADDINGS[:-1].searchsorted(capacity)])


@step
def select_runs(
    problem: Problem, log: PaddedLog, size: int, is_scarce: bool
) -> tuple[Training, Float[Array, " capacity"]]:
    """Choose up to `size` training runs. Also returns the cost of every run in the log."""
    works, blank = log.working(problem), np.zeros(len(log.told), int)
    best = best_fit(problem, Runs(problem.prior, log.latent, log.outputs, blank, ~works, blank))
    best = best if log.excess is None else best._replace(excess=log.excess)
    cost = jnp.where(works, best.excess + jnp.sum(log.latent**2, axis=1), jnp.inf)
    cost -= cost.min()
    if len(cost) > size:
        # To choose among the good runs by their fit would be to choose their noise. And the latest
        # poor ones stay, or their places would be tried again.
        age = jnp.where(works, jnp.cumsum(works[::-1])[::-1], jnp.inf)
        rank = jnp.argsort(jnp.argsort(jnp.where(best.margins < 1, -1 / age, cost)))
        rows = jnp.argsort(jnp.minimum(rank / _SHARE_OF_BEST, age / (1 - _SHARE_OF_BEST)))[:size]
        rows = rows[jnp.argsort(cost[rows])]
    else:
        rows = jnp.pad(jnp.argsort(cost), (0, size - len(cost)))
    own = jnp.where(np.arange(size) < len(cost), cost[rows], jnp.inf)
    works, best = jnp.isfinite(own), best.of_rows(rows)
    has_value = works[:, None] & problem.likelihood.observed
    outputs = jnp.where(has_value, log.outputs[rows], best.outputs)
    sd = None if log.outputs_sd is None else log.outputs_sd[rows]
    remoteness = _remoteness(own, best, sd, base_batch_size(problem.prior.size))
    runs = rows, log.latent[rows], outputs, sd, log.batch[rows], works
    return Training(
        *runs, own, jnp.array(log.excess is not None), remoteness, best, is_scarce
    ), cost


def _remoteness(cost: Array, best: BestFit, sd: Array | None, base_size: int) -> Float[Array, " n"]:
    """Each run's log distance from the data; zero for enough near runs to fit a plane."""
    works = jnp.isfinite(cost)
    enough = cost[jnp.minimum(3 * base_size // 2, 2 * works.sum() // 3)]
    remoteness = jnp.log(jnp.maximum(cost / jnp.maximum(enough, best.margin), 1)) / 2
    if sd is not None:  # a run that is twice as noisy as the precise ones is twice as remote
        sizes = jnp.linalg.norm(best.noise.whiten(sd), axis=1)
        precise = jnp.nanquantile(jnp.where(works, sizes, jnp.nan), 0.1)
        remoteness += jnp.log(jnp.maximum(sizes / jnp.maximum(precise, 0.01), 1))
    return jnp.where(works, remoteness, 0)
