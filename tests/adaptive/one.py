"""One round on given runs of the standard problem."""

import jax
import numpy as np

import cesjax
from cesjax.adaptive.design import Schedule
from cesjax.adaptive.log import Memory
from cesjax.adaptive.plain import plain_round, prepared

POINTS = np.random.default_rng(0).standard_normal((120, 2))


def round_on(problem, points, outputs, sd=None, batch_size=None):
    given = prepared(problem, cesjax.Runs.from_arrays(problem, points, outputs), sd)
    schedule = Schedule.of(problem.prior.size, 10_000, batch_size)
    return plain_round(jax.random.key(0), given, Memory(), cesjax.CES().calibrator, None, schedule)[
        0
    ]
