import math

import polars as pl
import pytest

import records
from mixedord.report.stored import glance, groups, stored_results


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (
            records.three_level,
            {"N": 1600, "k_cat": 4, "k_f": 7, "k_r": 2, "k_rc": 0, "df_m": 4, "chi2": 124.39,
             "ll_c": -2125.1032, "chi2_c": 21.03, "df_c": 2, "cmd": "meglm", "cmd2": "meologit",
             "model": "ologit", "ivars": "school class", "n_quad": 7, "depvar": "thk"},
        ),
        (
            records.mastitis,
            {"N_unc": 0, "N_lc": 5, "N_rc": 82, "N_int": 313, "k_dv": 2, "depvar": "lo hi",
             "link": "identity", "family": "gaussian", "covariates": "multiparous[1]"},
        ),
        (
            records.health,
            {"cmd": "hetoprobit", "chi2type": "LR", "chi2_ct": "LR", "df_m_c": 2, "k_aux": 4},
        ),
        (
            records.insurance,
            {"k_out": 3, "k_points": 15, "ibaseout": 1, "baseout": 1, "const": 1, "probitparam": 0,
             "out2": "Prepaid", "outeqs": "Indemnity Prepaid Uninsure", "k_indvars": 5},
        ),
    ],
)  # fmt: skip
def test_scalars_and_macros(build, expected):
    found = stored_results(build())
    assert {key: found[key] for key in expected} == expected


def test_matrices_cannot_change_the_fit():
    found = stored_results(records.three_level())
    assert list(found["N_g"]) == [28, 135] and list(found["cat"]) == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="read-only"):
        found["b"][0] = 0


def test_glances_of_any_models_stack():
    builds = (records.two_level, records.mastitis, records.health, records.insurance)
    frame = pl.concat(glance(build()) for build in builds)
    assert frame["aic"][0] == pytest.approx(4239.4856 + 16)
    assert frame["bic"][0] == pytest.approx(4239.4856 + 8 * math.log(1600))
    assert frame["comparison_test"].to_list() == ["chibar2", "LR", "LR", None]


def test_groups():
    assert groups(records.mastitis()).rows() == [
        ("farm", 10, 40, 40, 40),
        ("farm>cow", 100, 4, 4, 4),
    ]
    assert groups(records.health()).shape == (0, 5)
