"""A synthetic problem together with what made its data."""

from typing import Any, NamedTuple

from cesjax.problem.problem import Problem
from cesjax.tracing.types import PyTree


class Example(NamedTuple):
    """One of the paper's experiments.

    Attributes:
        problem: with synthetic data.
        truth: the parameters behind the data, in the prior's structure.
        model: the object that made them.
    """

    problem: Problem
    truth: PyTree
    model: Any
