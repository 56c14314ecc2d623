import numpy as np
import optax
import pytest
import tinygp

import cesjax
from cesjax.io.descriptions import method_of, recipe_of, recipe_of_call

NESTED = cesjax.InformedSubspace(cesjax.GaussianProcess("matern52", rotate=False), np.int64(3))


@pytest.mark.parametrize("method", [NESTED, cesjax.NeuralEnsemble(4), cesjax.RandomFeatures()])
def test_a_built_in_method_comes_back_from_its_recipe(method):
    assert method_of(recipe_of(method)) == method


class GaussianProcess(cesjax.GaussianProcess):
    """A user's own, under the name of ours."""


@pytest.mark.parametrize(
    "method",
    [
        GaussianProcess(),
        cesjax.GaussianProcess(tinygp.kernels.Exp()),
        cesjax.InformedSubspace(cesjax.NeuralNetwork(optimizer=optax.adam(0.1))),
    ],
)
def test_one_that_holds_a_users_code_does_not(method):
    assert method_of(recipe_of(method)) is None


def test_the_call_that_an_old_result_printed_is_read_and_never_run():
    call = "InformedSubspace(method=GaussianProcess(kernel='matern52', rotate=False), directions=3)"
    assert method_of(recipe_of_call(call)) == NESTED
    for other in "exit(code=1)", "GaussianProcess(kernel=Exp(scale=1.0))", "Own(size=<function":
        assert method_of(recipe_of_call(other)) is None
