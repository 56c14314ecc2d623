"""What only a real GPU can show. Without one, these tests are skipped."""

import concurrent.futures
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from cesjax._base.devices import PREALLOCATE
from cesjax.drivers import dispatch
from cesjax.emulators.components import decorrelate_outputs
from cesjax.likelihoods.noise import DiagonalNoise
from cesjax.models.darcy import Darcy
from cesjax.models.lorenz63 import Lorenz63
from cesjax.models.lorenz96 import Lorenz96
from tests._base.test_cache import printed
from tests.programs.small import Y, problem_of

pytestmark = pytest.mark.skipif(jax.default_backend() != "gpu", reason="JAX finds no GPU")


def on_both(function, *arguments):
    devices = jax.devices()[0], jax.devices("cpu")[0]
    return [jax.device_get(jax.jit(function)(*jax.device_put(arguments, x))) for x in devices]


@pytest.mark.parametrize("grid", [9, 32])
def test_darcy_gives_the_pressures_of_the_cpu(grid, random):
    found = on_both(jax.vmap(Darcy(grid, 20)), random.standard_normal((5, 20)))
    np.testing.assert_allclose(*found, rtol=2e-8, equal_nan=False)


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [(Lorenz63, {"r": 28.0, "b": 2.7}), (Lorenz96, {"h": 1.0, "F": 10.0, "c": 10.0, "b": 10.0})],
)
def test_short_chaotic_paths_are_those_of_the_cpu(kind, parameters, key):
    model = kind(window=0.2, spin_up=0.05)
    paths = jax.vmap(lambda key: model(parameters, model.initial_state(key)))
    for found in zip(*map(jax.tree.leaves, on_both(paths, jax.random.split(key, 5)))):
        np.testing.assert_allclose(*found, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("shape", [(128, 8), (20, 300), (400, 60), (200, 600)])
def test_components_in_float32_give_the_outputs_back(shape, random):
    leading = 1e4 * np.outer(*(random.normal(size=size) for size in shape))
    outputs = (leading + random.normal(size=shape)).astype("float32")
    noise = DiagonalNoise(np.ones(shape[1], "float32"), np.ones(shape[1], bool))

    def restored(outputs):
        offset, loadings, scores, _ = decorrelate_outputs(
            "svd", noise, outputs, 1 + 0 * outputs[:, 0]
        )
        return offset + scores @ loadings

    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        found = jax.jit(jax.vmap(restored))(np.stack([outputs] * 3))
    assert np.std(found - outputs) < 0.03  # of the noise; the outputs are rounded to 0.001


def test_an_external_simulator_has_the_gpu_and_our_kernels_are_kept_on_disk(tmp_path):
    program = """
import jax, jax.numpy as jnp, cesjax
def simulator(x):
    assert jnp.zeros(()).device.platform == "gpu"
    return x**3
problem = cesjax.Problem(cesjax.external(simulator), cesjax.Normal(0, 1), [1.0], noise_sd=0.01)
for key in jax.random.key(0), jax.device_put(jax.random.key(0), jax.devices()[0]):
    found = cesjax.calibrate(key, problem, cesjax.GNKI(), members=8)
    print(found.runs.failed.sum(), f"{found.ensemble.mean():.1f}")
print(cesjax.run(jax.random.key(0), problem).check.passed)
"""
    assert printed(tmp_path, program) == ["0", "1.0", "0", "1.0", "True"]
    files = {path: path.stat().st_ino for path in (tmp_path / "cesjax").iterdir()}
    assert printed(tmp_path, program)[-1] == "True" and len(files) > 5
    assert files == {path: path.stat().st_ino for path in (tmp_path / "cesjax").iterdir()}


def gigabytes_claimed(theta):
    return 0 * theta + jnp.zeros(1).device.memory_stats()["pool_bytes"] / 1e9 + 1e-6 * theta


def test_workers_take_only_the_memory_that_they_need(key, monkeypatch):
    monkeypatch.delenv(PREALLOCATE, raising=False)
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        problem = problem_of(Y, cesjax.external(gigabytes_claimed, pool))
        runs = cesjax.calibrate(key, problem, members=4, iterations=1).runs
    assert runs.outputs.max() < 0.5


def test_a_lack_of_memory_is_no_failed_run(key, monkeypatch):
    monkeypatch.setattr(dispatch, "PAUSES", ())
    problem = problem_of(Y, cesjax.external(lambda p: jnp.ones(10**11)[:2] * p))
    with pytest.raises(cesjax.SimulatorError, match="no fault of their parameters"):
        cesjax.calibrate(key, problem, cesjax.EKI(), members=2, iterations=1)
