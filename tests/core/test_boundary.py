"""Wrong arrays at the core's boundary, and wrong options at the public one, are refused."""

import warnings
from contextlib import suppress

import numpy as np
import polars as pl
import pytest

import mixedord as mo
from mixedord import _core
from mixedord.options.model import ModelOptions

ROWS = 24
RNG = np.random.default_rng(0)
X = RNG.normal(size=ROWS)
THREE, FOUR, SIX = ((np.arange(ROWS) % count).astype(np.uint32) for count in (3, 4, 6))
SIDES = np.ones(ROWS, np.int8)


def spoiled(value):
    """Values of the same type, each wrong in one place."""
    if isinstance(value, np.ndarray):
        yield from (value[:0], value[:-1], np.r_[value, value[:1]], np.repeat(value, 2)[::2])
        odd = {"f": [np.nan, np.inf, -np.inf, 1e308, -1], "u": [7, 100_000], "i": [0, 127, -128]}
        for each in odd[value.dtype.kind] if value.size else ():
            yield np.r_[value[:-1], each].astype(value.dtype)
            yield np.full_like(value, each)
    elif isinstance(value, bool):
        yield not value
    elif isinstance(value, int):
        yield from {0, 1, max(value - 1, 0), value + 1, value + 40} - {value}
    elif isinstance(value, float):
        yield from (np.nan, np.inf)
    elif isinstance(value, str):
        yield from ("", "ghermite", "mcaghermite", "laplace", "loglog")
    elif isinstance(value, list | tuple):
        if isinstance(value, list):
            yield from ([], value[:-1], value + value[-1:])
        for at, item in enumerate(value):
            for other in spoiled(item):
                yield type(value)([*value[:at], other, *value[at + 1 :]])
    elif isinstance(value, _core.Tree):
        yield from (_core.Tree([FOUR]), _core.Tree([THREE[:6], SIX[:6]]))
    elif isinstance(value, _core.Design):
        yield _core.Design(6, True, [X[:6]], [], None, 1)
        yield _core.Design(ROWS, False, [], [], None, 1)
        yield _core.Design(ROWS, False, [], [(FOUR, None, 4)], None, 1)


def use(made):
    """Put whatever was accepted to work, since a missed check may only show later."""
    if isinstance(made, _core.Tree):
        with suppress(mo.ModelError):  # it may have another depth
            use(nested(made, [1]))
        use(nested(made, [1, 1]))
    elif isinstance(made, _core.Design):
        made.gram(1)
        use(_core.CumulativeLink("logit", [(0, made)], [None] * 3, SIDES, None, None))
    elif isinstance(made, _core.CumulativeLink | _core.Multinomial):
        use(made.independent(1))
    elif isinstance(made, _core.Likelihood):
        kernel_params, state = np.full(made.size, 0.3), np.full(made.state_size, np.nan)
        made.evaluate(kernel_params, 2, state, 1)
        made.evaluate(kernel_params, 1, state, 1, scores=(0, made.units))


def design(tree=None):
    return _core.Design(ROWS, True, [X], [], tree, 1)


def row_model(tree=None):
    return _core.CumulativeLink("logit", [(0, design(tree))], [X, X * X, None], SIDES, None, tree)


def nested(tree, dims, method="mvaghermite"):
    cholesky_entries = [(0, dimension) for dimension in range(sum(dims))]
    inner = [None] * (len(dims) - 1)
    return row_model(tree).nested(tree, design(tree), dims, cholesky_entries, inner, method, 3)


def calls():
    tree, flat = _core.Tree([THREE, SIX]), _core.Tree([SIX])
    cholesky_entries = [(0, 0), (1, 1)]
    mprobit = "probit", 1.0, 5, design(), THREE, 3, [X, X], X * X, None
    mlogit = _core.Multinomial("logit", 1.0, None, design(tree), THREE, 3, [], None, tree)
    crossed = row_model(flat), design(flat), [SIX, FOUR], [1, 1], cholesky_entries, flat, 1
    rows = "probit", [(0, design()), (2, design())], (X, X * X, X), SIDES, X * X
    nesting = tree, design(tree), [1, 1], cholesky_entries, [np.ones(6)], "mvaghermite", 3
    yield "Tree", _core.Tree, ([THREE, SIX],)
    for name, order in (("as given", None), ("sorted", tree)):
        yield f"Design {name}", _core.Design, (ROWS, True, [X], [(THREE, X, 3)], order, 1)
        yield f"CumulativeLink {name}", _core.CumulativeLink, (*rows, order)
    for values in (SIX, SIX.astype(np.int64), SIX.astype(float)):
        yield f"rank {values.dtype}", _core.rank, (values,)
    yield "tally", _core.tally, (SIX, 6)
    yield "anchor_intervals", _core.anchor_intervals, (X, X + 1, 0.0)
    yield "independent", row_model().independent, (1,)
    yield "nested", row_model(tree).nested, nesting
    yield "mprobit", _core.Multinomial, mprobit
    yield "nested mlogit", mlogit.nested, nesting
    yield "crossed", _core.crossed, crossed
    yield "corrected", _core.crossed, (*crossed, [3, 3])
    yield "independent_blocks", _core.independent_blocks, ([SIX, FOUR],)
    likelihoods = {
        "independent": row_model().independent(1),
        "mprobit": _core.Multinomial(*mprobit).independent(1),
        "mlogit": mlogit.nested(*nesting),
        "crossed": _core.crossed(*crossed),
        "corrected": _core.crossed(*crossed, [3, 3]),
        **{m: nested(tree, [1, 1], m) for m in ("mvaghermite", "mcaghermite", "ghermite")},
    }
    for name, each in likelihoods.items():
        kernel_params, state = np.full(each.size, 0.3), np.full(each.state_size, np.nan)
        units = (np.ones(each.units), (0, each.units))
        yield f"evaluate {name}", each.evaluate, (kernel_params, 2, state, 1, *units, False)
        if each.state_size:
            yield f"modes {name}", each.modes, (kernel_params, state, 1)
            yield f"posteriors {name}", each.posteriors, (state,)
            yield f"path_factors {name}", each.path_factors, (state,)


@pytest.mark.parametrize(
    ("call", "valid"), [pytest.param(call, valid, id=name) for name, call, valid in calls()]
)
def test_wrong_arrays_are_refused_or_harmless(call, valid):
    call(*valid)
    for arguments in spoiled(valid):
        with suppress(mo.ModelError):  # a panic is an InternalError, and fails the test
            use(call(*arguments))


DATA = pl.DataFrame({"y": RNG.integers(3, size=ROWS), "x": X, "g": SIX, "w": 1 + THREE})
ODD = [
    *(True, 0, -1, 2, 1.5, 10**30, np.nan, np.inf, 1j, "", "x", "no such", b"x", object(), len),
    *([], [None], [1, 2], ["x", "x"], [[1]], [{}], {"x"}, {}, {1: 2}, {"g": None}, {"g": 3}),
    *({"g": "x"}, {"g": [[1]]}, {"g": []}, np.ones(3), np.ones((1, 1)), np.array(1)),
    *(pl.Series([1, 2]), pl.col("x"), DATA),
]
MODELS = [(mo.meologit, "y ~ x + (1 | g)"), (mo.intreg, "y ~ x"), (mo.mprobit, "y ~ x")]


def escapes(attempt):
    """Each odd value that ends in anything but a fit or a refusal."""
    found = []
    for value in ODD:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mo.MixedordWarning)
                assert isinstance(attempt(value), mo.Fit)
        except mo.MixedordError as error:
            assert not isinstance(error, mo.InternalError)
        except Exception as error:
            found.append(f"{type(value).__name__} {value!r:.20}: {error!r:.70}")
    return found


@pytest.mark.parametrize("option", ["formula", "data", *ModelOptions.__annotations__])
def test_an_odd_option_is_refused(option):
    for model, formula in MODELS:
        given = {"formula": formula, "data": DATA}
        assert not escapes(lambda value: model(**given | {option: value}))  # noqa: B023


def test_odd_points_are_refused_under_laplace():
    model, formula = MODELS[0]
    assert not escapes(lambda value: model(formula, DATA, intmethod="laplace", intpoints=value))


BUILDERS = [
    ("weights", mo.pweight, {"rows": "w"}, "rows groups scale"),
    ("weights", mo.fweight, {"rows": "w"}, "rows groups"),
    ("vce", lambda column: mo.cluster(column), {}, "column"),
    ("vce", mo.bootstrap, {"reps": 3, "seed": 0}, "reps cluster strata seed bayesian mse"),
    ("vce", mo.jackknife, {}, "cluster mse"),
    ("covariance", lambda matrix: {"g": mo.fixed(matrix)}, {}, "matrix"),
    ("covariance", lambda matrix: {"g": mo.pattern(matrix)}, {}, "matrix"),
    ("maximize", mo.Maximize, {"iterate": 3}, " ".join(mo.Maximize.__dataclass_fields__)),
    ("survey", mo.Survey, {"psu": "g"}, " ".join(mo.Survey.__dataclass_fields__)),
]
NEED_GROUPS = ("groups", "scale", "matrix", "start", "startgrid", "startvalues", "weight")


@pytest.mark.parametrize(
    ("option", "builder", "given", "name"),
    [
        pytest.param(option, builder, given, name, id=f"{builder.__name__} {name}")
        for option, builder, given, names in BUILDERS
        for name in names.split()
    ],
)
def test_an_odd_value_inside_an_option_is_refused(option, builder, given, name):
    def attempt(value):
        formula = "y ~ x + (1 | g)" if name in NEED_GROUPS else "y ~ x"
        return mo.meologit(formula, DATA, **{option: builder(**given | {name: value})})

    assert not escapes(attempt)
