"""The examples in our pages run and print what is shown, and the links lead somewhere."""

import re
import runpy

import pytest

import examples
import mixedord as mo
from examples import EXAMPLE, PAGES, ROOT

WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(page.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_print_what_is_shown(page):
    for example in examples.run(page):
        assert example.is_current(), (
            f"If this output is right, run `make examples`.\n{example.code}\n{example.printed}"
        )


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("x |  0.7322765", "x | 0.7322766", True),
        ("x |  0.7322765", "x | 0.7322865", False),
        ("0.12345678901234567", "0.12345678901299999", True),
        ("│ 0.25 │\n──────", "│ 0.250001 │\n──────────", True),
        ("9,058,412.07", "9,058,411.93", True),
        ("0.2", "0.24", False),
        ("0.5", "-0.5", False),
        ("Number of obs = 888", "Number of obs = 889", False),
        ("cut1 = 0.5", "cut2 = 0.5", False),
        ("", "0.5", False),
    ],
)
def test_only_the_last_digit_of_an_output_may_differ(shown, printed, same):
    assert examples.matches(shown, printed) == same


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def links(page):
    """Each link within the project, as a path and an anchor."""
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text)
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    folders = r"rust|python|tests|benches|examples|docs|tools|\.ci|\.github"
    named = re.findall(rf"`((?:{folders})/[\w./-]*)`", prose(page))
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_the_equations_are_numbered_in_order():
    text = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8")
    numbers = re.findall(r"\\qquad \((\d+)\)\n```", text)
    assert numbers == [str(n + 1) for n in range(text.count("```math"))]


def test_the_reference_has_every_public_name_and_returned_class():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    classes = re.findall(r"^class (\w+)", (ROOT / "tests" / "interface.txt").read_text(), re.M)
    names = {*mo.__all__, *mo.datasets.__all__, *classes} - {"datasets"}
    assert set(re.findall(r"^::: .*\.(\w+)$", pages, re.M)) == names


def test_the_readme_leads_to_every_page():
    assert set(PAGES[1:]) <= {path for path, _ in links(PAGES[0])}


def test_quickstart_prints_a_three_level_table(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    table = capsys.readouterr().out
    assert "school>class" in table
    assert "LR test vs. ologit model: chi2(2)" in table
