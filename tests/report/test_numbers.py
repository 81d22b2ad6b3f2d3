import pytest

from mixedord import ModelError
from mixedord.rendering.numbers import count, formatter


@pytest.mark.parametrize(
    ("spec", "value", "text"),
    [
        ("%9.0g", 0.40328921, "0.4032892"),
        ("%9.0g", -1.0237241, "-1.023724"),
        ("%9.0g", 0.00017213, "0.0001721"),
        ("%9.0g", 0.000017213, "1.721e-05"),
        ("%9.0g", 9.99999999, "10.00000"),
        ("%9.0g", 12345678.9, "12345679"),
        ("%9.0g", 1.5e12, "1.500e+12"),
        ("%9.0g", 0.0, "0"),
        ("%9.0g", float("inf"), "inf"),
        ("%9.0g", float("nan"), "."),
        ("%9.3g", 12.3456, "12.3"),
        ("%9.3f", 0.40328921, "0.403"),
        ("%9.2fc", 12345.678, "12,345.68"),
        ("%9,2fc", 12345.678, "12.345,68"),
        ("%07.2f", -1.5, "-001.50"),
        ("%10.2e", 12345.678, "1.23e+04"),
        (".2f", 1.005e3, "1005.00"),
        (".2f", None, "."),
    ],
)
def test_formats(spec, value, text):
    assert formatter("cformat", spec)(value) == text


@pytest.mark.parametrize("spec", ["%td", "%9s", "9.3", "{0.__class__}", ".999999f", 3, None])
def test_other_formats_are_refused(spec):
    with pytest.raises(ModelError, match="pformat"):
        formatter("pformat", spec)


def test_counts():
    assert (count(1600), count(2e7), count(12345.678)) == ("1,600", "20,000,000", "12,345.68")
