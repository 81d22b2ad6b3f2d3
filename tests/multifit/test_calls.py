import inspect

import pytest

import mixedord as mo
from mixedord.families.presets import PRESETS

CALL = (mo.ologit, "y ~ x", {"y": [0, 1], "x": [1, 2]})


@pytest.mark.parametrize(
    ("function", "arguments", "options", "meant"),
    [
        (mo.fp, CALL, {"degre": 1}, "degree"),
        (mo.fp, CALL, {"weight": "x"}, "weights"),
        (mo.by, CALL, {"by": "x", "statistic": mo.Fit.glance}, "statistics"),
        (mo.rolling, CALL, {"time": "x", "window": 1, "steps": 2}, "step"),
        (mo.pool, ([],), {"mcerr": True}, "mcerror"),
        (mo.table, ([],), {"star": True}, "stars"),
    ],
)
def test_a_misspelt_keyword_gets_the_nearest(function, arguments, options, meant):
    with pytest.raises(mo.ModelError, match=f"Did you mean '{meant}'"):
        function(*arguments, **options)


@pytest.mark.parametrize("function", [mo.by, mo.rolling, mo.fp])
def test_every_option_of_every_model_is_a_keyword(function):
    own = inspect.signature(function).parameters.keys()
    for model in PRESETS:
        assert inspect.signature(getattr(mo, model)).parameters.keys() <= own


def test_an_option_of_another_model_is_refused():
    with pytest.raises(mo.ModelError, match="ologit has no option 'base'"):
        mo.by(*CALL, "x", base=1)


def test_a_pooled_summary_has_the_options_of_a_fit():
    fits = [mo.ologit("grade ~ hours", mo.datasets.students(100, seed=k)) for k in range(2)]
    pooled = mo.pool(fits)
    ours = inspect.signature(pooled.summary).parameters
    assert list(ours) == list(inspect.signature(fits[0].summary).parameters)
    with pytest.raises(mo.ModelError, match="Did you mean 'noheader'"):
        pooled.summary(no_header=True)
    for method in (pooled.tidy, fits[0].margins().tidy):
        with pytest.raises(mo.ModelError, match="Did you mean 'level'"):
            method(levels=0.9)
