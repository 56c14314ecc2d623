import numpy as np
from scipy.optimize import least_squares

from cesjax.drivers.search import Objective, replayed


def descended(residuals, start, at_once=100):
    """The last state of a descent whose runs come in batches of at most this size; and its runs."""
    latent = np.array([start], float)
    while True:
        objective = Objective(latent, np.array([residuals(x) for x in latent]))
        optimisation = replayed(objective, 0, np.arange(1, len(latent)))
        if optimisation.trial is None:
            return optimisation, latent
        step = optimisation.trial + optimisation.spacing * np.eye(len(start) + 1, len(start), -1)
        latent = np.vstack([latent, step[optimisation.made :][:at_once]])


def valley(x):
    return np.array([100 * (x[1] - x[0] ** 2), 10 * (1 - x[0])])


def test_it_follows_a_curved_valley_to_the_mode():
    optimisation, latent = descended(valley, [-1.2, 1])
    exact = least_squares(lambda x: np.append(valley(x), x), [1, 1])
    found = latent[optimisation.best]
    assert np.sum(valley(found) ** 2) + found @ found < 2 * exact.cost + 0.5
    assert len(latent) < 100


def test_it_makes_the_same_runs_whatever_the_size_of_a_batch():
    np.testing.assert_allclose(descended(valley, [-1, 2], 1)[1], descended(valley, [-1, 2])[1])


def test_the_prior_draws_a_parameter_back_from_a_plateau():
    optimisation, latent = descended(lambda x: 1000 * (np.minimum(x, 1) - 0.3), [2.5, 0])
    np.testing.assert_allclose(latent[optimisation.best], 0.3, atol=1e-3)


def test_it_steps_short_of_where_runs_fail():
    def residuals(x):
        return np.where(x[0] < 0.45, 100 * (np.exp(3 * x) - np.exp(1.2)), np.nan)

    optimisation, latent = descended(residuals, [-0.3, 0.4])
    assert (latent[:, 0] > 0.45).any()
    np.testing.assert_allclose(latent[optimisation.best], 0.4, atol=1e-3)
