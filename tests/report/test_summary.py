import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import records
from mixedord import ModelError
from mixedord.rendering.render import FORMATS
from mixedord.report.options import SummaryOptions
from mixedord.report.summary import summary
from mixedord.results import Test, VcovInfo


def flat(text):
    """One space between words, and no table borders."""
    return " ".join(re.sub(r"(?<= )\|", " ", text).split())


@pytest.mark.parametrize(
    ("build", "phrases"),
    [
        (
            records.two_level,
            [
                "Mixed-effects ologit regression Number of obs = 1,600",
                "Group variable: school Number of groups = 28",
                "min = 18", "avg = 57.1", "max = 137",
                "Integration method: mvaghermite Integration pts. = 7 Wald chi2(4) = 128.06",
                "Log likelihood = -2119.7428 Prob > chi2 = 0.0000",
                "thk Coefficient Std. err. z P>|z| [95% conf. interval]",
                "prethk 0.4032892 0.0388600 10.38 0.000 0.3271250 0.4794534",
                "cut1 (1|2) -0.0884493 0.1641062 -0.410091",
                "school var(Intercept) 0.0735112 0.0383106 0.026469",
                "LR test vs. ologit model: chibar2(01) = 10.72, Prob >= chibar2 = 0.0005",
            ],
        ),
        (records.three_level, ["school 28 18 57.1 137", "chi2(2) = 21.03", "Note: Conservative"]),
        (
            records.mastitis,
            [
                "Mixed-effects interval regression", "Uncensored = 0", "Left-censored = 5",
                "Right-censored = 82", "Interval-cens. = 313", "farm>cow 100 4 4.0 4",
                "var(Residual) 0.2626232 0.0257671 0.2166796 0.3183084",
            ],
        ),
        (
            records.health,
            [
                "Heteroskedastic ordered probit regression", "LR chi2(3) = 366.91",
                "health age -0.0083348", "lnsigma age 0.0041401 0.0011611 3.57 0.000",
                "LR test of lnsigma=0: chi2(2) = 16.84, Prob > chi2 = 0.0002",
            ],
        ),
        (
            records.insurance,
            [
                "Multinomial probit regression", "Indemnity (base outcome)",
                "Prepaid age -0.0098536 0.0052688 -1.87 0.061",
                "0.3072064 Intercept -0.9855917 0.3891873 -2.53 0.011",
            ],
        ),
    ],
)  # fmt: skip
def test_the_table_holds_what_the_stata_manuals_does(build, phrases):
    text = flat(summary(build()))
    assert [phrase for phrase in phrases if phrase not in text] == []


def busy():
    """A fit with something for every option to act on."""
    results = records.with_status(records.two_level(), "tv[1]", "omitted")
    results = records.with_status(results, "cc[1]:tv[1]", "empty")
    draws = results.estimates + np.linspace(-1, 1, 41)[:, None]
    variance = VcovInfo("bootstrap", replicates=draws, random_sampling=results.vcov.diagonal() / 2)
    return replace(results, constraints=("cut1 = 0",), vcov_info=variance)


def wordy():
    return records.health(yes="Yes, on most days of the week and for at least half an hour")


# For each option: a value, a fit, text that it brings and text that it takes away.
EFFECTS = {
    "format": ("html", busy, "<table>", "-----"),
    "exponentiate": (True, busy, "prethk 1.496740", "Coefficient"),
    "level": (0.9, busy, "[90% conf. interval]", "0.3271250"),
    "interval": ("percentile", busy, "-0.5467108 1.353289", "conf. interval"),
    "deff": (True, busy, "0.4794534 2.000", None),
    "noheader": (True, busy, None, "Number of obs"),
    "nogroup": (True, busy, None, "Number of groups"),
    "notable": (True, busy, None, "prethk"),
    "nocnsreport": (True, busy, None, "cut1 = 0"),
    "coeflegend": (True, busy, "params['[school]var(Intercept)']", "Std. err."),
    "noci": (True, busy, None, "0.4794534"),
    "nopvalues": (True, busy, None, "10.38"),
    "noomitted": (True, busy, None, "(omitted)"),
    "noemptycells": (True, busy, None, "(empty)"),
    "baselevels": (True, busy, "cc[0] 0 (base)", None),
    "allbaselevels": (True, busy, "cc[1]:tv[0] 0 (base)", None),
    "vsquish": (True, busy, None, None),
    "nofvlabel": (True, wordy, "exercise[1] 0.6493794", "Yes"),
    "fvwrap": (2, wordy, "exercise[Yes, on most days of the week and fo~", "hour"),
    "fvwrapon": ("width", wordy, "most da ys of", "most days"),
    "nolstretch": (True, wordy, "exercis~our] 0.6493794", "week"),
    "cformat": ("%9.2f", busy, "prethk 0.40 0.04 10.38", "0.4032892"),
    "pformat": ("%7.5f", wordy, "-1.83 0.06760", "0.068"),
    "sformat": ("%8.4f", busy, "10.3780", "10.38"),
}


@pytest.mark.parametrize("option", SummaryOptions.__annotations__)
def test_every_option_takes_effect(option):
    value, build, brought, taken = EFFECTS[option]
    before, after = summary(build()), summary(build(), **{option: value})
    assert before != after
    assert brought is None or (brought in flat(after) and brought not in flat(before))
    assert taken is None or (taken in flat(before) and taken not in flat(after))
    assert summary(replace(build(), stored={"display": {option: value}})) == after


def test_an_option_overrides_the_commands():
    results = records.two_level()
    shown = replace(results, stored={"display": {"exponentiate": True}})
    assert summary(shown, exponentiate=False) == summary(results)


def test_baselevels_leaves_out_the_bases_of_interactions():
    assert "cc[0]:tv[0]" not in summary(records.two_level(), baselevels=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nocl": True}, "Did you mean 'noci'"),
        ({"format": "htm"}, "Did you mean 'html'"),
        ({"noci": "yes"}, "True or False"),
        ({"fvwrap": -1}, "number of lines"),
        ({"level": 95}, "0.95"),
        ({"cformat": "%s"}, "number format"),
        ({"deff": True}, "survey"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        summary(records.two_level(), **options)


def test_weights_clusters_and_designs_are_shown():
    results = replace(
        records.two_level(),
        pseudolikelihood=True,
        vcov_info=VcovInfo("linearized", "Linearized", 27, "school", 28, (("Design df", 27),)),
        model_test=Test("F", 28.5, 4, 0.0, 24),
        stored={"wtype": "pweight", "wexp": "= w1", "pweight1": "w2"},
    )
    text = flat(summary(results))
    for phrase in (
        "Weights (pweight): w1, w2 (school)",
        "Design df = 27",
        "F(4, 24) = 28.50 Log pseudolikelihood = -2119.7428 Prob > F",
        "adjusted for 28 clusters in school",
        "Linearized thk Coefficient std. err. t P>|t|",
    ):
        assert phrase in text


@pytest.mark.parametrize("format", FORMATS)
def test_trouble_is_never_hidden(format):
    results = replace(records.two_level(), converged=False, notes=("Dropped 3 rows.",))
    assert "did not converge" in summary(results, format=format)[:80]
    bare = summary(results, format=format, noheader=True, notable=True)
    assert "did not converge" in bare and "Dropped 3 rows." in bare


def marked_up(label):
    return replace(records.health(yes=label), notes=(label,), constraints=(label,))


def test_markup_stays_text_in_html():
    label = '</td><script>alert("x")</script> &amp; $1 to $2'
    tags, text = set(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    parser.handle_data = text.append
    parser.feed(summary(marked_up(label), format="html"))
    assert tags == {"div", "p", "br", "span", "table", "thead", "tbody", "tr", "th", "td"}
    assert "".join(text).count(label) == 4


def test_markup_stays_text_in_markdown():
    text = summary(marked_up("a|b *c* <i> [d](http://e) `f`\n# g"), format="markdown")
    assert text.count(r"a\|b \*c\* &lt;i&gt; \[d\](http\://e) \`f\`\\n\# g") == 4


def test_markup_stays_text_in_latex():
    text = summary(marked_up(r"\input{x} 5% & $_^#~"), format="latex")
    escaped = r"\textbackslash{}input\{x\} 5\% \& \$\_\textasciicircum{}\#\textasciitilde{}"
    assert text.count(escaped) == 4
    assert summary(marked_up("\N{GREATER-THAN OR EQUAL TO} 65"), format="latex").isascii()


def test_terminal_codes_and_wide_letters_do_not_break_the_text():
    assert "\x1b" not in summary(marked_up("\x1b[2J"))
    plain, wide = (summary(records.health(yes=label)) for label in ("abcdefgh", "毎日運動"))
    assert wide.replace("毎日運動", "abcdefgh") == plain


def test_the_header_is_laid_out_as_in_the_stata_manual():
    lines = summary(records.two_level()).splitlines()[:12]
    assert [" ".join(line.split()) for line in lines] == [
        "Mixed-effects ologit regression Number of obs = 1,600",
        "Group variable: school Number of groups = 28",
        "",
        "Obs per group:",
        "min = 18",
        "avg = 57.1",
        "max = 137",
        "",
        "Integration method: mvaghermite Integration pts. = 7",
        "",
        "Wald chi2(4) = 128.06",
        "Log likelihood = -2119.7428 Prob > chi2 = 0.0000",
    ]
    assert len({line.rindex(" = ") for line in lines if " = " in line}) == 1
