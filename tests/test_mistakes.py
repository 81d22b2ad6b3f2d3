"""Slips that a user of other packages makes get an error that leads to the right call."""

import pytest

import mixedord as mo

STUDENTS = mo.datasets.students(300)


@pytest.fixture(scope="module")
def fit():
    return mo.meologit("grade ~ pretest + (1 | school)", STUDENTS)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.tidy(0.9),
        lambda fit: fit.lincom("pretest", 0.9),
        lambda fit: fit.variance_components(0.9),
        lambda fit: mo.pool([fit, fit]).tidy(0.9),
        lambda fit: mo.pool([fit, fit]).lincom("pretest", 0.9),
        lambda fit: fit.bayes(draws=10, chains=1, seed=1, warmup=20).tidy(0.9),
        lambda fit: fit.plot(exponentiate="no"),
        lambda fit: mo.table([fit], exponentiate="no"),
    ],
)
@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")
def test_only_true_switches_a_scale(fit, call):
    with pytest.raises(mo.ModelError, match="True or False"):
        call(fit)


@pytest.mark.parametrize(
    ("option", "remedy"),
    [
        ("link", "mo.ordinal"),
        ("groups", "(1 | group)"),
        ("offset", "offset(...)"),
        ("nAGQ", "intpoints="),
        ("zzz", "'nominal'"),
    ],
)
def test_an_option_of_another_package_leads_to_ours(option, remedy):
    with pytest.raises(mo.ModelError) as caught:
        mo.meologit("grade ~ pretest", STUDENTS, **{option: 1})
    assert remedy in str(caught.value)


def test_an_error_does_not_print_a_whole_fit(fit):
    with pytest.raises(mo.ModelError, match=r"^format=<Fit> is not known"):
        mo.table(fit, fit)
