import jax
import numpy as np
import pytest
from scipy import linalg, stats

import cesjax
from tests.problems import DATA, MATRIX


@pytest.mark.slow
def test_the_informed_directions_are_found_and_the_others_stay_flat(key, random):
    axes, x = stats.ortho_group.rvs(30, random_state=0), random.standard_normal((500, 30))
    z = x @ axes[:, :2]
    outputs = z @ MATRIX.T + 0.3 * z[:, :1] ** 2
    problem = cesjax.Problem(None, cesjax.Normal(np.zeros(30), 1), DATA, noise_sd=0.1)
    method = cesjax.InformedSubspace(cesjax.GaussianProcess(), 3)
    emulator = cesjax.emulate(key, problem, cesjax.Runs.from_arrays(problem, x, outputs), method)
    assert linalg.subspace_angles(emulator.regression.directions, axes[:, :2]).max() < 0.03
    slopes = jax.jit(jax.jacfwd(lambda x: emulator.predict(x).mean))(axes[:, 0]) @ axes
    np.testing.assert_allclose(slopes, np.pad(MATRIX + [0.6, 0], [(0, 0), (0, 28)]), atol=0.03)
