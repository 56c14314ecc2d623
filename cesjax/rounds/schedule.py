"""How many runs the next batch has, and when there is none."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from cesjax.rounds.check import Fit
from cesjax.rounds.emulation import base_batch_size
from cesjax.rounds.failures import Failures
from cesjax.rounds.verdict import AIMS, LIMITS, Measures, has_fault

_MOST_GROWTH = 0.5  # of the runs so far; so at most a third of the runs are made needlessly
_BATCHES_TO_FULL_GROWTH = 15  # of the base size: easy problems end sooner, and would pay for it
_MOST_BATCH = 256
_BATCHES_TO_BLAME = 10  # of the base size, before a misfit is put down to the model
_LEAST_PROGRESS = 0.05  # of a misfit: if half the runs gained less, more will not mend it


class Schedule(eqx.Module):
    """How many runs there may be. All but the budget fix the shapes of a round."""

    budget: Int[Array, ""]
    capacity: int = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)  # None lets batches grow
    parameters: int = eqx.field(static=True)
    training: int = eqx.field(static=True)  # the most runs that the emulator learns from
    can_run: bool = eqx.field(static=True)  # False for runs that were made elsewhere

    @property
    def least_batch(self) -> int:
        return min(self.batch_size or base_batch_size(self.parameters), self.capacity)

    @property
    def most_batch(self) -> int:
        grown = min(int(self.capacity * _MOST_GROWTH / (1 + _MOST_GROWTH)), _MOST_BATCH)
        return self.least_batch if self.batch_size else max(grown, self.least_batch)

    def next_batch(self, spent: Int[Array, ""], noisy: Array | bool) -> Int[Array, ""]:
        """By default it grows with the runs so far, so that rounds stay few."""
        least, left = self.least_batch, jnp.minimum(self.budget, self.capacity) - spent
        growth = _MOST_GROWTH * jnp.minimum(spent / least / _BATCHES_TO_FULL_GROWTH + noisy, 1)
        multiple = jnp.clip(growth * spent // least, 1, self.most_batch // least).astype(int)
        return jnp.clip(left, 0, multiple * least)

    def has_stalled(
        self, spent: Int[Array, ""], cost: Float[Array, " capacity"], fit: Fit
    ) -> Bool[Array, ""]:
        """Whether the later half of many runs has hardly improved on the best of the earlier."""
        gain = jnp.where(jnp.arange(len(cost)) < spent // 2, cost, jnp.inf).min() - cost.min()
        is_small = gain < _LEAST_PROGRESS * (fit.chi_square - fit.values) + self.parameters
        return is_small & (spent >= _BATCHES_TO_BLAME * base_batch_size(self.parameters))


def decide(
    measures: Measures, failures: Failures, has_stalled: Bool[Array, ""], room: Int[Array, ""]
) -> tuple[Measures, Int[Array, ""]]:
    """The measures with those of the search and the budget; and how much of the `room` to use.

    No run mends a model that cannot fit, or a simulator that fails for certain.
    """
    misfits, is_failing = measures.misfit > LIMITS.misfit, failures.certain_share > LIMITS.failures
    measures = measures._replace(search=1.0 * (misfits & ~has_stalled))
    mendable = measures._replace(misfit=0.0, failures=measures.failures * ~is_failing)
    runs_help = ~(misfits & has_stalled)
    is_short = runs_help & has_fault(mendable, LIMITS) & (room == 0)
    return measures._replace(budget=1.0 * is_short), room * (runs_help & has_fault(mendable, AIMS))
