import polars as pl
import pytest

import mixedord as mo
from simulated import grouped


def test_an_accurate_rule_holds():
    data = grouped([10] * 40)
    fit = mo.meologit("y ~ x + (1 | g)", data)
    check, finer = fit.quadcheck(), mo.meologit("y ~ x + (1 | g)", data, intpoints=15)
    assert check.stable
    assert "The estimates hold" in repr(check)
    assert check.tidy()["intpoints"].unique().sort().to_list() == [11, 15]
    last = check.tidy().filter(intpoints=15)
    assert last["estimate"].to_list() == pytest.approx(list(finer.params.values()), abs=1e-7)


@pytest.mark.parametrize(
    "options", [{"intmethod": "laplace"}, {"intmethod": "ghermite", "intpoints": 3}]
)
def test_a_rough_rule_does_not(options):
    data, name = grouped([2] * 400, sd=2.5, cuts=(0.0,)), "[g]var(Intercept)"
    with pytest.warns(mo.MixedordWarning, match="quadcheck"):
        fit = mo.meologit("y ~ x + (1 | g)", data, **options)
    check, exact = fit.quadcheck(30), mo.meologit("y ~ x + (1 | g)", data, intpoints=30)
    assert not check.stable
    assert "do not hold" in repr(check)
    assert all(note in " ".join(repr(check).split()) for note in fit.notes if "quadcheck" in note)
    shift = (exact.params[name] - fit.params[name]) / fit.std_errors[name]
    assert check.tidy().filter(name=name)["shift"].item() == pytest.approx(shift, rel=1e-4)


def test_small_crossed_models_and_mprobit_can_be_checked():
    data = grouped([6] * 10)
    crossed = mo.meologit("y ~ x + (1 | g) + (1 | a)", data).quadcheck([3, 4]).tidy()
    assert crossed["intmethod"].unique().to_list() == ["mvaghermite"]
    assert mo.mprobit("a ~ x", data).quadcheck().stable


def test_what_cannot_be_checked_is_refused():
    data = grouped([6] * 20)
    with pytest.raises(mo.ModelError, match="no random effects"):
        mo.ologit("y ~ x", data).quadcheck()
    with pytest.raises(mo.ModelError, match="no count that the fit did not use"):
        mo.meologit("y ~ x + (1 | g)", data).quadcheck([7])
    with pytest.raises(mo.ModelError, match="13 dimensions is out of reach"):
        mo.meoprobit("rating ~ (1 | rater) + (1 | item)", mo.datasets.ratings(600)).quadcheck()


@pytest.mark.parametrize("vce", [mo.cluster("c"), mo.bootstrap(5, strata="c", seed=1)])
def test_refits_keep_the_sample(vce):
    data = grouped([10] * 40).with_columns(c=pl.when(pl.col("g") >= 10).then(pl.col("g") % 6))
    fit = mo.meologit("y ~ x + (1 | g)", data, vce=vce)
    assert fit.nobs < data.height
    assert fit.quadcheck(11).tidy()["loglik"][0] == pytest.approx(fit.loglik, abs=0.01)
