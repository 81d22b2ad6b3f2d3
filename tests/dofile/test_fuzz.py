"""Whatever a do-file holds, a log or a MixedordError comes out. FUZZ=n multiplies the runs."""

import os
import random
import re

import pytest

import mixedord as mo
from mixedord import do

RUNS = 400 * int(os.environ.get("FUZZ", "1"))
DATA = {"id": [2, 1, 1, 2], "t": [1, 2, 1, 2], "x": [0.5, None, 2, 1], "s": ["a", "", "b", "a"]}
SEEDS = r"""
#delimit ;
gen byte y = x[_n-1] /* a */ in 1/3; * b;
#d cr
replace y = ///
    y[1] + .a if t

local a `"x "t""'
global b = 2
foreach v of local a {
    di `v' ${b} `=$b+1' `: word 1 of x'
}

forvalues i = 1(1)3 {
    if `i' == 2 continue
    else qui {
        cap noi gen z`i' = sum(t)
    }
}

bysort id (t): egen m = mean(x) if t < 3
egen g = group(id s), missing label
egen p = pctile(x), p(25) by(s)
by id: drop if _n > 1

recode t (1 = 2 "a") (2/max = 4 b) (else = 0), gen(r)
label define r 3 "c", add
label values t r

encode s, gen(e)
rename (e x) (x e)
preserve
keep id-t
sort t
restore
compress
drop _all

xtset id t
replace x = L.x + D.t + max(x[_n-1], cond(t, 1, 2)) if missing(x)
svyset id [pw=t], strata(s) || _n, fpc(t)

matrix m = (1, 2 \ 3, .)
mat m[1,2] = 4
scalar k = m[1,1]
mat j = J(2, 2, k)
mat list j

di as text %9.2f x[2] _n(2) "a" + upper(s) _col(9) %5s s, c(N)
constraint 1 x = t
set seed 1

sum x
local m = r(mean)
di `m'
svy: reg x t
replace s = s[_n-1] + "b"
clear all

import delimited using f.csv, varnames(1) case(lower) stringcols(1)
gen y = real(a) / b
""".strip().split("\n\n")
PIECES = [
    *"()[]{}\"',.:;#|&=<>-+*/\\~?!^%$` \n\0",
    "/*",
    "*/",
    "//",
    '`"',
    "0",
    "-1",
    "1e9",
    "1e999",
]
PIECES += ["é", "²", "if", "in", "_all", "_n", "_N", "s", ".z"]


def mutate(text, rng):
    words = re.findall(r"\w+|\W", text)
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3])):
        at = rng.randrange(len(words))
        other = rng.choice(re.findall(r"\w+", rng.choice(SEEDS)))
        words[at : at + rng.choice([0, 1, 1, 2])] = [rng.choice(["", other, rng.choice(PIECES)])]
    return "".join(words)


def test_only_our_errors_come_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f.csv").write_text("a,b\n1,2\n3,.a\n")
    for seed in SEEDS:
        do(seed, DATA, skip=True)
    rng = random.Random(0)
    ran = 0
    for _ in range(RUNS):
        script = "\n".join(mutate(seed, rng) for seed in rng.sample(SEEDS, rng.choice([1, 1, 2])))
        try:
            do(script, DATA, skip=True)
            ran += 1
        except mo.MixedordError as error:
            if not re.match(r"Line \d+: ", str(error)) or isinstance(error, mo.InternalError):
                pytest.fail(f"{script!r} gave {error}")
        except Exception as error:
            raise AssertionError(script) from error
    assert ran > RUNS / 10
