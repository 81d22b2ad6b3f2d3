"""Awkward crossed designs, by the exact factor and by the iterative path, against R."""

import numpy as np
import pytest

import mixedord as mo
from mixedord.likelihood import model_data

pytestmark = pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")

# The log likelihood, the slope of x and the variance of a, from
#   glmmTMB(y ~ x + t + (1 | a) + (1 | b), d, family = binomial)
#   lmer(z ~ x + t + (1 | a) + (1 | b), d, REML = FALSE)
IN_R = {
    "few levels": ((-354.1856, 0.6938024, 0.5195644), (-1248.277, 0.6488861, 0.890649)),
    "blocks": ((-351.769, 0.8453937, 1.256661), (-1269.004, 0.701809, 0.946437)),
    "almost nested": ((-360.867, 0.6869669, 1.25063), (-1301.325, 0.6161822, 1.125261)),
    "almost the same": ((-353.4324, 0.7022597, 1.836892), (-1280.833, 0.5653087, 1.403086)),
    "a chain": ((-380.6873, 0.4776059, 0.3134506), (-1299.865, 0.4631073, 0.7747466)),
    "a variance of zero": ((-391.0896, 0.5360795, 0.3923496), (-1232.328, 0.5518527, 0.737619)),
    "singletons": ((-390.6013, 0.5480555, 0.4240974), (-1307.679, 0.6559562, 1.111329)),
    "large variances": ((-295.0001, 0.7523705, 14.60607), (-1432.9, 0.6059132, 14.15944)),
    "unequal groups": ((-348.9837, 0.6988534, 1.259767), (-1240.749, 0.6712194, 1.701761)),
    "a rare outcome": ((-115.7226, 0.4988451, 0.3230183), (-1254.406, 0.5544945, 0.9216077)),
    "separation": ((-364.6831, 0.6609639, 0.8838019), (-1261.424, 0.703735, 0.8643633)),
}


def design(kind):
    """600 rows with a latent value `z`, and its sign `y`."""
    rng = np.random.default_rng([list(IN_R).index(kind), 0])
    rows = 600
    a = rng.integers(100, size=rows)
    b = rng.integers(50, size=rows)
    sds = (1, 0.7)
    match kind:
        case "few levels":
            b = rng.integers(rng.choice([2, 3]), size=rows)
        case "blocks":
            b = a // 10 * 5 + rng.integers(5, size=rows)
        case "almost nested":
            b = np.r_[rng.integers(30, size=2), a[2:] // 3]
        case "almost the same":
            b = np.r_[rng.integers(100, size=6), a[6:]]
        case "a chain":
            b = a + rng.integers(2, size=rows)
        case "a variance of zero":
            sds = (rng.choice([0, 0.1, 1]), 0)
        case "singletons":
            a = np.where(rng.random(rows) < 0.8, 100 + np.arange(rows), a % 20)
        case "large variances":
            sds = (4, 2)
        case "unequal groups":
            a = rng.pareto(0.8, rows).clip(0, 150).astype(int)
            b = rng.pareto(1, rows).clip(0, 80).astype(int)
    x = rng.normal(size=rows)
    t = b % 2 * 1.0
    z = 0.6 * x + 0.4 * t + sds[0] * rng.normal(size=1000)[a] + sds[1] * rng.normal(size=1000)[b]
    z += rng.logistic(size=rows)
    y = z > (np.quantile(z, 0.95) if kind == "a rare outcome" else 0)
    if kind == "separation":
        t = (y & (rng.random(rows) < 0.05)) * 1.0
    return {"y": y, "z": z, "x": x, "t": t, "a": a, "b": b}


@pytest.mark.parametrize("kind", IN_R)
@pytest.mark.parametrize("outcome", ["y", "z"])
def test_both_paths_reach_rs_maximum(kind, outcome, monkeypatch):
    monkeypatch.setattr(model_data, "is_faster", lambda *_: True)
    model = mo.meologit if outcome == "y" else mo.meintreg
    loglik, slope, variance = IN_R[kind][outcome == "z"]
    for method, tolerance in (("laplace", 0.002), (None, 0.03)):
        fit = model(f"{outcome} ~ x + t + (1 | a) + (1 | b)", design(kind), intmethod=method)
        assert (fit.status == "separated") == ((kind, outcome) == ("separation", "y"))
        assert fit.loglik == pytest.approx(loglik, abs=1e-3 + fit.e.get("ll_error", 0))
        for name, value in (("x", slope), ("[a]var(Intercept)", variance)):
            assert abs(fit.params[name] - value) < tolerance * fit.std_errors[name]
