"""Wilkinson notation with lme4's bars, expanded to lists of terms."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

from mixedord.formula.nodes import Node, read_expression, read_operand
from mixedord.formula.tokens import Reader, Token, check_text

# Limits far beyond any model, which keep a mistyped formula from running for hours.
MAX_TERMS = 5_000
MAX_INTERACTION = 10
MAX_BARS = 32
_MAX_PRODUCTS = 40 * MAX_TERMS  # formed while expanding, repeats included

# The variables of one term, in the order written.
Product = tuple[Node, ...]


@dataclass(frozen=True)
class Bar:
    """One random-effects term. No `keys` means one group of all rows."""

    effects: "Side"
    keys: tuple[str, ...]
    independent: bool


@dataclass(frozen=True)
class Side:
    """A right-hand side. Terms keep the order in which they were written."""

    terms: tuple[Product, ...] = ()
    intercept: bool = True
    contrasted: bool = True  # factors are coded beside an intercept, as they are after omit(1)
    offsets: tuple[Node, ...] = ()  # the calls of offset()
    subsets: tuple[Node, ...] = ()  # the calls of subset()
    bars: tuple[Bar, ...] = ()

    def variables(self) -> Iterator[Node]:
        for term in self.terms:
            yield from term
        for bar in self.bars:
            yield from bar.effects.variables()

    def names(self) -> list[str]:
        """The columns that are read, with repeats."""
        nodes = (*self.variables(), *self.offsets, *self.subsets)
        keys = [key for bar in self.bars for key in bar.keys]
        return [name for node in nodes for name in node.names()] + keys


@dataclass(frozen=True)
class Formula:
    outcome: Node
    right: Side


def parse_formula(text: str) -> Formula:
    """Read `outcome ~ terms`."""
    return _formula(check_text(text, "formula"))


def parse_side(text: str, option: str) -> Side:
    """Read the terms given to an option such as het=. A leading ~ is allowed."""
    return _side(check_text(text, f"value of {option}="))


@lru_cache(maxsize=64)
def _formula(text: str) -> Formula:
    reader = _TermParser(text)
    if reader.peek().text == "~" or all(token.text != "~" for token in reader.tokens):
        raise reader.error("A formula needs an outcome, then ~, then terms: 'y ~ x + (1 | g)'.")
    outcome = read_expression(reader)
    reader.expect("~")
    return Formula(outcome, reader.right_side())


@lru_cache(maxsize=64)
def _side(text: str) -> Side:
    reader = _TermParser(text)
    reader.accept("~")
    return reader.right_side()


@dataclass
class _TermSet:
    """Terms gathered so far, keyed so that a:b and b:a are one."""

    terms: dict[frozenset[Node], Product] = field(default_factory=dict)
    intercept: Literal["present", "absent", "omitted"] | None = None  # None: nothing was said
    specials: list[Node | Bar] = field(default_factory=list)  # offset(), subset() and bars

    def side(self) -> Side:
        nodes = [special for special in self.specials if isinstance(special, Node)]
        return Side(
            tuple(self.terms.values()),
            self.intercept in ("present", None),
            self.intercept != "absent",
            tuple(dict.fromkeys(node for node in nodes if node.calls("offset"))),
            tuple(node for node in nodes if node.calls("subset")),
            tuple(special for special in self.specials if isinstance(special, Bar)),
        )


class _TermParser(Reader):
    """Recursive descent. From loosest to tightest: + and -, * and /, :, ^."""

    products_left = _MAX_PRODUCTS
    bar_count = 0

    def right_side(self) -> Side:
        total = self.sum()
        if self.peek().text in ("|", "||"):
            raise self.error("A random term needs parentheses, as in (1 | g).")
        if self.peek().kind != "end":
            raise self.unexpected("an operator such as +")
        return total.side()

    def sum(self) -> _TermSet:
        total = _TermSet()
        sign = self.accept("+", "-") or "+"
        while sign:
            token = self.peek()
            part = self.product()
            if part.intercept and sign == "+":
                total.intercept = part.intercept
            elif part.intercept:
                total.intercept = "absent" if part.intercept == "present" else "present"
            if sign == "+":
                self.extend(total, part.terms.values())
                total.specials += part.specials
            elif part.specials:
                raise self.error("An offset or a random term cannot be subtracted.", token)
            else:
                for key in part.terms:
                    total.terms.pop(key, None)
            sign = self.accept("+", "-")
        return total

    def product(self) -> _TermSet:
        token = self.peek()
        left = self.interaction()
        while operator := self.accept("*", "/"):
            outer = self.plain_terms(left, token)
            inner = self.plain_terms(self.interaction(), token)
            if operator == "*":
                self.extend(left, inner)
            else:
                outer = [tuple(node for term in outer for node in term)]
            self.extend(left, (a + b for a in outer for b in inner))
        return left

    def interaction(self) -> _TermSet:
        token = self.peek()
        left = self.power()
        while self.accept(":"):
            outer = self.plain_terms(left, token)
            inner = self.plain_terms(self.power(), token)
            left = self.extend(_TermSet(), (a + b for a in outer for b in inner))
        return left

    def power(self) -> _TermSet:
        token = self.peek()
        base = self.atom()
        if self.accept("^", "**"):
            terms = self.plain_terms(base, token)
            degree = self.take()
            if degree.text not in map(str, range(1, MAX_INTERACTION + 1)):
                raise self.error(
                    f"The order of interactions must be from 1 to {MAX_INTERACTION}. "
                    "For the power of a number write I(x**2).",
                    degree,
                )
            if len(terms) == 1 and degree.text != "1":
                raise self.error(
                    "Outside I(), a power crosses terms, so this would change nothing. "
                    f"For the power of a number write I({self.since(token)}).",
                    token,
                )
            for _ in range(int(degree.text) - 1):
                lower = list(base.terms.values())
                self.extend(base, (a + b for a in lower for b in terms))
        return base

    def atom(self) -> _TermSet:
        token = self.peek()
        if self.accept("("):
            with self.nested():
                inner = self.sum()
                if bar := self.accept("|", "||"):
                    inner = self.bars(inner, token, independent=bar == "||")
            self.expect(")")
            return inner
        if self.accept("0", "1"):
            return _TermSet(intercept="present" if token.text == "1" else "absent")
        if token.kind not in ("name", "quoted"):
            if token.kind == "number":
                raise self.error("Only 0 and 1 may stand alone. Put arithmetic inside I().")
            raise self.unexpected("a term")
        node = read_operand(self)
        if node.calls("omit") and node.args == (Node("constant", 1),):
            return _TermSet(intercept="omitted")
        if node.calls("offset", "subset"):
            return _TermSet(specials=[node])
        return self.extend(_TermSet(), [(node,)])

    def bars(self, effects: _TermSet, token: Token, independent: bool) -> _TermSet:
        if effects.specials:
            raise self.error("A random term cannot hold an offset or another bar.", token)
        side = effects.side()
        if not side.intercept and not effects.terms:
            raise self.error("This random term has no effects.", token)
        token = self.peek()
        groups = self.sum()
        if groups.specials or groups.intercept is not None or not groups.terms:
            raise self.error("Name the grouping after the bar: g, a/b or a:b.", token)
        total = _TermSet()
        for term in groups.terms.values():
            nodes = [n.args[0] if n.calls("C") and len(n.args) == 1 else n for n in term]
            if any(node.kind != "name" for node in nodes):
                raise self.error("A grouping must be a column, not an expression.", token)
            keys = dict.fromkeys(str(node.value) for node in nodes if node.written != "_all")
            total.specials.append(Bar(side, tuple(keys), independent))
        self.bar_count += len(total.specials)
        if self.bar_count > MAX_BARS:
            raise self.error(f"A formula may have at most {MAX_BARS} random terms.", token)
        return total

    def plain_terms(self, operand: _TermSet, token: Token) -> list[Product]:
        if operand.specials or operand.intercept is not None:
            raise self.error(
                "0, 1, offsets and random terms can only be added. Put arithmetic inside I().",
                token,
            )
        return list(operand.terms.values())

    def extend(self, total: _TermSet, terms: Iterable[Product]) -> _TermSet:
        for term in terms:
            variables = tuple(dict.fromkeys(term))
            total.terms.setdefault(frozenset(variables), variables)
            self.products_left -= 1
            if len(variables) > MAX_INTERACTION:
                raise self.error(f"A term may have at most {MAX_INTERACTION} variables.")
            if len(total.terms) > MAX_TERMS or self.products_left < 0:
                raise self.error(
                    f"The formula expands to too many terms: {MAX_TERMS:,} is the limit."
                )
        return total
