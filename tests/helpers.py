"""Assertions that several test modules share."""

from typing import NamedTuple

import jax
import pytest
from hypothesis import HealthCheck, settings, strategies as st

import cesjax
from cesjax.io.tables import Table, columns_of

fuzz = settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])


def assert_lowers_for_cuda_without_callbacks(function, *arguments):
    # jax.export refuses host callbacks; the text is searched too, in case that changes.
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert "callback" not in "".join(
        line for line in exported.mlir_module().splitlines() if "custom_call" in line
    )
    # A GPU rounds the factors of other float32 products to ten bits.
    products = [x for x in exported.mlir_module().splitlines() if "stablehlo.dot_general" in x]
    assert all("HIGHEST" in line for line in products if "xf32>" in line)
    return exported.mlir_module()


def failed_check(call, *arguments, grade="unreliable", **options):
    """The result of a call whose check must fail with this grade, and its reasons as one text."""
    warning = "Do not trust" if grade == "unreliable" else "its intervals hold"
    with pytest.warns(cesjax.CheckWarning, match=warning):
        result = call(jax.random.key(0), *arguments, **options)
    assert not result.check.passed and str(result).startswith(f"This posterior is {grade}")
    assert result.check.reasons == tuple(fault.message for fault in result.check.faults)
    return result, " ".join(result.check.reasons)


def kinds(result):
    return {fault.kind for fault in result.check.faults}


class Way(NamedTuple):
    """Of saving a table."""

    delimiter: str
    decimal_comma: bool
    quoted: bool
    order: list[int]  # of the columns
    title: str
    comment: str  # the mark before the header
    ending: str
    encoding: str


WAYS = st.builds(
    Way,
    st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    st.booleans(),
    st.booleans(),
    st.permutations(range(9)),
    st.sampled_from(["", "Heads in Zürich\n", "# made in May\n\n"]),
    st.sampled_from(["", "# ", "% ", "! ", "// "]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
)


def saved_as(header, rows, way):
    def cell(x):
        if isinstance(x, str):
            return f'"{x}"' if way.quoted else x
        return repr(x).replace(".", "," if way.decimal_comma and way.delimiter == ";" else ".")

    order = [i for i in way.order if i < len(header)]
    lines = [way.delimiter.join(cell(row[i]) for i in order) + "\n" for row in [header, *rows]]
    return (way.title + way.comment + "".join(lines)).replace("\n", way.ending).encode(way.encoding)


def read_columns(path, names, others):
    return columns_of(Table(path, names), names, others)
