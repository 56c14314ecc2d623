import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

from cesjax.models import darcy, lorenz63, lorenz96, time_average, window_averages
from cesjax.models.darcy import Darcy, solve_pressure
from cesjax.models.linear import Linear
from cesjax.models.lorenz63 import Lorenz63
from cesjax.models.lorenz96 import Lorenz96
from tests.helpers import assert_lowers_for_cuda_without_callbacks
from tests.problems import MATRIX, NOISE_COV, PRIOR_COV, PRIOR_MEAN, Y, exact_posterior


@pytest.mark.slow
def test_the_models_lower_for_cuda_with_all_members_at_once(key):
    text = assert_lowers_for_cuda_without_callbacks(jax.vmap(darcy.Darcy(64)), np.ones((77, 10)))
    assert "77x62x62" in text
    for model, names in [(lorenz63.Lorenz63(), "rb"), (lorenz96.Lorenz96(), "hFcb")]:
        text = assert_lowers_for_cuda_without_callbacks(
            jax.vmap(lambda key: model(dict.fromkeys(names, 1.0), model.initial_state(key))),  # noqa: B023
            jax.random.split(key, 777),
        )
        assert any("stablehlo.while" in line and "777x" in line for line in text.splitlines())


def test_the_linear_posterior():
    ours = Linear(MATRIX).posterior(Y, NOISE_COV, PRIOR_MEAN, PRIOR_COV)
    for got, expected in zip(ours, exact_posterior()):
        np.testing.assert_allclose(got, expected)


def test_darcy_converges_at_second_order_to_a_manufactured_solution():
    def error(nodes):
        x, y = np.meshgrid(np.linspace(0, 1, nodes), np.linspace(0, 1, nodes), indexing="ij")
        a, p = np.exp(x + 2 * y), np.sin(np.pi * x) * np.sin(2 * np.pi * y)
        p_x = np.pi * np.cos(np.pi * x) * np.sin(2 * np.pi * y)
        p_y = 2 * np.pi * np.sin(np.pi * x) * np.cos(2 * np.pi * y)
        return np.abs(jax.jit(solve_pressure)(a, -a * (p_x + 2 * p_y - 5 * np.pi**2 * p)) - p).max()

    np.testing.assert_allclose(-np.diff(np.log2([error(n) for n in (17, 33, 65)])), 2, atol=0.05)


def direct_pressure(a):
    n = len(a)
    matrix = sparse.lil_array((n * n, n * n))
    source = np.zeros(n * n)
    for i, j in np.ndindex(n, n):
        if min(i, j) == 0 or max(i, j) == n - 1:
            matrix[i * n + j, i * n + j] = 1
            continue
        faces = {
            (k, m): (a[i, j] + a[k, m]) / 2
            for k, m in [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]
        }
        total = sum(faces.values())
        matrix[i * n + j, i * n + j], source[i * n + j] = 1, 1 / total / (n - 1) ** 2
        for (k, m), face in faces.items():
            matrix[i * n + j, k * n + m] = -face / total
    return spsolve(matrix.tocsr(), source).reshape(n, n)[1:-1, 1:-1]


@pytest.mark.parametrize(("sd", "least_solved"), [(1, 40), (10, 40), (60, 1)])
def test_darcy_is_a_direct_solve_or_nan_at_any_contrast(sd, least_solved):
    model, theta = Darcy(16, 10), sd * np.random.default_rng(0).standard_normal((40, 10))
    pressures = np.asarray(jax.jit(jax.vmap(model.pressure))(theta))
    solved = ~np.isnan(pressures).all(axis=(1, 2))
    assert solved.sum() >= least_solved
    for a, pressure in zip(
        np.asarray(jax.vmap(model.permeability)(theta))[solved], pressures[solved]
    ):
        np.testing.assert_allclose(pressure[1:-1, 1:-1], direct_pressure(a), rtol=1e-6)


def test_an_unconverged_or_impossible_solve_is_nan():
    a = Darcy(16, 10).permeability(np.full(10, 5.0))
    assert np.isnan(solve_pressure(a, max_iterations=2)).all()
    assert np.isnan(solve_pressure(a.at[3, 3].set(-1))).all()


def test_the_field_is_its_karhunen_loeve_sum():
    x, y = np.meshgrid(np.linspace(0, 1, 9), np.linspace(0, 1, 9), indexing="ij")
    first, second = 3 / (np.pi**2 + 9), 3 / (2 * np.pi**2 + 9)
    expected = first * np.sqrt(2) * (np.cos(np.pi * y) - 2 * np.cos(np.pi * x))
    expected += second * 3 * 2 * np.cos(np.pi * x) * np.cos(np.pi * y)
    np.testing.assert_allclose(
        np.log(Darcy(9, 3).permeability(np.array([1, -2, 3.0]))), expected, atol=1e-13
    )


def scipy_average(field, statistics, state, spin_up, window):
    """The final state and the averages, with the integrals as extra unknowns."""
    size, options = len(state), {"rtol": 1e-11, "atol": 1e-12, "method": "DOP853"}
    state = solve_ivp(lambda t, z: field(z), (0, spin_up), state, **options).y[:, -1]
    both = np.concatenate([state, 0 * statistics(state)])
    augmented = lambda t, z: np.concatenate([field(z[:size]), statistics(z[:size])])  # noqa: E731
    both = solve_ivp(augmented, (0, window), both, **options).y[:, -1]
    return both[:size], both[size:] / window


def test_lorenz63_follows_scipy():
    def field(s):
        return np.array(
            [10 * (s[1] - s[0]), 27 * s[0] - s[1] - s[0] * s[2], s[0] * s[1] - 2.5 * s[2]]
        )

    def statistics(s):
        return np.concatenate([s, s**2, s * np.roll(s, -1)])

    model = Lorenz63(window=1.0, spin_up=0.5, step=0.001)
    average, state = jax.jit(model)({"r": 27.0, "b": 2.5}, (1.0, 2.0, 20.0))
    expected_state, expected = scipy_average(field, statistics, np.array([1.0, 2, 20]), 0.5, 1)
    np.testing.assert_allclose(state, expected_state, rtol=1e-7)
    np.testing.assert_allclose(average, expected, rtol=1e-4)


@pytest.mark.slow
def test_lorenz96_follows_scipy_under_vmap(key):
    slow, fast, h, forcing, c, b = 5, 4, 0.8, 9.0, 7.0, 6.0

    def field(s):
        x, y, n = s[:slow], s[slow:], slow * fast
        dx = [
            -x[k - 1] * (x[k - 2] - x[(k + 1) % slow])
            - x[k]
            + forcing
            - h * c * y[k * fast : (k + 1) * fast].mean()
            for k in range(slow)
        ]
        dy = [
            c * (-b * y[(i + 1) % n] * (y[(i + 2) % n] - y[i - 1]) - y[i] + h / fast * x[i // fast])
            for i in range(n)
        ]
        return np.array(dx + dy)

    def statistics(s):
        x, y = s[:slow], s[slow:].reshape(slow, fast)
        return np.array(
            [x.mean(), y.mean(), np.mean(x**2), np.mean(x * y.mean(axis=1)), np.mean(y**2)]
        )

    model = Lorenz96(window=0.3, spin_up=0.1, step=0.0005, slow=slow, fast=fast)
    # More members than one chunk holds, and not a multiple of it.
    starts = jax.vmap(model.initial_state)(jax.random.split(key, 131))
    parameters = {"h": h, "F": forcing, "c": c, "b": b}
    averages, states = jax.jit(jax.vmap(model, (None, 0)))(parameters, starts)
    for member in (0, 130):
        state, average = scipy_average(field, statistics, np.hstack(starts)[member], 0.1, 0.3)
        np.testing.assert_allclose(np.hstack(states)[member], state, atol=1e-7)
        np.testing.assert_allclose(averages[member], average, rtol=1e-4)


def test_window_averages_of_a_forced_ode_are_its_integrals():
    averages, state = window_averages(
        lambda t, y, rate: jnp.cos(rate * t) * rate,
        lambda y: jnp.stack([y]),
        0.0,
        2.0,
        window=0.5,
        windows=4,
        step=0.001,
        spin_up=1.0,
    )
    edges = 1 + 0.5 * np.arange(5)
    np.testing.assert_allclose(averages[:, 0], -np.diff(np.cos(2 * edges)), atol=1e-6)
    np.testing.assert_allclose(state, np.sin(6), atol=1e-10)


def test_a_blow_up_spoils_only_its_own_member():
    def average(start):
        return time_average(lambda t, y, _: y**2, lambda y: y, start, window=2.0, step=0.0002)[0]

    averages = jax.vmap(average)(jnp.array([-1.0, 1.0]))
    np.testing.assert_allclose(averages[0], -np.log(3) / 2, rtol=1e-6)
    assert not np.isfinite(averages[1])


@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.Heun()},
        {"stepsize_controller": diffrax.PIDController(1e-9, 1e-9)},
        {"solver": diffrax.Kvaerno5(), "stepsize_controller": diffrax.PIDController(1e-8, 1e-8)},
    ],
    ids=["constant", "adaptive", "implicit"],
)
@pytest.mark.slow
def test_any_diffrax_solver_gives_the_integral_or_nan(options):
    def averages(start):
        times = {"window": 0.5, "windows": 2, "step": 0.001, "spin_up": 1.0}
        return window_averages(lambda t, y, _: t * y**2, lambda y: y, start, **times, **options)[0]

    ours = jax.jit(jax.vmap(averages))(jnp.array([-2.0, 2.0]))  # y = −2/(1 + t²), and a blow-up
    np.testing.assert_allclose(ours[0], -4 * np.diff(np.arctan([1, 1.5, 2])), rtol=1e-5)
    assert not np.isfinite(ours[1]).any()


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        (Lorenz63(window=0.5, spin_up=0.1, step=0.0005), {"r": 27.0, "b": 2.5}),
        (
            Lorenz96(window=0.2, spin_up=0.1, step=0.0005, slow=5, fast=4),
            dict.fromkeys("hFcb", 3.0),
        ),
    ],
)
@pytest.mark.slow
def test_the_lorenz_models_take_another_solver(model, parameters, key):
    controller = diffrax.PIDController(1e-9, 1e-9)
    other = dataclasses.replace(model, solver=diffrax.Dopri5(), stepsize_controller=controller)
    starts = jax.vmap(model.initial_state)(jax.random.split(key))
    ours, default = (jax.jit(jax.vmap(m, (None, 0)))(parameters, starts)[0] for m in (other, model))
    np.testing.assert_allclose(ours, default, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("controller", [None, diffrax.PIDController(1e-9, 1e-9)])
def test_snapshots_average_the_states_at_their_times(controller):
    averages, last = window_averages(
        lambda t, x, _: t - x,
        jnp.square,
        1.0,
        window=1.0,
        windows=2,
        step=0.01,
        spin_up=0.5,
        stepsize_controller=controller,
        snapshots=0.25,
    )
    times = 0.5 + 0.25 * np.arange(1, 9).reshape(2, 4)
    exact = times - 1 + 2 * np.exp(-times)
    np.testing.assert_allclose(averages, np.mean(exact**2, axis=1), rtol=1e-6)
    np.testing.assert_allclose(last, exact[-1, -1], rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "truth"),
    [(Lorenz63, {"r": 28.0, "b": 8 / 3}), (Lorenz96, {"h": 1.0, "F": 10.0, "c": 10.0, "b": 10.0})],
)
def test_a_lorenz_model_with_one_snapshot_gives_the_statistics_of_its_last_state(build, truth, key):
    model = build(window=0.1, spin_up=0.0, snapshots=0.1)
    averages, state = jax.jit(model)(truth, model.initial_state(key))
    np.testing.assert_allclose(averages, model.statistics(state))
    with pytest.raises(ValueError, match="snapshots"):
        build(window=0.05, snapshots=0.1)(truth, state)
