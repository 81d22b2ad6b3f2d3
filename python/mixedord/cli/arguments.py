"""The command line's arguments and its help."""

import argparse
import re
from collections.abc import Sequence
from importlib import metadata
from typing import NoReturn, get_args

from mixedord.cli.export import FORMATS
from mixedord.options.prediction import EffectsChoice, NewGroups, NewLevels
from mixedord.predict.request import STATISTICS

SURVEY = ("psu", "strata", "weight", "fpc")

_EXAMPLES = """examples:
  mixedord fit students.dta "meologit grade pretest i.program || school:" --save model.json
  mixedord fit lab.xlsx meintreg --formula "censored(log(lead)) ~ season + (1 | site)"
  mixedord score model.json new.csv -o scored.parquet --keep student
  mixedord show model.json --format markdown
  mixedord do analysis.do --skip

exit status: 0 done, 1 failed, 2 wrong usage, 3 a fit did not converge"""
_DATA = "a Stata, SPSS, SAS, CSV, Excel, Parquet or Arrow file, which may be gzipped"
_MODEL = "a model file, from 'fit --save' or Fit.save"


def _matrix(text: str) -> tuple[str, list[list[float]]]:
    name, _, body = text.partition("=")
    try:
        rows = [row.split(",") for row in re.split(r"[\\;]", body.strip().strip("()"))]
        return name.strip(), [[float("nan" if x.strip() == "." else x) for x in r] for r in rows]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a matrix such as 'M=1,0;0,.'") from None


def _bound(text: str) -> float | str | None:
    try:
        return None if text == "." else float(text)
    except ValueError:
        return text


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mixedord: error: {message}. See '{self.prog} --help'.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="mixedord",
        description="Ordered, interval-censored and multinomial models for grouped data.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    version = next((found.version for found in metadata.distributions(name="mixedord")), "")
    parser.add_argument("--version", action="version", version=f"mixedord {version}".strip())
    commands = parser.add_subparsers(title="commands", dest="action", required=True)
    for name, purpose, declare in (
        ("fit", "fit a model and print its table", _declare_fit),
        ("score", "write a saved model's predictions for a file", _declare_score),
        ("show", "print a saved model's table", _declare_show),
        ("do", "run a do-file and print its log", _declare_do),
    ):
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        declare(command)
    return parser.parse_args(argv)


def _declare_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help=_DATA)
    add("command", metavar="COMMAND", help='in Stata\'s syntax, quoted: "meologit y x || g:"')
    add("--formula", help='such as "y ~ x + (1 | g)"; COMMAND is then only the model\'s name')
    add("--save", metavar="MODEL", help="also write the model, as JSON")
    _declare_format(parser)
    add("--order", nargs="+", metavar="LABEL", help="a text outcome's labels, low to high")
    add = parser.add_argument_group("what Stata sets before a command").add_argument
    add(
        "--constraint",
        dest="constraints",
        action="append",
        metavar="TEXT",
        help='such as "x1 = x2"; numbered from 1, for constraints(1 2)',
    )
    add(
        "--matrix",
        dest="matrices",
        action="append",
        type=_matrix,
        metavar="NAME=ROWS",
        help='such as "M=1,0;0,." for covariance(fixed(M))',
    )
    add("--panel", metavar="COLUMN", help="the panel, for time-series operators")
    add("--time", metavar="COLUMN", help="the time, for time-series operators")
    meanings = ("sampling units", "strata", "sampling weights", "population corrections")
    for name, meaning in zip(SURVEY, meanings, strict=True):
        add(f"--{name}", metavar="COLUMN", help=f"the {meaning}, for svy:")
    _declare_reading(parser)


def _declare_score(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=_MODEL)
    add("data", metavar="DATA", help=_DATA)
    add("-o", "--output", required=True, metavar="FILE", help="a .parquet, .arrow, .csv or .tsv")
    add("--keep", nargs="+", action="extend", metavar="COLUMN", help="columns to copy, such as ids")
    add = parser.add_argument_group("what to predict").add_argument
    statistics = ", ".join(STATISTICS)
    add("--statistic", metavar="NAME", help=f"{statistics} (default: pr; for intervals, eta)")
    add("--outcome", nargs="+", metavar="LABEL", help="only these outcomes")
    add("--scores", nargs="+", type=float, metavar="X", help="for mean: one for each outcome")
    add("--original", action="store_true", default=None, help="undo the outcome's logarithm")
    add(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="for pr, e and ystar of an interval model: numbers, columns, or . for none",
    )
    add("--se", action="store_true", default=None, help="add standard errors and intervals")
    add("--no-offset", dest="offset", action="store_false", default=None, help="ignore the offset")
    for name, choices, meaning in (
        ("effects", get_args(EffectsChoice), "the random effects"),
        ("new-groups", get_args(NewGroups), "groups that the fit did not see"),
        ("new-levels", get_args(NewLevels), "factor levels that the fit did not see"),
    ):
        add(f"--{name}", choices=choices, help=f"how to treat {meaning} (default: {choices[0]})")
    _declare_reading(parser)


def _declare_show(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=_MODEL)
    _declare_format(parser)
    add("--exponentiate", action=argparse.BooleanOptionalAction, help="show odds ratios")
    add("--level", type=float, help="the confidence level, such as 0.9")


def _declare_do(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("script", metavar="FILE", help="a do-file in Stata's syntax")
    add("--skip", action="store_true", help="pass over summaries, graphs and other estimators")
    add("--data", metavar="FILE", help=f"the data in memory at the start: {_DATA}")


def _declare_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=FORMATS, default="text", help="(default: text)")


def _declare_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on long runs in a terminal)",
    )
    add = parser.add_argument_group("for a file that is ambiguous").add_argument
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--separator", metavar="CHAR", type=lambda s: s.replace(r"\t", "\t"), help=r"such as \t")
    add("--decimal", metavar="CHAR", help="the decimal mark, . or ,")
    add("--missing", nargs="+", metavar="TEXT", help="what stands for missing (default: . NA)")
    add("--skip-rows", type=int, metavar="N", help="the number of lines above the header")
    add("--sheet", metavar="NAME", help="(default: the first that is not hidden)")
