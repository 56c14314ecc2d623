"""However a table is saved, it gives the same numbers; and it takes little memory."""

import os
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, strategies as st

from cesjax._base.axes import headed
from cesjax.io.files import decoded
from cesjax.io.numbers import read_numbers, read_sheet
from cesjax.io.tables import numbered_columns
from tests.helpers import WAYS, fuzz, read_columns, saved_as

NAMES = ["rate", "y1", "y2", "y3"]
VALUES = st.lists(
    st.integers(-(10**7), 10**7).map(lambda x: x / 64 + 1 / 128), min_size=12, max_size=12
)


@fuzz
@given(values=VALUES, way=WAYS)
def test_saving_a_table_in_another_way_changes_no_number(values, way, saved):
    values = np.reshape(values, (3, 4))
    path = saved(saved_as(NAMES, values.tolist(), way))
    named, others = read_columns(path, ["rate"], others=True)
    np.testing.assert_array_equal(np.hstack([named, numbered_columns(path, others, 3)]), values)


@fuzz
@given(values=VALUES, way=WAYS, in_a_row=st.booleans())
def test_saving_named_numbers_in_another_way_changes_none(values, way, in_a_row, saved):
    way = way._replace(decimal_comma=way.decimal_comma and way.delimiter == ";")
    table = (NAMES, [values[:4]]) if in_a_row else (["name", "value"], [*zip(NAMES, values)][::-1])
    if not in_a_row:
        way = way._replace(order=range(9), comment="")
    assert read_numbers(saved(saved_as(*table, way)), 4, tuple(NAMES)).tolist() == values[:4]


@pytest.mark.parametrize(
    ("content", "values", "labels"),
    [
        ('flow\n""\n1.5\n""\n', [np.nan, 1.5, np.nan], None),
        ('A title\n""\nflow\n1.5\n2.5\n', [1.5, 2.5], None),
        ("u,v\nm/s,-\n1.5,\n", [1.5, np.nan], ("u", "v")),
        ("well,head\nw1,\nw2,1.5\nw3,2.5\n", [np.nan, 1.5, 2.5], ("w1", "w2", "w3")),
        ("day,q\n2020-01-02,1.5\n2020-01-01,2.5\n", [1.5, 2.5], ("2020-01-02", "2020-01-01")),
        (",q\n7,1.5\n3,2.5\n", [1.5, 2.5], ("7", "3")),
        (",cases\n0,5\n1,7\n", [5, 7], None),
        (",u,v\n0,1.5,2.5\n", [1.5, 2.5], ("u", "v")),
        ("% u v\n1 2\n3 4\n", [1, 2, 3, 4], ("u[0]", "v[0]", "u[1]", "v[1]")),
    ],
)
def test_empty_cells_are_nan_and_names_are_kept(content, values, labels, saved):
    sheet = read_sheet(saved(content))
    np.testing.assert_array_equal(sheet.values, values)
    assert sheet.labels == labels


def test_a_header_is_matched_if_it_has_the_names_and_is_otherwise_refused(saved):
    assert read_numbers(saved("B,A\n1.0,2.0\n"), 2, ("a", "b")).tolist() == [2, 1]
    assert read_numbers(saved("u,v\n1.0,2.0\n"), 2).tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"lacks \['a', 'b'\], and y lacks \['u', 'v'\]"):
        read_numbers(saved("u,v\n1.0,2.0\n"), 2, ("a", "b"))
    with pytest.raises(ValueError, match=r"lacks \['a'\]"):
        read_numbers(saved("b,c\n1.0,2.0\n"), 2, ("a", "b"))
    with pytest.raises(ValueError, match="has no header.* outputs"):
        read_numbers(saved("1.0 2.0\n"), 2, headed(["y2", "y1"]))
    with pytest.raises(ValueError, match="no numbers"):
        read_numbers(saved("Error 42\n"), 1)


def peak_of(read):
    decoded(b"")  # the decoder's import is no cost of the table
    tracemalloc.start()
    try:
        return read(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("shape", "form"), [((3, 100_000), "%.18e"), ((4000, 20), "%d")])
def test_a_table_takes_at_most_five_times_its_size(shape, form, tmp_path, random):
    path, values = tmp_path / "runs.txt", random.integers(0, 9, shape)
    np.savetxt(path, values, form, header=" ".join(f"y{i}" for i in range(shape[1])))
    (_, others), peak = peak_of(lambda: read_columns(path, ["y0"], others=True))
    assert peak < 5 * path.stat().st_size
    np.testing.assert_array_equal(others.values, values[:, 1:])
    numbers, peak = peak_of(lambda: read_numbers(path, values.size))
    assert peak < 5 * path.stat().st_size and (numbers == values.ravel()).all()


def test_a_small_file_reserves_little_and_a_huge_one_is_refused_unread(saved):
    path = saved("1.5 2.5\n")
    assert peak_of(lambda: read_numbers(path))[1] < 2**20
    os.truncate(path, 2**32)

    def refuse():
        with pytest.raises(ValueError, match="limit of 512 MiB"):
            read_numbers(path)

    assert peak_of(refuse)[1] < 2**20


def test_a_table_can_come_through_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_text, args=["u,v\n1,2\n"], daemon=True).start()
    assert read_columns(path, ["v"], others=False)[0].tolist() == [[2]]
