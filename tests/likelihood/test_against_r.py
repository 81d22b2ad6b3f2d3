"""Links, nominal effects and crossed models against R. r_values.json has each call."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import mixedord as mo
from r_data import r_data

R = json.loads(Path(__file__).with_name("r_values.json").read_text())
LINKS = ["cloglog", "loglog", "logit"]
# clmm2 names the two extreme-value links the other way round from clm and clmm, which we follow.
CLMM2 = {"cloglog": "loglog", "loglog": "cloglog", "logit": "logit"}
NAMES = {
    "PRODTest": "PROD[Test]",
    "GENDERFemale": "GENDER[Female]",
    "GenderM": "Gender[M]",
    "DAY2": "[lnsigma]DAY[2]",
    "tempwarm": "temp[warm]",
    "tempwarm.1": "[lnsigma]temp[warm]",
    "contactyes": "contact[yes]",
    "(Intercept)": "Intercept",
    "no|perhaps": "cut1",
    "perhaps|yes": "cut2",
}


def ours(name):
    """Our name and sign. R adds a nominal effect to the cutpoint, and we subtract it."""
    if not (cut := re.fullmatch(r"(\d)\|\d\.?(.*)", name)):
        return NAMES.get(name, name), 1
    if cut[2] in ("", "(Intercept)"):
        return f"cut{cut[1]}", 1
    return f"[cut{cut[1]}]{NAMES[cut[2]]}", -1


def agree(fit, case, loglik, estimates, errors):
    """`estimates` is in standard errors, and `errors` is relative."""
    theirs = R[case]
    assert fit.converged
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=loglik)
    for name, value in theirs["estimates"].items():
        (own, sign), error = ours(name), theirs["errors"][name]
        assert sign * fit.params[own] == pytest.approx(value, abs=estimates * error), name
        assert fit.std_errors[own] == pytest.approx(error, rel=errors), name
    for level, values in theirs.get("variances", {}).items():
        names = [name for name in fit.params if f"{level}]" in name]
        names = [names[0], names[2], names[1]] if len(names) == 3 else names
        for name, value in zip(names, np.atleast_1d(values), strict=True):
            assert fit.params[name] == pytest.approx(value, abs=estimates * fit.std_errors[name])


@pytest.mark.parametrize("link", LINKS)
def test_links_match_clm(link):
    soup, gender = r_data("ordinal", "soup"), "C(GENDER, base='Male')"
    fit = mo.ordinal(f"SURENESS ~ PROD + {gender}", soup, link=link)
    agree(fit, f"plain {link}", 1e-5, 1e-5, 1e-6)
    fit = mo.ordinal(f"SURENESS ~ {gender}", soup, link=link, nominal="PROD", het="C(DAY)")
    agree(fit, f"nominal {link}", 1e-5, 1e-5, 1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_links_with_random_effects_match_clmm2(link):
    wine, options = r_data("ordinal", "wine"), {"link": link, "intpoints": 20}
    fit = mo.ordinal("rating ~ temp + contact + (1 | judge)", wine, **options)
    agree(fit, f"random {CLMM2[link]}", 1e-6, 1e-4, 1e-3)
    fit = mo.ordinal("rating ~ temp + (1 | judge)", wine, het="temp", nominal="contact", **options)
    agree(fit, f"all {CLMM2[link]}", 1e-6, 1e-4, 1e-3)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_crossed_intercepts_match_clmm(link):
    soup = r_data("ordinal", "soup")[:600]
    fit = mo.ordinal("SURENESS ~ PROD + (1 | RESP) + (1 | PRODID)", soup, link=link)
    assert fit.e["intmethod"] == "laplace"
    agree(fit, f"crossed {link}", 1e-4, 1e-3, 1e-3)


def test_a_crossed_slope_matches_clmm():
    soup = r_data("ordinal", "soup")[:600]
    fit = mo.meologit("SURENESS ~ PROD + (1 + PROD | RESP) + (1 | PRODID)", soup)
    agree(fit, "crossed slope", 1e-4, 1e-3, 1e-3)


def test_crossing_with_nesting_matches_clmm():
    formula = "resp ~ Anger + Gender + (1 | id) + (1 | item) + (1 | btype)"
    fit = mo.meologit(formula, r_data("lme4", "VerbAgg"), order=["no", "perhaps", "yes"])
    agree(fit, "crossed verbagg", 1e-4, 1e-3, 1e-3)


def test_crossed_point_data_match_lmer():
    fit = mo.meintreg("diameter ~ 1 + (1 | plate) + (1 | sample)", r_data("lme4", "Penicillin"))
    agree(fit, "penicillin", 1e-6, 1e-5, 1e-5)
    assert fit.params["var(Residual)"] == pytest.approx(R["penicillin"]["residual"], rel=1e-6)
