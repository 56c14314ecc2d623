import numpy as np

import cesjax
from cesjax.history.history import Memory
from cesjax.surrogates.surrogate import build_surrogate
from tests.surrogates.rounds import placed


def test_noisy_runs_do_not_confine_the_posterior_to_where_they_are(key):
    # Opposite errors at each point: the slope is learnt exactly, but the emulator cannot know that.
    problem = cesjax.Problem(None, cesjax.Normal(0.0, 1.0), y=[0.0], noise_sd=1.0)
    theta = np.tile(np.linspace(-0.15, 0.15, 50), 2)[:, None]
    reading = placed(problem, theta, theta + np.repeat([[1], [-1]], 50, axis=0), np.arange(50))
    surrogate = build_surrogate(key, reading.training, None, Memory())
    np.testing.assert_allclose(surrogate.exploration.particles.std(), 0.5**0.5, rtol=0.07)
