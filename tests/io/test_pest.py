import csv
import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

import cesjax
from cesjax.cli import main
from cesjax.io.pest_files import Instructions
from tests.problems import MATRIX, assert_gaussian, exact_posterior

# It reads four fields of 13 columns that touch, and writes three of 17 that do.
SOURCE = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
int main(void) {
    double x[4];
    char field[14] = {0};
    FILE *in = fopen("model.in", "r"), *out = fopen("model.out", "w");
    for (int i = 0; i < 4; i++) { if (fread(field, 1, 13, in) != 13) return 1; x[i] = atof(field); }
    double a = log(x[0]), b = (x[1] - 5) / 2 + (x[2] - 3 * x[0]) + (x[3] - 7);
    fprintf(out, "A model\n HEADS\n%017.12f%017.12f\nflux=%.12E; spare 9\n",
            a + .5 * b, 2 * b - .3 * a, 1.5 * a + b);
    return 0;
}
"""
CONTROL = """pcf
* control data
restart estimation
4 4 1 0 1
1 1 double point 1 0 0
10.0 2.0 0.3 0.03 10
3.0 3.0 0.001
0.1
30 0.01 3 3 0.01 3
1 1 1
* parameter groups
all relative 0.01 0.0 switch 2.0 parabolic
* parameter data
K log factor 1.0 0.0024787521766663585 403.4287934927351 all 1.0 0.0 1
b none relative 0.0 -6.0 6.0 all 2.0 5.0 1
twin tied factor 3.0 1e-9 1e9 all 1.0 0.0 1
held fixed factor 7.0 1.0 9.0 all 1.0 0.0 1
twin k
* observation groups
heads
* observation data
flux 0.9 10.0 heads
H1 0.6 10.0 heads
h2 -1.3 10.0 heads
spare 1e6 0.0 heads
* model command line
model
* model input/output
model.tpl model.in
model.ins model.out
++par_sigma_range(12)
"""


@pytest.fixture
def case(tmp_path):
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    (tmp_path / "model.c").write_text(SOURCE)
    subprocess.run(["cc", "model.c", "-o", "model", "-lm"], cwd=tmp_path, check=True)
    fields = "".join(f"~{name:11}~" for name in ("k", "B", "twin", "held"))
    (tmp_path / "model.tpl").write_bytes(f"ptf ~\r\n{fields}\r\n".encode())
    (tmp_path / "model.ins").write_text(
        "pif @\n@HEADS@\nl1 [h1]1:17 [h2]18:34\n\n@flux=@ !flux! @;@\n& w w !spare!\n"
    )
    (tmp_path / "case.pst").write_text(CONTROL)
    return tmp_path / "case.pst"


def test_the_prior_the_noise_and_one_run_are_what_the_files_say(case):
    problem = cesjax.read_pest(case)
    assert problem.labels == ("flux", "h1", "h2", "spare") and np.isnan(problem.y[3])
    values = problem.prior.physical_rows(np.array([1.5, -0.5]))
    cut = stats.truncnorm(-6, 6).ppf(stats.norm.cdf([1.5, -0.5]))
    np.testing.assert_allclose([np.log(values["k"]), values["b"]], cut)
    output = problem.simulator(problem.prior.complete(values))
    np.testing.assert_allclose(output, [*(MATRIX @ cut)[[2, 0, 1]], 9], atol=1e-9)
    np.testing.assert_allclose(
        problem.residuals(output + [0.1, 0, 0, 5]) - problem.residuals(output), [1, 0, 0, 0]
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_control_file_is_read_in_any_encoding(case, encoding):
    case.write_text(CONTROL + "# Zürich\n", encoding)
    np.testing.assert_array_equal(cesjax.read_pest(case).y, [0.9, 0.6, -1.3, np.nan])


@pytest.mark.slow
def test_a_program_coupled_only_by_pest_files_gives_its_exact_posterior(case):
    assert main(["run", str(case), "--workers", "2"]) == 0
    samples = cesjax.load(case.with_suffix(".runs")).samples
    exact = exact_posterior(np.array([0.6, -1.3, 0.9]), 0.01 * np.eye(3), np.zeros(2), np.eye(2))
    assert_gaussian(np.stack([np.log(samples["k"]), samples["b"]], axis=-1), *exact, 0.06)
    assert not list(case.with_suffix(".runs").glob("*/*/case.runs"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\nmodel\n", "\nmodel > log\n", "needs a shell for its '>'"),
        ("estimation", "pareto", "the mode 'pareto'|cannot be read"),
        ("++par_sigma_range(12)", "++parcov(prior.unc)", "names prior.unc as its prior cov"),
        ("++par_sigma_range(12)", "++ies_phi_factor_file(a.csv)", "the option ies_phi_factor_file"),
        ("groups\nheads", "groups\nheads noise.cov", "noise.cov as the covariance of heads"),
        ("model.ins model.out", "model.ins ../model.out", "inside the member's folder"),
        ("h2 -1.3", "h3 -1.3", "h2 are read but are no observations"),
        ("b none", "c none", "b are in a template but are no parameters"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(case, old, new, message):
    case.write_text(CONTROL.replace(old, new))
    with pytest.raises(ValueError, match=message):
        cesjax.read_pest(case)


def test_solver_options_are_named_and_silencing_needs_no_shell(case):
    case.write_text(CONTROL + "++ies_num_reals(50)\n")
    with pytest.warns(UserWarning, match="ies_num_reals steer PEST's own solvers"):
        cesjax.read_pest(case)
    case.write_text(CONTROL.replace("\nmodel\n", "\nmodel -q >nul 2>&1\n"))
    assert cesjax.read_pest(case).simulator.function.command == ["./model", "-q"]


def test_tabs_repeated_digits_and_errors_with_their_place(tmp_path):
    steps, output = tmp_path / "a.ins", tmp_path / "a.out"
    steps.write_text("pif %\nl1 (a)8:9 t12 !b!\n%x% %y% !dum! !c!\n")
    output.write_text("1.5    1.55 2.0D+01\nx alone\nx y 4|5\n")
    assert Instructions.read(steps, "|").values(output) == {"a": 1.55, "b": 20, "c": 5}
    output.write_text("1.5    1.55 oops\n")
    with pytest.raises(ValueError, match="a.out, line 1: b is 'oops'.* line 2 of a.ins"):
        Instructions.read(steps).values(output)


def test_every_public_pair_reads_as_expected(public):
    expectations = sorted((public.folder() / "pest_files").glob("*/*.expected.csv"))
    assert len(expectations) >= 15
    for path in expectations:
        output = path.with_name(path.name.removesuffix(".expected.csv"))
        with open(path, encoding="utf-8") as file:
            expected = {name: float(value) for name, value in list(csv.reader(file))[1:]}
        values = Instructions.read(output.with_name(f"{output.name}.ins")).values(output)
        assert values == pytest.approx(expected, rel=1e-14), path


@pytest.mark.filterwarnings("ignore:.*own solvers")
@pytest.mark.parametrize(("name", "size"), [("xsec/pest.pst", 9), ("secondary_marker/test.pst", 1)])
def test_public_control_files_are_read(public, name, size):
    assert cesjax.read_pest(public.folder() / "pest_files" / name).prior.size == size
