import csv
import io
from dataclasses import replace

import pytest

import records
from mixedord import Fit, ModelError
from mixedord.rendering.render import FORMATS
from mixedord.report.compare import table


def fits(*results):
    return [Fit(each) for each in results]


PAIR = fits(records.two_level(), records.three_level())


def flat(text):
    return " ".join(text.replace("|", " ").split())


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({}, "prethk 0.403 0.409 (0.039) (0.040)"),
        ({}, "Groups: school>class 135 Log likelihood -2119.74 -2114.59 AIC 4255.49 4247.18"),
        ({"stars": True}, "0.924*** 0.884*** (0.204) (0.210) tv[1] 0.275 0.236"),
        ({"stars": True}, "cut2 (2 3) 1.153 1.177"),
        ({"exponentiate": True}, "prethk 1.497 1.505"),
        ({"below": "interval", "level": 0.9}, "[0.339, 0.467]"),
        ({"below": "p_value"}, "(0.164) (0.249)"),
        ({"below": "statistic", "cformat": "%9.2f"}, "0.40 0.41 (10.38) (10.31)"),
        ({"below": None}, "0.409 cc[1]"),
    ],
)
def test_text(options, phrase):
    assert phrase in flat(table(PAIR, **options))


def test_a_frame_holds_unrounded_numbers_under_the_given_names():
    frame = table(dict(zip(["two", "three"], PAIR, strict=True)), "dataframe")
    assert frame.columns == ["name", "statistic", "two", "three"]
    assert frame.row(1) == ("prethk", "std_error", pytest.approx(0.03886), pytest.approx(0.039616))
    assert frame.filter(name="[school>class]var(Intercept)").row(0)[2:] == (None, 0.1482157)


def test_small_numbers_keep_two_digits():
    assert "age -0.0083 (0.0016)" in flat(table(fits(records.health())))


@pytest.mark.parametrize("format", FORMATS)
def test_trouble_and_names_are_shown_as_text(format):
    bad = replace(records.with_status(records.two_level(), "tv[1]", "omitted"), converged=False)
    text = table({"<b>_": fits(bad)[0]}, format)
    assert "(omitted)" in text and "did not converge" in text
    assert ("<b>_" in text) == (format == "text")


def test_a_spreadsheet_does_not_compute_labels():
    results = records.two_level()
    risky = replace(results.parameters[0], name="=cmd|' /C calc'!A0")
    results = replace(results, parameters=(risky, *results.parameters[1:]))
    rows = list(csv.reader(io.StringIO(table({"@a": fits(results)[0], "-1": PAIR[0]}, "csv"))))
    assert rows[0] == ["name", "statistic", "'@a", "-1"]
    assert rows[1] == ["'=cmd|' /C calc'!A0", "estimate", "0.4032892", ""]
    assert ["cut1", "estimate", "-0.0884493", "-0.0884493"] in rows


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([[]], {}, "at least one fit"),
        ([["model"]], {}, "not str"),
        ([PAIR, "tex"], {}, "Did you mean"),
        ([PAIR], {"stars": "no"}, "True or False"),
        ([PAIR], {"below": "se"}, "std_error"),
        ([PAIR, "csv"], {"stars": True}, "plain numbers"),
        ([{"name": PAIR[0]}, "dataframe"], {}, "another name"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(ModelError, match=message):
        table(*arguments, **options)
