import csv

import numpy as np
import pytest
from hypothesis import given, strategies as st

from cesjax.io.numbers import read_numbers
from cesjax.io.tables import numbered_columns, write_table
from tests.helpers import fuzz, read_columns

CLEAN = "rate,y1,y2\n0.5,0.001,-2.25\n1.5,12.5,3\n"

VALUES = [[0.5, 0.001, -2.25], [1.5, 12.5, 3]]


def table(path):
    named, others = read_columns(path, ["rate"], others=True)
    return np.hstack([named, numbered_columns(path, others, 2)])


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", ",note\n"),
        "Runs of May, 2 in all\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
        ',Y2, "RATE" ,y1\n0,-2.25,0.5,1.0D-03\n1,+3.,1.5,1.25E+1\n'.replace('" ,', '",'),
    ],
)
def test_tables_as_people_save_them(content, saved):
    np.testing.assert_array_equal(table(saved(content)), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("12.5", "twelve"), "line 3: 'twelve' is not a number"),
        (CLEAN.replace("12.5", "12,5"), "line 3: 4 cells under 3"),
        (CLEAN.replace("12.5", '"1,250"'), "line 3: .* decimals or thousands"),
        (CLEAN.replace("rate", "speed"), "no header .* 'rate'"),
        (CLEAN.replace("y1", "Rate").replace("rate", "RATE"), "more than one column"),
        (CLEAN.replace("y1", "height"), "named like y1"),
        (CLEAN.encode().replace(b"12.5", b"12.5\xb0"), "line 3: '12.5°' is not a number"),
        (CLEAN.replace("y1,y2", "q850,q500"), "could be meant in this order .* outputs"),
    ],
)
def test_doubtful_tables_are_refused_with_the_place_and_cause(content, message, saved):
    with pytest.raises(ValueError, match=f"file.txt.*{message}"):
        table(saved(content))


def test_a_spreadsheet_error_is_a_gap_and_not_a_comment(saved):
    values = table(saved(CLEAN.replace("0.5", "#DIV/0!") + "# the end"))
    np.testing.assert_array_equal(values[:, 0], [np.nan, 1.5])


def test_plain_numbers(saved):
    for content in [
        "1.5 2e-3\n-4",
        "out\n1.5,0.002,-4,\n",
        "1,5;2,0D-03;-4 # done",
        "1.5\n0.2-002\n-4\n",
    ]:
        np.testing.assert_array_equal(read_numbers(saved(content)), [1.5, 0.002, -4])
    np.testing.assert_array_equal(read_numbers(saved("1.0,,NaN,****")), [1, np.nan, np.nan, np.nan])
    with pytest.raises(ValueError, match="line 1: .* may mark decimals"):
        read_numbers(saved("1,5\n2,5\n"))


def test_names_stay_text_in_csv(tmp_path):
    names, path = ["=1+1", 'a,"b"'], tmp_path / "out.csv"
    write_table(path, names, [[0.1, 1e-300]])
    assert next(csv.reader(path.read_text().splitlines())) == ["'=1+1", 'a,"b"']
    np.testing.assert_array_equal(read_columns(path, names, others=False)[0], [[0.1, 1e-300]])


@fuzz
@given(
    junk=st.text('01.,;"\n\r\t e-Dx#\0', max_size=12).map(str.encode) | st.binary(max_size=6),
    at=st.integers(0, 40),
)
def test_fuzzed_tables_raise_nothing_but_value_errors_that_name_the_file(junk, at, saved):
    path = saved(CLEAN.encode()[:at] + junk + CLEAN.encode()[at:])
    for read in (table, read_numbers):
        try:
            assert read(path).dtype == float
        except ValueError as error:
            assert "file.txt" in str(error)
