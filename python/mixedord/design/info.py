"""What a fit learns about its columns: enough to turn any later frame into the same design.

Everything here is plain, frozen data, so that it can be saved as JSON and run by the scorer.
"""

from dataclasses import dataclass, field
from itertools import accumulate
from typing import Literal

from mixedord.arrays import Scalar as Scalar

TEXT_LEAVES = ("cell", "band left", "band right")


@dataclass(frozen=True)
class Expr:
    """A number computed from one row. A null in any input gives a null.

    `op` is one of:
      col                     the column named `text`, as a float
      is                      1 where the text column named `text` equals `label`, else 0
      num                     `numbers[0]`
      add sub mul div pow     of two `args`
      lt le gt ge eq ne       of two `args`, as 0 or 1
      and or                  of two `args`, nonzero being true
      neg exp sqrt abs        of one of `args`
      log log10 log2          of one of `args`
      bspline                 basis function `numbers[1]` of degree `numbers[0]` on the full knot
                              vector `numbers[2:]`, at `args[0]`; the end pieces extrapolate
    An interval outcome may also read the text column named `text`:
      cell                    the number in a cell such as "<0.5"; `label` is the decimal mark.
                              `numbers` has -1 if the fitted column had "<" cells, and 1 if ">"
      band left, band right   an end of a cell such as "(20, 40]", but no less than any `numbers`
    `center`, `scale` and `poly` are rewritten as arithmetic on their learned constants.
    """

    op: str
    args: tuple["Expr", ...] = ()
    text: str = ""
    label: str = ""
    numbers: tuple[float, ...] = ()


@dataclass(frozen=True)
class Shift:
    """A derived column `name`: `column` at `periods` earlier in the panel (negative: later)."""

    name: str
    column: str
    periods: int


@dataclass(frozen=True)
class Factor:
    """A categorical variable. A `col` source is matched by value, whatever the column's type."""

    name: str
    source: Expr
    levels: tuple[Scalar, ...]
    labels: tuple[str, ...]  # as shown, one per level
    base: int | None  # index into levels


@dataclass(frozen=True)
class Column:
    """One design column: `value` (or 1) on the rows in `cell`, and 0 elsewhere.

    Only "kept" columns have a free coefficient. An "omitted" one is collinear and an "empty" one
    has no rows: both are parameters fixed at zero. A "base" column is there for display alone.
    """

    name: str  # such as "age", "cc[1]:tv[1]" or "Intercept"
    cell: tuple[int, ...] = ()  # a level index for each factor of the term
    value: Expr | None = None
    status: Literal["kept", "omitted", "empty", "base"] = "kept"
    vacant: bool = False  # the cell has no rows, which may be true of a base cell too
    # A collinear column as a sum of others: (position in Equation.columns or -1 for the constant,
    # coefficient) pairs.
    alias: tuple[tuple[int, float], ...] | None = None
    # Of a random effect, the label of the outcome whose equation it is in, where there are such
    # equations. The name then starts with that, as in "[bus]Intercept".
    equation: str | None = None

    @property
    def plain_name(self) -> str:
        """Without the equation."""
        return self.name if self.equation is None else self.name[len(self.equation) + 2 :]


@dataclass(frozen=True)
class Term:
    """The columns of one formula term. The intercept has no factors and one column of no value."""

    name: str
    factors: tuple[Factor, ...]
    columns: tuple[Column, ...]


@dataclass(frozen=True)
class Equation:
    """A linear predictor."""

    terms: tuple[Term, ...] = ()
    offset: Expr | None = None
    offset_name: str | None = None

    @property
    def columns(self) -> tuple[Column, ...]:
        """The columns that have a parameter, in parameter order."""
        return tuple(c for term in self.terms for c in term.columns if c.status != "base")


@dataclass(frozen=True)
class Block:
    """Random effects that may be correlated: one bar term. The intercept, if any, is first."""

    equation: Equation
    independent: bool = False  # written with ||


@dataclass(frozen=True)
class Level:
    """A grouping. A group is one combination of the `keys` columns; "_all" has no keys."""

    name: str  # such as "school" or "school>class"
    keys: tuple[str, ...]  # ("school", "class")
    blocks: tuple[Block, ...]
    parent: int | None  # the level that this one is nested in, which comes earlier

    @property
    def columns(self) -> tuple[Column, ...]:
        """One for each of a group's effects."""
        return tuple(column for block in self.blocks for column in block.equation.columns)

    @property
    def dims(self) -> int:
        """How many effects are integrated out: those that were not omitted."""
        return sum(column.status == "kept" for column in self.columns)


@dataclass(frozen=True)
class Outcome:
    """The response. Categories have `levels` and `labels`, and a `source` or else the two bounds of
    a range. Intervals have bounds, which under `censored()` are both its value."""

    kind: Literal["ordered", "unordered", "interval"]
    name: str  # as written left of ~
    source: Expr | None = None
    levels: tuple[Scalar, ...] = ()  # low to high
    labels: tuple[str, ...] = ()
    base: int | None = None  # of an unordered outcome
    lower: Expr | None = None  # null, NaN or infinite where open
    upper: Expr | None = None
    limits: tuple[float | None, float | None] = (None, None)  # of censored(), if constant
    row_limits: tuple[Expr | None, Expr | None] = (None, None)  # those that read a column
    flags: tuple[Expr | None, Expr | None] = (None, None)  # its left= and right=
    # The relative and the absolute error by which a value may miss its limit, and still be at it.
    rounding: tuple[float, float] = (0.0, 0.0)
    # Of a logarithm: the least and the greatest finite bound, against which bounds= is checked.
    span: tuple[float, float] | None = field(default=None, compare=False)

    @property
    def has_bounds(self) -> bool:
        """Whether it may be anything but a category or a point."""
        return self.lower != self.upper or self.is_censored

    @property
    def has_ranges(self) -> bool:
        """Whether a row may be in any of several neighbouring categories."""
        return self.kind == "ordered" and self.lower is not None

    @property
    def is_censored(self) -> bool:
        """Whether it was written with `censored()`."""
        if self.lower is None or self.lower != self.upper:
            return False
        return self.limits != (None, None) or self.has_rules

    @property
    def has_rules(self) -> bool:
        """Whether a row's bounds take more than arithmetic on numbers and constant limits."""
        reads_text = self.lower is not None and _reads_text(self.lower)
        return reads_text or self.has_ranges or any((*self.row_limits, *self.flags))

    @property
    def parts(self) -> tuple[Expr, ...]:
        """All its expressions."""
        parts = (self.source, self.lower, self.upper, *self.row_limits, *self.flags)
        return tuple(filter(None, parts))


def _reads_text(expr: Expr) -> bool:
    return expr.op in TEXT_LEAVES or any(map(_reads_text, expr.args))


@dataclass(frozen=True)
class ValueLabels:
    """The labels that a data file gave to the codes of a column. The fit holds either of them."""

    column: str
    codes: tuple[Scalar, ...]
    labels: tuple[str, ...]


@dataclass(frozen=True)
class DesignInfo:
    """A whole model's design. Ordered outcomes have no intercept term; `scale` never has."""

    outcome: Outcome
    mean: Equation
    scale: Equation = Equation()
    nominal: Equation = Equation()
    levels: tuple[Level, ...] = ()
    shifts: tuple[Shift, ...] = ()
    panel: str | None = None
    time: str | None = None
    subset: Expr | None = None  # nonzero on the rows that may be fitted; prediction ignores it
    # These only help to read new data: two designs are the same with or without them.
    value_labels: tuple[ValueLabels, ...] = field(default=(), compare=False)
    panel_is_text: bool = field(default=False, compare=False)

    def labels_of(self, column: str) -> ValueLabels | None:
        return next((entry for entry in self.value_labels if entry.column == column), None)

    @property
    def crossed(self) -> bool:
        """Whether the levels are anything but one chain, outermost first."""
        return any(level.parent != (i - 1 if i else None) for i, level in enumerate(self.levels))

    @property
    def path_dims(self) -> list[int]:
        """Each level's dimensions, with those of the levels above it unless any are crossed."""
        dims = [level.dims for level in self.levels]
        return dims if self.crossed else list(accumulate(dims))
