"""PEST's keyword form, its external tables, its options, and what a directory remembers of them."""

import numpy as np
import pytest
from hypothesis import given, settings

import cesjax
from cesjax.io.pest_control import read_control
from cesjax.io.pest_files import Instructions
from tests.helpers import WAYS, fuzz, saved_as

PARAMETERS = (
    ["parnme", "partrans", "parval1", "parlbnd", "parubnd", "scale", "offset"],
    [
        ["K", "log", 1.5, 0.25, 8.0, 2.0, 0.5],
        ["held", "fixed", 0.75, 0.0, 1.0, 1.0, 0.0],
    ],
)
OBSERVATIONS = ["obsnme", "obsval", "weight"], [["h1", 3.5, 20.0], ["h2", 0.75, 2.5]]
FILES = {
    "case.pst": "pcf version=2\n* control data keyword\nnoptmax 3\n"
    "* parameter data external\npar.csv\n* observation data external\nobs.csv\n"
    "* model command line\nsh model.sh\n* model input\nin.tpl in.txt\n"
    "* model output\nout.ins out.txt\n",
    "in.tpl": "ptf ~\n~k        ~ ~held     ~\n",
    "out.ins": "pif ~\nl1 !h1! !h2!\n",
    "model.sh": "cp in.txt out.txt\n",
}


@pytest.fixture
def case(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    for name, (header, rows) in {"par.csv": PARAMETERS, "obs.csv": OBSERVATIONS}.items():
        (tmp_path / name).write_text("".join(",".join(map(str, x)) + "\n" for x in [header, *rows]))
    return tmp_path / "case.pst"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@settings(fuzz, max_examples=100)
@given(way=WAYS)
def test_saving_the_tables_in_another_way_changes_nothing(way, case):
    case.with_name("par.csv").write_bytes(saved_as(*PARAMETERS, way))
    case.with_name("obs.csv").write_bytes(saved_as(*OBSERVATIONS, way))
    control = read_control(case)
    assert control.data.observations == {"h1": 3.5, "h2": 0.75}
    assert control.scales == {"k": (2, 0.5), "held": (1, 0)} and control.prior["held"] == 0.75
    dist = control.prior["k"].base
    np.testing.assert_allclose(np.exp([dist.mean, dist.low, dist.high]), [1.5, 0.25, 8])
    assert control.data.noise["noise_sd"].tolist() == [0.05, 0.4]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("obs.csv", "3.5,20.0", "3.5,", "obs.csv, line 2: h1 needs a finite number as its weight"),
        ("obs.csv", "weight", "wieght", "has 'weight'"),
        ("obs.csv", "h2", "H1", "line 3: h1 is listed twice"),
        ("par.csv", "8.0,2.0", "8.0,", "line 2: k needs a finite number as its scale"),
        ("par.csv", "fixed", "", "held has no partrans"),
        ("par.csv", "0.25", "", "k needs a finite number as its parlbnd"),
        ("par.csv", "offset", "ofset", "no column offset, but there is 'ofset'"),
        ("case.pst", "data external\nobs.csv", "data\nh1 3.5 20 g\nh2 2 1", "line 8: h2 has 3"),
        ("case.pst", "noptmax 3", "ies_par_en a.csv", "a.csv as its prior ensemble.* is missing"),
        (
            "case.pst",
            "* model output",
            "* prior informaton\nx\n* model output",
            "prior information",
        ),
    ],
)
def test_no_value_is_made_up(case, name, old, new, message):
    edit(case.with_name(name), old, new)
    with pytest.raises(ValueError, match=message):
        cesjax.read_pest(case)


def test_an_observation_without_a_value_is_unobserved_and_aliases_are_read(case):
    edit(case, "obs.csv", "obs.csv sep w missing_values -999")
    case.with_name("obs.csv").write_text("Name Value Weight\nh1 -999 1\nh2 0.75 2\n")
    np.testing.assert_array_equal(cesjax.read_pest(case).y, [np.nan, 0.75])


def test_options_that_leave_the_posterior_alone_are_named_or_honoured(case):
    options = "ies_save_cov(true) ies_no_noise(False)\n++ fill_tpl_zeros(true) tpl_force_decimal(1)"
    case.write_text(f"{FILES['case.pst']}++{options}\n")
    with pytest.warns(UserWarning, match="- ies_save_cov steer"):
        problem = cesjax.read_pest(case)
    problem.simulator.function.files.write(case.parent, {"k": -1.5, "held": 2e-5}, 0)
    assert case.with_name("in.txt").read_text() == "-00000002.5 00000.00002\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_markers_keep_their_case_and_names_do_not(tmp_path, encoding):
    steps, output = tmp_path / "a.ins", tmp_path / "a.out"
    steps.write_text("PIF ~\n~Total~ ~Q=~ !Flöde!\nL1 W [B]3:5\nl1\n", encoding)
    output.write_text("total Q=1\nTotal q=2\nTotal q=3 Q=4\nx 5.5\n\n", encoding)
    assert Instructions.read(steps).values(output) == {"flöde": 4, "b": 5.5}


@pytest.mark.slow
def test_a_directory_notices_other_instructions_but_no_harmless_edit(case, key):
    def run():
        return cesjax.run(key, cesjax.read_pest(case), directory=case.with_suffix(".runs"))

    first = run()
    edit(case.with_name("model.sh"), "cp", "cp -p")
    assert run().n_runs == first.n_runs
    edit(case.with_name("out.ins"), "!h1! !h2!", "!h2! !h1!")
    with pytest.raises(cesjax.SimulatorError, match="simulator has changed"):
        run()


@pytest.mark.filterwarnings("ignore")
def test_public_control_files_read_as_they_do_in_pyemu(public):
    import pyemu

    for name in "xsec/pest.pst", "version2/control.pst", "refused/option_off.pst":
        path = public.folder() / "pest_files" / name
        ours, theirs = read_control(path), pyemu.Pst(str(path))
        data = theirs.observation_data
        assert list(ours.data.observations) == theirs.obs_names
        assert list(ours.scales) == theirs.par_names
        np.testing.assert_allclose(
            [*ours.data.observations.values()], data.obsval.where(data.weight > 0)
        )


def test_w_passes_over_a_comma_unless_that_was_made_a_delimiter(tmp_path):
    steps, output = tmp_path / "a.ins", tmp_path / "a.out"
    steps.write_text("pif ~\nl1 w !a! !b!\n")
    output.write_text("3,12 1.5,2.5\n")
    assert Instructions.read(steps).values(output) == {"a": 1.5, "b": 2.5}
    assert Instructions.read(steps, ",").values(output) == {"a": 12, "b": 1.5}
