"""Whatever is typed, a translation or a MixedordError comes out. FUZZ=n multiplies the runs."""

import os
import random
import re

import pytest

import mixedord as mo
from quickstarts import DATA

RUNS = 150 * int(os.environ.get("FUZZ", "1"))
SEEDS = [
    'ologit y ib(#2).a##c.x L(0/1).x1 o.x2 if inlist(s, "p") | !missing(D.x, w) in 2/l, iter(0)',
    "meologit y x1-x2 i(2/3).a [fw=w*2] || lev3:, fw(w3) || lev2: x, nocons iter(0) or l(90)",
    "meintreg y_l y_u x* || lev2: x, cov(fixed(m)) noest startgrid(_cons[lev2] 1(1)2) const(1/2)",
    "meoprobit y x || _all: R.a || lev3:, iter(0) intm(laplace) from(x=1 /cut1=-1, skip)",
    "hetoprobit y x if round(x^2, .5) < . & _n > 2, het(i.flag, off(x1)) iter(0) vce(cl lev2)",
    "svy, subpop(flag if a > 1): mprobit y x 2.a, b(2) iter(0) cformat(%9.2f) const(1 3)",
    "statsby b=_b[x] e(N), by(flag): oprobit y x /* c */ ///\n c.x#c.x, iter(0) from(b, skip)",
    "bootstrap _b, r(2) cl(a b): intreg y_l y_u x, het(x1, nocons) noheader iter(0)",
    "fp <w>, fp(1 2) scale(0 2): ologit y <w> x, iter(0)",
]
DEFINED = ["_b[x] = 2*(1 + x)/4", "/var(x[lev2]) = .3", "[1=3]: x i.a"]
PIECES = [
    *'()[]{}",.:#|&=<>-*/~?!^ \n`',
    "||",
    "##",
    "0",
    "-1",
    "1e9",
    "é",
    "²",
    "if",
    "in",
    "_all",
]


def mutate(text, rng):
    words = re.findall(r"\w+|\W", text)
    for _ in range(rng.choice([1, 1, 2, 3])):
        at = rng.randrange(len(words))
        other = rng.choice(re.findall(r"\w+", rng.choice(SEEDS)))
        words[at : at + rng.choice([0, 1, 1, 2])] = [rng.choice(["", other, rng.choice(PIECES)])]
    return "".join(words)


@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")
def test_only_our_errors_come_out():
    rng = random.Random(0)
    data = DATA.head(120).with_columns(
        s=DATA["a"].head(120).replace_strict({1: "p", 2: "q", 3: "r"}), w3=2
    )
    memory = {
        "matrices": {"m": [[None, 0], [0, 1]], "b": {"x": 1, "z": 2}},
        "survey": mo.Survey(psu="lev2"),
    }
    ran = 0
    for _ in range(RUNS):
        command, defined = rng.choice(SEEDS), DEFINED
        if "const" in command and rng.random() < 0.5:
            defined = [mutate(text, rng) if rng.random() < 0.5 else text for text in DEFINED]
        else:
            command = mutate(command, rng)
        try:
            mo.stata(command, data, constraints=defined, panel="lev2", time="t", **memory)
            ran += 1
        except mo.MixedordError:
            pass
        except Exception as error:
            raise AssertionError((command, defined)) from error
    assert ran > RUNS / 20
