import pytest

import mixedord as mo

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
