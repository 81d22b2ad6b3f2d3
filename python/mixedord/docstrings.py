"""The text of the options that several functions share, written once."""

import re
from collections.abc import Callable
from inspect import cleandoc, signature
from typing import TypeVar

Function = TypeVar("Function", bound=Callable[..., object])

# An entry of a Parameters section: a line that starts with the name, then indented lines.
# An entry for several, such as "start, end : int", is filed under the first.
_ENTRY = re.compile(r"^((\w+)[\w, ]* : .*(?:\n+ .*)*)", re.MULTILINE)
_PARAMETERS = re.compile(r"(?<=Parameters\n-{10}\n).*?(?=\n\nReturns\n)", re.DOTALL)


def shared_parameters(text: str) -> Callable[[Function], Function]:
    """A decorator that completes a docstring's Parameters section, in the signature's order.

    A parameter that has no entry there takes the one in `text`. A line "{shared}" shows the reader
    of the source that this will happen. A Returns section must come next.
    """
    shared = _entries(text)

    def complete(function: Function) -> Function:
        docstring = cleandoc(function.__doc__ or "")  # python -OO removes it
        section = _PARAMETERS.search(docstring)
        if section:
            entries = shared | _entries(section[0])
            listed = [entries[name] for name in signature(function).parameters if name in entries]
            function.__doc__ = docstring.replace(section[0], "\n".join(listed))
        return function

    return complete


def _entries(text: str) -> dict[str, str]:
    return {name: entry for entry, name in _ENTRY.findall(text)}


MODEL_OPTIONS = """
formula : str
    The outcome and its terms, such as ``"y ~ x + C(region) + (1 + x | school)"``. Random terms
    stand in parentheses. ``(1 | a/b)`` nests b in a, and ``(1 | a) + (1 | b)`` crosses them.
    The outcome ``interval(low, high)`` is known only to lie in that range of categories.
data : DataFrame, LazyFrame, mapping of columns or Arrow stream
    The rows, from polars, pandas or NumPy. Those with a missing value in a column that the model
    uses are left out, with a note.
link : {"logit", "probit", "cloglog", "loglog"}, default "logit"
    The inverse of F. "cloglog" gives the proportional-hazards model for grouped times.
base : category, optional
    The base outcome, by default the most frequent.
probitparam : bool, optional
    True divides the coefficients by sqrt(2) and any variances by 2, so that two outcomes give an
    ordinary probit.
order : sequence, optional
    The outcome's labels, from low to high. Numbers, Booleans and dates are ordered by value, and
    an Enum or ordered pandas categorical by its own order. Other text needs this option.
nominal : str, optional
    Terms that have their own slope at each cutpoint (partial proportional odds), such as
    ``"female + age"``. The slopes have the sign of ordinary slopes, which is the opposite of R's
    ``clm(nominal=)``. A term that is also in the formula is taken out of it.
het : str, optional
    The terms of ln(sigma), the log of the latent error's standard deviation, such as
    ``"age + C(region)"``. The equation may hold an offset, and has no intercept. Centre a column
    that is far from zero, or the other estimates will be in very large or small units.
waldhet : bool, optional
    True tests the slopes of `het` by Wald's test, and not by the likelihood ratio.
covariance : mapping, optional
    The covariance structure of a level's random effects, such as ``{"school": "exchangeable"}``.
    A structure is "unstructured", "independent", "identity" (one variance and no covariances),
    "exchangeable" (one variance and one covariance), ``mo.fixed(...)`` or ``mo.pattern(...)``.
    A level with several random terms takes one for all, or a list with one for each. By default
    ``(1 + x | g)`` is unstructured and ``(1 + x || g)`` is independent.
intmethod : {"mvaghermite", "mcaghermite", "ghermite", "laplace", "corrected"}, optional
    How the random effects are integrated out: by Gauss-Hermite quadrature adapted to each
    group's posterior mean and variance, adapted to its mode and curvature, or not adapted; or by
    Laplace's method. The default is "mvaghermite", or "laplace" for crossed factors. For those,
    "corrected" removes most of the bias of Laplace's method, by quadrature over each group.
intpoints : int, optional
    The number of quadrature points in each dimension. The default is 7, as in Stata, and more
    where 7 would be inaccurate. With five or more effects, the default is the cheapest rule that is
    accurate. A number that you give is always obeyed.
small : bool, optional
    True gives a mixed model tests and intervals that hold with few groups: the variances are
    estimated by restricted likelihood (REML), the standard errors allow for their error, and t and
    F have Satterthwaite's degrees of freedom. It is refused with sampling weights, a survey, or a
    `vce` other than "oim".
weights : mo.pweight(...), mo.fweight(...) or mo.iweight(...), optional
    Sampling, frequency or importance weights, on the rows, the groups or both.
vce : str, mo.cluster(...), mo.bootstrap(...) or mo.jackknife(...), optional
    How the covariance of the estimates is found. The names are "oim" (the observed information),
    "opg" (the outer product of the gradients), "robust", "bootstrap" and "jackknife". The default
    is "oim", or "robust" under sampling weights. A crossed model takes the others only if its
    groups fall into independent blocks.
survey : mo.Survey, optional
    A survey's design, which sets the weights and the variance in place of `weights` and `vce`.
constraints : str or sequence of str, optional
    Linear equalities among the parameters, by their names in ``fit.params``, such as
    ``["x1 = x2", "cut2 - cut1 = 1"]``.
collinear : bool, optional
    True keeps collinear columns, for use with constraints that identify them. By default they
    are omitted, with a note.
maximize : mo.Maximize, optional
    The optimizer's technique, tolerances, starting values and log.
panel : str, optional
    The column of panels, within which ``lag()``, ``lead()``, ``diff()`` and ``sdiff()`` work.
time : str, optional
    The column of whole periods, or of dates, that those operators follow.
level : float, optional
    The confidence level, 0.95 by default. It is also the default of the fit's methods.
threads : int, optional
    The number of threads. By default all cores are used. Results are the same for any number.
progress : bool, optional
    Whether to show a progress bar. By default one appears after a second, in a terminal or
    notebook.
client : distributed.Client, optional
    A Dask client, whose workers then hold the rows.
"""

# A later entry replaces an earlier one of the same name.
MANY_FITS_OPTIONS = f"""{MODEL_OPTIONS}
model : callable or str
    A model function, such as ``mo.meologit``, or its name. It gets the options from `weights` on,
    and refuses any that it does not have.
data : DataFrame, LazyFrame, mapping of columns or Arrow stream
    The rows. With `client`, also the path of Parquet files, or a list of paths.
link : str, optional
    The link of ``mo.ordinal``, which is "logit" by default.
threads : int, optional
    The number of threads that the fits share. By default all cores are used.
client : distributed.Client, optional
    A Dask client, whose workers then make the fits.
"""

WEIGHT_OPTIONS = """
rows : str, optional
    The column of the rows' weights. A weight of zero or null drops the row.
groups : mapping of str to str, optional
    The column of the groups' weights for each level, such as ``{"school": "w2"}``. A group's weight
    multiplies the log of its integral, and must be constant within the group.
"""

PREDICTION_OPTIONS = """
statistic : str, optional
    What to predict. The default is "pr". Without `bounds`, it is "mean" with `scores` or
    `original`, and otherwise "eta" for an interval model.

    - "pr": Pr(Y = k) for each category, in ``pr_<label>``. For an interval model, Pr(a < Y < b).
    - "cumulative": Pr(Y <= k), for an ordered model.
    - "class": the most probable category.
    - "mean": the expected score of an ordered outcome, or E(Y) for an interval model.
    - "median": the median of Y, for an interval model.
    - "xb": the fixed part of the linear predictor, with its offset and without cutpoints or
      `nominal` terms. "stdp" is its standard error, and "eta" adds the random effects to it.
      For an unordered outcome these have a column for each outcome.
    - "sigma": the exponential of the scale equation. For an interval model, the residual
      standard deviation.
    - "density": the probability of the observed outcome, or the density at an observed point.
    - "distribution": Pr(Y <= the observed outcome), for an ordered or interval model.
    - "e" and "ystar": E(Y given a < Y < b) and E(max(a, min(Y, b))), for an interval model.
effects : {"conditional", "modes", "zero", "marginal"}, default "conditional"
    The random effects are at each group's posterior means, at its posterior modes, at zero (a
    median group), or integrated out (the population's average). The last two need no group
    columns.
outcome : category or list of categories, optional
    The categories to predict, by value or label, in place of all.
scores : sequence or mapping of float, optional
    For "mean" in an ordered model, each category's score: in their order, or by value or label.
    The default is the categories' own values if they are numbers, and otherwise 1 to K.
original : bool, default False
    For an outcome written with ``log()``, ``log10()`` or ``log2()``. True puts `bounds`, and the
    results of "mean", "median", "pr", "e" and "ystar", in the units of the column inside.
bounds : (a, b), optional
    For an interval model, the limits of "pr", "e" and "ystar". Each is a number, a column's name,
    or None for no bound.
se : bool, default False
    True adds delta-method standard errors and confidence limits, in ``<column>_se``,
    ``<column>_low`` and ``<column>_high``. They include the error in a known group's effects.
offset : bool, default True
    False leaves out the offsets of the mean and scale equations.
new_groups : {"marginal", "zero", "error"}, default "marginal"
    Whether the effects of a group that the fit never saw are integrated out, set to zero or
    refused. This is decided level by level: a new class in a known school keeps the school's.
new_levels : {"error", "null"}, default "error"
    Whether a factor level that the fit never saw is refused, or gives a missing prediction.
"""

# An entry here takes the place of a prediction's.
MARGINS_OPTIONS = (
    PREDICTION_OPTIONS
    + """
dydx : str or sequence of str, optional
    The covariates whose effects are wanted, or "*" for all. For a factor, the effect is the change
    from the base level. Without this option the margins are average predictions.
at : mapping or sequence of mappings, optional
    One value or several for some covariates. Every row is given each combination in turn. A list
    holds several such grids, and a covariate that one leaves out stays as it was observed.
levels : str or sequence of str, optional
    Factors that are set to each of their levels in turn, in every combination.
over : str or sequence of str, optional
    Columns whose groups of rows are averaged separately. They need not be in the model.
atmeans : bool, default False
    True evaluates once, at the means of the covariates that no other option sets.
balanced : bool, default False
    True averages equally over every combination of the other factors' levels, as emmeans does.
elasticity : {"eyex", "dyex", "eydx"}, optional
    For the covariates in `dydx`: d ln y / d ln x, d y / d ln x or d ln y / d x, in place of the
    slope. Each is the mean of the rows' own. A factor has only the last.
vce : {"delta", "unconditional"}, default "delta"
    Whether the covariates count as fixed, or as sampled with the fit's clusters or survey design.
    The second needs the rows that were fitted.
statistic : str, optional
    What is averaged: "pr", "cumulative", "mean", "median", "xb", "eta", "sigma", "e" or "ystar",
    with the meanings and the default of `Fit.predict`.
effects : {"marginal", "conditional", "modes", "zero"}, default "marginal"
    The random effects are integrated out, at each group's posterior means, at its posterior modes,
    or at zero.
data : DataFrame, LazyFrame, mapping of columns or Arrow stream, optional
    Other rows to average over, unweighted. A model that does not hold its rows needs them, unless
    the options set every covariate.
"""
)

DISPLAY_OPTIONS = """
format : {"text", "html", "markdown", "latex"}, default "text"
    The kind of text to return. The LaTeX needs no package.
exponentiate : bool, optional
    Show the exponentials of the linear predictor's coefficients, which under the logit link are
    odds ratios. This is Stata's ``or``.
level : float, optional
    The confidence level, by default that of the fit.
interval : {"normal", "percentile", "bc", "profile"}, optional
    Wald intervals, which are the default; after a bootstrap, percentile or bias-corrected ones; or
    profile-likelihood ones, which need the rows that were fitted.
deff : bool, optional
    Add a column of design effects, for a survey.
noheader : bool, optional
    Leave out the header.
nogroup : bool, optional
    Leave out the header's group sizes.
notable : bool, optional
    Leave out the estimates.
nocnsreport : bool, optional
    Leave out the list of constraints.
coeflegend : bool, optional
    Show each parameter's name in place of its statistics.
noci : bool, optional
    Leave out the intervals.
nopvalues : bool, optional
    Leave out the test statistics and p-values.
noomitted : bool, optional
    Leave out the columns that were omitted as collinear.
noemptycells : bool, optional
    Leave out the cells of interactions that have no rows.
baselevels : bool, optional
    Show the base levels of factors.
allbaselevels : bool, optional
    Show the base levels of factors and of their interactions.
vsquish : bool, optional
    Leave out the blank lines around factors.
nofvlabel : bool, optional
    Show codes in place of value labels, for a .dta file that was given to ``mo.stata``.
fvwrap : int, optional
    Wrap factor labels at 24 characters, on at most this many lines. 0 is `nofvlabel`.
fvwrapon : {"word", "width"}, optional
    Whether a wrapped label breaks between words or at the full width.
nolstretch : bool, optional
    Hold labels to 12 characters. A ``~`` marks a cut.
cformat : str, optional
    The format of estimates, standard errors and limits: one of Stata's, such as "%9.3f", "%9.0g",
    "%10.2e" or "%9,2fc", or one of Python's, such as ".3f".
pformat : str, optional
    The format of p-values, "%5.3f" by default.
sformat : str, optional
    The format of test statistics, "%8.2f" by default.
"""
