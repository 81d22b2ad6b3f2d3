"""The design alone says whether the variances can be told apart."""

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from simulated import grouped

pytestmark = pytest.mark.filterwarnings("error::mixedord.MixedordWarning")
MODELS = [(mo.meologit, "y"), (mo.meoprobit, "y"), (mo.meintreg, "interval(lo, hi)")]


def panel(waves, groups=150, **options):
    data = grouped([waves] * groups, sd=1.2, **options)
    row = pl.int_range(pl.len())
    return data.with_columns(t=row % waves, row=row, arm=pl.col("g") % 2, sign=2 * (row % 2) - 1)


def unidentified(model, formula, data, **options):
    """The fit, and the parameters that it names."""
    with pytest.warns(mo.MixedordWarning) as caught:
        fit = model(formula, data, **options)
    assert fit.status == "unidentified"
    (message,) = (str(w.message) for w in caught if "do not identify" in str(w.message))
    named = [name for name in fit.params if repr(name) in message]
    assert named and all(np.isnan(fit.std_errors[name]) for name in named)
    return fit, named


@pytest.mark.parametrize(("model", "outcome"), MODELS)
@pytest.mark.parametrize(
    ("waves", "terms"),
    [
        (2, "(1 + t | g)"),
        (2, "(1 + I(2000 + 10 * t) | g)"),
        (2, "(1 + sign || g)"),
        (2, "(1 | g/t)"),
        (2, "(1 | row)"),
        (2, "(1 | g) + (1 | g:arm)"),
        (4, "(1 + arm | g)"),
    ],
)
def test_structures_that_no_data_could_identify(model, outcome, waves, terms):
    unidentified(model, f"{outcome} ~ x + {terms}", panel(waves, 60))


@pytest.mark.parametrize(("model", "outcome"), MODELS)
@pytest.mark.parametrize(("waves", "terms"), [(3, "(1 + t | g)"), (2, "(1 + t || g)")])
def test_their_neighbours_are_identified(model, outcome, waves, terms):
    assert model(f"{outcome} ~ x + {terms}", panel(waves)).status in ("converged", "boundary")


def test_a_group_s_own_dummy_may_have_an_independent_variance():
    with pytest.warns(mo.MixedordWarning, match="constant within every group"):
        assert mo.meologit("y ~ x + (1 + arm || g)", panel(4)).status in ("converged", "boundary")


@pytest.mark.parametrize("vce", ["robust", "opg", mo.bootstrap(3, seed=0)], ids=str)
def test_under_other_variances(vce):
    unidentified(mo.meoprobit, "y ~ x + (1 | row)", panel(1, 60), vce=vce)


def test_a_binary_outcome_cannot_tell_a_wave_s_scale_from_its_mean():
    _, named = unidentified(mo.meoprobit, "y ~ t + (1 + t || g)", panel(2, cuts=(0.5,)))
    assert "t" in named


def test_one_group_with_a_third_wave_identifies_the_slope():
    extra = panel(3, 1, seed=1).with_columns(pl.col("g") + 1000)
    fit = mo.meintreg("latent ~ x + (1 + t | g)", pl.concat([panel(2), extra]))
    assert fit.status in ("converged", "boundary")


def test_frequency_weights_make_a_group_of_one_row():
    data = panel(1, 200).with_columns(copies=1 + pl.col("row") % 2)
    unidentified(mo.meologit, "y ~ x + (1 | g)", data, weights=mo.fweight(groups={"g": "copies"}))
    # The copies of a row agree, which only an infinite variance explains.
    with pytest.warns(mo.MixedordWarning, match="really infinite"):
        mo.meologit("y ~ x + (1 | g)", data, weights=mo.fweight("copies"))


def test_a_constraint_identifies_the_rest():
    fit = mo.meintreg("latent ~ t + (1 + t | g)", panel(2), constraints="var(Residual) = 1")
    assert fit.status == "converged"


def test_what_is_identified_keeps_its_standard_error():
    data = panel(2)
    fit, named = unidentified(mo.meintreg, "latent ~ t + (1 + t | g)", data)
    changes = np.diff(data["latent"].to_numpy().reshape(-1, 2))
    assert "t" not in named
    assert fit.std_errors["t"] == pytest.approx(changes.std() / len(changes) ** 0.5, rel=1e-6)


def test_one_common_limit_cannot_tell_the_scale():
    data = panel(1).with_columns(
        low=pl.when(pl.col("latent") > 1).then(1.0), high=pl.when(pl.col("latent") <= 1).then(1.0)
    )
    assert "var(Residual)" in unidentified(mo.intreg, "interval(low, high) ~ x", data)[1]


def test_crossed_factors_that_are_the_same():
    data = panel(4, 30).with_columns(twin=29 - pl.col("g"))
    _, named = unidentified(mo.meintreg, "latent ~ x + (1 | g) + (1 | twin) + (1 | t)", data)
    assert len(named) == 2
