"""A posterior's margins, against the same functions of its draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mixedord as mo

STUDENTS = mo.datasets.students(200)
SUMMARIES = ["estimate", "std_error", "conf_low", "conf_high"]


@pytest.fixture(scope="module")
def posterior():
    return mo.ologit("grade ~ pretest + female", STUDENTS).bayes(draws=1000, chains=2, seed=1)


def agrees(table, draws):
    wanted = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    assert_allclose(table[SUMMARIES].row(0), wanted, rtol=1e-9)
    assert table["p_value"][0] is None


def test_functions_are_taken_at_each_draw(posterior):
    slope, female, cut = posterior.draws["pretest", "female[True]", "cut4"].to_numpy().T
    eta = np.outer(STUDENTS["pretest"], slope) - cut
    boys, girls = (special.expit(eta + shift).mean(axis=0) for shift in (0, female))
    margins = posterior.margins(levels="female", outcome="A", draws=2000)
    agrees(margins.tidy(), boys)
    assert_allclose(margins.vcov, np.cov(boys, girls))
    agrees(margins.contrast().tidy(), girls - boys)
    agrees(margins.contrast(ratio=True).tidy(), girls / boys)
    agrees(margins.lincom("m0 + m1 - 1"), boys + girls - 1)
    agrees(margins.nlcom("m0^2"), boys**2)
    odds = posterior.margins("female", statistic="xb", draws=2000).tidy(exponentiate=True)
    agrees(odds, np.exp(female))
    assert "cred. interval" in str(margins)
    with pytest.raises(mo.ModelError, match="no Wald test"):
        margins.test("m0 = m1")
    with pytest.raises(mo.ModelError, match="p-values"):
        margins.contrast(adjust="holm")


def test_sampled_covariates_add_their_variance():
    """With little noise, nearly all the doubt about a mean is about the covariate's."""
    random = np.random.default_rng(0)
    x = random.normal(size=200)
    copies = 1 + np.arange(200) % 4
    rows = {"x": x, "y": x + random.normal(0, 0.1, 200), "copies": copies}
    posterior = mo.intreg("y ~ x", rows, weights=mo.fweight("copies")).bayes(seed=1, chains=2)
    wanted = np.repeat(rows["y"], copies).std() / np.sqrt(copies.sum())
    found = posterior.margins(vce="unconditional").tidy()["std_error"].item()
    assert found == pytest.approx(wanted, rel=0.08)


@pytest.mark.parametrize("effects", ["marginal", "conditional"])
def test_a_saved_mixed_posterior(effects, tmp_path):
    fit = mo.meoprobit("grade ~ pretest + (1 | school)", mo.datasets.students(500))
    posterior = fit.bayes(draws=500, chains=2, seed=1)
    posterior.save(tmp_path / "posterior.json", draws=20)
    options = {"statistic": "mean", "effects": effects, "draws": 20}
    wanted = posterior.predict(STUDENTS, **options)["mean"].mean()
    found = mo.load(tmp_path / "posterior.json").margins(data=STUDENTS, **options)
    assert found.tidy()["estimate"].item() == pytest.approx(wanted)
