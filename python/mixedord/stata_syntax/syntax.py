"""The outline of a command: its prefixes, equations, clauses and options."""

import re
from dataclasses import dataclass, field

from mixedord.stata_syntax.options import (
    CommandOptions,
    Option,
    add_option,
    by_full_name,
    keyword,
    read_options,
    scan_options,
)
from mixedord.stata_syntax.others import not_offered
from mixedord.stata_syntax.spans import BRACKETS, Span

DISPLAY = """NOCNSReport NOTABle NOHEADer COEFLegend noci NOPValues NOOMITted vsquish NOEMPTYcells
    BASElevels ALLBASElevels NOFVLABel fvwrap(integer) fvwrapon() cformat() pformat() sformat()
    nolstretch Level(real)"""
_MAXIMIZE = """DIFficult TECHnique() ITERate(integer) LOg NOLOg TRace GRADient showstep HESSian
    SHOWTOLerance TOLerance(real) LTOLerance(real) NRTOLerance(real) NONRTOLerance from()"""
_COMMON = f"{DISPLAY} {_MAXIMIZE} CONSTraints() vce() Robust CLuster() COLlinear"
_INTEGRAL = """NOGRoup INTMethod() INTPoints(integer) STARTValues() STARTGrid()? NOESTimate
    DNUMerical"""
_MIXED = f"{_COMMON} OFFset() {_INTEGRAL}"
_RANDOM = "COVariance() NOCONStant FWeight() IWeight() PWeight()"
_LIMITS = "ll()? ul()?"
_PANEL = "re i()"
_ORDINAL = f"{_COMMON} LInk() or RRr EForm"

# Each model's options, spelt as options.py describes. The test against the pooled model, which
# intreg and tobit ask of the xt commands, is always shown.
MODELS = {
    "meologit": f"{_MIXED} or",
    "meoprobit": _MIXED,
    "meintreg": f"{_MIXED} NOCONStant",
    "hetoprobit": f"{_COMMON} OFFset() het() waldhet",
    "mprobit": f"{_COMMON} {_INTEGRAL} NOCONStant Baseoutcome() PROBITparam",
    "mlogit": f"{_COMMON} {_INTEGRAL} NOCONStant Baseoutcome() RRr",
    "ologit": f"{_COMMON} OFFset() or",
    "oprobit": f"{_COMMON} OFFset()",
    "intreg": f"{_COMMON} OFFset() NOCONStant het()",
    "xtologit": f"{_MIXED} {_PANEL} or",
    "xtoprobit": f"{_MIXED} {_PANEL}",
    "xtintreg": f"{_MIXED} {_PANEL} NOCONStant intreg",
    "xttobit": f"{_MIXED} {_PANEL} {_LIMITS} NOCONStant tobit",
    "xtmlogit": f"{_COMMON} {_INTEGRAL} {_PANEL} fe NOCONStant Baseoutcome() RRr COVariance()",
    "tobit": f"{_COMMON} {_LIMITS} OFFset() NOCONStant",
    "metobit": f"{_MIXED} {_LIMITS} NOCONStant",
    "meglm": f"{_MIXED} Family() LInk() or EForm",
    "oglm": f"{_ORDINAL} OFFset() HETero() SCAle() eq2()",
    "gologit2": f"{_ORDINAL} Pl()? NPl()? LRForce AUTOfit()?",
}
# The model function of each command that is not named for one. That of meglm follows its link.
_FUNCTIONS = {
    "xtologit": "meologit",
    "xtoprobit": "meoprobit",
    "xtmlogit": "mlogit",
    "tobit": "intreg",
    "meglm": "meologit",
    **dict.fromkeys(("xtintreg", "xttobit", "metobit"), "meintreg"),
    **dict.fromkeys(("oglm", "gologit2"), "ordinal"),
}
_BOOTSTRAP = "Reps(integer) seed(integer) CLuster() STRata() mse"
# Each prefix's own options. idcluster() is not needed: a cluster drawn twice is two groups.
PREFIXES = {
    "svy": "SUBpop() dof(integer) mse fay(real)",
    "bootstrap": f"{_BOOTSTRAP} IDcluster()",
    "bayesboot": f"{_BOOTSTRAP} rseed(integer)",
    "jackknife": "CLuster() IDcluster() mse",
    "bayes": """prior() NORMALPRior(real) IGAMMAPRior(numlist) MCMCSize(integer) BURNin(integer)
        NCHAINs(integer) rseed(integer) CLEVel(real) hpd""",
    "mi": "MCERRor Imputations() NImputations(integer) cmdok post",
    "by": "Sort",
    "statsby": "by() clear",
    "rolling": """Window(integer) STEPsize(integer) Recursive RRecursive STart(integer)
        End(integer) clear""",
    "fp": "POWers(numlist) DIMension(integer) fp(numlist) SCAle()? CENTer()? zero CATZero replace",
    "collect": "",
    "xi": "",
}
_ALIASES = {"bs": "bootstrap", "bstrap": "bootstrap", "jknife": "jackknife"}
_ALIASES |= dict.fromkeys(("bys", "byso", "bysor", "bysort"), "by")
# What any prefix may say about the output, and the option of the model that says the same.
_SHOWN = f"{DISPLAY} NOGRoup or RRr EForm dots()? NODOTS"
_SYNONYMS = {"eform": "or", "clevel": "level"}
# Postestimation commands, and what does their work.
_AFTERWARDS = {
    **{name: f"fit.{name}()" for name in ("predict", "margins", "test", "lincom")},
    "testparm": "fit.test()",
    "testnl": "fit.test()",
    "nlcom": "fit.nlcom()",
    **dict.fromkeys(("contrast", "pwcompare"), "fit.margins().contrast()"),
    "brant": 'fit.parallel_test("brant")',
    "marginsplot": "fit.margins().plot()",
    "lrtest": "mo.lrtest(small, big)",
    "quadchk": "fit.quadcheck()",
    "estat": "fit.icc(), fit.variance_components(), fit.groups or fit.glance()",
    "estimates": "mo.table(fits), fit.save(path) or mo.load(path)",
    **dict.fromkeys(("etable", "esttab", "eststo"), "mo.table(fits)"),
}


@dataclass(frozen=True)
class Prefix:
    name: str
    place: Span
    arguments: Span
    options: CommandOptions
    repeated: list[Option]  # the one option that may recur, prior()


@dataclass(frozen=True)
class RandomEquation:
    level: Span
    effects: Span
    options: CommandOptions


@dataclass
class Command:
    name: str  # as typed
    model: str  # the model function
    place: Span
    prefixes: dict[str, Prefix]
    variables: Span  # the outcome, then the terms
    clauses: dict[str, Span] = field(default_factory=dict)  # under "if", "in" and "weight"
    equations: list[RandomEquation] = field(default_factory=list)
    options: CommandOptions = field(default_factory=dict)
    dots: bool | None = None  # whether to show progress


def read_command(text: str) -> Command:
    rest = Span.of(text)
    prefixes: dict[str, Prefix] = {}
    # Nothing is printed while fitting, so quietly and noisily have nothing to change.
    while True:
        quiet = re.match(r"(qui(e(t(ly?)?)?)?|noi(s(i(ly?)?)?)?)\b\s*:?", rest.text)
        word, after = rest.head()
        name = _ALIASES.get(word.text, word.text)
        if quiet:
            rest = rest[quiet.end() :]
        elif name in PREFIXES:
            own, body = after.partition(":")
            if body is None:
                raise word.error(f"The prefix {word.text} needs a colon, and then a command.")
            if name in prefixes:
                raise word.error(f"The prefix {name} is given twice.")
            prefixes[name] = _read_prefix(name, word, own)
            rest = body
        else:
            break
    if method := _AFTERWARDS.get(name):
        raise word.error(f"stata() only fits. In place of {name}, use {method}.")
    if name not in MODELS:
        if rest.matches(r"[^\s~]+\s*~(?!=).*"):
            raise word.error(
                "This is a formula, and a command was expected, as in 'meologit y x || g:'. "
                "A formula goes to a model function, such as mo.meologit."
            )
        raise word.error(not_offered(name, [*MODELS, *PREFIXES]))

    fixed, *random = after.split(r"\|\|")
    if random and _PANEL in MODELS[name]:
        raise random[0].error(f"{name} has an intercept for each panel, and takes no || equation.")
    if random and _INTEGRAL not in MODELS[name]:
        raise random[0].error(
            f"{name} has no random effects. They are for meologit, meoprobit, meintreg, "
            "metobit, meglm, mlogit and mprobit."
        )
    body, options = fixed.partition(",")
    if not body and not random:
        raise word.error(
            f"{name} needs a dependent variable. To show a fit again, use fit.summary(), "
            "with exponentiate=True for odds ratios."
        )
    command = Command(name, _FUNCTIONS.get(name, name), word, prefixes, body)
    command.variables = take_clauses(command.clauses, body)
    _take_options(command, options)
    for part in random:
        _take_equation(command, part)
    for prefix in prefixes.values():
        for name, option in prefix.options.items():
            if name in ("dots", "nodots"):
                command.dots = name == "dots"
            elif name in _SYNONYMS or name in by_full_name(_SHOWN):
                command.options[_SYNONYMS.get(name, name)] = option
    if "eform" in command.options:
        command.options["or"] = command.options.pop("eform")
    if command.name == "meglm":
        command.model = _ordinal_family(command)
    return command


def _ordinal_family(command: Command) -> str:
    """The model function for the family and link of meglm."""
    family = command.options.get("family")
    if family is None or not family.argument.matches("o|or|ord|ordi|ordin|ordina|ordinal"):
        place = command.place if family is None else family.argument
        raise place.error("Of the families of meglm, only family(ordinal) is offered.")
    link = command.options.get("link")
    if link and link.argument.text.startswith("clog"):
        raise link.argument.error("Of the links of meglm, cloglog is not offered. Use mo.ordinal.")
    is_probit = link and keyword(link.argument, "logit probit", "a link") == "probit"
    return "meoprobit" if is_probit else "meologit"


def _read_prefix(name: str, place: Span, span: Span) -> Prefix:
    arguments, more = span.partition(",")
    prefix = Prefix(name, place, arguments, {}, [])
    if name == "collect" and arguments:
        raise arguments.error("collect takes nothing here. Set fits side by side with mo.table.")
    if name == "xi" and arguments:
        raise arguments.error("xi takes nothing before its colon.")
    for option in scan_options(more, f"{PREFIXES[name]} {_SHOWN}", name):
        if option.name == "prior":
            prefix.repeated.append(option)
        else:
            add_option(prefix.options, option)
    return prefix


def _take_equation(command: Command, part: Span) -> None:
    body, options = part.partition(",")
    if not body:  # a bar with only options after it
        _take_options(command, options)
        return
    level, effects = body.partition(":")
    if effects is None or len(level.words()) != 1:
        raise body.error("A random-effects equation starts with a variable and a colon: || school:")
    # The model's options may be mixed with the equation's own, or follow a second comma.
    mixed, later = options.partition(",") if options else (None, None)
    given = read_options(mixed, f"{_RANDOM} {MODELS[command.name]}", command.name)
    own = {name: given.pop(name) for name in by_full_name(_RANDOM) if name in given}
    command.equations.append(RandomEquation(level, take_clauses(command.clauses, effects), own))
    for option in given.values():
        add_option(command.options, option)
    _take_options(command, later)


def _take_options(command: Command, span: Span | None) -> None:
    for option in scan_options(span, MODELS[command.name], command.name):
        add_option(command.options, option)


def take_clauses(clauses: dict[str, Span], body: Span) -> Span:
    """Store the if, in and weight clauses of `body`, and give what stands before them."""
    marks = [
        mark
        for mark in re.finditer(rf"(?<![\w.#])(if|in)(?![\w.#*?~])|{BRACKETS}", body.masked)
        if mark[1] or re.match(r"\[\s*\w+\s*=(?!=)", body.group(mark).text)
    ]
    first, *ends = [*(mark.start() for mark in marks), None]
    for mark, end in zip(marks, ends, strict=True):
        name = mark[1] or "weight"
        after = body[mark.end() : end]
        if name in clauses:
            raise body.group(mark).error(f"The {name} clause is given twice.")
        if name == "weight" and after:
            raise after.error("Expected a comma and options, if, in or || after the weight.")
        clauses[name] = after if mark[1] else body.group(mark)[1:-1]
    return body[:first]
