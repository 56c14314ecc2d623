"""Files that a reader could get wrong without a word."""

import re

import numpy as np
import pytest

import cesjax
from cesjax.io.numbers import read_numbers
from tests.helpers import read_columns

NAN = np.nan


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("4.1,#N/A,0.2 # a comment", [4.1, NAN, 0.2]),
        ("#DIV/0!\n7.5", [NAN, 7.5]),
        ('flow\n0.5\n"12,345.25"\n', [0.5, 12345.25]),
        ("u;v\n0,5;2 000,25\n1.000,5;7\n", [0.5, 2000.25, 1000.5, 7]),
        ("1 200.5\n", [1, 200.5]),
        ("u,v\n0.5,\n1.5,\n", [0.5, NAN, 1.5, NAN]),
        ("u,v,\n0.5,1.0,\n1.5,2.0,\n", [0.5, 1, 1.5, 2]),
        ("u\tv\tw\n0.5\t\t1\n1.5\t2\t3\n", [0.5, NAN, 1, 1.5, 2, 3]),
        ("depth,who\n0.5,first go\n1.5,\n2.5,again\n", [0.5, 1.5, 2.5]),
        (",depth\n0,0.5\n1,1.5\n", [0.5, 1.5]),
        (",0\n0,0.5\n1,1.5\n", [0.5, 1.5]),
        ("-1.250-0.500 3.0E-01-2.0D+00\n 0.1-002", [-1.25, -0.5, 0.3, -2, 0.001]),
        ("Run 5 of May\n1.0 2.0\n3.0\n", [1, 2, 3]),
    ],
)
def test_numbers_are_neither_dropped_nor_split(content, values, saved):
    np.testing.assert_array_equal(read_numbers(saved(content)), values)


@pytest.mark.parametrize("first", [">250", "1.5*", "O.52", "n.d.", "about 5", "bad 1.0 2.0"])
def test_a_bad_first_value_is_not_taken_for_a_title(first, saved):
    with pytest.raises(ValueError, match="file.txt, line 2: .* is not a number"):
        read_numbers(saved(f"level\n{first}\n0.5\n"))


def test_a_wrong_count_names_the_file_its_lines_and_what_was_skipped(saved):
    with pytest.raises(ValueError, match="file.txt, lines 2 to 3: .* 2 numbers.* 3. Line 1, 'dry'"):
        read_numbers(saved("dry\n1.0\n2.0\n"), 3)


@pytest.mark.parametrize(
    "content",
    ["# u v w\n1 2 3\n", "#u v w\n1 2 3\n", "# u,v,w\n1,2,3\n", "#,u,v,w\n9,1,2,3\n"],
)
def test_a_header_may_be_a_comment(content, saved):
    assert read_columns(saved(content), ["u", "v"], others=False)[0].tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("u   v   time\n1   2   30\n1       30\n", "line 3: 2 cells under 3"),
        ("run,u,v\n1,1,2\n2,1,2\nall,2,4\n", "line 4: 'all' does not look like a run"),
        ("run,u,v\nfirst,1,2\nMean,1,2\n", "line 3: 'Mean' does not look like a run"),
    ],
)
def test_a_row_that_slipped_or_sums_up_is_refused(content, message, saved):
    with pytest.raises(ValueError, match=message):
        read_columns(saved(content), ["u", "v"], others=False)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("[rock.k]\nprior", r'Write \["rock.k"\]'),
        ("[k]\nPRIOR", "'PRIOR'"),
        ("[k]\npiror", "'piror'"),
    ],
)
def test_a_prior_that_would_go_unnoticed_is_refused(table, message, saved):
    dist = ' = "constrained_gaussian(k, 1, 1, 0, Inf)"\n'
    with pytest.raises(ValueError, match=message):
        cesjax.read_prior(saved(f"[a]\nprior{dist}{table}{dist}"))


@pytest.mark.parametrize("word", ["-1.#IND00", "1.#QNAN", "1.#INF00e+000", "-nan(ind)"])
def test_what_microsofts_c_prints_for_no_number_is_missing(word, saved):
    for content in f"{word}\n2.5\n", f"u,v\n{word},2.5\n", f"u {word} # bad\nv 2.5\n":
        np.testing.assert_array_equal(read_numbers(saved(content)), [NAN, 2.5])


@pytest.mark.parametrize("cell", ["1.0*", "<0.01", "~3", "1.5#2", "10-100", "12.5e", "dry"])
@pytest.mark.parametrize(
    "content",
    [
        "name,value\nhead,{}\nflow,-1.0\ntemp,0.5\n",
        "name;value\n-;m\nhead;{}\nflow;-1.0\ntemp;0.5\n",
        "name value\nhead {}\nflow -1.0\ntemp 0.5\n",
        "day,u,v\n2021-03-01,{},2.0\n2021-03-02,1.0,2.0\n2021-03-03,1.0,2.0\n",
        "u,v\n{},2.0\n1.0,2.0\n",
        "head\n{}\n1.0\n",
    ],
)
def test_a_damaged_first_row_is_refused_by_its_cell(content, cell, saved):
    with pytest.raises(ValueError, match=rf"line [23]: '{re.escape(cell)}' is not a number"):
        read_numbers(saved(content.format(cell)))


def test_a_first_row_of_damaged_cells_is_no_row_of_units(saved):
    assert read_columns(saved("u,v\n1/d,%\n1,2\n"), ["u", "v"], False)[0].tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="line 2: '<0.01' is not a number"):
        read_columns(saved("u,v\n<0.01,>5\n1,2\n"), ["u", "v"], False)


@pytest.mark.parametrize(
    "content",
    [
        "flow (m3/s),head (m)\n2.0,1.0\n",
        "Flow [m3/s]   Head [m]\n2.0   1.0\n",
        "! flow head\n2.0 1.0 ! at noon\n",
        "// flow, head\n2.0, 1.0\n",
        "flow: 2.0\nhead: 1.0\n",
        "flow = 2.0\nhead = 1.0\n",
        "flow (m3/s): 2.0\nhead (m): 1.0\n",
    ],
)
def test_names_are_matched_despite_units_and_punctuation(content, saved):
    assert read_numbers(saved(content), 2, ("head", "flow")).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("flow (l/s),head (m)\n2.0,1.0\n", ("head (m)", "flow (m3/s)")),
        ("Q,H\n2.0,1.0\n", ("head", "flow")),
        ("# first flow and then head\n2.0 1.0\n", ("head", "flow")),
        ("flow,flow\n2.0,1.0\n", ("head", "flow")),
        ("2021-03-02 00:00:00,2.0\n2021-03-03 00:00:00,1.0\n", ("2021-03-01", "2021-03-02")),
        ("02/03/2021,2.0\n01/03/2021,1.0\n", ("2021-03-01", "2021-03-02")),
        ("2021-03-01T00:00Z,2.0\n2021-03-02T00:00Z,1.0\n", ("2021-03-01", "2021-03-02")),
    ],
)
def test_names_that_do_not_match_are_never_taken_by_position(content, labels, saved):
    with pytest.raises(ValueError, match="labels of .* are not those of y|in another order"):
        read_numbers(saved(content), 2, labels)


@pytest.mark.parametrize("form", ["2021-03-0{} 00:00:00 ", "2021/03/0{};", "2021-03-0{}T00:00,"])
def test_dates_are_matched_as_instants(form, saved):
    content = f"{form.format(2)}2.5\n{form.format(1)}1.5\n"
    assert read_numbers(saved(content), 2, ("2021-03-01", "2021-03-02")).tolist() == [1.5, 2.5]


def test_a_row_may_take_two_columns_to_name(saved):
    content = "site,day,q\nB,mon,3.0\nA,tue,2.0\nA,mon,1.0\n"
    assert read_numbers(saved(content), 3, ("A,mon", "A,tue", "B,mon")).tolist() == [1, 2, 3]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_names_are_alike_in_every_encoding(encoding, saved):
    path = saved("débit;T (°C)\r\n1,5;2,5\r\n".encode(encoding))
    assert read_numbers(path, 2, ("T (°C)", "débit")).tolist() == [2.5, 1.5]
