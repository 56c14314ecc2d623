"""Where to run the simulator while the best fit is still sought."""

import numpy as np
from jax import Array

from cesjax.adaptive.design import prior_batch
from cesjax.checks.search import Search
from cesjax.history.descents import Descent, replayed
from cesjax.history.history import Plan, Role
from cesjax.problem.problem import Problem

_USUAL_STEPS = 25  # of a descent under a wide prior
_MOST_AT_ONCE = 3  # descents
_BEST_DRAWS = 0.25  # the share of the prior's draws that may serve as starts


def search_batch(
    key: Array, problem: Problem, search: Search, room: int, draws: int
) -> Plan | None:
    """The next step of each descent. New ones begin if the search has `room`, in runs, to go on.

    Where there is no start for one, the batch is of so many more `draws` from the prior.
    """
    descents = search.descents[: 1 if search.is_settled else None]
    descents = [descent for descent in descents if descent.trial is not None]
    if room > 0 and not search.is_settled:
        at_once = np.clip(room // (_USUAL_STEPS * (problem.prior.size + 1)), 1, _MOST_AT_ONCE)
        starts = _starts(search)[: max(at_once - len(descents), 0)]
        descents += [replayed(search.landscape, start, starts[:0]) for start in starts]
        if not descents:
            return prior_batch(key, problem, draws)
    if not descents:
        return None
    steps = [_step(problem, search.landscape.latent[x.best], x) for x in descents]
    original = np.repeat([descent.start for descent in descents], [len(step) for step in steps])
    return Plan.blind(problem, np.vstack(steps), Role.SEARCH)._replace(original=original)


def _starts(search: Search) -> np.ndarray:
    """The best run, unless a descent has done as well; and then the prior's best draws.

    Where most draws fit alike they lie on a plateau, which has no slope to follow.
    """
    training, role = search.reading.training, search.reading.history.plan.role
    excess, ranked = training.best.excess, np.argsort(search.costs)
    drawn = ranked[(role[ranked] == Role.PRIOR) & np.isfinite(search.costs[ranked])]
    typical = np.median(excess[drawn]) if len(drawn) else np.inf
    starts = drawn[excess[drawn] < typical - 1][: int(_BEST_DRAWS * len(drawn))]
    if typical > 1 and not any(search.is_best[descent.best] for descent in search.descents):
        starts = np.append(ranked[0], starts[starts != ranked[0]])
    return starts[~np.isin(starts, [descent.start for descent in search.descents])]


def _step(problem: Problem, origin: np.ndarray, descent: Descent) -> np.ndarray:
    """The runs that a descent's step lacks.

    Neighbours lie towards the prior's centre, if allowed.
    """
    assert descent.trial is not None
    trial = problem.held_back(descent.trial[None], origin[None])
    moves = descent.spacing * np.diag(np.where(trial[0] > 0, -1, 1))
    is_forbidden = (problem.held_back(trial + moves, trial) != trial + moves).any(axis=1)
    moves[is_forbidden] *= -1
    return np.vstack([trial, problem.held_back(trial + moves, trial)])[descent.made :]
