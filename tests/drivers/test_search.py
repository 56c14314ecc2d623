import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from cesjax.adaptive.log import History, Plan, Role
from cesjax.adaptive.plain import prepared
from cesjax.drivers.search import Search
from tests.helpers import failed_check, kinds
from tests.problems import standard

POINTS = np.random.default_rng(0).standard_normal((40, 2))


def two_wells(theta):
    """For data of (1, 1, 0) the fit is exact at (1, 0), and there is a poor one near (−1, 0)."""
    return np.stack([theta[..., 0] ** 2, 0.2 * theta[..., 0] + 0.8, theta[..., 1]], axis=-1)


def drawn(problem, points, outputs):
    runs = cesjax.Runs.from_arrays(problem, points, outputs)
    return History(runs, *Plan.of(points, Role.PRIOR)[1:])


def searched(problem, points=POINTS, room=100):
    history = drawn(problem, points, two_wells(points))
    while True:
        search = Search(prepared(problem, history.runs), history)
        if not (plan := search.next_batch(len(points) + room, lambda: None)):
            return search
        runs = history.runs.extended(problem, plan.latent, two_wells(plan.latent))
        history = History(runs, *map(np.append, history[1:3], plan[1:]))


def best_point(search):
    return search.objective.latent[search.costs.argmin()]


def test_a_poor_optimum_does_not_end_the_search():
    points = np.vstack([[-1, 0], POINTS])
    search = searched(standard(None, [1, 1, 0], noise_sd=0.01), points, room=500)
    assert search.is_settled
    np.testing.assert_allclose(best_point(search), [1, 0], atol=0.01)


@pytest.mark.parametrize("noise_sd, needed", [(0.01, 3), (cesjax.LogNormal(0.0, 2.0), 2)])
def test_a_fit_that_the_noise_cannot_confirm_needs_optimisations_that_agree(noise_sd, needed):
    problem = standard(None, [1, 1.2, 0], noise_sd=noise_sd)
    assert not searched(problem, room=1).is_settled
    search = searched(problem, room=200)
    assert search.is_settled and sum(x.trial is None for x in search.optimisations) >= needed


def test_a_plateau_calls_for_more_of_the_prior():
    history = drawn(problem := standard(None, [1, 1, 0]), POINTS, np.zeros((40, 3)))
    search = Search(prepared(problem, history.runs), history)
    assert search.next_batch(100, lambda: "more draws") == "more draws"


def test_a_local_optimisation_keeps_to_a_constraint():
    problem = standard(None, [1, 1, 0], noise_sd=0.01, constraint=lambda x: x[0] < 0.8)
    search = searched(problem, POINTS[POINTS[:, 0] < 0.8])
    assert search.has_begun and (search.objective.latent[:, 0] < 0.8).all()


def test_outputs_that_cannot_be_fitted_are_named():
    y = {"first": 0.5, "again": -0.5, "bounded": 2.0, "sound": 0.3}
    problem = cesjax.Problem(None, cesjax.Normal(np.zeros(2), 1), y, noise_sd=0.1)
    outputs = np.column_stack([POINTS[:, [0, 0]], 0.01 * np.tanh(POINTS[:, 1]), POINTS[:, 1]])
    _, reasons = failed_check(cesjax.from_runs, problem, POINTS, outputs)
    assert "The data of output [bounded] lie beyond every run" in reasons
    assert any(
        f"No run fits outputs [{x}] together" in reasons for x in ("first, again", "again, first")
    )


def test_a_search_that_the_budget_cuts_short_does_not_blame_the_model():
    problem = standard(lambda theta: jnp.append(theta, theta[0]), [1.0, 0.0, -1.0])
    result, reasons = failed_check(cesjax.run, problem, 40)
    assert kinds(result) == {"search", "misfit", "budget"}
    assert "fell short" in reasons and "Check the model" not in reasons


def test_optimisations_confirm_a_misfit_and_are_stored(tmp_path):
    problem = standard(lambda theta: jnp.append(theta, theta[0]), [1.0, 0.0, -1.0])
    result, reasons = failed_check(cesjax.run, problem, directory=tmp_path)
    assert kinds(result) == {"misfit"} and "Check the model" in reasons and result.n_runs < 200
    with pytest.warns(cesjax.CheckWarning):
        stored = cesjax.load(tmp_path).history
    assert Role.SEARCH in stored.role
    np.testing.assert_array_equal(stored.original, result.history.original)
