import numpy as np
import pytest

from cesjax.history.replicates import OFFSET
from tests.problems import DATA, MATRIX, standard
from tests.surrogates.rounds import placed

POINTS = np.random.default_rng(0).standard_normal((30, 2))
REPEATED = np.vstack([POINTS, POINTS[:8] + OFFSET])


def replicates(outputs):
    return placed(standard(None, DATA), REPEATED, outputs, np.arange(8)).replicates


def test_twins_tell_scatter_from_roughness(random):
    rough = replicates(REPEATED @ MATRIX.T + np.sin(50 * REPEATED[:, :1]))
    assert rough.settled == 8 and len(rough.twins) == 0
    noisy = replicates(REPEATED @ MATRIX.T + 0.1 * random.standard_normal((38, 3)))
    assert noisy.twins.tolist() == [[row, 30 + row] for row in range(8)]


def test_a_steep_simulator_settles_nothing():
    found = replicates(1e4 * REPEATED @ MATRIX.T)
    assert found.settled == 0 and len(found.twins) == 0


@pytest.mark.parametrize(("relapses", "sporadic"), [(0, True), (8, False), (6, None)])
def test_repeats_tell_chance_failures_from_a_region(relapses, sporadic):
    outputs = REPEATED @ MATRIX.T
    outputs[:8] = outputs[30 : 30 + relapses] = np.nan
    assert replicates(outputs).sporadic is sporadic


@pytest.mark.parametrize(("column", "sporadic"), [(0, False), (1, True)])
def test_a_repeat_relapses_only_if_it_loses_the_same_outputs(column, sporadic):
    outputs = REPEATED @ MATRIX.T
    outputs[:8, 0] = outputs[30:, column] = np.nan
    found = replicates(outputs)
    assert found.sporadic is sporadic and len(found.twins) == 0
