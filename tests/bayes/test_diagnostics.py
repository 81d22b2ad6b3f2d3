import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from mixedord.bayes.diagnostics import diagnose


@pytest.mark.parametrize("shape", [(4, 500), (2, 101), (3, 12)])
@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.7, 0.99])
def test_diagnostics_match_arviz(shape, correlation):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    noise = np.random.default_rng(1).standard_t(4, shape)
    draws = lfilter([1], [1, -correlation], noise).round(2)  # with ties, as rejections give
    expected = [arviz.mcse(draws), arviz.rhat(draws), arviz.ess(draws)]
    expected.append(arviz.ess(draws, method="tail"))
    assert diagnose(draws) == pytest.approx([float(np.squeeze(x)) for x in expected], rel=1e-9)


def test_one_chain_is_judged_by_its_halves_and_a_constant_not_at_all():
    noise = np.random.default_rng(2).normal(size=(1, 2000))
    assert diagnose(noise).r_hat < 1.005 < 1.2 < diagnose(noise + np.linspace(0, 5, 2000)).r_hat
    assert np.isnan(diagnose(np.ones((2, 50)))).all()
    assert diagnose(np.repeat([[0.0], [1.0]], 50, axis=1)).r_hat == np.inf
