import re
from pathlib import Path

import numpy as np
import pytest

import cesjax
from tests.test_package import public_objects

ROOT = Path(__file__).parents[1]
PAGES = {
    page: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
EXAMPLES = [
    pytest.param(*example, id=f"{page.stem}-{number}")
    for page, text in PAGES.items()
    for number, example in enumerate(
        re.findall(r"```python\n(.*?)```(?:\s+```text\n(.*?)```)?", text, re.S)
    )
]


def moments(table):
    return np.array(re.findall(r"^\w+ +([-\d.]+) +([\d.]+) ", table, re.M), float).T


@pytest.mark.slow
@pytest.mark.filterwarnings("error::cesjax.CheckWarning")
@pytest.mark.parametrize(("code", "shown"), EXAMPLES)
def test_examples_pass_their_checks_and_print_what_is_shown(
    code, shown, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    printed = capsys.readouterr().out
    assert ("R-hat" in printed) == ("print(" in code)
    if shown:  # the digits depend on the machine's rounding
        (mean, sd), (shown_mean, shown_sd) = moments(printed), moments(shown)
        assert np.all(np.abs(mean - shown_mean) < 0.1 * sd)
        np.testing.assert_allclose(sd, shown_sd, rtol=0.1)
        assert printed.splitlines()[-2:] == shown.splitlines()[-2:]


def test_links_lead_to_files_and_headings():
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", text):
            target = (page.parent / name).resolve() if name else page
            assert target.exists(), f"{page.name} links to {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_api_page_has_every_public_name():
    listed = set(re.findall(r"`(?:cesjax\.)?(\w+)", PAGES[ROOT / "docs" / "api.md"]))
    assert {*cesjax.__all__, *cesjax.plots.__all__} <= listed


def test_the_site_has_the_docstring_of_every_public_name():
    text = (ROOT / "docs" / "reference.rst").read_text("utf-8")
    assert {name for name, _ in public_objects()} == set(re.findall(r":: [\w.]+\.(\w+)", text))
