"""Meshes, methods as arguments, printing, and optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from tinygp import kernels

import cesjax
from tests.programs.small import in_new_process, problem_of, stages

U = np.random.default_rng(0).standard_normal((80, 2))


@pytest.mark.slow
def test_plain_calls_work_under_the_callers_mesh():
    in_new_process(
        """
        def results():
            key, times = jax.random.key(0), jnp.array([1.0, 2.0])
            problem = problem_of(jnp.asarray(Y), lambda p: p * times, cesjax.Gamma(2 * times, 1))
            result = cesjax.run(key, problem_of(jnp.asarray(Y), lambda p: p * times))
            return [
                cesjax.calibrate(key, problem, members=10, iterations=2).ensemble,
                result.samples.mean(axis=(0, 1)),
                result.emulator.predict(jnp.asarray(Y)).mean,
                result.push(lambda p: p * times, 8).shape,
                cesjax.validate(key, result.problem, result.emulator, result).passed,
            ]

        expected = results()
        with jax.set_mesh(jax.make_mesh((4,), ("data",))):
            for ours, theirs in zip(results(), expected):
                np.testing.assert_allclose(ours, theirs, atol=0.01)
            assert jax.sharding.get_abstract_mesh().axis_names == ("data",)
        """,
        devices=4,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "program",
    [
        "jax.shard_map(jax.vmap(ces), mesh=mesh, in_specs=rows, out_specs=rows)",
        "jax.vmap(ces)",
    ],
    ids=["shard_map", "vmap"],
)
def test_data_sets_can_be_sharded(program):
    in_new_process(
        f"""
        mesh, rows = jax.make_mesh((4,), ("data",)), jax.P("data")

        def ces(y, slope):
            problem = problem_of(y, lambda p: slope * p)
            emulator, posterior = stages(key, problem)
            passed = cesjax.validate(key, problem, emulator, posterior).passed
            return posterior.samples.mean(axis=(0, 1)), emulator.predict(y / slope).mean, passed

        data, slopes = Y * np.linspace(0.2, 1, 8)[:, None], np.linspace(1, 2, 8)
        with jax.set_mesh(mesh):
            means, fits, passed = quickly({program})(*jax.device_put((data, slopes), rows))
        assert means.addressable_shards[0].data.shape == (2, 2) and np.all(np.asarray(passed))
        np.testing.assert_allclose(means, data / slopes[:, None], atol=0.01)
        np.testing.assert_allclose(fits, data, atol=1e-3)
        """,
        devices=4,
    )


@pytest.mark.slow
def test_a_simulator_can_use_the_callers_mesh():
    in_new_process(
        """
        def ensemble(shard, y):
            problem = problem_of(y, lambda p: shard(jnp.tile(p, 4)).reshape(4, 2).mean(axis=0))
            return cesjax.calibrate(key, problem, members=10, iterations=2).ensemble

        expected, kinds = ensemble(lambda x: x, Y), jax.sharding.AxisType
        ways = {kinds.Explicit: jax.sharding.reshard, kinds.Auto: jax.lax.with_sharding_constraint}
        for kind, way in ways.items():
            shard = lambda x: way(x, jax.P("cells"))
            with jax.set_mesh(jax.make_mesh((4,), ("cells",), (kind,))):
                np.testing.assert_allclose(ensemble(shard, Y), expected)
                assert np.isfinite(np.asarray(jax.jit(ensemble, static_argnums=0)(shard, Y))).all()
        """,
        devices=4,
    )


@pytest.mark.parametrize(
    "method",
    [
        cesjax.GaussianProcess(),
        cesjax.GaussianProcess(kernels.Matern32() + kernels.Polynomial(order=2)),
        cesjax.RandomFeatures(optimizer=optax.adam(0.1)),
        cesjax.Inflated(cesjax.Nesterov(cesjax.EKI("eks"))),
        cesjax.EKS(implicit=True),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_method_can_be_an_argument_of_jit(method, key):
    if isinstance(method, cesjax.kalman.Calibrator):
        assert jax.eval_shape(cesjax.calibrate, key, problem_of(), method).ensemble.shape == (
            100,
            2,
        )
    else:
        runs = cesjax.Runs.from_arrays(problem_of(), U, 2 * U)
        assert jax.eval_shape(cesjax.emulate, key, problem_of(), runs, method).offset.shape == (2,)


def test_everything_prints_inside_vmap_and_out_of_it(key):
    def everything(y):
        prior = {"a": cesjax.Normal(y, 1), "fixed": 3.0}
        problem = problem_of(y, lambda p: 2 * p["a"], prior, cesjax.LogNormal(-3, 0.1))
        made = problem, cesjax.calibrate(key, problem), *stages(key, problem, draws=8)
        assert "Posterior(parameters=['a', 'noise_sd']" in repr(made)
        return made

    shapes = jax.eval_shape(jax.vmap(jax.vmap(everything)), np.ones((2, 3, 2)))
    assert "Problem(parameters=['a', 'noise_sd'], outputs=2)" in repr(shapes)
    made = jax.tree.map(lambda x: jnp.full(x.shape, 0.5, x.dtype), shapes)
    assert "[1,2] noise_sd" in repr(made) and "[1,2] a[1]" in made[-1]._repr_html_()


@pytest.mark.parametrize(
    ("build", "optimizer"),
    [
        (cesjax.GaussianProcess, optax.lbfgs()),
        (lambda **x: cesjax.RandomFeatures(128, **x), optax.adam(0.05)),
        (lambda **x: cesjax.NeuralNetwork(steps=300, **x), optax.adamw(0.01)),
        (lambda **x: cesjax.NeuralEnsemble(steps=1000, **x), optax.adam(0.01)),
    ],
    ids=["process", "features", "network", "ensemble"],
)
@pytest.mark.slow
def test_an_emulator_is_trained_by_the_optimizer_that_it_is_given(build, optimizer, key):
    problem = problem_of([0.0])
    runs = cesjax.Runs.from_arrays(problem, U, np.sin(2.5 * U[:, 0]))

    def error(optimizer):
        emulator = cesjax.emulate(key, problem, runs, build(optimizer=optimizer))
        return np.abs(emulator.leave_one_out().errors).mean()

    assert error(optimizer) < 0.7 * error(optax.set_to_zero())
    with pytest.raises(TypeError, match="optax.adam"):
        build(optimizer=optax.adam)
