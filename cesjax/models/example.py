"""A synthetic problem together with what made its data."""

from typing import Any, NamedTuple

from cesjax.problem.arrays import PyTree
from cesjax.problem.problem import Problem


class Example(NamedTuple):
    problem: Problem
    truth: PyTree  # the parameters behind the data, in the prior's structure
    model: Any
