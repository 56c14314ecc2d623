"""A plain call leaves the caller's JAX as it was, and ends."""

import re

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest

import cesjax
from cesjax._base.precision import precision
from cesjax._base.sealing import sealed
from cesjax.stages import calibration
from tests.helpers import assert_lowers_for_cuda_without_callbacks
from tests.programs.small import Y, in_new_process, problem_of


@pytest.mark.parametrize("kind", ["plain", "jitted", "external"])
def test_numpy_constants_serve_both_precisions_in_turn(kind, key):
    times, places, traces = np.array([0.1, 0.7]), np.array([1, 0]), []

    def model(p):
        traces.append(p.dtype)
        return jnp.sin(p[places] * times)

    fast = jax.jit(model)
    before = fast(jnp.ones(2))
    simulator = {"plain": model, "jitted": fast, "external": cesjax.external(fast)}[kind]
    for _ in range(2):
        runs = cesjax.calibrate(key, problem_of(Y, simulator), members=8, iterations=1).runs
        np.testing.assert_allclose(runs.outputs, np.sin(runs.latent[:, ::-1] * times), rtol=1e-14)
        assert jnp.sin(times).dtype == jax.jit(lambda x: x * times[places])(1.0).dtype == "float32"
    np.testing.assert_array_equal(fast(jnp.ones(2)), before)
    assert traces.count("float32") == 1  # the caller's compiled code was kept


def test_a_simulator_can_stay_in_float32(key):
    seen = []

    def step(p, state):
        assert list(p) == ["shift", "a"]
        seen.extend([p["a"].dtype, state.dtype, jnp.ones(1).dtype])
        return p["a"] * np.array([1.0, 2.0]) + p["shift"].sum(), state + 1

    simulator = cesjax.stateful(step, lambda key: jnp.zeros(()))
    prior = {"shift": np.zeros(3), "a": cesjax.Normal(0, 1)}
    problem = problem_of([0.5, 1.0], simulator, prior, simulator_dtype="float32")

    def calibration(problem):
        return cesjax.calibrate(key, problem, cesjax.GNKI(), members=8, iterations=12)

    with precision(True):
        traced = jax.jit(calibration)(problem)
    for found in (calibration(problem), traced):
        assert found.runs.outputs.dtype == "float64"
        assert abs(np.mean(np.asarray(found.ensemble["a"])) - 0.5) < 0.04
    assert set(seen) == {np.dtype("float32")}


@pytest.mark.parametrize(
    "options",
    [
        {"simulator_dtype": "float16"},
        {"members_at_once": 0},
        {"simulator": cesjax.external(np.sin), "members_at_once": 4},
    ],
)
def test_options_that_cannot_apply_are_refused(options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        problem_of(**options)


def test_no_more_members_are_vmapped_than_the_user_allows(key):
    widths = []

    @jax.custom_batching.custom_vmap
    def simulator(p):
        return 2 * p

    @simulator.def_vmap
    def _(width, batched, p):
        widths.append(width)
        return 2 * p, True

    problem = problem_of(Y, lambda p: simulator(p), members_at_once=4)
    runs = cesjax.calibrate(key, problem, members=10, iterations=1).runs
    np.testing.assert_allclose(runs.outputs, 2 * runs.latent)
    assert max(widths) == 4


def test_a_simulator_can_print_and_mutate_and_be_debugged(key):
    seen = []

    def simulator(p):
        total = jax.new_ref(0 * p)
        total[...] += 2 * p
        jax.debug.callback(seen.append, p)
        return total[...]

    def outputs(y):
        runs = cesjax.calibrate(key, problem_of(y, simulator), members=4, iterations=1).runs
        return runs.outputs / runs.latent

    np.testing.assert_allclose([outputs(Y), jax.jit(outputs)(Y)], 2)
    jax.effects_barrier()
    assert len(seen) == 8
    with jax.disable_jit():
        np.testing.assert_allclose(jax.vmap(outputs)(Y[None]), 2)


def blows_up(p):
    """x′ = a x² from x = 1 has no solution at t = 1 if a > 1."""
    term, steps = diffrax.ODETerm(lambda t, x, a: a * x**2), diffrax.PIDController(1e-5, 1e-5)
    solution = diffrax.diffeqsolve(
        term, diffrax.Heun(), 0, 1, 0.1, jnp.ones(2), p, stepsize_controller=steps
    )
    return jnp.nan_to_num(solution.ys[0])  # so the failure does not show in the values


def checks_in_a_loop(p):
    def step(x, limit):
        return eqx.error_if(x, (p > limit).any(), "Too steep."), limit

    return jax.lax.scan(step, 1 / (1 - p), np.array([3.0, 1.0]))[0]


@pytest.mark.parametrize(
    ("simulator", "message"), [(blows_up, "max_steps"), (checks_in_a_loop, "Too steep")]
)
def test_a_member_that_raises_is_one_failed_run(simulator, message, key):
    def first_runs(y):
        return cesjax.calibrate(key, problem_of(y, simulator), members=16, iterations=1).runs

    plain = first_runs(Y)
    assert all(message in error and "\n" not in error for error in plain.errors[plain.failed])
    for runs in (plain, jax.jit(first_runs)(Y)):
        latent, failed = np.asarray(runs.latent), np.asarray(runs.failed)
        assert failed.any() and np.array_equal(failed, (latent > 1).any(axis=1))
        np.testing.assert_allclose(runs.outputs[~failed], 1 / (1 - latent[~failed]), rtol=0.02)
    assert_lowers_for_cuda_without_callbacks(first_runs, jnp.asarray(Y))


def test_a_callback_that_raises_for_every_member_is_named(key):
    def simulator(p):
        return jax.pure_callback(lambda p: {}["grid"], p, p, vmap_method="sequential")

    with pytest.raises(cesjax.SimulatorError, match="4 of the last 4 .* KeyError: 'grid'"):
        cesjax.calibrate(key, problem_of(Y, simulator), members=4, iterations=1)


def test_decompositions_in_small_batches_are_unchanged(random):
    def decompose(x):
        square = x.T @ x
        solved = jnp.linalg.solve(square, x[0]), jnp.linalg.cholesky(square)
        return solved, jnp.linalg.qr(x), jnp.linalg.svd(x).S, jnp.linalg.eigvalsh(square)

    for shape in [(3, 101, 6, 4), (2, 3, 50, 20)]:
        x = random.standard_normal(shape)
        found = jax.jit(jax.vmap(jax.vmap(sealed(decompose))))(x)
        for ours, usual in zip(*map(jax.tree.leaves, (found, decompose(x[1, 2])))):
            np.testing.assert_allclose(ours[1, 2], usual, atol=1e-3)


@pytest.mark.skipif(jaxlib.version.__version_info__ >= (0, 11, 2), reason="this jaxlib cannot hang")
def test_no_large_batch_reaches_lapack(key):
    """The hang is a race, so the programs themselves are searched for its cause."""

    def stages(y):
        problem = problem_of(
            y, lambda p: jnp.linalg.solve(jnp.eye(30) + p[0], jnp.ones(30))[:2] * p
        )
        start = cesjax.calibrate(key, problem, members=32, iterations=2)
        emulator = cesjax.emulate(key, problem, start.runs.last())
        return cesjax.sample(key, problem, emulator, cesjax.NUTS(), ensemble=start.ensemble)

    def slopes(y):
        method, u = cesjax.EKS(), jax.random.normal(key, (40, 2))
        return jax.grad(lambda y: method.step(key, method.init(u * y), u * y)[0].ensemble.sum())(y)

    def density(y):
        prior = cesjax.MultivariateNormal(np.zeros(12), y[0] * np.eye(12))
        problem = cesjax.Problem(None, prior, np.ones(12), noise_cov=y[1] * np.eye(12))
        x = jax.random.normal(key, (20, 12))
        emulator = cesjax.emulate(key, problem, cesjax.Runs.from_arrays(problem, x, x))
        return cesjax.log_density(problem, emulator, "total")(x[0]), emulator.predict(x[0])

    for program in (stages, slopes, density):
        text = jax.jit(jax.vmap(program)).lower(np.ones((5000, 2))).as_text()
        calls = re.findall(r"@lapack_.* : \(tensor<([\dx]+)xf", text)
        shapes = [list(map(int, shape.split("x"))) for shape in calls]
        assert shapes and all(np.prod(x[:-2]) * max(x[-2:]) ** 3 < 2e5 for x in shapes if x[:-2])


@pytest.mark.slow
def test_many_solves_at_once_end():
    in_new_process(
        """
        root = np.random.default_rng(0).normal(size=(48, 48)) / 7

        def spectrum(p):
            def response(shift):
                matrix = (root * jnp.exp(p[0])) @ root.T + (shift + p[1] ** 2) * np.eye(48)
                return jnp.linalg.solve(matrix, np.ones(48)).mean()

            bands = [jax.vmap(response)(jnp.arange(1.0, 3) + 2 * band) for band in range(4)]
            return jnp.concatenate(bands)

        cesjax.calibrate(key, problem_of(1 / np.arange(2, 10), spectrum), iterations=40)

        def steps(key, u):
            methods = cesjax.EKS(), cesjax.GNKI(), cesjax.ETKI(), cesjax.UKI()
            states = [method.init(u) for method in methods]
            return [m.step(key, state, 9 * state.ensemble)[0] for m, state in zip(methods, states)]

        program, u = jax.jit(jax.vmap(steps)), jax.random.normal(key, (200, 100, 10))
        for _ in range(20):
            jax.block_until_ready(program(jax.random.split(key, 200), u))
        """
    )


@pytest.mark.parametrize("callers", [None, "gpu"])
def test_our_work_is_kept_off_a_gpu_and_an_external_simulator_is_not(callers, key, monkeypatch):
    ours, theirs, step = [], [], calibration.kalman_step

    def simulator(p):
        theirs.append(jax.config.jax_default_device)
        return 2 * p

    def watched_step(*arguments):
        ours.append(jax.config.jax_default_device)
        return step(*arguments)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(calibration, "kalman_step", watched_step)
    problem = problem_of(Y, cesjax.external(simulator))
    with jax.default_device(callers):
        cesjax.calibrate(key, problem, members=4, iterations=1)
        assert jax.config.jax_default_device == callers
    assert ours == [jax.devices("cpu")[0]] and set(theirs) == {callers}


def test_a_plain_round_is_kept_off_a_gpu_and_a_jax_simulator_is_not(key, monkeypatch):
    theirs = []

    def simulator(p):
        theirs.append(jax.config.jax_default_device)
        return 2 * p

    def watched_round(*_):
        raise InterruptedError(jax.config.jax_default_device.platform)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("cesjax.drivers.loop.plain_round", watched_round)
    monkeypatch.setattr("cesjax.drivers.run.plain_round", watched_round)
    problem, x = problem_of(Y, simulator), np.random.default_rng(0).standard_normal((20, 2))
    with pytest.raises(InterruptedError, match="cpu"):
        cesjax.run(key, problem)
    with pytest.raises(InterruptedError, match="cpu"):
        cesjax.from_runs(key, problem, x, 2 * x)
    assert set(theirs) == {None}


@pytest.mark.slow
def test_a_small_inference_makes_few_transfers_to_the_host(key, monkeypatch):
    transfers, fetch = [], jax.device_get
    monkeypatch.setattr("cesjax._base.compiling._HOST", None)  # the CPU stands for a GPU
    monkeypatch.setattr(jax, "device_get", lambda x: transfers.append(x) or fetch(x))
    result = cesjax.run(key, problem_of(np.sinh(Y), jnp.sinh))
    assert result.samples.shape[-1] == 2 and len(transfers) <= 24 * result.n_batches
