"""Running the examples of the README and docs/, and keeping the output under each one true.

`python tests/examples.py [PAGE ...]` rewrites every output that no longer matches.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from unittest import mock

import polars as pl

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r'(?:\n```text title="(?P<title>Output[^"]*)"\n(?P<shown>.*?)^```\n)?',
    re.MULTILINE | re.DOTALL,
)
# The title of an output whose figures depend on the machine, as a sampler's draws do.
VARIES = "Output (the figures vary)"
NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
# Processors round differently, and the search for a maximum magnifies that.
RELATIVE_TOLERANCE = Decimal("1e-6")
ROUNDING_NOISE = Decimal("1e-12")


@dataclass(frozen=True)
class Example:
    code: str
    title: str
    shown: str  # the output that stands in the page
    printed: str  # what the code prints now

    def is_current(self) -> bool:
        return matches(self.shown, self.printed, compare_figures=self.title != VARIES)

    def markdown(self) -> str:
        output = self.shown if self.is_current() else self.printed
        block = f"```python\n{self.code}```\n"
        return f'{block}\n```text title="{self.title}"\n{output}```\n' if output else block


def matches(shown: str, printed: str, compare_figures: bool = True) -> bool:
    """Whether two outputs have the same words, and the same figures but for the last digit."""
    ours = NUMBER.split(shown)
    theirs = NUMBER.split(printed)
    if list(map(words, ours[::2])) != list(map(words, theirs[::2])):
        return False
    return not compare_figures or all(map(close, ours[1::2], theirs[1::2]))


def words(text: str) -> list[str]:
    """Without a table's spacing or the length of its rules, which follow the figures' widths."""
    return re.sub(r"([-─═])\1+", r"\1", text).split()


def close(shown: str, printed: str) -> bool:
    first = Decimal(shown.replace(",", ""))
    second = Decimal(printed.replace(",", ""))
    last_place = min(int(first.as_tuple().exponent), int(second.as_tuple().exponent))
    if last_place >= 0:
        return first == second  # counts are exact
    allowed = Decimal(10) ** last_place + RELATIVE_TOLERANCE * abs(first) + ROUNDING_NOISE
    return abs(first - second) <= allowed


def run(page: Path) -> list[Example]:
    """Run a page's examples in order, in one namespace and a scratch folder."""
    namespace = {"__name__": "__main__"}
    examples = []
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        mock.patch.dict(os.environ, MPLBACKEND="Agg"),
        pl.Config(tbl_width_chars=120),
    ):
        for number, found in enumerate(EXAMPLE.finditer(page.read_text(encoding="utf-8")), 1):
            with contextlib.redirect_stdout(io.StringIO()) as stdout:
                exec(compile(found["code"], f"{page.name}, example {number}", "exec"), namespace)
            printed = "".join(line.rstrip() + "\n" for line in stdout.getvalue().splitlines())
            title = found["title"] or "Output"
            examples.append(Example(found["code"], title, found["shown"] or "", printed))
    return examples


def refresh(page: Path) -> None:
    examples = iter(run(page))
    before = page.read_text(encoding="utf-8")
    after = EXAMPLE.sub(lambda _: next(examples).markdown(), before)
    if after != before:
        page.write_text(after, encoding="utf-8")
        print(f"Rewrote {page}")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(each)
