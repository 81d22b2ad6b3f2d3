"""Stata's commands that are not run here, and that leave the data as they are.

Only these can be skipped. Any other that is unknown might change the data.
"""

import re
from collections.abc import Callable
from functools import partial
from pathlib import PurePosixPath

from mixedord.dofile.clauses import span_of
from mixedord.dofile.state import Handler, SkippedError, State, Statement, spellings
from mixedord.stata_syntax.spans import Span

_SUMMARIES = """SUmmarize TAbulate tab1 tab2 table tabstat Describe codebook List COUnt INSpect
    CORrelate pwcorr spearman ktau ttest prtest ranksum kwallis signrank sdtest swilk sktest
    centile ci fre mdesc misstable distinct levelsof lookfor ds isid ASsert CONFirm BRowse
    xtsum xttab xtdescribe xtdes xttrans svydescribe svydes alpha collin oneway pwd dir ls which
    about Help RETurn timer hausman fitstat listcoef prchange prvalue mchange mtable vif
    duplicates ERETurn tabi labelbook unique nmissing sysdir quadchk mlogtest mlincom oparallel
    linktest mfx estout etable pause"""
_GRAPHS = """GRaph TWoway SCatter line HISTogram kdensity lowess lpoly qnorm pnorm xtline tsline
    coefplot catplot binscatter"""
_ESTIMATORS = """REGress logit logistic PROBit cloglog hetprobit hetprob poisson nbreg zip zinb glm
    areg reghdfe ivregress ivreg2 ivprobit ivtobit qreg rreg truncreg cnsreg heckman heckprobit
    heckoprobit biprobit clogit slogit zioprobit ziologit cmclogit asclogit ANova manova mvreg
    sureg mixed xtmixed melogit meprobit mecloglog mepoisson menbreg meqrlogit xtmelogit xtreg
    xtlogit xtprobit xtcloglog xtpoisson xtnbreg xtgee xtgls gllamm sem gsem streg stcox stintreg
    mestreg fracreg betareg mean proportion prop total ratio pwmean factor pca omodel feologit
    estpost suest"""
# Commands that write a file, which a later `use` must not take for new.
_WRITERS = "SAve saveold export outsheet outreg outreg2 erase rm mkdir translate putexcel putdocx"
_INSTALLERS = "ssc net"

ADDED_RESULTS = "a statistic"  # what is unknown after estadd

# Options with which one of these commands adds variables.
_ADDS_VARIABLES = re.compile(
    r"""\b(g|ge|gen\w*|sc|sco\w*|res|resi\w*|pred\w*|stub\w*|mills|ns|nsh\w*|mu|eta|base[chs]\w*
    |mg\w*|sch|scho\w*|sca|scal\w*|esr|eff\w*)\s*\(""",
    re.VERBOSE,
)
_HARMLESS = {"scale", "scatter"}
_CHANGING_OPTIONS = {"table": "replace", "Describe": "replace", "isid": "s|so|sor|sort"}
_ONLY_LISTING = ("duplicates", "ERETurn")
_LISTS = (*spellings("List"), *spellings("Report"), *spellings("Examples"))


def outside(word: str) -> SkippedError:
    return SkippedError(f"{word} is not among the commands that are run here.")


def check_harmless(spelling: str, rest: Span) -> None:
    """Refuse to skip a command whose options would change the data."""
    if spelling in _ONLY_LISTING and rest.head()[0].text not in _LISTS:
        raise rest.error(
            f"Of the {spelling.lower()} commands, only those that list can be skipped."
        )
    options = span_of(re.sub(r"""`".*?"'|"[^"]*\"""", '""', rest.text)).partition(",")[1]
    if options is None:
        return
    adding = {match[1] for match in _ADDS_VARIABLES.finditer(options.masked)} - _HARMLESS
    adding |= set(re.findall(r"\b(?:gen|generate|resid|residuals|savefe)\b", options.masked))
    if spelling == "reghdfe":
        adding |= set(re.findall("savefe|=", options.text))
    if spelling in _CHANGING_OPTIONS:
        adding |= set(re.findall(rf"\b(?:{_CHANGING_OPTIONS[spelling]})\b", options.masked))
    if spelling.startswith("xt"):  # i() and t() declare the panel anew
        adding |= set(re.findall(r"\b[it]\(", options.masked))
    if adding:
        raise rest.error(
            f"This command is not run here. Its option {min(adding)} changes the data, so it "
            "cannot be skipped."
        )


def _refuse(spelling: str, _: State, statement: Statement) -> None:
    check_harmless(spelling, statement.rest)
    raise outside(statement.word.text)


def _leaves(always: list[str], statement: Statement) -> list[str]:
    """Some summaries also set a macro or a matrix, or post their results."""
    text = statement.rest.text
    macros = re.findall(r"[\s,]l(?:o|oc|oca|ocal)?\(\s*(\w+)", text)
    matrices = re.findall(r"\bmat(?:cell|row|col)\(\s*(\w+)", text)
    posted = ["e()"] if re.search(r",.*\bpost\b", text) else []
    return [*always, *posted, *(f"local {x}" for x in macros), *(f"matrix {x}" for x in matrices)]


def _files(statement: Statement) -> list[str]:
    """Any word might be the file's name."""
    if statement.rest.text[:1] in ("", ","):  # the file that the data came from
        return ["the files"]
    names = re.findall(r'"([^"]+)"|([^\s,"]+)', statement.rest.text.replace("\\", "/"))
    return [f"the file {PurePosixPath(a or b).stem.casefold()}" for a, b in names]


def _handlers(spellings: str, leaves: Callable[[Statement], list[str]]) -> list[Handler]:
    return [
        Handler(spelling, partial(_refuse, spelling), takes_by=True, raw=True, leaves=leaves)
        for spelling in spellings.split()
    ]


HANDLERS = [
    *_handlers(f"{_SUMMARIES} {_INSTALLERS}", partial(_leaves, ["r()"])),
    *_handlers(_GRAPHS, partial(_leaves, ["r()", "the graph"])),
    *_handlers(_ESTIMATORS, partial(_leaves, ["r()", "e()"])),
    *_handlers("estadd", lambda _: [ADDED_RESULTS]),
    *_handlers(_WRITERS, _files),
]
