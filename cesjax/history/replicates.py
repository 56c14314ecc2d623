"""What near-repeats of runs show: noise or roughness, and chance failures or a failing region."""

from typing import NamedTuple

import numpy as np

from cesjax.history.history import History
from cesjax.likelihoods.noise import Noise
from cesjax.stages.runs import Runs

OFFSET = 1e-5  # in posterior sd: little to a smooth simulator, enough for a chaotic one
NOTICEABLE = 0.01  # a squared length, in noise variances, that could affect the likelihood

_STEEPEST = 100  # times the slope that neighbouring runs suggest: no smooth simulator exceeds it
_NEIGHBOURS = 12  # runs on either side in the history, whose outputs give that slope
_LEAST_RECOVERIES = 3
_RECOVERING_SHARE = 0.4
_LEAST_RELAPSES = 6  # and four more for each recovery: by chance, under one time in twenty


class Replicates(NamedTuple):
    settled: int  # how many told scatter from its absence
    twins: np.ndarray  # (settled, 2): the rows of those and their originals; none without scatter
    sporadic: bool | None  # whether failed runs mostly succeed when repeated; None if not known


def read_replicates(history: History, runs: Runs, lost: np.ndarray, noise: Noise) -> Replicates:
    """Compare each repeat with its original.

    The `runs` have values in the outputs that they `lost`.
    """
    pairs = np.column_stack(history.replicated())
    settled, noisy = [], False
    for original, replicate in pairs[~runs.failed[pairs].any(axis=1)]:
        around = runs[max(replicate - _NEIGHBOURS, 0) : replicate + _NEIGHBOURS]
        others = np.vstack([runs.outputs[original], around.outputs[~around.failed]])
        differences = (others - runs.outputs[replicate]) * ~(lost[original] | lost[replicate])
        gap, *gaps = np.sum(noise.whiten(differences) ** 2, axis=1)
        # A gap settles nothing if a steep but smooth simulator could have made it.
        if gap <= NOTICEABLE or gap > (_STEEPEST * OFFSET) ** 2 * np.median(gaps):
            settled.append((original, replicate))
            noisy |= gap > NOTICEABLE
    first, again = lost[pairs[lost[pairs[:, 0]].any(axis=1)].T]
    relapsed = 2 * np.sum(first & again, axis=1) > first.sum(axis=1)
    twins = np.array(settled if noisy else [], int).reshape(-1, 2)
    return Replicates(len(settled), twins, _sporadic(relapsed))


def _sporadic(failed_again: np.ndarray) -> bool | None:
    recoveries = np.sum(~failed_again)
    if recoveries >= max(_LEAST_RECOVERIES, _RECOVERING_SHARE * len(failed_again)):
        return True
    return False if len(failed_again) >= _LEAST_RELAPSES + 4 * recoveries else None
