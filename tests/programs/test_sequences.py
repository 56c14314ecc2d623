"""Many problems with one simulator: passed to `jit` in turn, stacked, or as windows of data."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from cesjax.likelihoods import Custom, Joint, StudentT
from tests.programs.small import PRIOR, Y, problem_of


def double(p):
    return 2 * p


def step(p, state):
    return 2 * p, state


def is_ordered(p):
    return p[1] < p[0]


def squares(outputs, y):
    return -200 * (outputs - y) ** 2


@dataclasses.dataclass  # which leaves it without a hash
class Model:
    slope: np.ndarray

    def __call__(self, p):
        return self.slope * p


MODEL, PARTIAL = Model(np.full(2, 2.0)), functools.partial(jnp.multiply, 2)
BUILDERS = {
    "function": lambda y: problem_of(y, double),
    "object": lambda y: problem_of(y, MODEL),
    "method": lambda y: problem_of(y, MODEL.__call__),
    "partial": lambda y: problem_of(y, PARTIAL),
    "stateful": lambda y: problem_of(y, cesjax.stateful(step, jax.random.normal)),
    "constraint": lambda y: problem_of(y, double, constraint=is_ordered),
    "custom": lambda y: problem_of(y, double, noise_sd=None, likelihood=Custom(squares)),
    "joint": lambda y: problem_of(
        y,
        double,
        noise_sd=None,
        likelihood=Joint([([0], Custom(squares)), ([1], StudentT(0.05, 30))]),
    ),
}


@pytest.mark.parametrize("kind", BUILDERS)
def test_problems_that_differ_in_their_data_share_a_trace(kind):
    traces = []
    total = jax.jit(lambda problem: traces.append(None) or problem.y.sum())
    assert [total(BUILDERS[kind](scale * Y)) for scale in (1, 2, 4)] == [-0.5, -1, -2]
    assert len(traces) == 1


def test_another_function_is_another_problem():
    first, second = (problem_of(Y, Model(np.full(2, slope))) for slope in (1.0, 2.0))
    assert jax.tree.structure(first) != jax.tree.structure(second)


@pytest.mark.parametrize("kind", ["function", "constraint"])
def test_stacked_problems_are_calibrated_under_vmap(kind, key):
    def mean(problem):
        return cesjax.calibrate(key, problem, cesjax.GNKI(), iterations=12).ensemble.mean(axis=0)

    stacked = jax.tree.map(lambda *x: jnp.stack(x), *(BUILDERS[kind](s * Y) for s in (1, 2)))
    np.testing.assert_allclose(jax.jit(jax.vmap(mean))(stacked), [Y / 2, Y], atol=0.01)


def test_a_plain_call_sees_changed_globals_in_each_kind_of_function(key):
    def allows(p):
        return 1e9 + p[0] > 1e9 + limit  # float32 cannot tell these limits apart

    def log_prob(outputs, y):
        return -(((outputs - y) * limit) ** 2) / 2

    def simulator(p):
        work = functools.partial(np.multiply, limit)
        return jax.pure_callback(work, p, p, vmap_method="broadcast_all")

    for limit in (0.5, 1.5):
        problem = problem_of(
            Y, simulator, noise_sd=None, likelihood=Custom(log_prob), constraint=allows
        )
        runs = cesjax.calibrate(key, problem, iterations=1).runs
        assert limit < runs.latent[:, 0].min() < limit + 0.1
        np.testing.assert_allclose(runs.outputs, limit * runs.latent, rtol=1e-6)
        np.testing.assert_allclose(problem.residuals(Y + 1), limit, rtol=0.05)


@pytest.mark.parametrize(
    ("method", "remembered"),
    [(cesjax.ETKI(stop_time=1), 4), (cesjax.EKI(stop_time=1), 4), (cesjax.GNKI(), 1)],
    ids=["ETKI", "EKI", "GNKI"],
)
def test_scan_carries_an_ensemble_through_windows_of_data(method, remembered, key, random):
    def window(ensemble, inputs):
        problem = problem_of(inputs[1], lambda p: p["x"], {"x": PRIOR}, noise_sd=0.5)
        return cesjax.calibrate(inputs[0], problem, method, resume=ensemble).ensemble, None

    data, first = Y + 0.5 * random.standard_normal((4, 2)), {"x": jax.random.normal(key, (4000, 2))}
    last = jax.lax.scan(window, first, (jax.random.split(key, 4), data))[0]["x"]
    precision = 1 + 4 * remembered
    np.testing.assert_allclose(last.mean(0), 4 * data[-remembered:].sum(0) / precision, atol=0.03)
    np.testing.assert_allclose(last.std(0), precision**-0.5, rtol=0.05)


def test_a_plain_call_starts_from_an_ensemble_and_refuses_other_things(key, random):
    problem, ensemble = problem_of(Y, double), random.standard_normal((7, 2))
    runs = cesjax.calibrate(key, problem, resume=ensemble, iterations=1).runs
    np.testing.assert_allclose(runs.parameters, ensemble)
    for wrong in (runs, "folder", ensemble[:, :1], ensemble * np.nan):
        with pytest.raises((TypeError, ValueError), match="resume"):
            cesjax.calibrate(key, problem, resume=wrong)
