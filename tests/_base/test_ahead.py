import jax.numpy as jnp
import numpy as np

from cesjax._base.cache import compiling_ahead
from cesjax._base.compiling import quick_jit
from cesjax._base.random import fold_in


def test_a_kernel_that_was_compiled_ahead_is_not_traced_again_and_gives_its_true_result(key):
    traced = []

    @quick_jit()
    def squares(x):
        traced.append(x.shape)
        fold_in(key, 1)  # another kernel inside it
        return {"squares": x**2, "size": x.size}

    with compiling_ahead():
        blank = squares(np.ones(3))
        squares(blank["squares"][:2])
    assert not blank["squares"].any() and blank["size"] == 3
    assert squares(np.arange(3.0))["squares"].tolist() == [0, 1, 4]
    assert squares(np.full(2, 3.0))["squares"].tolist() == [9, 9]
    assert traced == [(3,), (2,)]


def test_a_users_code_is_neither_compiled_ahead_nor_run():
    apply, calls = quick_jit()(lambda function, x: function(x)), []

    def own(x):
        calls.append(x)
        return jnp.exp(x)

    with compiling_ahead():
        apply(own, np.zeros(1))
    assert not calls and apply(own, np.zeros(1))[0] == 1
