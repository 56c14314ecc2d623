import jax.numpy as jnp
import numpy as np
import optax
import pytest

from cesjax._base.solvers import bisect, descend, levenberg_marquardt, minimise


def valley(x):
    """Rosenbrock's residuals, which vanish at (1, 1)."""
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def cost(x):
    return jnp.sum(valley(x) ** 2)


def least_squares(x):
    return levenberg_marquardt(lambda x: (cost(x), valley(x)), x)[0]


def by_adam(steps):
    return lambda x: descend(cost, x, optax.adam(0.05), 1e-6, steps)


@pytest.mark.parametrize(
    ("solve", "start", "converges"),
    [
        (lambda x: minimise(cost, x, 1e-10, 300), [-1.2, 1.0], True),
        (lambda x: minimise(cost, x, 1e-10, 5), [-1.2, 1.0], False),
        (lambda x: minimise(cost, x, 1e-10, 300), [np.nan, 1.0], False),
        (by_adam(4000), [-1.2, 1.0], True),
        (by_adam(200), [-1.2, 1.0], False),
        (least_squares, [-1.2, 1.0], True),
        (least_squares, [200.0, 1.0], False),  # its steps are at most one long
    ],
)
def test_a_minimiser_says_whether_it_found_the_minimum(solve, start, converges):
    position, converged = solve(jnp.array(start))
    assert converged == np.allclose(position, 1, atol=0.07) == converges


@pytest.mark.parametrize(("level", "root"), [(2, 2**0.5), (10, 3), (-1, 0)])
def test_bisection_says_whether_the_root_was_between_its_ends(level, root):
    position, converged = bisect(lambda x: x**2 - level, 0, 3, 40)
    assert position == pytest.approx(root, abs=1e-9) and converged == (0 < level < 9)
