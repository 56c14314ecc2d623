import numpy as np

import cesjax
from cesjax.stages.misfit import best_fit
from cesjax.surrogates.surrogate import build_surrogate
from cesjax.surrogates.training import Training


def test_noisy_runs_do_not_confine_the_posterior_to_where_they_are(key):
    # Opposite errors at each point: the slope is learnt exactly, but the emulator cannot know that.
    problem = cesjax.Problem(None, cesjax.Normal(0.0, 1.0), y=[0.0], noise_sd=1.0)
    theta = np.repeat(np.linspace(-0.15, 0.15, 50), 2)
    runs = cesjax.Runs.from_arrays(problem, theta, theta + np.tile([1, -1], 50))
    training = Training(problem, runs, best_fit(problem, runs), noisy=True)
    surrogate = build_surrogate(key, training, None, {})
    np.testing.assert_allclose(surrogate.exploration.particles.std(), 0.5**0.5, rtol=0.07)
