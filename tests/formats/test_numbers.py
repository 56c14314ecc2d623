"""Files that a reader could get wrong without a word."""

import numpy as np
import pytest

import cesjax
from cesjax.formats.numbers import read_numbers
from cesjax.formats.tables import read_columns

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


@pytest.mark.parametrize("first", [">250", "1.5*", "O.52", "n.d.", "bad 1.0 2.0"])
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
    law = ' = "constrained_gaussian(k, 1, 1, 0, Inf)"\n'
    with pytest.raises(ValueError, match=message):
        cesjax.read_prior(saved(f"[a]\nprior{law}{table}{law}"))
