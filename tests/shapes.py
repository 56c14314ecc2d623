"""A program that uses every built-in method, with the shapes in our annotations enforced."""

import functools
import inspect
import types
import typing

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np

CHECKED = set()


def _is_array(annotation):
    return inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray)


def _check(function, name, annotation, value):
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    kinds = list(filter(_is_array, typing.get_args(annotation) if is_union else [annotation]))
    if typing.get_origin(annotation) is tuple:
        for pair in zip(typing.get_args(annotation), value):
            _check(function, name, *pair)
    elif kinds:
        if not isinstance(value, jax.Array | np.ndarray):  # JAX builds pytrees with placeholders
            return
        assert isinstance(value, tuple(kinds)), f"{function.__qualname__}: {name} = {value!r}"
        CHECKED.add(function.__qualname__)


def shapes_only(function):
    """A type checker for jaxtyping's import hook, which ignores all other annotations."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args, **kwargs):
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            _check(function, name, signature.parameters[name].annotation, value)
        result = function(*args, **kwargs)
        _check(function, "its result", signature.return_annotation, result)
        return result

    return checked


def main():
    with jaxtyping.install_import_hook("cesjax", "tests.shapes.shapes_only"):
        import cesjax

        # No two sizes are equal, so that axes cannot be mistaken for each other.
        key, matrix = jax.random.key(0), np.random.default_rng(0).standard_normal((5, 3))
        prior = cesjax.Normal(np.zeros(3), 1)
        problem = cesjax.Problem(lambda x: jnp.tanh(matrix @ x), prior, np.zeros(5), noise_sd=0.3)
        runs = cesjax.calibrate(key, problem, members=40, iterations=1).runs
        emulator = cesjax.emulate(key, problem, runs)
        state = cesjax.EKS().init(runs.latent)
        for name in "EKI", "EKS", "ETKI", "GNKI", "LocalisedEKI":
            step = getattr(cesjax, name)().step
            jax.eval_shape(step, key, state, problem.residuals(runs.outputs))
        jax.eval_shape(cesjax.UKI().step, key, cesjax.UKI().init(runs.latent), np.ones((7, 5)))
        for name in "RandomFeatures", "NeuralNetwork", "NeuralEnsemble", "InformedSubspace":
            fit = functools.partial(cesjax.emulate, key, problem, runs, getattr(cesjax, name)())
            jax.eval_shape(lambda fit=fit: fit().predict(np.zeros(3)))
        for name in "HMC", "NUTS", "PCN", "RandomWalk":
            sample = functools.partial(cesjax.sample, ensemble=runs.parameters)
            jax.eval_shape(sample, key, problem, emulator, getattr(cesjax, name)())
        cesjax.run(key, problem).forecast(key, 9)


if __name__ == "__main__":
    from tests import shapes

    shapes.main()
    print(len(shapes.CHECKED))
