"""Stata's estimation commands that are not offered, and what to say of a name that is not known."""

from collections.abc import Iterable

from mixedord.errors import listing, nearest

_TWO_OUTCOMES = "With two outcomes, {} fits the same model, and its cut1 is minus the constant."
_POINTS = "With the outcome as both bounds, {} fits the same model by maximum likelihood."
_SAME_MODEL = {
    **dict.fromkeys(("logit", "logistic"), _TWO_OUTCOMES.format("ologit")),
    **dict.fromkeys(("melogit", "meqrlogit", "xtmelogit"), _TWO_OUTCOMES.format("meologit")),
    **dict.fromkeys(("reg", "regress"), _POINTS.format("intreg")),
    **dict.fromkeys(("mixed", "xtmixed"), _POINTS.format("meintreg")),
    **dict.fromkeys(("hetprob", "hetprobit"), _TWO_OUTCOMES.format("hetoprobit")),
    "probit": _TWO_OUTCOMES.format("oprobit"),
    "meprobit": _TWO_OUTCOMES.format("meoprobit"),
    "xtlogit": "With two outcomes, xtologit fits its random-effects model.",
    "xtprobit": "With two outcomes, xtoprobit fits its random-effects model.",
    "reoprob": "xtoprobit fits the same model.",
    "gologit": "gologit2 fits the same model.",
}
_UNRELATED = """anova areg asclogit asmprobit asroprobit betareg binreg biprobit bioprobit clogit
    cloglog cmclogit cmmixlogit cmmprobit cmp cmrologit cmroprobit cnreg cnsreg eintreg eoprobit
    eprobit eregress feologit fracreg glm gllamm gmm goprobit gsem heckman heckoprobit heckprobit
    hetregress ivprobit ivreg2 ivregress ivtobit mecloglog menbreg menl mepoisson mestreg mixlogit
    mvprobit mvreg nbreg nl nlogit ocratio omodel poisson qreg reghdfe regoprob regoprob2 rologit
    scobit sem seqlogit slogit stcox stintreg streg sureg truncreg xtcloglog xteintreg xteoprobit
    xteprobit xtgee xtgls xtnbreg xtpoisson xtreg xtstreg zinb ziologit zioprobit zip"""

# Each with the command here that fits its model, if one does.
OTHER_ESTIMATORS = dict.fromkeys(_UNRELATED.split(), "") | _SAME_MODEL


def not_offered(name: str, known: Iterable[str]) -> str:
    """Why a command is refused. Another model is never offered as a better spelling."""
    if name in OTHER_ESTIMATORS:
        return (
            f"{name} is a Stata command that is not offered here. {OTHER_ESTIMATORS[name]}".strip()
        )
    names = list(known)
    close = nearest(name, names)
    # Stata's models differ by their first letters, so a slip must have kept those.
    is_slip = close is not None and close[:3] == name[:3].lower()
    hint = f"Did you mean {close!r}?" if is_slip else f"Choose from: {listing(names, len(names))}."
    return f"{name!r} is not a model or a prefix that is known here. {hint}"
