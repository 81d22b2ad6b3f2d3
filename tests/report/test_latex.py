"""LaTeX output, which is compiled where pdflatex is installed."""

import re
import shutil
import subprocess

import polars as pl
import pytest

import mixedord as mo
from mixedord.rendering.render import Prose, render

LEVELS = {
    "standard": "50% a_b & #1",
    "tutoring": "<5 | >7 ^x ~y",
    "online": '[é] "ü" -- {ñ} $ \\',
}
UNIT = "β CO₂ μg/m³ ≈ ≥"
STUDENTS = (
    mo.datasets.students(400)
    .with_columns(pl.col("program").cast(pl.String).replace(LEVELS))
    .rename({"pretest": UNIT})
)
FIT = mo.meologit(f"grade ~ `{UNIT}` + I(hours^2) + program + (1 | school/class)", STUDENTS)


def latex(text):
    return render([Prose((text,))], "latex").removeprefix(r"\noindent ")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("μg", r"\ensuremath{\mu}g"),
        ("ΔΨ", r"\ensuremath{\Delta}\ensuremath{\Psi}"),
        ("CO₂", r"CO\ensuremath{_2}"),
        ("ηλικία σε έτη", "ηλικία σε έτη"),
        ("e\N{COMBINING ACUTE ACCENT}", "é"),
        ("Tukey's 'x'", r"Tukey's \textquoteleft{}x'"),
    ],
)
def test_symbols_become_mathematics_and_words_stay(text, expected):
    assert latex(text) == expected


def test_stars_and_brackets_stand_clear_of_the_digits():
    lines = mo.table([FIT], "latex", stars=True, keep=UNIT).splitlines()
    assert lines[4].endswith(rf"& {FIT.params[UNIT]:.3f}\rlap{{$^{{***}}$}} \\")
    assert lines[5].endswith(rf"& ({FIT.std_errors[UNIT]:.3f}\rlap{{)}} \\")
    html = mo.table([FIT], "html", stars=True, keep=UNIT)
    room = [float(em) for em in re.findall(r"padding-right:([\d.]+)em", html)]
    assert room[0] < room[1] < room[2]  # after three stars, a bracket, and N


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_every_kind_of_table_compiles(tmp_path):
    choices = mo.mlogit(f"program ~ `{UNIT}`", STUDENTS)
    pairs = FIT.margins(levels="program", statistic="xb").contrast(adjust="holm")
    tables = [result.summary("latex") for result in (FIT, choices, pairs)]
    for below in ("std_error", "interval"):
        tables.append(mo.table({"A & B": FIT, "*b_1": choices}, "latex", stars=True, below=below))
    source = [r"\documentclass{article}\begin{document}", *tables, r"\end{document}"]
    (tmp_path / "tables.tex").write_text("\n\n".join(source), encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "tables.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False, timeout=60)
    assert run.returncode == 0, run.stdout.decode(errors="replace")
