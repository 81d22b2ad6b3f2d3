"""What must not change a fit: order, labels, units, threads and the instruction set."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mixedord as mo
from mixedord import _core
from simulated import assert_same_fit, grouped

seeds = st.integers(0, 10_000)
models = st.sampled_from([mo.meologit, mo.meoprobit])
few = settings(max_examples=8)


def nested(seed):
    data = grouped([9, 14, 5] * 12, seed=seed, slope_sd=0.6)
    return data.with_columns(top=pl.col("g") // 3, inner=pl.col("g") % 3)


@few
@given(seeds, models)
def test_rows_labels_and_terms_in_any_order(seed, model):
    data = nested(seed)
    other = data.sample(fraction=1, shuffle=True, seed=seed).with_columns(
        top=pl.format("school {}", 50 - pl.col("top")),
        inner=pl.col("g") * 7,
        y=pl.col("y") * 10 - 0.5,
    )
    one = model("y ~ x + C(a) + (1 | top/inner)", data)
    assert_same_fit(one, model("y ~ (1 | top:inner) + C(a) + (1 | top) + x", other))


@few
@given(seeds, models)
def test_reversed_categories_mirror_the_fit(seed, model):
    data = nested(seed)
    one = model("y ~ x + (1 + x | g)", data, het="w")
    other = model("y ~ x + (1 + x | g)", data, het="w", order=[3, 2, 1, 0])
    signs = dict.fromkeys(["x", "cut1", "cut2", "cut3"], -1)
    assert_same_fit(one, other, names={"cut1": "cut3", "cut3": "cut1"}, factors=signs)


@few
@given(seeds, models, st.integers(-8, 8), st.sampled_from([-1, 1]))
def test_units(seed, model, power, sign):
    data, unit = nested(seed), sign * 10.0**power
    one = model("y ~ x + w + (1 + x || g)", data)
    other = model("y ~ x + w + (1 + x || g)", data.with_columns(pl.col("x") * unit))
    assert_same_fit(one, other, factors={"x": 1 / unit, "[g]var(x)": unit**-2})


@few
@given(seeds)
def test_another_base_outcome(seed):
    one, other = (mo.mprobit("y ~ x + w", nested(seed), base=base) for base in (0, 2))
    assert other.loglik == pytest.approx(one.loglik, abs=1e-8)
    assert other.params["[3]x"] == pytest.approx(one.params["[3]x"] - one.params["[2]x"], abs=1e-7)


@few
@given(seeds, st.sampled_from(["logit", "probit", "cloglog", "loglog"]), st.integers(2, 6))
def test_the_likelihoods_of_all_outcomes_sum_to_one(seed, link, outcomes):
    """Over every pattern of outcomes that a group of two rows could have."""
    rng = np.random.default_rng(seed)
    patterns = np.indices((outcomes, outcomes)).reshape(2, -1).T.ravel().astype(np.uint32)
    rows, cuts = len(patterns), np.sort(rng.normal(size=outcomes - 1)) * 2
    tree = _core.Tree([np.arange(rows, dtype=np.uint32) // 2])
    by_outcome = _core.Design(rows, False, [], [(patterns, None, outcomes)], tree, 1)
    z = _core.Design(rows, True, [np.tile(rng.normal(size=2), rows // 2)], [], tree, 1)
    sides = np.where(patterns == 0, -1, 1).astype(np.int8)
    model = _core.CumulativeLink(
        link, [(0, by_outcome), (1, by_outcome)], [None] * 3, sides, None, tree
    )
    likelihood = model.nested(tree, z, [2], [(0, 0), (1, 1)], [], "ghermite", 5)
    kernel_params = np.r_[cuts[0], cuts, _core.OPEN, np.diff(cuts), _core.OPEN, rng.normal(size=2)]
    state = np.full(likelihood.state_size, np.nan)
    each = [likelihood.evaluate(kernel_params, 0, state, 1, only)[0] for only in np.eye(rows // 2)]
    assert np.exp(each).sum() == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (mo.meoprobit, "y ~ x + w + (1 + x | g)"),
        (mo.meintreg, "interval(lo, hi) ~ x + (1 | g)"),
        (mo.ologit, "y ~ x + C(a)"),
        (mo.mprobit, "y ~ x"),
    ],
)
def test_the_same_bits_on_any_number_of_threads(model, formula):
    data = grouped([9000, *[5, 30] * 100], slope_sd=0.5)
    one, *others = (model(formula, data, threads=threads) for threads in (1, 2, 5))
    for other in others:
        assert (dict(other.params), other.loglik) == (dict(one.params), one.loglik)
        assert np.array_equal(other.vcov, one.vcov)


def script(code, **environment):
    path = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code)],
        env={**os.environ, "PYTHONPATH": path, **environment},
        stdout=subprocess.PIPE,
        text=True,
    )


@pytest.mark.parametrize("level", _core.simd()[1][:-1])
def test_every_instruction_set_gives_the_same_fit(level):
    code = """
        import mixedord as mo, simulated
        data = simulated.grouped([9] * 30)
        fits = [mo.meologit("y ~ x + (1 | g)", data), mo.mprobit("y ~ x", data)]
        fits.append(mo.meintreg("interval(lo, hi) ~ x + (1 | g)", data, het="w"))
        print(mo._core.simd()[0], *(x for fit in fits for x in fit.std_errors.values()))
    """
    narrow, widest = (
        script(code, MIXEDORD_SIMD=name).communicate()[0].split() for name in (level, "")
    )
    assert (narrow[0], widest[0]) == (level, _core.simd()[1][-1])
    np.testing.assert_allclose(np.array(narrow[1:], float), np.array(widest[1:], float), rtol=1e-9)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_reaches_a_pass_in_progress():
    # The pass would run for minutes, so the script ends only if the signal stops it.
    code = """
        import signal, numpy as np
        from mixedord import _core
        rows = 2_000_000
        tree = _core.Tree([np.arange(rows, dtype=np.uint32) % 2])
        z = _core.Design(rows, True, [], [], tree, 1)
        sides = np.ones(rows, np.int8)
        model = _core.CumulativeLink("probit", [(0, z), (1, z)], [None] * 3, sides, None, tree)
        slow = model.nested(tree, z, [2], [(0, 0), (0, 1)], [], "ghermite", 250)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        try:
            slow.evaluate(np.ones(4), 2, np.zeros(slow.state_size), 1)
        except KeyboardInterrupt:
            print("stopped")
    """
    process = script(code)
    try:
        assert process.communicate(timeout=60)[0] == "stopped\n"
    finally:
        process.kill()


def test_progress_is_shown_on_request_only(capsys):
    mo.meologit("y ~ x + (1 | g)", nested(0))
    assert capsys.readouterr().err == ""
    mo.meologit("y ~ x + (1 | g)", nested(0), progress=True)
    assert "meologit" in capsys.readouterr().err
