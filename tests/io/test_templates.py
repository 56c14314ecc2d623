import numpy as np
import pytest
from hypothesis import given, strategies as st

from cesjax.io.members import InputFolder, ParameterFiles, fitted

VALUES = {"k": np.float64(2 / 3), "v": np.array([-1234.56789, 1e-7 / 3])}


def filled(saved, content):
    path = saved(content, "in.template")
    ParameterFiles.read(None, path).write(path.parent / "member", VALUES, 77)
    return (path.parent / "member/in").read_bytes()


def test_formats_widths_and_the_seed(saved):
    text = "{{k:8.4f}}{{v[0]:10.2E}}|{{v:9}}|{{k:.2f}} {{seed}}{{seed:4}}"
    assert filled(saved, text) == b"  0.6667 -1.23E+03|-1234.5683.3333e-8|0.67 77  77"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16", "utf-16-be", "shift_jis"])
def test_every_other_byte_stays_as_it_is(encoding, saved):
    text = "T in °C\r\nk = {}\rend\n\x1a"
    assert filled(saved, text.format("{{k:.1f}}").encode(encoding)) == text.format("0.7").encode(
        encoding
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n{{k   }}{{k   }}", "line 2: .* would run together"),
        ("{{v[0]:6.3f}}", "-1234.568 does not fit in 6 columns"),
        ("{{v[1]:5}}", "does not fit in 5 columns"),
        ("{{k:3d}}", "k:3d"),
    ],
)
def test_what_cannot_be_written_truly_is_refused(text, message, saved):
    with pytest.raises(ValueError, match=message):
        filled(saved, text)


@given(value=st.floats(1e-9, 1e9), sign=st.sampled_from([-1, 1]), width=st.integers(9, 24))
def test_a_field_is_filled_with_as_many_digits_as_fit(value, sign, width):
    text = fitted(sign * value, width)
    assert len(text) == width and "." in text
    # A sign, a point and an exponent such as e-9 take five columns.
    assert abs(float(text) - sign * value) <= 5.01 * 10.0 ** (5 - width) * value


@pytest.mark.parametrize("link", [False, True])
def test_inputs_are_copied_or_linked_and_templates_never_touch_them(link, tmp_path):
    (tmp_path / "given/grid").mkdir(parents=True)
    for name, text in {
        "given/grid/mesh": "m",
        "given/a": "old",
        "a": "{{k:.1f}}",
        "b": "{{seed}}",
    }.items():
        (tmp_path / name).write_text(text)
    member = tmp_path / "member"
    InputFolder.at(tmp_path / "given", link).place(member)
    ParameterFiles.read(None, {"a": tmp_path / "a", "grid/b": tmp_path / "b"}).write(
        member, VALUES, 5
    )
    assert [(member / name).read_text() for name in ("grid/mesh", "a", "grid/b")] == [
        "m",
        "0.7",
        "5",
    ]
    assert (member / "grid/mesh").is_symlink() == link
    assert (tmp_path / "given/a").read_text() == "old" and not (tmp_path / "given/grid/b").exists()
