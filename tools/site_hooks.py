"""MkDocs hooks that let the same Markdown read well on GitHub and on the site."""

import html
import re
from pathlib import Path
from typing import Any

from math_core import LatexToMathML
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
to_mathml = LatexToMathML().convert_with_local_state


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README becomes the home page, and each example program a page of its own."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for program in sorted((ROOT / "examples").glob("*.py")):
        page = f"# {program.name}\n\n```python\n{program.read_text(encoding='utf-8')}```\n"
        files.append(File.generated(config, f"examples/{program.stem}.md", content=page))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)
    return re.sub(r"^```math\n(.*?)^```", _equation, markdown, flags=re.MULTILINE | re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    content = re.sub(r"\$<code>(.*?)</code>\$", _inline_formula, content)
    # None stands for an option left out, and the option's text gives the real default.
    content = re.sub(r", default:\s*<code>None</code>\s*", "", content)
    # GitHub needs a bar in a table's code to be escaped, and Python-Markdown keeps the backslash.
    return re.sub(r"<td.*?</td>", lambda cell: cell[0].replace("\\|", "|"), content)


def _equation(found: re.Match[str]) -> str:
    """As MathML, which browsers draw with no script and no network."""
    latex, _, number = found[1].strip().rpartition(r"\qquad (")
    number = number.removesuffix(")")
    formula = to_mathml(latex, displaystyle=True)
    return f'<div class="equation" id="equation-{number}">{formula}<span>({number})</span></div>'


def _inline_formula(found: re.Match[str]) -> str:
    return to_mathml(html.unescape(found[1]), displaystyle=False)
