"""The paper's models. Each module has `example(key)`, which builds the paper's inverse problem."""

from cesjax.models import darcy, linear, lorenz63, lorenz96
from cesjax.models.averaging import time_average, window_averages
from cesjax.models.base import Example

__all__ = ["Example", "darcy", "linear", "lorenz63", "lorenz96", "time_average", "window_averages"]
