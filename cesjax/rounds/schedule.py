"""How many runs the next batch has, and when there is none."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from cesjax.emulators.spectral_ridge import MOST_IN_KERNEL
from cesjax.rounds.check import Misfit
from cesjax.rounds.failures import Failures
from cesjax.rounds.training import base_batch_size
from cesjax.rounds.verdict import AIMS, LIMITS, Measures, has_fault
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace

BATCHES_TO_BLAME = 10  # of the base size, before a misfit is put down to the model

_MOST_GROWTH = 0.5  # of the runs so far; so at most a third of the runs are made needlessly
_BATCHES_TO_FULL_GROWTH = 15  # of the base size: easy problems end sooner, and would pay for it
_MOST_BATCH = 2048
_LEAST_PROGRESS = 0.05  # of a misfit: if half the runs gained less, more will not mend it


class Schedule(eqx.Module):
    """How many runs there may be. A budget of zero is for runs that were made elsewhere."""

    budget: Int[AnyArray, ""]
    reused: Int[AnyArray, ""]  # runs that cost none of it
    unit: int = eqx.field(static=True)  # the base batch size
    batch_size: int | None = eqx.field(static=True)  # None lets batches grow
    can_run: bool = eqx.field(static=True)

    @classmethod
    def of(cls, size: int, budget: AnyArray, batch_size: int | None, reused: int = 0) -> "Schedule":
        """For a `size` of many parameters, slopes are learnt in part, as the budget affords."""
        unit, can_run = base_batch_size(size), not isinstance(budget, int) or budget > 0
        if size > MOST_IN_KERNEL:
            unit = min(unit, max(budget // BATCHES_TO_BLAME, base_batch_size(0)))
        budget = namespace(budget).asarray(budget, np.int32)
        return cls(budget, np.asarray(reused, np.int32), unit, batch_size, can_run)

    @property
    def least_batch(self) -> int:
        return self.batch_size or self.unit

    def most_batch(self, capacity: int) -> int:
        return self.batch_size or max(min(int(capacity * _MOST_GROWTH), _MOST_BATCH), self.unit)

    def next_batch(self, runs: AnyArray, capacity: int, noisy: AnyArray = False) -> AnyArray:
        """By default it grows with the runs so far, so that rounds stay few."""
        xp, least, spent = namespace(runs, self), self.least_batch, runs - self.reused
        growth = _MOST_GROWTH * xp.minimum(spent / least / _BATCHES_TO_FULL_GROWTH + noisy, 1)
        multiple = xp.clip(growth * spent // least, 1, self.most_batch(capacity) // least)
        return xp.clip(self.budget - spent, 0, multiple.astype(int) * least)

    def has_stalled(self, runs: Array, cost: Float[Array, " capacity"], misfit: Misfit) -> Array:
        """Whether the later half of many runs has hardly improved on the best of the earlier."""
        gain = jnp.where(jnp.arange(len(cost)) < runs // 2, cost, jnp.inf).min() - cost.min()
        is_small = gain < _LEAST_PROGRESS * (misfit.chi_square - misfit.values) + self.unit / 2
        return is_small & (runs >= BATCHES_TO_BLAME * self.unit)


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
