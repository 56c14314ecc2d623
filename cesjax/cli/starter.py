"""`cesjax init`: a small problem that runs as it is."""

import json
import sys
from argparse import Namespace
from pathlib import Path

_PROBLEM = """\
[problem]
prior = "prior.toml"
y = "data.txt"
noise_sd = 0.05

[simulator]
command = [{python}, "./model.py"]
output = "output.txt"
timeout = 60
workers = 2

[run]
directory = "results"
budget = 300
"""

_PRIOR = """\
[amplitude]
prior = "Parameterized(Normal(1.0, 0.5))"
constraint = "no_constraint()"

[rate]
prior = "constrained_gaussian(rate, 1.0, 0.5, 0, Inf)"

[interval]
value = 0.75
"""

_MODEL = '''\
"""Exponential decay. It runs in a member's folder, reading one file there and writing another."""

import math
import tomllib

with open("parameters.toml", "rb") as file:
    p = {name: table["value"] for name, table in tomllib.load(file).items()}

with open("output.txt", "w") as file:
    for step in range(3):
        print(p["amplitude"] * math.exp(-p["rate"] * step * p["interval"]), file=file)
'''


def init(options: Namespace) -> int:
    folder: Path = options.folder
    files = {
        "problem.toml": _PROBLEM.format(python=json.dumps(sys.executable, ensure_ascii=False)),
        "prior.toml": _PRIOR,
        "model.py": _MODEL,
        "data.txt": "1.52\n0.86\n0.55\n",
    }
    if taken := [name for name in files if (folder / name).exists()]:
        raise ValueError(f"{folder} already has {', '.join(taken)}. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    print(f"Wrote an example. Try: cesjax run {folder / 'problem.toml'}")
    return 0
