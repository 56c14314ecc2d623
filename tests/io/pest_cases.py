"""A small control file, to which each test adds what it is about."""

import warnings

import numpy as np

import cesjax

NAMES = ["k1", "k2", "k3", "b"]
INITIAL = np.array([0.0, 1.0, 0.0, 2.0])  # as logarithms, but for b
SD = np.array([0.5, 0.5, 0.5, 1.0])  # the bounds are twelve of these apart
CONTROL = """pcf
* control data
restart estimation
* parameter data
k1 log factor 1 1e-3 1e3 k 1 0
k2 log factor 10 1e-2 1e4 k 1 0
k3 log factor 1 1e-3 1e3 k 1 0
b none relative 2 -4 8 other 1 0
held fixed factor 100 1 1000 other 1 0
twice tied factor 4 -99 99 other 1 0
twice b
* observation groups
heads
* observation data
h1 1.5 2 heads
h2 8.0 1 heads
h3 0.9 4 heads
q 2.5 5 flows
later 0 0 flows
* model command line
cp in.txt out.txt
* model input
in.tpl in.txt
* model output
out.ins out.txt
++par_sigma_range(12)
"""


def written(folder, more="", *replacements, **files):
    """The model's outputs are its inputs: k1, k2, k3, b and twice b."""
    text = CONTROL + more + "\n"
    for old, new in zip(replacements[::2], replacements[1::2]):
        assert old in text
        text = text.replace(old, new)
    fields = " ".join(f"~{name:20}~" for name in [*NAMES, "twice"])
    files |= {"in_tpl": f"ptf ~\n{fields}\n", "out_ins": "pif ~\nl1 !h1! !h2! !h3! !q! !later!\n"}
    for name, content in (files | {"case_pst": text}).items():
        (folder / name.replace("_", ".")).write_text(content)
    return folder / "case.pst"


def read(path, **options):
    """The problem, and what was said of it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem = cesjax.read_pest(path, **options)
    assert len(caught) <= 1
    return problem, "".join(str(warning.message) for warning in caught)


def transformed(prior, latent):
    values = prior.physical_values(latent)
    logged = np.char.startswith(prior.labels, "k")
    return np.log10(values, out=np.array(values), where=logged)


def moments(prior):
    """The mean and covariance of the transformed values, where the bounds are far away."""
    values = transformed(prior, 1e-3 * np.vstack([np.zeros(prior.size), np.eye(prior.size)]))
    root = (values[1:] - values[0]) / 1e-3
    return values[0], root.T @ root


def as_text(matrix, names):
    rows = "\n".join(" ".join(map(str, row)) for row in matrix)
    return f"{len(names)} {len(names)} 1\n{rows}\n* row and column names\n" + "\n".join(names)
